//! A configured PCE and its session, as the engine sees them.

use std::{collections::VecDeque, net::SocketAddr, time::Instant};

use foldhash::HashMap;
use p4pcc_pcep::{CloseReason, ErrorCode, Message, Open, PlspId, RequestId};
use tracing::{debug, info, warn};

use super::{Engine, errors::Subject, inbox::Item, reporting::Reports};
use crate::{
    capability::{self, Terms},
    config,
    pce::PceId,
    refusal::Refusal,
};

/// With this many bytes unsent, a session gets no more reports and no request of its is begun.
const OUTBOX_LIMIT: usize = 64 * 1024;
/// With this many requests waiting, the session is not read.
const INBOX_LIMIT: usize = 256;

pub struct Peer {
    pub config: config::Pce,
    pub session: Option<Session>,
    pub connecting: bool,
    /// When it entered its present state.
    pub since: Instant,
    /// When its session ended, until the Redelegation Timeout Interval has passed.
    pub lost: Option<Instant>,
    pub last_failure: Option<String>,
    pub requests: u64,
    pub errors_sent: u64,
    pub errors_received: u64,
}

pub struct Session {
    /// Tells it from earlier sessions with the same PCE.
    pub started: Instant,
    pub terms: Terms,
    pub ours: Open,
    pub theirs: Open,
    pub local_address: SocketAddr,
    pub inbox: VecDeque<Item>,
    pub outbox: Vec<u8>,
    pub reports: Reports,
    /// The PCReqs of this round.
    pub computations: HashMap<RequestId, PlspId>,
    pub last_request: u32,
    /// The delegations of the state synchronisation have been noted as offers.
    pub has_offered: bool,
    /// Why the session is to end, once its outbox is empty.
    pub closing: Option<CloseReason>,
    pub messages_sent: u64,
    pub messages_received: u64,
}

impl Session {
    pub fn is_congested(&self) -> bool {
        self.outbox.len() >= OUTBOX_LIMIT
    }

    /// Returns whether the message fitted PCEP's length field.
    pub fn send(&mut self, message: &Message) -> bool {
        let sent = message.encode(&mut self.outbox).is_ok();
        self.messages_sent += u64::from(sent);
        sent
    }
}

impl Engine {
    /// Sets the PCEs. A new one counts as just lost, so that what is delegated under its name
    /// waits for it.
    pub fn set_peers(&mut self, pces: Vec<(PceId, config::Pce)>, now: Instant) {
        self.peers
            .retain(|id, _| pces.iter().any(|(kept, _)| kept == id));
        for (id, config) in pces {
            let fresh = || Peer {
                config: config.clone(),
                session: None,
                connecting: false,
                since: now,
                lost: Some(now),
                last_failure: None,
                requests: 0,
                errors_sent: 0,
                errors_received: 0,
            };
            self.peers.entry(id).or_insert_with(fresh).config = config.clone();
        }
        self.delegate_all(now);
    }

    pub fn on_connecting(&mut self, pce: PceId, now: Instant) {
        if let Some(peer) = self.peers.get_mut(&pce) {
            (peer.connecting, peer.since) = (true, now);
        }
    }

    pub fn on_session_up(
        &mut self,
        pce: PceId,
        theirs: Open,
        local: SocketAddr,
        remote: SocketAddr,
        now: Instant,
    ) {
        let Some(peer) = self.peers.get_mut(&pce) else {
            return;
        };
        info!(pce = peer.config.name, "session is up");
        let ours = capability::open(&self.config, &peer.config);
        (peer.connecting, peer.since, peer.lost) = (false, now, None);
        peer.session = Some(Session {
            started: now,
            terms: Terms::new(&peer.config, &ours, &theirs, local.ip(), remote.ip()),
            ours,
            theirs,
            local_address: local,
            inbox: VecDeque::new(),
            outbox: Vec::new(),
            reports: Reports::default(),
            computations: HashMap::default(),
            last_request: 0,
            has_offered: false,
            closing: None,
            messages_sent: 0,
            messages_received: 0,
        });
        self.forget_refusals(pce);
        self.delegate_all(now);
    }

    pub fn on_session_down(&mut self, pce: PceId, reason: String, now: Instant) {
        let Some(peer) = self.peers.get_mut(&pce) else {
            return;
        };
        if peer.session.take().is_some() {
            warn!(
                pce = peer.config.name,
                "session is down, and forwarding goes on: {reason}"
            );
            peer.lost = Some(now);
        } else if peer.last_failure.as_ref() == Some(&reason) {
            debug!(pce = peer.config.name, "no session: {reason}");
        } else {
            warn!(pce = peer.config.name, "no session: {reason}");
        }
        (peer.connecting, peer.since, peer.last_failure) = (false, now, Some(reason));
    }

    /// The transport has sent a PCErr by itself.
    pub fn on_transport_error(&mut self, pce: PceId, code: ErrorCode, cause: String, now: Instant) {
        self.log_sent_error(pce, &Subject::default(), &Refusal { code, cause }, now);
    }

    pub fn wants_messages(&self, pce: PceId) -> bool {
        self.session(pce)
            .is_some_and(|session| session.inbox.len() < INBOX_LIMIT)
    }

    pub fn has_output(&self, pce: PceId) -> bool {
        self.session(pce)
            .is_some_and(|session| !session.outbox.is_empty())
    }

    /// Whole messages.
    pub fn take_output(&mut self, pce: PceId) -> Vec<u8> {
        self.session_mut(pce)
            .map(|session| std::mem::take(&mut session.outbox))
            .unwrap_or_default()
    }

    /// Why the session is to be closed, now that its last message has been taken.
    pub fn closing(&self, pce: PceId) -> Option<CloseReason> {
        self.session(pce)
            .filter(|session| session.outbox.is_empty())?
            .closing
    }

    pub(super) fn session(&self, pce: PceId) -> Option<&Session> {
        self.peers.get(&pce)?.session.as_ref()
    }

    pub(super) fn session_mut(&mut self, pce: PceId) -> Option<&mut Session> {
        self.peers.get_mut(&pce)?.session.as_mut()
    }

    /// Most preferred first.
    pub(super) fn peers_in_order(&self) -> impl Iterator<Item = (PceId, &Peer)> {
        let named = |pce: &config::Pce| {
            self.peers
                .iter()
                .find(|(_, peer)| peer.config.name == pce.name)
        };
        self.config
            .pces
            .iter()
            .filter_map(named)
            .map(|(&id, peer)| (id, peer))
    }

    /// The most preferred PCE whose session suits.
    pub(super) fn best_session(
        &self,
        suits: impl Fn(PceId, &Session) -> bool,
    ) -> Option<(PceId, &Session)> {
        let mut sessions = self
            .peers_in_order()
            .filter_map(|(id, peer)| Some((id, peer.session.as_ref()?)));
        sessions.find(|&(id, session)| suits(id, session))
    }
}
