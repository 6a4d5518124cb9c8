//! Asks a PCE for the paths of configured candidate paths that are not delegated (RFC 5440 §6.4).
//!
//! It asks in rounds, for whatever is down. A NO-PATH, an error or silence is thus tried again
//! only after `pcep.request-retry`. A path that fails is asked for at once.

use std::time::Instant;

use p4pcc_pcep::{CloseReason, Message, PathSetupType, PlspId, Reply, RequestId};
use tracing::warn;

use super::{Engine, peer::Session};
use crate::{
    lsp::Control,
    pce::PceId,
    refusal::{Result, refusal},
    report::{Reporter, Snapshot},
    request::{Change, Context},
};

impl Engine {
    pub(super) fn request_paths(&mut self, now: Instant) {
        for id in std::mem::take(&mut self.failed_paths) {
            self.request_path(id);
        }
        if self.next_computation.is_none_or(|due| now < due) {
            return;
        }
        let requested = self
            .templates
            .values()
            .filter(|lsp| lsp.control() == Control::Requested);
        let mut ids: Vec<_> = requested
            .filter_map(|lsp| Some(self.lsps.named(&lsp.name)?.0))
            .collect();
        ids.sort_unstable();
        for session in self
            .peers
            .values_mut()
            .filter_map(|peer| peer.session.as_mut())
        {
            session.computations.clear();
        }
        self.next_computation = now
            .checked_add(self.config.pcep.request_retry)
            .filter(|_| !ids.is_empty());
        for id in ids {
            self.request_path(id);
        }
    }

    fn request_path(&mut self, id: PlspId) -> Option<()> {
        let entry = self
            .lsps
            .get(id)
            .filter(|entry| !entry.planned.is_valid())?;
        let path = entry.lsp.as_policy()?;
        let (pce, _) = self.best_session(|_, session| {
            session.reports.is_synchronized()
                && !session.is_congested()
                && session.terms.takes_requests()
                && (session.terms.srv6 || path.setup != PathSetupType::Srv6)
        })?;
        let session = self.peers.get_mut(&pce)?.session.as_mut()?;
        session.last_request = session.last_request.checked_add(1).unwrap_or(1);
        let request = RequestId(session.last_request);
        session.computations.insert(request, id);
        let snapshot = Snapshot {
            id,
            lsp: &entry.lsp,
            status: &entry.status,
            delegated: false,
        };
        let request = Reporter {
            db: &self.db,
            terms: &session.terms,
        }
        .request(request, snapshot, path);
        session.send(&Message::Request(vec![request])).then_some(())
    }

    /// A binding in a PCRep ends the session (RFC 9604 §5). A lenient one ignores the binding.
    pub(super) fn closes_on(&mut self, pce: PceId, reply: &Reply) -> bool {
        let has_binding = reply
            .lsp
            .as_ref()
            .is_some_and(|lsp| !lsp.bindings.is_empty());
        let Some(session) = self
            .session_mut(pce)
            .filter(|session| has_binding && session.terms.strict)
        else {
            return false;
        };
        warn!(
            pce = &*session.terms.pce,
            "closing the session: a PCRep has a TE-PATH-BINDING TLV, which is ignored only with strict = false"
        );
        session.closing = Some(CloseReason::MalformedMessage);
        true
    }

    /// `None` for a reply that changes nothing.
    pub(super) fn read_reply(
        &self,
        session: &Session,
        context: &Context<'_>,
        reply: &Reply,
    ) -> Option<Result<Change>> {
        let asked = session
            .computations
            .get(&reply.rp.id)
            .and_then(|&id| Some((id, self.lsps.get(id)?)));
        let Some((id, entry)) =
            asked.filter(|(_, entry)| entry.lsp.control() == Control::Requested)
        else {
            return Some(Err(refusal!(
                UNKNOWN_REQUEST_REFERENCE,
                "request {} is not pending",
                reply.rp.id
            )));
        };
        if reply.no_path.is_some() || reply.paths.is_empty() {
            warn!(pce = &*session.terms.pce, lsp = %entry.lsp.name, "the PCE found no path; asking again after pcep.request-retry");
            return None;
        }
        Some(context.reply(id, reply))
    }
}
