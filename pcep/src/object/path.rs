//! A path: an ERO or RRO, and the PATH-ATTRIB object before it (multipath §3).

use bytes::BufMut;
use serde::{Deserialize, Serialize};
use thin_vec::ThinVec;

use super::{class, is_default, tlv};
use crate::wire::{Put, Reader, Result, Tlv, bit, first};
use crate::{Color, Operational, PathId, RawTlv, Subobject};

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Path {
    /// `None` for a bare ERO or RRO.
    pub attrib: Option<PathAttrib>,
    /// The subobjects of the ERO, or of the RRO in an actual path.
    pub ero: Vec<Subobject>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PathAttrib {
    pub id: PathId,
    pub operational: Operational,
    /// R: the path runs from the LSP's destination to its source.
    #[serde(default, skip_serializing_if = "is_default")]
    pub reverse: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub weight: Option<u32>,
    /// The constituent policy of a composite candidate path (§3.5).
    #[serde(default, skip_serializing_if = "is_default")]
    pub color: Option<Color>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub forward_class: Option<ForwardClass>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub backup: Option<Backup>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub opposite: ThinVec<OppositePath>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub unknown: ThinVec<RawTlv>,
}

/// The whole word of MULTIPATH-FORWARD-CLASS, since the T flag has moved between drafts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct ForwardClass(pub u32);

impl ForwardClass {
    /// The T flag in RFC 10066.
    pub const T: u32 = 1 << 31;

    /// A class that is an MPLS TC, as RFC 10066 writes it.
    pub const fn new(class: u8) -> Self {
        Self(Self::T | (class & 7) as u32)
    }

    pub const fn class(self) -> u8 {
        (self.0 & 7) as u8
    }

    /// Whether the T flag of RFC 10066 is set.
    pub const fn is_mpls_tc(self) -> bool {
        self.0 & Self::T != 0
    }
}

/// MULTIPATH-BACKUP (multipath draft 20 §3.4).
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Backup {
    /// B: the path carries traffic only when one that it protects has failed.
    pub pure: bool,
    /// The paths that protect this one.
    pub paths: ThinVec<PathId>,
}

/// MULTIPATH-OPPDIR-PATH (§3.4). Path ID 0 is kept, since draft 20 allowed it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct OppositePath {
    pub id: PathId,
    pub node_co_routed: bool,
    pub link_co_routed: bool,
}

impl Path {
    /// The path's weight, which is 1 unless one is given (§3.3).
    pub fn weight(&self) -> u32 {
        self.attrib
            .as_ref()
            .and_then(|attrib| attrib.weight)
            .unwrap_or(1)
    }

    /// `route` is the class of the ERO or of the RRO.
    pub(crate) fn encode(&self, route: u8, out: &mut Vec<u8>) {
        if let Some(attrib) = &self.attrib {
            attrib.encode(out);
        }
        out.object(route, 1, false, |out| Subobject::encode_all(&self.ero, out));
    }
}

impl PathAttrib {
    pub(crate) fn decode(mut body: Reader) -> Result<Self> {
        let flags = body.u32()?;
        let mut attrib = Self {
            id: PathId(body.u32()?),
            operational: (flags as u8 & 7).into(),
            reverse: flags & 8 != 0,
            ..Self::default()
        };
        body.tlvs(|tlv| attrib.decode_tlv(tlv))?;
        Ok(attrib)
    }

    fn decode_tlv(&mut self, tlv: Tlv) -> Result<()> {
        match tlv.kind {
            tlv::MULTIPATH_WEIGHT => first(&mut self.weight, || tlv.u32())?,
            tlv::COLOR => first(&mut self.color, || tlv.u32().map(Color))?,
            tlv::MULTIPATH_FORWARD_CLASS => {
                first(&mut self.forward_class, || tlv.u32().map(ForwardClass))?
            }
            tlv::MULTIPATH_BACKUP => first(&mut self.backup, || {
                let mut value = tlv.value;
                let (count, flags) = (usize::from(value.u16()?), value.u16()?);
                tlv.sized(&[4 + 4 * count])?;
                Ok(Backup {
                    pure: flags & 1 != 0,
                    paths: value.list(|r| r.u32().map(PathId))?,
                })
            })?,
            tlv::MULTIPATH_OPPDIR_PATH => {
                let mut value = tlv.sized(&[8])?;
                let (flags, id) = (value.u32()?, PathId(value.u32()?));
                self.opposite.push(OppositePath {
                    id,
                    node_co_routed: flags & 1 != 0,
                    link_co_routed: flags & 2 != 0,
                });
            }
            _ => self.unknown.push(tlv.raw()),
        }
        Ok(())
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.object(class::PATH_ATTRIB, 1, false, |out| {
            out.put_u32((bit(self.reverse, 8) | u8::from(self.operational) & 7).into());
            out.put_u32(self.id.0);
            out.tlv_u32(tlv::MULTIPATH_WEIGHT, self.weight);
            if let Some(backup) = &self.backup {
                out.tlv(tlv::MULTIPATH_BACKUP, |out| {
                    out.put_u16(backup.paths.len() as u16);
                    out.put_u16(backup.pure.into());
                    backup.paths.iter().for_each(|id| out.put_u32(id.0));
                });
            }
            for path in &self.opposite {
                out.tlv(tlv::MULTIPATH_OPPDIR_PATH, |out| {
                    out.put_u32(bit(path.node_co_routed, 1) | bit(path.link_co_routed, 2));
                    out.put_u32(path.id.0);
                });
            }
            out.tlv_u32(tlv::COLOR, self.color.map(Color::get));
            out.tlv_u32(
                tlv::MULTIPATH_FORWARD_CLASS,
                self.forward_class.map(|class| class.0),
            );
            out.raw_tlvs(&self.unknown);
        });
    }
}
