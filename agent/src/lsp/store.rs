//! All LSPs, indexed so that no request needs a pass over them.

use std::{cell::Cell, collections::BTreeMap, net::IpAddr, rc::Rc, time::Instant};

use foldhash::HashMap;
use p4pcc_pcep::{Association, AssociationType, Color, Label, Name, PlspId, ThinVec, TreeId};

use super::{CandidatePath, LocalSid, Lsp, Origin, PolicyKey, Status, TreeKey, TreeLsp};
use crate::{fib::UnitKey, pce::PceId, srdb::SrDb};

/// RFC 8231 §7.3 reserves 0 and 0xfffff.
const LAST_PLSP_ID: u32 = 0xf_fffe;

pub struct Entry {
    pub lsp: Rc<Lsp>,
    /// The name of the PCE that it is delegated to.
    pub pce: Option<Rc<str>>,
    /// PCEs that have returned its delegation in their present session.
    pub declined: ThinVec<PceId>,
    /// When its PCE was offered the delegation, until that PCE has answered.
    pub offered: Option<Instant>,
    /// When the State Timeout Interval ends, while no PCE has it.
    pub expiry: Option<Instant>,
    /// What its state is once the switch has acknowledged its unit.
    pub planned: Status,
    /// What is known to be so.
    pub status: Status,
}

type Group = (AssociationType, u16, IpAddr);

#[derive(Default)]
pub struct Store {
    entries: HashMap<PlspId, Entry>,
    names: HashMap<Name, PlspId>,
    units: BTreeMap<UnitKey, ThinVec<PlspId>>,
    /// The LSPs of one unit may share a SID, so its uses are counted.
    sids: HashMap<LocalSid, (UnitKey, u32)>,
    bidirectional: HashMap<Group, ThinVec<PlspId>>,
    last_id: u32,
    last_dynamic_sid: Cell<u32>,
}

impl Store {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn get(&self, id: PlspId) -> Option<&Entry> {
        self.entries.get(&id)
    }

    /// The LSP itself is changed with [`Store::set`].
    pub fn get_mut(&mut self, id: PlspId) -> Option<&mut Entry> {
        self.entries.get_mut(&id)
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.entries.values()
    }

    /// The ids of those that `wanted` accepts, in order. A pass over all LSPs.
    pub fn select(&self, wanted: impl Fn(&Entry) -> bool) -> Vec<PlspId> {
        let mut ids: Vec<_> = self
            .entries
            .iter()
            .filter(|(_, entry)| wanted(entry))
            .map(|(&id, _)| id)
            .collect();
        ids.sort_unstable();
        ids
    }

    pub fn named(&self, name: &Name) -> Option<(PlspId, &Entry)> {
        let id = *self.names.get(name)?;
        Some((id, self.get(id)?))
    }

    pub fn units(&self) -> impl Iterator<Item = UnitKey> {
        self.units.keys().copied()
    }

    pub fn ids_in(&self, unit: UnitKey) -> &[PlspId] {
        self.units.get(&unit).map_or(&[], |ids| ids)
    }

    pub fn members(&self, unit: UnitKey) -> impl Iterator<Item = (PlspId, &Lsp)> {
        self.ids_in(unit)
            .iter()
            .filter_map(|&id| Some((id, &*self.get(id)?.lsp)))
    }

    pub fn candidate_paths(
        &self,
        policy: PolicyKey,
    ) -> impl Iterator<Item = (PlspId, &CandidatePath)> {
        self.members(UnitKey::Policy(policy))
            .filter_map(|(id, lsp)| Some((id, lsp.as_policy()?)))
    }

    pub fn tree_lsps(&self, tree: TreeKey) -> impl Iterator<Item = (PlspId, &TreeLsp)> {
        self.members(UnitKey::Tree(tree))
            .filter_map(|(id, lsp)| Some((id, lsp.as_tree()?)))
    }

    /// The endpoints that have a policy of this colour, IPv4 first and lowest first.
    pub fn endpoints(&self, color: Color) -> impl Iterator<Item = IpAddr> {
        let first = UnitKey::Policy(PolicyKey::Colored(
            color,
            std::net::Ipv4Addr::UNSPECIFIED.into(),
        ));
        self.units
            .range(first..)
            .map_while(move |(unit, _)| match *unit {
                UnitKey::Policy(PolicyKey::Colored(found, endpoint)) if found == color => {
                    Some(endpoint)
                }
                _ => None,
            })
    }

    /// The trees of a root, by Tree-ID.
    pub fn trees(&self, root: IpAddr) -> impl DoubleEndedIterator<Item = TreeKey> {
        let bound = |id| {
            UnitKey::Tree(TreeKey {
                root,
                id: TreeId(id),
            })
        };
        self.units
            .range(bound(0)..=bound(u32::MAX))
            .filter_map(|(unit, _)| match unit {
                UnitKey::Tree(tree) => Some(*tree),
                _ => None,
            })
    }

    pub fn holder(&self, sid: LocalSid) -> Option<UnitKey> {
        self.sids.get(&sid).map(|&(unit, _)| unit)
    }

    pub fn associated(
        &self,
        association: &Association,
    ) -> impl Iterator<Item = (PlspId, &CandidatePath)> {
        let ids = self
            .bidirectional
            .get(&group(association))
            .into_iter()
            .flatten();
        ids.filter_map(|&id| Some((id, self.get(id)?.lsp.as_policy()?)))
    }

    /// Ids go round, so that a freed one stays unused for as long as possible.
    pub fn free_ids(&self) -> impl Iterator<Item = PlspId> {
        let ids = (self.last_id + 1..=LAST_PLSP_ID)
            .chain(1..=self.last_id)
            .filter_map(PlspId::new);
        ids.filter(|id| !self.entries.contains_key(id))
    }

    /// A binding SID that nothing uses. Successive calls give different ones.
    pub fn free_sid(&self, db: &SrDb, srv6: bool) -> Option<LocalSid> {
        let (first, last) = if srv6 {
            (0, db.dynamic_srv6_sids()?)
        } else {
            (db.binding_sids.first, db.binding_sids.last)
        };
        let start = self.last_dynamic_sid.get().saturating_add(1).max(first);
        let sid = |number| match srv6 {
            true => db.dynamic_srv6_sid(number).map(LocalSid::Srv6),
            false => Label::new(number).map(LocalSid::Label),
        };
        let (number, sid) = ((start..=last).chain(first..=last))
            .filter_map(|number| Some((number, sid(number)?)))
            .find(|&(_, sid)| self.holder(sid).is_none() && !db.is_configured(sid))?;
        self.last_dynamic_sid.set(number);
        Some(sid)
    }

    /// Adds or replaces an LSP. The rest of its entry stays.
    pub fn set(&mut self, id: PlspId, lsp: Rc<Lsp>) {
        let entry = match self.remove(id) {
            Some(entry) => Entry { lsp, ..entry },
            None => {
                self.last_id = id.get();
                let (planned, status) = Default::default();
                Entry {
                    lsp,
                    pce: None,
                    declined: ThinVec::new(),
                    offered: None,
                    expiry: None,
                    planned,
                    status,
                }
            }
        };
        let (lsp, unit) = (&entry.lsp, entry.lsp.unit());
        self.names.insert(lsp.name.clone(), id);
        let ids = self
            .units
            .entry(unit)
            .or_insert_with(|| ThinVec::with_capacity(1));
        ids.insert(ids.partition_point(|&other| other < id), id);
        for sid in lsp.local_sids() {
            let (holder, uses) = self.sids.entry(sid).or_insert((unit, 0));
            (*holder, *uses) = (unit, *uses + 1);
        }
        if let Some(group) = group_of(lsp) {
            self.bidirectional.entry(group).or_default().push(id);
        }
        self.entries.insert(id, entry);
    }

    pub fn remove(&mut self, id: PlspId) -> Option<Entry> {
        let entry = self.entries.remove(&id)?;
        let (lsp, unit) = (&entry.lsp, entry.lsp.unit());
        let is_last = |ids: &mut ThinVec<PlspId>| {
            ids.retain(|&other| other != id);
            ids.is_empty()
        };
        self.names.remove(&lsp.name);
        if self.units.get_mut(&unit).is_some_and(is_last) {
            self.units.remove(&unit);
        }
        for sid in lsp.local_sids() {
            match self.sids.get_mut(&sid) {
                Some((_, uses @ 2..)) => *uses -= 1,
                _ => drop(self.sids.remove(&sid)),
            }
        }
        if let Some(group) = group_of(lsp)
            && self.bidirectional.get_mut(&group).is_some_and(is_last)
        {
            self.bidirectional.remove(&group);
        }
        Some(entry)
    }
}

impl Entry {
    pub fn is_pce_initiated(&self) -> bool {
        self.lsp.origin == Origin::Pce
    }

    pub fn is_delegated_to(&self, pce: &str) -> bool {
        self.pce.as_deref() == Some(pce)
    }
}

fn group(association: &Association) -> Group {
    (association.kind, association.id, association.source)
}

fn group_of(lsp: &Lsp) -> Option<Group> {
    lsp.as_policy()?.extras().bidirectional.as_ref().map(group)
}
