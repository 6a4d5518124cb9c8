//! PCNtf and PCErr (RFC 5440 §6.6 and §6.7, RFC 8231 §6.3).

use serde::{Deserialize, Serialize};
use thin_vec::ThinVec;

use super::parts::{missing, split};
use crate::object::{Object, class};
use crate::wire::{Result, first};
use crate::{ErrorCode, ErrorObject, Lsp, Notification, Open, RawObject, Rp, Srp, SrpId};

/// Errors, and the requests they answer.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ErrorRecord {
    pub srps: Vec<Srp>,
    pub requests: Vec<Rp>,
    pub errors: Vec<ErrorObject>,
    /// The LSP meant, which follows errors 19/1 and 20/1.
    pub lsp: Option<Lsp>,
    /// The session characteristics proposed with error 1/4.
    pub open: Option<Box<Open>>,
    pub unknown: ThinVec<RawObject>,
}

/// Notifications, and the requests they concern.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct NotificationRecord {
    pub requests: Vec<Rp>,
    pub notifications: Vec<Notification>,
    pub unknown: ThinVec<RawObject>,
}

/// A record is a list of requests and then objects of class `subject`. Requests at the very end
/// can only belong to the last record.
fn records<T>(
    objects: &[Object],
    subject: u8,
    name: &str,
    decode: fn(&[Object]) -> Result<T>,
) -> Result<Vec<T>> {
    let last = objects
        .iter()
        .rfind(|object| object.is(subject))
        .ok_or_else(|| missing(objects, ErrorCode::MALFORMED_OBJECT, name))?;
    let mut has_subject = false;
    let starts = |object: &Object| {
        has_subject |= object.is(subject);
        (object.is(class::RP) || object.is(class::SRP))
            && object.offset < last.offset
            && std::mem::take(&mut has_subject)
    };
    split(objects, starts).into_iter().map(decode).collect()
}

impl ErrorRecord {
    pub fn new(srp: Option<SrpId>, code: ErrorCode) -> Self {
        Self {
            srps: Vec::from_iter(srp.map(|id| Srp {
                id,
                ..Srp::default()
            })),
            errors: vec![code.into()],
            ..Self::default()
        }
    }

    pub(super) fn decode_all(objects: &[Object]) -> Result<Vec<Self>> {
        records(objects, class::ERROR, "PCEP-ERROR", |objects| {
            let mut record = Self::default();
            for object in objects {
                let body = object.body;
                match (object.class, object.kind) {
                    (class::SRP, 1) => record.srps.push(Srp::decode(body)?),
                    (class::RP, 1) => record.requests.push(Rp::decode(body)?),
                    (class::ERROR, 1) => record.errors.push(ErrorObject::decode(body)?),
                    (class::LSP, 1) => first(&mut record.lsp, || Lsp::decode(body))?,
                    (class::OPEN, 1) => {
                        first(&mut record.open, || Open::decode(body).map(Box::new))?
                    }
                    _ => record.unknown.push(object.raw()),
                }
            }
            Ok(record)
        })
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        self.requests.iter().for_each(|rp| rp.encode(false, out));
        self.srps.iter().for_each(|srp| srp.encode(out));
        self.errors.iter().for_each(|error| error.encode(out));
        if let Some(lsp) = &self.lsp {
            lsp.encode(out);
        }
        if let Some(open) = &self.open {
            open.encode(out);
        }
        self.unknown.iter().for_each(|object| object.encode(out));
    }
}

impl NotificationRecord {
    pub(super) fn decode_all(objects: &[Object]) -> Result<Vec<Self>> {
        records(objects, class::NOTIFICATION, "NOTIFICATION", |objects| {
            let mut record = Self::default();
            for object in objects {
                match (object.class, object.kind) {
                    (class::RP, 1) => record.requests.push(Rp::decode(object.body)?),
                    (class::NOTIFICATION, 1) => record
                        .notifications
                        .push(Notification::decode(object.body)?),
                    _ => record.unknown.push(object.raw()),
                }
            }
            Ok(record)
        })
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        self.requests.iter().for_each(|rp| rp.encode(false, out));
        self.unknown.iter().for_each(|object| object.encode(out));
        self.notifications
            .iter()
            .for_each(|notification| notification.encode(out));
    }
}
