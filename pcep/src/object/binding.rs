//! The TE-PATH-BINDING TLV (RFC 9604 §4).

use std::net::Ipv6Addr;

use bytes::BufMut;
use serde::{Deserialize, Serialize};

use super::tlv;
use crate::wire::{Put, Result, Tlv, bit};
use crate::{Label, LabelEntry, Octets, SidStructure};

/// A binding label or SID.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Binding {
    pub value: BindingValue,
    /// R: the value is withdrawn.
    pub remove: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum BindingValue {
    /// No value: the sender asks for one of this type to be allocated.
    Empty(BindingType),
    Label(Label),
    LabelEntry(LabelEntry),
    Srv6(Ipv6Addr),
    Srv6Structured {
        sid: Ipv6Addr,
        behavior: u16,
        structure: SidStructure,
    },
    Other {
        kind: u8,
        value: Octets,
    },
}

registry! {
    /// The BT field.
    BindingType(u8) {
        Label = 0,
        LabelEntry = 1,
        Srv6 = 2,
        Srv6Structured = 3,
    }
}

impl BindingValue {
    pub fn kind(&self) -> BindingType {
        match *self {
            Self::Empty(kind) => kind,
            Self::Label(_) => BindingType::Label,
            Self::LabelEntry(_) => BindingType::LabelEntry,
            Self::Srv6(_) => BindingType::Srv6,
            Self::Srv6Structured { .. } => BindingType::Srv6Structured,
            Self::Other { kind, .. } => kind.into(),
        }
    }
}

impl From<BindingValue> for Binding {
    fn from(value: BindingValue) -> Self {
        Self {
            value,
            remove: false,
        }
    }
}

impl Binding {
    pub(crate) fn decode(tlv: Tlv) -> Result<Self> {
        let mut rest = tlv.value;
        let [kind, flags, ..] = rest.array::<4>()?;
        let value = match BindingType::from(kind) {
            kind if rest.is_empty() => BindingValue::Empty(kind),
            BindingType::Label => {
                // The length is 7. One that counts the padding has the same meaning.
                tlv.sized(&[7, 8])?;
                let [a, b, c] = rest.array()?;
                BindingValue::Label(Label::from_high_bits(u32::from_be_bytes([a, b, c, 0])))
            }
            BindingType::LabelEntry => {
                tlv.sized(&[8])?;
                BindingValue::LabelEntry(LabelEntry(rest.u32()?))
            }
            BindingType::Srv6 => {
                tlv.sized(&[20])?;
                BindingValue::Srv6(rest.ipv6()?)
            }
            BindingType::Srv6Structured => {
                tlv.sized(&[28])?;
                let (sid, behavior) = (rest.ipv6()?, rest.u32()? as u16);
                BindingValue::Srv6Structured {
                    sid,
                    behavior,
                    structure: SidStructure::decode(&mut rest)?,
                }
            }
            BindingType::Other(kind) => BindingValue::Other {
                kind,
                value: rest.rest().into(),
            },
        };
        Ok(Self {
            value,
            remove: flags & 0x80 != 0,
        })
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.tlv(tlv::TE_PATH_BINDING, |out| {
            out.extend([self.value.kind().into(), bit(self.remove, 0x80), 0, 0]);
            match &self.value {
                BindingValue::Empty(_) => {}
                BindingValue::Label(label) => {
                    out.put_slice(&label.to_high_bits().to_be_bytes()[..3])
                }
                BindingValue::LabelEntry(entry) => out.put_u32(entry.0),
                BindingValue::Srv6(sid) => out.extend(sid.octets()),
                BindingValue::Srv6Structured {
                    sid,
                    behavior,
                    structure,
                } => {
                    out.extend(sid.octets());
                    out.put_u32((*behavior).into());
                    structure.encode(out);
                }
                BindingValue::Other { value, .. } => out.put_slice(value),
            }
        });
    }
}
