//! A PCC's LSPs, as its reports leave them.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use p4pcc_pcep::{PlspId, Record};

#[derive(Default)]
pub(super) struct Lsps {
    by_id: BTreeMap<PlspId, Lsp>,
    by_name: HashMap<Box<[u8]>, PlspId>,
}

#[derive(Default)]
struct Lsp {
    /// Only an LSP's first report has to name it (RFC 8231 §7.3.2).
    name: Option<Box<[u8]>>,
    /// The last report of each tree instance, newest last. Other LSPs have one.
    reports: Vec<Arc<Record>>,
}

/// The Instance-ID, which is 0 where there is none.
pub(super) fn instance_of(record: &Record) -> u16 {
    record
        .lsp
        .instance
        .map_or(0, |instance| instance.instance.get())
}

impl Lsps {
    pub(super) fn absorb(&mut self, report: Arc<Record>) {
        let (id, instance) = (report.lsp.plsp_id, instance_of(&report));
        let lsp = self.by_id.entry(id).or_default();
        if let (None, Some(name)) = (&lsp.name, &report.lsp.name) {
            lsp.name = Some(name.as_bytes().into());
            self.by_name.insert(name.as_bytes().into(), id);
        }
        // Instance-ID 0 stands for the whole LSP (SR P2MP §4.3.8.1).
        lsp.reports
            .retain(|old| instance != 0 && ![0, instance].contains(&instance_of(old)));
        if !report.lsp.remove && !report.lsp.instance.is_some_and(|instance| instance.remove) {
            lsp.reports.push(report);
        }
        if lsp.reports.is_empty()
            && let Some(name) = self.by_id.remove(&id).and_then(|lsp| lsp.name)
            && self.by_name.get(&name) == Some(&id)
        {
            self.by_name.remove(&name);
        }
    }

    pub(super) fn named(&self, name: &[u8]) -> &[Arc<Record>] {
        self.by_name
            .get(name)
            .and_then(|id| self.by_id.get(id))
            .map_or(&[], |lsp| &lsp.reports)
    }

    pub(super) fn all(&self) -> impl Iterator<Item = &Arc<Record>> {
        self.by_id.values().flat_map(|lsp| &lsp.reports)
    }

    pub(super) fn name(&self, id: PlspId) -> Option<&[u8]> {
        self.by_id.get(&id)?.name.as_deref()
    }
}
