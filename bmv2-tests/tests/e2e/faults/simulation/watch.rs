//! Sits in the embedded switch: fails updates, and checks what holds after each one.

use std::sync::{Arc, Mutex, MutexGuard};

use p4pcc_softswitch::Switch;
use tonic::Code;

use super::super::references::Schema;
use crate::support::*;

#[derive(Clone, Default)]
pub struct Watch(Arc<Mutex<State>>);

#[derive(Default)]
pub struct State {
    /// The verdicts on the next updates, last first. `true` fails one.
    pub faults: Vec<bool>,
    /// Frames that must get through, each with the most copies it may make.
    pub guarded: Vec<(Vec<u8>, usize)>,
    pub violation: Option<String>,
    pub updates: usize,
}

impl Watch {
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    pub fn attach(&self, switch: &Switch) -> anyhow::Result<()> {
        let (watch, schema) = (self.clone(), Schema::new()?);
        switch.after_update(move |switch, update| {
            let mut state = watch.state();
            state.updates += 1;
            if let Err(violation) = check(switch, &schema, &state.guarded) {
                (state.violation).get_or_insert(format!("{violation} after {update:?}"));
            }
        });
        let watch = self.clone();
        switch.before_update(move |_| match watch.state().faults.pop() {
            Some(true) => Err(Code::Internal),
            _ => Ok(()),
        });
        Ok(())
    }
}

fn check(switch: &Switch, schema: &Schema, guarded: &[(Vec<u8>, usize)]) -> anyhow::Result<()> {
    let dangling = schema.graph(&switch.entities()).dangling();
    ensure!(dangling.is_empty(), "{dangling:?} are named and absent");
    for (frame, most) in guarded {
        let copies = switch.inject(1, frame).len();
        let is_sound = (1..=*most).contains(&copies);
        ensure!(is_sound, "{copies} copies of {:?}", Packet::parse(frame)?);
    }
    Ok(())
}
