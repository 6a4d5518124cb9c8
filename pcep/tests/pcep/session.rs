//! Sessions in virtual time, against each other and against bytes.

use std::time::{Duration, Instant};

use p4pcc_pcep::*;

use crate::hex;

const SECOND: Duration = Duration::from_secs(1);

fn timers(keepalive: u8, dead_timer: u8) -> Open {
    Open {
        keepalive,
        dead_timer,
        ..Open::default()
    }
}

fn accept(_: &Open) -> Verdict {
    Verdict::Accept
}

/// Takes only a keepalive time of 10 s.
fn insist(open: &Open) -> Verdict {
    match open.keepalive {
        10 => Verdict::Accept,
        _ => Verdict::Propose(Box::new(timers(10, 40))),
    }
}

/// A session, and all that it has said, by the second.
struct Side {
    session: Session,
    start: Instant,
    sent: Vec<(u64, Message)>,
    events: Vec<Event>,
    /// What it sends is lost.
    cut: bool,
}

impl Side {
    fn new(open: Open, check: fn(&Open) -> Verdict, start: Instant) -> Self {
        let session = Session::new(open, check, start);
        Self {
            session,
            start,
            sent: Vec::new(),
            events: Vec::new(),
            cut: false,
        }
    }

    /// With the timers 30 and 120, and a peer that the test plays.
    fn alone(check: fn(&Open) -> Verdict) -> Self {
        Self::new(timers(30, 120), check, Instant::now())
    }

    fn step(&mut self, input: &[u8], second: u32) -> Vec<u8> {
        let now = self.start + second * SECOND;
        self.session.receive(input, now);
        if self.session.deadline().is_some_and(|at| at <= now) {
            self.session.tick(now);
        }
        self.events
            .extend(std::iter::from_fn(|| self.session.poll_event()));
        let output = self.session.take_output();
        let mut rest = &output[..];
        while let Some(length) = frame_length(rest).unwrap() {
            self.sent
                .push((second.into(), decode(rest).unwrap().remove(0)));
            rest = &rest[length..];
        }
        if self.cut { Vec::new() } else { output }
    }

    fn hear(&mut self, text: &str, second: u32) -> &mut Self {
        self.step(&hex(text), second);
        self
    }

    fn keepalives(&self) -> Vec<u64> {
        let keepalives = self
            .sent
            .iter()
            .filter(|(_, message)| *message == Message::Keepalive);
        keepalives.map(|(second, _)| *second).collect()
    }

    #[track_caller]
    fn ended_with(&self, second: u64, message: Message) {
        assert_eq!(self.sent.last(), Some(&(second, message)));
        assert!(matches!(self.events.last(), Some(Event::Down(_))));
    }
}

struct Pair {
    pcc: Side,
    pce: Side,
    second: u32,
}

impl Pair {
    fn new(pcc: Open, pce: Open, checks: [fn(&Open) -> Verdict; 2]) -> Self {
        let start = Instant::now();
        let (pcc, pce) = (
            Side::new(pcc, checks[0], start),
            Side::new(pce, checks[1], start),
        );
        let mut pair = Self {
            pcc,
            pce,
            second: 0,
        };
        pair.run_to(0);
        pair
    }

    fn run_to(&mut self, end: u32) {
        for second in self.second..=end {
            let mut flight = (Vec::new(), Vec::new());
            loop {
                flight = (
                    self.pce.step(&flight.1, second),
                    self.pcc.step(&flight.0, second),
                );
                if flight.0.is_empty() && flight.1.is_empty() {
                    break;
                }
            }
        }
        self.second = end;
    }
}

const OPEN: &str = "2001000c 01100008 201e7800";
const KEEPALIVE: &str = "20020004";

#[test]
fn each_side_keeps_its_own_pace_and_any_message_counts() {
    let mut pair = Pair::new(timers(30, 120), timers(40, 160), [accept, accept]);
    assert_eq!(pair.pcc.events, [Event::Up(Box::new(timers(40, 160)))]);
    pair.run_to(70);
    let report = Message::Report(vec![Record::end_of_sync()]);
    pair.pcc
        .session
        .send(&report, pair.pcc.start + 70 * SECOND)
        .unwrap();
    pair.run_to(130);
    assert_eq!(pair.pcc.keepalives(), [0, 30, 60, 100, 130]);
    assert_eq!(pair.pce.keepalives(), [0, 40, 80, 120]);
    assert_eq!(pair.pce.events[1..], [Event::Message(report)]);
}

#[test]
fn a_silent_peer_is_dead_after_its_own_dead_timer() {
    let mut pair = Pair::new(timers(30, 120), timers(10, 45), [accept, accept]);
    pair.run_to(25);
    pair.pce.cut = true;
    pair.run_to(200);
    pair.pcc
        .ended_with(65, Message::Close(CloseReason::DeadTimer));
    assert_eq!(
        pair.pce.events[1..],
        [Event::Down(Down::PeerClosed(CloseReason::DeadTimer))]
    );
}

#[test]
fn a_peer_without_keepalives_is_never_dead() {
    let mut pair = Pair::new(timers(0, 0), timers(0, 4), [accept, accept]);
    pair.run_to(1000);
    assert!(pair.pcc.session.is_up() && pair.pce.session.is_up());
    assert_eq!(
        (pair.pcc.session.deadline(), pair.pcc.keepalives()),
        (None, vec![0])
    );
}

#[test]
fn the_dead_timer_rests_while_we_do_not_read() {
    let mut pair = Pair::new(timers(30, 120), timers(10, 45), [accept, accept]);
    pair.pce.cut = true;
    pair.pcc.session.set_reading(false, pair.pcc.start);
    pair.run_to(500);
    pair.pcc
        .session
        .set_reading(true, pair.pcc.start + 500 * SECOND);
    pair.run_to(600);
    pair.pcc
        .ended_with(545, Message::Close(CloseReason::DeadTimer));
}

#[test]
fn both_sides_adopt_proposed_timers() {
    for checks in [[insist as fn(&Open) -> Verdict, insist], [accept, insist]] {
        let mut pair = Pair::new(timers(30, 120), timers(20, 80), checks);
        pair.run_to(20);
        assert!(pair.pcc.session.is_up() && pair.pce.session.is_up());
        assert_eq!(pair.pce.events, [Event::Up(Box::new(timers(10, 40)))]);
        assert_eq!(pair.pcc.keepalives(), [0, 10, 20]);
    }
}

#[test]
fn a_refusal_reaches_the_peer() {
    let code = ErrorCode::MISMATCHED_PATH_SETUP_TYPE;
    let refuse = |_: &Open| Verdict::Refuse(ErrorCode::MISMATCHED_PATH_SETUP_TYPE, "why".into());
    let mut pair = Pair::new(timers(30, 120), timers(30, 120), [refuse, accept]);
    assert_eq!(pair.pce.events, [Event::Down(Down::PeerRefused(code))]);
    assert_eq!(pair.pcc.session.poll_refusal(), Some((code, "why".into())));
}

#[test]
fn an_opening_that_fails_gets_its_error() {
    let proposal = |timers: &str| format!("20060014 0d100008 00000104 01100008 20{timers}00 ");
    for (check, input, second, code) in [
        (accept as fn(&Open) -> Verdict, String::new(), 60, (1, 2)),
        (accept, OPEN.into(), 60, (1, 7)),
        (accept, KEEPALIVE.into(), 0, (1, 1)),
        (accept, format!("{OPEN} {OPEN}"), 0, (1, 1)),
        (accept, format!("{OPEN} 200b0004"), 0, (1, 1)),
        (accept, "47455420".into(), 0, (1, 8)),
        (accept, "200d0004".into(), 0, (25, 1)),
        (accept, proposal("0a05"), 0, (1, 6)),
        (accept, proposal("0a28").repeat(2), 0, (1, 6)),
        (insist, format!("{OPEN} {OPEN}"), 0, (1, 5)),
        (insist, format!("{OPEN} {KEEPALIVE}"), 60, (1, 2)),
    ] {
        let mut side = Side::alone(check);
        side.hear(&input, 0).hear("", 59).hear("", 60);
        side.ended_with(second, Message::error(None, ErrorCode::new(code.0, code.1)));
    }
}

fn established() -> Side {
    let mut side = Side::alone(accept);
    side.hear(OPEN, 0).hear(KEEPALIVE, 0);
    side
}

#[test]
fn five_unknown_messages_in_a_minute_end_the_session() {
    let mut side = established();
    for second in [0, 20, 30, 40, 60] {
        side.hear("20630004", second);
        let answer = Message::error(None, ErrorCode::CAPABILITY_NOT_SUPPORTED);
        assert_eq!(side.sent.last(), Some(&(second.into(), answer)));
    }
    side.hear("20630004", 61)
        .ended_with(61, Message::Close(CloseReason::UnknownMessages));
}

#[test]
fn bad_framing_ends_the_session_and_a_bad_request_does_not() {
    let mut side = established();
    side.hear("200b0004", 1);
    assert!(matches!(
        side.events[1..],
        [Event::Message(Message::Fault(_))]
    ));
    side.hear("200b0008 21100000", 2)
        .ended_with(2, Message::Close(CloseReason::MalformedMessage));
}

#[test]
fn a_trickle_of_bytes_does_not_hold_the_session() {
    let mut side = established();
    side.hear("200b1000", 0);
    for second in 1..=130 {
        side.hear("00", second);
    }
    side.ended_with(120, Message::Close(CloseReason::DeadTimer));
}
