//! A replication segment in a request: its CCI and its branches (SR P2MP §5.7).

use p4pcc_pcep::{Cci, InstanceId, Label, Path, PlspId, Role};

use super::{
    Context,
    paths::{SECONDARY_PATHS, path_name},
};
use crate::{
    config::CciLabel,
    fib::UnitKey,
    lsp::{LocalSid, Segment, TreeLsp, is_pure_backup},
    plan::Planner,
    refusal::{Result, refuse},
};

impl Context<'_> {
    pub(super) fn segment(
        &self,
        id: PlspId,
        tree: &TreeLsp,
        instance: InstanceId,
        cci: &Cci,
        paths: &[Path],
    ) -> Result<Segment> {
        let in_candidate =
            tree.candidacy.is_some() || self.candidate_with(tree.tree, instance).is_some();
        let is_root = match cci.role {
            Role::Head => self.check_root(tree.tree).map(|()| true)?,
            Role::Bud => in_candidate,
            Role::Transit | Role::Leaf if tree.candidacy.is_none() => false,
            role => refuse!(
                INVALID_CCI,
                "role {} is not possible in this LSP",
                u8::from(role)
            ),
        };
        let label = self.label(cci, is_root)?;

        let others = self
            .inputs
            .lsps
            .tree_lsps(tree.tree)
            .filter(|&(other, _)| other != id);
        let held = others.chain([(id, tree)]).flat_map(|(holder, lsp)| {
            lsp.segments()
                .map(move |(at, segment)| (holder, at, segment))
        });
        for (holder, at, other) in held.filter(|&(holder, at, _)| (holder, at) != (id, instance)) {
            if at == instance && !tree.tree.is_shared() {
                refuse!(
                    INVALID_CCI,
                    "LSP {holder} already holds the segment of instance {instance}"
                );
            }
            // Only one instance at the root takes traffic in, so there they may share a label.
            if let Some(label) =
                label.filter(|_| other.label == label && !(is_root && other.is_root))
            {
                refuse!(
                    UNABLE_TO_ALLOCATE_CCI,
                    "label {label} belongs to instance {at} of LSP {holder}"
                );
            }
        }
        if let Some(sid) = label.map(LocalSid::Label) {
            if self.inputs.db.is_configured(sid) {
                refuse!(
                    UNABLE_TO_ALLOCATE_CCI,
                    "label {sid} is a SID of the configuration"
                );
            }
            if let Some(unit) = self
                .inputs
                .lsps
                .holder(sid)
                .filter(|&unit| unit != UnitKey::Tree(tree.tree))
            {
                refuse!(UNABLE_TO_ALLOCATE_CCI, "label {sid} belongs to {unit}");
            }
        }
        Ok(Segment {
            cci: cci.clone(),
            label,
            is_root,
            branches: self.branches(cci.role, paths)?,
        })
    }

    fn label(&self, cci: &Cci, is_root: bool) -> Result<Option<Label>> {
        let label = match self.terms.cci_label {
            CciLabel::High => {
                Some(Label::from_high_bits(cci.sid)).filter(|label| label.to_high_bits() == cci.sid)
            }
            CciLabel::Low => Label::new(cci.sid),
        };
        match label {
            None if self.terms.cci_label == CciLabel::High => {
                refuse!(
                    INVALID_CCI,
                    "the label field {:#010x} has low bits set; cci-label = \"low\" reads its low 20 bits",
                    cci.sid
                )
            }
            None => refuse!(
                INVALID_CCI,
                "the label field {:#010x} has high bits set; cci-label = \"high\" reads its top 20 bits",
                cci.sid
            ),
            Some(label) if label.get() == 0 && is_root => Ok(None),
            Some(label) if label.is_special() => {
                refuse!(LABEL_OUT_OF_RANGE, "label {label} is reserved")
            }
            Some(label) => Ok(Some(label)),
        }
    }

    /// Weights and colours mean nothing in a tree, and are dropped (§4.4.3.1). So is an empty ERO,
    /// which is how a leaf says that it has no branch.
    fn branches(&self, role: Role, paths: &[Path]) -> Result<Vec<Path>> {
        self.check_path_set(paths)?;
        let mut branches: Vec<_> = paths
            .iter()
            .filter(|path| !path.ero.is_empty())
            .cloned()
            .collect();
        for attrib in branches.iter_mut().filter_map(|path| path.attrib.as_mut()) {
            (attrib.weight, attrib.color, attrib.forward_class) = (None, None, None);
            if attrib.reverse {
                refuse!(
                    INVALID_OPPOSITE_PATH_MAPPING,
                    "path {} is a reverse path, which a tree cannot have",
                    attrib.id
                );
            }
        }
        if role == Role::Leaf && !branches.is_empty() {
            refuse!(
                INVALID_CCI,
                "a leaf has no branches; a node that delivers and replicates is a bud"
            );
        }
        let limit = usize::from(self.inputs.config.p2mp.max_branches);
        let backups = branches.iter().filter(|path| is_pure_backup(path)).count();
        if branches.len() - backups > limit || backups > limit * SECONDARY_PATHS {
            refuse!(
                UNSUPPORTED_MULTIPATH_CAPABILITY,
                "{} branches and {backups} backups exceed the {limit} advertised",
                branches.len() - backups
            );
        }
        let mut planner = Planner::new(self.inputs);
        for (index, path) in branches.iter().enumerate() {
            planner
                .branch_hops(&path.ero, true)
                .map_err(|refusal| refusal.within(path_name(index, path)))?;
        }
        Ok(branches)
    }
}
