//! A PCE that costs almost nothing while the clock runs.
//!
//! It shares the processors with what it measures. So requests are encoded beforehand, and while
//! timed it looks only at the SRP-ID and the flags of each report. Decoding comes afterwards.

use std::collections::{BTreeMap, HashSet};
use std::io::{Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use p4pcc_pcep::{Message, Open, Operational, Path, PlspId, Record, SrpId, decode, frame_length};
use socket2::SockRef;

use super::workload::{Shape, Step};
use crate::packet::ip;
use crate::pce::{Intent, address_to, full_open};
use crate::wait::DEADLINE;

// Message types and object classes (RFC 5440 §6.1, RFC 8231 §8.2 and §8.3).
const ERROR: u8 = 6;
const CLOSE: u8 = 7;
const REPORT: u8 = 10;
const LSP: u8 = 32;
const SRP: u8 = 33;

const READ_SIZE: usize = 256 << 10;
/// What a socket takes without blocking. More is written by a second thread, since a PCC stops
/// reading when its reports are not read.
const SMALL_WRITE: usize = 8 << 10;

pub struct Listener(TcpListener);

impl Listener {
    pub fn new() -> Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        SockRef::from(&listener).set_read_timeout(Some(DEADLINE))?;
        Ok(Self(listener))
    }

    pub fn address(&self) -> Result<SocketAddr> {
        Ok(self.0.local_addr()?)
    }

    /// Returns once the PCC has synchronised and has reported `lsps` LSPs as up.
    pub fn accept(&self, lsps: usize) -> Result<(Session, Received)> {
        let (mut stream, _) = self.0.accept().context("the PCC does not connect")?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(DEADLINE))?;
        stream.set_write_timeout(Some(DEADLINE))?;

        // No Keepalive follows this one, so the dead timer has to outlast any pause.
        let open = Open {
            keepalive: 60,
            dead_timer: 240,
            ..full_open()
        };
        let mut greeting = Vec::new();
        Message::Open(open.into()).encode(&mut greeting)?;
        Message::Keepalive.encode(&mut greeting)?;
        stream.peek(&mut [0]).context("the PCC sends no Open")?;
        stream.write_all(&greeting)?;

        let mut session = Session {
            stream,
            input: Vec::new(),
            buffer: vec![0; READ_SIZE],
            next_id: 1,
            plsp_ids: BTreeMap::new(),
        };
        let (mut up, mut is_synchronised) = (HashSet::with_capacity(lsps), false);
        let received = session.receive(|glance| {
            is_synchronised |= glance.plsp_id == 0;
            if glance.plsp_id != 0 && glance.is_up {
                up.insert(glance.plsp_id);
            }
            is_synchronised && up.len() >= lsps
        });
        Ok((session, received.context("state synchronisation")?))
    }
}

pub struct Session {
    stream: TcpStream,
    /// Received, and not yet looked at.
    input: Vec<u8>,
    buffer: Vec<u8>,
    next_id: u32,
    /// By the LSP's number.
    plsp_ids: BTreeMap<u32, PlspId>,
}

/// Encoded requests, with consecutive SRP-IDs.
pub struct Requests {
    bytes: Vec<u8>,
    first_id: u32,
    shape: Shape,
    numbers: Range<u32>,
}

/// Whole messages, not yet decoded.
pub struct Received(Vec<u8>);

/// What is read of a report while the clock runs.
struct Glance {
    srp_id: u32,
    plsp_id: u32,
    is_up: bool,
}

impl Session {
    /// The requests of each exchange in a step.
    pub fn prepare_step(&mut self, step: &Step) -> Result<Vec<Requests>> {
        let (shape, numbers) = step.lsps();
        match step {
            Step::OneByOne(..) => numbers
                .clone()
                .map(|n| self.prepare(shape, n..n + 1))
                .collect(),
            _ => Ok(vec![self.prepare(shape, numbers.clone())?]),
        }
    }

    /// A PCInitiate for each LSP that is new, and a PCUpd for each that is not.
    fn prepare(&mut self, shape: Shape, numbers: Range<u32>) -> Result<Requests> {
        let (mut bytes, first_id, router_ids) = (Vec::new(), self.next_id, [ip("192.0.2.1")]);
        for n in numbers.clone() {
            let mut record = shape.record(n);
            address_to(&mut record, &router_ids);
            record.srp.as_mut().context("no SRP object")?.id = SrpId(self.next_id);
            self.next_id += 1;
            match self.plsp_ids.get(&n) {
                Some(&id) => record.update(id),
                None => record.initiate(),
            }
            .encode(&mut bytes)?;
        }
        Ok(Requests {
            bytes,
            first_id,
            shape,
            numbers,
        })
    }

    /// The time from the first byte sent to the last answer.
    pub fn exchange(&mut self, requests: &Requests) -> Result<(Duration, Received)> {
        let mut writer = self.stream.try_clone()?;
        let mut write = move || writer.write_all(&requests.bytes);
        let mut is_answered = vec![false; requests.numbers.len()];
        let mut left = is_answered.len();
        let outcome = std::thread::scope(|scope| {
            let start = Instant::now();
            if requests.bytes.len() <= SMALL_WRITE {
                write()?;
            } else {
                // If it fails, so does reading, which tells more.
                scope.spawn(write);
            }
            let received = self.receive(|glance| {
                let index = glance.srp_id.wrapping_sub(requests.first_id) as usize;
                if let Some(is_answered) = is_answered.get_mut(index) {
                    left -= usize::from(!std::mem::replace(is_answered, true));
                }
                left == 0
            });
            if received.is_err() {
                let _ = self.stream.shutdown(Shutdown::Both);
            }
            anyhow::Ok((start.elapsed(), received?))
        });
        outcome.with_context(|| format!("{left} of {} requests unanswered", is_answered.len()))
    }

    /// Checks that each answer has the paths that were asked for, and if `must_be_up`, that state.
    pub fn verify(
        &mut self,
        requests: &Requests,
        received: &Received,
        must_be_up: bool,
    ) -> Result<()> {
        let mut answered = HashSet::new();
        received.each_report(|report| {
            let id = report.srp.as_ref().map_or(0, |srp| srp.id.0);
            let index = id.wrapping_sub(requests.first_id) as usize;
            if let Some(n) = requests.numbers.clone().nth(index)
                && answered.insert(n)
            {
                check(report, &requests.shape.record(n), must_be_up)?;
                self.plsp_ids.insert(n, report.lsp.plsp_id);
            }
            Ok(())
        })?;
        ensure!(
            answered.len() == requests.numbers.len(),
            "some answers cannot be decoded"
        );
        Ok(())
    }

    /// Checks that this session's synchronisation brought back the LSPs of an earlier one.
    pub fn succeed(&mut self, earlier: Self, shape: Shape, received: &Received) -> Result<()> {
        let mut missing = BTreeMap::from_iter(earlier.plsp_ids.iter().map(|(&n, &id)| (id, n)));
        received.each_report(|report| {
            if is_up(report)
                && let Some(n) = missing.remove(&report.lsp.plsp_id)
            {
                check(report, &shape.record(n), true)?;
            }
            Ok(())
        })?;
        ensure!(
            missing.is_empty(),
            "{} LSPs lost their PLSP-ID",
            missing.len()
        );
        self.plsp_ids = earlier.plsp_ids;
        Ok(())
    }

    /// Reads up to the end of the message in which `is_last` accepts a report.
    fn receive(&mut self, mut is_last: impl FnMut(Glance) -> bool) -> Result<Received> {
        let (mut framed, mut is_done) = (0, false);
        while !is_done {
            let rest = &self.input[framed..];
            let Some(message) = frame_length(rest)?.and_then(|length| rest.get(..length)) else {
                let length = self
                    .stream
                    .read(&mut self.buffer)
                    .context("the PCC is silent")?;
                ensure!(length > 0, "the PCC closed the connection");
                self.input.extend_from_slice(&self.buffer[..length]);
                continue;
            };
            match message[1] {
                REPORT => glance(message, |report| is_done |= is_last(report)),
                ERROR | CLOSE => bail!("the PCC sent {:?}", decode(message)?),
                _ => {}
            }
            framed += message.len();
        }
        let rest = self.input.split_off(framed);
        Ok(Received(std::mem::replace(&mut self.input, rest)))
    }
}

impl Received {
    fn each_report(&self, mut visit: impl FnMut(&Record) -> Result<()>) -> Result<()> {
        let mut rest = &self.0[..];
        while let Some(length) = frame_length(rest)? {
            let (frame, after) = rest.split_at(length);
            for message in decode(frame)? {
                match message {
                    Message::Report(reports) => reports.iter().try_for_each(&mut visit)?,
                    Message::Fault(fault) => bail!("a malformed message: {fault:?}"),
                    _ => {}
                }
            }
            rest = after;
        }
        Ok(())
    }
}

/// Walks the object headers of a PCRpt (RFC 8231 §7.2, §7.3).
fn glance(message: &[u8], mut visit: impl FnMut(Glance)) {
    let (mut rest, mut srp_id) = (&message[4..], 0);
    while let Some(&[class, _, high, low]) = rest.first_chunk()
        && let length @ 4.. = usize::from(u16::from_be_bytes([high, low]))
        && let Some((object, after)) = rest.split_at_checked(length)
    {
        let word = |at: usize| Some(u32::from_be_bytes(*object.get(at..)?.first_chunk()?));
        match (class, word(4)) {
            (SRP, _) => srp_id = word(8).unwrap_or(0),
            (LSP, Some(word)) => visit(Glance {
                srp_id: std::mem::take(&mut srp_id),
                plsp_id: word >> 12,
                is_up: matches!((word >> 4) & 7, 1 | 2),
            }),
            _ => {}
        }
        rest = after;
    }
}

fn is_up(report: &Record) -> bool {
    matches!(
        report.lsp.operational,
        Operational::Up | Operational::Active
    ) && report.lsp.error.is_none()
}

fn check(report: &Record, request: &Record, must_be_up: bool) -> Result<()> {
    let weight = |path: &Path| {
        path.attrib
            .as_ref()
            .and_then(|attrib| attrib.weight)
            .unwrap_or(1)
    };
    let is_alike = |(a, b): (&Path, &Path)| a.ero == b.ero && weight(a) == weight(b);
    ensure!(
        (is_up(report) || !must_be_up)
            && report.paths.len() == request.paths.len()
            && report.paths.iter().zip(&request.paths).all(is_alike),
        "asked for {request:?}, and got {report:?}"
    );
    Ok(())
}
