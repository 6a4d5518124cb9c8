//! Capture files for Wireshark and tshark.

use std::path::Path;

use anyhow::{Context, Result};
use bytes::BufMut;
use etherparse::PacketBuilder;

const PCEP_PORT: u16 = 4189;
const SEGMENT_SIZE: usize = 60_000;

/// Who sent the bytes of a PCEP session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TcpDirection {
    FromPcc,
    FromPce,
}

/// A pcap file of Ethernet frames, one millisecond apart.
#[derive(Debug, Default)]
pub struct Pcap {
    frames: Vec<Vec<u8>>,
    /// The TCP sequence number of each direction.
    offsets: [u32; 2],
}

impl Pcap {
    pub fn frame(&mut self, frame: &[u8]) {
        self.frames.push(frame.to_vec());
    }

    /// Adds bytes to a made-up TCP connection to the PCEP port.
    pub fn pcep(&mut self, direction: TcpDirection, bytes: &[u8]) -> Result<()> {
        let ends = [([127, 0, 0, 2], 40_000), ([127, 0, 0, 1], PCEP_PORT)];
        let side = direction as usize;
        let (from, to) = (ends[side], ends[1 - side]);
        for segment in bytes.chunks(SEGMENT_SIZE) {
            let mut frame = Vec::new();
            PacketBuilder::ethernet2([0; 6], [0; 6])
                .ipv4(from.0, to.0, 64)
                .tcp(from.1, to.1, self.offsets[side], u16::MAX)
                .ack(self.offsets[1 - side])
                .write(&mut frame, segment)?;
            self.offsets[side] = self.offsets[side].wrapping_add(segment.len() as u32);
            self.frames.push(frame);
        }
        Ok(())
    }

    pub fn write(&self, path: &Path) -> Result<()> {
        let mut file = Vec::new();
        // Magic, version 2.4, two reserved words, snapshot length, Ethernet.
        for word in [0xa1b2_c3d4, 0x0002_0004, 0, 0, 0x4_0000, 1] {
            file.put_u32(word);
        }
        for (n, frame) in (0..).zip(&self.frames) {
            let length = frame.len() as u32;
            for word in [n / 1000, n % 1000 * 1000, length, length] {
                file.put_u32(word);
            }
            file.extend(frame);
        }
        std::fs::write(path, file).with_context(|| format!("cannot write {}", path.display()))
    }
}
