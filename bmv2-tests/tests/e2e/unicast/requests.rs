//! The rules of PCInitiate and PCUpd themselves (RFC 5440, 8231, 8281, 8408).

use p4pcc_pcep::{PathSetupType, Srp, SrpId, StatefulFlags};

use super::wire::{self, PCINITIATE, PCUPD, ero, lsp, message, object, srp, with_p_flag};
use super::*;

const LOCAL: &str = r#"
    [[policy]]
    name = "local"
    color = 1
    endpoint = "192.0.2.9"
    candidate-path = [{ segment-lists = [{ labels = [16002] }] }]
    [[policy]]
    name = "lent"
    color = 2
    endpoint = "192.0.2.9"
    candidate-path = [{ segment-lists = [{ labels = [16003] }], delegate = true }]
"#;

#[test]
fn an_lsp_is_created_updated_and_removed_with_the_flags_of_rfc_8281() -> Outcome {
    let net = headend().start()?;
    let pcc = net.pcc(HEADEND)?;
    let with_id = |id| {
        gold()
            .route([16004])
            .edit(|record| record.srp = Some(Srp::new(SrpId(id), PathSetupType::Sr)))
    };

    let created = pcc.install(&with_id(7))?;
    let updated = pcc.update(&with_id(0xffff_fffe))?;
    for (report, id) in [(&created, 7), (&updated, 0xffff_fffe)] {
        let lsp = &report.lsp;
        assert_eq!(report.srp, with_id(id).srp);
        assert!(lsp.create && lsp.delegate && lsp.administrative && !lsp.sync && !lsp.remove);
        assert_eq!(lsp.plsp_id, created.lsp.plsp_id);
    }

    let Record { srp, lsp, .. } = pcc.delete("gold")?;
    assert!(srp.is_some_and(|srp| srp.remove) && lsp.remove && lsp.create && lsp.delegate);
    takes(&net, customer(), SHORTEST_PATH)?;
    Ok(())
}

#[test]
fn every_error_of_a_stateful_request() -> Outcome {
    let net = headend()
        .config(HEADEND, LOCAL)
        .config(HEADEND, "limits = { lsps = 3, name-length = 8 }")
        .start()?;
    let pcc = net.pcc(HEADEND)?;
    let (local, lent, unknown) = (
        pcc.plsp_id("local")?,
        pcc.plsp_id("lent")?,
        PlspId::try_from(999)?,
    );
    let id = pcc.install(&gold().route([16004]))?.lsp.plsp_id;
    let (other, before) = (|name| policy(name, 7).route([16002]), net.snapshot()?);

    refuses(
        &net,
        &pcc,
        [
            (
                (10, 8),
                "needs a symbolic name",
                other("other")
                    .edit(|record| record.lsp.name = None)
                    .initiate(),
            ),
            (
                (19, 1),
                "is not delegated",
                new_paths("local").update(local),
            ),
            ((19, 1), "is not delegated", deletion(local)),
            ((19, 3), "there is no LSP 999", gold().update(unknown)),
            ((19, 3), "there is no LSP 999", deletion(unknown)),
            ((19, 6), "limits.lsps", other("other").initiate()),
            (
                (19, 8),
                "must have PLSP-ID 0",
                other("other")
                    .edit(|record| record.lsp.plsp_id = id)
                    .initiate(),
            ),
            ((19, 9), "is from the configuration", deletion(lent)),
            ((23, 1), "has that name", other("gold").initiate()),
            ((23, 1), "has that name", other("local").initiate()),
            ((24, 1), "limits.name-length", other("very long").initiate()),
        ],
    )?;

    let (named, path) = (|| lsp(id.get(), b"gold"), || ero(&[16002]));
    let incomplete = [
        (
            (6, 8),
            "the LSP object is missing",
            message(PCUPD, &[srp(1), path()]),
        ),
        (
            (6, 9),
            "the ERO object is missing",
            message(PCUPD, &[srp(2), named()]),
        ),
        (
            (6, 9),
            "the ERO object is missing",
            message(PCINITIATE, &[srp(3), lsp(0, b"more")]),
        ),
    ];
    for (n, (code, cause, bytes)) in (1..).zip(incomplete) {
        is_refusal(&net, pcc.ask_bytes(&bytes, n)?, code, cause)?;
    }
    pcc.send_bytes(&message(PCUPD, &[named(), path()]));
    pcc.await_error(ErrorCode::new(6, 10))?;

    // Error 19/1 is followed by the LSP that it means (RFC 8231 §8.5).
    let Answer::Error(error) = pcc.ask(new_paths("local").update(local))? else {
        panic!("not refused")
    };
    assert_eq!(error.lsp.as_ref().map(|lsp| lsp.plsp_id), Some(local));
    assert_eq!(net.snapshot()?, before);
    Ok(())
}

#[test]
fn a_refused_request_does_not_hold_up_the_others_of_its_message() -> Outcome {
    let net = headend().start()?;
    let requests = [
        policy("a", 1).route([16002]),
        policy("b", 2).route([16077]),
        gold().route([16004]),
    ];

    let answers = net.pcc(HEADEND)?.ask_all([Message::Initiate(
        requests.iter().map(Intent::record).collect(),
    )])?;

    assert_eq!(
        Vec::from_iter(answers.into_iter().map(|answer| answer.up().is_ok())),
        [true, false, true]
    );
    takes(&net, customer(), [(4, &[16004])])?;
    Ok(())
}

#[test]
fn an_unknown_object_is_ignored_unless_it_has_the_p_flag() -> Outcome {
    let net = headend().start()?;
    let pcc = net.pcc(HEADEND)?;
    let id = pcc.install(&gold().route([16004]))?.lsp.plsp_id;
    let ask = |n, label, extra| {
        pcc.ask_bytes(
            &message(
                PCUPD,
                &[srp(n), lsp(id.get(), b"gold"), ero(&[label]), extra],
            ),
            n,
        )
    };
    // An unknown class, and a METRIC object of type 9.
    let unknown = [((3, 1), object(200, &[1])), ((3, 2), vec![0x0690_0008, 1])];

    for ((kind, value), object) in unknown {
        ask(1, 16002, object.clone())?.up()?;
        assert_eq!(
            ask(2, 16003, with_p_flag(object))?.refusal()?,
            ErrorCode::new(kind, value)
        );
        takes(&net, customer(), [(2, &[16002])])?;
    }
    Ok(())
}

#[test]
fn a_pce_may_only_do_what_its_open_said() -> Outcome {
    let net = headend().config(HEADEND, LOCAL).start()?;
    let lent = net.pcc(HEADEND)?.plsp_id("lent")?;

    let passive = reopen(&net, |open| open.stateful = Some(StatefulFlags::empty()))?;

    assert!(!passive.await_lsp("lent", |_| true)?.lsp.delegate);
    refuses(
        &net,
        &passive,
        [
            (
                (2, 0),
                "did not advertise LSP instantiation",
                gold().route([16004]).initiate(),
            ),
            (
                (19, 2),
                "did not advertise LSP update",
                new_paths("lent").update(lent),
            ),
        ],
    )?;
    Ok(())
}

#[test]
fn the_errors_that_the_standards_make_fatal_close_the_session() -> Outcome {
    let net = headend().pce_keys(STRICT).start()?;
    net.pcc(HEADEND)?.install(&gold().route([16004]))?;
    let with_setup = |setup| {
        policy("other", 7)
            .route([16002])
            .edit(|record| record.srp.as_mut().unwrap().path_setup = setup)
    };
    let cases = [
        ((21, 1), "path setup type 0", with_setup(None)),
        ((21, 1), "path setup type 9", with_setup(Some(9.into()))),
        (
            (19, 16),
            "P flag",
            policy("other", 7).edit(|record| record.lsp.pce_allocation = true),
        ),
    ];

    for (code, cause, request) in cases {
        let pcc = net.pcc(HEADEND)?;
        is_refusal(&net, pcc.ask(request.initiate())?, code, cause)?;
        pcc.await_end()?;
        assert!(matches!(pcc.messages().last(), Some(Message::Close(_))));
    }
    takes(&net, customer(), [(4, &[16004])])?;
    Ok(())
}

#[test]
fn delete_all_removes_only_what_this_pce_made_and_holds() -> Outcome {
    let second = Pce::new()?;
    let net = headend()
        .config(HEADEND, LOCAL)
        .also_pce(&second, "")
        .start()?;
    let pcc = net.pcc(HEADEND)?;
    pcc.install(&gold().route([16004]))?;
    pcc.install(&policy("silver", 7).route([16004]))?;
    net.pcc_at(&second, HEADEND)?
        .install(&policy("theirs", 8).binding_sid(100_008).route([16003]))?;

    let report = pcc.ask(deletion(PlspId::ZERO))?.report()?;

    assert!(report.lsp.remove && report.srp.is_some_and(|srp| srp.remove));
    pcc.await_gone("gold")?;
    pcc.await_gone("silver")?;
    // With nothing left to remove, the request is still answered.
    pcc.ask(deletion(PlspId::ZERO))?.report()?;
    assert_eq!(pcc.lsps().len(), 3);
    takes(&net, customer(), SHORTEST_PATH)?;
    takes(&net, bound(100_008), [(3, &[16003])])?;
    Ok(())
}

#[test]
fn a_session_runs_over_ipv6_from_a_chosen_port() -> Outcome {
    let Ok(pce) = Pce::on(ip("::1")) else {
        skipped("loopback has no IPv6 address");
        return Ok(());
    };
    let source = p4pcc_lab::process::ReservedPort::on(ip("::1"))?;
    let keys = format!("source-port = {}", source.address().port());
    let net = headend().pce(pce).pce_keys(&keys).start()?;
    let pcc = net.pcc(HEADEND)?;

    pcc.install(&gold().route([16004]))?;

    assert_eq!(pcc.peer(), source.address());
    assert!(wire::contains(
        &pcc.received(),
        &[0x0006_0001, wire::ROUTER_ID]
    ));
    takes(&net, customer(), [(4, &[16004])])?;
    Ok(())
}
