//! The associations of a request: SR Policy (RFC 9862 §4), SR P2MP and bidirectional (RFC 9059).

use p4pcc_pcep::{Association, AssociationType, CandidatePathId, PlspId, Record};

use super::Context;
use crate::{
    capability::BIDIRECTIONAL,
    fib::UnitKey,
    lsp::{Candidacy, CandidatePath, DEFAULT_PREFERENCE},
    refusal::{Result, refusal, refuse},
};

impl Context<'_> {
    /// The record's one policy association, which for this LSP must be of type `kind`.
    pub(super) fn policy_association<'r>(
        &self,
        record: &'r Record,
        kind: AssociationType,
    ) -> Result<Option<&'r Association>> {
        let may_join = |other| {
            other == kind || (kind == AssociationType::SrPolicy && BIDIRECTIONAL.contains(&other))
        };
        if let Some(other) = record
            .associations
            .iter()
            .find(|association| !may_join(association.kind))
        {
            refuse!(
                ASSOCIATION_TYPE_NOT_SUPPORTED,
                "this LSP takes no association of type {}",
                u16::from(other.kind)
            );
        }
        let mut found = record
            .associations
            .iter()
            .filter(|association| association.kind == kind);
        let Some(association) = found.next() else {
            return Ok(None);
        };
        if found.next().is_some() {
            refuse!(
                CANNOT_JOIN_ASSOCIATION,
                "a candidate path belongs to one policy"
            );
        }
        if association.remove {
            refuse!(
                SR_POLICY_IDENTIFIERS_MISMATCH,
                "a candidate path cannot leave its policy"
            );
        }
        if self.terms.strict && kind == AssociationType::SrPolicy {
            if self.terms.sr_policy.is_none() {
                refuse!(
                    MISSING_SRPOLICY_CAPABILITY,
                    "the PCE's Open had no SRPOLICY-CAPABILITY"
                );
            }
            if association.id != 1 || !self.is_ours(association.source) {
                let Association { id, source, .. } = association;
                refuse!(
                    SR_POLICY_IDENTIFIERS_MISMATCH,
                    "the association is ({id}, {source}), not 1 and this headend"
                );
            }
        }
        Ok(Some(association))
    }

    pub(super) fn is_ours(&self, address: std::net::IpAddr) -> bool {
        address == self.terms.local_address || self.inputs.db.own_addresses().contains(&address)
    }

    /// For a new LSP. Without an association, the PCE is its originator.
    pub(super) fn new_candidacy(
        &self,
        id: PlspId,
        association: Option<&Association>,
    ) -> Result<Candidacy> {
        let id = match association {
            Some(association) => (association.cpath_id).ok_or_else(|| {
                refusal!(
                    MISSING_SR_POLICY_TLV,
                    "the association has no SRPOLICY-CPATH-ID"
                )
            })?,
            None => CandidatePathId {
                origin: CandidatePathId::ORIGIN_PCEP,
                asn: 0,
                originator: self.terms.pce_address,
                discriminator: id.get(),
            },
        };
        Ok(Candidacy {
            id,
            preference: DEFAULT_PREFERENCE,
            policy_name: None,
            path_name: None,
        })
    }

    pub(super) fn edit_candidacy(
        &self,
        id: PlspId,
        unit: UnitKey,
        candidacy: &mut Candidacy,
        association: &Association,
    ) -> Result<()> {
        if association
            .cpath_id
            .is_some_and(|named| named != candidacy.id)
        {
            refuse!(
                CANDIDATE_PATH_IDENTIFIER_MISMATCH,
                "a candidate path's identifier cannot change"
            );
        }
        let mut others = self
            .inputs
            .lsps
            .members(unit)
            .filter(|&(other, _)| other != id);
        if let Some((other, _)) = others.find(|(_, lsp)| {
            lsp.candidacy()
                .is_some_and(|other| other.id == candidacy.id)
        }) {
            refuse!(
                CANDIDATE_PATH_IDENTIFIER_MISMATCH,
                "LSP {other} of {unit} has the same originator and discriminator"
            );
        }
        for (named, name) in [
            (&association.policy_name, &mut candidacy.policy_name),
            (&association.cpath_name, &mut candidacy.path_name),
        ] {
            if let Some(named) = named {
                self.check_name(named)?;
                *name = Some(named.clone());
            }
        }
        candidacy.preference = association.preference.unwrap_or(candidacy.preference);
        Ok(())
    }

    /// Joins or leaves a bidirectional association (RFC 9059 §5.7).
    pub(super) fn edit_bidirectional(
        &self,
        id: PlspId,
        path: &CandidatePath,
        member: &mut Option<Association>,
        record: &Record,
    ) -> Result<()> {
        let same =
            |a: &Association, b: &Association| (a.kind, a.id, a.source) == (b.kind, b.id, b.source);
        let named = || {
            record
                .associations
                .iter()
                .filter(|association| BIDIRECTIONAL.contains(&association.kind))
        };
        for leaving in named().filter(|association| association.remove) {
            // An id of 0xffff means every group of the type (RFC 8697 §6.1).
            if member
                .take_if(|current| leaving.id == u16::MAX || same(current, leaving))
                .is_none()
                && leaving.id != u16::MAX
            {
                refuse!(
                    ASSOCIATION_UNKNOWN,
                    "the LSP is not in bidirectional association {}",
                    leaving.id
                );
            }
        }
        for joining in named().filter(|association| !association.remove) {
            if member
                .as_ref()
                .is_some_and(|current| !same(current, joining))
            {
                refuse!(
                    ASSOCIATION_GROUP_MISMATCH,
                    "an LSP can be in only one bidirectional association"
                );
            }
            let flags = joining.bidirectional.unwrap_or_default();
            for (other, partner) in self
                .inputs
                .lsps
                .associated(joining)
                .filter(|&(other, _)| other != id)
            {
                let theirs = partner
                    .extras()
                    .bidirectional
                    .as_ref()
                    .and_then(|a| a.bidirectional)
                    .unwrap_or_default();
                if theirs.reverse == flags.reverse {
                    refuse!(
                        BIDIRECTIONAL_DIRECTION_MISMATCH,
                        "LSP {other} of the association has the same direction"
                    );
                }
                if theirs.co_routed != flags.co_routed {
                    refuse!(
                        BIDIRECTIONAL_CO_ROUTED_MISMATCH,
                        "LSP {other} of the association differs in co-routing"
                    );
                }
                if !self.is_ours(if flags.reverse {
                    path.endpoint
                } else {
                    partner.endpoint
                }) {
                    refuse!(
                        ASSOCIATION_ENDPOINT_MISMATCH,
                        "the association's reverse LSP does not end at this node"
                    );
                }
            }
            *member = Some(joining.clone());
        }
        Ok(())
    }
}
