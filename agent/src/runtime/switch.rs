//! The connection to the switch: connecting, batches in flight, audits and packets.

use std::{
    rc::Rc,
    time::{Duration, Instant},
};

use anyhow::Context;
use futures_util::{
    FutureExt, StreamExt,
    future::{LocalBoxFuture, OptionFuture},
    stream::FuturesUnordered,
};
use p4runtime_proto::{config::P4Info, v1};
use prost::Message;
use tokio::task::unconstrained;
use tonic::Code;
use tracing::warn;

use super::{counters, sleep_until};
use crate::{
    config,
    engine::{Counters, Engine, Reading},
    fib::{Outcome, Write},
    pipeline::{Binding, Entity, Table},
    switch::{self, Client, Connection, PipelineSource, Stream, UpdateError},
};

/// One batch is encoded and sent while the switch works on the other.
const BATCHES_IN_FLIGHT: usize = 2;
/// One more goes when the engine rests, since the switch can then parse it on our processor.
const BATCHES_AT_REST: usize = 3;

/// Requests wait for an audit, so the next is at least this many times its length away.
const AUDIT_SPACING: u32 = 10;

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LAST_PAUSE: Duration = Duration::from_secs(2);

pub enum Event {
    Connected(Box<Connected>, Vec<Entity>),
    Written(Vec<Write>, Vec<(usize, UpdateError)>),
    AuditDue,
    /// With the time that reading took.
    Audited(Vec<Entity>, Duration),
    Packet(v1::PacketIn),
    Pong,
    Failed(anyhow::Error),
}

enum Audit {
    Waiting(Option<Instant>),
    /// No request is begun, so that the writes come to an end.
    Due,
    /// Nothing is written, so that what is read can be compared.
    Reading(LocalBoxFuture<'static, Event>),
}

pub struct Connected {
    client: Client,
    stream: Stream,
    binding: Rc<Binding>,
    writes: FuturesUnordered<LocalBoxFuture<'static, Event>>,
    ping: Option<LocalBoxFuture<'static, Event>>,
    audit: Audit,
    since: Instant,
}

enum State {
    Connecting(LocalBoxFuture<'static, Event>),
    Connected(Box<Connected>),
}

pub struct Switch {
    config: Rc<config::Switch>,
    source: Rc<PipelineSource>,
    state: State,
    pause: Duration,
}

impl Switch {
    /// Also returns the binding to plan with until the switch has been asked for its own.
    pub fn new(config: &config::Switch) -> anyhow::Result<(Self, Binding)> {
        let source = Rc::new(PipelineSource::load(config)?);
        let binding = match (source.p4info(), &config.p4info) {
            (Some(info), Some(file)) => {
                Binding::new(info, &config.profile).with_context(|| file.display().to_string())?
            }
            (Some(info), None) => Binding::new(info, &config.profile)?,
            (None, _) => Binding::new(&P4Info::decode(p4pcc_pipeline::P4INFO)?, &config.profile)?,
        };
        let config = Rc::new(config.clone());
        let state = State::Connecting(
            connect(config.clone(), source.clone(), Duration::ZERO).boxed_local(),
        );
        Ok((
            Self {
                config,
                source,
                state,
                pause: FIRST_PAUSE,
            },
            binding,
        ))
    }

    /// Cancel-safe.
    pub async fn next(&mut self) -> Event {
        let Connected {
            stream,
            writes,
            ping,
            audit,
            ..
        } = match &mut self.state {
            State::Connecting(attempt) => return attempt.await,
            State::Connected(connected) => &mut **connected,
        };
        let audit = async {
            match audit {
                Audit::Waiting(due) => sleep_until(*due).map(|()| Event::AuditDue).await,
                Audit::Due => std::future::pending().await,
                Audit::Reading(read) => read.await,
            }
        };
        tokio::select! {
            Some(event) = writes.next() => event,
            packet = stream.next() => packet.map_or_else(failed, Event::Packet),
            Some(event) = OptionFuture::from(ping.as_mut()) => event,
            event = audit => event,
        }
    }

    pub fn handle(&mut self, event: Event, engine: &mut Engine) {
        let now = Instant::now();
        let next_audit = |least: Duration| {
            let interval = self.config.audit_interval;
            Audit::Waiting(interval.and_then(|interval| now.checked_add(interval.max(least))))
        };
        match (event, &mut self.state) {
            (Event::Connected(mut connected, found), _) => {
                connected.audit = next_audit(Duration::ZERO);
                engine.on_read(&connected.binding, found, now);
                self.state = State::Connected(connected);
            }
            (Event::Failed(cause), state) => {
                let was_steady = matches!(state, State::Connected(connected) if connected.since.elapsed() > LAST_PAUSE);
                self.pause = if was_steady {
                    FIRST_PAUSE
                } else {
                    LAST_PAUSE.min(self.pause * 2)
                };
                *state = State::Connecting(
                    connect(self.config.clone(), self.source.clone(), self.pause).boxed_local(),
                );
                let is_standby = matches!(cause.downcast_ref(), Some(switch::Error::NotPrimary(_)));
                engine.on_switch_lost(cause.to_string(), is_standby, now);
            }
            (Event::Written(batch, failures), _) => {
                let failures: Vec<_> = failures
                    .into_iter()
                    .map(|(index, error)| (index, outcome(error.code), error.to_string()))
                    .collect();
                engine.on_written(batch, &failures, now);
            }
            (Event::AuditDue, State::Connected(connected)) => connected.audit = Audit::Due,
            (Event::Audited(found, took), State::Connected(connected)) => {
                connected.audit = next_audit(took * AUDIT_SPACING);
                engine.on_read(&connected.binding, found, now);
            }
            (Event::Packet(packet), State::Connected(connected)) => {
                // All that wait: one in each turn of a busy engine would make live paths look dead.
                let waiting = std::iter::from_fn(|| {
                    unconstrained(connected.stream.next()).now_or_never()?.ok()
                });
                for packet in [packet].into_iter().chain(waiting) {
                    if let Some(port) = connected.binding.packet_in_port(&packet) {
                        engine.on_packet(port, &packet.payload, now);
                    }
                }
            }
            (Event::Pong, State::Connected(connected)) => {
                connected.ping = None;
                engine.on_pong(now);
            }
            (_, State::Connecting(_)) => {}
        }
    }

    /// Whether an audit needs the engine to begin no request.
    pub fn wants_quiet(&self) -> bool {
        matches!(&self.state, State::Connected(connected) if !matches!(connected.audit, Audit::Waiting(_)))
    }

    /// Sends a change of the port state at once, whatever else is under way.
    pub fn repair(&mut self, engine: &mut Engine) {
        if let State::Connected(connected) = &mut self.state
            && connected.write(engine.urgent_batch())
            && matches!(connected.audit, Audit::Reading(_))
        {
            // What it reads may be from before this write.
            connected.audit = Audit::Due;
        }
    }

    /// Sends what the engine has for the switch.
    pub fn flush(&mut self, engine: &mut Engine, busy: bool) {
        self.repair(engine);
        let frames = engine.take_frames();
        let State::Connected(connected) = &mut self.state else {
            return;
        };
        for (port, frame) in frames {
            connected
                .client
                .packet_out(connected.binding.packet_out(port, frame));
        }
        if engine.take_ping(Instant::now()) {
            let client = connected.client.clone();
            let ping = async move { client.ping().await.map_or_else(failed, |()| Event::Pong) };
            connected.ping = Some(ping.boxed_local());
        }
        if matches!(connected.audit, Audit::Reading(_)) {
            return;
        }
        let limit = if busy {
            BATCHES_IN_FLIGHT
        } else {
            BATCHES_AT_REST
        };
        while connected.writes.len() < limit && connected.write(engine.next_batch()) {}
        if matches!(connected.audit, Audit::Due) && connected.writes.is_empty() {
            let (client, binding) = (connected.client.clone(), connected.binding.clone());
            let read = async move {
                let start = Instant::now();
                let found = read_all(&client, &binding).await;
                found.map_or_else(failed, |found| Event::Audited(found, start.elapsed()))
            };
            connected.audit = Audit::Reading(read.boxed_local());
        }
    }

    /// Reads what a view asks for. `None` if the switch does not answer.
    pub fn counters(&self, reading: Reading) -> impl Future<Output = Option<Counters>> + use<> {
        let connection = match &self.state {
            State::Connected(connected) => {
                Some((connected.client.clone(), connected.binding.clone()))
            }
            State::Connecting(_) => None,
        };
        let limit = self.config.timeout;
        async move {
            let (client, binding) = connection?;
            let read = tokio::time::timeout(limit, counters::read(&client, &binding, reading))
                .await
                .ok()?;
            let read = read.inspect_err(|error| warn!("cannot read counters: {error}"));
            Some(read.unwrap_or_default())
        }
    }
}

impl Connected {
    /// Returns whether there was anything to write.
    fn write(&mut self, batch: Vec<Write>) -> bool {
        if batch.is_empty() {
            return false;
        }
        let (client, binding) = (self.client.clone(), self.binding.clone());
        let write = async move {
            let update = |write: &Write| v1::Update {
                r#type: write.operation.into(),
                entity: Some(binding.encode(&write.key, write.value.as_deref())),
            };
            let outcome = client.write(batch.iter().map(update)).await;
            outcome.map_or_else(failed, |failures| Event::Written(batch, failures))
        };
        self.writes.push(write.boxed_local());
        true
    }
}

async fn connect(config: Rc<config::Switch>, source: Rc<PipelineSource>, pause: Duration) -> Event {
    let attempt = async {
        if !pause.is_zero() {
            tokio::time::sleep(pause).await;
        }
        let Connection {
            client,
            p4info,
            stream,
        } = switch::connect(&config, &source).await?;
        let binding = Rc::new(Binding::new(&p4info, &config.profile)?);
        let found = read_all(&client, &binding).await?;
        let (writes, audit, since) = (
            FuturesUnordered::new(),
            Audit::Waiting(None),
            Instant::now(),
        );
        anyhow::Ok(Event::Connected(
            Box::new(Connected {
                client,
                stream,
                binding,
                writes,
                ping: None,
                audit,
                since,
            }),
            found,
        ))
    };
    attempt.await.unwrap_or_else(failed)
}

/// A table at a time, which keeps each answer small and lets a repair in between.
async fn read_all(client: &Client, binding: &Binding) -> Result<Vec<Entity>, switch::Error> {
    let mut found = Vec::new();
    for wanted in Table::ALL
        .into_iter()
        .filter_map(|table| binding.read_all(table))
    {
        client
            .read_each(vec![wanted], |entity| found.extend(binding.decode(&entity)))
            .await?;
    }
    Ok(found)
}

fn failed(cause: impl Into<anyhow::Error>) -> Event {
    Event::Failed(cause.into())
}

fn outcome(code: Code) -> Outcome {
    match code {
        Code::AlreadyExists => Outcome::AlreadyExists,
        Code::NotFound => Outcome::NotFound,
        _ => Outcome::Failed,
    }
}
