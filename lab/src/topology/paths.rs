//! Shortest paths.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use super::{Adjacency, Topology};

/// Every node's distance from one node.
pub(super) struct Distances<'a> {
    topology: &'a Topology,
    of: BTreeMap<&'a str, u64>,
}

impl<'a> Distances<'a> {
    pub(super) fn new(topology: &'a Topology, origin: &str) -> Self {
        let mut of = BTreeMap::new();
        let origin = topology
            .get(origin)
            .map(|node| Reverse((0, node.name.as_str())));
        let mut frontier = BinaryHeap::from_iter(origin);
        while let Some(Reverse((distance, node))) = frontier.pop() {
            if of.contains_key(node) {
                continue;
            }
            of.insert(node, distance);
            for link in topology.adjacencies(node) {
                frontier.push(Reverse((
                    distance + u64::from(link.cost),
                    &link.remote.node,
                )));
            }
        }
        Self { topology, of }
    }

    /// The links out of `node` that lie on a shortest path to the origin.
    pub(super) fn next_hops(&self, node: &str) -> Vec<Adjacency<'a>> {
        let Some(&here) = self.of.get(node) else {
            return Vec::new();
        };
        let leads_closer = |link: &Adjacency| {
            let there = self.of[link.remote.node.as_str()];
            there < here && there + u64::from(link.cost) == here
        };
        self.topology
            .adjacencies(node)
            .filter(leads_closer)
            .collect()
    }
}

impl Topology {
    /// The equal-cost next hops of `from` toward `to`.
    pub fn next_hops(&self, from: &str, to: &str) -> Vec<Adjacency<'_>> {
        Distances::new(self, to).next_hops(from)
    }

    /// Up to `limit` equal-cost shortest paths, each as the nodes after `from`.
    pub fn shortest_paths(&self, from: &str, to: &str, limit: usize) -> Vec<Vec<&str>> {
        let distances = Distances::new(self, to);
        let mut paths = Vec::new();
        let mut partial = vec![Vec::<&str>::new()];
        while paths.len() < limit
            && let Some(path) = partial.pop()
        {
            if path.last() == Some(&to) {
                paths.push(path);
                continue;
            }
            let hops = distances.next_hops(path.last().unwrap_or(&from));
            let mut nodes: Vec<_> = hops.iter().map(|hop| hop.remote.node.as_str()).collect();
            // Parallel links lead to the same node, and so to the same path.
            nodes.sort_unstable();
            nodes.dedup();
            partial.extend(
                nodes
                    .into_iter()
                    .rev()
                    .map(|node| [&path[..], &[node]].concat()),
            );
        }
        paths
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equal_costs_give_several_paths() {
        let topology = Topology::of("a-b a-b a-c b-d c-d a-d x-y").cost("a", "d", 21);
        let ports =
            |to| Vec::from_iter(topology.next_hops("a", to).iter().map(|hop| hop.local.port));
        assert_eq!(ports("d"), [2, 3, 4]);
        assert_eq!(
            topology.shortest_paths("a", "d", 8),
            [["b", "d"], ["c", "d"]]
        );
        assert_eq!(topology.shortest_paths("a", "d", 1), [["b", "d"]]);
        assert!(ports("x").is_empty() && topology.shortest_paths("a", "x", 8).is_empty());
    }
}
