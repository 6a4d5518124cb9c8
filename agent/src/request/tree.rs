//! Requests about an SR P2MP tree: its candidate paths, leaves and instances.

use std::net::IpAddr;

use p4pcc_pcep::{
    AssociationType, EndPoints, ExtendedId, InstanceId, LeafType, P2mpInstance, PathSetupType,
    PlspId, Record, TreeId,
};

use super::{Change, Context};
use crate::{
    config::TreeRef,
    fib::UnitKey,
    lsp::{Body, Edit, INSTANCES, Instance, Lsp, Origin, TreeKey, TreeLsp},
    refusal::{Result, refusal, refuse},
};

/// So that a report of all of them fits in one message.
const MAX_LEAVES: usize = 2048;

/// Whether the TLV can mean this tree. Zeros leave the root or the Tree-ID open.
pub(super) fn names(named: P2mpInstance, tree: TreeKey) -> bool {
    (named.root == tree.root || named.root.is_unspecified())
        && (named.tree == tree.id || named.tree.0 == 0)
}

fn named(record: &Record) -> Result<P2mpInstance> {
    (record.lsp.instance).ok_or_else(|| {
        refusal!(
            P2MP_LSP_IDENTIFIERS_MISSING,
            "the LSP object has no SR-P2MP-INSTANCE-ID"
        )
    })
}

fn check_names(named: P2mpInstance, id: PlspId, tree: TreeKey) -> Result<()> {
    if !names(named, tree) {
        refuse!(
            SR_POLICY_IDENTIFIERS_MISMATCH,
            "LSP {id} belongs to {tree}, not to ({}, {})",
            named.root,
            named.tree
        );
    }
    Ok(())
}

fn with_tree(lsp: &Lsp, tree: TreeLsp) -> Option<Lsp> {
    Some(Lsp {
        name: lsp.name.clone(),
        origin: lsp.origin,
        body: Body::Tree(tree),
    })
}

/// An instance that is already gone is no error: activation removes the old one at the root, and
/// appendix B has the PCE delete it again. A PCE's LSP goes with its last instance.
pub(super) fn remove_instance(
    id: PlspId,
    lsp: &Lsp,
    before: &TreeLsp,
    named: P2mpInstance,
) -> Result<Change> {
    check_names(named, id, before.tree)?;
    let mut tree = before.clone();
    tree.remove(named.instance);
    let is_gone =
        tree.instances.is_empty() && !before.instances.is_empty() && lsp.origin == Origin::Pce;
    let after = with_tree(lsp, tree).filter(|_| !is_gone);
    Ok(Change {
        instance: Some(P2mpInstance {
            activate: false,
            ..named
        }),
        ..Change::new(id, after)
    })
}

impl Context<'_> {
    /// An LSP with nothing but its identity yet.
    pub(super) fn new_tree(&self, id: PlspId, record: &Record) -> Result<TreeLsp> {
        let named = named(record)?;
        let mut tree = TreeLsp::new(TreeKey {
            root: named.root,
            id: named.tree,
        });
        let association = self.policy_association(record, AssociationType::P2mpSrPolicy)?;
        if association.is_none() && record.cci.is_none() {
            refuse!(
                CCI_MISSING,
                "there is neither a CCI, for a replication segment, nor an association, for a candidate path"
            );
        }
        if association.is_some() {
            self.check_root(tree.tree)?;
            tree.candidacy = Some(self.new_candidacy(id, association)?);
            if named.tree.0 == 0 {
                tree.tree.id = self.free_tree_id(named.root);
            }
        }
        Ok(tree)
    }

    pub(super) fn check_root(&self, tree: TreeKey) -> Result<()> {
        if !self.is_ours(tree.root) {
            refuse!(
                UNACCEPTABLE_INSTANTIATION_PARAMETERS,
                "the root {} is not an address of this node",
                tree.root
            );
        }
        Ok(())
    }

    /// One above the highest in use. It avoids those that the configuration steers traffic into,
    /// since the operator cannot have meant whichever tree happens to get one.
    fn free_tree_id(&self, root: IpAddr) -> TreeId {
        let (lsps, multicast) = (self.inputs.lsps, &self.inputs.config.multicast);
        let is_free = |&id: &TreeId| {
            lsps.ids_in(UnitKey::Tree(TreeKey { root, id })).is_empty()
                && !multicast
                    .sources
                    .iter()
                    .any(|source| source.tree == TreeRef::Id(id.0))
        };
        let above = lsps
            .last_tree(root)
            .map_or(1, |last| last.0.saturating_add(1));
        (above..=u32::MAX)
            .chain(1..above)
            .map(TreeId)
            .find(is_free)
            .unwrap_or(TreeId(above))
    }

    pub(super) fn edit_tree(
        &self,
        id: PlspId,
        lsp: &Lsp,
        before: &TreeLsp,
        record: &Record,
    ) -> Result<Change> {
        let mut named = named(record)?;
        check_names(named, id, before.tree)?;
        if record
            .srp
            .as_ref()
            .is_some_and(|srp| srp.path_setup == Some(PathSetupType::Srv6))
        {
            refuse!(
                UNACCEPTABLE_INSTANTIATION_PARAMETERS,
                "trees are SR-MPLS only"
            );
        }
        if named.remove {
            return remove_instance(id, lsp, before, named);
        }

        let mut tree = before.clone();
        self.edit_policy(id, &mut tree, record)?;
        edit_leaves(&mut tree.leaves, &record.end_points)?;
        if record.cci.is_none() && record.paths.iter().any(|path| !path.ero.is_empty()) {
            refuse!(CCI_MISSING, "branches come without a CCI");
        }
        let mut edits = Vec::new();
        if let Some(instance) = self.instance_meant(id, &tree, record, named)? {
            named.instance = instance;
            let index = self.place(id, &mut tree, instance)?;
            if let Some(cci) = &record.cci {
                tree.instances[index].segment =
                    Some(self.segment(id, &tree, instance, cci, &record.paths)?);
            }
            if named.activate {
                edits = self.activate(id, &mut tree, instance)?;
            } else if tree.active == Some(instance) && self.terms.strict {
                refuse!(
                    INVALID_ACTIVE_INSTANCE,
                    "an update of active instance {instance} must have the A flag"
                );
            }
        }
        edits.push((id, with_tree(lsp, tree)));
        Ok(Change {
            id,
            edits,
            delegated: true,
            instance: Some(named),
        })
    }

    fn edit_policy(&self, id: PlspId, tree: &mut TreeLsp, record: &Record) -> Result<()> {
        let Some(association) = self.policy_association(record, AssociationType::P2mpSrPolicy)?
        else {
            return Ok(());
        };
        match association.extended_id {
            Some(ExtendedId::Tree(named)) if named.0 == 0 || named == tree.tree.id => {}
            Some(_) => refuse!(
                SR_POLICY_IDENTIFIERS_MISMATCH,
                "the association names another tree than {}",
                tree.tree
            ),
            None => refuse!(
                MISSING_SR_POLICY_TLV,
                "the association has no Extended Association ID"
            ),
        }
        let mut candidacy = match tree.candidacy.take() {
            Some(candidacy) => candidacy,
            None => self
                .check_root(tree.tree)
                .and_then(|()| self.new_candidacy(id, Some(association)))?,
        };
        self.edit_candidacy(id, UnitKey::Tree(tree.tree), &mut candidacy, association)?;
        tree.candidacy = Some(candidacy);
        Ok(())
    }

    /// Instance-ID 0 is a shared segment's own. Elsewhere it means the only instance, or has the
    /// root choose one for a new candidate path (§4.3.3.2).
    fn instance_meant(
        &self,
        id: PlspId,
        tree: &TreeLsp,
        record: &Record,
        named: P2mpInstance,
    ) -> Result<Option<InstanceId>> {
        if named.instance.0 != 0 || tree.tree.is_shared() {
            return Ok(Some(named.instance));
        }
        let is_new = self.inputs.lsps.get(id).is_none();
        match &tree.instances[..] {
            [only] => Ok(Some(only.id)),
            _ if !is_new && record.cci.is_none() && !named.activate => Ok(None),
            [] if tree.candidacy.is_some() => {
                let is_free = |&instance: &InstanceId| {
                    self.inputs
                        .lsps
                        .tree_lsps(tree.tree)
                        .all(|(_, lsp)| lsp.instance(instance).is_none())
                };
                Ok((1..=u16::MAX).map(InstanceId).find(is_free))
            }
            _ => refuse!(
                INVALID_CCI,
                "Instance-ID 0 is reserved; a shared segment also has root 0"
            ),
        }
    }

    /// The instance's position in the LSP, where it is added if it is new.
    fn place(&self, id: PlspId, tree: &mut TreeLsp, instance: InstanceId) -> Result<usize> {
        if let Some(index) = tree.instances.iter().position(|held| held.id == instance) {
            return Ok(index);
        }
        if tree.instances.len() >= INSTANCES.into() {
            refuse!(
                UNACCEPTABLE_INSTANTIATION_PARAMETERS,
                "LSP {id} already has the {INSTANCES} instances advertised"
            );
        }
        if let Some((other, _)) = self
            .candidate_with(tree.tree, instance)
            .filter(|_| tree.candidacy.is_some())
        {
            refuse!(
                UNACCEPTABLE_INSTANTIATION_PARAMETERS,
                "instance {instance} belongs to the candidate path of LSP {other}"
            );
        }
        tree.instances.push(Instance {
            id: instance,
            segment: None,
        });
        Ok(tree.instances.len() - 1)
    }

    pub(super) fn candidate_with(
        &self,
        tree: TreeKey,
        instance: InstanceId,
    ) -> Option<(PlspId, &TreeLsp)> {
        self.inputs
            .lsps
            .tree_lsps(tree)
            .find(|(_, lsp)| lsp.candidacy.is_some() && lsp.instance(instance).is_some())
    }

    /// Activates the instance in its candidate path, or without one in the LSP that holds its
    /// segment. The instance that it replaces goes (§4.3.4). Returns the edits to other LSPs.
    fn activate(&self, id: PlspId, tree: &mut TreeLsp, instance: InstanceId) -> Result<Vec<Edit>> {
        let others = || {
            self.inputs
                .lsps
                .members(UnitKey::Tree(tree.tree))
                .filter(|&(other, _)| other != id)
        };
        let trees = || others().filter_map(|(other, lsp)| Some((other, lsp, lsp.as_tree()?)));
        let mut segments = tree
            .segments()
            .chain(trees().flat_map(|(.., other)| other.segments()));
        match segments.find(|&(held, _)| held == instance) {
            Some((_, segment)) if segment.is_root => {}
            None if tree.candidacy.is_some() => refuse!(
                INVALID_ACTIVE_INSTANCE,
                "instance {instance} has no replication segment here yet"
            ),
            _ => refuse!(
                ACTIVATION_ON_TRANSIT_OR_LEAF,
                "only the root of {} can activate an instance",
                tree.tree
            ),
        }

        let switch = |lsp: &mut TreeLsp| {
            if let Some(old) = lsp.active.filter(|&old| old != instance) {
                lsp.remove(old);
            }
            lsp.active = Some(instance);
        };
        let candidate = self
            .candidate_with(tree.tree, instance)
            .map(|(other, _)| other)
            .filter(|_| tree.candidacy.is_none());
        let mut edits = Vec::new();
        for (other, lsp, before) in trees() {
            let mut after = before.clone();
            match before.candidacy {
                Some(_) if candidate == Some(other) => switch(&mut after),
                Some(_) => continue,
                None => after.active = None,
            }
            if after != *before {
                edits.push((other, with_tree(lsp, after)));
            }
        }
        drop(segments);
        if candidate.is_none() {
            switch(tree);
        }
        Ok(edits)
    }
}

/// SR P2MP §5.5.2. No END-POINTS object means no change.
fn edit_leaves(held: &mut Vec<IpAddr>, end_points: &[EndPoints]) -> Result<()> {
    let lists = || {
        end_points.iter().filter_map(|end_points| match end_points {
            EndPoints::P2mp {
                leaf_type, leaves, ..
            } => Some((*leaf_type, leaves)),
            EndPoints::P2p { .. } => None,
        })
    };
    if lists().any(|(kind, _)| kind == LeafType::ReplaceAll) {
        if lists().any(|(kind, _)| kind != LeafType::ReplaceAll) {
            refuse!(
                INCONSISTENT_END_POINTS,
                "leaf type 5 replaces all leaves, so it cannot come with another"
            );
        }
        held.clear();
    }
    let mut set: indexmap::IndexSet<IpAddr> = held.iter().copied().collect();
    for (kind, leaves) in lists() {
        match kind {
            LeafType::Add | LeafType::ReplaceAll => set.extend(leaves),
            LeafType::Remove => set.retain(|leaf| !leaves.contains(leaf)),
            _ => refuse!(
                INCOMPATIBLE_LEAF_TYPES,
                "leaf type {} is none of 1, 2 and 5",
                u32::from(kind)
            ),
        }
    }
    if set.len() > MAX_LEAVES {
        refuse!(
            UNACCEPTABLE_INSTANTIATION_PARAMETERS,
            "{} leaves exceed the limit of {MAX_LEAVES}",
            set.len()
        );
    }
    *held = set.into_iter().collect();
    Ok(())
}
