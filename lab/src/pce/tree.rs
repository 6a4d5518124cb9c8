//! Programming a whole tree (SR P2MP §4.3).
//!
//! A tree's state is what its nodes last reported and nothing else. So any step can be repeated,
//! and a new session, or a new PCE, carries on where the last one stopped.
//!
//! Segments are written from the leaves upward, so that no branch leads to a label that is not
//! there yet, and removed only once no branch leads to them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::ops::Range;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use p4pcc_pcep::{EndPoints, Label, LeafType, Message, P2mpInstance, PathId, Record, Role, TreeId};

use super::lsps::instance_of;
use super::{Intent, Pcc, Route, Segment, TreePath, deletion};
use crate::topology::{LinkEnd, Replication, Topology, TreePlan};

/// Replication-SIDs: between p4pcc's default SRGB and its default binding SIDs.
const LABELS: Range<u32> = 40_000..100_000;

/// One candidate path of an SR P2MP Policy, and the segments of its instances.
pub struct Tree {
    pccs: BTreeMap<String, Pcc>,
    name: String,
    root: String,
    root_id: IpAddr,
    id: TreeId,
}

/// What [`Tree::converge`] had to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    None,
    /// Segments of this instance were added, changed or removed.
    InPlace(u16),
    /// This new instance took over. The old one is left for [`Tree::sweep`].
    SwitchedOver(u16),
}

impl Tree {
    /// Creates the candidate path, as yet with no segment. The root assigns the Tree-ID.
    pub fn create(
        pccs: &BTreeMap<String, Pcc>,
        topology: &Topology,
        name: &str,
        root: &str,
    ) -> Result<Self> {
        let pcc = pccs
            .get(root)
            .with_context(|| format!("no session with {root}"))?;
        pcc.ask(TreePath::new(name, topology[root].router_id).initiate())?
            .report()?;
        Self::existing(pccs, name, root)
    }

    /// Takes up a candidate path that the root has reported, whoever created it.
    pub fn existing(pccs: &BTreeMap<String, Pcc>, name: &str, root: &str) -> Result<Self> {
        let report = pccs.get(root).and_then(|pcc| pcc.lsp(name));
        let instance = report.and_then(|report| report.lsp.instance);
        let instance =
            instance.with_context(|| format!("{root} has reported no tree named {name}"))?;
        Ok(Self {
            pccs: pccs.clone(),
            name: name.into(),
            root: root.into(),
            root_id: instance.root,
            id: instance.tree,
        })
    }

    /// The root's address and the Tree-ID.
    pub fn id(&self) -> (IpAddr, TreeId) {
        (self.root_id, self.id)
    }

    /// The instance that is active, or is to be the first.
    pub fn instance(&self) -> u16 {
        let held = self.held_by_root();
        let current = held.iter().rfind(|held| held.activate).or(held.first());
        current
            .map(|held| held.instance.get())
            .filter(|&id| id != 0)
            .unwrap_or_else(|| self.instance_after(0))
    }

    /// Makes the tree the shortest-path tree to `leaves`: in place if that moves no node, and
    /// otherwise by make-before-break, where every node can hold two instances (§4.3.5).
    pub fn converge(&self, topology: &Topology, leaves: &[impl AsRef<str>]) -> Result<Change> {
        let plan = topology.tree(&self.root, leaves)?;
        let holds_two = |node: &String| {
            self.pccs
                .get(node)
                .and_then(|pcc| pcc.open().ok()?.p2mp)
                .is_some_and(|can| can.instances > 1)
        };
        if self.is_active(self.instance())
            && self.moves_a_node(topology, &plan)
            && plan.0.keys().all(holds_two)
        {
            self.switch_over(topology, leaves)?;
            return Ok(Change::SwitchedOver(self.instance()));
        }
        let has_changed = self.program(topology, &plan, self.instance())?;
        Ok(if has_changed {
            Change::InPlace(self.instance())
        } else {
            Change::None
        })
    }

    /// Changes the present instance in place, and activates it.
    pub fn set_leaves(&self, topology: &Topology, leaves: &[impl AsRef<str>]) -> Result<()> {
        self.program(
            topology,
            &topology.tree(&self.root, leaves)?,
            self.instance(),
        )
        .map(drop)
    }

    /// Builds a new instance and activates it (§4.3.4). Packets may still be on their way through
    /// the old one, so it stays until [`Tree::sweep`].
    pub fn switch_over(&self, topology: &Topology, leaves: &[impl AsRef<str>]) -> Result<()> {
        let plan = topology.tree(&self.root, leaves)?;
        self.sweep()?;
        self.program(topology, &plan, self.instance_after(self.instance()))
            .map(drop)
    }

    /// Removes every instance but the present one.
    pub fn sweep(&self) -> Result<()> {
        let instance = self.instance();
        self.remove(|_, segment| instance_of(segment) != instance)
            .map(drop)
    }

    /// Removes the candidate path and all its segments.
    pub fn delete(self) -> Result<()> {
        self.pcc(&self.root)?.delete(&self.name)?;
        self.remove(|_, _| true).map(drop)
    }

    fn pcc(&self, node: &str) -> Result<&Pcc> {
        self.pccs
            .get(node)
            .with_context(|| format!("no session with {node}"))
    }

    fn held_by_root(&self) -> Vec<P2mpInstance> {
        self.pccs[&self.root]
            .instances(&self.name)
            .iter()
            .filter_map(|report| report.lsp.instance)
            .collect()
    }

    /// The instances of the policy's other candidate paths.
    fn others(&self) -> BTreeSet<u16> {
        let own_id = self.pccs[&self.root].plsp_id(&self.name).ok();
        let reports = self.reports(&self.root).into_iter();
        reports
            .filter(|report| Some(report.lsp.plsp_id) != own_id)
            .map(|report| instance_of(&report))
            .collect()
    }

    /// Instance-IDs are unique within the policy, and never 0 (§4.2.1).
    fn instance_after(&self, last: u16) -> u16 {
        let taken = self.others();
        (last..=u16::MAX)
            .skip(1)
            .chain(1..last)
            .find(|id| !taken.contains(id))
            .unwrap_or(last)
    }

    fn is_active(&self, instance: u16) -> bool {
        self.held_by_root()
            .iter()
            .any(|held| held.activate && held.instance.get() == instance)
    }

    /// What a node has reported of this tree.
    fn reports(&self, node: &str) -> Vec<Arc<Record>> {
        let mut reports = self.pccs.get(node).map(Pcc::lsps).unwrap_or_default();
        reports.retain(|report| {
            report
                .lsp
                .instance
                .is_some_and(|held| (held.root, held.tree) == self.id())
        });
        reports
    }

    fn segment(&self, node: &str, instance: u16) -> Option<Arc<Record>> {
        self.reports(node)
            .into_iter()
            .find(|report| report.cci.is_some() && instance_of(report) == instance)
    }

    /// Whether a node that is in the tree would be reached in another way.
    fn moves_a_node(&self, topology: &Topology, plan: &TreePlan) -> bool {
        let instance = self.instance();
        plan.0.iter().any(|(node, replication)| {
            let installed = self.segment(node, instance);
            let paths = installed.as_ref().map_or(&[][..], |segment| &segment.paths);
            replication.branches.iter().any(|(next, links)| {
                let way = branch(topology, links);
                let is_kept = paths.iter().any(|path| {
                    path_id(path) == way.attrib.id
                        && path
                            .ero
                            .split_last()
                            .is_some_and(|(_, hops)| hops == way.ero)
                });
                !is_kept && self.segment(next, instance).is_some()
            })
        })
    }

    /// Tells whether anything had to be sent.
    fn program(&self, topology: &Topology, plan: &TreePlan, instance: u16) -> Result<bool> {
        for node in plan.0.keys() {
            ensure!(
                self.pcc(node)?.open()?.p2mp.is_some(),
                "{node} does not support SR P2MP"
            );
        }
        let leaves = plan
            .0
            .iter()
            .filter(|(_, replication)| replication.delivers);
        let leaves = leaves.map(|(node, _)| match &topology[node] {
            node if self.root_id.is_ipv6() && node.router_id.is_ipv4() => node.router_id_v6(),
            node => node.router_id,
        });
        let path = self.candidate_path(instance, leaves.collect())?;

        let mut has_changed = false;
        let mut labels = BTreeMap::new();
        for (node, replication) in plan.leaves_first() {
            let installed = self.segment(node, instance);
            let label = match installed.as_deref().and_then(label_of) {
                Some(label) => label,
                None => free_label(self.pcc(node)?)?,
            };
            labels.insert(node, label);
            let name = format!("{}@{}/{}/{instance}", self.name, self.root, self.id);
            let mut segment = Segment::new(&name, self.role(node, replication), label).tree(
                self.root_id,
                self.id.get(),
                instance,
            );
            for (next, links) in &replication.branches {
                segment = segment.branch(branch(topology, links).labels([labels[next.as_str()]]));
            }
            let wanted = segment.record();
            if !installed
                .as_deref()
                .is_some_and(|installed| forwards_alike(installed, &wanted))
            {
                has_changed = true;
                let sent = match node == self.root {
                    true => self.write_root(&path, wanted),
                    false => self.write(node, installed.as_deref(), wanted),
                };
                sent.with_context(|| format!("segment at {node}"))?;
            }
        }
        // Leaves may have changed further down, where the root's own segment does not show it.
        let reported = self.segment(&self.root, instance);
        if !self.is_active(instance) || reported.as_deref().map(leaves_of) != Some(leaves_of(&path))
        {
            has_changed = true;
            let activation = path.edit(|record| {
                record
                    .lsp
                    .instance
                    .iter_mut()
                    .for_each(|held| held.activate = true)
            });
            let answer = self.pcc(&self.root)?.try_update(&activation)?;
            // A tree without leaves is DOWN.
            let is_empty = leaves_of(&path).is_empty();
            if is_empty {
                answer.report()
            } else {
                answer.up()
            }
            .context("activation")?;
        }
        Ok(self.remove(|node, segment| {
            instance_of(segment) == instance && !plan.0.contains_key(node)
        })? || has_changed)
    }

    /// The request for an instance, with the association as the root has it.
    fn candidate_path(&self, instance: u16, leaves: Vec<IpAddr>) -> Result<Record> {
        let reported = self
            .pcc(&self.root)?
            .lsp(&self.name)
            .context("the root has removed the tree")?;
        let mut path = TreePath::new(&self.name, self.root_id)
            .tree_id(self.id.get())
            .instance(instance)
            .leaves(LeafType::ReplaceAll, leaves);
        // §5.6.1: once an instance is active, every update of it has the A flag.
        if self.is_active(instance) {
            path = path.active();
        }
        Ok(path.edit(|record| {
            record.lsp.plsp_id = reported.lsp.plsp_id;
            if !reported.associations.is_empty() {
                record.associations = reported.associations;
            }
        }))
    }

    fn role(&self, node: &str, replication: &Replication) -> Role {
        match (replication.delivers, node == self.root) {
            (true, false) if replication.branches.is_empty() => Role::Leaf,
            (true, _) => Role::Bud,
            (false, true) => Role::Head,
            (false, false) => Role::Transit,
        }
    }

    fn write(&self, node: &str, installed: Option<&Record>, segment: Record) -> Result<()> {
        let request = installed.map_or_else(
            || segment.initiate(),
            |installed| segment.update(installed.lsp.plsp_id),
        );
        self.pcc(node)?.ask(request)?.up().map(drop)
    }

    /// As in appendix B, a second instance comes in a PCInitiate with the path's PLSP-ID.
    fn write_root(&self, path: &Record, segment: Record) -> Result<()> {
        let record = Record {
            cci: segment.cci,
            paths: segment.paths,
            ..path.clone()
        };
        let is_held = self
            .held_by_root()
            .iter()
            .any(|held| [0, instance_of(path)].contains(&held.instance.get()));
        let request = if is_held {
            record.update(path.lsp.plsp_id)
        } else {
            record.initiate()
        };
        self.pcc(&self.root)?.ask(request)?.report().map(drop)
    }

    /// Tells whether there was anything to remove.
    fn remove(&self, is_unwanted: impl Fn(&str, &Record) -> bool) -> Result<bool> {
        let mut has_changed = false;
        let others = self.others();
        for (node, pcc) in &self.pccs {
            for report in self.reports(node) {
                if report.cci.is_none()
                    || others.contains(&instance_of(&report))
                    || !is_unwanted(node, &report)
                {
                    continue;
                }
                has_changed = true;
                let mut request = deletion(report.lsp.plsp_id);
                if let (Message::Initiate(records), true) = (&mut request, *node == self.root) {
                    records[0].lsp.instance = report.lsp.instance.map(|held| P2mpInstance {
                        activate: false,
                        remove: true,
                        ..held
                    });
                }
                let answer = pcc.ask(request)?.report();
                // A root tears the old instance down by itself (§4.3.4), and may have been first.
                if self.segment(node, instance_of(&report)).is_some() {
                    answer.with_context(|| format!("removal at {node}"))?;
                }
            }
        }
        Ok(has_changed)
    }
}

/// The way to the next replication node, without its Replication-SID (§5.7.3). The Path ID is that
/// node's number, so it stays the same while other branches come and go.
fn branch(topology: &Topology, links: &[(LinkEnd, LinkEnd)]) -> Route {
    let ((local, remote), next) = (&links[0], &topology[&links[links.len() - 1].1.node]);
    Route::adjacency(local.address, remote.address)
        .labels((links.len() > 1).then_some(next.sid))
        .id(next.number.into())
}

fn path_id(path: &p4pcc_pcep::Path) -> PathId {
    path.attrib.as_ref().map_or(PathId(0), |attrib| attrib.id)
}

fn label_of(segment: &Record) -> Option<u32> {
    segment
        .cci
        .as_ref()
        .map(|cci| Label::from_high_bits(cci.sid).get())
}

fn leaves_of(path: &Record) -> BTreeSet<IpAddr> {
    let lists = path.end_points.iter().flat_map(|ends| match ends {
        EndPoints::P2mp { leaves, .. } => &leaves[..],
        EndPoints::P2p { .. } => &[],
    });
    lists.copied().collect()
}

fn free_label(pcc: &Pcc) -> Result<u32> {
    let used: BTreeSet<_> = pcc
        .lsps()
        .iter()
        .filter_map(|report| label_of(report))
        .collect();
    LABELS
        .into_iter()
        .find(|label| !used.contains(label))
        .context("no Replication-SID is free")
}

fn forwards_alike(a: &Record, b: &Record) -> bool {
    let [a, b] = [a, b].map(|segment| {
        let branches = segment.paths.iter().filter(|path| !path.ero.is_empty());
        let branches: BTreeMap<_, _> = branches.map(|path| (path_id(path), &path.ero)).collect();
        (segment.cci.as_ref().map(|cci| cci.role), branches)
    });
    a == b
}
