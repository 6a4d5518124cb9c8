//! All that the PCC has sent in a session, decoded from its bytes when asked for.

use anyhow::{Context, Result};
use p4pcc_pcep::{ErrorCode, Message, Record, Request};

use super::Pcc;
use crate::packet::Pcap;

impl Pcc {
    pub fn received(&self) -> Vec<u8> {
        self.0.state.lock().transcript.received().to_vec()
    }

    /// Both directions, for tshark.
    pub fn pcap(&self) -> Result<Pcap> {
        self.0.state.lock().transcript.pcap()
    }

    /// Every message, Open, Keepalive and Close included.
    pub fn messages(&self) -> Vec<Message> {
        let (state, mut offset) = (self.0.state.lock(), 0);
        std::iter::from_fn(|| state.transcript.next(&mut offset))
            .flatten()
            .collect()
    }

    /// Every report, the end of synchronisation included.
    pub fn reports(&self) -> Vec<Record> {
        let reports = self
            .messages()
            .into_iter()
            .filter_map(|message| match message {
                Message::Report(reports) => Some(reports),
                _ => None,
            });
        reports.flatten().collect()
    }

    pub fn errors(&self) -> Vec<ErrorCode> {
        self.messages().iter().flat_map(error_codes).collect()
    }

    /// Offers `pick` each message from the start of the session on, until it yields something.
    pub fn await_message<T>(&self, mut pick: impl FnMut(&Message) -> Option<T>) -> Result<T> {
        let mut offset = 0;
        self.wait("a message", |state| {
            std::iter::from_fn(|| state.transcript.next(&mut offset))
                .flatten()
                .find_map(|message| pick(&message))
        })
    }

    /// Waits until the session has seen this error.
    pub fn await_error(&self, code: ErrorCode) -> Result<()> {
        let found =
            self.await_message(|message| error_codes(message).contains(&code).then_some(()));
        found.with_context(|| format!("no error {code} among {:?}", self.errors()))
    }

    /// Waits for the `n`th path computation request, counting from 1.
    pub fn await_request(&self, n: usize) -> Result<Request> {
        let mut seen = Vec::new();
        self.await_message(|message| {
            if let Message::Request(requests) = message {
                seen.extend_from_slice(requests);
            }
            seen.get(n.checked_sub(1)?).cloned()
        })
    }
}

fn error_codes(message: &Message) -> Vec<ErrorCode> {
    match message {
        Message::Error(records) => records
            .iter()
            .flat_map(|record| &record.errors)
            .map(|error| error.code)
            .collect(),
        _ => Vec::new(),
    }
}
