//! `p4pcc-lab pce`.
//!
//! The main thread prints what PCCs say and answers their requests. Another converges, since that
//! means waiting for answers.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::Result;
use p4pcc_lab::pce::{Controller, Pcc, Pce, PceOptions, reply};
use p4pcc_lab::scenario::Scenario;
use p4pcc_pcep::{Event, Message, Record, Request, SrpId};
use tokio::signal::unix::SignalKind;

use super::{describe, say};

/// How soon what failed is tried again.
const RETRY: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct Arguments {
    /// Where to accept PCEP sessions
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:4189", value_parser = |text: &str| super::listen_address(text, p4pcc_pcep::PORT))]
    listen: SocketAddr,
    /// Only validate the file
    #[arg(long)]
    check: bool,
    /// The topology, policies and trees; SIGHUP reads it again
    #[arg(value_name = "SCENARIO.toml")]
    scenario: PathBuf,
}

enum Input {
    Session(Pcc, Event),
    Ended(Pcc),
    Reload,
}

/// What to converge on.
type Goal = (Arc<Scenario>, BTreeMap<String, Pcc>);

pub fn run(arguments: Arguments) -> Result<()> {
    let scenario = Scenario::load(&arguments.scenario)?;
    if arguments.check {
        say(format_args!(
            "{}: {}",
            arguments.scenario.display(),
            summary(&scenario)
        ));
        return Ok(());
    }

    let (sender, inputs) = mpsc::channel();
    let reloads = sender.clone();
    // Sending fails only while the process ends.
    super::on_signal(SignalKind::hangup(), move || {
        drop(reloads.send(Input::Reload))
    })?;
    super::exit_on_termination()?;
    let pce = Pce::start(PceOptions {
        listen: arguments.listen,
        keeps_history: false,
        observer: Some(Arc::new(move |pcc, event| {
            let input = event.map_or_else(
                || Input::Ended(pcc.clone()),
                |event| Input::Session(pcc.clone(), event.clone()),
            );
            drop(sender.send(input));
        })),
        ..PceOptions::default()
    })?;
    say(format_args!(
        "listening on {} with {}",
        pce.address(),
        summary(&scenario)
    ));

    let (goals, wanted) = mpsc::channel();
    std::thread::spawn(move || converge(&wanted));
    let mut desk = Desk {
        scenario: Arc::new(scenario),
        sessions: Vec::new(),
    };
    for input in inputs {
        let is_news = match input {
            Input::Session(pcc, event) => desk.hear(&pcc, event),
            Input::Ended(pcc) => desk.forget(&pcc),
            Input::Reload => desk.reload(Scenario::load(&arguments.scenario)),
        };
        if is_news {
            goals
                .send(desk.goal())
                .map_err(|_| anyhow::anyhow!("the controller has stopped"))?;
        }
    }
    Ok(())
}

fn summary(scenario: &Scenario) -> String {
    let count =
        |count: usize, one, many| format!("{count} {}", if count == 1 { one } else { many });
    let nodes = count(scenario.topology.nodes.len(), "node", "nodes");
    format!(
        "{nodes}, {} and {}",
        count(scenario.policies.len(), "policy", "policies"),
        count(scenario.trees.len(), "tree", "trees")
    )
}

fn converge(goals: &mpsc::Receiver<Goal>) {
    let mut controller = Controller::default();
    let mut told = BTreeSet::new();
    let Ok(mut goal) = goals.recv() else { return };
    loop {
        goal = goals.try_iter().last().unwrap_or(goal);
        goal.1.retain(|_, pcc| !pcc.has_ended());
        let round = controller.converge(&goal.0, &goal.1);
        round
            .notes
            .iter()
            .chain(round.faults.difference(&told))
            .for_each(say);
        told = round.faults;
        match goals.recv_timeout(if told.is_empty() {
            Duration::MAX
        } else {
            RETRY
        }) {
            Ok(next) => goal = next,
            Err(mpsc::RecvTimeoutError::Timeout) => {}
            Err(mpsc::RecvTimeoutError::Disconnected) => return,
        }
    }
}

struct Desk {
    scenario: Arc<Scenario>,
    /// The sessions that came up, oldest first, and their nodes.
    sessions: Vec<(Pcc, Option<String>)>,
}

impl Desk {
    fn goal(&self) -> Goal {
        let ready = self
            .sessions
            .iter()
            .filter(|(pcc, _)| pcc.is_synchronised());
        (
            self.scenario.clone(),
            ready
                .filter_map(|(pcc, node)| Some((node.clone()?, pcc.clone())))
                .collect(),
        )
    }

    fn identify(&self, pcc: &Pcc) -> Option<String> {
        let node = self.scenario.node_at(pcc.peer().ip())?;
        pcc.set_router_ids([node.router_id, node.router_id_v6()]);
        Some(node.name.clone())
    }

    fn reload(&mut self, scenario: Result<Scenario>) -> bool {
        match scenario {
            Ok(scenario) => {
                say(format_args!("reloaded: {}", summary(&scenario)));
                self.scenario = Arc::new(scenario);
                self.sessions = self
                    .sessions
                    .iter()
                    .map(|(pcc, _)| (pcc.clone(), self.identify(pcc)))
                    .collect();
                true
            }
            Err(error) => {
                say(format_args!(
                    "{error:#}\nnot reloaded: the earlier scenario stays in force"
                ));
                false
            }
        }
    }

    fn node(&self, pcc: &Pcc) -> Option<String> {
        self.sessions
            .iter()
            .find(|(known, _)| known == pcc)?
            .1
            .clone()
    }

    fn forget(&mut self, pcc: &Pcc) -> bool {
        let who = self
            .node(pcc)
            .unwrap_or_else(|| pcc.peer().ip().to_string());
        say(format_args!(
            "{who}: session down: {}",
            pcc.await_end().unwrap_or_default()
        ));
        self.sessions.retain(|(known, _)| known != pcc);
        true
    }

    /// Tells whether the event may call for requests.
    fn hear(&mut self, pcc: &Pcc, event: Event) -> bool {
        if matches!(event, Event::Up(_)) {
            self.sessions.push((pcc.clone(), self.identify(pcc)));
        }
        let node = self.node(pcc);
        let who = node.clone().unwrap_or_else(|| pcc.peer().ip().to_string());
        match event {
            Event::Up(open) => {
                say(format_args!(
                    "{who}: session up from {}; {}",
                    pcc.peer(),
                    describe::capabilities(&open)
                ));
                if node.is_none() {
                    say(format_args!(
                        "{who}: no [[node]] has address = \"{who}\", so it is sent nothing"
                    ));
                }
            }
            Event::Down(_) => {}
            Event::Message(Message::Report(reports)) => {
                reports
                    .iter()
                    .for_each(|report| say(format_args!("{who}: {}", told(pcc, report))));
                let is_unasked = |report: &Record| {
                    !report.lsp.sync && report.srp.as_ref().is_none_or(|srp| srp.id == SrpId(0))
                };
                return reports.iter().any(is_unasked);
            }
            Event::Message(Message::Request(requests)) => requests
                .iter()
                .for_each(|request| self.answer(pcc, &who, request)),
            Event::Message(Message::Error(records)) => {
                for error in records.iter().flat_map(|record| &record.errors) {
                    say(format_args!("{who}: error {}", error.code));
                }
            }
            Event::Message(Message::Fault(fault)) => {
                say(format_args!("{who}: {fault}"));
                send(pcc, &fault.to_error());
            }
            Event::Message(other) => say(format_args!("{who}: {}", other.kind())),
        }
        false
    }

    fn answer(&self, pcc: &Pcc, who: &str, request: &Request) {
        let Ok(open) = pcc.open() else { return };
        let reply = reply(&self.scenario.topology, who, &open, request);
        let paths = if reply.no_path.is_some() {
            "NO-PATH".into()
        } else {
            describe::paths(&reply.paths)
        };
        say(format_args!(
            "{who}: request {} is answered with {paths}",
            request.rp.id
        ));
        send(pcc, &Message::Reply(vec![reply]));
    }
}

fn told(pcc: &Pcc, report: &Record) -> String {
    if report.is_end_of_sync() {
        return "synchronised".into();
    }
    let name = report
        .lsp
        .name
        .clone()
        .or_else(|| pcc.name(report.lsp.plsp_id));
    let name = name.map_or_else(
        || format!("LSP {}", report.lsp.plsp_id),
        |name| name.to_string(),
    );
    format!("{name} is {}", describe::report(report))
}

fn send(pcc: &Pcc, message: &Message) {
    if let Err(error) = pcc.send(message) {
        say(format_args!("{}: {error}", pcc.peer().ip()));
    }
}
