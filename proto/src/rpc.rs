//! Rich gRPC statuses, and the outcome of each update that a failed Write carries in one.

use prost::Message;
use tonic::Code;

pub use crate::generated::google::rpc::Status;
use crate::v1;

const ERROR_TYPE: &str = "type.googleapis.com/p4.v1.Error";

/// `google.protobuf.Any`: an encoded message and the name of its type.
#[derive(Clone, PartialEq, Eq, Hash, Message)]
pub struct Any {
    #[prost(string, tag = "1")]
    pub type_url: String,
    #[prost(bytes = "vec", tag = "2")]
    pub value: Vec<u8>,
}

impl v1::Error {
    /// The outcome of a failed update. That of a successful one is `Error::default()`.
    pub fn new(code: Code, message: impl Into<String>) -> Self {
        Self {
            canonical_code: code.into(),
            message: message.into(),
            ..Self::default()
        }
    }
}

/// The answer to a Write in which an update failed, from the outcomes of all of them in order.
pub fn write_status(outcomes: &[v1::Error]) -> tonic::Status {
    let detail = |outcome: &v1::Error| Any {
        type_url: ERROR_TYPE.into(),
        value: outcome.encode_to_vec(),
    };
    let status = Status {
        code: Code::Unknown.into(),
        message: "some updates failed".into(),
        details: outcomes.iter().map(detail).collect(),
    };
    let details = status.encode_to_vec().into();
    tonic::Status::with_details(Code::Unknown, status.message, details)
}

/// The outcome of every update, successes included; `None` if the Write failed as a whole.
pub fn write_outcomes(status: &tonic::Status) -> Option<Vec<v1::Error>> {
    let details = Status::decode(status.details()).ok()?.details;
    if status.code() != Code::Unknown || details.is_empty() {
        return None;
    }
    let outcome = |detail: &Any| {
        let is_error = detail.type_url.ends_with("/p4.v1.Error");
        is_error.then(|| v1::Error::decode(&*detail.value).ok())?
    };
    details.iter().map(outcome).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn outcomes_survive_a_status() {
        let outcomes = [
            v1::Error::default(),
            v1::Error::new(Code::ResourceExhausted, "table is full"),
        ];
        assert_eq!(write_outcomes(&write_status(&outcomes)).unwrap(), outcomes);
    }

    #[test]
    fn a_bare_status_has_no_outcomes() {
        assert_eq!(write_outcomes(&tonic::Status::unknown("reset")), None);
    }
}
