//! The NOTIFICATION, PCEP-ERROR and CLOSE objects (RFC 5440 §7.14, §7.15, §7.17).

use std::fmt;

use serde::{Deserialize, Serialize};
use thin_vec::ThinVec;

use super::{class, tlv};
use crate::wire::{Put, Reader, Result, first};
use crate::{Binding, ErrorCode, RawTlv, RequestId};

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Notification {
    /// 1: requests cancelled. 2: PCE overloaded. 4: stateful PCE's resource limit exceeded.
    pub kind: u8,
    pub value: u8,
    pub overloaded_seconds: Option<u32>,
    pub unknown: ThinVec<RawTlv>,
}

impl Notification {
    pub(crate) fn decode(mut body: Reader) -> Result<Self> {
        let [_, _, kind, value] = body.array()?;
        let mut notification = Self {
            kind,
            value,
            ..Self::default()
        };
        body.tlvs(|tlv| {
            match tlv.kind {
                tlv::OVERLOADED_DURATION => {
                    first(&mut notification.overloaded_seconds, || tlv.u32())?
                }
                _ => notification.unknown.push(tlv.raw()),
            }
            Ok(())
        })?;
        Ok(notification)
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.object(class::NOTIFICATION, 1, false, |out| {
            out.extend([0, 0, self.kind, self.value]);
            out.tlv_u32(tlv::OVERLOADED_DURATION, self.overloaded_seconds);
            out.raw_tlvs(&self.unknown);
        });
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ErrorObject {
    pub code: ErrorCode,
    pub missing_requests: ThinVec<RequestId>,
    /// The binding values at fault (RFC 9604 §5).
    pub bindings: Vec<Binding>,
    pub unknown: ThinVec<RawTlv>,
}

impl From<ErrorCode> for ErrorObject {
    fn from(code: ErrorCode) -> Self {
        Self {
            code,
            missing_requests: ThinVec::new(),
            bindings: Vec::new(),
            unknown: ThinVec::new(),
        }
    }
}

impl ErrorObject {
    pub(crate) fn decode(mut body: Reader) -> Result<Self> {
        let [_, _, kind, value] = body.array()?;
        let mut error = Self::from(ErrorCode::new(kind, value));
        body.tlvs(|tlv| {
            match tlv.kind {
                tlv::REQ_MISSING => error.missing_requests.push(RequestId(tlv.u32()?)),
                tlv::TE_PATH_BINDING => error.bindings.push(Binding::decode(tlv)?),
                _ => error.unknown.push(tlv.raw()),
            }
            Ok(())
        })?;
        Ok(error)
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.object(class::ERROR, 1, false, |out| {
            out.extend([0, 0, self.code.kind, self.code.value]);
            self.missing_requests
                .iter()
                .for_each(|id| out.tlv_u32(tlv::REQ_MISSING, Some(id.0)));
            self.bindings.iter().for_each(|binding| binding.encode(out));
            out.raw_tlvs(&self.unknown);
        });
    }
}

registry! {
    CloseReason(u8) {
        NoExplanation = 1,
        DeadTimer = 2,
        MalformedMessage = 3,
        UnknownRequests = 4,
        UnknownMessages = 5,
    }
}

impl CloseReason {
    pub(crate) fn decode(mut body: Reader) -> Result<Self> {
        Ok(body.array::<4>()?[3].into())
    }

    pub(crate) fn encode(self, out: &mut Vec<u8>) {
        out.object(class::CLOSE, 1, false, |out| {
            out.extend([0, 0, 0, self.into()])
        });
    }
}

impl fmt::Display for CloseReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NoExplanation => "no explanation provided",
            Self::DeadTimer => "DeadTimer expired",
            Self::MalformedMessage => "reception of a malformed message",
            Self::UnknownRequests => "too many unknown requests or replies",
            Self::UnknownMessages => "too many unrecognized messages",
            Self::Other(reason) => return write!(f, "reason {reason}"),
        })
    }
}
