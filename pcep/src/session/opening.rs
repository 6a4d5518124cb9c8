//! The exchange of Opens: the OpenWait and KeepWait states of RFC 5440 appendix A.

use std::time::{Duration, Instant};

use super::{Down, Event, Session, State, Verdict, seconds};
use crate::{ErrorCode, ErrorRecord, Message, MessageType, Open};

/// The OpenWait and KeepWait timers.
const WAIT: Duration = Duration::from_secs(60);

pub(super) struct Opening {
    /// When OpenWait or KeepWait runs out.
    pub expires: Instant,
    /// The peer's Open, once accepted: the RFC's RemoteOK.
    peer: Option<Box<Open>>,
    /// The peer has accepted our Open: LocalOK.
    acknowledged: bool,
    /// We have proposed other characteristics: OpenRetry.
    proposed: bool,
    /// We have adopted the peer's proposal.
    adopted: bool,
}

impl Opening {
    pub fn new(now: Instant) -> Self {
        Self {
            expires: now + WAIT,
            peer: None,
            acknowledged: false,
            proposed: false,
            adopted: false,
        }
    }

    /// The error for the timer that is running.
    pub fn timeout(&self) -> (ErrorCode, &'static str) {
        if self.peer.is_some() || (self.proposed && !self.acknowledged) {
            (
                ErrorCode::KEEP_WAIT_EXPIRED,
                "the peer did not answer our Open",
            )
        } else {
            (
                ErrorCode::OPEN_WAIT_EXPIRED,
                "the peer sent no acceptable Open",
            )
        }
    }
}

impl Session {
    pub(super) fn negotiate(&mut self, message: Message, now: Instant) {
        let State::Opening(opening) = &mut self.state else {
            return;
        };
        let answer = match message {
            Message::Open(open) if opening.peer.is_none() => match (self.check)(&open) {
                Verdict::Accept => {
                    opening.peer = Some(open);
                    Some(Message::Keepalive)
                }
                Verdict::Propose(_) if opening.proposed => {
                    return self.refuse(
                        ErrorCode::SECOND_OPEN_UNACCEPTABLE,
                        "the peer's second Open is still unacceptable",
                    );
                }
                Verdict::Propose(open) => {
                    opening.proposed = true;
                    let cause = format!(
                        "asked the peer for keepalive {} s and dead timer {} s",
                        open.keepalive, open.dead_timer
                    );
                    self.refusals
                        .push_back((ErrorCode::NEGOTIABLE_SESSION, cause));
                    let error = ErrorRecord::new(None, ErrorCode::NEGOTIABLE_SESSION);
                    Some(Message::Error(vec![ErrorRecord {
                        open: Some(open),
                        ..error
                    }]))
                }
                Verdict::Refuse(code, cause) => return self.refuse(code, cause),
            },
            Message::Keepalive if opening.acknowledged => return,
            Message::Keepalive if opening.peer.is_some() || opening.proposed => {
                opening.acknowledged = true;
                None
            }
            Message::Error(records) => {
                let code = records
                    .iter()
                    .flat_map(|record| &record.errors)
                    .next()
                    .map_or(ErrorCode::INVALID_OPEN, |error| error.code);
                let proposal = records.into_iter().find_map(|record| record.open);
                let (ErrorCode::NEGOTIABLE_SESSION, Some(proposal)) = (code, proposal) else {
                    return self.end(None, Down::PeerRefused(code));
                };
                // Only the timers are negotiable, once, and to values that can keep a session up.
                let Open {
                    keepalive,
                    dead_timer,
                    ..
                } = *proposal;
                if opening.adopted || (dead_timer != 0 && dead_timer <= keepalive) {
                    let cause = format!(
                        "the peer proposes keepalive {keepalive} s and dead timer {dead_timer} s"
                    );
                    return self.refuse(ErrorCode::UNACCEPTABLE_PROPOSAL, cause);
                }
                (opening.adopted, opening.acknowledged) = (true, false);
                (self.local.keepalive, self.local.dead_timer) = (keepalive, dead_timer);
                Some(Message::Open(Box::new(self.local.clone())))
            }
            Message::Fault(fault) => {
                // RFC 8408 §3 wants 10/11 for a malformed capability.
                let code = if fault.message == MessageType::Open {
                    fault.code
                } else {
                    ErrorCode::INVALID_OPEN
                };
                return self.refuse(
                    code,
                    format!(
                        "{} at offset {}: {}",
                        fault.message, fault.offset, fault.cause
                    ),
                );
            }
            other => {
                return self.refuse(
                    ErrorCode::INVALID_OPEN,
                    format!("the peer sent {} before the session was up", other.kind()),
                );
            }
        };
        opening.expires = now + WAIT;
        if let Some(peer) = opening.peer.take_if(|_| opening.acknowledged) {
            // RFC 5440 §7.3: the dead timer of a peer that sends no Keepalives is ignored.
            let dead_time = seconds(peer.keepalive).and(seconds(peer.dead_timer));
            self.state = State::Up { dead_time };
            self.events.push_back(Event::Up(peer));
        }
        if let Some(answer) = answer {
            self.emit(&answer, now);
        }
    }
}
