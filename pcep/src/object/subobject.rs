//! The hops of an ERO, RRO, IRO or XRO: SR-MPLS (RFC 8664 §4.3), SRv6 (RFC 9603 §4.3) and others.

use std::net::{IpAddr, Ipv6Addr};

use bytes::BufMut;
use serde::{Deserialize, Serialize};

use super::is_default;
use crate::wire::{Put, Reader, Result, bit};
use crate::{ErrorCode, Label, LabelEntry, Nai, Octets};

const IPV4_PREFIX: u8 = 1;
const IPV6_PREFIX: u8 = 2;
const SR: u8 = 36;
const SRV6: u8 = 40;

/// One hop. `loose` is the top bit of the subobject, which in an XRO means "avoid if possible".
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Subobject {
    Sr(SrSegment),
    Srv6(Box<Srv6Segment>),
    /// RFC 3209 §4.3.3. `flags` is the last byte: flags in an RRO, the attribute in an XRO.
    Prefix {
        loose: bool,
        address: IpAddr,
        length: u8,
        flags: u8,
    },
    Other(Box<RawSubobject>),
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RawSubobject {
    pub loose: bool,
    pub kind: u8,
    pub body: Octets,
}

/// An SR-ERO or SR-RRO subobject. A decoded one has a SID, a NAI or both.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SrSegment {
    #[serde(default, skip_serializing_if = "is_default")]
    pub loose: bool,
    pub sid: Option<Sid>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub nai: Option<Box<Nai>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Sid {
    /// M set: the PCC chooses TC, S and TTL.
    Label(Label),
    /// M and C set: the PCE gives the whole entry.
    Entry(LabelEntry),
    /// An index into a label block.
    Index(u32),
}

impl Sid {
    /// The label, unless the SID is an index.
    pub fn label(self) -> Option<Label> {
        match self {
            Self::Label(label) => Some(label),
            Self::Entry(entry) => Some(entry.label()),
            Self::Index(_) => None,
        }
    }
}

/// An SRv6-ERO or SRv6-RRO subobject. A decoded one has a SID, a NAI or both.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Srv6Segment {
    pub loose: bool,
    /// V: the PCC is to verify the SID.
    pub verify: bool,
    /// The endpoint behaviour (RFC 8986 §10.2); 0xffff is opaque.
    pub behavior: u16,
    pub sid: Option<Ipv6Addr>,
    pub nai: Option<Box<Nai>>,
    pub structure: Option<SidStructure>,
}

/// The lengths in bits of the parts of an SRv6 SID (RFC 9603 §4.3.1.1).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SidStructure {
    pub block: u8,
    pub node: u8,
    pub function: u8,
    pub argument: u8,
}

impl Subobject {
    /// A strict SR-MPLS segment with a label and no NAI.
    pub fn label(label: Label) -> Self {
        Self::Sr(SrSegment {
            sid: Some(Sid::Label(label)),
            ..SrSegment::default()
        })
    }

    /// A strict SR-MPLS segment with a NAI and no SID.
    pub fn nai(nai: Nai) -> Self {
        Self::Sr(SrSegment {
            nai: Some(Box::new(nai)),
            ..SrSegment::default()
        })
    }

    /// A strict SRv6 segment of opaque behaviour.
    pub fn srv6(sid: Ipv6Addr) -> Self {
        Self::Srv6(Box::new(Srv6Segment {
            sid: Some(sid),
            behavior: 0xffff,
            ..Srv6Segment::default()
        }))
    }

    /// `recorded` is set for an RRO, whose errors have codes of their own.
    pub(crate) fn decode_all(mut body: Reader, recorded: bool) -> Result<Vec<Self>> {
        // Exact for labels without a NAI, the common case.
        let mut all = Vec::with_capacity(body.len() / 8);
        while !body.is_empty() {
            let start = body;
            let [first, len] = body.array()?;
            let (loose, kind, len) = (first & 0x80 != 0, first & 0x7f, usize::from(len));
            if len < 4 || len % 4 != 0 || len > start.len() {
                let left = start.len();
                return Err(start.malformed(format!(
                    "subobject type {kind} has length {len}, with {left} bytes left"
                )));
            }
            let mut rest = body.take(len - 2)?;
            all.push(match (kind, len) {
                (SR, _) => Self::Sr(SrSegment::decode(start, rest, loose, recorded)?),
                (SRV6, _) => {
                    Self::Srv6(Box::new(Srv6Segment::decode(start, rest, loose, recorded)?))
                }
                (IPV4_PREFIX, 8) | (IPV6_PREFIX, 20) => Self::Prefix {
                    loose,
                    address: rest.ip(kind == IPV6_PREFIX)?,
                    length: rest.u8()?,
                    flags: rest.u8()?,
                },
                _ => Self::Other(Box::new(RawSubobject {
                    loose,
                    kind,
                    body: rest.rest().into(),
                })),
            });
        }
        all.shrink_to_fit();
        Ok(all)
    }

    pub(crate) fn encode_all(all: &[Self], out: &mut Vec<u8>) {
        for subobject in all {
            let start = out.len();
            out.put_u16(0);
            let (loose, kind) = match subobject {
                Self::Sr(segment) => {
                    segment.encode(out);
                    (segment.loose, SR)
                }
                Self::Srv6(segment) => {
                    segment.encode(out);
                    (segment.loose, SRV6)
                }
                &Self::Prefix {
                    loose,
                    address,
                    length,
                    flags,
                } => {
                    out.put_ip(address);
                    out.extend([length, flags]);
                    (
                        loose,
                        if address.is_ipv6() {
                            IPV6_PREFIX
                        } else {
                            IPV4_PREFIX
                        },
                    )
                }
                Self::Other(raw) => {
                    out.put_slice(&raw.body);
                    out.pad(start);
                    (raw.loose, raw.kind)
                }
            };
            out[start] = bit(loose, 0x80) | kind;
            out[start + 1] = (out.len() - start) as u8;
        }
    }
}

impl SrSegment {
    const NO_NAI: u16 = 8;
    const NO_SID: u16 = 4;
    const ENTRY: u16 = 2;
    const MPLS: u16 = 1;

    /// The checks of RFC 8664 §5.2.1 that concern one subobject.
    fn decode(start: Reader, mut rest: Reader, loose: bool, recorded: bool) -> Result<Self> {
        let word = rest.u16()?;
        let (nai_type, has_nai, has_sid) = (
            word >> 12,
            word & Self::NO_NAI == 0,
            word & Self::NO_SID == 0,
        );
        if !has_nai && !has_sid {
            let code = if recorded {
                ErrorCode::SR_RRO_SID_AND_NAI_ABSENT
            } else {
                ErrorCode::SR_ERO_SID_AND_NAI_ABSENT
            };
            return Err(start.invalid(code, "an SR subobject has neither SID nor NAI"));
        }
        let Some(nai_len) = Nai::length(nai_type) else {
            return Err(start.invalid(
                ErrorCode::UNSUPPORTED_NAI_TYPE,
                format!("an SR subobject has NAI type {nai_type}"),
            ));
        };
        if has_nai != (nai_type != 0) || rest.len() != bit(has_sid, 4) + nai_len {
            return Err(start.malformed(format!(
                "an SR subobject has NT={nai_type}, F={}, S={} and length {}, which do not agree",
                u8::from(!has_nai),
                u8::from(!has_sid),
                rest.len() + 4
            )));
        }
        let sid = match (has_sid, word & Self::MPLS != 0, word & Self::ENTRY != 0) {
            (false, false, false) => None,
            (false, ..) => return Err(start.malformed("an SR subobject has M or C set and no SID")),
            (true, false, true) => {
                return Err(start.malformed("an SR subobject has C set without M"));
            }
            (true, false, false) => Some(Sid::Index(rest.u32()?)),
            (true, true, false) => Some(Sid::Label(Label::from_high_bits(rest.u32()?))),
            (true, true, true) => Some(Sid::Entry(LabelEntry(rest.u32()?))),
        };
        Ok(Self {
            loose,
            sid,
            nai: Nai::decode(nai_type, &mut rest)?,
        })
    }

    fn encode(&self, out: &mut Vec<u8>) {
        let (flags, sid) = match self.sid {
            None => (Self::NO_SID, None),
            Some(Sid::Index(index)) => (0, Some(index)),
            Some(Sid::Label(label)) => (Self::MPLS, Some(label.to_high_bits())),
            Some(Sid::Entry(entry)) => (Self::MPLS | Self::ENTRY, Some(entry.0)),
        };
        out.put_u16(
            flags
                | self
                    .nai
                    .as_ref()
                    .map_or(Self::NO_NAI, |nai| nai.kind() << 12),
        );
        if let Some(sid) = sid {
            out.put_u32(sid);
        }
        if let Some(nai) = &self.nai {
            nai.encode(out);
        }
    }
}

impl Srv6Segment {
    const VERIFY: u16 = 8;
    const STRUCTURE: u16 = 4;
    const NO_NAI: u16 = 2;
    const NO_SID: u16 = 1;

    /// The checks of RFC 9603 §5.2.1 that concern one subobject.
    fn decode(start: Reader, mut rest: Reader, loose: bool, recorded: bool) -> Result<Self> {
        let word = rest.u16()?;
        let (nai_type, has_nai, has_sid) = (
            word >> 12,
            word & Self::NO_NAI == 0,
            word & Self::NO_SID == 0,
        );
        let has_structure = word & Self::STRUCTURE != 0;
        if !has_nai && !has_sid {
            let code = if recorded {
                ErrorCode::SRV6_RRO_SID_AND_NAI_ABSENT
            } else {
                ErrorCode::SRV6_ERO_SID_AND_NAI_ABSENT
            };
            return Err(start.invalid(code, "an SRv6 subobject has neither SID nor NAI"));
        }
        let Some(nai_len) = Nai::length(nai_type).filter(|_| matches!(nai_type, 0 | 2 | 4 | 6))
        else {
            let cause = format!("an SRv6 subobject has NAI type {nai_type}");
            return Err(start.invalid(ErrorCode::UNSUPPORTED_SRV6_NAI_TYPE, cause));
        };
        if has_nai != (nai_type != 0)
            || (has_structure && !has_sid)
            || rest.len() != 4 + bit(has_sid, 16) + nai_len + bit(has_structure, 8)
        {
            return Err(start.malformed(format!(
                "an SRv6 subobject has NT={nai_type}, T={}, F={}, S={} and length {}, which do not agree",
                u8::from(has_structure),
                u8::from(!has_nai),
                u8::from(!has_sid),
                rest.len() + 4
            )));
        }
        Ok(Self {
            loose,
            verify: word & Self::VERIFY != 0,
            behavior: rest.u32()? as u16,
            sid: has_sid.then(|| rest.ipv6()).transpose()?,
            nai: Nai::decode(nai_type, &mut rest)?,
            structure: has_structure
                .then(|| SidStructure::decode(&mut rest))
                .transpose()?,
        })
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.put_u16(
            self.nai
                .as_ref()
                .map_or(Self::NO_NAI, |nai| nai.kind() << 12)
                | bit(self.verify, Self::VERIFY)
                | bit(self.structure.is_some(), Self::STRUCTURE)
                | bit(self.sid.is_none(), Self::NO_SID),
        );
        out.put_u32(self.behavior.into());
        if let Some(sid) = self.sid {
            out.extend(sid.octets());
        }
        if let Some(nai) = &self.nai {
            nai.encode(out);
        }
        if let Some(structure) = self.structure {
            structure.encode(out);
            out.put_u32(0);
        }
    }
}

impl SidStructure {
    pub(crate) fn decode(rest: &mut Reader) -> Result<Self> {
        let start = *rest;
        let parts @ [block, node, function, argument] = rest.array()?;
        let bits: u32 = parts.into_iter().map(u32::from).sum();
        if bits > 128 {
            let cause = format!("the parts of an SRv6 SID add up to {bits} bits");
            return Err(start.invalid(ErrorCode::INVALID_SRV6_SID_STRUCTURE, cause));
        }
        Ok(Self {
            block,
            node,
            function,
            argument,
        })
    }

    pub(crate) fn encode(self, out: &mut Vec<u8>) {
        out.extend([self.block, self.node, self.function, self.argument]);
    }
}
