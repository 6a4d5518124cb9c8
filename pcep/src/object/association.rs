//! The ASSOCIATION object (RFC 8697 §6.1), with the TLVs of RFC 9862, RFC 9059 and SR P2MP.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use bytes::BufMut;
use serde::{Deserialize, Serialize};
use thin_vec::ThinVec;

use super::{class, tlv};
use crate::wire::{Put, Reader, Result, Tlv, bit, first};
use crate::{Color, Name, Octets, RawTlv, TreeId};

registry! {
    AssociationType(u16) {
        SingleSidedBidirectional = 4,
        DoubleSidedBidirectional = 5,
        SrPolicy = 6,
        BidirectionalSr = 8,
        P2mpSrPolicy = 9,
    }
}

/// An LSP's membership of a group.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Association {
    pub kind: AssociationType,
    pub id: u16,
    pub source: IpAddr,
    /// R: the LSP leaves the group.
    pub remove: bool,
    pub global_source: Option<u32>,
    pub extended_id: Option<ExtendedId>,
    pub policy_name: Option<Name>,
    pub cpath_id: Option<CandidatePathId>,
    pub cpath_name: Option<Name>,
    pub preference: Option<u32>,
    pub bidirectional: Option<Bidirectional>,
    pub unknown: ThinVec<RawTlv>,
}

/// The Extended Association ID, whose layout depends on the association type.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum ExtendedId {
    /// RFC 9862 §4.4.
    Policy {
        color: Color,
        endpoint: IpAddr,
    },
    /// SR P2MP §5.5.1.1.
    Tree(TreeId),
    Other(Octets),
}

/// SRPOLICY-CPATH-ID (RFC 9862 §4.5.2).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct CandidatePathId {
    pub origin: u8,
    pub asn: u32,
    /// An IPv4 address is the low 32 bits of the 128 on the wire (RFC 9256 §2.4).
    pub originator: IpAddr,
    pub discriminator: u32,
}

/// The Bidirectional LSP Association Group TLV (RFC 9059 §4.2).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bidirectional {
    pub reverse: bool,
    pub co_routed: bool,
}

impl Association {
    /// An association with no TLVs.
    pub fn new(kind: AssociationType, id: u16, source: IpAddr) -> Self {
        Self {
            kind,
            id,
            source,
            remove: false,
            global_source: None,
            extended_id: None,
            policy_name: None,
            cpath_id: None,
            cpath_name: None,
            preference: None,
            bidirectional: None,
            unknown: ThinVec::new(),
        }
    }

    /// The association of an SR Policy, whose ID is always 1 (RFC 9862 §4.4).
    pub fn sr_policy(headend: IpAddr, color: Color, endpoint: IpAddr) -> Self {
        Self {
            extended_id: Some(ExtendedId::Policy { color, endpoint }),
            ..Self::new(AssociationType::SrPolicy, 1, headend)
        }
    }

    /// The association of an SR P2MP Policy (SR P2MP §5.5.1).
    pub fn p2mp_policy(root: IpAddr, tree: TreeId) -> Self {
        Self {
            extended_id: Some(ExtendedId::Tree(tree)),
            ..Self::new(AssociationType::P2mpSrPolicy, 1, root)
        }
    }

    pub(crate) fn decode(mut body: Reader, v6: bool) -> Result<Self> {
        let remove = body.u32()? & 1 != 0;
        let mut association = Self::new(body.u16()?.into(), body.u16()?, body.ip(v6)?);
        association.remove = remove;
        body.tlvs(|tlv| association.decode_tlv(tlv))?;
        Ok(association)
    }

    fn decode_tlv(&mut self, tlv: Tlv) -> Result<()> {
        let name = || Ok(tlv.value.rest().into());
        match tlv.kind {
            tlv::GLOBAL_ASSOCIATION_SOURCE => first(&mut self.global_source, || tlv.u32()),
            tlv::EXTENDED_ASSOCIATION_ID => {
                first(&mut self.extended_id, || ExtendedId::decode(tlv, self.kind))
            }
            tlv::POLICY_NAME => first(&mut self.policy_name, name),
            tlv::CPATH_ID => first(&mut self.cpath_id, || CandidatePathId::decode(tlv)),
            tlv::CPATH_NAME => first(&mut self.cpath_name, name),
            tlv::CPATH_PREFERENCE => first(&mut self.preference, || tlv.u32()),
            tlv::BIDIRECTIONAL => first(&mut self.bidirectional, || {
                let flags = tlv.u32()?;
                Ok(Bidirectional {
                    reverse: flags & 1 != 0,
                    co_routed: flags & 2 != 0,
                })
            }),
            _ => {
                self.unknown.push(tlv.raw());
                Ok(())
            }
        }
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.object(
            class::ASSOCIATION,
            1 + u8::from(self.source.is_ipv6()),
            false,
            |out| {
                out.put_u32(self.remove.into());
                out.put_u16(self.kind.into());
                out.put_u16(self.id);
                out.put_ip(self.source);
                out.tlv_u32(tlv::GLOBAL_ASSOCIATION_SOURCE, self.global_source);
                if let Some(id) = &self.extended_id {
                    out.tlv(tlv::EXTENDED_ASSOCIATION_ID, |out| id.encode(out));
                }
                out.tlv_bytes(tlv::POLICY_NAME, self.policy_name.as_deref());
                if let Some(id) = &self.cpath_id {
                    out.tlv(tlv::CPATH_ID, |out| id.encode(out));
                }
                out.tlv_bytes(tlv::CPATH_NAME, self.cpath_name.as_deref());
                out.tlv_u32(tlv::CPATH_PREFERENCE, self.preference);
                out.tlv_u32(
                    tlv::BIDIRECTIONAL,
                    self.bidirectional
                        .map(|b| bit(b.reverse, 1) | bit(b.co_routed, 2)),
                );
                out.raw_tlvs(&self.unknown);
            },
        );
    }
}

impl ExtendedId {
    fn decode(tlv: Tlv, kind: AssociationType) -> Result<Self> {
        Ok(match kind {
            AssociationType::SrPolicy => {
                let mut value = tlv.sized(&[8, 20])?;
                let v6 = value.len() == 20;
                Self::Policy {
                    color: Color(value.u32()?),
                    endpoint: value.ip(v6)?,
                }
            }
            AssociationType::P2mpSrPolicy => Self::Tree(TreeId(tlv.u32()?)),
            _ => Self::Other(tlv.value.rest().into()),
        })
    }

    fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Self::Policy { color, endpoint } => {
                out.put_u32(color.0);
                out.put_ip(*endpoint);
            }
            Self::Tree(tree) => out.put_u32(tree.0),
            Self::Other(bytes) => out.put_slice(bytes),
        }
    }
}

impl CandidatePathId {
    /// Protocol-Origin of a path from a PCE (RFC 9256 §2.3).
    pub const ORIGIN_PCEP: u8 = 10;
    /// Protocol-Origin of a configured path.
    pub const ORIGIN_CONFIGURATION: u8 = 30;

    fn decode(tlv: Tlv) -> Result<Self> {
        let mut value = tlv.sized(&[28])?;
        let ([origin, ..], asn, address) = (value.array::<4>()?, value.u32()?, value.ipv6()?);
        let originator = match u32::try_from(address.to_bits()) {
            Ok(low) => Ipv4Addr::from_bits(low).into(),
            Err(_) => address.into(),
        };
        Ok(Self {
            origin,
            asn,
            originator,
            discriminator: value.u32()?,
        })
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.extend([self.origin, 0, 0, 0]);
        out.put_u32(self.asn);
        let originator = match self.originator {
            IpAddr::V4(address) => Ipv6Addr::from_bits(address.to_bits().into()),
            IpAddr::V6(address) => address,
        };
        out.extend(originator.octets());
        out.put_u32(self.discriminator);
    }
}
