//! Shortest-path trees, as the replication segments that make them.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};

use super::paths::Distances;
use super::{LinkEnd, Topology};

/// The replication segments of one tree instance, by node.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TreePlan(pub BTreeMap<String, Replication>);

/// What one node does with the tree's packets.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Replication {
    /// Hops from the root.
    pub depth: usize,
    pub delivers: bool,
    /// For each downstream replication node, the links that lead to it as (local, remote) ends.
    /// There are several where the nodes in between do not replicate.
    pub branches: BTreeMap<String, Vec<(LinkEnd, LinkEnd)>>,
}

impl TreePlan {
    /// The segments, each after all those downstream of it.
    pub fn leaves_first(&self) -> Vec<(&str, &Replication)> {
        let mut order: Vec<_> = self
            .0
            .iter()
            .map(|(node, plan)| (node.as_str(), plan))
            .collect();
        order.sort_by_key(|(_, plan)| std::cmp::Reverse(plan.depth));
        order
    }
}

impl Topology {
    /// The shortest-path tree. Ties go to the link listed first, whatever the leaves are, so
    /// adding or removing a leaf never moves another.
    pub fn tree(&self, root: &str, leaves: &[impl AsRef<str>]) -> Result<TreePlan> {
        for name in leaves.iter().map(AsRef::as_ref).chain([root]) {
            let node = self
                .get(name)
                .with_context(|| format!("no node named {name:?}"))?;
            ensure!(
                node.replicates,
                "{name:?} does not replicate, so it cannot be a root or a leaf"
            );
        }
        let distances = Distances::new(self, root);
        let mut plan = BTreeMap::from([(root.to_owned(), Replication::default())]);
        for leaf in leaves.iter().map(AsRef::as_ref) {
            let mut upward = Vec::new();
            let mut at = leaf;
            while at != root {
                let hop = distances.next_hops(at).into_iter().next();
                let hop = hop.with_context(|| format!("no path from {root:?} to {leaf:?}"))?;
                upward.push(hop);
                at = &hop.remote.node;
            }

            let mut links = Vec::new();
            for (depth, hop) in (1..).zip(upward.iter().rev()) {
                let next = hop.local.node.as_str();
                links.push((hop.remote.clone(), hop.local.clone()));
                if self[next].replicates {
                    let upstream = plan.entry(at.into()).or_default();
                    upstream
                        .branches
                        .insert(next.into(), std::mem::take(&mut links));
                    plan.entry(next.into()).or_default().depth = depth;
                    at = next;
                }
            }
            plan.entry(leaf.into()).or_default().delivers = true;
        }
        Ok(TreePlan(plan))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_that_does_not_replicate_is_passed_through() {
        let topology = Topology::of("r-b b-n n-x n-y r-z").not_replicating("n");
        let plan = topology.tree("r", &["x", "b", "y"]).unwrap();
        let order: Vec<_> = plan.leaves_first().iter().map(|(node, _)| *node).collect();
        assert_eq!(order, ["x", "y", "b", "r"]);

        let bud = &plan.0["b"];
        assert!(bud.delivers && !plan.0["r"].delivers);
        let way = |to: &str| Vec::from_iter(bud.branches[to].iter().map(|link| &link.1.node));
        assert_eq!(way("x"), ["n", "x"]);
        assert_eq!(way("y"), ["n", "y"]);
    }

    #[test]
    fn impossible_leaves_are_named() {
        let topology = Topology::of("r-n x-y").not_replicating("n");
        let error = |leaf| topology.tree("r", &[leaf]).unwrap_err().to_string();
        assert_eq!(error("x"), r#"no path from "r" to "x""#);
        assert_eq!(error("q"), r#"no node named "q""#);
        assert!(error("n").starts_with(r#""n" does not replicate"#));
    }
}
