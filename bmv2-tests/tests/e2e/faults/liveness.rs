//! Probes that go out on a segment list and come back on its reverse path.

use std::time::Duration;

use p4pcc_pcep::Operational::{Active, Down};

use super::path_states;
use crate::support::*;

/// Two ways from a to z, each with a link that is not a's own. Only a probes.
const LINKS: &str = "a-b a-c b-z c-z";
const PROBING: &str = "liveness = { enabled = true, interval = '100ms', multiplier = 10 }";
/// Longer than it takes to declare a path dead.
const STALL: Duration = Duration::from_millis(1200);

fn both_ways(policy: Policy, ways: [(Route, Route); 2]) -> Policy {
    let pair = |policy: Policy, (id, (forward, reverse)): (u32, (Route, Route))| {
        (policy.route(forward.id(id).opposite([id + 10])))
            .route(reverse.id(id + 10).reverse().opposite([id]))
    };
    (1..).zip(ways).fold(policy.color(100), pair)
}

/// `states` are those of the two forward paths.
fn await_paths(pcc: &Pcc, states: [p4pcc_pcep::Operational; 2]) -> anyhow::Result<()> {
    let forward = |lsp: &_| path_states(lsp).into_iter().step_by(2);
    pcc.await_lsp("probed", |lsp| forward(lsp).eq(states))
        .map(drop)
}

fn a_far_failure_takes_the_path_out_until_it_recovers(net: &Network, policy: &Policy) -> Outcome {
    let (pcc, packet) = (net.pcc("a")?, Packet::to(net.topology["z"].host()));
    let await_ports = |ports: &[u32]| {
        eventually(|| {
            let out = net.send("a", HOST, packet.flows(24))?;
            out.exactly_once_at(&[("z", HOST)])?;
            let segments = |seen: &Seen| seen.packet.labels().len() + seen.packet.sids().len();
            ensure!(
                out.leaving("a").all(|seen| segments(seen) == 2),
                "not on the policy"
            );
            let used = out.ports("a").0;
            ensure!(used.keys().eq(ports), "{used:?}");
            Ok(())
        })
    };
    pcc.install(policy)?;
    await_ports(&[2, 3])?;

    // Probes that a stalled switch does not send say nothing about their paths.
    let reports = pcc.reports().len();
    net.switch("a").hang()?;
    std::thread::sleep(STALL);
    net.switch("a").resume()?;
    pcc.update(policy)?;
    assert_eq!(pcc.reports().len(), reports + 1);
    await_paths(&pcc, [Active, Active])?;

    // The far end needs no responder, nor even an agent.
    ["b", "c", "z"]
        .iter()
        .for_each(|node| net.agent(node).kill());
    net.link_between("b", "z").cut();
    await_paths(&pcc, [Down, Active])?;
    await_ports(&[3])?;

    // A restart does not put traffic back on the dead path.
    let traffic = net.traffic("a", HOST, packet.flows(6))?;
    let pcc = net.restart("a")?;
    await_paths(&pcc, [Down, Active])?;
    net.link_between("b", "z").mend();
    await_paths(&pcc, [Active, Active])?;
    traffic.stop()?.exactly_once_at(&[("z", HOST)])?;
    await_ports(&[2, 3])?;

    // With no path left the policy is down, and its probes go on.
    net.link_between("b", "z").cut();
    net.link_between("c", "z").cut();
    super::await_state(&pcc, "probed", Down)?;
    net.link_between("b", "z").mend();
    await_paths(&pcc, [Active, Down])?;
    await_ports(&[2])?;
    Ok(())
}

#[test]
fn sr_mpls_paths_are_probed() -> Outcome {
    let topology = Topology::of(LINKS);
    let z = topology["z"].router_id;
    let builder = network(topology).steer("a", "z", 100, z);
    let net = builder.config("a", PROBING).start()?;
    let way = |via| {
        let route = |end| Route::of(net.topology.sids(&format!("{via} {end}")));
        (route("z"), route("a"))
    };
    let policy = both_ways(Policy::new("probed", z), ["b", "c"].map(way));
    a_far_failure_takes_the_path_out_until_it_recovers(&net, &policy)
}

#[test]
fn srv6_paths_are_probed() -> Outcome {
    let topology = Topology::of(LINKS);
    let z = topology["z"].router_id_v6();
    let builder = network(topology).srv6().steer("a", "z", 100, z);
    let net = builder.config("a", PROBING).start()?;
    let way = |via| {
        let route = |end| Route::of([via, end].map(|node| net.topology[node].end_sid));
        (route("z"), route("a"))
    };
    let policy = both_ways(Policy::new("probed", z), ["b", "c"].map(way));
    a_far_failure_takes_the_path_out_until_it_recovers(&net, &policy)
}

#[test]
fn probes_are_off_by_default_and_carry_both_stacks() -> Outcome {
    let net = headend().start()?;
    let (agent, pcc) = (net.agent(HEADEND), net.pcc(HEADEND)?);
    let policy = gold()
        .route(Route::of([16002, 16009]).opposite([2]))
        .route(Route::of([16003, 16001]).reverse().opposite([1]))
        .route([16004]);
    pcc.install(&policy)?;
    super::await_shares(&net, &[(2, 1), (4, 1)])?;
    assert_eq!(net.take_frames(), []);

    agent.add_config("liveness = { enabled = true, interval = '10ms', multiplier = 2 }")?;
    agent.reload()?;

    let probe = net.await_frame(|_| true)?;
    let stack = probe.packet[14..30].as_chunks().0.iter();
    let labels = Vec::from_iter(stack.map(|entry| u32::from_be_bytes(*entry) >> 12));
    assert_eq!((probe.port, labels), (2, vec![16002, 16009, 16003, 16001]));
    // Nothing answers here, and the path with no reverse path is not judged.
    super::await_shares(&net, &[(4, 1)])?;

    agent.add_config("liveness.enabled = false")?;
    agent.reload()?;
    super::await_shares(&net, &[(2, 1), (4, 1)])?;
    Ok(())
}
