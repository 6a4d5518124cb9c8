//! Switches, real agents and a PCE on one machine, with wires that can be watched and cut.
//!
//! Every call blocks until its work is done. Methods that take a node's name panic if there is no
//! such node.

mod agent;
mod builder;
mod capture;
mod config;
mod fabric;
mod traffic;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use tempfile::TempDir;

use self::fabric::Fabric;
use crate::packet::{Mac, Packet};
use crate::pce::{Pcc, Pce};
use crate::switch::{Entities, Switch};
use crate::topology::Topology;
use crate::wait::eventually;

pub use agent::{Agent, AgentProgram};
pub use builder::Builder;
pub use capture::{Capture, Fate, Frame, Seen};
pub use config::{merge, node_config};
pub use traffic::Traffic;

/// The only node of [`Builder::headend`].
pub const HEADEND: &str = "headend";

const LOG_LINES_PRINTED: usize = 80;

pub struct Network {
    pub topology: Topology,
    pub pce: Pce,
    sites: BTreeMap<String, Site>,
    fabric: Arc<Fabric>,
    prints_logs: bool,
    directory: TempDir,
}

struct Site {
    agent: Agent,
    switch: Arc<Switch>,
}

impl Network {
    #[track_caller]
    pub fn agent(&self, node: &str) -> &Agent {
        &self.site(node).agent
    }

    #[track_caller]
    pub fn switch(&self, node: &str) -> &Switch {
        &self.site(node).switch
    }

    /// The node's synchronised session with [`Network::pce`], once it has one.
    pub fn pcc(&self, node: &str) -> Result<Pcc> {
        self.pcc_at(&self.pce, node)
    }

    /// The node's synchronised session with any PCE.
    pub fn pcc_at(&self, pce: &Pce, node: &str) -> Result<Pcc> {
        let node = &self.topology[node];
        let pcc = pce
            .pcc(node.pcc_address)
            .with_context(|| format!("session of {}", node.name))?;
        pcc.set_router_ids([node.router_id, node.router_id_v6()]);
        Ok(pcc)
    }

    /// Kills the agent if it runs, starts it on the same state, and returns its new session once
    /// the switch is reconciled too.
    pub fn restart(&self, node: &str) -> Result<Pcc> {
        self.agent(node).kill();
        let is_its = |pcc: &&Pcc| pcc.peer().ip() == self.topology[node].pcc_address;
        self.pce
            .sessions()
            .iter()
            .filter(is_its)
            .for_each(Pcc::disconnect);
        self.agent(node).start()?;
        self.await_ready(node)?;
        self.pcc(node)
    }

    /// The synchronised sessions of all nodes, by name.
    pub fn pccs(&self) -> Result<BTreeMap<String, Pcc>> {
        self.sites
            .keys()
            .map(|node| Ok((node.clone(), self.pcc(node)?)))
            .collect()
    }

    /// A directory for a test's own files, removed with the network.
    pub fn directory(&self) -> &Path {
        self.directory.path()
    }

    /// Waits until the agent says that its switch holds what it should.
    pub fn await_ready(&self, node: &str) -> Result<()> {
        let agent = self.agent(node);
        // The inner result is final: there is no point in waiting for what has died.
        eventually(|| {
            if let Some(status) = agent.exit_status() {
                let log = agent.log();
                return Ok(Err(anyhow!("the agent ended with {status}:\n{log}")));
            }
            if let Err(death) = self.switch(node).check_alive() {
                return Ok(Err(death));
            }
            let state = &agent.show("switch")?["state"];
            ensure!(state == "ready", "the switch is {state}");
            Ok(Ok(()))
        })
        .flatten()
        .with_context(|| format!("{node} is not ready"))
    }

    /// Sends packets into a port, and returns what came of them once the network is quiet.
    /// Fails if a switch damaged one.
    pub fn send(
        &self,
        node: &str,
        port: u32,
        packets: impl IntoIterator<Item = Packet>,
    ) -> Result<Capture> {
        self.fabric
            .send(node, port, self.addressed(node, port, packets))
    }

    /// As [`Network::send`], for frames of any kind.
    pub fn send_frames(
        &self,
        node: &str,
        port: u32,
        frames: impl IntoIterator<Item = Vec<u8>>,
    ) -> Result<Capture> {
        let frames =
            self.fabric
                .exchange(&self.topology[node].name, port, Vec::from_iter(frames))?;
        Ok(Capture::new(Vec::new(), frames))
    }

    /// Keeps sending these packets until stopped. The first round is over when this returns.
    pub fn traffic(
        &self,
        node: &str,
        port: u32,
        packets: impl IntoIterator<Item = Packet>,
    ) -> Result<Traffic> {
        Traffic::start(
            self.fabric.clone(),
            node.into(),
            port,
            self.addressed(node, port, packets),
        )
    }

    /// Waits for a frame other than a test packet, such as an ARP request, to leave the network.
    /// Such frames are kept until they are taken, so one that came earlier counts.
    pub fn await_frame(&self, wanted: impl Fn(&Frame) -> bool) -> Result<Frame> {
        self.fabric.await_frame(wanted)
    }

    /// Takes all the frames that [`Network::await_frame`] has not.
    pub fn take_frames(&self) -> Vec<Frame> {
        self.fabric.take_backlog()
    }

    /// The link at a node's port: `net.link("a", 2).fail()`.
    pub fn link(&self, node: &str, port: u32) -> Wire<'_> {
        let near = (node.to_owned(), port);
        let ends = [near]
            .into_iter()
            .chain(self.fabric.peer(node, port).cloned())
            .collect();
        Wire {
            network: self,
            ends,
        }
    }

    /// The first link between two nodes.
    #[track_caller]
    pub fn link_between(&self, a: &str, b: &str) -> Wire<'_> {
        self.link(a, self.topology.adjacency(a, b).local.port)
    }

    /// What every switch holds.
    pub fn snapshot(&self) -> Result<BTreeMap<String, Entities>> {
        self.sites
            .iter()
            .map(|(node, site)| Ok((node.clone(), site.switch.entities()?)))
            .collect()
    }

    /// Waits until every switch holds what it held in `snapshot`.
    pub fn await_snapshot(&self, snapshot: &BTreeMap<String, Entities>) -> Result<()> {
        snapshot.iter().try_for_each(|(node, entities)| {
            self.switch(node)
                .await_entities(entities)
                .with_context(|| format!("switch {node}"))
        })
    }

    #[track_caller]
    fn site(&self, node: &str) -> &Site {
        &self.sites[&self.topology[node].name]
    }

    /// Fills in the destination MACs that are left at zero.
    fn addressed(
        &self,
        node: &str,
        port: u32,
        packets: impl IntoIterator<Item = Packet>,
    ) -> Vec<Packet> {
        let address = |mut packet: Packet| {
            if packet.destination_mac == Mac::default() {
                let is_bare = packet.stack.is_empty() && packet.tunnels.is_empty();
                packet.destination_mac = match packet.ip.destination {
                    group if is_bare && group.is_multicast() => Mac::of_group(group),
                    _ => self.topology[node].mac(port),
                };
            }
            packet
        };
        packets.into_iter().map(address).collect()
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        self.fabric.close();
        for (node, site) in &self.sites {
            let logs = [("agent", site.agent.log()), ("switch", site.switch.log())];
            for (source, log) in logs.iter().filter(|_| self.prints_logs) {
                let lines: Vec<_> = log.lines().collect();
                for line in &lines[lines.len().saturating_sub(LOG_LINES_PRINTED)..] {
                    eprintln!("{node} {source}: {line}");
                }
            }
        }
        self.sites.values().for_each(|site| site.agent.kill());
        self.sites.values().for_each(|site| site.switch.stop());
    }
}

/// A link, or the stub at an edge port.
pub struct Wire<'a> {
    network: &'a Network,
    ends: Vec<(String, u32)>,
}

impl Wire<'_> {
    /// Loses every frame from now on, and tells no one.
    pub fn cut(&self) {
        self.set_cut(true);
    }

    pub fn mend(&self) {
        self.set_cut(false);
    }

    /// Cuts the link, and tells the agents at its ends.
    pub fn fail(&self) -> Result<()> {
        self.cut();
        self.announce(false)
    }

    /// Mends the link, and tells the agents at its ends.
    pub fn restore(&self) -> Result<()> {
        self.mend();
        self.announce(true)
    }

    fn set_cut(&self, is_cut: bool) {
        self.ends
            .iter()
            .for_each(|end| self.network.fabric.set_cut(end.clone(), is_cut));
    }

    fn announce(&self, is_up: bool) -> Result<()> {
        self.ends
            .iter()
            .try_for_each(|(node, port)| self.network.agent(node).set_port(*port, is_up))
    }
}
