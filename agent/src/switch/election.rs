//! Arbitration.
//!
//! The high half of our election id is the configured one, and ranks us among controllers. The
//! low half grows with the clock, so that a new stream outbids a half-open old one.
//!
//! Two live agents with the same configured id would then outbid each other for ever. So an
//! agent that was displaced by an equal gives way: until it is primary again its low half
//! shrinks with the clock, below every earlier bid.

use std::collections::BTreeSet;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::UNIX_EPOCH;

use p4runtime_proto::v1::{
    MasterArbitrationUpdate, StreamMessageRequest, StreamMessageResponse, Uint128,
    stream_message_request::Update as Request, stream_message_response::Update as Response,
};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Streaming};

use super::error::{Error, within};
use super::transport::Stub;
use crate::config;

const CALL: &str = "arbitration";
const OUTBOUND_QUEUE: usize = 1024;
const MIDDLE: u64 = 1 << 62;

/// The switches at which we are giving way. This has to outlive the connection that was lost.
fn giving_way() -> MutexGuard<'static, BTreeSet<String>> {
    static SWITCHES: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
    SWITCHES.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Our time as primary, which ends when this is dropped.
pub struct Term {
    pub id: Uint128,
    pub outbound: mpsc::Sender<StreamMessageRequest>,
    pub inbound: Streaming<StreamMessageResponse>,
    switch: String,
}

pub async fn win(stub: Stub, config: &config::Switch) -> Result<Term, Error> {
    bid(stub, config).await.map_err(|error| match error {
        Error::Refused {
            code: Code::NotFound,
            message,
            ..
        } => Error::NoDevice {
            id: config.device_id,
            said: message,
        },
        other => other,
    })
}

async fn bid(mut stub: Stub, config: &config::Switch) -> Result<Term, Error> {
    let switch = format!("{} {}", config.address, config.device_id);
    let gives_way = giving_way().contains(&switch);
    let clock = UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64 % MIDDLE;
    let id = Uint128 {
        high: config.election_id,
        low: if gives_way {
            MIDDLE - clock
        } else {
            MIDDLE + clock
        },
    };

    // A server sends its headers only with its verdict, so the bid is queued before the call.
    let (outbound, queue) = mpsc::channel(OUTBOUND_QUEUE);
    let _ = outbound.try_send(request(config, id));
    let call = stub.stream_channel(ReceiverStream::new(queue));
    let inbound = within(config.timeout, CALL, call).await?.into_inner();
    let mut term = Term {
        id,
        outbound,
        inbound,
        switch,
    };

    let mut verdict = term.verdict(config).await?;
    // The clock has been set back, or the server remembers the id of a primary that has left.
    if let Some(highest) = verdict
        .election_id
        .filter(|highest| highest.high == id.high)
        && (code(&verdict) == Code::NotFound || code(&verdict) != Code::Ok && !gives_way)
    {
        term.id.low = highest.low.saturating_add(1);
        let _ = term.outbound.try_send(request(config, term.id));
        verdict = term.verdict(config).await?;
    }
    term.check(&verdict)?;
    giving_way().remove(&term.switch);
    Ok(term)
}

impl Term {
    async fn verdict(&mut self, config: &config::Switch) -> Result<MasterArbitrationUpdate, Error> {
        let next = async {
            while let Some(message) = self.inbound.message().await? {
                if let Some(Response::Arbitration(verdict)) = message.update {
                    return Ok(Some(verdict));
                }
            }
            Ok(None)
        };
        let verdict = within(config.timeout, CALL, next).await?;
        verdict.ok_or(Error::Protocol("arbitration ended with no verdict"))
    }

    /// Fails unless the verdict leaves us primary.
    pub fn check(&self, verdict: &MasterArbitrationUpdate) -> Result<(), Error> {
        let (ours, theirs) = (self.id.high, verdict.election_id.unwrap_or_default().high);
        Err(Error::NotPrimary(match code(verdict) {
            Code::Ok => return Ok(()),
            Code::NotFound => format!(
                "the switch has no primary, but has seen election id {theirs}; ours is {ours}"
            ),
            _ if theirs == ours => {
                giving_way().insert(self.switch.clone());
                format!("another controller is, with the same election id, {ours}")
            }
            _ => format!("another controller is, with election id {theirs}; ours is {ours}"),
        }))
    }
}

fn request(config: &config::Switch, id: Uint128) -> StreamMessageRequest {
    let update = Some(Request::Arbitration(MasterArbitrationUpdate {
        device_id: config.device_id,
        election_id: Some(id),
        status: None,
    }));
    StreamMessageRequest { update }
}

fn code(verdict: &MasterArbitrationUpdate) -> Code {
    (verdict.status.as_ref()).map_or(Code::Ok, |status| status.code.into())
}
