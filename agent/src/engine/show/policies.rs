//! `show policies`.

use p4pcc_pcep::{Operational, Path, PathSetupType};

use super::{Counters, Engine, backups, lsp, segments, verdict};
use crate::{
    control::{Filter, view},
    fib::UnitKey,
    lsp::{Control, PolicyKey, forward_paths, is_pure_backup},
    plan::{Candidate, Planner, Selection},
};

impl Engine {
    pub(super) fn show_policy(
        &self,
        unit: UnitKey,
        filter: &Filter,
        counters: &Counters,
    ) -> Option<view::Policy> {
        let UnitKey::Policy(key) = unit else {
            return None;
        };
        if let PolicyKey::Colored(color, endpoint) = key
            && (filter.color.is_some_and(|wanted| wanted != color.0)
                || filter.endpoint.is_some_and(|wanted| wanted != endpoint))
        {
            return None;
        }
        let selection = Planner::new(self.inputs()).select(key);
        let first = selection.active().or(selection.candidates.first())?;
        let by_rank = || [first].into_iter().chain(&selection.candidates);
        let (planned, reason) = match (selection.active(), selection.dropping()) {
            (Some(_), _) => (Operational::Active, None),
            (None, Some(_)) => (
                Operational::Down,
                Some("no candidate path is valid, so its traffic is dropped".into()),
            ),
            (None, None) => (Operational::Down, Some("no candidate path is valid".into())),
        };
        let (state, reason) = verdict(planned, reason, &self.obstacle(unit));
        Some(view::Policy {
            name: by_rank()
                .find_map(|c| c.asked.candidacy.policy_name.as_ref())
                .map(ToString::to_string),
            color: first.asked.color().map(|color| color.0),
            endpoint: first.asked.endpoint.to_string(),
            state,
            reason,
            binding_sid: by_rank()
                .find_map(|c| c.asked.binding_sids().next())
                .map(|sid| sid.to_string()),
            candidate_paths: selection
                .candidates
                .iter()
                .filter_map(|c| self.show_candidate(unit, &selection, c, counters))
                .collect(),
        })
    }

    fn show_candidate(
        &self,
        unit: UnitKey,
        selection: &Selection<'_>,
        candidate: &Candidate<'_>,
        counters: &Counters,
    ) -> Option<view::CandidatePath> {
        let (entry, asked, obstacle) = (
            self.lsps.get(candidate.id)?,
            candidate.asked,
            self.obstacle(unit),
        );
        let status = selection.status(candidate);
        let is_active = status.operational == Operational::Active;
        let reason = match selection.active() {
            _ if is_active => None,
            Some(active) if candidate.is_valid() => Some(format!("LSP {} is preferred", active.id)),
            _ if status.dropping => {
                Some("no path is valid, so it drops the policy's traffic".into())
            }
            _ if !asked.paths.is_empty() => Some("no path is valid".into()),
            _ if entry.lsp.control() == Control::Delegated && entry.pce.is_none() => {
                Some("no PCE has taken the delegation".into())
            }
            _ => Some("no PCE has given it a path".into()),
        };

        let program = self
            .fib
            .program(unit)
            .filter(|_| is_active && obstacle.is_none());
        let class = |path: &Path| {
            path.attrib
                .as_ref()
                .and_then(|attrib| attrib.forward_class)
                .map(|class| class.class())
        };
        let balanced = || forward_paths(&asked.paths).filter(|(_, path)| !is_pure_backup(path));
        let show = |(index, path): (usize, &Path)| {
            let (plan, attrib) = (
                &candidate.paths[index],
                path.attrib.clone().unwrap_or_default(),
            );
            let reason = plan
                .fault
                .clone()
                .or_else(|| (!candidate.is_valid()).then(|| "no forward path is valid".into()));
            let (state, reason) = verdict(status.parts[index], reason, &obstacle);
            let total: u64 = balanced()
                .filter(|(_, other)| class(other) == class(path))
                .map(|(_, other)| u64::from(other.weight()))
                .sum();
            let ids: Vec<_> = plan
                .shares
                .iter()
                .chain(&plan.standby)
                .filter_map(|share| program?.path_id(&share.hop))
                .collect();
            let installed_share = program.filter(|_| !attrib.reverse).and_then(|program| {
                let members = program.members(program.group(class(path)).or(program.group(None))?);
                let weight = |own: bool| {
                    members
                        .iter()
                        .filter(|(id, _)| !own || ids.contains(id))
                        .map(|&(_, w)| w)
                        .sum::<u32>()
                };
                Some(f64::from(weight(true)) / f64::from(weight(false).max(1)))
            });
            let (packets, bytes) = counters.sum(ids.iter().copied());
            view::Path {
                id: attrib.id.0,
                state,
                reason,
                weight: path.weight(),
                asked_share: balanced()
                    .any(|(other, _)| other == index)
                    .then(|| f64::from(path.weight()) / total.max(1) as f64),
                installed_share,
                measured_share: None,
                packets,
                bytes,
                segments: segments(&path.ero),
                next_hops: self.next_hops(
                    plan.shares
                        .iter()
                        .chain(&plan.standby)
                        .map(|share| &share.hop),
                ),
                reverse: attrib.reverse,
                opposite_paths: attrib
                    .opposite
                    .iter()
                    .map(|opposite| opposite.id.0)
                    .collect(),
                backups: backups(path),
                color: attrib.color.map(|color| color.0),
                forward_class: class(path),
            }
        };
        Some(view::CandidatePath {
            lsp: lsp(
                candidate.id,
                entry,
                verdict(status.operational, reason, &obstacle),
            ),
            dataplane: if asked.setup == PathSetupType::Srv6 {
                "srv6"
            } else {
                "mpls"
            }
            .into(),
            paths: asked.paths.iter().enumerate().map(show).collect(),
        })
    }
}
