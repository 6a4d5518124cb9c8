//! What came out of the switches while some frames passed through the network.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};

use crate::packet::{Ledger, Packet, Pcap, Shares, Verdict};

/// Where a frame went after leaving a switch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fate {
    /// Out of the network, by a port with no link.
    Delivered,
    /// Over a link to this node.
    Crossed(String),
    /// Into a link that is cut.
    Lost,
}

/// Something that left `node` by `port`: a test packet, or the bytes of any frame.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Seen<T = Packet> {
    pub node: String,
    pub port: u32,
    pub fate: Fate,
    pub packet: T,
}

pub type Frame = Seen<Vec<u8>>;

#[derive(Clone, Debug, Default)]
pub struct Capture {
    pub sent: Vec<Packet>,
    /// Every frame, the agents' own included, in the order they left.
    pub frames: Vec<Frame>,
    /// The test packets among the frames.
    pub packets: Vec<Seen>,
}

impl Capture {
    pub(super) fn new(sent: Vec<Packet>, frames: Vec<Frame>) -> Self {
        let parse = |frame: &Frame| {
            let packet = Packet::parse(&frame.packet).ok()?;
            Some(Seen {
                node: frame.node.clone(),
                port: frame.port,
                fate: frame.fate.clone(),
                packet,
            })
        };
        Self {
            sent,
            packets: frames.iter().filter_map(parse).collect(),
            frames,
        }
    }

    /// Fails if a switch damaged a test packet.
    pub(super) fn intact(self) -> Result<Self> {
        let test_frames = self
            .frames
            .iter()
            .filter(|frame| Packet::is_in(&frame.packet));
        if test_frames.clone().count() > self.packets.len() {
            for Frame {
                node, port, packet, ..
            } in test_frames
            {
                Packet::parse(packet)
                    .with_context(|| format!("port {port} of {node} sent {packet:02x?}"))?;
            }
        }
        Ok(self)
    }

    /// The packets that left the network.
    pub fn delivered(&self) -> impl Iterator<Item = &Seen> {
        self.packets
            .iter()
            .filter(|seen| seen.fate == Fate::Delivered)
    }

    /// The packets that left `node` by any port.
    pub fn leaving(&self, node: &str) -> impl Iterator<Item = &Seen> {
        self.packets.iter().filter(move |seen| seen.node == node)
    }

    /// The packets that left `node` by `port`.
    pub fn at(&self, node: &str, port: u32) -> Vec<&Packet> {
        self.leaving(node)
            .filter(|seen| seen.port == port)
            .map(|seen| &seen.packet)
            .collect()
    }

    /// The packets that went over a link from one node to the other.
    pub fn crossing(&self, from: &str, to: &str) -> Vec<&Packet> {
        let fate = Fate::Crossed(to.into());
        self.leaving(from)
            .filter(|seen| seen.fate == fate)
            .map(|seen| &seen.packet)
            .collect()
    }

    /// The one packet that left the network.
    pub fn only(&self) -> Result<&Seen> {
        match Vec::from_iter(self.delivered())[..] {
            [seen] => Ok(seen),
            _ => anyhow::bail!("expected one packet, got {:?}", self.exits().0),
        }
    }

    /// How `node` shared the packets among (port, label stack) pairs.
    pub fn stacks(&self, node: &str) -> Shares<(u32, Vec<u32>)> {
        self.leaving(node)
            .map(|seen| (seen.port, seen.packet.labels()))
            .collect()
    }

    /// How `node` shared the packets among its ports.
    pub fn ports(&self, node: &str) -> Shares<u32> {
        self.leaving(node).map(|seen| seen.port).collect()
    }

    /// How many packets left the network at each (node, port).
    pub fn exits(&self) -> Shares<(&str, u32)> {
        self.delivered()
            .map(|seen| (seen.node.as_str(), seen.port))
            .collect()
    }

    /// The port by which each flow left `node`.
    pub fn port_of_flows(&self, node: &str) -> BTreeMap<u32, u32> {
        self.leaving(node)
            .map(|seen| (seen.packet.flow, seen.port))
            .collect()
    }

    /// What became of the sent packets, counting those that left the network anywhere.
    pub fn verdict(&self) -> Verdict {
        self.judge(self.delivered().map(|seen| &seen.packet))
    }

    /// What became of the sent packets, counting those that left by one port.
    pub fn verdict_at(&self, node: &str, port: u32) -> Verdict {
        self.judge(self.at(node, port))
    }

    /// Checks that each packet left the network once, wherever.
    pub fn exactly_once(&self) -> Result<()> {
        self.verdict().exactly_once()
    }

    /// Checks that each of these (node, port) pairs got each packet once, and that nothing left
    /// the network elsewhere.
    pub fn exactly_once_at(&self, receivers: &[(&str, u32)]) -> Result<()> {
        for &(node, port) in receivers {
            self.verdict_at(node, port)
                .exactly_once()
                .with_context(|| format!("at port {port} of {node}"))?;
        }
        let mut elsewhere = self.exits().0;
        elsewhere.retain(|exit, _| !receivers.contains(exit));
        ensure!(elsewhere.is_empty(), "packets left at {elsewhere:?}");
        Ok(())
    }

    /// Checks that no packet left the network.
    pub fn dropped(&self) -> Result<()> {
        self.exactly_once_at(&[])
    }

    pub fn pcap(&self) -> Pcap {
        let mut pcap = Pcap::default();
        self.frames
            .iter()
            .for_each(|frame| pcap.frame(&frame.packet));
        pcap
    }

    pub(super) fn extend(&mut self, more: Self) {
        self.sent.extend(more.sent);
        self.frames.extend(more.frames);
        self.packets.extend(more.packets);
    }

    fn judge<'a>(&self, received: impl IntoIterator<Item = &'a Packet>) -> Verdict {
        let mut ledger = Ledger::default();
        self.sent.iter().for_each(|packet| ledger.sent(packet));
        received
            .into_iter()
            .for_each(|packet| ledger.received(packet));
        ledger.verdict()
    }
}
