//! Runs one case over SR-MPLS and over SRv6.
//!
//! Such a case is told in labels, and its [`Plane`] translates what goes in and what comes out.
//! Over SRv6:
//!
//! | Label | Stands for |
//! |---|---|
//! | 16000 + n, up to 16250 | The End SID of node n |
//! | 15000 + p, up to 15250 | The End.X SID of port p of node 1, which is the headend |
//! | 100000 and above | A binding SID of node 1 |
//! | Any other | A SID of some distant node |

use std::net::Ipv6Addr;

use p4pcc_pcep::{BindingValue, PathSetupType, Record, Sid, Subobject};

use crate::support::*;

/// Makes two tests of each `fn case(plane: Plane) -> Outcome`: `mpls::case` and `srv6::case`.
macro_rules! on_both_planes {
    ($($case:ident),+ $(,)?) => {
        on_both_planes!(@on mpls Mpls $($case)+);
        on_both_planes!(@on srv6 Srv6 $($case)+);
    };
    (@on $module:ident $plane:ident $($case:ident)+) => {
        mod $module {
            $(#[test]
            fn $case() -> crate::support::Outcome {
                super::$case(crate::support::Plane::$plane)
            })+
        }
    };
}
pub(crate) use on_both_planes;

/// What the SRv6 headend lacks to mirror the labels of `headend.toml`.
const MIRROR: &str = "
route = [{ prefix = '2001:db8:1009::/48', via = ['2001:db8:2::2', '2001:db8:3::2'] }]
srv6.sid = [{ sid = '2001:db8:1001:e004::', behavior = 'end.x', via = '2001:db8:4::2' }]
srv6.node = [{ address = '192.0.2.9', sid = '2001:db8:1009::' }]
";

/// Ends the list of [`Plane::under`], since a binding SID cannot be last (RFC 8986 §4.14).
const BOTTOM: u32 = 0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Plane {
    Mpls,
    Srv6,
}

impl Plane {
    /// [`headend`], with the same coloured route on either plane.
    pub fn headend(self) -> Builder {
        match self {
            Self::Mpls => headend(),
            Self::Srv6 => headend().srv6().config(HEADEND, MIRROR),
        }
    }

    pub fn network(self, topology: Topology) -> Builder {
        match self {
            Self::Mpls => network(topology),
            Self::Srv6 => network(topology).srv6(),
        }
    }

    /// The request, with its segments and binding SIDs on this plane.
    pub fn of(self, intent: impl Intent) -> Record {
        let mut record = intent.record();
        if self == Self::Mpls {
            return record;
        }
        if let Some(srp) = &mut record.srp {
            srp.path_setup = Some(PathSetupType::Srv6);
        }
        for hop in record.paths.iter_mut().flat_map(|path| &mut path.ero) {
            if let Subobject::Sr(segment) = hop
                && let Some(label) = segment.sid.and_then(Sid::label)
            {
                *hop = Subobject::srv6(sid(label.get()));
            }
        }
        for binding in &mut record.lsp.bindings {
            if let BindingValue::Label(label) = binding.value {
                binding.value = BindingValue::Srv6(sid(label.get()));
            }
        }
        record
    }

    /// [`Packet::under`].
    pub fn under(self, packet: Packet, labels: impl IntoIterator<Item = u32>) -> Packet {
        match self {
            Self::Mpls => packet.under(labels),
            Self::Srv6 => {
                packet.through(&Vec::from_iter(labels.into_iter().chain([BOTTOM]).map(sid)))
            }
        }
    }

    /// [`Packet::labels`]: the segments that are left, in all outer headers.
    pub fn labels(self, packet: &Packet) -> Vec<u32> {
        let mut labels = packet.labels();
        let mut packet = packet.clone();
        while self == Self::Srv6 && !packet.tunnels.is_empty() {
            let left = packet.sids().into_iter().map(label);
            labels.extend(left.filter(|&label| label != BOTTOM));
            packet.tunnels.remove(0);
        }
        labels
    }

    /// [`Capture::stacks`].
    pub fn stacks(self, out: &Capture, node: &str) -> Shares<(u32, Vec<u32>)> {
        out.leaving(node)
            .map(|seen| (seen.port, self.labels(&seen.packet)))
            .collect()
    }
}

fn sid(label: u32) -> Ipv6Addr {
    let (high, low) = ((label >> 16) as u16, label as u16);
    let [node, function, high, low] = match label {
        16_001..=16_250 => [0x1000 + (low - 16_000), 0, 0, 0],
        15_001..=15_250 => [0x1001, 0xe000 + (low - 15_000), 0, 0],
        100_000.. => [0x1001, 0xa000, high, low],
        _ => [0xffff, 0xa000, high, low],
    };
    Ipv6Addr::new(0x2001, 0xdb8, node, function, high, low, 0, 0)
}

#[track_caller]
fn label(found: Ipv6Addr) -> u32 {
    let [_, _, node, function, high, low, ..] = found.segments().map(u32::from);
    let label = match function {
        0 => 16_000 + (node & 0xfff),
        0xe000.. => 15_000 + (function & 0xfff),
        _ => high << 16 | low,
    };
    assert_eq!(sid(label), found, "a SID that stands for no label");
    label
}
