//! Feeds the switch, and turns its answers into the states that are reported.

use std::time::Instant;

use tracing::{debug, info, warn};

use super::Engine;
use crate::{
    fib::{self, Outcome, State, UnitKey, Write},
    lsp::Status,
    pipeline::{Binding, Entity},
};

#[derive(Default)]
pub struct SwitchState {
    pub phase: Phase,
    /// The first reconciliation has ended, or could not begin.
    settled: bool,
    /// It is unreachable because another controller is its primary.
    pub is_standby: bool,
    pub updates_written: u64,
    pub updates_failed: u64,
}

#[derive(Default, PartialEq, Eq)]
pub enum Phase {
    /// The first attempt to connect is under way.
    #[default]
    Starting,
    Unreachable(String),
    Reconciling,
    Ready,
}

impl SwitchState {
    pub fn is_known(&self) -> bool {
        self.phase != Phase::Starting
    }

    pub fn has_settled(&self) -> bool {
        self.settled
    }

    pub fn is_connected(&self) -> bool {
        matches!(self.phase, Phase::Reconciling | Phase::Ready)
    }

    pub fn failure(&self) -> Option<&str> {
        match &self.phase {
            Phase::Unreachable(cause) => Some(cause),
            _ => None,
        }
    }
}

impl Engine {
    /// The write that repairs, which must not wait behind others.
    pub fn urgent_batch(&mut self) -> Vec<Write> {
        self.fib.urgent_batch(UnitKey::PortState)
    }

    pub fn next_batch(&mut self) -> Vec<Write> {
        self.fib.next_batch()
    }

    pub fn on_written(
        &mut self,
        batch: Vec<Write>,
        failures: &[(usize, Outcome, String)],
        now: Instant,
    ) {
        self.switch.updates_written += batch.len().saturating_sub(failures.len()) as u64;
        self.switch.updates_failed += failures.len() as u64;
        self.fib.finish_batch(batch, failures, now);
        self.observe_fib(now);
    }

    /// Everything that the switch holds, read on connecting or in an audit.
    pub fn on_read(&mut self, binding: &Binding, found: Vec<Entity>, now: Instant) {
        let damaged = self.fib.resync(binding, found);
        if self.switch.is_connected() {
            if !damaged.is_empty() {
                warn!(
                    "the audit found {} units that the switch does not hold as written; repairing",
                    damaged.len()
                );
            }
            damaged
                .into_iter()
                .for_each(|unit| self.publish(unit, false));
        } else {
            if self.fib.end_restore() {
                self.replan_all(now);
            }
            self.forwarding.retry_all();
            info!(
                "connected to the switch, which differs in {} entities",
                self.fib.backlog()
            );
            self.switch.phase = Phase::Reconciling;
            self.on_switch_connected(now);
            self.publish_all();
        }
    }

    /// Whether a liveness verdict needs proof that the switch still serves us.
    pub fn take_ping(&mut self, now: Instant) -> bool {
        self.liveness.take_ping(now)
    }

    pub fn on_pong(&mut self, now: Instant) {
        self.liveness.on_pong(now);
    }

    pub fn on_switch_lost(&mut self, cause: String, is_standby: bool, now: Instant) {
        self.switch.is_standby = is_standby;
        match self.switch.failure() {
            Some(last) if last == cause => debug!("no switch: {cause}"),
            _ => warn!("no switch: {cause}"),
        }
        let was_connected = self.switch.is_connected();
        (self.switch.phase, self.switch.settled) = (Phase::Unreachable(cause.clone()), true);
        if was_connected {
            let is_unwritten = |engine: &Self, units: &[UnitKey], _| {
                units
                    .iter()
                    .any(|&unit| engine.fib.state(unit) == State::Pending)
            };
            self.fail_transactions(&format!("the switch was lost: {cause}"), now, is_unwritten);
            self.publish_all();
        }
    }

    pub(super) fn observe_fib(&mut self, now: Instant) {
        while let Some(event) = self.fib.poll_event() {
            match event {
                fib::Event::Settled(unit) if self.fib.state(unit) == State::Installed => {
                    self.forwarding.succeeded(unit);
                    self.publish(unit, true);
                }
                fib::Event::Failed(unit, cause)
                    if matches!(self.fib.state(unit), State::Faulty(_)) =>
                {
                    self.fail_transactions(&cause, now, |_, units, _| units.contains(&unit));
                    if matches!(self.fib.state(unit), State::Faulty(_)) {
                        self.retry_later(unit, &cause, now);
                    }
                }
                _ => {}
            }
        }
        if self.switch.phase == Phase::Reconciling && self.is_reconciled() {
            info!("the switch is ready");
            (self.switch.phase, self.switch.settled) = (Phase::Ready, true);
        }
    }

    /// Makes the state of a unit's LSPs what was planned, or else down.
    pub(super) fn publish(&mut self, unit: UnitKey, installed: bool) {
        let installed = installed && self.switch.is_connected();
        for index in 0..self.lsps.ids_in(unit).len() {
            let id = self.lsps.ids_in(unit)[index];
            let Some(entry) = self.lsps.get(id) else {
                continue;
            };
            let status = if installed {
                entry.planned.clone()
            } else {
                Status::default()
            };
            if status != entry.status {
                self.remember(id);
                if let Some(entry) = self.lsps.get_mut(id) {
                    self.history.changed(id, &entry.lsp.name, &status);
                    entry.status = status;
                }
            }
            self.announce(id);
        }
    }

    fn publish_all(&mut self) {
        for unit in self.lsps.units().collect::<Vec<_>>() {
            self.publish(unit, self.fib.state(unit) == State::Installed);
        }
    }
}
