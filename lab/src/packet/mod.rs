//! Test packets: UDP over IPv4 or IPv6, under any MPLS labels or SRv6 headers.
//!
//! The payload holds a flow number and a sequence number, so a packet is recognised wherever it
//! comes out. One type describes both what is sent and what was seen.

mod measure;
mod pcap;
mod wire;

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

pub use measure::{Ledger, Shares, Verdict};
pub use pcap::{Pcap, TcpDirection};

/// Parses an address that is written in the source code.
///
/// # Panics
/// If `literal` is not an IP address.
#[track_caller]
pub fn ip(literal: &str) -> IpAddr {
    literal.parse().expect("an IP address")
}

/// As [`ip`], for SIDs.
#[track_caller]
pub fn ip6(literal: &str) -> Ipv6Addr {
    literal.parse().expect("an IPv6 address")
}

/// An Ethernet address.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Mac(pub [u8; 6]);

impl Mac {
    /// The address that carries an IP multicast group (RFC 1112 §6.4, RFC 2464 §7).
    pub fn of_group(group: IpAddr) -> Self {
        match group {
            IpAddr::V4(group) => {
                let [_, b, c, d] = group.octets();
                Self([0x01, 0x00, 0x5e, b & 0x7f, c, d])
            }
            IpAddr::V6(group) => {
                let [.., a, b, c, d] = group.octets();
                Self([0x33, 0x33, a, b, c, d])
            }
        }
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, e, f] = self.0;
        write!(out, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{f:02x}")
    }
}

impl fmt::Debug for Mac {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

/// One entry of a label stack (RFC 3032 §2.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct StackEntry {
    pub label: u32,
    pub tc: u8,
    pub ttl: u8,
}

/// The fields of an IPv4 or IPv6 header that forwarding reads or changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct IpHeader {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub ttl: u8,
    pub dscp: u8,
    pub ecn: u8,
    /// Always 0 for IPv4.
    pub flow_label: u32,
}

/// A segment routing header (RFC 8754 §2).
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Srh {
    /// In wire order: the last segment of the path comes first.
    pub segments: Vec<Ipv6Addr>,
    pub segments_left: u8,
}

/// An outer IPv6 header.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Tunnel {
    pub ip: IpHeader,
    pub srh: Option<Srh>,
}

/// A test packet. Every list has its outermost element first.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Packet {
    /// Left at zero, it is filled in by the network when the packet is sent.
    pub destination_mac: Mac,
    pub source_mac: Mac,
    pub stack: Vec<StackEntry>,
    pub tunnels: Vec<Tunnel>,
    pub ip: IpHeader,
    pub source_port: u16,
    pub destination_port: u16,
    pub flow: u32,
    pub sequence: u32,
    /// Zero bytes at the end of the UDP payload.
    pub padding: u16,
}

impl Packet {
    pub const TTL: u8 = 64;
    pub const SOURCE_V4: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 0);
    pub const SOURCE_V6: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0x5, 0, 0, 0, 0, 1);

    /// Packet 0 of flow 0 toward `destination`.
    pub fn to(destination: impl Into<IpAddr>) -> Self {
        let destination = destination.into();
        let source = match destination {
            IpAddr::V4(_) => Self::SOURCE_V4.into(),
            IpAddr::V6(_) => Self::SOURCE_V6.into(),
        };
        Self {
            destination_mac: Mac::default(),
            source_mac: Mac([2, 0, 0, 0xff, 0, 1]),
            stack: Vec::new(),
            tunnels: Vec::new(),
            ip: IpHeader::new(source, destination),
            source_port: source_port(0),
            // Discard: dissectors leave the payload alone.
            destination_port: 9,
            flow: 0,
            sequence: 0,
            padding: 8,
        }
    }

    pub fn from(mut self, source: impl Into<IpAddr>) -> Self {
        self.ip.source = source.into();
        self
    }

    /// Sets the flow number and, from it, the UDP source port and the flow label of each tunnel
    /// (RFC 6438).
    pub fn flow(mut self, flow: u32) -> Self {
        self.flow = flow;
        self.source_port = source_port(flow);
        for tunnel in &mut self.tunnels {
            tunnel.ip.flow_label = self.source_port.into();
        }
        self
    }

    pub fn sequence(mut self, sequence: u32) -> Self {
        self.sequence = sequence;
        self
    }

    /// Puts the packet under these labels, top first.
    pub fn under(mut self, labels: impl IntoIterator<Item = u32>) -> Self {
        let entry = |label| StackEntry {
            label,
            tc: 0,
            ttl: Self::TTL,
        };
        self.stack = labels.into_iter().map(entry).collect();
        self
    }

    /// Puts the packet in an IPv6 header toward the first of `sids`, with a full SRH if there
    /// are several.
    ///
    /// # Panics
    /// If `sids` is empty.
    pub fn through(mut self, sids: &[Ipv6Addr]) -> Self {
        let srh = (sids.len() > 1).then(|| Srh {
            segments: sids.iter().rev().copied().collect(),
            segments_left: (sids.len() - 1) as u8,
        });
        let ip = IpHeader::new(Self::SOURCE_V6.into(), sids[0].into());
        self.tunnels.insert(0, Tunnel { ip, srh });
        self
    }

    /// Sets the TTL of the outermost header: every label, else the tunnel, else IP.
    pub fn ttl(mut self, ttl: u8) -> Self {
        if !self.stack.is_empty() {
            self.stack.iter_mut().for_each(|entry| entry.ttl = ttl);
        } else if let Some(tunnel) = self.tunnels.first_mut() {
            tunnel.ip.ttl = ttl;
        } else {
            self.ip.ttl = ttl;
        }
        self
    }

    /// Sets the traffic class of every label.
    pub fn tc(mut self, tc: u8) -> Self {
        self.stack.iter_mut().for_each(|entry| entry.tc = tc);
        self
    }

    pub fn dscp(mut self, dscp: u8) -> Self {
        self.ip.dscp = dscp;
        self
    }

    /// One packet of each of `count` flows.
    pub fn flows(&self, count: u32) -> Vec<Self> {
        (0..count).map(|flow| self.clone().flow(flow)).collect()
    }

    /// `count` packets of this flow.
    pub fn repeated(&self, count: u32) -> Vec<Self> {
        (0..count).map(|n| self.clone().sequence(n)).collect()
    }

    /// What tells this packet from all others, and stays the same along its way.
    pub fn id(&self) -> (u32, u32) {
        (self.flow, self.sequence)
    }

    pub fn labels(&self) -> Vec<u32> {
        self.stack.iter().map(|entry| entry.label).collect()
    }

    /// The SIDs that the outermost tunnel has still to visit, its destination first.
    pub fn sids(&self) -> Vec<Ipv6Addr> {
        let Some(tunnel) = self.tunnels.first() else {
            return Vec::new();
        };
        let mut sids = vec![as_v6(tunnel.ip.destination)];
        if let Some(srh) = &tunnel.srh {
            sids.extend(srh.segments.iter().take(srh.segments_left.into()).rev());
        }
        sids
    }
}

impl IpHeader {
    fn new(source: IpAddr, destination: IpAddr) -> Self {
        Self {
            source,
            destination,
            ttl: Packet::TTL,
            dscp: 0,
            ecn: 0,
            flow_label: 0,
        }
    }
}

pub(crate) fn as_v6(address: IpAddr) -> Ipv6Addr {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    }
}

/// Scatters flows over the unprivileged ports without repeating one, since consecutive ports
/// would flatter a CRC.
fn source_port(flow: u32) -> u16 {
    (1024 + u64::from(flow) * 40_507 % 64_512) as u16
}
