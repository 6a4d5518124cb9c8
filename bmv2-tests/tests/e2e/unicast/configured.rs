//! Policies from the configuration file.

use p4pcc_pcep::{BindingValue, Metric, MetricType, Real};

use super::*;

/// The policy of the coloured route, with these keys.
pub fn gold_with(keys: &str) -> Builder {
    headend().config(
        HEADEND,
        &format!("[[policy]]\nname = 'gold'\ncolor = 100\nendpoint = '192.0.2.9'\n{keys}"),
    )
}

#[test]
fn configured_segment_lists_forward_without_a_pce_and_are_reported_to_one() -> Outcome {
    let net = gold_with(
        "binding-sid = 'auto'
        explicit-null = 'ipv4'
        candidate-path = [
            { name = 'main', preference = 200, segment-lists = [{ labels = [16002] }, { labels = [16003], weight = 3 }] },
            { name = 'spare', segment-lists = [{ labels = [16004] }] },
        ]",
    )
    .build()?;
    net.pce.stop();
    net.switch(HEADEND).boot()?;
    net.agent(HEADEND).start()?;
    net.await_ready(HEADEND)?;
    splits(
        &net,
        customer(),
        [((2, &[16002, 0]), 1), ((3, &[16003, 0]), 3)],
    )?;

    net.pce.listen()?;
    let pcc = net.pcc(HEADEND)?;
    let (main, spare) = (
        await_state(&pcc, "gold/main", Active)?,
        await_state(&pcc, "gold/spare", Up)?,
    );
    echoes(&main, &gold().path(1, [16002]).path(3, [16003]))?;
    assert!(main.lsp.sync && !main.lsp.create && !main.lsp.delegate);
    let association = &main.associations[0];
    assert_eq!(
        (&association.policy_name, &association.cpath_name),
        (&Some("gold".into()), &Some("main".into()))
    );
    assert_eq!(
        association.cpath_id.map(|id| (id.origin, id.originator)),
        Some((30, ip("192.0.2.1")))
    );
    assert_eq!(main.lsp.bindings, spare.lsp.bindings);
    let BindingValue::Label(sid) = main.lsp.bindings[0].value else {
        panic!("{main:?}")
    };
    takes(&net, bound(sid.get()), [(2, &[16002]), (3, &[16003])])?;

    // A PCE's candidate path needs a higher preference than a configured one.
    let theirs = policy("theirs", 100).route([16004, 17001]);
    assert_eq!(
        pcc.install(&theirs.clone().preference(200))?
            .lsp
            .operational,
        Up
    );
    assert_eq!(pcc.update(&theirs.preference(201))?.lsp.operational, Active);
    takes(&net, bound(sid.get()), [(4, &[16004, 17001])])?;
    Ok(())
}

#[test]
fn a_configured_composite_drops_until_a_pce_brings_its_constituent() -> Outcome {
    let net = gold_with("drop-upon-invalid = true\ncandidate-path = [{ constituents = [{ color = 1, forward-class = 2 }] }]").start()?;
    let pcc = net.pcc(HEADEND)?;
    drops(&net, customer())?;

    pcc.install(&policy("one", 1).route([16004]))?;

    echoes(
        &await_state(&pcc, "gold", Active)?,
        &gold().path(1, Route::color(1).class(2)),
    )?;
    eventually(|| takes(&net, customer().dscp(16), [(4, &[16004])]))?;
    takes(&net, customer(), SHORTEST_PATH)?;
    Ok(())
}

#[test]
fn a_dynamic_path_is_delegated_with_its_constraints() -> Outcome {
    let net = gold_with(
        "[[policy.candidate-path]]
        dynamic = true
        constraints = { bandwidth = 8000000, metric = 'te', bound = 50, include-any = 3, exclude-any = 4 }",
    )
    .start()?;
    let pcc = net.pcc(HEADEND)?;
    let report = await_delegation(&pcc, "gold", true)?;
    let asked = &report.attributes;
    let objective = Metric {
        kind: MetricType::Te,
        ..Metric::default()
    };

    assert_eq!(
        (report.lsp.operational, &report.paths),
        (Down, &vec![Path::default()])
    );
    assert_eq!(asked.bandwidth, Some(Real(1e6)));
    assert_eq!(
        asked.metrics,
        [
            objective,
            Metric {
                bound: true,
                value: Real(50.0),
                ..objective
            }
        ]
    );
    assert_eq!(
        asked
            .lspa
            .as_ref()
            .map(|lspa| (lspa.include_any, lspa.exclude_any)),
        Some((3, 4))
    );

    // The metric that a PCE computed does not take the place of the operator's constraints.
    let computed = Metric {
        value: Real(30.0),
        ..objective
    };
    let update = new_paths("gold")
        .route([16002])
        .route([16004])
        .edit(|record| record.attributes.metrics = vec![computed]);
    assert_eq!(&pcc.update(&update)?.attributes, asked);
    takes(&net, customer(), [(2, &[16002]), (4, &[16004])])?;
    assert!(
        !pcc.messages()
            .iter()
            .any(|message| matches!(message, Message::Request(_)))
    );
    Ok(())
}

#[test]
fn taking_delegate_out_of_the_file_revokes_the_delegation() -> Outcome {
    let net =
        gold_with("candidate-path = [{ segment-lists = [{ labels = [16004] }], delegate = true }]")
            .start()?;
    let (pcc, agent) = (net.pcc(HEADEND)?, net.agent(HEADEND));
    let update = new_paths("gold").route([16002]);
    let id = pcc.update(&update)?.lsp.plsp_id;
    let traffic = net.traffic(HEADEND, 1, customer().flows(8))?;

    agent.edit_config(|config| {
        config["policy"][0]["candidate-path"][0]["delegate"] = false.into()
    })?;
    agent.reload()?;

    let report = pcc.await_lsp("gold", |report| {
        !report.lsp.delegate && stacks(&report.paths) == [[16004]]
    })?;
    assert_eq!(report.lsp.plsp_id, id);
    let out = traffic.stop()?;
    out.exactly_once()?;
    assert!(out.delivered().all(|seen| seen.packet.labels() != [16009]));
    refuses(
        &net,
        &pcc,
        [((19, 1), "is not delegated", update.update(id))],
    )?;
    takes(&net, customer(), [(4, &[16004])])?;
    Ok(())
}
