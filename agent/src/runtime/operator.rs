//! Answers the operator's commands.

use std::{path::PathBuf, time::Instant};

use futures_util::{FutureExt, StreamExt, future::LocalBoxFuture, stream::FuturesUnordered};
use tokio::sync::oneshot;
use tracing::{error, info};

use super::switch::Switch;
use crate::{
    config::Config,
    control::{Request, Response},
    engine::{Counters, Engine, Showing},
};

type Reply = oneshot::Sender<Response>;

/// A `show` that is ready for its next turn.
pub struct Show {
    showing: Showing,
    /// `None` once the switch has failed to answer; the rest of the view goes without.
    counters: Option<Counters>,
    reply: Reply,
}

/// A reload waits for open requests to end, is applied, and is answered when the switch has it.
#[derive(Default)]
struct Reload {
    next: Option<(Config, Vec<Reply>)>,
    applied: Option<Vec<Reply>>,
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
                let (showing, counters) =
                    (engine.begin_show(what, filter), Some(Counters::default()));
                return self.read_for(
                    Show {
                        showing,
                        counters,
                        reply,
                    },
                    engine,
                    switch,
                );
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

    pub fn advance_show(&mut self, mut show: Show, engine: &Engine, switch: &Switch) {
        let none = Counters::default();
        match engine.show(
            &mut show.showing,
            show.counters.as_ref().unwrap_or(&none),
            Instant::now(),
        ) {
            Some(view) => drop(show.reply.send(view)),
            None => self.read_for(show, engine, switch),
        }
    }

    fn read_for(&mut self, mut show: Show, engine: &Engine, switch: &Switch) {
        let read = switch.counters(engine.reading(&show.showing));
        let turn = async move {
            tokio::task::yield_now().await;
            if show.counters.is_some() {
                show.counters = read.await;
            }
            show
        };
        self.shows.push(turn.boxed_local());
    }

    pub fn reload(&mut self, reply: Option<Reply>) {
        match Config::load(&self.path) {
            Ok(config) => {
                let earlier = self
                    .reload
                    .next
                    .take()
                    .into_iter()
                    .flat_map(|(_, replies)| replies);
                self.reload.next = Some((config, earlier.chain(reply).collect()));
            }
            Err(mistakes) => refuse(reply, &mistakes.to_string()),
        }
    }

    pub fn is_reloading(&self) -> bool {
        self.reload.next.is_some() || self.reload.applied.is_some()
    }

    pub fn can_advance(&self, engine: &Engine) -> bool {
        match self.reload.applied {
            Some(_) => engine.is_reconciled(),
            None => self.reload.next.is_some() && engine.is_quiet(),
        }
    }

    /// Returns whether a new configuration has come into force.
    pub fn advance_reload(&mut self, engine: &mut Engine, now: Instant) -> bool {
        if !self.can_advance(engine) {
            return false;
        }
        let path = self.path.display();
        if let Some(replies) = self.reload.applied.take() {
            let mut done = format!("reloaded {path}");
            info!("{done}");
            for shortfall in engine.shortfalls() {
                done += &format!("\nwarning: {shortfall}");
            }
            for reply in replies {
                let _ = reply.send(Response::Done(done.clone()));
            }
        } else if let Some((config, replies)) = self.reload.next.take() {
            match engine.reload(config, now) {
                Ok(()) => self.reload.applied = Some(replies),
                Err(cause) => refuse(replies, &format!("{path}: {cause}")),
            }
        }
        self.reload.applied.is_some()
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
