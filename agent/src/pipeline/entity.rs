//! Switch entities as plain data that can be hashed and compared.

use std::fmt;

use super::{
    schema::{Action, Table},
    tables::{BACKUP_BRANCH_IDS, LOCAL_DELIVERY},
};

pub type Entity = (Key, Value);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Key {
    pub table: Table,
    pub(super) prefix_len: u8,
    pub(super) fields: [u128; 2],
}

impl Key {
    pub(super) fn exact(table: Table, fields: [u128; 2]) -> Self {
        Self {
            table,
            prefix_len: 0,
            fields,
        }
    }

    /// In a table whose entities have a number for their key.
    pub fn numbered(table: Table, id: u32) -> Self {
        Self::exact(table, [id.into(), 0])
    }

    pub(super) fn number(&self) -> u32 {
        self.fields[0] as u32
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ", self.table.name())?;
        match self.table.fields().len() {
            _ if self.table.is_lpm() => write!(f, "{:#x}/{}", self.fields[0], self.prefix_len),
            2 => write!(f, "({}, {})", self.fields[0], self.fields[1]),
            _ => write!(f, "{}", self.fields[0]),
        }
    }
}

/// An action with its arguments.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Call {
    pub(super) action: Action,
    pub(super) args: Box<[u128]>,
}

impl Call {
    pub(super) fn new(action: Action, args: impl IntoIterator<Item = u128>) -> Self {
        let args = args.into_iter().collect();
        Self { action, args }
    }

    fn references(&self, visit: &mut impl FnMut(Table, u32)) {
        use Action::*;
        let targets: &[_] = match self.action {
            Forward | ForwardWithNull | EndX | EndB6 | Ua | UseGroup => &[(0, Table::Group)],
            UsePath => &[(0, Table::Path), (3, Table::Path)],
            Replicate => &[(0, Table::MulticastGroup), (1, Table::CloneSession)],
            _ => &[],
        };
        for &(argument, table) in targets {
            if self.args[argument] != 0 {
                visit(table, self.args[argument] as u32);
            }
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Replica {
    pub port: u16,
    pub instance: u32,
}

/// Lists are sorted, since a switch returns them in any order.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Value {
    Call(Call),
    /// A one-shot action set, with weights.
    ActionSet(Box<[(Call, u32)]>),
    /// A table entry that names a selector group.
    SelectorGroup(u32),
    /// Member ids with their weights.
    Members(Box<[(u32, u32)]>),
    Replicas(Box<[Replica]>),
    /// Present in the switch, but nothing that the agent would write.
    Foreign,
}

impl Value {
    /// The entities that must exist while this one does. One may be named more than once.
    pub fn references(&self) -> Vec<Key> {
        let mut keys = Vec::new();
        let mut visit = |table, id| keys.push(Key::numbered(table, id));
        match self {
            Self::Call(call) => call.references(&mut visit),
            Self::ActionSet(set) => set.iter().for_each(|(call, _)| call.references(&mut visit)),
            Self::SelectorGroup(id) => visit(Table::SelectorGroup, *id),
            Self::Members(members) => {
                members
                    .iter()
                    .for_each(|&(id, _)| visit(Table::SelectorMember, id));
            }
            Self::Replicas(replicas) => {
                for replica in replicas.iter().filter(|r| r.instance != LOCAL_DELIVERY) {
                    visit(Table::Path, replica.instance);
                    if BACKUP_BRANCH_IDS.contains(&replica.instance) {
                        visit(Table::BackupBranch, replica.instance);
                    }
                }
            }
            Self::Foreign => {}
        }
        keys
    }

    /// What it takes of a resource that a table's entities share: weight, or replicas.
    pub fn size(&self) -> u64 {
        match self {
            Self::ActionSet(set) => set.iter().map(|&(_, weight)| u64::from(weight)).sum(),
            Self::Members(members) => members.iter().map(|&(_, weight)| u64::from(weight)).sum(),
            Self::Replicas(replicas) => replicas.len() as u64,
            Self::Call(_) | Self::SelectorGroup(_) | Self::Foreign => 0,
        }
    }
}
