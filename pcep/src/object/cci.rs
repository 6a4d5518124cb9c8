//! The CCI object of a replication segment (SR P2MP §5.7.2).

use bytes::BufMut;
use serde::{Deserialize, Serialize};
use thin_vec::ThinVec;

use super::class;
use crate::wire::{Put, Reader, Result, bit};
use crate::{CcId, Label, RawTlv};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cci {
    pub id: CcId,
    pub topology: u8,
    pub algorithm: u8,
    pub role: Role,
    /// V: `sid` is a value, not an index.
    pub value: bool,
    /// L: `sid` has local significance.
    pub local: bool,
    /// The SID/Label/Index field as it came. A label is its top 20 bits.
    pub sid: u32,
    pub unknown: ThinVec<RawTlv>,
}

registry! {
    /// A node's place in a tree.
    Role(u8) {
        Head = 1,
        Transit = 2,
        Leaf = 3,
        Bud = 4,
    }
}

impl Cci {
    pub(crate) const TYPE: u8 = 3;

    /// An instruction whose Replication-SID is a local label.
    pub fn new(id: CcId, role: Role, label: Label) -> Self {
        Self {
            id,
            topology: 0,
            algorithm: 0,
            role,
            value: true,
            local: true,
            sid: label.to_high_bits(),
            unknown: ThinVec::new(),
        }
    }

    pub(crate) fn decode(mut body: Reader) -> Result<Self> {
        let (id, [topology, algorithm, role, flags]) = (CcId(body.u32()?), body.array()?);
        Ok(Self {
            id,
            topology,
            algorithm,
            role: (role >> 4).into(),
            value: flags & 2 != 0,
            local: flags & 1 != 0,
            sid: body.u32()?,
            unknown: body.raw_tlvs()?,
        })
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.object(class::CCI, Self::TYPE, false, |out| {
            out.put_u32(self.id.0);
            out.extend([
                self.topology,
                self.algorithm,
                u8::from(self.role) << 4,
                bit(self.value, 2) | bit(self.local, 1),
            ]);
            out.put_u32(self.sid);
            out.raw_tlvs(&self.unknown);
        });
    }
}
