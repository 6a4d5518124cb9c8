//! Keeps each PCE's view of the LSPs up to date (RFC 8231 §5.6, §5.8.3).
//!
//! Before an LSP changes, each session remembers what its PCE knows. The report is made only when
//! it can be sent, from the difference. So a slow PCE costs one entry for each LSP at most, and
//! hears the latest state and not its history.

use std::{collections::VecDeque, rc::Rc};

use foldhash::HashMap;
use p4pcc_pcep::{Message, PlspId, Record};
use tracing::{error, info};

use super::{Engine, peer::Session};
use crate::{
    lsp::{Entry, Lsp, Status},
    pce::PceId,
    report::{Answer, Reporter, Snapshot},
    srdb::SrDb,
};

/// What a PCE was last told of an LSP.
struct Known {
    lsp: Rc<Lsp>,
    status: Status,
    delegated: bool,
}

struct Stale {
    /// `None` if it has never heard of it.
    known: Option<Known>,
    queued: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Phase {
    /// The switch has not been read yet, so no state is known.
    #[default]
    Waiting,
    /// This many of the queue's first entries belong to the state synchronisation.
    Synchronizing(usize),
    Synchronized,
}

#[derive(Default)]
pub struct Reports {
    phase: Phase,
    stale: HashMap<PlspId, Stale>,
    queue: VecDeque<PlspId>,
}

impl Reports {
    pub fn is_synchronized(&self) -> bool {
        self.phase == Phase::Synchronized
    }
}

impl Engine {
    /// To be called before anything that a report holds is changed.
    pub(super) fn remember(&mut self, id: PlspId) {
        let entry = self.lsps.get(id);
        for session in self
            .peers
            .values_mut()
            .filter_map(|peer| peer.session.as_mut())
        {
            let known = |entry: &Entry| Known {
                lsp: entry.lsp.clone(),
                status: entry.status.clone(),
                delegated: entry.is_delegated_to(&session.terms.pce),
            };
            if session.reports.phase != Phase::Waiting {
                session.reports.stale.entry(id).or_insert_with(|| Stale {
                    known: entry.map(known),
                    queued: false,
                });
            }
        }
    }

    /// To be called when the change has become a fact.
    pub(super) fn announce(&mut self, id: PlspId) {
        if self.transactions.edits(id) {
            return;
        }
        for Session { reports, .. } in self
            .peers
            .values_mut()
            .filter_map(|peer| peer.session.as_mut())
        {
            if let Some(stale) = reports.stale.get_mut(&id).filter(|stale| !stale.queued) {
                stale.queued = true;
                reports.queue.push_back(id);
            }
        }
    }

    pub(super) fn send_answer(&mut self, pce: PceId, id: PlspId, answer: Answer) {
        if let Some(session) = self
            .peers
            .get_mut(&pce)
            .and_then(|peer| peer.session.as_mut())
        {
            let known = session
                .reports
                .stale
                .remove(&id)
                .and_then(|stale| stale.known);
            session.report(&self.db, id, self.lsps.get(id), known, Some(answer));
        }
    }

    /// Returns whether a session has finished its synchronisation.
    pub(super) fn send_reports(&mut self) -> bool {
        let mut finished = false;
        for session in self
            .peers
            .values_mut()
            .filter_map(|peer| peer.session.as_mut())
        {
            if session.reports.phase == Phase::Waiting && self.switch.has_settled() {
                let ids = self
                    .lsps
                    .select(|entry| session.terms.understands(&entry.lsp));
                session.reports = Reports {
                    phase: Phase::Synchronizing(ids.len()),
                    stale: ids
                        .iter()
                        .map(|&id| {
                            (
                                id,
                                Stale {
                                    known: None,
                                    queued: true,
                                },
                            )
                        })
                        .collect(),
                    queue: ids.into(),
                };
            }
            while !session.is_congested() {
                if session.reports.phase == Phase::Synchronizing(0) {
                    session.finish_synchronization();
                    finished = true;
                }
                let is_fact =
                    |id: &mut PlspId| !self.transactions.edits(*id) && self.journal.is_settled(*id);
                let Some(id) = session.reports.queue.pop_front_if(is_fact) else {
                    break;
                };
                let is_due = session
                    .reports
                    .stale
                    .get(&id)
                    .is_some_and(|stale| stale.queued);
                if is_due && let Some(Stale { known, .. }) = session.reports.stale.remove(&id) {
                    session.report(&self.db, id, self.lsps.get(id), known, None);
                }
                if let Phase::Synchronizing(left) = &mut session.reports.phase {
                    *left -= 1;
                }
            }
        }
        finished
    }
}

impl Session {
    fn finish_synchronization(&mut self) {
        if self.terms.stateful.is_some() {
            self.send(&Message::Report(vec![Record::end_of_sync()]));
        }
        info!(pce = &*self.terms.pce, "state is synchronized");
        self.reports.phase = Phase::Synchronized;
        self.reports.stale.shrink_to_fit();
        self.reports.queue.shrink_to_fit();
    }

    fn report(
        &mut self,
        db: &SrDb,
        id: PlspId,
        entry: Option<&Entry>,
        known: Option<Known>,
        answer: Option<Answer>,
    ) {
        let reporter = Reporter {
            db,
            terms: &self.terms,
        };
        let entry = entry.filter(|entry| self.terms.understands(&entry.lsp));
        let records = match (
            entry,
            known.filter(|known| self.terms.understands(&known.lsp)),
        ) {
            (Some(entry), known) => {
                let now = Snapshot {
                    id,
                    lsp: &entry.lsp,
                    status: &entry.status,
                    delegated: entry.is_delegated_to(&self.terms.pce),
                };
                let is_same = |known: &Known| {
                    (&*known.lsp, &known.status, known.delegated)
                        == (now.lsp, now.status, now.delegated)
                };
                if answer.is_none() && known.as_ref().is_some_and(is_same) {
                    return;
                }
                reporter.report(now, known.as_ref().map(|known| &*known.lsp), answer)
            }
            (None, Some(known)) => vec![reporter.removal(id, &known.lsp, known.delegated, answer)],
            (None, None) => Vec::from_iter(answer.map(Reporter::nothing_removed)),
        };
        for mut record in records {
            record.lsp.sync = !self.reports.is_synchronized();
            self.send_report(record);
        }
    }

    /// A request near PCEP's greatest length can be reported only without its RROs.
    fn send_report(&mut self, record: Record) {
        let id = record.lsp.plsp_id;
        let mut message = Message::Report(vec![record]);
        let cuts: [fn(&mut Record); 3] = [
            |_| {},
            |record| record.actual_paths.clear(),
            |record| record.paths.truncate(1),
        ];
        for cut in cuts {
            if let Message::Report(records) = &mut message {
                records.iter_mut().for_each(cut);
            }
            if self.send(&message) {
                return;
            }
        }
        error!(
            pce = &*self.terms.pce,
            "the report of LSP {id} does not fit in a message"
        );
    }
}
