//! RFC 10066: capabilities, Path IDs, the state of each path, and opposite directions.

use p4pcc_pcep::{MultipathCapability, MultipathFlags};

use super::wire::{self, contains, ero, lsp, path_attrib, srp, tlv};
use super::*;

const PATH_ATTRIB: u8 = 45;

/// The key in `[multipath]`, its flag, and a request that needs the flag.
fn flags() -> [(&'static str, MultipathFlags, Policy); 4] {
    let other = || policy("other", 7);
    let both_ways = other()
        .route(Route::of([16002]).opposite([2]))
        .route(Route::of([16001]).reverse().opposite([1]));
    [
        ("weight", MultipathFlags::WEIGHT, other().path(2, [16002])),
        ("opposite-direction", MultipathFlags::OPPOSITE, both_ways),
        (
            "forward-class",
            MultipathFlags::FORWARD_CLASS,
            other().route(Route::color(1).class(1)),
        ),
        (
            "composite",
            MultipathFlags::COMPOSITE,
            other().route(Route::color(1)),
        ),
    ]
}

/// Checks that only the request that needs `missing` is refused.
fn lacks_only(net: &Network, pcc: &Pcc, missing: MultipathFlags) -> anyhow::Result<()> {
    for (_, flag, request) in flags() {
        // A per-flow candidate path needs C as well as F.
        if flag == missing
            || (flag, missing) == (MultipathFlags::FORWARD_CLASS, MultipathFlags::COMPOSITE)
        {
            refuses(
                net,
                pcc,
                [(
                    (19, 36),
                    "flag in both ends' MULTIPATH-CAP",
                    request.initiate(),
                )],
            )?;
        } else {
            echoes(&pcc.ask(request.initiate())?.report()?, &request)?;
            pcc.delete("other")?;
        }
    }
    Ok(())
}

#[test]
fn each_flag_can_be_switched_off_in_the_configuration() -> Outcome {
    let net = headend().config(HEADEND, "p2mp.enabled = false").start()?;
    assert!(contains(
        &net.pcc(HEADEND)?.received(),
        &[0x003c_0004, 0x0040_001d]
    ));

    for (key, flag, _) in flags() {
        net.agent(HEADEND)
            .edit_config(|config| drop(config.remove("multipath")))?;
        net.agent(HEADEND)
            .add_config(&format!("multipath.{key} = false"))?;
        let pcc = net.restart(HEADEND)?;

        let word = 0x0040_001d & !u32::from(flag.bits());
        assert!(contains(&pcc.received(), &[0x003c_0004, word]), "{key}");
        lacks_only(&net, &pcc, flag)?;
    }
    Ok(())
}

#[test]
fn each_flag_needs_the_pce_too() -> Outcome {
    let net = headend().start()?;
    for (_, flag, _) in flags() {
        let pcc = reopen(&net, |open| open.multipath.as_mut().unwrap().flags -= flag)?;
        lacks_only(&net, &pcc, flag)?;
    }
    Ok(())
}

#[test]
fn a_pce_without_the_capability_never_sees_path_attrib() -> Outcome {
    let plain = Pce::with_open(|open| open.multipath = None)?;
    let net = headend().also_pce(&plain, "precedence = 900").start()?;
    let (pcc, watcher) = (net.pcc(HEADEND)?, net.pcc_at(&plain, HEADEND)?);
    let both = gold().path(1, [16002, 16009]).path(3, [16003, 16009]);
    let capability = Some(MultipathCapability {
        max_paths: 4,
        flags: MultipathFlags::OPPOSITE,
    });
    pcc.install(&both.edit(|record| record.lsp.multipath = capability))?;
    pcc.install(&policy("parent", 7).route(Route::color(100)))?;

    // It sees one path that carries traffic.
    assert_eq!(
        stacks(&await_state(&watcher, "gold", Active)?.paths),
        [[16002, 16009]]
    );
    net.link(HEADEND, 2).fail()?;
    watcher.await_lsp("gold", |report| stacks(&report.paths) == [[16003, 16009]])?;
    await_state(&watcher, "parent", Active)?;
    let request = policy("other", 8).route([16003]).initiate();
    refuses(
        &net,
        &watcher,
        [((10, 45), "MULTIPATH-CAP was not in both Opens", request)],
    )?;

    assert!(wire::classes(&pcc.received()).contains(&PATH_ATTRIB));
    assert!(!wire::classes(&watcher.received()).contains(&PATH_ATTRIB));
    assert!(
        watcher
            .reports()
            .iter()
            .all(|report| report.lsp.multipath.is_none())
    );
    Ok(())
}

#[test]
fn a_pce_is_sent_only_the_tlvs_that_it_negotiated() -> Outcome {
    let plain = Pce::with_open(|open| open.multipath = Some(MultipathCapability::default()))?;
    let net = headend().also_pce(&plain, "precedence = 900").start()?;
    let (pcc, watcher) = (net.pcc(HEADEND)?, net.pcc_at(&plain, HEADEND)?);
    let request = gold()
        .path(2, Route::of([16002]).opposite([2]))
        .route(Route::of([16001]).reverse().opposite([1]));
    let capability = Some(MultipathCapability {
        max_paths: 4,
        flags: MultipathFlags::OPPOSITE,
    });
    pcc.install(&request.edit(|record| record.lsp.multipath = capability))?;
    pcc.install(&policy("parent", 7).route(Route::color(100).class(1)))?;

    let stripped = gold().route([16002]).route(Route::of([16001]).reverse());
    echoes(&await_state(&watcher, "gold", Active)?, &stripped)?;
    assert_eq!(
        await_state(&watcher, "parent", Active)?.paths,
        [Path::default()]
    );
    Ok(())
}

#[test]
fn with_multipath_switched_off_only_a_bare_ero_is_taken() -> Outcome {
    let net = headend()
        .config(HEADEND, "multipath.enabled = false")
        .start()?;
    let pcc = net.pcc(HEADEND)?;
    assert_eq!(pcc.open()?.multipath, None);

    let request = gold().route([16004, 16009]);
    refuses(
        &net,
        &pcc,
        [(
            (10, 45),
            "MULTIPATH-CAP was not in both Opens",
            request.initiate(),
        )],
    )?;
    pcc.install(&request.bare())?;

    takes(&net, customer(), [(4, &[16004, 16009])])?;
    assert!(!wire::classes(&pcc.received()).contains(&PATH_ATTRIB));
    Ok(())
}

#[test]
fn the_capability_of_one_lsp_overrides_the_sessions() -> Outcome {
    let config = r#"
        multipath = { max-paths = 4, opposite-direction = false }
        [[policy]]
        name = "gold"
        color = 100
        endpoint = "192.0.2.9"
        candidate-path = [{ dynamic = true, constraints = { max-paths = 2, reverse-paths = true } }]
    "#;
    let net = headend().config(HEADEND, config).start()?;
    let pcc = net.pcc(HEADEND)?;
    let report = await_delegation(&pcc, "gold", true)?;
    let own = report.lsp.multipath.context("no MULTIPATH-CAP")?;
    assert_eq!(
        (own.max_paths, own.flags.contains(MultipathFlags::OPPOSITE)),
        (2, true)
    );

    let paths = |policy: Policy| {
        let forward = policy
            .route(Route::of([16002]).opposite([3]))
            .route([16003]);
        forward.route(Route::of([16001]).reverse().opposite([1]))
    };
    echoes(&pcc.update(&paths(new_paths("gold")))?, &paths(gold()))?;

    let third = paths(new_paths("gold"))
        .route([16004])
        .update(report.lsp.plsp_id);
    refuses(
        &net,
        &pcc,
        [
            ((19, 36), "3 forward paths exceed the 2 advertised", third),
            (
                (19, 36),
                "needs the O flag",
                paths(policy("other", 7)).initiate(),
            ),
        ],
    )?;
    takes(&net, customer(), [(2, &[16002]), (3, &[16003])])?;
    Ok(())
}

#[test]
fn every_multipath_error_leaves_forwarding_as_it_was() -> Outcome {
    let net = headend()
        .config(HEADEND, "multipath.max-paths = 3")
        .start()?;
    let pcc = net.pcc(HEADEND)?;
    let id = pcc.install(&gold().path(1, [16004, 16009]))?.lsp.plsp_id;
    let before = net.snapshot()?;
    let (out, back) = (|| Route::of([16002]), || Route::of([16001]).reverse());
    let cases = [
        (
            (10, 38),
            "two paths have Path ID 5",
            vec![out().id(5), out().id(5)],
        ),
        (
            (10, 38),
            "two paths have Path ID 6",
            vec![out().id(6), back().id(6)],
        ),
        (
            (19, 36),
            "4 forward paths exceed the 3 advertised",
            vec![out(); 4],
        ),
        (
            (19, 37),
            "opposite path 0, which is reserved",
            vec![out().opposite([0])],
        ),
        (
            (19, 37),
            "which does not exist",
            vec![out().opposite([9]), back()],
        ),
        (
            (19, 37),
            "which does not name it in return",
            vec![out().opposite([2]), back()],
        ),
        (
            (19, 37),
            "which runs the same way",
            vec![out().opposite([2]), out().opposite([1])],
        ),
        (
            (19, 37),
            "path 1 names opposite path 1",
            vec![out().opposite([1])],
        ),
        (
            (19, 20),
            "MULTIPATH-BACKUP is for trees",
            vec![out().protected_by([2]), out().pure_backup()],
        ),
        (
            (19, 21),
            "must be empty",
            vec![Route::color(1).labels([16002])],
        ),
        (
            (19, 21),
            "path 2: every ERO of a composite",
            vec![Route::color(1), out()],
        ),
    ];
    for (code, cause, routes) in cases {
        let with_routes = |policy| routes.iter().cloned().fold(policy, Policy::route);
        let (update, initiate) = (
            with_routes(gold()).update(id),
            with_routes(policy("other", 7)).initiate(),
        );
        refuses(&net, &pcc, [(code, cause, update), (code, cause, initiate)])?;
    }

    let attrib = |tlvs: &[Vec<u32>]| path_attrib(0, 1, tlvs);
    let malformed = [
        (
            (10, 11),
            "not each has a PATH-ATTRIB",
            vec![ero(&[16002]), ero(&[16003])],
        ),
        (
            (10, 11),
            "not each has a PATH-ATTRIB",
            vec![attrib(&[]), ero(&[16002]), ero(&[16003])],
        ),
        ((6, 9), "has no ERO or RRO after it", vec![attrib(&[])]),
        (
            (10, 11),
            "TLV 61",
            vec![attrib(&[tlv(61, &[0, 1])]), ero(&[16002])],
        ),
        (
            (10, 11),
            "TLV 63",
            vec![attrib(&[tlv(63, &[2])]), ero(&[16002])],
        ),
        (
            (10, 11),
            "TLV 76",
            vec![attrib(&[tlv(76, &[0, 1])]), ero(&[16002])],
        ),
    ];
    for (n, (code, cause, paths)) in (1..).zip(malformed) {
        let update = wire::message(
            wire::PCUPD,
            &[srp(n), lsp(id.get(), b"gold"), paths.concat()],
        );
        is_refusal(&net, pcc.ask_bytes(&update, n)?, code, cause)?;
    }

    assert_eq!(net.snapshot()?, before);
    takes(&net, customer(), [(4, &[16004, 16009])])?;
    Ok(())
}

#[test]
fn defaults_and_unassigned_bits() -> Outcome {
    let net = headend().start()?;
    let pcc = net.pcc(HEADEND)?;
    let id = pcc.install(&gold().path(1, [16004]))?.lsp.plsp_id;

    // Path ID 0 twice, no weight, an unknown TLV, and every unassigned bit set.
    let paths = [
        path_attrib(0xffff_fff0, 0, &[]),
        ero(&[16002]),
        path_attrib(0, 0, &[tlv(61, &[2]), tlv(0x7abc, &[1])]),
        ero(&[16003]),
        path_attrib(0, 1, &[tlv(63, &[0xffff_fffe, 2])]),
        ero(&[16004]),
        path_attrib(8, 2, &[tlv(63, &[0xffff_fffd, 1])]),
        ero(&[16001]),
    ];
    let update = wire::message(
        wire::PCUPD,
        &[srp(1), lsp(id.get(), b"gold"), paths.concat()],
    );
    pcc.ask_bytes(&update, 1)?.up()?;

    let reported = [
        path_attrib(2, 0, &[]),
        ero(&[16002]),
        path_attrib(2, 0, &[tlv(61, &[2])]),
        ero(&[16003]),
        path_attrib(2, 1, &[tlv(63, &[2, 2])]),
        ero(&[16004]),
        path_attrib(9, 2, &[tlv(63, &[1, 1])]),
        ero(&[16001]),
    ];
    assert!(contains(&pcc.received(), &reported.concat()));
    splits(
        &net,
        customer(),
        [((2, &[16002]), 1), ((3, &[16003]), 2), ((4, &[16004]), 1)],
    )?;
    Ok(())
}

#[test]
fn each_path_reports_its_state_and_has_an_rro_while_it_is_up() -> Outcome {
    let net = headend().config(HEADEND, NO_HOLD).start()?;
    let pcc = net.pcc(HEADEND)?;
    let drained = gold()
        .path(1, [16002, 16009])
        .path(1, [16003, 16009])
        .path(0, [16004, 16009]);

    let report = pcc.install(&drained)?;
    assert_eq!(states(&report.paths), [(1, Active), (2, Active), (3, Down)]);
    assert_eq!(states(&report.actual_paths), [(1, Active), (2, Active)]);
    assert_eq!(
        stacks(&report.actual_paths),
        [[16002, 16009], [16003, 16009]]
    );

    net.link(HEADEND, 2).fail()?;
    let report = pcc.await_lsp("gold", |report| states(&report.paths)[0] == (1, Down))?;
    assert_eq!(
        (report.lsp.operational, states(&report.actual_paths)),
        (Active, vec![(2, Active)])
    );
    assert_eq!(report.srp.map(|srp| srp.id.0), Some(0));
    takes(&net, customer(), [(3, &[16003, 16009])])?;

    net.link(HEADEND, 2).restore()?;
    pcc.await_lsp("gold", |report| states(&report.paths)[0] == (1, Active))?;
    let report = pcc
        .try_update(&gold().path(0, [16002]).path(0, [16003]))?
        .report()?;
    assert_eq!(
        (report.lsp.operational, report.actual_paths),
        (Down, vec![])
    );
    assert!(report.lsp.error.is_some());
    takes(&net, customer(), SHORTEST_PATH)?;
    Ok(())
}

#[test]
fn reverse_paths_map_many_to_many_and_carry_nothing() -> Outcome {
    // The PCE's own count bounds what it computes, not what it is told.
    let pce = Pce::with_open(|open| open.multipath.as_mut().unwrap().max_paths = 1)?;
    let net = headend()
        .pce(pce)
        .config(HEADEND, "multipath.max-paths = 2")
        .start()?;
    let pcc = net.pcc(HEADEND)?;
    // One reverse path starts with a label that this node could use, the other with one it cannot.
    let request = gold()
        .path(1, Route::of([16002, 16009]).opposite([3, 4]))
        .path(1, Route::of([16003, 16009]).opposite([3, 4]))
        .path(9, Route::of([16004, 16001]).reverse().opposite([1, 2]))
        .path(9, Route::of([24001, 16001]).reverse().opposite([1, 2]));

    let report = pcc.install(&request)?;

    echoes(&report, &request)?;
    assert_eq!(states(&report.actual_paths), [(1, Active), (2, Active)]);
    takes(
        &net,
        customer(),
        [(2, &[16002, 16009]), (3, &[16003, 16009])],
    )?;
    echoes(
        &await_state(&net.restart(HEADEND)?, "gold", Active)?,
        &request,
    )?;

    let only_reverse = gold().route(Route::of([16004, 16001]).reverse());
    assert_eq!(
        net.pcc(HEADEND)?
            .try_update(&only_reverse)?
            .report()?
            .lsp
            .operational,
        Down
    );
    takes(&net, customer(), SHORTEST_PATH)?;
    Ok(())
}
