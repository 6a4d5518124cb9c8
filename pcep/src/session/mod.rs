//! The session state machine of RFC 5440 §6.2, §6.3 and appendix A, for either side.

mod opening;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::{
    CloseReason, EncodeError, ErrorCode, FramingError, Message, MessageType, Open, decode,
    frame_length,
};
use opening::Opening;

/// MAX-UNKNOWN-MESSAGES (RFC 5440 §6.9), counted over `UNKNOWN_WINDOW`.
const MAX_UNKNOWN: usize = 5;
const UNKNOWN_WINDOW: Duration = Duration::from_secs(60);

/// How many refusals are kept for a caller that does not ask for them.
const MAX_REFUSALS: usize = 16;

/// What the caller makes of the peer's Open.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Verdict {
    Accept,
    /// Ask for these characteristics instead, with error 1/4. The peer has one more try.
    Propose(Box<Open>),
    /// Send this error and end the session, for this reason.
    Refuse(ErrorCode, String),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Event {
    /// Both Opens are accepted. This is the peer's.
    Up(Box<Open>),
    /// Anything but Open, Keepalive and Close. A [`Message::Fault`] is the caller's to answer; a
    /// [`Message::Unknown`] has been answered.
    Message(Message),
    /// The last event. Write what output is left, then close the connection.
    Down(Down),
}

/// Why a session ended.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Down {
    #[error("closed by this side: {0}")]
    Closed(CloseReason),
    #[error("closed by the peer: {0}")]
    PeerClosed(CloseReason),
    #[error("{cause}; sent error {code}")]
    Refused { code: ErrorCode, cause: String },
    #[error("the peer refused the session with error {0}")]
    PeerRefused(ErrorCode),
    #[error("malformed message at offset {}: {}", .0.offset(), .0)]
    Malformed(FramingError),
}

/// One PCEP session, from the moment its connection is open.
///
/// Feed it with [`receive`](Self::receive), [`send`](Self::send), and [`tick`](Self::tick) at the
/// [`deadline`](Self::deadline). After each, drain [`poll_event`](Self::poll_event) and write the
/// [`output`](Self::output).
pub struct Session {
    state: State,
    local: Open,
    check: Check,
    input: Vec<u8>,
    output: Vec<u8>,
    events: VecDeque<Event>,
    refusals: VecDeque<(ErrorCode, String)>,
    last_sent: Instant,
    last_heard: Instant,
    reading: bool,
    unknown: VecDeque<Instant>,
}

type Check = Box<dyn FnMut(&Open) -> Verdict + Send + Sync>;

enum State {
    Opening(Opening),
    Up { dead_time: Option<Duration> },
    Down,
}

fn seconds(count: u8) -> Option<Duration> {
    (count != 0).then(|| Duration::from_secs(count.into()))
}

impl Session {
    /// Starts a session by sending `local`. `check` judges each Open from the peer.
    pub fn new(
        local: Open,
        check: impl FnMut(&Open) -> Verdict + Send + Sync + 'static,
        now: Instant,
    ) -> Self {
        let mut session = Self {
            state: State::Opening(Opening::new(now)),
            local,
            check: Box::new(check),
            input: Vec::new(),
            output: Vec::new(),
            events: VecDeque::new(),
            refusals: VecDeque::new(),
            last_sent: now,
            last_heard: now,
            reading: true,
            unknown: VecDeque::new(),
        };
        session.emit(&Message::Open(Box::new(session.local.clone())), now);
        session
    }

    pub fn is_up(&self) -> bool {
        matches!(self.state, State::Up { .. })
    }

    /// Our Open, with the timers that negotiation has left it.
    pub fn local(&self) -> &Open {
        &self.local
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// The next PCErr that the session sent by itself, and why, for a caller that keeps a log.
    pub fn poll_refusal(&mut self) -> Option<(ErrorCode, String)> {
        self.refusals.pop_front()
    }

    /// The bytes waiting to be written.
    pub fn output(&self) -> &[u8] {
        &self.output
    }

    /// Takes all the output.
    pub fn take_output(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.output)
    }

    /// Queues a message. One given while the session is not up is dropped, as the peer would.
    pub fn send(&mut self, message: &Message, now: Instant) -> Result<(), EncodeError> {
        if self.is_up() {
            message.encode(&mut self.output)?;
            self.last_sent = now;
        }
        Ok(())
    }

    /// As [`send`](Self::send), for whole messages that are already encoded.
    pub fn send_encoded(&mut self, messages: &[u8], now: Instant) {
        if self.is_up() && !messages.is_empty() {
            self.output.extend_from_slice(messages);
            self.last_sent = now;
        }
    }

    /// Sends Close after what is already queued, and ends the session.
    pub fn close(&mut self, reason: CloseReason) {
        self.end(Some(Message::Close(reason)), Down::Closed(reason));
    }

    /// Says whether the caller is reading the connection. While it is not, silence is not the
    /// peer's fault, so the dead timer stops; it starts afresh afterwards.
    pub fn set_reading(&mut self, reading: bool, now: Instant) {
        if reading && !self.reading {
            self.last_heard = now;
        }
        self.reading = reading;
    }

    /// When [`tick`](Self::tick) is next due.
    pub fn deadline(&self) -> Option<Instant> {
        match &self.state {
            State::Opening(opening) => Some(opening.expires),
            State::Up { .. } => self.dead_at().into_iter().chain(self.keepalive_at()).min(),
            State::Down => None,
        }
    }

    fn dead_at(&self) -> Option<Instant> {
        match self.state {
            State::Up {
                dead_time: Some(time),
            } if self.reading => Some(self.last_heard + time),
            _ => None,
        }
    }

    fn keepalive_at(&self) -> Option<Instant> {
        seconds(self.local.keepalive).map(|interval| self.last_sent + interval)
    }

    /// Acts on the timers that have run out.
    pub fn tick(&mut self, now: Instant) {
        let due = |at: Option<Instant>| at.is_some_and(|at| at <= now);
        match &self.state {
            State::Opening(opening) if opening.expires <= now => {
                let (code, cause) = opening.timeout();
                self.refuse(code, cause);
            }
            State::Up { .. } if due(self.dead_at()) => self.close(CloseReason::DeadTimer),
            State::Up { .. } if due(self.keepalive_at()) => {
                // Output that is still waiting will do as well, and must not grow without bound.
                if self.output.is_empty() {
                    self.emit(&Message::Keepalive, now);
                }
                self.last_sent = now;
            }
            _ => {}
        }
    }

    /// Takes bytes from the connection, cut anywhere.
    pub fn receive(&mut self, bytes: &[u8], now: Instant) {
        let mut input = std::mem::take(&mut self.input);
        input.extend_from_slice(bytes);
        let mut rest = &input[..];
        while !matches!(self.state, State::Down) {
            match next_frame(&mut rest) {
                Ok(Some(messages)) => {
                    // Only a whole message counts, or a trickle of bytes would hold the session.
                    self.last_heard = now;
                    messages
                        .into_iter()
                        .for_each(|message| self.handle(message, now));
                }
                Ok(None) => {
                    input.drain(..input.len() - rest.len());
                    self.input = input;
                    return;
                }
                Err(error) => {
                    let answer = match error {
                        _ if self.is_up() => Message::Close(CloseReason::MalformedMessage),
                        FramingError::Version(_) => {
                            self.error(ErrorCode::VERSION_NOT_SUPPORTED, error.to_string())
                        }
                        _ => self.error(ErrorCode::INVALID_OPEN, error.to_string()),
                    };
                    self.end(Some(answer), Down::Malformed(error));
                }
            }
        }
    }

    fn handle(&mut self, message: Message, now: Instant) {
        match (&self.state, message) {
            (State::Down, _) => {}
            (_, Message::Close(reason)) => self.end(None, Down::PeerClosed(reason)),
            (_, Message::Fault(fault)) if fault.message == MessageType::Close => {
                self.end(None, Down::PeerClosed(CloseReason::NoExplanation));
            }
            // RFC 8253 §3.2. Our Open has gone out, so it is too late for TLS.
            (_, Message::StartTls) => self.refuse(
                ErrorCode::START_TLS_AFTER_EXCHANGE,
                "the peer asks for TLS on a session that has begun",
            ),
            (State::Opening(_), message) => self.negotiate(message, now),
            (State::Up { .. }, Message::Keepalive) => {}
            // The session that exists is preserved (RFC 5440 §7.15, Error-Type 9).
            (State::Up { .. }, message) if message.kind() == MessageType::Open => {
                self.unexpected(ErrorCode::SECOND_SESSION, MessageType::Open, now)
            }
            (State::Up { .. }, message) => {
                let kind = message.kind();
                self.events.push_back(Event::Message(message));
                if let MessageType::Other(_) = kind {
                    self.unexpected(ErrorCode::CAPABILITY_NOT_SUPPORTED, kind, now);
                }
            }
        }
    }

    /// Answers a message that has no place in a session, and closes if there are too many.
    fn unexpected(&mut self, code: ErrorCode, kind: MessageType, now: Instant) {
        let error = self.error(code, format!("the peer sent an unexpected {kind}"));
        self.emit(&error, now);
        self.unknown
            .retain(|&at| now.duration_since(at) < UNKNOWN_WINDOW);
        self.unknown.push_back(now);
        if self.unknown.len() >= MAX_UNKNOWN {
            self.close(CloseReason::UnknownMessages);
        }
    }

    fn emit(&mut self, message: &Message, now: Instant) {
        self.last_sent = now;
        if let Err(error) = message.encode(&mut self.output) {
            self.refuse(
                ErrorCode::NON_NEGOTIABLE_SESSION,
                format!("cannot send {}: {error}", message.kind()),
            );
        }
    }

    /// A PCErr of the session's own, noted for [`poll_refusal`](Self::poll_refusal).
    fn error(&mut self, code: ErrorCode, cause: String) -> Message {
        if self.refusals.len() == MAX_REFUSALS {
            self.refusals.pop_front();
        }
        self.refusals.push_back((code, cause));
        Message::error(None, code)
    }

    fn refuse(&mut self, code: ErrorCode, cause: impl Into<String>) {
        let cause = cause.into();
        let error = self.error(code, cause.clone());
        self.end(Some(error), Down::Refused { code, cause });
    }

    fn end(&mut self, farewell: Option<Message>, why: Down) {
        if matches!(std::mem::replace(&mut self.state, State::Down), State::Down) {
            return;
        }
        if let Some(message) = farewell {
            self.emit(&message, self.last_sent);
        }
        self.events.push_back(Event::Down(why));
    }
}

/// Decodes and removes the first message, if all of it is there.
fn next_frame(input: &mut &[u8]) -> Result<Option<Vec<Message>>, FramingError> {
    let frame = frame_length(input)?.and_then(|length| input.split_off(..length));
    frame.map(decode).transpose()
}
