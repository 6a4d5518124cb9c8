//! Answers the operator's commands.

use std::{path::PathBuf, time::Instant};

use futures_util::{FutureExt, StreamExt, future::LocalBoxFuture, stream::FuturesUnordered};
use tokio::sync::oneshot;
use tracing::{error, info};

use super::switch::Switch;
use crate::{
    config::Config,
    control::{Filter, Request, Response, What},
    engine::{Counters, Engine},
};

type Reply = oneshot::Sender<Response>;

/// A `show` whose counters have been read.
pub struct Show {
    what: What,
    filter: Filter,
    counters: Counters,
    reply: Reply,
}

impl Show {
    pub fn answer(self, engine: &Engine) {
        let _ =
            self.reply
                .send(engine.show(self.what, &self.filter, &self.counters, Instant::now()));
    }
}

/// A reload waits for open requests to end, is applied, and is answered when the switch has it.
#[derive(Default)]
struct Reload {
    next: Option<Config>,
    is_applied: bool,
    replies: Vec<Reply>,
}

pub struct Operator {
    path: PathBuf,
    shows: FuturesUnordered<LocalBoxFuture<'static, Show>>,
    reload: Reload,
}

impl Operator {
    pub fn new(path: PathBuf) -> Self {
        Self {
            path,
            shows: FuturesUnordered::new(),
            reload: Reload::default(),
        }
    }

    pub fn handle(&mut self, request: Request, reply: Reply, engine: &mut Engine, switch: &Switch) {
        let response = match request {
            Request::Show { what, filter } => {
                let show = switch.counters(what).map(move |counters| Show {
                    what,
                    filter,
                    counters,
                    reply,
                });
                return self.shows.push(show.boxed_local());
            }
            Request::Reload => return self.reload(Some(reply)),
            Request::Summary => Response::Summary(engine.summary()),
            Request::Port { number, up } => {
                match (engine.set_drained(number, !up, Instant::now()), up) {
                    (false, _) => Response::Failed(format!("port {number} is not configured")),
                    (true, false) => Response::Done(format!("port {number} is drained")),
                    (true, true) => Response::Done(format!(
                        "port {number} returns to service after the hold time, if its link is up"
                    )),
                }
            }
        };
        let _ = reply.send(response);
    }

    /// Cancel-safe.
    pub async fn next_show(&mut self) -> Show {
        match self.shows.next().await {
            Some(show) => show,
            None => std::future::pending().await,
        }
    }

    pub fn reload(&mut self, reply: Option<Reply>) {
        match Config::load(&self.path) {
            Ok(config) => {
                self.reload.next = Some(config);
                self.reload.replies.extend(reply);
            }
            Err(mistakes) => refuse(reply, &mistakes.to_string()),
        }
    }

    pub fn is_reloading(&self) -> bool {
        self.reload.next.is_some() || self.reload.is_applied
    }

    pub fn can_advance(&self, engine: &Engine) -> bool {
        match self.reload.next {
            Some(_) => engine.is_quiet(),
            None => self.reload.is_applied && engine.is_reconciled(),
        }
    }

    /// Returns whether a new configuration has come into force.
    pub fn advance_reload(&mut self, engine: &mut Engine, now: Instant) -> bool {
        if !self.can_advance(engine) {
            return false;
        }
        match self
            .reload
            .next
            .take()
            .map(|config| engine.reload(config, now))
        {
            Some(Ok(())) => {
                self.reload.is_applied = true;
                return true;
            }
            Some(Err(cause)) => refuse(
                self.reload.replies.drain(..),
                &format!("{}: {cause}", self.path.display()),
            ),
            None => {
                let done = format!("reloaded {}", self.path.display());
                info!("{done}");
                for reply in std::mem::take(&mut self.reload).replies {
                    let _ = reply.send(Response::Done(done.clone()));
                }
            }
        }
        false
    }
}

fn refuse(replies: impl IntoIterator<Item = Reply>, mistakes: &str) {
    mistakes
        .lines()
        .for_each(|mistake| error!("not reloaded: {mistake}"));
    for reply in replies {
        let _ = reply.send(Response::Failed(format!(
            "{mistakes}\nthe old configuration stays in force"
        )));
    }
}
