//! Scenario files: a topology, and the policies and trees that a PCE keeps installed on it.

mod file;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr, ToSocketAddrs};
use std::path::Path;

use anyhow::{Context, Result};

use crate::topology::{Node, Topology};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Scenario {
    pub topology: Topology,
    /// The address or host name that a node's session comes from, where the file gives one.
    pub addresses: BTreeMap<String, String>,
    pub policies: Vec<PolicySpec>,
    pub trees: Vec<TreeSpec>,
}

/// One candidate path of an SR Policy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PolicySpec {
    pub name: String,
    pub headend: String,
    pub color: Option<u32>,
    pub endpoint: IpAddr,
    pub preference: u32,
    pub binding_sid: Option<Sid>,
    /// Weights and segment lists. All SIDs, the binding SID too, are of one kind.
    pub paths: Vec<(u32, Vec<Sid>)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sid {
    Label(u32),
    Srv6(Ipv6Addr),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TreeSpec {
    pub name: String,
    pub root: String,
    pub leaves: Vec<String>,
    /// `None` leaves the choice to the root.
    pub tree_id: Option<u32>,
}

impl PolicySpec {
    pub fn is_srv6(&self) -> bool {
        self.paths
            .iter()
            .flat_map(|(_, sids)| sids)
            .any(|sid| sid.label().is_none())
    }
}

impl Sid {
    pub fn label(self) -> Option<u32> {
        match self {
            Self::Label(label) => Some(label),
            Self::Srv6(_) => None,
        }
    }
}

impl Scenario {
    /// An error has one `file:line: cause` line for each mistake.
    pub fn load(path: &Path) -> Result<Self> {
        let text = p4pcc::text::read(path).with_context(|| path.display().to_string())?;
        Self::parse(&text, &path.display().to_string())
    }

    pub fn parse(text: &str, file_name: &str) -> Result<Self> {
        file::parse(text, file_name)
    }

    /// The node whose session comes from `peer`. Host names are looked up at each call, since a
    /// container's address changes with each start.
    pub fn node_at(&self, peer: IpAddr) -> Option<&Node> {
        let is_at = |node: &&Node| match self.addresses.get(&node.name) {
            Some(host) => {
                let mut addresses = (host.as_str(), 0).to_socket_addrs().into_iter().flatten();
                addresses.any(|address| address.ip() == peer)
            }
            None => peer == node.router_id || peer == node.pcc_address,
        };
        self.topology.nodes.iter().find(is_at)
    }
}
