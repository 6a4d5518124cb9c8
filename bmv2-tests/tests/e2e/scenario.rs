//! The lab PCE following a scenario.

use p4pcc_lab::scenario::Scenario;
use p4pcc_pcep::Message;

use crate::support::*;

fn converge(
    controller: &mut Controller,
    scenario: &Scenario,
    net: &Network,
) -> Outcome<Vec<String>> {
    let round = controller.converge(scenario, &net.pccs()?);
    assert!(round.faults.is_empty(), "{:?}", round.faults);
    Ok(round.notes)
}

#[test]
fn the_manuals_scenario_is_installed_taken_up_by_a_new_pce_changed_and_removed() -> Outcome {
    let manual = include_str!("../../../docs/lab.md");
    let example = manual
        .split("```toml")
        .nth(1)
        .and_then(|rest| rest.split("```").next());
    let mut scenario = Scenario::parse(example.context("no example")?, "lab.md")?;
    let video = Packet::to(ip("232.1.1.1"));
    let net = network(scenario.topology.clone())
        .multicast("a", video.ip.source, video.ip.destination, "tv")
        .start()?;
    let start = net.snapshot()?;
    let ports = || {
        anyhow::Ok(
            net.send("a", HOST, customer().under([100_100]).flows(2000))?
                .ports("a"),
        )
    };

    let notes = converge(&mut Controller::default(), &scenario, &net)?;
    assert_eq!(notes, ["tree tv at a: instance 1 reaches b, c"]);
    ports()?.expect([(2, 1), (3, 3)])?;
    net.send("a", HOST, video.flows(10))?
        .exactly_once_at(&[("b", HOST), ("c", HOST)])?;

    let installed = net.snapshot()?;
    net.pce.sessions().iter().for_each(Pcc::disconnect);
    let mut controller = Controller::default();
    assert_eq!(converge(&mut controller, &scenario, &net)?, [""; 0]);
    assert_eq!(net.snapshot()?, installed);

    scenario.policies[0].paths[0].0 = 9;
    scenario.trees[0].leaves.pop();
    assert_eq!(
        converge(&mut controller, &scenario, &net)?,
        ["tree tv at a: instance 1 reaches b"]
    );
    ports()?.expect([(2, 3), (3, 1)])?;
    net.send("a", HOST, video.flows(10))?
        .exactly_once_at(&[("b", HOST)])?;

    (scenario.policies, scenario.trees) = Default::default();
    converge(&mut controller, &scenario, &net)?;
    net.await_snapshot(&start)?;
    assert!(net.pccs()?.values().all(|pcc| pcc.lsps().is_empty()));
    Ok(())
}

#[test]
fn a_tree_from_the_roots_configuration_is_computed() -> Outcome {
    let topology = Topology::of("r-t t-x t-y");
    let video = Packet::to(ip("232.1.1.1"));
    let policy =
        "multicast.policy = [{ name = 'tv', tree-id = 7, leaves = ['192.0.2.3', '192.0.2.4'] }]";
    let net = network(topology.clone())
        .config("r", policy)
        .multicast("r", video.ip.source, video.ip.destination, "tv")
        .start()?;

    converge(
        &mut Controller::default(),
        &Scenario {
            topology,
            ..Scenario::default()
        },
        &net,
    )?;

    net.send("r", HOST, video.flows(10))?
        .exactly_once_at(&[("x", HOST), ("y", HOST)])?;
    assert!(
        !net.pcc("r")?
            .messages()
            .iter()
            .any(|message| matches!(message, Message::Error(_)))
    );
    Ok(())
}
