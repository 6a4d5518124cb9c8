//! The scenario's trees, and those that roots delegate.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use p4pcc_pcep::{EndPoints, LeafType, P2mpInstance, PlspId};

use super::{Pccs, Round, delete, is_segment, ours, take_over};
use crate::pce::{Change, Intent, Pcc, Tree, TreePath};
use crate::scenario::{Scenario, TreeSpec};

/// How long packets get to leave an instance that is no longer active.
const DRAIN: Duration = Duration::from_millis(500);

pub(super) fn converge(scenario: &Scenario, pccs: &Pccs, round: &mut Round) {
    let mut converged = Vec::new();
    let mut must_drain = false;
    for spec in scenario
        .trees
        .iter()
        .cloned()
        .chain(delegated_trees(scenario, pccs, round))
    {
        let subject = format!("tree {} at {}", spec.name, spec.root);
        let Some((tree, change)) = round.check(&subject, tree(scenario, pccs, &spec)) else {
            continue;
        };
        match change {
            Change::None => {}
            Change::InPlace(instance) => round.notes.push(format!(
                "{subject}: instance {instance} reaches {}",
                spec.leaves.join(", ")
            )),
            Change::SwitchedOver(instance) => {
                must_drain = true;
                round.notes.push(format!(
                    "{subject}: instance {instance} has taken over, and reaches {}",
                    spec.leaves.join(", ")
                ));
            }
        }
        converged.push((subject, tree));
    }
    if must_drain {
        std::thread::sleep(DRAIN);
    }
    for (subject, tree) in converged {
        round.check(subject, tree.sweep());
    }
    for (node, pcc) in pccs {
        round.check(node, delete(pcc, stray_segments(scenario, pccs, pcc)));
    }
}

fn tree(scenario: &Scenario, pccs: &Pccs, spec: &TreeSpec) -> Result<(Tree, Change)> {
    let plan = scenario.topology.tree(&spec.root, &spec.leaves)?;
    let absent = Vec::from_iter(
        plan.0
            .keys()
            .filter(|node| !pccs.contains_key(*node))
            .map(String::as_str),
    );
    ensure!(absent.is_empty(), "waiting for {}", absent.join(", "));

    let (root, root_id) = (&pccs[&spec.root], scenario.topology[&spec.root].router_id);
    ensure!(
        root.open()?.p2mp.is_some(),
        "{} does not support SR P2MP",
        spec.root
    );
    if let Some(report) = root.lsp(&spec.name) {
        take_over(root, &report)?;
        let held_id = report.lsp.instance.map(|held| held.tree.get());
        if held_id.is_none() || spec.tree_id.is_some_and(|id| Some(id) != held_id) {
            root.delete(&spec.name)?;
        }
    }
    if root.plsp_id(&spec.name).is_err() {
        root.ask(
            TreePath::new(&spec.name, root_id)
                .tree_id(spec.tree_id.unwrap_or(0))
                .initiate(),
        )?
        .report()?;
    }
    let tree = Tree::existing(pccs, &spec.name, &spec.root)?;
    for pcc in pccs.values() {
        let orphans = pcc
            .lsps()
            .into_iter()
            .filter(|report| !report.lsp.delegate && is_segment(report));
        for report in orphans.filter(|report| {
            report
                .lsp
                .instance
                .is_some_and(|held| (held.root, held.tree) == tree.id())
        }) {
            take_over(pcc, &report)?;
        }
    }
    let change = tree.converge(&scenario.topology, &spec.leaves)?;
    Ok((tree, change))
}

/// The trees that roots have in their own configuration (SR P2MP §4.3.2).
fn delegated_trees(scenario: &Scenario, pccs: &Pccs, round: &mut Round) -> Vec<TreeSpec> {
    let mut specs = BTreeMap::new();
    for (node, pcc) in pccs {
        for report in pcc
            .lsps()
            .iter()
            .filter(|report| report.is_p2mp() && report.lsp.delegate && !report.lsp.create)
        {
            let name = pcc.name(report.lsp.plsp_id).unwrap_or_default().to_string();
            if scenario
                .trees
                .iter()
                .any(|spec| (&spec.root, &spec.name) == (node, &name))
            {
                continue;
            }
            let addresses = report.end_points.iter().flat_map(|ends| match ends {
                EndPoints::P2mp {
                    leaf_type, leaves, ..
                } if *leaf_type != LeafType::Remove => &leaves[..],
                _ => &[],
            });
            let owner = |&leaf| {
                Ok(scenario
                    .topology
                    .owner(leaf)
                    .with_context(|| format!("no node has the router id {leaf}"))?
                    .name
                    .clone())
            };
            if let Some(leaves) = round.check(
                format!("tree {name} at {node}"),
                addresses.map(owner).collect(),
            ) {
                specs.insert(
                    (node, name.clone()),
                    TreeSpec {
                        name,
                        root: node.clone(),
                        leaves,
                        tree_id: None,
                    },
                );
            }
        }
    }
    specs.into_values().collect()
}

/// The segments of trees that their root no longer has. A root that is away may still have them.
fn stray_segments(scenario: &Scenario, pccs: &Pccs, pcc: &Pcc) -> BTreeSet<PlspId> {
    let mut trees_of = HashMap::new();
    for (node, root) in pccs {
        let trees = root
            .lsps()
            .into_iter()
            .filter(|report| !is_segment(report))
            .filter_map(|report| report.lsp.instance);
        trees_of.insert(node, BTreeSet::from_iter(trees.map(|held| held.tree)));
    }
    ours(pcc, |report| {
        let is_gone = |held: P2mpInstance| {
            Some(
                !trees_of
                    .get(&scenario.topology.owner(held.root)?.name)?
                    .contains(&held.tree),
            )
        };
        is_segment(report) && report.lsp.instance.and_then(is_gone) == Some(true)
    })
}
