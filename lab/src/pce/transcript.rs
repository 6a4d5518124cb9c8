//! The bytes of a session, in both directions.

use anyhow::Result;
use p4pcc_pcep::{Message, frame_length, inspect};

use crate::packet::{Pcap, TcpDirection};

#[derive(Default)]
pub(super) struct Transcript {
    /// By [`TcpDirection`].
    bytes: [Vec<u8>; 2],
    /// The direction and length of each read and write, in order.
    turns: Vec<(TcpDirection, usize)>,
}

impl Transcript {
    pub(super) fn record(&mut self, direction: TcpDirection, bytes: &[u8]) {
        self.bytes[direction as usize].extend_from_slice(bytes);
        self.turns.push((direction, bytes.len()));
    }

    pub(super) fn received(&self) -> &[u8] {
        &self.bytes[TcpDirection::FromPcc as usize]
    }

    /// Decodes the PCC's message at `offset` and moves past it, if all of it is there.
    pub(super) fn next(&self, offset: &mut usize) -> Option<Vec<Message>> {
        let rest = self.received().get(*offset..)?;
        let frame = rest.get(..frame_length(rest).ok()??)?;
        let messages = inspect(frame).ok()?;
        *offset += frame.len();
        Some(messages)
    }

    pub(super) fn pcap(&self) -> Result<Pcap> {
        let mut pcap = Pcap::default();
        let mut rest = self.bytes.each_ref().map(Vec::as_slice);
        for &(direction, length) in &self.turns {
            let turn;
            (turn, rest[direction as usize]) = rest[direction as usize].split_at(length);
            pcap.pcep(direction, turn)?;
        }
        Ok(pcap)
    }
}
