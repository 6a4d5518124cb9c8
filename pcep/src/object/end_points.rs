//! The END-POINTS object (RFC 5440 §7.6, RFC 8306 §3.3.2).

use std::net::IpAddr;

use bytes::BufMut;
use serde::{Deserialize, Serialize};

use super::class;
use crate::wire::{Put, Reader, Result, in_family};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum EndPoints {
    P2p {
        source: IpAddr,
        destination: IpAddr,
    },
    P2mp {
        leaf_type: LeafType,
        source: IpAddr,
        leaves: Vec<IpAddr>,
    },
}

registry! {
    /// What to do with the leaves of a P2MP END-POINTS object (SR P2MP §6.2).
    LeafType(u32) {
        Add = 1,
        Remove = 2,
        Reoptimize = 3,
        Unchanged = 4,
        ReplaceAll = 5,
    }
}

impl EndPoints {
    /// `kind` is the object type, from 1 to 4.
    pub(crate) fn decode(mut body: Reader, kind: u8) -> Result<Self> {
        let v6 = kind.is_multiple_of(2);
        if kind > 2 {
            let (leaf_type, source) = (body.u32()?.into(), body.ip(v6)?);
            return Ok(Self::P2mp {
                leaf_type,
                source,
                leaves: body.list(|r| r.ip(v6))?,
            });
        }
        let (source, destination) = (body.ip(v6)?, body.ip(v6)?);
        if !body.is_empty() {
            return Err(body.malformed("END-POINTS is longer than its two addresses"));
        }
        Ok(Self::P2p {
            source,
            destination,
        })
    }

    pub(crate) fn encode(&self, mandatory: bool, out: &mut Vec<u8>) {
        let (leaf_type, source, others) = match self {
            Self::P2p {
                source,
                destination,
            } => (None, source, std::slice::from_ref(destination)),
            Self::P2mp {
                leaf_type,
                source,
                leaves,
            } => (Some(*leaf_type), source, &leaves[..]),
        };
        let addresses = || std::iter::once(source).chain(others);
        let v6 = addresses().any(IpAddr::is_ipv6);
        let kind = if leaf_type.is_some() { 3 } else { 1 } + u8::from(v6);
        out.object(class::END_POINTS, kind, mandatory, |out| {
            if let Some(leaf_type) = leaf_type {
                out.put_u32(leaf_type.into());
            }
            addresses().for_each(|&address| out.put_ip(in_family(address, v6)));
        });
    }
}
