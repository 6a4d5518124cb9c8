//! The node or link that a segment stands for.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use bytes::BufMut;
use serde::{Deserialize, Serialize};

use crate::wire::{Put, Reader, Result};

/// A Node or Adjacency Identifier (RFC 8664 §4.3.2), in the order of its types 1 to 6.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Nai {
    Ipv4Node(Ipv4Addr),
    Ipv6Node(Ipv6Addr),
    Ipv4Adjacency {
        local: Ipv4Addr,
        remote: Ipv4Addr,
    },
    Ipv6Adjacency {
        local: Ipv6Addr,
        remote: Ipv6Addr,
    },
    Unnumbered {
        local_node: Ipv4Addr,
        local_interface: u32,
        remote_node: Ipv4Addr,
        remote_interface: u32,
    },
    LinkLocal {
        local: Ipv6Addr,
        local_interface: u32,
        remote: Ipv6Addr,
        remote_interface: u32,
    },
}

impl Nai {
    /// Whether this names a link and not a node.
    pub fn is_adjacency(&self) -> bool {
        self.kind() > 2
    }

    pub(super) fn kind(&self) -> u16 {
        match self {
            Self::Ipv4Node(_) => 1,
            Self::Ipv6Node(_) => 2,
            Self::Ipv4Adjacency { .. } => 3,
            Self::Ipv6Adjacency { .. } => 4,
            Self::Unnumbered { .. } => 5,
            Self::LinkLocal { .. } => 6,
        }
    }

    pub(super) fn length(kind: u16) -> Option<usize> {
        [0, 4, 16, 8, 32, 16, 40].get(usize::from(kind)).copied()
    }

    pub(super) fn decode(kind: u16, r: &mut Reader) -> Result<Option<Box<Self>>> {
        Ok(Some(Box::new(match kind {
            1 => Self::Ipv4Node(r.ipv4()?),
            2 => Self::Ipv6Node(r.ipv6()?),
            3 => Self::Ipv4Adjacency {
                local: r.ipv4()?,
                remote: r.ipv4()?,
            },
            4 => Self::Ipv6Adjacency {
                local: r.ipv6()?,
                remote: r.ipv6()?,
            },
            5 => Self::Unnumbered {
                local_node: r.ipv4()?,
                local_interface: r.u32()?,
                remote_node: r.ipv4()?,
                remote_interface: r.u32()?,
            },
            6 => Self::LinkLocal {
                local: r.ipv6()?,
                local_interface: r.u32()?,
                remote: r.ipv6()?,
                remote_interface: r.u32()?,
            },
            _ => return Ok(None),
        })))
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        let mut end = |address: IpAddr, interface: Option<u32>| {
            out.put_ip(address);
            if let Some(interface) = interface {
                out.put_u32(interface);
            }
        };
        match *self {
            Self::Ipv4Node(node) => end(node.into(), None),
            Self::Ipv6Node(node) => end(node.into(), None),
            Self::Ipv4Adjacency { local, remote } => {
                end(local.into(), None);
                end(remote.into(), None);
            }
            Self::Ipv6Adjacency { local, remote } => {
                end(local.into(), None);
                end(remote.into(), None);
            }
            Self::Unnumbered {
                local_node,
                local_interface,
                remote_node,
                remote_interface,
            } => {
                end(local_node.into(), Some(local_interface));
                end(remote_node.into(), Some(remote_interface));
            }
            Self::LinkLocal {
                local,
                local_interface,
                remote,
                remote_interface,
            } => {
                end(local.into(), Some(local_interface));
                end(remote.into(), Some(remote_interface));
            }
        }
    }
}
