//! What the switch should hold, as units that change independently, and the work to get it there.
//!
//! A unit is everything that one policy, tree, route or SID needs. Its new [`Program`] is wanted
//! beside the old one; only when all of the new is installed is the rest of the old released. So
//! when the switch fails a write, the earlier state is still there.

mod builder;
mod groups;
mod ids;
mod reconciler;
#[cfg(test)]
mod tests;
mod unit;

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use foldhash::{HashMap, HashSet, fast::RandomState};
use indexmap::IndexMap;
use p4runtime_proto::v1::update::Type as Operation;

pub use self::{
    builder::{Branch, Builder},
    groups::{Hop, Share},
    ids::{Full, tag},
    reconciler::{Outcome, Write},
    unit::{Program, Saved, UnitKey},
};
use self::{
    ids::{Allocation, Ids},
    reconciler::Reconciler,
    unit::Unit,
};
use crate::{
    config::Profile,
    pipeline::{Binding, Capacity, Entity, Key, Table},
};

/// Says that a unit's [`Fib::state`] is no longer `Pending`, or that a write for it failed.
#[derive(Debug)]
pub enum Event {
    Settled(UnitKey),
    Failed(UnitKey, String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State<'a> {
    /// The switch has acknowledged all of the unit's latest program.
    Installed,
    Pending,
    Faulty(&'a str),
}

pub struct Fib {
    units: IndexMap<UnitKey, Unit, RandomState>,
    reconciler: Reconciler<UnitKey>,
    ids: Ids,
    profile: Profile,
    capacity: [Capacity; Table::ALL.len()],
    /// Units with work left.
    unsettled: HashSet<UnitKey>,
    events: VecDeque<Event>,
    /// Records to store, by number; `None` deletes one.
    unsaved: Vec<(u64, Option<Saved>)>,
    next_record: u64,
}

impl Fib {
    pub fn new(binding: &Binding, profile: Profile, drain_time: Duration) -> Self {
        Self {
            units: IndexMap::default(),
            reconciler: Reconciler::new(drain_time),
            ids: Ids::new(&profile),
            profile,
            capacity: Table::ALL.map(|table| binding.capacity(table)),
            unsettled: HashSet::default(),
            events: VecDeque::new(),
            unsaved: Vec::new(),
            next_record: 1,
        }
    }

    /// Takes back a unit's ids from the state file, for its next program to use.
    pub fn restore(&mut self, record: u64, saved: Saved) {
        self.next_record = self.next_record.max(record.saturating_add(1));
        self.ids.reserve(&saved.ids);
        self.units.insert(saved.unit, Unit::restored(record, saved));
    }

    /// To be called once the switch has been read. An id that was chosen before may be in use
    /// there, by an entity that a crash kept out of the state file; writing to it would misdirect
    /// that entity's traffic. Forgets such ids, and returns whether there were any.
    pub fn end_restore(&mut self) -> bool {
        let Some(stored) = self.ids.end_reservation() else {
            return false;
        };
        let mut any = false;
        for program in self
            .units
            .values_mut()
            .filter_map(|unit| unit.pending.as_mut())
        {
            program.ids.retain(|&Allocation(pool, _, id)| {
                let table = pool.table();
                let clashes = self.reconciler.would_overwrite(&Key::numbered(table, id))
                    && !stored.contains(&(table, id));
                any |= clashes;
                !clashes
            });
        }
        any
    }

    pub fn units(&self) -> impl Iterator<Item = UnitKey> {
        self.units.keys().copied()
    }

    /// The unit's latest program, installed or not.
    pub fn program(&self, key: UnitKey) -> Option<&Program> {
        self.units.get(&key).map(Unit::latest)
    }

    pub fn state(&self, key: UnitKey) -> State<'_> {
        match self.units.get(&key).and_then(|unit| unit.fault.as_deref()) {
            Some(cause) => State::Faulty(cause),
            None if self.unsettled.contains(&key) => State::Pending,
            None => State::Installed,
        }
    }

    /// Whether the switch has all that it will take.
    pub fn is_idle(&self) -> bool {
        self.reconciler.is_idle()
    }

    /// Updates that wait for a batch.
    pub fn backlog(&self) -> usize {
        self.reconciler.backlog()
    }

    /// Whether space is about to come free.
    pub fn is_draining(&self) -> bool {
        self.reconciler.is_draining()
    }

    /// A table's use and its capacity.
    pub fn usage(&self, table: Table) -> (Capacity, Capacity) {
        (self.reconciler.usage(table), self.capacity[table as usize])
    }

    /// Makes the unit's next program with `fill`. An empty one removes the unit. On an error
    /// nothing changes.
    pub fn rebuild<T>(
        &mut self,
        key: UnitKey,
        fill: impl FnOnce(&mut Builder<'_>) -> Result<T, Full>,
    ) -> Result<T, Full> {
        let mut builder = Builder::new(self, key);
        let output = fill(&mut builder)?;
        let mut program = builder.finish();
        self.check_capacity(&program)?;
        if program.entities.is_empty() && !self.units.contains_key(&key) {
            self.events.push_back(Event::Settled(key));
            return Ok(output);
        }

        let unit = self.units.entry(key).or_insert_with(|| {
            self.next_record += 1;
            Unit::new(self.next_record - 1)
        });
        if !program.has_same_ids(unit.latest()) {
            self.unsaved.push((unit.record, program.to_saved(key)));
        }
        if let Some(superseded) = unit.pending.take() {
            for entity in superseded.keys() {
                self.reconciler.release(entity, key);
                if !ids::is_inner(entity.table) && !unit.leaving.contains(&entity) {
                    unit.leaving.push(entity);
                }
            }
            for (entity, value) in &mut unit.installed.entities {
                if self.reconciler.owner(entity) == Some(key) {
                    self.reconciler.want(*entity, value, key);
                }
            }
        }
        for (entity, value) in &mut program.entities {
            self.reconciler.want(*entity, value, key);
        }
        unit.pending = Some(Box::new(program));
        unit.fault = None;
        self.unsettled.insert(key);
        self.advance(key);
        Ok(output)
    }

    /// Marks a unit whose program cannot be what it should, until it is rebuilt.
    pub fn set_fault(&mut self, key: UnitKey, cause: &str) {
        let unit = self.units.entry(key).or_insert_with(|| {
            self.next_record += 1;
            Unit::new(self.next_record - 1)
        });
        unit.fault = Some(cause.into());
    }

    fn check_capacity(&self, program: &Program) -> Result<(), Full> {
        let mut usage = Table::ALL.map(|table| self.reconciler.usage(table));
        for (key, value) in &program.entities {
            let held = self.reconciler.usage_of(key);
            let (entries, size) = (1 - held.entries, value.size().saturating_sub(held.size));
            let (used, capacity) = (
                &mut usage[key.table as usize],
                self.capacity[key.table as usize],
            );
            used.entries += entries;
            used.size += size;
            if entries > 0 && used.entries > capacity.entries {
                return Err(Full::Entries {
                    table: key.table,
                    capacity: capacity.entries,
                });
            }
            if size > 0 && used.size > capacity.size {
                return Err(Full::Size {
                    table: key.table,
                    capacity: capacity.size,
                });
            }
        }
        Ok(())
    }

    /// Moves a unit on as far as the switch's acknowledgements allow.
    fn advance(&mut self, key: UnitKey) {
        let (Some(unit), true) = (self.units.get_mut(&key), self.unsettled.contains(&key)) else {
            return;
        };
        let reconciler = &mut self.reconciler;
        if !unit
            .latest()
            .keys()
            .all(|entity| reconciler.is_in_sync(&entity))
        {
            return;
        }
        if let Some(program) = unit.pending.take() {
            let old = std::mem::replace(&mut unit.installed, *program);
            let kept: HashSet<Key> = match old.entities.is_empty() {
                true => HashSet::default(),
                false => unit.installed.keys().collect(),
            };
            for entity in old.keys().filter(|entity| !kept.contains(entity)) {
                reconciler.release(entity, key);
                unit.leaving.push(entity);
            }
        }

        // A removal is complete when all is gone. A change need not wait for the drain.
        let removed = unit.installed.entities.is_empty();
        unit.leaving.retain(|entity| {
            let taken_over = reconciler.owner(entity) != Some(key);
            !(taken_over
                || reconciler.is_in_sync(entity)
                || (!removed && reconciler.is_retired(entity)))
        });
        if unit.leaving.is_empty() {
            unit.leaving = Vec::new();
            if removed && unit.fault.is_none() {
                self.units.swap_remove(&key);
            }
            self.unsettled.remove(&key);
            self.events.push_back(Event::Settled(key));
        }
    }

    pub fn next_batch(&mut self) -> Vec<Write> {
        self.reconciler.next_batch(self.profile.batch_size)
    }

    /// The writes of one unit, ahead of all that are queued. A faulty one waits to be rebuilt.
    pub fn urgent_batch(&mut self, key: UnitKey) -> Vec<Write> {
        let unit = self.units.get(&key).filter(|unit| unit.fault.is_none());
        let keys = unit.into_iter().flat_map(|unit| unit.latest().keys());
        keys.filter_map(|entity| self.reconciler.start(entity))
            .collect()
    }

    /// `failures` holds the index, outcome and message of each update that did not succeed.
    pub fn finish_batch(
        &mut self,
        batch: Vec<Write>,
        failures: &[(usize, Outcome, String)],
        now: Instant,
    ) {
        let failures: HashMap<_, _> = failures
            .iter()
            .map(|(i, outcome, why)| (*i, (*outcome, why)))
            .collect();
        let mut touched = Vec::new();
        for (index, write) in batch.into_iter().enumerate() {
            let (key, operation) = (write.key, write.operation);
            let owner = self.reconciler.owner(&key);
            let failure = failures.get(&index);
            let outcome = failure.map_or(Outcome::Done, |(outcome, _)| *outcome);
            if self.reconciler.finish(write, outcome, now) {
                let why = failure.map_or("", |(_, why)| why.as_str());
                let cause = format!(
                    "the switch refused {} of {key}: {why}",
                    operation.as_str_name()
                );
                self.fail(owner, key, operation, cause);
            } else if touched.last() != owner.as_ref() {
                touched.extend(owner);
            }
        }
        touched.into_iter().for_each(|key| self.advance(key));
    }

    fn fail(&mut self, owner: Option<UnitKey>, entity: Key, operation: Operation, cause: String) {
        let concerned = owner.filter(|key| {
            self.units.get(key).is_some_and(|unit| match operation {
                Operation::Delete => unit.leaving.contains(&entity),
                _ => {
                    !self.reconciler.is_in_sync(&entity)
                        && unit.latest().keys().any(|k| k == entity)
                }
            })
        });
        match concerned {
            // It forwards nothing any more, so the change stands while the delete is tried again.
            Some(key) if operation == Operation::Delete && ids::is_inner(entity.table) => {
                tracing::warn!("{cause}");
                if let Some(unit) = self.units.get_mut(&key) {
                    unit.leaving.retain(|entity| !ids::is_inner(entity.table));
                }
                self.advance(key);
            }
            Some(key) => {
                self.set_fault(key, &cause);
                self.events.push_back(Event::Failed(key, cause));
            }
            None => tracing::warn!("{cause}"),
        }
    }

    /// Takes a full read of the switch as the truth. Returns the units that it contradicts.
    pub fn resync(&mut self, binding: &Binding, found: Vec<Entity>) -> HashSet<UnitKey> {
        self.capacity = Table::ALL.map(|table| binding.capacity(table));
        let mut damaged: HashSet<_> = self.reconciler.resync(found).into_iter().collect();
        damaged.retain(|key| self.units.contains_key(key));
        self.unsettled.extend(&damaged);
        for key in self.unsettled.iter().copied().collect::<Vec<_>>() {
            self.advance(key);
        }
        damaged
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    pub fn take_unsaved(&mut self) -> Vec<(u64, Option<Saved>)> {
        std::mem::take(&mut self.unsaved)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.reconciler.deadline()
    }

    pub fn expire(&mut self, now: Instant) {
        self.reconciler.expire(now);
    }
}
