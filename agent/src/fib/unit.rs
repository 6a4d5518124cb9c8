//! A unit of forwarding state, its programs, and the part of it that the state file keeps.

use std::{fmt, net::Ipv6Addr, rc::Rc};

use ipnet::IpNet;
use p4pcc_pcep::Label;
use serde::{Deserialize, Serialize};

use super::ids::{Allocation, Pool};
use crate::{
    lsp::{PolicyKey, TreeKey},
    pipeline::{Key, Table, Value},
};

/// In the order of building: a route names the groups of what comes before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub enum UnitKey {
    /// Ports, our own SIDs and the class map.
    Node,
    PortState,
    /// The clone sessions that trees share.
    Receivers,
    /// Another node's prefix SID, or an adjacency SID.
    Label(Label),
    /// One of our SRv6 SIDs.
    Sid(Ipv6Addr),
    Policy(PolicyKey),
    Tree(TreeKey),
    Route(IpNet),
}

impl fmt::Display for UnitKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Node => f.write_str("ports and local SIDs"),
            Self::PortState => f.write_str("port state"),
            Self::Receivers => f.write_str("receivers"),
            Self::Label(label) => write!(f, "label {label}"),
            Self::Sid(sid) => write!(f, "SID {sid}"),
            Self::Route(prefix) => write!(f, "route {prefix}"),
            Self::Policy(policy) => policy.fmt(f),
            Self::Tree(tree) => tree.fmt(f),
        }
    }
}

/// A unit's entities and the ids they use.
#[derive(Debug, Default)]
pub struct Program {
    pub(super) entities: Vec<(Key, Rc<Value>)>,
    pub(super) ids: Vec<Allocation>,
    /// With sticky balancing: for each group, the path in each of its slots.
    pub(super) slots: Vec<(u32, Vec<u32>)>,
}

impl Program {
    pub(super) fn keys(&self) -> impl Iterator<Item = Key> {
        self.entities.iter().map(|(key, _)| *key)
    }

    /// Of its paths and branches, each of which has a counter.
    pub fn path_ids(&self) -> impl Iterator<Item = u32> {
        self.keys()
            .filter(|key| key.table == Table::Path)
            .map(|key| key.number())
    }

    pub(super) fn id(&self, pool: Pool, tag: u64) -> Option<u32> {
        let found = self
            .ids
            .iter()
            .find(|&&Allocation(p, t, _)| (p, t) == (pool, tag));
        found.map(|&Allocation(_, _, id)| id)
    }

    pub(super) fn has_same_ids(&self, other: &Self) -> bool {
        self.ids == other.ids && self.slots == other.slots
    }

    pub(super) fn to_saved(&self, unit: UnitKey) -> Option<Saved> {
        (!self.ids.is_empty()).then(|| Saved {
            unit,
            ids: self.ids.clone(),
            slots: self.slots.clone(),
        })
    }
}

/// With its ids back, a unit rebuilds exactly the entities that the switch already holds.
#[derive(Debug, Serialize, Deserialize)]
pub struct Saved {
    pub(super) unit: UnitKey,
    pub(super) ids: Vec<Allocation>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    slots: Vec<(u32, Vec<u32>)>,
}

pub(super) struct Unit {
    /// Its number in the state file.
    pub record: u64,
    /// The last program that the switch acknowledged in full.
    pub installed: Program,
    pub pending: Option<Box<Program>>,
    /// Released, and to be gone before the unit is settled.
    pub leaving: Vec<Key>,
    pub fault: Option<Box<str>>,
}

impl Unit {
    pub fn new(record: u64) -> Self {
        Self {
            record,
            installed: Program::default(),
            pending: None,
            leaving: Vec::new(),
            fault: None,
        }
    }

    pub fn restored(record: u64, Saved { ids, slots, .. }: Saved) -> Self {
        Self {
            installed: Program {
                entities: Vec::new(),
                ids,
                slots,
            },
            ..Self::new(record)
        }
    }

    pub fn latest(&self) -> &Program {
        self.pending.as_deref().unwrap_or(&self.installed)
    }
}
