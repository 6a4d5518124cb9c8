//! The RP and NO-PATH objects (RFC 5440 §7.4, §7.5).

use bitflags::bitflags;
use bytes::BufMut;
use serde::{Deserialize, Serialize};
use thin_vec::ThinVec;

use super::lsp::{decode_path_setup, encode_path_setup};
use super::{class, tlv};
use crate::wire::{Put, Reader, Result, bit, first};
use crate::{PathSetupType, RawTlv, RequestId};

/// Request Parameters.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rp {
    pub id: RequestId,
    /// From 1 to 7, higher first; 0 is unspecified.
    pub priority: u8,
    pub flags: RpFlags,
    pub path_setup: Option<PathSetupType>,
    pub unknown: ThinVec<RawTlv>,
}

bitflags! {
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
    pub struct RpFlags: u32 {
        const REOPTIMIZATION = 1 << 3;
        const BIDIRECTIONAL = 1 << 4;
        const LOOSE = 1 << 5;
        const SUPPLY_OBJECTIVE = 1 << 7;
        const PATH_KEY = 1 << 8;
        const P2MP = 1 << 12;
    }

    /// NO-PATH-VECTOR.
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
    pub struct NoPathReasons: u32 {
        const PCE_UNAVAILABLE = 1;
        const UNKNOWN_DESTINATION = 1 << 1;
        const UNKNOWN_SOURCE = 1 << 2;
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct NoPath {
    /// 0: no path satisfies the constraints. 1: the chain of PCEs is broken.
    pub nature: u8,
    /// C: the reply's attributes are the constraints that could not be met.
    pub lists_constraints: bool,
    pub reasons: Option<NoPathReasons>,
    pub unknown: ThinVec<RawTlv>,
}

impl Rp {
    pub fn new(id: RequestId, path_setup: PathSetupType) -> Self {
        Self {
            id,
            path_setup: Some(path_setup),
            ..Self::default()
        }
    }

    pub(crate) fn decode(mut body: Reader) -> Result<Self> {
        let (word, id) = (body.u32()?, RequestId(body.u32()?));
        let (path_setup, unknown) = decode_path_setup(body)?;
        Ok(Self {
            id,
            priority: word as u8 & 7,
            flags: RpFlags::from_bits_retain(word & !7),
            path_setup,
            unknown,
        })
    }

    /// The P flag is set in a PCReq or PCRep, and clear elsewhere (§7.4.1).
    pub(crate) fn encode(&self, mandatory: bool, out: &mut Vec<u8>) {
        out.object(class::RP, 1, mandatory, |out| {
            out.put_u32(self.flags.bits() | u32::from(self.priority & 7));
            out.put_u32(self.id.0);
            encode_path_setup(self.path_setup, &self.unknown, out);
        });
    }
}

impl NoPath {
    pub(crate) fn decode(mut body: Reader) -> Result<Self> {
        let [nature, flags, ..] = body.array::<4>()?;
        let mut no_path = Self {
            nature,
            lists_constraints: flags & 0x80 != 0,
            ..Self::default()
        };
        body.tlvs(|tlv| {
            match tlv.kind {
                tlv::NO_PATH_VECTOR => first(&mut no_path.reasons, || {
                    tlv.u32().map(NoPathReasons::from_bits_retain)
                })?,
                _ => no_path.unknown.push(tlv.raw()),
            }
            Ok(())
        })?;
        Ok(no_path)
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.object(class::NO_PATH, 1, false, |out| {
            out.extend([self.nature, bit(self.lists_constraints, 0x80), 0, 0]);
            out.tlv_u32(
                tlv::NO_PATH_VECTOR,
                self.reasons.map(|reasons| reasons.bits()),
            );
            out.raw_tlvs(&self.unknown);
        });
    }
}
