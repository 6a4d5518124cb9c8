//! Describing a network, and starting it.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use toml::{Table, Value, toml};

use super::config::{self, merge};
use super::fabric::Fabric;
use super::{Agent, AgentProgram, HEADEND, Network, Site};
use crate::pce::Pce;
use crate::switch::{DEVICE_ID, Switch, SwitchKind, SwitchOptions, Target};
use crate::topology::Topology;

type Edit = Box<dyn FnOnce(&mut Table) -> Result<()>>;

#[must_use]
pub struct Builder {
    program: AgentProgram,
    topology: Topology,
    is_headend: bool,
    srv6: bool,
    switch: SwitchOptions,
    window: usize,
    prints_logs: bool,
    pce: Option<Pce>,
    edits: Vec<(String, Edit)>,
}

impl Builder {
    /// A switch and an agent for each node, configured as the topology numbers them. Every node
    /// routes IPv4, IPv6 and SR-MPLS over shortest paths, and its hosts receive every tree.
    pub fn new(program: AgentProgram, topology: Topology) -> Self {
        Self {
            program,
            topology,
            is_headend: false,
            srv6: false,
            switch: SwitchOptions::default(),
            window: 16,
            prints_logs: false,
            pce: None,
            edits: Vec::new(),
        }
    }

    /// One node, [`HEADEND`], configured by `headend.toml` beside this file. It has no links,
    /// so all that it sends is delivered.
    pub fn headend(program: AgentProgram) -> Self {
        let mut topology = Topology::default();
        topology.add_node(HEADEND, 0).mac_prefix = [2, 0, 0, 0];
        Self {
            is_headend: true,
            ..Self::new(program, topology)
        }
    }

    /// Adds locators, their routes, and End.X, End.DT4 and End.DT6 SIDs.
    pub fn srv6(mut self) -> Self {
        self.srv6 = true;
        self
    }

    pub fn switch(mut self, kind: SwitchKind) -> Self {
        self.switch.kind = kind;
        self
    }

    pub fn target(mut self, target: Target) -> Self {
        self.switch.target = target;
        self
    }

    pub fn bmv2_arguments(mut self, arguments: impl IntoIterator<Item = String>) -> Self {
        self.switch.bmv2_arguments.extend(arguments);
        self
    }

    /// Puts a port of [`HEADEND`] on a Linux interface, for its frames and its link state.
    pub fn interface(mut self, port: u16, name: String) -> Self {
        self.switch.interfaces.insert(port, name.clone());
        self.try_edit(HEADEND, move |config| {
            let ports = config.get_mut("port").and_then(Value::as_array_mut);
            let mut ports = ports.into_iter().flatten().filter_map(Value::as_table_mut);
            let entry = ports.find(|entry| entry.get("number") == Some(&i64::from(port).into()));
            entry
                .context("no such [[port]]")?
                .insert("interface".into(), name.into());
            Ok(())
        })
    }

    /// Makes a table of the embedded switch full at fewer entries than P4Info says.
    pub fn table_size(mut self, table: &str, entries: usize) -> Self {
        self.switch.table_sizes.insert(table.into(), entries);
        self
    }

    /// How many frames a switch is given at once. BMv2 queues 64 for a port, so the default of
    /// 16 allows four branches on one port; more need a smaller window.
    pub fn window(mut self, frames: usize) -> Self {
        self.window = frames.max(1);
        self
    }

    /// Prints every log when the network is dropped, which a test shows if it fails.
    pub fn print_logs(mut self) -> Self {
        self.prints_logs = true;
        self
    }

    /// Uses this PCE instead of one with the default Open.
    pub fn pce(mut self, pce: Pce) -> Self {
        self.pce = Some(pce);
        self
    }

    /// Adds TOML to a node's configuration: tables merge, `[[arrays]]` grow, values replace.
    pub fn config(self, node: &str, toml: &str) -> Self {
        let toml = toml.to_owned();
        self.try_edit(node, move |config| {
            merge(config, toml.parse()?);
            Ok(())
        })
    }

    /// Adds TOML to every node's configuration.
    pub fn config_all(self, toml: &str) -> Self {
        self.names()
            .iter()
            .fold(self, |builder, node| builder.config(node, toml))
    }

    /// Adds keys to every node's `[[pce]]` entry.
    pub fn pce_keys(self, toml: &str) -> Self {
        self.names().iter().fold(self, |builder, node| {
            let toml = toml.to_owned();
            builder.try_edit(node, move |config| {
                let entry = config
                    .get_mut("pce")
                    .and_then(|pces| pces.get_mut(0)?.as_table_mut());
                merge(entry.context("no [[pce]]")?, toml.parse()?);
                Ok(())
            })
        })
    }

    /// Gives every node one more `[[pce]]`, with these keys added. See [`Network::pcc_at`].
    pub fn also_pce(self, pce: &Pce, toml: &str) -> Self {
        let address = pce.address();
        self.topology
            .nodes
            .clone()
            .into_iter()
            .fold(self, |builder, node| {
                let toml = toml.to_owned();
                builder.try_edit(&node.name.clone(), move |table| {
                    merge(table, config::pce(address, &node, toml.parse()?));
                    Ok(())
                })
            })
    }

    /// Changes a node's configuration in any way, after the earlier additions.
    pub fn edit(self, node: &str, edit: impl FnOnce(&mut Table) + 'static) -> Self {
        self.try_edit(node, |config| {
            edit(config);
            Ok(())
        })
    }

    /// Colours the IPv4 and IPv6 routes of `from` to the hosts of `to`, toward `endpoint`.
    pub fn steer(self, from: &str, to: &str, color: u32, endpoint: IpAddr) -> Self {
        let prefixes = config::site_prefixes(&self.topology[to]);
        self.edit(from, move |config| {
            let routes = config.get_mut("route").and_then(Value::as_array_mut);
            for route in routes.into_iter().flatten() {
                if let Some(prefix) = prefixes.iter().find(|prefix| route["prefix"].as_str() == Some(prefix)) {
                    *route = toml! { prefix = (prefix.as_str()) color = color endpoint = (endpoint.to_string()) }.into();
                }
            }
        })
    }

    /// Makes `root` send a group from `source` into the P2MP policy of this name.
    pub fn multicast(self, root: &str, source: IpAddr, group: IpAddr, policy: &str) -> Self {
        let entry = toml! { multicast.source = [{ source = (source.to_string()), group = (group.to_string()), policy = policy }] };
        self.edit(root, |config| merge(config, entry))
    }

    /// Starts everything, and waits until each agent has programmed its switch and synchronised
    /// with the PCE.
    pub fn start(self) -> Result<Network> {
        let network = self.launch()?;
        for node in &network.topology.nodes {
            network.await_ready(&node.name)?;
            network.pcc(&node.name)?;
        }
        Ok(network)
    }

    /// Starts everything, and waits for nothing.
    pub fn launch(self) -> Result<Network> {
        let network = self.build()?;
        for site in network.sites.values() {
            site.switch.boot()?;
            site.agent.start()?;
        }
        Ok(network)
    }

    /// Starts only the PCE. The caller boots the switches and starts the agents.
    pub fn build(mut self) -> Result<Network> {
        let pce = match self.pce.take() {
            Some(pce) => pce,
            None => Pce::new()?,
        };
        if pce.address().is_ipv6() {
            ensure!(
                self.topology.nodes.len() == 1,
                "loopback has one IPv6 address, for one node"
            );
            self.topology.nodes[0].pcc_address = pce.address().ip();
        }
        let directory = tempfile::Builder::new().prefix("p4pcc-lab-").tempdir()?;
        let mut network = Network {
            fabric: Fabric::new(&self.topology),
            topology: self.topology.clone(),
            sites: BTreeMap::new(),
            prints_logs: self.prints_logs,
            pce,
            directory,
        };
        for node in &self.topology.nodes {
            let home = network.directory.path().join(node.number.to_string());
            let sink = network.fabric.sink(&node.name);
            let switch = Arc::new(Switch::new(
                self.switch.clone(),
                home.join("switch.log"),
                sink,
            )?);
            network
                .fabric
                .attach(&node.name, switch.clone(), self.window);

            let mut table = match self.is_headend {
                true => headend_config(self.srv6)?,
                false => config::node_config(&self.topology, node, self.srv6),
            };
            merge(&mut table, config::target(self.switch.target));
            merge(
                &mut table,
                toml! {
                    [switch]
                    address = (switch.address().to_string())
                    device-id = (DEVICE_ID as i64)
                },
            );
            merge(
                &mut table,
                config::pce(network.pce.address(), node, Table::new()),
            );
            for (_, edit) in self.edits.extract_if(.., |(name, _)| *name == node.name) {
                edit(&mut table).with_context(|| format!("configuration of {}", node.name))?;
            }

            let agent = Agent::new(self.program.clone(), home, table)?;
            network
                .sites
                .insert(node.name.clone(), Site { agent, switch });
        }
        if let Some((name, _)) = self.edits.first() {
            anyhow::bail!("no node named {name}");
        }
        Ok(network)
    }

    fn names(&self) -> Vec<String> {
        self.topology
            .nodes
            .iter()
            .map(|node| node.name.clone())
            .collect()
    }

    fn try_edit(
        mut self,
        node: &str,
        edit: impl FnOnce(&mut Table) -> Result<()> + 'static,
    ) -> Self {
        self.edits.push((node.into(), Box::new(edit)));
        self
    }
}

fn headend_config(srv6: bool) -> Result<Table> {
    let mut config = include_str!("headend.toml").parse()?;
    if srv6 {
        merge(&mut config, include_str!("headend-srv6.toml").parse()?);
    }
    Ok(config)
}
