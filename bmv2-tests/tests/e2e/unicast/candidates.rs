//! Several candidate paths of one SR Policy (RFC 9256 §2, §8.2, RFC 9862 §5.2).

use p4pcc_pcep::{CandidatePathId, Invalidation, LspErrorCode, SrPolicyFlags};

use super::*;

on_both_planes![
    the_valid_path_of_highest_preference_is_active_and_changes_without_loss,
    drop_upon_invalid_keeps_traffic_off_the_shortest_path
];

fn dropping_upon_invalid(policy: Policy, drop_enabled: bool) -> Record {
    policy.edit(|record| {
        record.lsp.invalidation = Some(Invalidation {
            dropping: false,
            drop_enabled,
        })
    })
}

fn the_valid_path_of_highest_preference_is_active_and_changes_without_loss(
    plane: Plane,
) -> Outcome {
    let net = plane.headend().config(HEADEND, NO_HOLD).start()?;
    let pcc = net.pcc(HEADEND)?;
    let low = gold().named("low").route([16002, 17001]);
    let high = gold().named("high").route([16003, 17002]);
    let is_active = |active, standby, way| {
        await_state(&pcc, active, Active)?;
        await_state(&pcc, standby, Up)?;
        takes(&net, customer(), [way])?;
        takes(&net, plane.under(customer(), [GOLD]), [way])
    };
    pcc.install(&plane.of(low.clone()))?;
    let traffic = net.traffic(
        HEADEND,
        1,
        [
            customer().flow(500),
            plane.under(customer(), [GOLD]).flow(501),
        ],
    )?;

    pcc.install(&plane.of(high.clone().preference(101)))?;
    is_active("high", "low", (3, &[16003, 17002]))?;
    pcc.update(&plane.of(high.clone().preference(99)))?;
    is_active("low", "high", (2, &[16002, 17001]))?;
    // The best preference counts for nothing without a valid segment list.
    assert_eq!(
        pcc.ask(plane.of(gold().named("empty").preference(900)).initiate())?
            .report()?
            .lsp
            .operational,
        Down
    );
    pcc.delete("low")?;
    await_state(&pcc, "high", Active)?;
    pcc.install(&plane.of(low.clone()))?;
    traffic.await_round()?;
    let out = traffic.stop()?;
    out.exactly_once()?;
    assert!(
        out.delivered()
            .all(|seen| plane.labels(&seen.packet).len() == 2)
    );

    net.link(HEADEND, 2).fail()?;
    await_state(&pcc, "low", Down)?;
    await_state(&pcc, "high", Active)?;
    takes(&net, customer(), [(3, &[16003, 17002])])?;
    net.link(HEADEND, 2).restore()?;
    is_active("low", "high", (2, &[16002, 17001]))?;
    Ok(())
}

#[test]
fn ties_go_by_origin_then_originator_then_discriminator() -> Outcome {
    let net = headend().start()?;
    let pcc = net.pcc(HEADEND)?;
    // Each beats the one before it.
    let ranking = [
        (10, 2, "10.0.0.1", 9),
        (10, 1, "2001:db8::1", 9),
        (10, 1, "10.0.0.3", 8),
        (10, 1, "10.0.0.2", 1),
        (10, 1, "10.0.0.2", 2),
        (20, 9, "10.0.0.9", 1),
    ];
    // Neither the oldest nor the newest is the best.
    for n in [2, 0, 5, 3, 1, 4] {
        let (origin, asn, originator, discriminator) = ranking[n];
        let id = CandidatePathId {
            origin,
            asn,
            originator: ip(originator),
            discriminator,
        };
        let path = policy(&n.to_string(), 100).route([16002, 17000 + n as u32]);
        pcc.install(&path.edit(|record| record.associations[0].cpath_id = Some(id)))?;
    }

    for n in (0..6).rev() {
        await_state(&pcc, &n.to_string(), Active)?;
        takes(&net, customer(), [(2, &[16002, 17000 + n])])?;
        pcc.delete(&n.to_string())?;
    }
    Ok(())
}

fn drop_upon_invalid_keeps_traffic_off_the_shortest_path(plane: Plane) -> Outcome {
    let net = plane.headend().config(HEADEND, NO_HOLD).start()?;
    let pcc = net.pcc(HEADEND)?;
    let flags = |report: &Record| {
        report
            .lsp
            .invalidation
            .map(|tlv| (tlv.drop_enabled, tlv.dropping))
    };
    let low = || gold().named("low").route([16004, 17001]);
    pcc.install(&plane.of(gold().named("high").preference(200).route([16004, 17002])))?;
    assert_eq!(
        flags(&pcc.install(&plane.of(dropping_upon_invalid(low(), true)))?),
        Some((true, false))
    );

    // Any candidate path turns it on for the policy, and that one is reported UP.
    net.link(HEADEND, 4).fail()?;
    let report = pcc.await_lsp("low", |report| flags(report) == Some((true, true)))?;
    assert_eq!((report.lsp.operational, report.lsp.error), (Up, None));
    await_state(&pcc, "high", Down)?;
    let out = net.send(
        HEADEND,
        1,
        [customer().flow(1), plane.under(customer(), [GOLD]).flow(2)],
    )?;
    assert_eq!(out.packets, []);

    net.link(HEADEND, 4).restore()?;
    pcc.await_lsp("low", |report| flags(report) == Some((true, false)))?;
    takes(&net, customer(), [(4, &[16004, 17002])])?;

    net.link(HEADEND, 4).fail()?;
    await_state(&pcc, "high", Down)?;
    assert_eq!(
        pcc.try_update(&plane.of(dropping_upon_invalid(low(), false)))?
            .report()?
            .lsp
            .operational,
        Down
    );
    takes(&net, customer(), SHORTEST_PATH)?;
    Ok(())
}

#[test]
fn the_tlvs_of_rfc_9862_count_only_with_their_capability_flags() -> Outcome {
    let net = headend().start()?;
    let mut request = dropping_upon_invalid(gold(), true);
    request.lsp.priority = Some(7);
    request.lsp.explicit_null = Some(p4pcc_pcep::ExplicitNull::Both);
    let tlvs =
        |Record { lsp, .. }: &Record| (lsp.priority, lsp.explicit_null, lsp.invalidation.is_some());

    let pcc = net.pcc(HEADEND)?;
    assert_eq!(tlvs(&pcc.install(&request)?), tlvs(&request));
    drops(&net, customer())?;

    let pcc = reopen(&net, |open| open.sr_policy = Some(SrPolicyFlags::empty()))?;
    assert_eq!(tlvs(&await_state(&pcc, "gold", Up)?), (None, None, false));
    pcc.delete("gold")?;
    assert_eq!(pcc.ask(request.initiate())?.report()?.lsp.operational, Down);
    takes(&net, customer(), SHORTEST_PATH)?;
    pcc.update(&gold().route([16004]))?;
    takes(&net, customer(), [(4, &[16004])])?;
    Ok(())
}

#[test]
fn a_clear_a_flag_shuts_an_lsp_only_under_strict() -> Outcome {
    let strict = Pce::new()?;
    let net = headend().also_pce(&strict, STRICT).start()?;
    let shut = |policy: Policy| policy.edit(|record| record.lsp.administrative = false);
    net.pcc(HEADEND)?
        .install(&shut(policy("other", 7).route([16004])))?;

    let pcc = net.pcc_at(&strict, HEADEND)?;
    pcc.install(&gold().route([16004]))?;
    let lsp = pcc.try_update(&shut(gold().route([16004])))?.report()?.lsp;
    assert_eq!(
        (lsp.administrative, lsp.operational, lsp.error),
        (false, Down, Some(LspErrorCode::AdministrativelyDown))
    );
    takes(&net, customer(), SHORTEST_PATH)?;
    pcc.update(&gold().route([16004]))?;
    takes(&net, customer(), [(4, &[16004])])?;
    Ok(())
}
