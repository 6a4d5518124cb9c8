//! Replication segments and the candidate paths of SR P2MP Policies, as requests.

use std::net::{IpAddr, Ipv4Addr};

use p4pcc_pcep::{
    Association, CcId, Cci, EndPoints, InstanceId, LeafType, P2mpInstance, PathSetupType, Record,
    Role, TreeId,
};

use super::policy::{candidate_path, named_record};
use super::route::{label, numbered};
use super::{Intent, Route};

/// A replication segment. It is a shared one until it is given a tree.
#[derive(Clone, Debug)]
#[must_use]
pub struct Segment {
    name: String,
    cci: Cci,
    instance: P2mpInstance,
    branches: Vec<Route>,
}

impl Segment {
    /// `sid` is the incoming label, and serves as the CC-ID too.
    pub fn new(name: &str, role: Role, sid: u32) -> Self {
        Self {
            name: name.into(),
            cci: Cci::new(CcId(sid), role, label(sid)),
            // RFC 9960 §4.2: the Tree-ID of a shared segment is its Replication-ID.
            instance: instance(Ipv4Addr::UNSPECIFIED.into(), sid, 0),
            branches: Vec::new(),
        }
    }

    pub fn tree(self, root: IpAddr, tree_id: u32, instance_id: u16) -> Self {
        Self {
            instance: instance(root, tree_id, instance_id),
            ..self
        }
    }

    /// Sets the A flag.
    pub fn active(mut self) -> Self {
        self.instance.activate = true;
        self
    }

    pub fn branch(mut self, route: impl Into<Route>) -> Self {
        self.branches.push(route.into());
        self
    }
}

impl Intent for Segment {
    fn record(&self) -> Record {
        let record = p2mp_record(&self.name, self.instance);
        Record {
            cci: Some(self.cci.clone()),
            paths: numbered(&self.branches),
            ..record
        }
    }
}

/// A candidate path of an SR P2MP Policy, at its root.
#[derive(Clone, Debug)]
#[must_use]
pub struct TreePath {
    name: String,
    policy_name: String,
    instance: P2mpInstance,
    preference: Option<u32>,
    leaves: Vec<EndPoints>,
    segment: Option<Segment>,
}

impl TreePath {
    /// Instance 1 of a policy of the same name, whose Tree-ID the root is to assign.
    pub fn new(name: &str, root: IpAddr) -> Self {
        Self {
            name: name.into(),
            policy_name: name.into(),
            instance: instance(root, 0, 1),
            preference: None,
            leaves: Vec::new(),
            segment: None,
        }
    }

    /// Another candidate path of the same policy.
    pub fn named(self, name: &str) -> Self {
        Self {
            name: name.into(),
            ..self
        }
    }

    pub fn tree_id(mut self, id: u32) -> Self {
        self.instance.tree = TreeId(id);
        self
    }

    pub fn instance(mut self, id: u16) -> Self {
        self.instance.instance = InstanceId(id);
        self
    }

    pub fn preference(self, preference: u32) -> Self {
        Self {
            preference: Some(preference),
            ..self
        }
    }

    /// Sets the A flag.
    pub fn active(mut self) -> Self {
        self.instance.activate = true;
        self
    }

    /// Adds an END-POINTS object.
    pub fn leaves(mut self, leaf_type: LeafType, leaves: impl IntoIterator<Item = IpAddr>) -> Self {
        self.leaves.push(EndPoints::P2mp {
            leaf_type,
            source: self.instance.root,
            leaves: leaves.into_iter().collect(),
        });
        self
    }

    /// Carries the CCI and the branches of the root's replication segment.
    pub fn segment(self, segment: Segment) -> Self {
        Self {
            segment: Some(segment),
            ..self
        }
    }
}

impl Intent for TreePath {
    fn record(&self) -> Record {
        let mut policy = Association::p2mp_policy(self.instance.root, self.instance.tree);
        policy.policy_name = Some(self.policy_name.as_str().into());
        let mut record = p2mp_record(&self.name, self.instance);
        record
            .associations
            .push(candidate_path(policy, &self.name, self.preference));
        record.end_points = self.leaves.clone();
        if let Some(segment) = self.segment.as_ref().map(Segment::record) {
            (record.cci, record.paths) = (segment.cci, segment.paths);
        }
        record
    }
}

fn instance(root: IpAddr, tree: u32, instance: u16) -> P2mpInstance {
    P2mpInstance {
        root,
        tree: TreeId(tree),
        instance: InstanceId(instance),
        activate: false,
        remove: false,
    }
}

fn p2mp_record(name: &str, instance: P2mpInstance) -> Record {
    let mut record = named_record(name, PathSetupType::Sr);
    record.lsp.p2mp = true;
    record.lsp.instance = Some(instance);
    record
}
