//! Binding SIDs (RFC 9604, RFC 9256 §6).

use p4pcc_pcep::{Binding, BindingType, BindingValue, LabelEntry};

use super::*;

const WAY: Way = (4, &[16004, 16009]);

fn add(sid: u32) -> Binding {
    BindingValue::Label(label(sid)).into()
}

fn withdraw(sid: u32) -> Binding {
    Binding {
        remove: true,
        ..add(sid)
    }
}

fn with(name: &str, color: u32, bindings: &[Binding]) -> Record {
    policy(name, color)
        .route(WAY.1.to_vec())
        .edit(|record| record.lsp.bindings = bindings.to_vec())
}

#[test]
fn binding_sids_are_added_kept_and_withdrawn() -> Outcome {
    let net = headend().start()?;
    let pcc = net.pcc(HEADEND)?;
    let entry = Binding::from(BindingValue::LabelEntry(LabelEntry(100_002 << 12 | 0x1ff)));
    let both = [add(100_001), entry.clone()];

    assert_eq!(pcc.install(&with("gold", 100, &both))?.lsp.bindings, both);
    assert!(wire::contains(
        &pcc.received(),
        &[0x0037_0007, 0, 100_001 << 12]
    ));
    assert_eq!(pcc.update(&with("gold", 100, &[]))?.lsp.bindings, both);
    takes(&net, bound(100_001), [WAY])?;
    takes(&net, bound(100_002), [WAY])?;

    let report = pcc.update(&with("gold", 100, &[withdraw(100_001), add(100_003)]))?;
    assert_eq!(
        report.lsp.bindings,
        [withdraw(100_001), entry, add(100_003)]
    );
    takes(&net, bound(100_003), [WAY])?;
    eventually(|| drops(&net, bound(100_001)))?;

    pcc.install(&policy("other", 7).binding_sid(100_001).route([16002]))?;
    takes(&net, bound(100_001), [(2, &[16002])])?;
    Ok(())
}

#[test]
fn an_allocated_binding_sid_belongs_to_the_policy_and_survives_a_restart() -> Outcome {
    let net = headend()
        .config(
            HEADEND,
            "mpls.binding-sids = { first = 200000, last = 200001 }",
        )
        .start()?;
    let pcc = net.pcc(HEADEND)?;
    let any = [Binding::from(BindingValue::Empty(BindingType::Label))];
    pcc.install(&with("explicit", 7, &[add(200_000)]))?;

    assert_eq!(
        pcc.install(&with("gold", 100, &any))?.lsp.bindings,
        [add(200_001)]
    );
    assert_eq!(
        pcc.update(&with("gold", 100, &any))?.lsp.bindings,
        [add(200_001)]
    );
    assert_eq!(
        pcc.install(&with("second", 100, &any))?.lsp.bindings,
        [add(200_001)]
    );
    refuses(
        &net,
        &pcc,
        [(
            (32, 3),
            "no binding SID is free in mpls.binding-sids",
            with("other", 8, &any).initiate(),
        )],
    )?;

    let pcc = net.restart(HEADEND)?;
    assert_eq!(
        pcc.await_lsp("gold", |_| true)?.lsp.bindings,
        [add(200_001)]
    );
    pcc.delete("gold")?;
    takes(&net, bound(200_001), [WAY])?;
    Ok(())
}

#[test]
fn the_binding_sid_of_a_standby_path_leads_to_the_active_one() -> Outcome {
    let net = headend().start()?;
    let pcc = net.pcc(HEADEND)?;
    pcc.install(&gold().route([16002]))?;
    pcc.install(
        &gold()
            .named("better")
            .preference(200)
            .binding_sid(100_101)
            .route([16003]),
    )?;

    takes(&net, bound(GOLD), [(3, &[16003])])?;
    takes(&net, bound(100_101), [(3, &[16003])])?;
    Ok(())
}

#[test]
fn every_binding_error_leaves_the_lsp_as_it_was() -> Outcome {
    let net = headend().start()?;
    let pcc = net.pcc(HEADEND)?;
    pcc.install(&with("other", 7, &[add(100_007)]))?;
    let id = pcc.install(&with("gold", 100, &[add(GOLD)]))?.lsp.plsp_id;
    let before = net.snapshot()?;
    let of = Binding::from;
    let cases = [
        ((32, 1), "label 3 is reserved", add(3)),
        (
            (32, 1),
            "binding type 9 is not supported",
            of(BindingValue::Other {
                kind: 9,
                value: [1, 2, 3, 4][..].into(),
            }),
        ),
        ((32, 2), "100007 belongs to policy (color 7", add(100_007)),
        ((32, 2), "16500 lies in the SRGB", add(16_500)),
        ((32, 2), "15004 is a SID of the configuration", add(15_004)),
        (
            (32, 2),
            "is of another data plane",
            of(BindingValue::Srv6(ip6("2001:db8:1001:b::"))),
        ),
        (
            (32, 3),
            "binding type 2 does not suit",
            of(BindingValue::Empty(BindingType::Srv6)),
        ),
        ((32, 4), "to be withdrawn", withdraw(100_007)),
        (
            (32, 4),
            "to be withdrawn",
            Binding {
                remove: true,
                ..of(BindingValue::Empty(BindingType::Label))
            },
        ),
        (
            (32, 5),
            "with two binding types",
            of(BindingValue::LabelEntry(LabelEntry(100_008 << 12))),
        ),
    ];

    // The sound binding before each faulty one is refused with it.
    let update = |(code, cause, faulty)| {
        (
            code,
            cause,
            with("gold", 100, &[add(100_008), faulty]).update(id),
        )
    };
    refuses(&net, &pcc, cases.map(update))?;

    assert_eq!(net.snapshot()?, before);
    drops(&net, bound(100_008))?;
    takes(&net, bound(GOLD), [WAY])?;
    Ok(())
}
