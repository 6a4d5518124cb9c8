//! Sorts a PCE's messages, and begins its requests in the order that they came.

use std::time::Instant;

use p4pcc_pcep::{Fault, Message, MessageType, PlspId, Record, Reply, StatefulFlags};
use tracing::{debug, warn};

use super::{
    Engine,
    errors::Subject,
    transaction::{Asker, Begun},
};
use crate::{
    pce::PceId,
    refusal::{Refusal, Result, refusal},
    report::Answer,
    request::{Change, Context},
};

/// Requests begun for one PCE before others get a turn.
const TURN: usize = 64;

pub enum Item {
    Initiate(Box<Record>),
    Update(Box<Record>),
    Reply(Box<Reply>),
    /// Answered in its turn, like any request.
    Refuse(Subject, Refusal),
    /// What is left of a delete-all, last first.
    DeleteAll(Answer, Vec<PlspId>),
    /// An orphan's State Timeout Interval has ended.
    Expire(PlspId),
}

impl Engine {
    pub fn on_messages(&mut self, pce: PceId, messages: Vec<Message>, now: Instant) {
        for message in messages {
            let mut items = Vec::new();
            match message {
                Message::Initiate(records) => {
                    items.extend(records.into_iter().map(Box::new).map(Item::Initiate))
                }
                Message::Update(records) => {
                    items.extend(records.into_iter().map(Box::new).map(Item::Update))
                }
                Message::Reply(replies) => {
                    items.extend(replies.into_iter().map(Box::new).map(Item::Reply))
                }
                Message::Error(records) => records
                    .iter()
                    .for_each(|record| self.on_error(pce, record, now)),
                Message::Fault(fault) => items.extend(refuse_fault(*fault)),
                Message::Notification(records) => debug!(?records, "a PCE sent a notification"),
                other => {
                    let refusal = refusal!(
                        CAPABILITY_NOT_SUPPORTED,
                        "a {} is for a PCE, and this is a PCC",
                        other.kind()
                    );
                    items.push(Item::Refuse(Subject::default(), refusal));
                }
            }
            let Some(peer) = self.peers.get_mut(&pce) else {
                return;
            };
            let Some(session) = &mut peer.session else {
                return;
            };
            peer.requests += items.len() as u64;
            session.messages_received += 1;
            session.inbox.extend(items);
        }
    }

    /// Returns whether anything was begun.
    pub(super) fn admit(&mut self, now: Instant) -> bool {
        let mut begun = false;
        let queues: Vec<_> = [None]
            .into_iter()
            .chain(self.peers.keys().copied().map(Some))
            .collect();
        for pce in queues {
            for _ in 0..TURN {
                let Some(item) = self.next_item(pce) else {
                    break;
                };
                let Some((item, outcome)) = self.begin(pce, item, now) else {
                    begun = true;
                    continue;
                };
                match pce.and_then(|pce| self.session_mut(pce)) {
                    Some(session) => session.inbox.push_front(item),
                    None => self.chores.push_front(item),
                }
                if outcome == Begun::NotYet {
                    break;
                }
                begun = true;
            }
        }
        begun
    }

    fn next_item(&mut self, pce: Option<PceId>) -> Option<Item> {
        if !self.can_begin() {
            return None;
        }
        let Some(pce) = pce else {
            return self.chores.pop_front();
        };
        let session = self.session_mut(pce)?;
        let is_ready = session.reports.is_synchronized()
            && !session.is_congested()
            && session.closing.is_none();
        session.inbox.pop_front_if(|_| is_ready)
    }

    /// Gives the item back if it must wait, or if more of it remains.
    fn begin(&mut self, pce: Option<PceId>, mut item: Item, now: Instant) -> Option<(Item, Begun)> {
        if let Item::Expire(id) = item {
            let change = self.expiry_of(id)?;
            return Some((item, self.begin_transaction(None, Ok(change), now)))
                .filter(|(_, begun)| *begun == Begun::NotYet);
        }
        let pce = pce?;
        if let Item::Reply(reply) = &item
            && self.closes_on(pce, reply)
        {
            return None;
        }
        let session = self.session(pce)?;
        let context = Context {
            inputs: self.inputs(),
            terms: &session.terms,
        };
        let asker = |subject, answer| Asker {
            pce,
            session: session.started,
            subject,
            answer,
        };

        let (asker, change): (_, Result<Change>) = match &item {
            Item::Initiate(record)
                if is_delete_all(record) && session.terms.has(StatefulFlags::INSTANTIATION) =>
            {
                let mut ids = self.lsps.select(|entry| {
                    entry.is_pce_initiated() && entry.is_delegated_to(&session.terms.pce)
                });
                ids.reverse();
                return Some((Item::DeleteAll(answer(record)?, ids), Begun::Yes));
            }
            Item::Initiate(record) => (
                asker(subject(record), answer(record)),
                context.initiate(record),
            ),
            Item::Update(record) if self.is_acknowledgement(record, now) => (
                asker(subject(record), answer(record)),
                context.acknowledge(record),
            ),
            Item::Update(record) => (
                asker(subject(record), answer(record)),
                context.update(record),
            ),
            Item::Refuse(subject, refusal) => (asker(subject.clone(), None), Err(refusal.clone())),
            Item::DeleteAll(answer, ids) => {
                let id = ids.last().copied().unwrap_or(PlspId::ZERO);
                let subject = Subject {
                    srp: Some(answer.srp),
                    plsp_id: Some(id),
                    ..Subject::default()
                };
                (asker(subject, Some(*answer)), Ok(Change::new(id, None)))
            }
            Item::Reply(reply) => {
                let subject = Subject {
                    request: Some(reply.rp.id),
                    ..Subject::default()
                };
                (
                    asker(subject, None),
                    self.read_reply(session, &context, reply)?,
                )
            }
            Item::Expire(_) => return None,
        };
        let begun = self.begin_transaction(Some(asker), change, now);
        let remains = match &mut item {
            _ if begun == Begun::NotYet => true,
            Item::DeleteAll(_, ids) => ids.pop().is_some() && !ids.is_empty(),
            _ => false,
        };
        remains.then_some((item, begun))
    }
}

/// RFC 8281 §5.4.
fn is_delete_all(record: &Record) -> bool {
    record.lsp.plsp_id == PlspId::ZERO
        && record.srp.as_ref().is_some_and(|srp| srp.remove)
        && !record.is_p2mp()
}

fn subject(record: &Record) -> Subject {
    let srp = record.srp.as_ref().map(|srp| srp.id);
    Subject {
        srp,
        request: None,
        plsp_id: Some(record.lsp.plsp_id),
        name: record.lsp.name.clone(),
    }
}

fn answer(record: &Record) -> Option<Answer> {
    record.srp.as_ref().map(|srp| Answer {
        srp: srp.id,
        remove: srp.remove,
        setup: srp.path_setup,
        instance: None,
    })
}

/// An error is never answered with an error.
fn refuse_fault(
    Fault {
        message,
        srp,
        request,
        plsp_id,
        code,
        offset,
        cause,
    }: Fault,
) -> Option<Item> {
    let cause = format!("{cause}, at byte {offset} of the {message}");
    if matches!(message, MessageType::Error | MessageType::Notification) {
        warn!("ignored a message from a PCE: {cause}");
        return None;
    }
    Some(Item::Refuse(
        Subject {
            srp,
            request,
            plsp_id,
            name: None,
        },
        Refusal { code, cause },
    ))
}
