//! RFC 10066 §4.1: the multipath capability of a session, and of one LSP.

use p4pcc_pcep::{MultipathCapability, MultipathFlags};

use super::wire::contains;
use super::*;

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

    assert!(wire::classes(&pcc.received()).contains(&wire::PATH_ATTRIB));
    assert!(!wire::classes(&watcher.received()).contains(&wire::PATH_ATTRIB));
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
    assert!(!wire::classes(&pcc.received()).contains(&wire::PATH_ATTRIB));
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
