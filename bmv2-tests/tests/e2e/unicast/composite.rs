//! Composite and per-flow candidate paths (RFC 10066 §3.5, RFC 9256 §2.2, §8.6).

use super::wire::{self, ero, lsp, path_attrib, srp, tlv};
use super::*;

on_both_planes![
    a_composite_follows_its_constituents_as_they_appear_change_and_fail,
    a_per_flow_path_steers_by_dscp
];

const ONE: Way = (2, &[16002, 17001]);
const TWO: Way = (3, &[16003, 17002]);
const THREE: Way = (4, &[16004, 17003]);

fn constituent(color: u32, (_, labels): Way) -> Policy {
    policy(&format!("color-{color}"), color).route(labels.to_vec())
}

fn a_composite_follows_its_constituents_as_they_appear_change_and_fail(plane: Plane) -> Outcome {
    let net = plane.headend().start()?;
    let pcc = net.pcc(HEADEND)?;
    let parent_has = |wanted: [Operational; 2]| {
        pcc.await_lsp("gold", |report| {
            states(&report.paths) == [(1, wanted[0]), (2, wanted[1])]
        })
    };
    let parent = gold().path(1, Route::color(1)).path(3, Route::color(2));

    assert_eq!(
        pcc.ask(plane.of(parent).initiate())?
            .report()?
            .lsp
            .operational,
        Down
    );
    // The same colour toward another endpoint is another policy.
    pcc.install(
        &plane.of(Policy::new("elsewhere", ip("192.0.2.4"))
            .color(2)
            .route([16004])),
    )?;
    takes(&net, customer(), SHORTEST_PATH)?;

    pcc.install(&plane.of(constituent(1, ONE)))?;
    parent_has([Active, Down])?;
    takes(&net, customer(), [ONE])?;

    // A constituent's own weights divide its share, however large they are.
    pcc.install(
        &plane.of(policy("color-2", 2)
            .path(200, TWO.1.to_vec())
            .path(100, THREE.1.to_vec())),
    )?;
    parent_has([Active, Active])?;
    splits(
        &net,
        plane.under(customer(), [GOLD]),
        [(ONE, 1), (TWO, 2), (THREE, 1)],
    )?;

    let traffic = net.traffic(HEADEND, 1, customer().flows(16))?;
    pcc.install(&plane.of(constituent(2, THREE).named("better").preference(200)))?;
    eventually(|| takes(&net, plane.under(customer(), [GOLD]), [ONE, THREE]))?;
    pcc.update(&plane.of(constituent(2, TWO).named("better")))?;
    eventually(|| takes(&net, plane.under(customer(), [GOLD]), [ONE, TWO]))?;
    traffic.stop()?.exactly_once()?;

    net.link(HEADEND, 2).fail()?;
    parent_has([Down, Active])?;
    takes(&net, customer(), [TWO])?;

    pcc.delete("better")?;
    pcc.delete("color-2")?;
    await_state(&pcc, "gold", Down)?;
    drops(&net, plane.under(customer(), [GOLD]))?;
    Ok(())
}

#[test]
fn composites_do_not_nest() -> Outcome {
    let net = headend().start()?;
    let pcc = net.pcc(HEADEND)?;
    pcc.install(&constituent(1, ONE))?;
    pcc.install(&constituent(2, TWO))?;
    pcc.install(&constituent(3, THREE))?;
    pcc.install(&gold().route(Route::color(1)).route(Route::color(2)))?;

    // A constituent that turns composite drops out, also when it points back at its parent.
    pcc.update(
        &policy("color-2", 2)
            .route(Route::color(3))
            .route(Route::color(100)),
    )?;
    pcc.await_lsp("gold", |report| {
        states(&report.paths) == [(1, Active), (2, Down)]
    })?;
    takes(&net, customer(), [ONE])?;

    let parent = |routes: Vec<Route>| {
        routes
            .into_iter()
            .fold(policy("other", 7), Policy::route)
            .initiate()
    };
    refuses(
        &net,
        &pcc,
        [
            (
                (19, 31),
                "color 7 is the policy's own",
                parent(vec![Route::color(7)]),
            ),
            (
                (19, 31),
                "color 1 is named twice",
                parent(vec![Route::color(1), Route::color(1)]),
            ),
            (
                (19, 31),
                "path 1: a constituent needs a color",
                parent(vec![Route::color(0)]),
            ),
            (
                (19, 31),
                "path 2: a constituent needs a color",
                parent(vec![Route::color(1), Route::default()]),
            ),
        ],
    )?;
    Ok(())
}

#[test]
fn only_the_first_color_tlv_counts() -> Outcome {
    let net = headend().start()?;
    let pcc = net.pcc(HEADEND)?;
    pcc.install(&constituent(1, ONE))?;
    pcc.install(&constituent(2, TWO))?;
    let id = pcc.install(&gold().route([16004]))?.lsp.plsp_id;

    // Class 5, with T at the top and every unassigned bit set.
    let attrib = path_attrib(
        0,
        1,
        &[tlv(67, &[2]), tlv(67, &[1]), tlv(76, &[0xffff_fffd])],
    );
    let update = wire::message(
        wire::PCUPD,
        &[srp(1), lsp(id.get(), b"gold"), attrib, ero(&[])],
    );
    pcc.ask_bytes(&update, 1)?.up()?;

    takes(&net, bound(GOLD).tc(5), [TWO])?;
    let reported = path_attrib(2, 1, &[tlv(67, &[2]), tlv(76, &[0x8000_0005])]);
    assert!(wire::contains(&pcc.received(), &reported));
    Ok(())
}

/// Class 1 into one policy, and class 5 into two.
fn per_flow(plane: Plane, pcc: &Pcc) -> anyhow::Result<Policy> {
    for (color, way) in [(1, ONE), (2, TWO), (3, THREE)] {
        pcc.install(&plane.of(constituent(color, way)))?;
    }
    let classes = gold()
        .route(Route::color(1).class(1))
        .path(1, Route::color(2).class(5))
        .path(3, Route::color(3).class(5));
    pcc.install(&plane.of(classes.clone()))?;
    Ok(classes)
}

#[test]
fn a_per_flow_path_steers_by_mpls_traffic_class() -> Outcome {
    let net = headend().start()?;
    let pcc = net.pcc(HEADEND)?;
    let classes = per_flow(Plane::Mpls, &pcc)?;

    // Under a label, the TC decides and the DSCP does not.
    takes(&net, bound(GOLD).tc(1).dscp(40), [ONE])?;
    splits(&net, bound(GOLD).tc(5), [(TWO, 1), (THREE, 3)])?;
    takes(&net, bound(GOLD).tc(7), SHORTEST_PATH)?;

    // Classes with no entry, and those whose policy is gone, follow class 0.
    pcc.update(&classes.route(Route::color(3).class(0)))?;
    takes(&net, bound(GOLD).tc(7), [THREE])?;
    pcc.delete("color-1")?;
    pcc.await_lsp("gold", |report| states(&report.paths)[0] == (1, Down))?;
    eventually(|| takes(&net, bound(GOLD).tc(1), [THREE]))?;
    Ok(())
}

fn a_per_flow_path_steers_by_dscp(plane: Plane) -> Outcome {
    let config = r#"
        forwarding.dscp-classes = { 1 = [46] }
        route = [{ prefix = "2001:db8:99::/48", color = 100, endpoint = "192.0.2.9" }]
    "#;
    let net = plane.headend().config(HEADEND, config).start()?;
    let _ = per_flow(plane, &net.pcc(HEADEND)?)?;

    // A DSCP's class is its top three bits, unless the map says otherwise.
    takes(&net, customer().dscp(10), [ONE])?;
    takes(&net, customer().dscp(40), [TWO, THREE])?;
    takes(&net, customer().dscp(46), [ONE])?;
    takes(&net, customer(), SHORTEST_PATH)?;
    let ipv6 = Packet::to(ip("2001:db8:99::1")).dscp(46);
    net.send(HEADEND, 1, ipv6.flows(16))?
        .exactly_once_at(&[(HEADEND, ONE.0)])?;
    Ok(())
}
