//! Reports of an SR P2MP LSP: one for each tree instance.

use p4pcc_pcep::{
    Association, AssociationType, EndPoints, InstanceId, LeafType, Operational, P2mpInstance, Path,
    PathAttrib, PathSetupType, Record, TreeId,
};

use super::{Answer, Reporter, Snapshot, record, with_candidacy};
use crate::{
    lsp::{Instance, TreeLsp},
    srdb::unspecified_like,
};

impl Reporter<'_> {
    /// An answer reports the instance that was asked about, and then those that the request has
    /// removed, as §4.3.4 wants after an activation.
    pub(super) fn tree(
        &self,
        now: Snapshot<'_>,
        tree: &TreeLsp,
        known: Option<&TreeLsp>,
        asked: Option<P2mpInstance>,
    ) -> Vec<Record> {
        let mut parts = now.status.parts();
        let mut records: Vec<_> = tree
            .instances
            .iter()
            .map(|instance| self.instance(now, tree, instance, &mut parts))
            .collect();
        let id_of = |record: &Record| record.lsp.instance.map(|named| named.instance);
        let gone = known
            .iter()
            .flat_map(|known| &known.instances)
            .filter(|old| tree.instance(old.id).is_none());
        let mut removals: Vec<_> = gone.map(|old| self.removed(now, tree, old)).collect();

        if let Some(asked) = asked.filter(|asked| asked.instance.0 != 0) {
            records.retain(|record| id_of(record) == Some(asked.instance));
            match records
                .first_mut()
                .and_then(|record| record.lsp.instance.as_mut())
            {
                // A PCE takes an A flag that it did not send for an error (§5.6.1).
                Some(named) => named.activate = asked.activate,
                None if removals.is_empty() => {
                    removals.push(self.removed(now, tree, &bare(asked.instance)))
                }
                None => {}
            }
        } else if records.is_empty() {
            records.push(self.instance(now, tree, &bare(InstanceId(0)), &mut parts));
        }
        records.append(&mut removals);
        records
    }

    /// When nobody asked, an all-zero TLV says that the whole LSP is gone (§4.3.8.1).
    pub(super) fn tree_removal(
        &self,
        gone: Snapshot<'_>,
        tree: &TreeLsp,
        answer: Option<Answer>,
    ) -> Record {
        let id = answer
            .and_then(|answer| answer.instance)
            .map_or(InstanceId(0), |asked| asked.instance);
        let mut record = self.removed(gone, tree, tree.instance(id).unwrap_or(&bare(id)));
        if let (None, Some(named)) = (answer, &mut record.lsp.instance) {
            (named.root, named.tree, named.remove) =
                (unspecified_like(named.root), TreeId(0), false);
        }
        record
    }

    fn removed(&self, now: Snapshot<'_>, tree: &TreeLsp, instance: &Instance) -> Record {
        let mut record = self.instance(now, tree, instance, &mut std::iter::empty());
        record.lsp.remove = true;
        if let Some(named) = &mut record.lsp.instance {
            (named.activate, named.remove) = (false, true);
        }
        record
    }

    /// `states` yields the instance's state and then its branches'.
    fn instance(
        &self,
        now: Snapshot<'_>,
        tree: &TreeLsp,
        instance: &Instance,
        states: &mut impl Iterator<Item = Operational>,
    ) -> Record {
        let (root, id) = (tree.tree.root, tree.tree.id);
        let mut record = record(now, PathSetupType::Sr);
        record.lsp.p2mp = true;
        record.lsp.operational = states.next().unwrap_or_default();
        let activate = tree.active == Some(instance.id);
        record.lsp.instance = Some(P2mpInstance {
            root,
            tree: id,
            instance: instance.id,
            activate,
            remove: false,
        });

        if let Some(candidacy) = tree.candidacy.as_ref().filter(|_| {
            self.terms
                .associations
                .contains(&AssociationType::P2mpSrPolicy)
        }) {
            record.associations.push(with_candidacy(
                Association::p2mp_policy(root, id),
                candidacy,
            ));
        }
        if !tree.leaves.is_empty() {
            record.end_points.push(EndPoints::P2mp {
                leaf_type: LeafType::ReplaceAll,
                source: root,
                leaves: tree.leaves.clone(),
            });
        }
        if let Some(segment) = &instance.segment {
            record.cci = Some(segment.cci.clone());
            for branch in &segment.branches {
                let operational = states.next().unwrap_or_default();
                let attrib = branch.attrib.clone().map(|attrib| PathAttrib {
                    operational,
                    unknown: Default::default(),
                    ..attrib
                });
                record.paths.push(Path {
                    attrib,
                    ero: branch.ero.clone(),
                });
            }
            if self.terms.multipath.is_none() {
                record.paths.truncate(1);
                record.paths.iter_mut().for_each(|path| path.attrib = None);
            }
        }
        record
    }
}

fn bare(id: InstanceId) -> Instance {
    Instance { id, segment: None }
}
