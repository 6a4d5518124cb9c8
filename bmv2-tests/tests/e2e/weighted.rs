//! Weighted segment lists.

use crate::support::*;

on_both_planes![
    a_coloured_route_splits_flows_by_weight,
    a_binding_sid_splits_flows_by_weight_and_keeps_the_labels_under_it,
    a_flow_keeps_to_one_path,
    a_hundred_updates_under_traffic_lose_and_double_nothing,
    the_largest_weights_are_reduced_and_weight_zero_carries_nothing,
    a_tiny_weight_beside_a_huge_one_still_carries_something,
    deleting_a_policy_frees_its_binding_sid_and_returns_its_route_to_the_endpoints_sid,
];

fn one_two_five() -> Policy {
    gold()
        .path(1, [16002, 16009])
        .path(2, [16003, 16009])
        .path(5, [16004, 16020, 16009])
}

fn expect_one_two_five(plane: Plane, out: &Capture, rest: &[u32]) -> anyhow::Result<()> {
    let stack = |labels: &[u32]| [labels, rest].concat();
    out.exactly_once()?;
    plane.stacks(out, HEADEND).expect([
        ((2, stack(&[16002, 16009])), 1),
        ((3, stack(&[16003, 16009])), 2),
        ((4, stack(&[16004, 16020, 16009])), 5),
    ])
}

fn a_coloured_route_splits_flows_by_weight(plane: Plane) -> Outcome {
    let net = plane.headend().start()?;
    net.pcc(HEADEND)?.install(&plane.of(one_two_five()))?;

    let out = net.send(HEADEND, 1, customer().flows(4000))?;

    expect_one_two_five(plane, &out, &[])?;
    for Seen { port, packet, .. } in out.delivered() {
        assert_eq!(packet.source_mac, Mac([2, 0, 0, 0, 0, *port as u8]));
        assert_eq!(packet.destination_mac, Mac([2, 0, 0, 0, *port as u8, 2]));
    }
    Ok(())
}

fn a_binding_sid_splits_flows_by_weight_and_keeps_the_labels_under_it(plane: Plane) -> Outcome {
    let net = plane.headend().start()?;
    net.pcc(HEADEND)?.install(&plane.of(one_two_five()))?;

    let ipv6 = Packet::to(ip("2001:db8:99::1"));
    expect_one_two_five(
        plane,
        &net.send(HEADEND, 1, plane.under(ipv6, [GOLD]).flows(4000))?,
        &[],
    )?;
    expect_one_two_five(
        plane,
        &net.send(HEADEND, 1, plane.under(customer(), [GOLD, 777]).flows(4000))?,
        &[777],
    )?;
    Ok(())
}

fn a_flow_keeps_to_one_path(plane: Plane) -> Outcome {
    let net = plane.headend().start()?;
    net.pcc(HEADEND)?.install(&plane.of(one_two_five()))?;

    // Within a flow, everything but the 5-tuple varies.
    let vary = |packet: Packet| {
        let n = packet.sequence as u8;
        Packet {
            padding: u16::from(n) * 50,
            ..packet.ttl(10 + n).dscp(n)
        }
    };
    let flows = customer().flows(50);
    let out = net.send(
        HEADEND,
        1,
        flows.iter().flat_map(|flow| flow.repeated(10)).map(vary),
    )?;

    out.exactly_once()?;
    let ports = out.port_of_flows(HEADEND);
    assert!(
        out.delivered()
            .all(|seen| seen.port == ports[&seen.packet.flow])
    );
    assert_eq!(out.ports(HEADEND).0.len(), 3);
    Ok(())
}

#[test]
fn two_switches_in_series_both_spread_flows() -> Outcome {
    // Plain IP, so that both switches hash the very same fields.
    let net = network(Topology::of("a-b a-c b-d b-d c-d c-d")).start()?;

    for host in [net.topology["d"].host(), net.topology["d"].host_v6()] {
        let out = net.send("a", HOST, Packet::to(host).flows(4000))?;

        out.exactly_once_at(&[("d", HOST)])?;
        out.ports("a").expect([(2, 1), (3, 1)])?;
        // Each sees half of the flows, so chance alone strays further.
        out.ports("b").expect_within(4.5, [(3, 1), (4, 1)])?;
        out.ports("c").expect_within(4.5, [(3, 1), (4, 1)])?;
    }
    Ok(())
}

#[test]
fn two_policies_in_series_both_keep_their_weights() -> Outcome {
    let topology = Topology::of("a-b a-c b-m c-m m-d m-e d-z e-z");
    let z = topology["z"].clone();
    let net = network(topology)
        .steer("a", "z", 100, z.router_id)
        .start()?;
    let sids = |names| net.topology.sids(names);
    let onward = Policy::new("onward", z.router_id).binding_sid(GOLD);
    net.pcc("m")?
        .install(&onward.path(1, sids("d z")).path(3, sids("e z")))?;
    let by = |names| [sids(names), vec![GOLD]].concat();
    let first = Policy::new("first", z.router_id).color(100);
    net.pcc("a")?
        .install(&first.path(1, by("b m")).path(3, by("c m")))?;

    let out = net.send("a", HOST, Packet::to(z.host()).flows(4000))?;

    out.exactly_once_at(&[("z", HOST)])?;
    let (first, second) = (out.port_of_flows("a"), out.port_of_flows("m"));
    let routes: Shares<_> = first
        .iter()
        .map(|(flow, &port)| (port, second[flow]))
        .collect();
    routes.expect([((2, 4), 1), ((2, 5), 3), ((3, 4), 3), ((3, 5), 9)])?;
    Ok(())
}

fn a_hundred_updates_under_traffic_lose_and_double_nothing(plane: Plane) -> Outcome {
    let net = plane.headend().start()?;
    let pcc = net.pcc(HEADEND)?;
    // Weights, labels, ports and the number of paths all change.
    let version = |n: u32| {
        let path =
            |policy: Policy, k| policy.path(1 + (n + k) % 5, [16002 + (n + k) % 3, 17000 + n]);
        (0..=n % 3).fold(gold(), path)
    };
    pcc.install(&plane.of(version(0)))?;
    let packets = (0..32).map(|flow| match flow % 2 {
        0 => customer().flow(flow),
        _ => plane.under(customer().flow(flow), [GOLD]),
    });

    let traffic = net.traffic(HEADEND, 1, packets)?;
    for n in 1..=100 {
        pcc.update(&plane.of(version(n)))?;
        traffic.await_round()?;
    }
    let out = traffic.stop()?;

    out.exactly_once()?;
    // A packet that fell back to the endpoint's SID would have no second label.
    let versions: Shares<_> = out
        .delivered()
        .map(|seen| plane.labels(&seen.packet).get(1).copied())
        .collect();
    assert!(versions.0.into_keys().eq((17000..=17100).map(Some)));
    assert!(
        out.delivered()
            .all(|seen| plane.labels(&seen.packet)[0] == 16000 + seen.port)
    );
    Ok(())
}

#[test]
fn twelve_labels_are_pushed() -> Outcome {
    let net = headend().start()?;
    let labels = Vec::from_iter([16003].into_iter().chain(17001..=17011));
    net.pcc(HEADEND)?.install(&gold().path(1, labels.clone()))?;

    let out = net.send(HEADEND, 1, [customer()])?;
    assert_eq!(
        (out.only()?.port, out.only()?.packet.labels()),
        (3, labels.clone())
    );

    let out = net.send(HEADEND, 1, [customer().under([GOLD, 7001, 7002])])?;
    assert_eq!(
        out.only()?.packet.labels(),
        [labels, vec![7001, 7002]].concat()
    );
    Ok(())
}

fn the_largest_weights_are_reduced_and_weight_zero_carries_nothing(plane: Plane) -> Outcome {
    let net = plane.headend().start()?;
    let policy = gold()
        .path(u32::MAX, [16002])
        .path(0, [16003])
        .path(u32::MAX / 3, [16004]);
    net.pcc(HEADEND)?.install(&plane.of(policy))?;

    let out = net.send(HEADEND, 1, customer().flows(4000))?;

    out.exactly_once()?;
    out.ports(HEADEND).expect([(2, 3), (4, 1)])?;
    Ok(())
}

fn a_tiny_weight_beside_a_huge_one_still_carries_something(plane: Plane) -> Outcome {
    let net = plane.headend().start()?;
    net.pcc(HEADEND)?
        .install(&plane.of(gold().path(u32::MAX, [16002]).path(1, [16003])))?;

    let ports = net.send(HEADEND, 1, customer().flows(4000))?.ports(HEADEND);

    ports.expect([(2, u32::MAX), (3, 1)])?;
    assert!(ports.count(&3) > 0);
    Ok(())
}

fn deleting_a_policy_frees_its_binding_sid_and_returns_its_route_to_the_endpoints_sid(
    plane: Plane,
) -> Outcome {
    let net = plane.headend().start()?;
    let pcc = net.pcc(HEADEND)?;
    pcc.install(&plane.of(gold().path(1, [16004, 16009])))?;

    let traffic = net.traffic(HEADEND, 1, customer().flows(16))?;
    pcc.delete("gold")?;
    traffic.stop()?.exactly_once()?;

    net.send(HEADEND, 1, [plane.under(customer(), [GOLD])])?
        .dropped()?;
    let out = net.send(HEADEND, 1, customer().flows(4000))?;
    plane
        .stacks(&out, HEADEND)
        .expect([((2, vec![16009]), 1), ((3, vec![16009]), 1)])?;
    Ok(())
}
