//! VENDOR-INFORMATION, as an object or a TLV (RFC 7470).

use bytes::BufMut;
use serde::{Deserialize, Serialize};
use thin_vec::ThinVec;

use super::{class, tlv};
use crate::wire::{Put, Reader, Result, first};
use crate::{Color, Octets, RawTlv};

const CISCO: u32 = 9;
const CISCO_COLOR: u16 = 1;
const CISCO_PREFERENCE: u16 = 3;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum VendorInfo {
    /// Only ever an object: what Cisco puts in the TLV form has other meanings.
    Cisco(CiscoInfo),
    Other {
        enterprise: u32,
        data: Octets,
    },
}

/// How Cisco's speakers gave a candidate path its colour and preference before RFC 9862.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CiscoInfo {
    pub color: Option<Color>,
    pub preference: Option<u32>,
    pub unknown: ThinVec<RawTlv>,
}

impl VendorInfo {
    pub(crate) fn decode(mut body: Reader) -> Result<Self> {
        Ok(Self::Other {
            enterprise: body.u32()?,
            data: body.rest().into(),
        })
    }

    pub(crate) fn decode_object(body: Reader) -> Result<Self> {
        let mut data = body;
        if data.u32()? == CISCO
            && let Ok(info) = CiscoInfo::decode(data)
        {
            return Ok(Self::Cisco(info));
        }
        Self::decode(body)
    }

    pub(crate) fn encode_object(&self, out: &mut Vec<u8>) {
        out.object(class::VENDOR, 1, false, |out| self.encode(out));
    }

    pub(crate) fn encode_tlv(&self, out: &mut Vec<u8>) {
        out.tlv(tlv::VENDOR, |out| self.encode(out));
    }

    fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Self::Cisco(info) => {
                out.put_u32(CISCO);
                out.tlv_u32(CISCO_COLOR, info.color.map(Color::get));
                out.tlv_u32(CISCO_PREFERENCE, info.preference);
                out.raw_tlvs(&info.unknown);
            }
            Self::Other { enterprise, data } => {
                out.put_u32(*enterprise);
                out.put_slice(data);
            }
        }
    }
}

impl CiscoInfo {
    fn decode(data: Reader) -> Result<Self> {
        let mut info = Self::default();
        data.tlvs(|tlv| {
            match tlv.kind {
                CISCO_COLOR => first(&mut info.color, || tlv.u32().map(Color))?,
                CISCO_PREFERENCE => first(&mut info.preference, || tlv.u32())?,
                _ => info.unknown.push(tlv.raw()),
            }
            Ok(())
        })?;
        Ok(info)
    }
}
