//! Nodes, links and their numbering: what the PCE computes over, and what a network is built from.
//!
//! Node `n` (from 1, in the order given) has router id `192.0.2.n`, node SID `16000 + n` and its
//! hosts on the first ports. Link `k` joins `172.16.k.1` and `172.16.k.2` on the next free ports.

mod paths;
mod tree;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::Index;

use crate::packet::Mac;

pub use tree::{Replication, TreePlan};

/// The port of a node's first host.
pub const HOST: u32 = 1;
/// The first label of every node's SRGB.
pub const SRGB: u32 = 16_000;
/// The most nodes, and the most links, that the numbering has room for.
pub const CAPACITY: usize = 250;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Topology {
    pub nodes: Vec<Node>,
    pub links: Vec<Link>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Node {
    pub name: String,
    pub number: u8,
    pub router_id: IpAddr,
    /// The label of the router id's prefix SID.
    pub sid: u32,
    /// The SRv6 End SID.
    pub end_sid: Ipv6Addr,
    /// Where the node's PCEP session comes from.
    pub pcc_address: IpAddr,
    /// The first four bytes of its ports' MACs.
    pub mac_prefix: [u8; 4],
    /// Hosts sit on ports `1..=hosts`.
    pub hosts: u8,
    /// Whether trees may have a replication segment here.
    pub replicates: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Link {
    pub ends: [LinkEnd; 2],
    pub cost: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LinkEnd {
    pub node: String,
    pub port: u32,
    pub address: IpAddr,
    pub address_v6: Ipv6Addr,
}

/// A link as seen from one of its ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Adjacency<'a> {
    pub local: &'a LinkEnd,
    pub remote: &'a LinkEnd,
    pub cost: u32,
}

impl Topology {
    /// Nodes with one host each, and links of cost 10 written as `"a-b a-c"`.
    ///
    /// # Panics
    /// If a link is not two names around a dash.
    pub fn of(links: &str) -> Self {
        let mut topology = Self::default();
        for link in links.split_whitespace() {
            let (a, b) = link.split_once('-').expect("a link such as a-b");
            for name in [a, b] {
                if topology.get(name).is_none() {
                    topology.add_node(name, 1);
                }
            }
            topology.add_link(a, b, 10);
        }
        topology
    }

    /// # Panics
    /// Past [`CAPACITY`].
    pub fn add_node(&mut self, name: &str, hosts: u8) -> &mut Node {
        assert!(self.nodes.len() < CAPACITY, "too many nodes");
        let number = self.nodes.len() as u8 + 1;
        self.nodes.push_mut(Node {
            name: name.into(),
            number,
            router_id: Ipv4Addr::new(192, 0, 2, number).into(),
            sid: SRGB + u32::from(number),
            end_sid: locator_sid(number, 0),
            pcc_address: Ipv4Addr::new(127, 0, 1, number).into(),
            mac_prefix: [2, 0, 0, number],
            hosts,
            replicates: true,
        })
    }

    /// # Panics
    /// Past [`CAPACITY`], or if a node is unknown.
    pub fn add_link(&mut self, a: &str, b: &str, cost: u32) -> &mut Link {
        assert!(self.links.len() < CAPACITY, "too many links");
        let number = self.links.len() as u8 + 1;
        let end = |node: &str, side: u8| {
            let used = self.adjacencies(node).map(|link| link.local.port).max();
            LinkEnd {
                node: node.into(),
                port: used.unwrap_or(self[node].hosts.into()) + 1,
                address: Ipv4Addr::new(172, 16, number, side).into(),
                address_v6: Ipv6Addr::new(0x2001, 0xdb8, 0xf, number.into(), 0, 0, 0, side.into()),
            }
        };
        let ends = [end(a, 1), end(b, 2)];
        self.links.push_mut(Link { ends, cost })
    }

    /// Sets the cost of every link between two nodes.
    pub fn cost(mut self, a: &str, b: &str, cost: u32) -> Self {
        self.links
            .iter_mut()
            .filter(|link| link.joins(a, b))
            .for_each(|link| link.cost = cost);
        self
    }

    /// Marks a node as one that forwards unicast only.
    pub fn not_replicating(mut self, name: &str) -> Self {
        self.nodes
            .iter_mut()
            .filter(|node| node.name == name)
            .for_each(|node| node.replicates = false);
        self
    }

    pub fn get(&self, name: &str) -> Option<&Node> {
        self.nodes.iter().find(|node| node.name == name)
    }

    /// The node that has this router id.
    pub fn owner(&self, address: IpAddr) -> Option<&Node> {
        self.nodes
            .iter()
            .find(|node| node.router_id == address || node.router_id_v6() == address)
    }

    pub fn adjacencies<'a>(&'a self, node: &str) -> impl Iterator<Item = Adjacency<'a>> {
        let both_ways = |link: &'a Link| {
            let [a, b] = &link.ends;
            [(a, b), (b, a)].map(|(local, remote)| Adjacency {
                local,
                remote,
                cost: link.cost,
            })
        };
        self.links
            .iter()
            .flat_map(both_ways)
            .filter(move |link| link.local.node == node)
    }

    /// The first link from one node to another.
    ///
    /// # Panics
    /// If there is none.
    #[track_caller]
    pub fn adjacency(&self, from: &str, to: &str) -> Adjacency<'_> {
        let found = self.adjacencies(from).find(|link| link.remote.node == to);
        found.unwrap_or_else(|| panic!("no link from {from} to {to}"))
    }

    /// The node SIDs of the nodes named in `"b c d"`.
    pub fn sids(&self, names: &str) -> Vec<u32> {
        names
            .split_whitespace()
            .map(|name| self[name].sid)
            .collect()
    }
}

impl Index<&str> for Topology {
    type Output = Node;

    #[track_caller]
    fn index(&self, name: &str) -> &Node {
        self.get(name)
            .unwrap_or_else(|| panic!("no node named {name}"))
    }
}

impl Link {
    pub fn joins(&self, a: &str, b: &str) -> bool {
        let nodes = self.ends.each_ref().map(|end| end.node.as_str());
        nodes == [a, b] || nodes == [b, a]
    }
}

impl Adjacency<'_> {
    /// The label of the adjacency SID.
    pub fn sid(&self) -> u32 {
        15_000 + self.local.port
    }
}

impl Node {
    pub fn router_id_v6(&self) -> IpAddr {
        Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, self.number.into()).into()
    }

    /// The label of the IPv6 router id's prefix SID.
    pub fn sid_v6(&self) -> u32 {
        self.sid + 1000
    }

    pub fn mac(&self, port: u32) -> Mac {
        let [.., high, low] = port.to_be_bytes();
        let [a, b, c, d] = self.mac_prefix;
        Mac([a, b, c, d, high, low])
    }

    pub fn host_mac(&self, port: u32) -> Mac {
        Mac([2, 0, 1, self.number, 0, port as u8])
    }

    /// The host on `port`, within `10.n.port.0/24`.
    pub fn host_on(&self, port: u32) -> IpAddr {
        Ipv4Addr::new(10, self.number, port as u8, 2).into()
    }

    /// The host on `port`, within `2001:db8:a00n:port::/64`.
    pub fn host_v6_on(&self, port: u32) -> IpAddr {
        let site = 0xa000 + u16::from(self.number);
        Ipv6Addr::new(0x2001, 0xdb8, site, port as u16, 0, 0, 0, 2).into()
    }

    pub fn host(&self) -> IpAddr {
        self.host_on(HOST)
    }

    pub fn host_v6(&self) -> IpAddr {
        self.host_v6_on(HOST)
    }

    /// The first address of the /48 SRv6 locator.
    pub fn locator(&self) -> Ipv6Addr {
        locator_sid(self.number, 0)
    }

    pub fn end_x_sid(&self, port: u32) -> Ipv6Addr {
        locator_sid(self.number, 0xe000 + port as u16)
    }

    pub fn end_dt4_sid(&self) -> Ipv6Addr {
        locator_sid(self.number, 0xfd04)
    }

    pub fn end_dt6_sid(&self) -> Ipv6Addr {
        locator_sid(self.number, 0xfd06)
    }
}

fn locator_sid(node: u8, function: u16) -> Ipv6Addr {
    Ipv6Addr::new(
        0x2001,
        0xdb8,
        0x1000 + u16::from(node),
        function,
        0,
        0,
        0,
        0,
    )
}
