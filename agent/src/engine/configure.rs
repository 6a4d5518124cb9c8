//! Puts a configuration into force, at the start and on a reload.

use std::{collections::BTreeSet, rc::Rc, time::Instant};

use foldhash::{HashMap, HashSet};
use p4pcc_pcep::{BindingValue, Name};
use tracing::warn;

use super::Engine;
use crate::{
    config::{Config, Source},
    fib::UnitKey,
    lsp::{self, Body, Control, Entry, LocalSid, Lsp, TreeKey, TreeLsp, binding_sid},
    plan::enters,
    request::allocate,
    srdb::SrDb,
};

impl Engine {
    /// No request may be open. On an error nothing changes.
    pub fn reload(&mut self, config: Config, now: Instant) -> Result<(), String> {
        let (old, new) = (&self.config, &config);
        let (was, is) = (&old.forwarding, &new.forwarding);
        let fixed = [
            ("router-id", old.router_id != new.router_id),
            ("state-dir", old.state_dir != new.state_dir),
            ("control-socket", old.control_socket != new.control_socket),
            ("forwarding.balance", was.balance != is.balance),
            ("forwarding.drain-time", was.drain_time != is.drain_time),
            ("[switch]", old.switch != new.switch),
            ("metrics.listen", old.metrics != new.metrics),
            ("log.format", old.log != new.log),
            ("pcep.capture", old.pcep.capture != new.pcep.capture),
        ];
        if let Some((key, _)) = fixed.iter().find(|(_, differs)| *differs) {
            return Err(format!("a change of {key} needs a restart"));
        }
        self.configure(config, now)?;
        self.replan_later();
        Ok(())
    }

    pub(super) fn configure(&mut self, config: Config, now: Instant) -> Result<(), String> {
        let db = SrDb::new(&config);
        let lsps = lsp::configured(&config);
        let templates: HashMap<Name, Lsp> = lsps
            .iter()
            .map(|lsp| (lsp.name.clone(), lsp.clone()))
            .collect();
        let is_outdated = |entry: &Entry| {
            !entry.is_pce_initiated()
                && templates
                    .get(&entry.lsp.name)
                    .is_none_or(|template| template.origin != entry.lsp.origin)
        };
        self.check_conflicts(&db, &lsps, &is_outdated)?;
        self.check_sources(&config.multicast.sources, &is_outdated)?;

        let old_db = std::mem::replace(&mut self.db, db);
        self.config = config;
        self.liveness.configure(&self.config.liveness);
        self.configure_ports(&old_db, now);

        // Outdated LSPs first let go of their SIDs, since one may take another's.
        let mut previous = HashMap::default();
        for id in self.lsps.select(is_outdated) {
            let Some(entry) = self.lsps.get(id) else {
                continue;
            };
            previous.insert(
                entry.lsp.name.clone(),
                (
                    id,
                    entry.lsp.clone(),
                    entry.pce.clone(),
                    entry.status.clone(),
                ),
            );
            self.set_lsp(id, None);
        }
        let mut missing: Vec<_> = lsps
            .iter()
            .filter(|lsp| self.lsps.named(&lsp.name).is_none())
            .collect();
        // Named SIDs are placed before any is chosen.
        missing.sort_by_key(|lsp| lsp.local_sids().next().is_none());
        let reserved: HashSet<_> = previous.values().map(|(id, ..)| *id).collect();
        let ids: Vec<_> = self
            .lsps
            .free_ids()
            .filter(|id| !reserved.contains(id))
            .take(missing.len())
            .collect();
        for (template, fresh) in missing.into_iter().zip(ids) {
            let before = previous.remove(&template.name);
            let id = before.as_ref().map_or(fresh, |(id, ..)| *id);
            let mut lsp = self.instantiate(template, before.as_ref().map(|(_, lsp, ..)| &**lsp));
            if let Some((_, before, ..)) = &before {
                self.keep_computed(&mut lsp, before);
            }
            self.set_lsp(id, Some(Rc::new(lsp)));
            if let (Some((.., pce, status)), Some(entry)) = (before, self.lsps.get_mut(id)) {
                (entry.pce, entry.status) = (pce, status);
            }
        }
        previous.values().for_each(|&(id, ..)| self.announce(id));
        self.templates = templates;
        self.next_computation = Some(now);
        Ok(())
    }

    /// The file may not take a name or a SID from an LSP that stays.
    fn check_conflicts(
        &self,
        db: &SrDb,
        configured: &[Lsp],
        is_outdated: &impl Fn(&Entry) -> bool,
    ) -> Result<(), String> {
        let mut named: HashMap<LocalSid, UnitKey> = HashMap::default();
        for lsp in configured {
            if self
                .lsps
                .named(&lsp.name)
                .is_some_and(|(_, entry)| entry.is_pce_initiated())
            {
                return Err(format!(
                    "the name \"{}\" belongs to an LSP that a PCE made",
                    lsp.name
                ));
            }
            named.extend(lsp.local_sids().map(|sid| (sid, lsp.unit())));
        }
        for entry in self.lsps.entries().filter(|entry| !is_outdated(entry)) {
            let is_taken = |sid: &LocalSid| {
                db.is_configured(*sid)
                    || named.get(sid).is_some_and(|&unit| unit != entry.lsp.unit())
            };
            if let Some(sid) = entry.lsp.local_sids().find(is_taken) {
                return Err(format!(
                    "SID {sid} is in use by the LSP \"{}\"",
                    entry.lsp.name
                ));
            }
        }
        Ok(())
    }

    /// An (S,G) enters one tree, so the file may not point it at two that are active.
    fn check_sources(
        &self,
        sources: &[Source],
        is_outdated: &impl Fn(&Entry) -> bool,
    ) -> Result<(), String> {
        let holds_root = |(_, lsp): (_, &TreeLsp)| lsp.segments().any(|(_, s)| s.is_root);
        let staying = self.lsps.entries().filter(|entry| !is_outdated(entry));
        let active: BTreeSet<TreeKey> = (staying.filter_map(|entry| entry.lsp.as_tree()))
            .filter_map(|lsp| lsp.active.map(|_| lsp.tree))
            .filter(|&tree| self.lsps.tree_lsps(tree).any(holds_root))
            .collect();
        let members = |tree| self.lsps.members(UnitKey::Tree(tree)).map(|(_, lsp)| lsp);
        for source in sources {
            let mut entered = (active.iter()).filter(|&&tree| enters(source, tree, members(tree)));
            if let (Some(first), Some(second)) = (entered.next(), entered.next()) {
                let Source { source, group, .. } = source;
                return Err(format!(
                    "({source}, {group}) would enter both {first} and {second}"
                ));
            }
        }
        Ok(())
    }

    /// The LSP that a template stands for. An automatic binding SID stays what it was `before`.
    pub(super) fn instantiate(&self, template: &Lsp, before: Option<&Lsp>) -> Lsp {
        let mut lsp = template.clone();
        if let Body::Policy(path) = &mut lsp.body
            && let [BindingValue::Empty(kind)] = path.bindings[..]
        {
            let mut held = before
                .and_then(Lsp::as_policy)
                .into_iter()
                .flat_map(|before| &before.bindings);
            let kept = held.find(|value| {
                value.kind() == kind && self.is_free_for(template.unit(), binding_sid(value))
            });
            let value = kept
                .cloned()
                .map_or_else(|| allocate(&self.db, &self.lsps, path, kind), Ok);
            path.bindings = Vec::from_iter(
                value.inspect_err(|why| warn!(lsp = %template.name, "{}", why.cause)),
            );
        }
        lsp
    }

    /// What a PCE computed goes on forwarding until it has seen the new constraints.
    fn keep_computed(&self, lsp: &mut Lsp, before: &Lsp) {
        let unit = lsp.unit();
        if lsp.control() == Control::Local
            || before.control() == Control::Local
            || unit != before.unit()
        {
            return;
        }
        match (&mut lsp.body, &before.body) {
            (Body::Policy(path), Body::Policy(before))
                if path.paths.is_empty() && path.setup == before.setup =>
            {
                path.paths.clone_from(&before.paths);
            }
            (Body::Tree(tree), Body::Tree(old))
                if before
                    .local_sids()
                    .all(|sid| self.is_free_for(unit, Some(sid))) =>
            {
                (tree.instances, tree.active) = (old.instances.clone(), old.active);
            }
            _ => {}
        }
    }

    fn is_free_for(&self, unit: UnitKey, sid: Option<LocalSid>) -> bool {
        sid.is_some_and(|sid| {
            !self.db.is_configured(sid) && self.lsps.holder(sid).is_none_or(|holder| holder == unit)
        })
    }
}
