//! Which PCE controls each LSP, and what becomes of one that none does (RFC 8231 §5.7, RFC 8281 §6).

use std::{
    rc::Rc,
    time::{Duration, Instant},
};

use p4pcc_pcep::{Path, PlspId, Record, StatefulFlags};
use tracing::{info, warn};

use super::{Engine, inbox::Item, peer::Session};
use crate::{
    lsp::{Control, Entry},
    pce::PceId,
    request::Change,
};

/// How soon after an offer an empty PCUpd acknowledges it. Later, it says that there is no path.
const ACKNOWLEDGEMENT: Duration = Duration::from_secs(10);

impl Engine {
    /// RFC 8231 gives an empty PCUpd both meanings (§5.7.1, §6.2). Taken for "no path", a backup
    /// PCE's acknowledgements would bring down every LSP that it is given.
    pub(super) fn is_acknowledgement(&self, record: &Record, now: Instant) -> bool {
        let offered = self
            .lsps
            .get(record.lsp.plsp_id)
            .and_then(|entry| entry.offered);
        offered.is_some_and(|at| now < at + ACKNOWLEDGEMENT) && record.paths == [Path::default()]
    }

    /// A state synchronisation offers again all that its PCE holds.
    pub(super) fn note_offers(&mut self, now: Instant) {
        for session in self
            .peers
            .values_mut()
            .filter_map(|peer| peer.session.as_mut())
        {
            if session.reports.is_synchronized()
                && !std::mem::replace(&mut session.has_offered, true)
            {
                for id in self
                    .lsps
                    .select(|entry| entry.is_delegated_to(&session.terms.pce))
                {
                    if let Some(entry) = self.lsps.get_mut(id) {
                        entry.offered = Some(now);
                    }
                }
            }
        }
    }

    /// The PCE has taken the LSP, or has returned it.
    pub(super) fn set_delegation(&mut self, id: PlspId, pce: PceId, delegated: bool, now: Instant) {
        let name = self.session(pce).map(|session| session.terms.pce.clone());
        let Some(entry) = self.lsps.get_mut(id) else {
            return;
        };
        entry.declined.retain(|&other| other != pce);
        entry.offered = None;
        if delegated {
            self.hand_over(id, name, now);
        } else {
            entry.declined.push(pce);
            self.delegate(id, now);
        }
    }

    pub(super) fn forget_refusals(&mut self, pce: PceId) {
        for id in self.lsps.select(|entry| !entry.declined.is_empty()) {
            if let Some(entry) = self.lsps.get_mut(id) {
                entry.declined.retain(|&other| other != pce);
            }
        }
    }

    pub(super) fn delegate_all(&mut self, now: Instant) {
        for id in self.lsps.select(|_| true) {
            self.delegate(id, now);
        }
    }

    pub(super) fn delegate(&mut self, id: PlspId, now: Instant) {
        self.redelegate(id, now, now);
    }

    /// An orphan's State Timeout Interval runs from `since`.
    fn redelegate(&mut self, id: PlspId, since: Instant, now: Instant) {
        let pce = self.lsps.get(id).and_then(|entry| self.rightful_pce(entry));
        if let Some(entry) = self.lsps.get_mut(id).filter(|entry| entry.pce != pce) {
            entry.offered = pce.as_ref().map(|_| now);
        }
        self.hand_over(id, pce, since);
    }

    /// A PCE keeps what it made, and a lost one keeps everything until the redelegation timeout.
    /// All else goes to the most preferred PCE that will have it.
    fn rightful_pce(&self, entry: &Entry) -> Option<Rc<str>> {
        if entry.lsp.control() != Control::Delegated {
            return None;
        }
        let will_have = |pce: PceId, session: &Session| {
            session.terms.understands(&entry.lsp) && !entry.declined.contains(&pce)
        };
        let holder = self
            .peers
            .iter()
            .find(|(_, peer)| entry.is_delegated_to(&peer.config.name));
        let keeps = holder.is_some_and(|(&pce, peer)| match &peer.session {
            Some(session) => entry.is_pce_initiated() && will_have(pce, session),
            None => peer.lost.is_some(),
        });
        if keeps {
            return entry.pce.clone();
        }
        let (_, best) = self.best_session(|pce, session| {
            session.terms.has(StatefulFlags::UPDATE) && will_have(pce, session)
        })?;
        Some(best.terms.pce.clone())
    }

    fn hand_over(&mut self, id: PlspId, pce: Option<Rc<str>>, since: Instant) {
        if self.lsps.get(id).is_some_and(|entry| entry.pce != pce) {
            self.remember(id);
            self.journal.touch(id);
            self.announce(id);
        }
        let Some(entry) = self.lsps.get_mut(id) else {
            return;
        };
        let is_orphan = pce.is_none() && entry.lsp.control() == Control::Delegated;
        entry.pce = pce;
        if !is_orphan && let Some(expiry) = entry.expiry.take() {
            self.orphans.remove(&(expiry, id));
        } else if is_orphan && entry.expiry.is_none() {
            entry.expiry = self
                .config
                .pcep
                .state_timeout
                .and_then(|timeout| since.checked_add(timeout));
            self.orphans.extend(entry.expiry.map(|expiry| (expiry, id)));
        }
    }

    pub(super) fn delegation_deadline(&self) -> Option<Instant> {
        let lost = self.peers.values().filter_map(|peer| {
            peer.lost?
                .checked_add(self.config.pcep.redelegation_timeout)
        });
        lost.chain(self.orphans.first().map(|&(expiry, _)| expiry))
            .min()
    }

    pub(super) fn expire_delegations(&mut self, now: Instant) {
        let timeout = self.config.pcep.redelegation_timeout;
        let is_over = |lost: &mut Instant| now.saturating_duration_since(*lost) >= timeout;
        while let Some(lost) = self
            .peers
            .values_mut()
            .find_map(|peer| peer.lost.take_if(is_over))
        {
            for id in self.lsps.select(|_| true) {
                self.redelegate(id, lost, now);
            }
        }
        while let Some(&(_, id)) = self.orphans.first().filter(|&&(expiry, _)| expiry <= now) {
            self.orphans.pop_first();
            self.chores.push_back(Item::Expire(id));
        }
    }

    /// What the state timeout does to an LSP that is still an orphan: a PCE's is removed, and a
    /// configured one becomes what the file says.
    pub(super) fn expiry_of(&self, id: PlspId) -> Option<Change> {
        let entry = self.lsps.get(id).filter(|entry| {
            entry
                .expiry
                .is_some_and(|at| !self.orphans.contains(&(at, id)))
        })?;
        let (plsp_id, name) = (id.get(), &entry.lsp.name);
        if entry.is_pce_initiated() {
            warn!(plsp_id, lsp = %name, "removing an LSP that no PCE has claimed within pcep.state-timeout");
            return Some(Change::new(id, None));
        }
        let original = self.instantiate(self.templates.get(name)?, Some(&entry.lsp));
        (original != *entry.lsp).then(|| {
            info!(plsp_id, lsp = %name, "no PCE has claimed the LSP within pcep.state-timeout, so it is again as configured");
            Change::new(id, Some(original))
        })
    }
}
