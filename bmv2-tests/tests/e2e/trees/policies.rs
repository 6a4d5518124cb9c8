//! Policies, candidate paths and instances at the root.

use p4pcc_pcep::InstanceId;

use super::*;

#[test]
fn preference_chooses_among_candidate_paths() -> Outcome {
    let net = headend()
        .config(HEADEND, r#"forwarding.hold-time = "0s""#)
        .start()?;
    let (pcc, start) = (net.pcc(HEADEND)?, net.snapshot()?);
    let low = tv().named("low").preference(50).segment(head(2, 30_002));
    let high = tv()
        .named("high")
        .instance(2)
        .preference(200)
        .segment(head(3, 30_003));
    pcc.install(&low.clone().active())?;

    // Until it is activated, the better path has no instance that could forward.
    let traffic = net.traffic(
        HEADEND,
        1,
        [video().flow(1), video().flow(2).under([LABEL])],
    )?;
    assert_eq!(state(&pcc.install(&high)?), (2, false, Operational::Up));
    expect(&net, video(), &[(2, &[30_002])])?;

    assert_eq!(
        state(&pcc.update(&high.active())?),
        (2, true, Operational::Active)
    );
    assert_eq!(
        state(&await_state(&pcc, "low", Operational::Up)?),
        (1, true, Operational::Up)
    );
    expect(&net, video(), &[(3, &[30_003])])?;

    pcc.update(&low.clone().preference(300).active())?;
    await_state(&pcc, "high", Operational::Up)?;
    expect(&net, video().under([LABEL]), &[(2, &[30_002])])?;
    traffic.stop()?.exactly_once()?;

    net.link(HEADEND, 2).fail()?;
    await_state(&pcc, "low", Operational::Down)?;
    await_state(&pcc, "high", Operational::Active)?;
    expect(&net, video(), &[(3, &[30_003])])?;
    net.link(HEADEND, 2).restore()?;
    await_state(&pcc, "low", Operational::Active)?;

    let traffic = net.traffic(HEADEND, 1, [video()])?;
    pcc.delete("low")?;
    await_state(&pcc, "high", Operational::Active)?;
    traffic.stop()?.exactly_once()?;
    expect(&net, video(), &[(3, &[30_003])])?;

    pcc.delete("high")?;
    expect(&net, video(), &[])?;
    Ok(await_no_leak(net.switch(HEADEND), &start[HEADEND])?)
}

#[test]
fn two_instances_share_the_incoming_label_and_a_branch() -> Outcome {
    let net = headend().start()?;
    let pcc = net.pcc(HEADEND)?;
    let instance = |id, port| {
        tv().instance(id)
            .segment(head(4, 30_004).branch(out(port, 30_009)))
    };
    let id = pcc.install(&instance(1, 2).active())?.lsp.plsp_id;
    pcc.ask(addition(&instance(2, 3), id))?.up()?;
    expect(
        &net,
        video().under([LABEL]),
        &[(2, &[30_009]), (4, &[30_004])],
    )?;

    let shown = &net.agent(HEADEND).show("trees")?[0];
    assert_eq!(
        (&shown["root"], &shown["tree_id"]),
        (&"192.0.2.1".into(), &TREE.into())
    );
    assert_eq!(shown["sources"][0], "(198.18.0.0,232.1.1.1)");
    let instances = &shown["candidate_paths"][0]["instances"];
    assert_eq!(
        (&instances[0]["state"], &instances[1]["state"]),
        (&"active".into(), &"up".into())
    );
    assert_eq!(instances[0]["branches"][1]["packets"], 1);

    let before = net.switch(HEADEND).entities()?;
    let traffic = net.traffic(
        HEADEND,
        1,
        [video().flow(1), video().flow(2).under([LABEL])],
    )?;
    pcc.update(&tv().instance(2).active())?;
    let seen = traffic.stop()?;
    seen.verdict_at(HEADEND, 4).exactly_once()?;
    assert_eq!(
        seen.at(HEADEND, 2).len() + seen.at(HEADEND, 3).len(),
        seen.sent.len()
    );
    expect(
        &net,
        video().under([LABEL]),
        &[(3, &[30_009]), (4, &[30_004])],
    )?;
    let written = net.switch(HEADEND).entities()?.minus(&before);
    assert_eq!(
        written.len(),
        2,
        "one entry for the (S,G), one for the label: {written:?}"
    );

    // §4.3.5: local optimisation changes the active instance in place.
    let traffic = net.traffic(HEADEND, 1, [video()])?;
    assert_eq!(
        state(&pcc.update(&instance(2, 2).active())?),
        (2, true, Operational::Active)
    );
    let seen = traffic.stop()?;
    seen.verdict_at(HEADEND, 4).exactly_once()?;
    assert_eq!(
        seen.at(HEADEND, 2).len() + seen.at(HEADEND, 3).len(),
        seen.sent.len()
    );
    expect(&net, video(), &[(2, &[30_009]), (4, &[30_004])])?;
    Ok(())
}

#[test]
fn the_r_flag_removes_an_instance_or_all_of_them() -> Outcome {
    let policy = r#"multicast.policy = [{ name = "own", tree-id = 8, leaves = ["192.0.2.2"] }]"#;
    let net = headend().config(HEADEND, policy).start()?;
    let (pcc, start) = (net.pcc(HEADEND)?, net.snapshot()?);
    let own = pcc.lsps()[0].lsp.plsp_id;
    let id = pcc
        .install(&tv().segment(head(2, 30_002)).active())?
        .lsp
        .plsp_id;

    pcc.update(&tv().instance(2).segment(head(3, 30_003)))?;
    let report = pcc.try_update(&with_r_flag(&tv().instance(2)))?.report()?;
    assert!(report.lsp.remove && named(&report).instance == InstanceId(2));
    expect(&net, video(), &[(2, &[30_002])])?;

    pcc.update(&tv().instance(2).segment(head(3, 30_003)))?;
    assert!(
        pcc.try_update(&with_r_flag(&tv().instance(0)))?
            .report()?
            .lsp
            .remove
    );
    assert_eq!(
        pcc.ask(deletion(id))?.refusal()?,
        ErrorCode::UNKNOWN_PLSP_ID
    );
    net.await_snapshot(&start)?;

    // A configured path outlives its last instance, and is offered again.
    let instance = tv().tree_id(8).segment(head(2, 30_002)).active();
    let instance = instance.edit(|record| record.associations.clear());
    pcc.ask(instance.update(own))?.up()?;
    expect(&net, video().under([LABEL]), &[(2, &[30_002])])?;
    assert!(pcc.ask(removal(&instance, own))?.report()?.lsp.remove);
    eventually(|| {
        let states = Vec::from_iter(pcc.lsps().iter().map(|report| state(report)));
        ensure!(states == [(0, false, Operational::Down)], "{states:?}");
        Ok(())
    })?;
    assert_eq!(
        pcc.ask(deletion(own))?.refusal()?,
        ErrorCode::LSP_NOT_PCE_INITIATED
    );
    Ok(net.await_snapshot(&start)?)
}

#[test]
fn end_points_add_remove_and_replace_leaves() -> Outcome {
    use LeafType::{Add, Remove, ReplaceAll};
    let net = headend().start()?;
    let pcc = net.pcc(HEADEND)?;
    let nodes =
        |numbers: &[u8]| Vec::from_iter(numbers.iter().map(|&n| IpAddr::from([192, 0, 2, n])));
    let with = |lists: &[(LeafType, &[u8])]| {
        lists.iter().fold(tv(), |path, (kind, numbers)| {
            path.leaves(*kind, nodes(numbers))
        })
    };
    pcc.ask(with(&[(ReplaceAll, &[2, 3])]).initiate())?
        .report()?;

    for (request, wanted) in [
        (with(&[(Add, &[3, 4])]), &[2, 3, 4][..]),
        (with(&[]), &[2, 3, 4]),
        (with(&[(Remove, &[2, 8]), (Add, &[5])]), &[3, 4, 5]),
        (with(&[(ReplaceAll, &[6]), (ReplaceAll, &[7])]), &[6, 7]),
        (with(&[(Remove, &[6, 7])]), &[]),
    ] {
        assert_eq!(leaves(&pcc.try_update(&request)?.report()?), nodes(wanted));
    }
    Ok(())
}

#[test]
fn a_root_assigns_tree_ids_and_may_be_ipv6() -> Outcome {
    let root = ip("2001:db8::1");
    let net = headend()
        .config(HEADEND, r#"router-id-v6 = "2001:db8::1""#)
        .multicast(
            HEADEND,
            video_v6().ip.source,
            video_v6().ip.destination,
            "six",
        )
        .start()?;
    let pcc = net.pcc(HEADEND)?;

    let mut assigned = Vec::new();
    for n in 0..8 {
        let path = TreePath::new(&format!("tree {n}"), ip("192.0.2.1"));
        assigned.push(named(&pcc.ask(path.initiate())?.report()?).tree.get());
    }
    assert_eq!(
        assigned,
        [1, 2, 3, 4, 5, 6, 8, 9],
        "the configuration has a use for {TREE}"
    );

    let path = TreePath::new("six", root).leaves(LeafType::ReplaceAll, [ip("2001:db8::2")]);
    let report = pcc.install(&path.segment(head(2, 30_002)).active())?;
    assert_eq!(
        (named(&report).root, report.associations[0].source),
        (root, root)
    );
    assert_eq!(leaves(&report), [ip("2001:db8::2")]);
    expect(&net, video_v6(), &[(2, &[30_002])])?;
    expect(&net, video_v6().from(ip("2001:db8:5::2")), &[])?;
    Ok(expect(&net, video(), &[])?)
}

#[test]
fn a_root_delivers_to_its_own_receivers() -> Outcome {
    let net = headend().start()?;
    let pcc = net.pcc(HEADEND)?;
    let both: Copies = &[(2, &[30_002]), (5, &[])];
    pcc.install(&tv().segment(head(2, 30_002)).active())?;
    expect(&net, video(), &both[..1])?;

    pcc.update(&tv().leaves(LeafType::Add, [ip("192.0.2.1")]).active())?;
    expect(&net, video(), both)?;
    expect(&net, video().under([LABEL]), both)?;
    let seen = net.send(HEADEND, 5, [video()])?;
    assert_eq!(
        seen.only()?.port,
        2,
        "a source does not get its own packets back"
    );

    let bud = Segment::new("head", Role::Bud, LABEL).branch(out(2, 30_002));
    pcc.update(
        &tv()
            .leaves(LeafType::Remove, [ip("192.0.2.1")])
            .segment(bud)
            .active(),
    )?;
    expect(&net, video(), both)?;

    // Local receivers do not keep a path active that reaches none of its other leaves.
    pcc.install(
        &tv()
            .named("low")
            .instance(2)
            .preference(1)
            .segment(head(3, 30_003))
            .active(),
    )?;
    net.link(HEADEND, 2).fail()?;
    await_state(&pcc, "low", Operational::Active)?;
    Ok(expect(&net, video(), &[(3, &[30_003])])?)
}

#[test]
fn a_restart_keeps_both_instances_and_writes_nothing() -> Outcome {
    let net = headend().start()?;
    let pcc = net.pcc(HEADEND)?;
    let protected = head(2, 30_002).branch(out(4, 30_002).pure_backup());
    pcc.install(&tv().segment(protected).active())?;
    pcc.update(&tv().instance(2).segment(head(3, 30_003)))?;

    let traffic = net.traffic(HEADEND, 1, [video()])?;
    let pcc = net.restart(HEADEND)?;
    await_state(&pcc, "tv", Operational::Active)?;
    traffic.stop()?.exactly_once_at(&[(HEADEND, 2)])?;
    assert_eq!(net.agent(HEADEND).show("switch")?["updates_written"], 0);
    let shown = net.agent(HEADEND).show("trees")?;
    let primary = &shown[0]["candidate_paths"][0]["instances"][0]["branches"][0];
    assert_eq!(primary["backups"][0], 2);
    assert_eq!(
        Vec::from_iter(pcc.instances("tv").iter().map(state)),
        [(1, true, Operational::Active), (2, false, Operational::Up)]
    );

    pcc.update(&tv().instance(2).active())?;
    Ok(expect(&net, video(), &[(3, &[30_003])])?)
}

#[test]
fn a_reload_may_not_point_a_source_at_two_trees() -> Outcome {
    let net = headend().start()?;
    let pcc = net.pcc(HEADEND)?;
    for (id, port) in [(8, 2), (9, 3)] {
        let segment = Segment::new("head", Role::Head, LABEL + id).branch(out(port, 31_000));
        let path = tv().named(&format!("tv{id}")).tree_id(id);
        pcc.install(&path.segment(segment).active())?;
    }

    let agent = net.agent(HEADEND);
    let source = "{ source = '198.18.0.0', group = '232.1.1.2', policy = 'tv' }";
    agent.add_config(&format!("multicast.source = [{source}]"))?;
    let refusal = agent.reload().err().context("the file was accepted")?;

    assert!(format!("{refusal:#}").contains("232.1.1.2) would enter both"));
    Ok(expect(&net, Packet::to(ip("232.1.1.2")), &[])?)
}
