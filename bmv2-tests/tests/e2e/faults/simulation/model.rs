//! What a headend should do with packets, said as simply as it can be.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use p4pcc_pcep::{Operational, Record};

use crate::support::*;

pub const CORE_PORTS: [u32; 3] = [2, 3, 4];
const RECEIVER_PORT: u32 = 5;
const POLICIES: u32 = 4;
const TREES: u32 = 3;

/// A port, and the labels that a packet leaves it with.
pub type Way = (u32, Vec<u32>);

/// An LSP's place. Policy 0 is the one that the coloured route asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Slot {
    Candidate { policy: u32, preference: u32 },
    Tree(u32),
}

/// An LSP's content.
#[derive(Clone, Debug, PartialEq)]
pub struct Lsp {
    /// The last label of every path, new in each request.
    pub version: u32,
    /// Ports and weights.
    paths: Vec<(u32, u32)>,
    /// Trees only: the port of the first branch's backup, and whether the node is a receiver.
    backup: Option<u32>,
    delivers: bool,
}

/// What becomes of the packets that enter at one place.
#[derive(Clone, Debug, PartialEq)]
pub enum Fate {
    /// Each takes one of these ways, by weight. With none, it is dropped.
    OneOf(BTreeMap<Way, u32>),
    /// Each is copied to all of these.
    AllOf(BTreeSet<Way>),
}

#[derive(Clone, Debug, Default)]
pub struct Model {
    pub lsps: BTreeMap<Slot, Lsp>,
    pub ports_down: BTreeSet<u32>,
}

impl Slot {
    pub fn all() -> Vec<Self> {
        let candidates =
            |policy| [100, 200].map(|preference| Self::Candidate { policy, preference });
        let policies = (0..POLICIES).flat_map(candidates);
        policies.chain((0..TREES).map(Self::Tree)).collect()
    }

    pub fn name(self) -> String {
        match self {
            Self::Candidate { policy, preference } => format!("policy-{policy}-{preference}"),
            Self::Tree(tree) => format!("tree-{tree}"),
        }
    }

    pub fn request(self, plane: Plane, lsp: &Lsp) -> Record {
        let route = |port| Route::of([16000 + port, lsp.version]);
        let paths = lsp.paths.iter();
        match self {
            Self::Candidate { policy, preference } => {
                let bare = Policy::new(&self.name(), ip("192.0.2.9")).color(100 + policy);
                let bare = bare.preference(preference).binding_sid(GOLD + policy);
                plane.of(paths.fold(bare, |p, &(port, weight)| p.path(weight, route(port))))
            }
            Self::Tree(tree) => {
                let mut branches = Vec::from_iter(paths.map(|&(port, _)| route(port)));
                if let Some(port) = lsp.backup {
                    branches[0] = branches[0].clone().protected_by([9]);
                    branches[1..]
                        .iter_mut()
                        .for_each(|b| *b = b.clone().protected_by([]));
                    branches.push(route(port).id(9).pure_backup());
                }
                let role = if lsp.delivers {
                    Role::Bud
                } else {
                    Role::Transit
                };
                let bare = Segment::new(&self.name(), role, 30_000 + tree);
                let bare = bare.tree(ip("192.0.2.9"), 1 + tree, 1);
                branches.into_iter().fold(bare, Segment::branch).record()
            }
        }
    }
}

impl Lsp {
    pub fn random(rng: &mut Rng, version: u32) -> Self {
        let mut ports = CORE_PORTS;
        rng.shuffle(&mut ports);
        let (used, spare) = ports.split_at(rng.usize(1..=ports.len()));
        Self {
            version,
            paths: used.iter().map(|&port| (port, rng.u32(1..=3))).collect(),
            backup: spare.first().copied().filter(|_| rng.bool()),
            delivers: rng.bool(),
        }
    }

    fn way(&self, port: u32) -> Way {
        (port, vec![16000 + port, self.version])
    }
}

/// A packet for the coloured route, for each binding SID, and for each tree.
pub fn entrances(plane: Plane) -> Vec<Packet> {
    let bound = (0..POLICIES).map(|policy| plane.under(customer(), [GOLD + policy]));
    let trees = (0..TREES).map(|tree| Packet::to(ip("232.1.1.1")).under([30_000 + tree]));
    [customer()].into_iter().chain(bound).chain(trees).collect()
}

impl Model {
    /// In the order of [`entrances`].
    pub fn fates(&self) -> Vec<Fate> {
        let mut policies = Vec::from_iter((0..POLICIES).map(|policy| self.shares(policy)));
        let shortest = [2, 3].into_iter().filter(|&port| self.is_up(port));
        let route = match policies[0].is_empty() {
            true => shortest.map(|port| ((port, vec![16009]), 1)).collect(),
            false => policies[0].clone(),
        };
        policies.insert(0, route);
        let trees = (0..TREES).map(|tree| Fate::AllOf(self.copies(tree)));
        policies.into_iter().map(Fate::OneOf).chain(trees).collect()
    }

    /// What the PCE should have been told.
    pub fn state(&self, slot: Slot) -> Option<Operational> {
        let lsp = self.lsps.get(&slot)?;
        Some(match slot {
            Slot::Candidate { policy, .. } if self.active(policy) == Some(lsp) => {
                Operational::Active
            }
            Slot::Candidate { .. } if self.is_valid(lsp) => Operational::Up,
            Slot::Tree(tree) if !self.copies(tree).is_empty() => Operational::Up,
            _ => Operational::Down,
        })
    }

    fn is_up(&self, port: u32) -> bool {
        !self.ports_down.contains(&port)
    }

    fn is_valid(&self, lsp: &Lsp) -> bool {
        lsp.paths.iter().any(|&(port, _)| self.is_up(port))
    }

    fn active(&self, policy: u32) -> Option<&Lsp> {
        let candidate = |preference| self.lsps.get(&Slot::Candidate { policy, preference });
        ([200, 100].into_iter().filter_map(candidate)).find(|lsp| self.is_valid(lsp))
    }

    fn shares(&self, policy: u32) -> BTreeMap<Way, u32> {
        let Some(lsp) = self.active(policy) else {
            return BTreeMap::new();
        };
        let working = lsp.paths.iter().filter(|&&(port, _)| self.is_up(port));
        working
            .map(|&(port, weight)| (lsp.way(port), weight))
            .collect()
    }

    fn copies(&self, tree: u32) -> BTreeSet<Way> {
        let Some(lsp) = self.lsps.get(&Slot::Tree(tree)) else {
            return BTreeSet::new();
        };
        let backup = lsp.backup.filter(|_| !self.is_up(lsp.paths[0].0));
        let ports = lsp.paths.iter().map(|&(port, _)| port).chain(backup);
        let branches = ports
            .filter(|&port| self.is_up(port))
            .map(|port| lsp.way(port));
        branches
            .chain(lsp.delivers.then_some((RECEIVER_PORT, Vec::new())))
            .collect()
    }
}
