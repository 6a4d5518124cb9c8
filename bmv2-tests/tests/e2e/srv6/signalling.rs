//! SRv6 in PCEP (RFC 9603, RFC 9604).

use std::fs;

use p4pcc_pcep::{
    BindingType, BindingValue, ErrorCode, LspErrorCode, MsdType, Nai, Operational, PathSetupType,
    Record, SidStructure, Srv6Segment, Subobject,
};

use super::*;

const STRUCTURE: SidStructure = SidStructure {
    block: 32,
    node: 16,
    function: 16,
    argument: 0,
};

fn silver() -> Policy {
    Policy::new("silver", ip("192.0.2.9")).color(100)
}

fn segment(sid: Option<Ipv6Addr>, nai: Option<Nai>) -> Srv6Segment {
    Srv6Segment {
        sid,
        nai: nai.map(Box::new),
        behavior: 1,
        ..Default::default()
    }
}

fn ero(segments: impl IntoIterator<Item = Srv6Segment>) -> Vec<Subobject> {
    segments
        .into_iter()
        .map(|segment| Subobject::Srv6(segment.into()))
        .collect()
}

fn node_nai(address: &str) -> Option<Nai> {
    Some(Nai::Ipv6Node(ip6(address)))
}

fn link_nai(port: u8) -> Option<Nai> {
    let [local, remote] = [1, 2].map(|end| ip6(&format!("2001:db8:{port}::{end}")));
    Some(Nai::Ipv6Adjacency { local, remote })
}

/// [`node`], and the SID of 2001:db8::2.
fn node_with_nais() -> Builder {
    node().config(
        HEADEND,
        "srv6.node = [{ address = '2001:db8::2', sid = '2001:db8:1002::' }]",
    )
}

#[test]
fn srv6_is_advertised_and_accepted_only_when_both_ends_have_it() -> Outcome {
    let request = || silver().path(1, sids("1002")).initiate();

    let net = headend().start()?;
    let setup = net
        .pcc(HEADEND)?
        .open()?
        .path_setup
        .context("no path setup types")?;
    assert_eq!((setup.types, setup.srv6), (vec![PathSetupType::Sr], None));
    assert_eq!(
        net.pcc(HEADEND)?.ask(request())?.refusal()?,
        ErrorCode::SRV6_NOT_ADVERTISED
    );

    // RFC 9603 §5.1: without PST 3 in the list, the PCE's sub-TLV does not count.
    let pce =
        Pce::with_open(|open| open.path_setup.as_mut().unwrap().types = vec![PathSetupType::Sr])?;
    let net = node().pce(pce).start()?;
    let pcc = net.pcc(HEADEND)?;
    let ours = pcc.open()?.srv6().cloned().context("no SRv6 capability")?;
    let kinds = [
        MsdType::SegmentsLeft,
        MsdType::EndPop,
        MsdType::HEncaps,
        MsdType::EndD,
    ];
    assert!(ours.resolves_nai);
    assert_eq!(ours.msds, kinds.map(|kind| (kind, 8)));
    assert_eq!(
        pcc.ask(request())?.refusal()?,
        ErrorCode::SRV6_NOT_ADVERTISED
    );

    let mut open = full_open();
    open.path_setup.as_mut().unwrap().srv6 = None;
    net.pce.set_open(Some(open));
    pcc.disconnect();
    let next = net.pce.connection(2)?;
    next.await_end()?;
    assert_eq!(next.errors(), [ErrorCode::MISSING_SRV6_CAPABILITY]);
    Ok(())
}

#[test]
fn the_rro_holds_the_sids_in_use_with_their_structure() -> Outcome {
    let net = node_with_nais().start()?;
    let last = Srv6Segment {
        structure: Some(STRUCTURE),
        behavior: 19,
        ..segment(Some(sid("1009:fd04")), node_nai("2001:db8::9"))
    };
    let asked = ero([
        segment(None, link_nai(4)),
        segment(None, node_nai("2001:db8::2")),
        last.clone(),
    ]);

    let report = net
        .pcc(HEADEND)?
        .install(&silver().path(1, asked.clone()))?;

    assert_eq!(
        report.srp.and_then(|srp| srp.path_setup),
        Some(PathSetupType::Srv6)
    );
    assert_eq!(report.paths[0].ero, asked);
    let resolved = [
        segment(Some(sid("1001:e004")), link_nai(4)),
        segment(Some(sid("1002")), node_nai("2001:db8::2")),
        last,
    ];
    assert_eq!(report.actual_paths[0].ero, ero(resolved));
    assert_eq!(way(&net, customer())?, (4, sids("1002 1009:fd04")));
    Ok(())
}

#[test]
fn a_sid_that_fails_verification_takes_its_path_down() -> Outcome {
    let net = node_with_nais().start()?;
    let pcc = net.pcc(HEADEND)?;
    let verified = |tail, nai| {
        let second = Srv6Segment {
            verify: true,
            ..segment(Some(sid(tail)), nai)
        };
        silver().path(1, ero([segment(Some(sid("1004")), None), second]))
    };
    pcc.install(&verified("1002", node_nai("2001:db8::2")))?;
    assert_eq!(pcc.update(&verified("1003:fd04", None))?.lsp.error, None);

    for failing in [
        verified("1077", None),
        verified("1003", node_nai("2001:db8::2")),
    ] {
        let lsp = pcc
            .try_update(&failing.path(1, sids("1003")))?
            .report()?
            .lsp;
        assert_eq!(
            (lsp.operational, lsp.error),
            (
                Operational::Active,
                Some(LspErrorCode::SidVerificationFails)
            )
        );
        net.send(HEADEND, 1, customer().flows(50))?
            .exactly_once_at(&[(HEADEND, 3)])?;
    }
    let lsp = pcc.try_update(&verified("1077", None))?.report()?.lsp;
    assert_eq!(
        (lsp.operational, lsp.error),
        (Operational::Down, Some(LspErrorCode::SidVerificationFails))
    );
    Ok(())
}

#[test]
fn binding_sids_are_given_allocated_and_withdrawn() -> Outcome {
    let net = node().start()?;
    let pcc = net.pcc(HEADEND)?;
    let policy = |name| Policy::new(name, ip("2001:db8::9")).path(1, sids("1003 1009"));
    let through = |binding| customer().through(&[binding, sid("1020")]);
    let structured = BindingValue::Srv6Structured {
        sid: sid("1001:b2"),
        behavior: 27,
        structure: STRUCTURE,
    };
    let requests = [
        (
            policy("given").srv6_binding_sid(sid("1001:b1")).record(),
            BindingType::Srv6,
        ),
        (
            policy("structured").edit(|record| record.lsp.bindings.push(structured.into())),
            BindingType::Srv6Structured,
        ),
        (
            policy("allocated")
                .allocated_binding_sid(BindingType::Srv6)
                .record(),
            BindingType::Srv6,
        ),
        (
            policy("both")
                .allocated_binding_sid(BindingType::Srv6Structured)
                .record(),
            BindingType::Srv6Structured,
        ),
    ];

    let mut bound = Vec::new();
    for (request, kind) in &requests {
        let value = pcc.install(request)?.lsp.bindings[0].value.clone();
        let (BindingValue::Srv6(sid)
        | BindingValue::Srv6Structured {
            sid, behavior: 27, ..
        }) = value
        else {
            panic!("{value:?}")
        };
        assert_eq!(
            (value.kind(), &sid.segments()[..3]),
            (*kind, &[0x2001, 0xdb8, 0x1001][..])
        );
        assert!(!bound.contains(&sid));
        assert_eq!(way(&net, through(sid))?, (3, sids("1003 1009")));
        bound.push(sid);
    }
    assert_eq!(bound[..2], sids("1001:b1 1001:b2"));

    pcc.update(
        &requests[0]
            .0
            .edit(|record| record.lsp.bindings[0].remove = true),
    )?;
    net.send(HEADEND, 1, [through(bound[0])])?.dropped()?;
    Ok(())
}

#[test]
fn each_flaw_gets_its_error_and_changes_nothing() -> Outcome {
    let net = node_with_nais().start()?;
    let pcc = net.pcc(HEADEND)?;
    pcc.install(&silver().path(1, sids("1003 1009")))?;
    let bound = Policy::new("bound", ip("2001:db8::8")).srv6_binding_sid(sid("1001:b1"));
    pcc.install(&bound.path(1, sids("1002")))?;
    let before = net.snapshot()?;

    let good = || silver().path(1, sids("1002"));
    let after_1002 = |second| {
        silver()
            .path(1, ero([segment(Some(sid("1002")), None), second]))
            .record()
    };
    let binding =
        |value: BindingValue| good().edit(|record| record.lsp.bindings.push(value.into()));
    let structured = |behavior, structure| {
        binding(BindingValue::Srv6Structured {
            sid: sid("1001:b2"),
            behavior,
            structure,
        })
    };
    let oversized = SidStructure {
        argument: 65,
        ..STRUCTURE
    };
    let ipv4_node = Some(Nai::Ipv4Node([192, 0, 2, 9].into()));
    let cases: Vec<(_, Record, (u8, u8))> = vec![
        (
            "nine SIDs",
            silver().path(1, sids("1002 2 3 4 5 6 7 8 9")).record(),
            (10, 40),
        ),
        (
            "no route to the first SID",
            silver().path(1, sids("1077")).record(),
            (10, 14),
        ),
        (
            "a label among SIDs",
            silver()
                .path(1, Route::of(sids("1002")).labels([16009]))
                .record(),
            (10, 43),
        ),
        (
            "neither SID nor NAI",
            after_1002(segment(None, None)),
            (10, 42),
        ),
        (
            "an IPv4 NAI",
            after_1002(segment(Some(sid("1009")), ipv4_node)),
            (10, 41),
        ),
        (
            "an unknown node",
            after_1002(segment(None, node_nai("2001:db8::77"))),
            (10, 15),
        ),
        (
            "our link, after another node",
            after_1002(segment(None, link_nai(4))),
            (10, 15),
        ),
        (
            "a structure without a SID",
            after_1002(Srv6Segment {
                structure: Some(STRUCTURE),
                ..segment(None, node_nai("2001:db8::2"))
            }),
            (10, 11),
        ),
        (
            "a structure of 129 bits",
            after_1002(Srv6Segment {
                structure: Some(oversized),
                ..segment(Some(sid("1009")), None)
            }),
            (10, 37),
        ),
        (
            "path setup type 1",
            good().edit(|record| record.srp.as_mut().unwrap().path_setup = Some(PathSetupType::Sr)),
            (19, 19),
        ),
        (
            "a binding SID of 129 bits",
            structured(27, oversized),
            (10, 37),
        ),
        (
            "a binding SID of unknown behaviour",
            structured(0, STRUCTURE),
            (10, 37),
        ),
        (
            "a binding SID that is an End.DT4",
            structured(19, STRUCTURE),
            (10, 37),
        ),
        (
            "a multicast binding SID",
            binding(BindingValue::Srv6(ip6("ff02::1"))),
            (32, 1),
        ),
        (
            "a binding SID of another node",
            binding(BindingValue::Srv6(sid("1002:b1"))),
            (32, 2),
        ),
        (
            "a configured SID as binding SID",
            binding(BindingValue::Srv6(sid("1001:fd04"))),
            (32, 2),
        ),
        (
            "another policy's binding SID",
            binding(BindingValue::Srv6(sid("1001:b1"))),
            (32, 2),
        ),
    ];

    for (case, request, expected) in cases {
        let initiate = request.edit(|record| {
            record.lsp.name = Some("other".into());
            record.associations.clear();
        });
        let refusals = [pcc.try_update(&request), pcc.ask(initiate.initiate())];
        for answer in refusals {
            let code = answer.and_then(Answer::refusal).context(case)?;
            assert_eq!((code.kind, code.value), expected, "{case}");
        }
    }
    assert_eq!(net.snapshot()?, before);
    assert_eq!(way(&net, customer())?, (3, sids("1003 1009")));
    Ok(())
}

#[test]
fn polas_request_installs_and_forwards_on_the_example_configuration() -> Outcome {
    let (Some(examples), Some(vectors)) = (outside("P4PCC_EXAMPLES"), outside("P4PCC_VECTORS"))
    else {
        return Ok(());
    };
    let text = fs::read_to_string(examples.join("headend.toml"))?
        + &fs::read_to_string(examples.join("srv6.toml"))?;
    let mut example: toml::Table = text.parse()?;
    // Only where the agent finds its peers and keeps its files is the lab's.
    example.retain(|key, _| !["switch", "pce", "state-dir", "control-socket"].contains(&key));
    let net = headend()
        .edit(HEADEND, |config| config.extend(example))
        .start()?;
    let as_written = net.directory().join("example.toml");
    fs::write(&as_written, text)?;
    let check = agent_program()
        .command()
        .args(["check", "--config"])
        .arg(as_written)
        .output()?;
    assert!(check.status.success(), "{check:?}");

    let request = fs::read(vectors.join("pola/initiate-srv6.bin"))?;
    let report = net.pcc(HEADEND)?.ask_bytes(&request, 3)?.up()?;

    assert_eq!(
        (report.lsp.name, &report.paths[0].attrib),
        (Some("silver".into()), &None)
    );
    assert_eq!(way(&net, Packet::to(ip("100.64.0.1")))?, (2, sids("1002")));
    Ok(())
}
