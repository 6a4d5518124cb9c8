//! What routers that follow earlier multipath drafts send, and `legacy-multipath` admits.

use p4pcc_pcep::ForwardClass;

use super::*;

fn legacy() -> Builder {
    headend().pce_keys("legacy-multipath = true")
}

/// Class 5 into colour 1, with T where draft 27 has it and with no T as in draft 20.
fn older_classes() -> [Policy; 2] {
    [0x8 | 5, 5].map(|word| {
        let mut route = Route::color(1);
        route.attrib.forward_class = Some(ForwardClass(word));
        gold().route(route)
    })
}

fn protected() -> Policy {
    let primaries = gold()
        .path(1, Route::of([16002]).protected_by([3]))
        .path(3, Route::of([16003]).protected_by([]));
    primaries.route(Route::of([16004]).pure_backup())
}

#[test]
fn older_forms_are_refused_by_default_and_the_log_names_the_setting() -> Outcome {
    let net = headend().start()?;
    let [draft_27, draft_20] = older_classes();
    refuses(
        &net,
        &net.pcc(HEADEND)?,
        [
            (
                (19, 37),
                "legacy-multipath reads it as none",
                gold().route(Route::of([16002]).opposite([0])).initiate(),
            ),
            (
                (19, 36),
                "lacks the T flag of RFC 10066; legacy-multipath",
                draft_27.initiate(),
            ),
            (
                (19, 36),
                "lacks the T flag of RFC 10066; legacy-multipath",
                draft_20.initiate(),
            ),
            (
                (19, 20),
                "legacy-multipath admits it here",
                protected().initiate(),
            ),
        ],
    )?;
    Ok(())
}

#[test]
fn opposite_path_0_means_none() -> Outcome {
    let net = legacy().start()?;
    let report = net
        .pcc(HEADEND)?
        .install(&gold().route(Route::of([16004]).opposite([0])))?;

    echoes(&report, &gold().route([16004]))?;
    takes(&net, customer(), [(4, &[16004])])?;
    Ok(())
}

#[test]
fn a_count_of_255_is_taken_and_never_sent() -> Outcome {
    let pce = Pce::with_open(|open| open.multipath.as_mut().unwrap().max_paths = 255)?;
    let net = legacy().pce(pce).start()?;
    let pcc = net.pcc(HEADEND)?;
    let paths = |count| (0..count).fold(gold(), |policy, n| policy.route([16002, 17000 + n]));

    assert_eq!(pcc.open()?.multipath.map(|ours| ours.max_paths), Some(64));
    refuses(
        &net,
        &pcc,
        [(
            (19, 36),
            "65 forward paths exceed the 64",
            paths(65).initiate(),
        )],
    )?;
    assert_eq!(pcc.install(&paths(64))?.actual_paths.len(), 64);

    net.agent(HEADEND).add_config("multipath.max-paths = 255")?;
    assert_eq!(
        net.restart(HEADEND)?
            .open()?
            .multipath
            .map(|ours| ours.max_paths),
        Some(254)
    );
    Ok(())
}

#[test]
fn older_forwarding_classes_steer_and_each_pce_sees_its_own_form() -> Outcome {
    let current = Pce::new()?;
    let net = legacy().also_pce(&current, "precedence = 900").start()?;
    let (pcc, watcher) = (net.pcc(HEADEND)?, net.pcc_at(&current, HEADEND)?);
    pcc.install(&policy("one", 1).route([16004, 16009]))?;

    for request in older_classes() {
        echoes(&pcc.install(&request)?, &request)?;
        echoes(
            &await_state(&watcher, "gold", Active)?,
            &gold().route(Route::color(1).class(5)),
        )?;
        takes(&net, bound(GOLD).tc(5), [(4, &[16004, 16009])])?;
        takes(&net, bound(GOLD).tc(4), SHORTEST_PATH)?;
        pcc.delete("gold")?;
        watcher.await_gone("gold")?;
    }
    Ok(())
}

#[test]
fn a_backup_path_takes_the_share_of_the_path_that_it_protects() -> Outcome {
    let net = legacy().start()?;
    let pcc = net.pcc(HEADEND)?;

    let report = pcc.install(&protected())?;
    echoes(&report, &protected())?;
    assert_eq!(states(&report.paths), [(1, Active), (2, Active), (3, Up)]);
    takes(&net, customer(), [(2, &[16002]), (3, &[16003])])?;

    net.link(HEADEND, 2).fail()?;
    pcc.await_lsp("gold", |report| {
        states(&report.paths) == [(1, Down), (2, Active), (3, Active)]
    })?;
    splits(&net, customer(), [((4, &[16004]), 1), ((3, &[16003]), 3)])?;

    let (other, path) = (|| policy("other", 7), || Route::of([16003]));
    refuses(
        &net,
        &pcc,
        [
            (
                (19, 20),
                "there are only backup paths",
                other().route(path().pure_backup()).initiate(),
            ),
            (
                (19, 20),
                "not a pure backup",
                other()
                    .route(path().protected_by([2]))
                    .route(path())
                    .initiate(),
            ),
            (
                (19, 20),
                "cannot itself be protected",
                other()
                    .route(path())
                    .route(path().pure_backup().protected_by([1]))
                    .initiate(),
            ),
        ],
    )?;
    Ok(())
}
