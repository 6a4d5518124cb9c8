//! Random requests, link events, restarts and write faults against the embedded switch.
//!
//! After every single update no entity names one that is absent, and a packet that has a way
//! both before and after the step still gets through. At rest, packets and reports agree with the
//! model. In the end nothing has leaked.
//!
//! `P4PCC_SEEDS=100..200` runs other seeds. A seed fixes the steps, and not their timing.

mod model;
mod watch;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fastrand::Rng;

use self::model::{CORE_PORTS, Fate, Lsp, Model, Slot};
use self::watch::Watch;
use super::is_refused;
use crate::support::*;

const STEPS: usize = 40;
const QUICK: &str = "forwarding = { hold-time = '0s', drain-time = '5ms' }";

on_both_planes![the_agent_agrees_with_a_simple_model];

fn the_agent_agrees_with_a_simple_model(plane: Plane) -> Outcome {
    let seeds = std::env::var("P4PCC_SEEDS").unwrap_or("0..2".into());
    let (first, end) = seeds
        .split_once("..")
        .context("P4PCC_SEEDS is FIRST..END")?;
    for seed in first.parse::<u64>()?..end.parse()? {
        eprintln!("P4PCC_SEEDS={seed}..{}", seed + 1);
        let run = Simulation::start(plane, seed).and_then(Simulation::run);
        run.with_context(|| format!("seed {seed}"))?;
    }
    Ok(())
}

struct Simulation {
    plane: Plane,
    rng: Rng,
    net: Network,
    pcc: Pcc,
    watch: Watch,
    model: Model,
    version: u32,
}

/// The next content of some LSPs; `None` deletes one.
type Changes = BTreeMap<Slot, Option<Lsp>>;

impl Simulation {
    fn start(plane: Plane, seed: u64) -> anyhow::Result<Self> {
        let mut builder = plane
            .headend()
            .switch(SwitchKind::Embedded)
            .config(HEADEND, QUICK);
        if seed % 2 == 1 {
            let sticky = "forwarding.balance = 'sticky'\nswitch.profile.group-size = 16";
            builder = builder.config(HEADEND, sticky);
        }
        let net = builder.start()?;
        let watch = Watch::default();
        watch.attach(&net.switch(HEADEND).embedded().context("not embedded")?)?;
        Ok(Self {
            plane,
            rng: Rng::with_seed(seed * 2 + plane as u64),
            pcc: net.pcc(HEADEND)?,
            net,
            watch,
            model: Model::default(),
            version: 50_000,
        })
    }

    fn run(mut self) -> anyhow::Result<()> {
        let at_start = census(&self.net)?;
        for step in 0..STEPS {
            let choice = self.rng.u32(0..20);
            match choice {
                0..7 => self.ask(Vec::new()),
                7..12 => {
                    let faults = self.faults();
                    self.ask(faults)
                }
                12..17 => self.toggle_port(),
                17..19 => self.kill_amid_requests(),
                _ => self.reboot_switch(),
            }
            .and_then(|()| self.expect_rest())
            .with_context(|| format!("step {step}, with {:#?}", self.model))?;
        }

        self.watch.state().guarded.clear();
        for slot in std::mem::take(&mut self.model.lsps).into_keys() {
            self.pcc.delete(&slot.name())?;
        }
        for port in std::mem::take(&mut self.model.ports_down) {
            self.net.agent(HEADEND).set_port(port, true)?;
        }
        self.expect_rest()?;
        ensure!(self.watch.state().updates > STEPS, "nothing was watched");
        eventually(|| {
            let at_end = census(&self.net)?;
            ensure!(at_end == at_start, "{at_start:?} became {at_end:?}");
            Ok(())
        })?;
        ensure!(
            self.net.restart(HEADEND)?.lsps().is_empty(),
            "LSPs came back"
        );
        Ok(())
    }

    fn faults(&mut self) -> Vec<bool> {
        (0..self.rng.usize(1..16))
            .map(|_| self.rng.u32(0..4) == 0)
            .collect()
    }

    fn changes(&mut self) -> Changes {
        let slots = self
            .rng
            .clone()
            .choose_multiple(Slot::all(), self.rng.usize(1..=4));
        let change = |slot| {
            self.version += 1;
            let lsp = Lsp::random(&mut self.rng, self.version);
            let stays = self.rng.u32(0..4) > 0 || !self.model.lsps.contains_key(&slot);
            (slot, stays.then_some(lsp))
        };
        slots.into_iter().map(change).collect()
    }

    fn submit(&self, changes: &Changes) -> anyhow::Result<Vec<p4pcc_pcep::SrpId>> {
        let message = |(slot, lsp): (&Slot, &Option<Lsp>)| {
            let request = lsp.as_ref().map(|lsp| slot.request(self.plane, lsp));
            Ok(match (request, self.pcc.plsp_id(slot.name())) {
                (Some(request), Ok(id)) => request.update(id),
                (Some(request), Err(_)) => request.initiate(),
                (None, id) => deletion(id?),
            })
        };
        let messages: anyhow::Result<Vec<_>> = changes.iter().map(message).collect();
        Ok(self.pcc.submit(self.pcc.prepare(messages?)?))
    }

    fn apply(model: &mut Model, slot: Slot, lsp: Option<Lsp>) {
        match lsp {
            Some(lsp) => model.lsps.insert(slot, lsp),
            None => model.lsps.remove(&slot),
        };
    }

    /// The model after each subset of the changes.
    fn outcomes(&self, changes: &Changes) -> Vec<Model> {
        let mut models = vec![self.model.clone()];
        for (&slot, lsp) in changes {
            let mut changed = models.clone();
            changed
                .iter_mut()
                .for_each(|model| Self::apply(model, slot, lsp.clone()));
            models.append(&mut changed);
        }
        models
    }

    /// Has the watch send packets to each entrance that works in every one of these models.
    fn guard(&self, models: &[Model]) -> anyhow::Result<()> {
        let fates = Vec::from_iter(models.iter().map(Model::fates));
        let mut guarded = Vec::new();
        for (index, mut packet) in model::entrances(self.plane).into_iter().enumerate() {
            let copies = fates.iter().map(|fates| match &fates[index] {
                Fate::OneOf(ways) => ways.len().min(1),
                Fate::AllOf(ways) => ways.len(),
            });
            if let (Some(1..), Some(most)) = (copies.clone().min(), copies.max()) {
                packet.destination_mac = self.net.topology[HEADEND].mac(1);
                guarded.push((packet.flow(self.version).to_bytes()?, most));
            }
        }
        self.watch.state().guarded = guarded;
        Ok(())
    }

    fn ask(&mut self, faults: Vec<bool>) -> anyhow::Result<()> {
        let (changes, may_fail) = (self.changes(), faults.contains(&true));
        eprintln!("ask {changes:?} with faults {faults:?}");
        self.guard(&self.outcomes(&changes))?;
        self.watch.state().faults = faults;
        for (id, (slot, lsp)) in self.submit(&changes)?.into_iter().zip(changes) {
            let answer = self.pcc.answer(id)?;
            match is_refused(&answer) {
                true => ensure!(may_fail, "{answer:?}"),
                false => Self::apply(&mut self.model, slot, lsp),
            }
        }
        Ok(())
    }

    fn toggle_port(&mut self) -> anyhow::Result<()> {
        let port = CORE_PORTS[self.rng.usize(..CORE_PORTS.len())];
        let before = self.model.clone();
        let is_up = self.model.ports_down.remove(&port) || !self.model.ports_down.insert(port);
        let faults = Some(self.faults()).filter(|_| self.rng.u32(0..4) == 0);
        eprintln!("port {port} up: {is_up}, with faults {faults:?}");
        // The coloured route has no alternative installed for the loss of its whole policy.
        let is_steered = |model: &Model| model.fates()[1] != Fate::OneOf(BTreeMap::new());
        let falls_back = is_steered(&before) && !is_steered(&self.model);
        self.guard(&[before, self.model.clone()])?;
        if falls_back {
            self.watch.state().guarded.clear();
        }
        self.watch.state().faults = faults.unwrap_or_default();
        self.net.agent(HEADEND).set_port(port, is_up)
    }

    /// Either outcome of a request is right, unless it was answered.
    fn kill_amid_requests(&mut self) -> anyhow::Result<()> {
        let changes = self.changes();
        eprintln!("kill amid {changes:?}");
        self.guard(&self.outcomes(&changes))?;
        let ids = self.submit(&changes)?;
        std::thread::sleep(Duration::from_micros(self.rng.u64(0..15_000)));
        self.net.agent(HEADEND).kill();
        let answered = Vec::from_iter(ids.into_iter().map(|id| self.pcc.answer(id).is_ok()));
        self.pcc = self.net.restart(HEADEND)?;

        for ((slot, lsp), is_answered) in changes.into_iter().zip(answered) {
            if is_answered || self.is_reported(slot, lsp.as_ref()) {
                Self::apply(&mut self.model, slot, lsp);
            }
        }
        Ok(())
    }

    fn reboot_switch(&mut self) -> anyhow::Result<()> {
        eprintln!("reboot the switch");
        let (agent, switch) = (self.net.agent(HEADEND), self.net.switch(HEADEND));
        self.watch.state().guarded.clear();
        agent.with_process(|process| process.freeze())?;
        switch.boot()?;
        self.watch
            .attach(&switch.embedded().context("not embedded")?)?;
        agent.with_process(|process| process.thaw())?;
        eventually(|| switch.client()?.p4info())?;
        self.net.await_ready(HEADEND)
    }

    fn is_reported(&self, slot: Slot, lsp: Option<&Lsp>) -> bool {
        let eros =
            |record: p4pcc_pcep::Record| Vec::from_iter(record.paths.into_iter().map(|p| p.ero));
        let asked = lsp.map(|lsp| slot.request(self.plane, lsp));
        self.pcc.lsp(&slot.name()).map(eros) == asked.map(eros)
    }

    fn expect_rest(&self) -> anyhow::Result<()> {
        eventually(|| {
            for slot in Slot::all() {
                let state = self.pcc.lsp(&slot.name()).map(|lsp| lsp.lsp.operational);
                let is_right = self.is_reported(slot, self.model.lsps.get(&slot));
                ensure!(is_right, "{slot:?} is reported with other paths");
                ensure!(state == self.model.state(slot), "{slot:?} is {state:?}");
            }
            let mut fates = model::entrances(self.plane)
                .into_iter()
                .zip(self.model.fates());
            fates.try_for_each(|(packet, fate)| self.expect_fate(&packet, &fate))
        })?;
        self.watch.state().faults.clear();
        self.net.await_ready(HEADEND)?;
        match self.watch.state().violation.take() {
            Some(violation) => anyhow::bail!(violation),
            None => Ok(()),
        }
    }

    /// Sends flows until every way has been taken.
    fn expect_fate(&self, packet: &Packet, fate: &Fate) -> anyhow::Result<()> {
        const BURST: u32 = 8;
        let (ways, copies): (BTreeSet<_>, _) = match fate {
            Fate::OneOf(ways) => (ways.keys().cloned().collect(), ways.len().min(1)),
            Fate::AllOf(ways) => (ways.clone(), ways.len()),
        };
        let mut seen = BTreeSet::new();
        for first in (0..512).step_by(BURST as usize) {
            let flows = (first..first + BURST).map(|flow| packet.clone().flow(flow));
            let out = self.net.send(HEADEND, 1, flows)?;
            seen.extend(
                out.delivered()
                    .map(|s| (s.port, self.plane.labels(&s.packet))),
            );
            let is_sound = seen.is_subset(&ways) && out.packets.len() == copies * BURST as usize;
            ensure!(
                is_sound,
                "{:?} instead of {fate:?}",
                self.plane.stacks(&out, HEADEND)
            );
            if seen == ways {
                return Ok(());
            }
        }
        anyhow::bail!("only {seen:?} of {fate:?}")
    }
}

/// How many entities of each kind the switch holds, and how many the agent counts. A link that
/// was down comes back with other ids.
fn census(net: &Network) -> anyhow::Result<(Shares<String>, serde_json::Value)> {
    let entities = net.switch(HEADEND).entities()?;
    let kinds = entities
        .iter()
        .filter_map(|(line, _)| line.split(' ').next());
    let counted = net.agent(HEADEND).show("switch")?["tables"].take();
    Ok((kinds.map(str::to_owned).collect(), counted))
}
