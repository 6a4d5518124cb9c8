//! An agent's configuration, derived from the topology as an IGP would derive it.

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
use toml::{Table, Value, toml};

use crate::switch::Target;
use crate::topology::{LinkEnd, Node, SRGB, Topology};

/// Tables merge, arrays of tables grow, and other values replace.
pub fn merge(config: &mut Table, extra: Table) {
    for (key, value) in extra {
        match (config.get_mut(&key), value) {
            (Some(Value::Table(table)), Value::Table(more)) => merge(table, more),
            (Some(Value::Array(items)), Value::Array(more)) if more.iter().any(Value::is_table) => {
                items.extend(more)
            }
            (_, value) => {
                config.insert(key, value);
            }
        }
    }
}

/// The keys of `[switch]` that choose a style of programming.
pub(super) fn target(target: Target) -> Table {
    match target {
        Target::Bmv2 => Table::new(),
        Target::Members => toml! { switch.profile.groups = "members" },
        Target::StratumTofino => toml! { switch.target = "stratum-tofino" },
    }
}

/// A `[[pce]]` entry that reconnects quickly.
pub(super) fn pce(address: SocketAddr, node: &Node, keys: Table) -> Table {
    let mut entry = toml! {
        address = (address.to_string())
        source-address = (node.pcc_address.to_string())
        reconnect-min = "100ms"
        reconnect-max = "1s"
    };
    merge(&mut entry, keys);
    toml! { pce = [entry] }
}

/// The prefixes of all of a node's hosts, IPv4 and IPv6.
pub(super) fn site_prefixes(node: &Node) -> [String; 2] {
    [prefix(node.host(), 16), prefix(node.host_v6(), 48)]
}

/// Everything but the switch, the PCEs and the paths of files.
pub fn node_config(topology: &Topology, node: &Node, srv6: bool) -> Table {
    let mut config = Config {
        topology,
        node,
        table: Table::new(),
    };
    config.add(toml! { router-id = (node.router_id.to_string()) });
    config.add(toml! { router-id-v6 = (node.router_id_v6().to_string()) });
    config.hosts();
    config.links();
    config.destinations();
    if srv6 {
        config.srv6();
    }
    config.table
}

struct Config<'a> {
    topology: &'a Topology,
    node: &'a Node,
    table: Table,
}

impl Config<'_> {
    fn add(&mut self, extra: Table) {
        merge(&mut self.table, extra);
    }

    fn port(&mut self, port: u32) {
        self.add(toml! { port = [{ number = port, mac = (self.node.mac(port).to_string()) }] });
    }

    fn route(&mut self, prefix: String, via: Vec<String>) {
        self.add(toml! { route = [{ prefix = prefix, via = via }] });
    }

    /// The next hops toward a node, IPv4 and IPv6.
    fn via(&self, to: &Node) -> [Vec<String>; 2] {
        let hops = self.topology.next_hops(&self.node.name, &to.name);
        [0, 1].map(|family| {
            hops.iter()
                .map(|hop| addresses(hop.remote)[family].clone())
                .collect()
        })
    }

    /// The other nodes that can be reached, with their next hops.
    fn remote_nodes(&self) -> Vec<(Node, [Vec<String>; 2])> {
        let routed = self
            .topology
            .nodes
            .iter()
            .map(|node| (node.clone(), self.via(node)));
        routed.filter(|(_, via)| !via[0].is_empty()).collect()
    }

    fn hosts(&mut self) {
        let ports: Vec<u32> = (1..=self.node.hosts.into()).collect();
        for &port in &ports {
            self.port(port);
            for (host, length) in [
                (self.node.host_on(port), 24),
                (self.node.host_v6_on(port), 64),
            ] {
                let mac = self.node.host_mac(port).to_string();
                self.add(
                    toml! { neighbor = [{ address = (host.to_string()), port = port, mac = mac }] },
                );
                self.route(prefix(host, length), vec![host.to_string()]);
            }
        }
        if !ports.is_empty() {
            self.add(toml! { multicast.receiver = [{ ports = ports }] });
        }
    }

    fn links(&mut self) {
        for link in self.topology.adjacencies(&self.node.name) {
            let (port, peer) = (link.local.port, &self.topology[&link.remote.node]);
            self.port(port);
            for (address, router_id) in addresses(link.remote)
                .into_iter()
                .zip([peer.router_id, peer.router_id_v6()])
            {
                self.add(toml! {
                    [[neighbor]]
                    address = address
                    port = port
                    mac = (peer.mac(link.remote.port).to_string())
                    router-id = (router_id.to_string())
                    interface-id = (link.remote.port)
                });
            }
            self.add(toml! { mpls.adjacency-sid = [{ label = (link.sid()), via = (link.remote.address.to_string()) }] });
        }
    }

    fn destinations(&mut self) {
        for (prefix, index) in prefix_sids(self.node) {
            self.add(toml! { mpls.prefix-sid = [{ prefix = prefix, index = index }] });
        }
        for (node, via) in self.remote_nodes() {
            for (((prefix, index), site), via) in prefix_sids(&node)
                .into_iter()
                .zip(site_prefixes(&node))
                .zip(via)
            {
                self.route(site, via.clone());
                self.add(
                    toml! { mpls.prefix-sid = [{ prefix = prefix, index = index, via = via }] },
                );
            }
        }
    }

    fn srv6(&mut self) {
        let node = self.node;
        self.add(toml! {
            [srv6]
            source-address = (node.router_id_v6().to_string())
            locator = (prefix(node.locator().into(), 48))
            sid = [
                { sid = (node.end_dt4_sid().to_string()), behavior = "end.dt4" },
                { sid = (node.end_dt6_sid().to_string()), behavior = "end.dt6" },
            ]
        });
        for link in self.topology.adjacencies(&node.name) {
            let (sid, via) = (
                node.end_x_sid(link.local.port).to_string(),
                link.remote.address_v6.to_string(),
            );
            self.add(toml! { srv6.sid = [{ sid = sid, behavior = "end.x", via = via }] });
        }
        for (remote, [_, via]) in self.remote_nodes() {
            self.route(prefix(remote.locator().into(), 48), via);
            let (address, sid) = (
                remote.router_id_v6().to_string(),
                remote.end_sid.to_string(),
            );
            self.add(toml! { srv6.node = [{ address = address, sid = sid }] });
        }
    }
}

fn addresses(end: &LinkEnd) -> [String; 2] {
    [end.address.to_string(), end.address_v6.to_string()]
}

fn prefix_sids(node: &Node) -> [(String, u32); 2] {
    [
        (node.router_id, node.sid),
        (node.router_id_v6(), node.sid_v6()),
    ]
    .map(|(address, label)| (IpNet::from(address).to_string(), label - SRGB))
}

fn prefix(address: IpAddr, length: u8) -> String {
    IpNet::new_assert(address, length).trunc().to_string()
}
