//! Making the PCCs hold what a scenario says, starting from whatever they have reported.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use p4pcc_pcep::{
    AssociationType, EndPoints, ExtendedId, LeafType, Lsp, Message, Open, PathSetupType, PlspId,
    Record, Srp, SrpId,
};

use super::{Change, Intent, Pcc, Policy, Route, Tree, TreePath, compute, deletion};
use crate::scenario::{PolicySpec, Scenario, Sid, TreeSpec};

/// How long packets get to leave an instance that is no longer active.
const DRAIN: Duration = Duration::from_millis(500);
/// Requests in flight to one PCC. FRR's pathd loses some of a burst of 1,000.
const BURST: usize = 250;

/// Sessions by the name of their node.
type Pccs = BTreeMap<String, Pcc>;

#[derive(Default)]
pub struct Controller {
    /// The policies that were accepted, and by which session; by headend and name.
    accepted: HashMap<(String, String), (Pcc, PolicySpec)>,
}

/// What a round did, beside sending the requests whose reports speak for themselves.
#[derive(Debug, Default)]
pub struct Round {
    pub notes: Vec<String>,
    /// What is not as the scenario says, and why. Another round tries again.
    pub faults: BTreeSet<String>,
}

impl Round {
    fn check<T>(&mut self, subject: impl AsRef<str>, outcome: Result<T>) -> Option<T> {
        outcome
            .map_err(|error| {
                self.faults
                    .insert(format!("{}: {error:#}", subject.as_ref()))
            })
            .ok()
    }
}

impl Controller {
    /// Installs, updates and deletes until the synchronised `pccs` agree with the scenario.
    pub fn converge(&mut self, scenario: &Scenario, pccs: &Pccs) -> Round {
        let mut round = Round::default();
        self.accepted.retain(|(node, name), (pcc, _)| {
            pccs.get(node) == Some(pcc) && pcc.plsp_id(name).is_ok()
        });
        for (node, pcc) in pccs {
            let outcome = delete_unwanted(scenario, node, pcc)
                .and_then(|()| self.policies(scenario, node, pcc, &mut round))
                .and_then(|()| delegated_policies(scenario, node, pcc));
            round.check(node, outcome);
        }
        trees(scenario, pccs, &mut round);
        round
    }

    fn policies(
        &mut self,
        scenario: &Scenario,
        node: &str,
        pcc: &Pcc,
        round: &mut Round,
    ) -> Result<()> {
        let open = pcc.open()?;
        let mut due = Vec::new();
        for spec in scenario.policies.iter().filter(|spec| spec.headend == node) {
            let accepted = self
                .accepted
                .get(&(node.into(), spec.name.clone()))
                .map(|(_, spec)| spec);
            if accepted != Some(spec) {
                let subject = format!("policy {} at {node}", spec.name);
                if !compute::takes_weights(&open) && spec.paths.len() > 1 {
                    round.notes.push(format!(
                        "{subject}: the PCC takes no weighted paths, so it gets the heaviest one"
                    ));
                }
                let request = request(spec, accepted, pcc, &open);
                due.extend(
                    round
                        .check(&subject, request)
                        .map(|request| (spec, subject, request)),
                );
            }
        }
        for burst in due.chunks(BURST) {
            let answers = pcc.ask_all(burst.iter().map(|(.., request)| request.clone()))?;
            for ((spec, subject, _), answer) in burst.iter().zip(answers) {
                if round.check(subject, answer.report()).is_some() {
                    self.accepted.insert(
                        (node.into(), spec.name.clone()),
                        (pcc.clone(), PolicySpec::clone(spec)),
                    );
                }
            }
        }
        Ok(())
    }
}

/// The PCInitiate or PCUpd for a policy. What an update cannot change is deleted first.
fn request(
    spec: &PolicySpec,
    accepted: Option<&PolicySpec>,
    pcc: &Pcc,
    open: &Open,
) -> Result<Message> {
    let policy = policy(spec, open)?;
    let Some(report) = pcc.lsp(&spec.name) else {
        return Ok(policy.initiate());
    };
    take_over(pcc, &report)?;
    let is_same_policy = match (accepted, identity(&report)) {
        _ if report.is_p2mp() => false,
        (Some(old), _) => {
            (old.color, old.endpoint, old.is_srv6()) == (spec.color, spec.endpoint, spec.is_srv6())
                && (old.binding_sid.is_none() || spec.binding_sid.is_some())
        }
        (None, Some((color, endpoint))) => (Some(color), endpoint) == (spec.color, spec.endpoint),
        (None, None) => report
            .lsp
            .identifiers
            .as_ref()
            .is_none_or(|ids| ids.endpoint == spec.endpoint),
    };
    if is_same_policy {
        return Ok(policy.update(report.lsp.plsp_id));
    }
    pcc.delete(&spec.name)?;
    Ok(policy.initiate())
}

fn identity(report: &Record) -> Option<(u32, IpAddr)> {
    match report.association(AssociationType::SrPolicy)?.extended_id {
        Some(ExtendedId::Policy { color, endpoint }) => Some((color.get(), endpoint)),
        _ => None,
    }
}

/// The policy in the form that this PCC has negotiated.
fn policy(spec: &PolicySpec, open: &Open) -> Result<Policy> {
    let setup = if spec.is_srv6() {
        PathSetupType::Srv6
    } else {
        PathSetupType::Sr
    };
    ensure!(
        open.supports(setup),
        "the PCC does not offer {}",
        if spec.is_srv6() { "SRv6" } else { "SR-MPLS" }
    );
    let mut policy = Policy::new(&spec.name, spec.endpoint).preference(spec.preference);
    if let Some(color) = spec.color {
        policy = policy.color(color);
    }
    if !open.association_types.contains(&AssociationType::SrPolicy) {
        policy = policy.cisco();
    }
    policy = match spec.binding_sid {
        Some(Sid::Label(label)) => policy.binding_sid(label),
        Some(Sid::Srv6(sid)) => policy.srv6_binding_sid(sid),
        None => policy,
    };
    if compute::takes_weights(open) {
        return Ok(spec.paths.iter().fold(policy, |policy, (weight, sids)| {
            policy.path(*weight, route(sids))
        }));
    }
    let (_, heaviest) = spec
        .paths
        .iter()
        .rev()
        .max_by_key(|(weight, _)| weight)
        .context("no path")?;
    Ok(policy.route(route(heaviest)).bare())
}

fn route(sids: &[Sid]) -> Route {
    let hop = |sid: &Sid| match *sid {
        Sid::Label(label) => Route::of([label]).ero,
        Sid::Srv6(sid) => Route::of([sid]).ero,
    };
    Vec::from_iter(sids.iter().flat_map(hop)).into()
}

/// Asks for an LSP that was orphaned while no PCE was there (RFC 8281 §6).
fn take_over(pcc: &Pcc, report: &Record) -> Result<()> {
    match report.lsp {
        Lsp { delegate: true, .. } => Ok(()),
        Lsp { create: false, .. } => {
            bail!("the PCC has an LSP of this name in its own configuration")
        }
        Lsp { plsp_id, .. } => {
            let setup = report
                .srp
                .as_ref()
                .and_then(|srp| srp.path_setup)
                .unwrap_or(PathSetupType::Sr);
            let lsp = Lsp {
                plsp_id,
                name: pcc.name(plsp_id),
                delegate: true,
                administrative: true,
                ..Lsp::default()
            };
            let request = Record {
                srp: Some(Srp::new(SrpId(0), setup)),
                lsp,
                ..Record::default()
            };
            pcc.ask(request.initiate())?
                .report()
                .map(drop)
                .context("cannot take the LSP over")
        }
    }
}

/// Whether this is a replication segment on its own, and not the root's candidate path.
fn is_segment(report: &Record) -> bool {
    report.cci.is_some() && report.association(AssociationType::P2mpSrPolicy).is_none()
}

/// The LSPs that a PCE created and that are now ours.
fn ours(pcc: &Pcc, select: impl Fn(&Record) -> bool) -> BTreeSet<PlspId> {
    let reports = pcc
        .lsps()
        .into_iter()
        .filter(|report| report.lsp.create && report.lsp.delegate && select(report));
    reports.map(|report| report.lsp.plsp_id).collect()
}

fn delete(pcc: &Pcc, ids: BTreeSet<PlspId>) -> Result<()> {
    for burst in Vec::from_iter(ids).chunks(BURST) {
        for answer in pcc.ask_all(burst.iter().copied().map(deletion))? {
            answer.report().context("deletion")?;
        }
    }
    Ok(())
}

/// Deletes the candidate paths that the scenario does not have.
fn delete_unwanted(scenario: &Scenario, node: &str, pcc: &Pcc) -> Result<()> {
    let policies = scenario
        .policies
        .iter()
        .filter(|spec| spec.headend == node)
        .map(|spec| &spec.name);
    let trees = scenario
        .trees
        .iter()
        .filter(|spec| spec.root == node)
        .map(|spec| &spec.name);
    let wanted: BTreeSet<_> = policies
        .chain(trees)
        .filter_map(|name| pcc.plsp_id(name).ok())
        .collect();
    delete(
        pcc,
        ours(pcc, |report| {
            !is_segment(report) && !wanted.contains(&report.lsp.plsp_id)
        }),
    )
}

/// Gives shortest paths to the PCC's own delegated policies that have none.
fn delegated_policies(scenario: &Scenario, node: &str, pcc: &Pcc) -> Result<()> {
    let open = pcc.open()?;
    for report in pcc.lsps() {
        let Lsp {
            plsp_id,
            delegate: true,
            create: false,
            identifiers: Some(ref ends),
            ..
        } = report.lsp
        else {
            continue;
        };
        if report.is_p2mp()
            || report
                .paths
                .iter()
                .any(|path| path.attrib.is_some() || !path.ero.is_empty())
        {
            continue;
        }
        let setup = report
            .srp
            .as_ref()
            .and_then(|srp| srp.path_setup)
            .unwrap_or(PathSetupType::Sr);
        let paths = compute::shortest(&scenario.topology, node, ends.endpoint, Some(setup), &open);
        if !paths.is_empty() {
            let lsp = Lsp {
                delegate: true,
                administrative: true,
                ..Lsp::default()
            };
            let request = Record {
                srp: Some(Srp::new(SrpId(0), setup)),
                lsp,
                paths,
                ..Record::default()
            };
            pcc.ask(request.update(plsp_id))?.report()?;
        }
    }
    Ok(())
}

fn trees(scenario: &Scenario, pccs: &Pccs, round: &mut Round) {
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
        let is_gone = |held: p4pcc_pcep::P2mpInstance| {
            Some(
                !trees_of
                    .get(&scenario.topology.owner(held.root)?.name)?
                    .contains(&held.tree),
            )
        };
        is_segment(report) && report.lsp.instance.and_then(is_gone) == Some(true)
    })
}
