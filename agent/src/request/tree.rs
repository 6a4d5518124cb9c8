//! Requests about an SR P2MP Policy: its identity, its candidate paths and their leaves.

use std::net::IpAddr;

use indexmap::IndexSet;
use p4pcc_pcep::{
    AssociationType, EndPoints, ExtendedId, LeafType, P2mpInstance, PathSetupType, PlspId, Record,
    TreeId,
};

use super::{Change, Context, instance::remove_instance};
use crate::{
    config::TreeRef,
    fib::UnitKey,
    lsp::{Lsp, TreeKey, TreeLsp},
    plan::enters,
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

pub(super) fn check_names(named: P2mpInstance, id: PlspId, tree: TreeKey) -> Result<()> {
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

impl Context<'_> {
    /// An LSP with nothing but its identity yet.
    pub(super) fn new_tree(&self, id: PlspId, record: &Record) -> Result<TreeLsp> {
        let named = named(record)?;
        if named.remove {
            refuse!(
                UNACCEPTABLE_INSTANTIATION_PARAMETERS,
                "a new LSP has no instance that the R flag could remove"
            );
        }
        let mut tree = TreeLsp::new(TreeKey {
            root: named.root,
            id: named.tree,
        });
        let association = self.policy_association(record, AssociationType::P2mpSrPolicy)?;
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
            .trees(root)
            .next_back()
            .map_or(1, |last| last.id.0.saturating_add(1));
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
        edit_leaves(&mut tree, &record.end_points)?;
        let mut edits = self.edit_instance(id, &mut tree, &mut named, record)?;
        let (key, is_active) = (tree.tree, tree.active.is_some());
        let after = lsp.with_tree(tree);
        if is_active && (before.active.is_none() || after.policy_name() != lsp.policy_name()) {
            self.check_sources(key, &after)?;
        }
        edits.push((id, Some(after)));
        Ok(Change {
            edits,
            instance: Some(named),
            ..Change::new(id, None)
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

    /// An (S,G) enters one tree, but its name or Tree-ID may fit several. The first keeps it.
    fn check_sources(&self, tree: TreeKey, lsp: &Lsp) -> Result<()> {
        let (lsps, sources) = (self.inputs.lsps, &self.inputs.config.multicast.sources);
        let members = |tree| lsps.members(UnitKey::Tree(tree)).map(|(_, lsp)| lsp);
        for source in sources
            .iter()
            .filter(|source| enters(source, tree, members(tree).chain([lsp])))
        {
            let roots = self
                .inputs
                .db
                .own_addresses()
                .into_iter()
                .chain([self.terms.local_address]);
            let is_rival = |&other: &TreeKey| {
                other != tree
                    && enters(source, other, members(other))
                    && lsps.tree_lsps(other).any(|(_, lsp)| lsp.active.is_some())
            };
            if let Some(other) = roots.flat_map(|root| lsps.trees(root)).find(is_rival) {
                refuse!(
                    UNACCEPTABLE_INSTANTIATION_PARAMETERS,
                    "({}, {}) already enters {other}",
                    source.source,
                    source.group
                );
            }
        }
        Ok(())
    }
}

/// §5.5.2. No END-POINTS object means no change.
fn edit_leaves(tree: &mut TreeLsp, end_points: &[EndPoints]) -> Result<()> {
    let lists = || {
        end_points.iter().filter_map(|end_points| match end_points {
            EndPoints::P2mp {
                leaf_type, leaves, ..
            } => Some((*leaf_type, leaves)),
            EndPoints::P2p { .. } => None,
        })
    };
    if lists().any(|(kind, _)| kind == LeafType::ReplaceAll) {
        if lists().any(|(kind, _)| matches!(kind, LeafType::Add | LeafType::Remove)) {
            refuse!(
                INCONSISTENT_END_POINTS,
                "leaf type 5 replaces all leaves, so it cannot come with 1 or 2"
            );
        }
        tree.leaves.clear();
    }
    let mut set: IndexSet<IpAddr> = tree.leaves.iter().copied().collect();
    for (kind, leaves) in lists() {
        // One END-POINTS object reports them all, with the root as its source.
        if let Some(leaf) = leaves
            .iter()
            .find(|leaf| leaf.is_ipv4() != tree.tree.root.is_ipv4())
        {
            refuse!(
                INCONSISTENT_END_POINTS,
                "leaf {leaf} is not of the root's address family"
            );
        }
        match kind {
            LeafType::Add | LeafType::ReplaceAll => set.extend(leaves),
            LeafType::Remove => {
                let gone: IndexSet<_> = leaves.iter().collect();
                set.retain(|leaf| !gone.contains(leaf));
            }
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
    tree.leaves = set.into_iter().collect();
    Ok(())
}
