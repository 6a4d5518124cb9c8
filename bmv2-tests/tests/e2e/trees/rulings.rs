//! Where the draft contradicts itself: the rulings of docs/trees.md.

use p4pcc_pcep::{MultipathFlags, Open, RawTlv};

use super::*;

fn contains(bytes: &[u8], wanted: &[u8]) -> bool {
    bytes.windows(wanted.len()).any(|window| window == wanted)
}

/// A new session, in which the PCE's Open is changed.
fn reopen(net: &Network, change: impl FnOnce(&mut Open)) -> anyhow::Result<Pcc> {
    let mut open = full_open();
    change(&mut open);
    net.pce.set_open(Some(open));
    net.pcc(HEADEND)?.disconnect();
    net.pcc(HEADEND)
}

#[test]
fn the_capability_has_either_length_and_either_place() -> Outcome {
    let net = headend().start()?;
    let ours = [0, 73, 0, 8, 0, 2, 0, 64, 0, 0, 0, 0];
    assert!(contains(&net.pcc(HEADEND)?.received(), &ours));

    for (length, is_nested) in [(4, false), (8, false), (4, true), (8, true)] {
        let pcc = reopen(&net, |open| {
            open.p2mp = None;
            let tlv = RawTlv {
                kind: 73,
                value: ours[4..4 + length].into(),
            };
            match open.path_setup.as_mut().filter(|_| is_nested) {
                Some(setup) => setup.unknown.push(tlv),
                None => open.unknown.push(tlv),
            }
        })?;
        pcc.install(&segment(Role::Leaf))?;
        expect(&net, video().under([LABEL]), &[(5, &[])])?;
        pcc.delete("segment")?;
    }

    net.pcc(HEADEND)?.install(&segment(Role::Leaf))?;
    let pcc = reopen(&net, |open| open.p2mp = None)?;
    assert!(
        pcc.lsps().is_empty(),
        "a PCE without the capability hears of no tree"
    );
    assert_eq!(
        pcc.ask(tv().initiate())?.refusal()?,
        ErrorCode::P2MP_INSTANTIATION_NOT_ADVERTISED
    );
    Ok(())
}

#[test]
fn a_backup_needs_no_b_flag_from_the_pce() -> Outcome {
    let pce = Pce::with_open(|open| {
        open.multipath
            .iter_mut()
            .for_each(|multipath| multipath.flags = MultipathFlags::empty());
    })?;
    let net = headend().pce(pce).start()?;
    let pcc = net.pcc(HEADEND)?;
    assert!(
        pcc.open()?
            .multipath
            .is_some_and(|ours| ours.flags.contains(MultipathFlags::BACKUP))
    );

    let primary = out(2, 30_002).protected_by([2]);
    pcc.install(
        &segment(Role::Transit)
            .branch(primary)
            .branch(out(3, 30_003).pure_backup()),
    )?;
    net.link(HEADEND, 2).fail()?;
    Ok(eventually(|| {
        expect(&net, video().under([LABEL]), &[(3, &[30_003])])
    })?)
}

/// A PCInitiate for the root's segment, from the figures of §5.6.1, §5.7.2 and §5.7.3. Its
/// instance TLV has the length that the text gives, so the A flag lies in the padding.
#[rustfmt::skip]
const FROM_THE_FIGURES: [u8; 104] = [
    0x20, 12, 0, 104,
    33, 0x10, 0, 20,  0, 0, 0, 0,  0, 0, 0, 1,  0, 28, 0, 4, 0, 0, 0, 1,  // SRP 1, SR-MPLS
    32, 0x10, 0, 32,  0, 0, 0x01, 0x09,                                   // LSP with N, A and D
    0, 17, 0, 2, b't', b'v', 0, 0,
    0, 74, 0, 10,  192, 0, 2, 1,  0, 0, 0, 7,  0x12, 0x34, 0, 1,          // tree 7, instance 0x1234, A
    44, 0x30, 0, 16,  0, 0, 0, 9,  0, 0, 0x10, 3,  0x07, 0x53, 0, 0,      // CCI 9: head, label 30000
    45, 0x10, 0, 12,  0, 0, 0, 0,  0, 0, 0, 1,                            // PATH-ATTRIB, path 1
    7, 0x10, 0, 20,
    36, 8, 0x10, 0x04,  10, 0, 2, 2,                                      // a next hop without SID
    36, 8, 0x00, 0x09,  0x07, 0x53, 0x20, 0,                              // above label 30002
];

#[test]
fn a_request_written_from_the_figures_forwards() -> Outcome {
    let net = headend().start()?;
    let pcc = net.pcc(HEADEND)?;
    let report = pcc.ask_bytes(&FROM_THE_FIGURES, 1)?.report()?;
    assert_eq!(state(&report), (0x1234, true, Operational::Active));
    expect(&net, video(), &[(2, &[30_002])])?;
    expect(&net, video().under([LABEL]), &[(2, &[30_002])])?;
    assert!(contains(
        &pcc.received(),
        &[0, 74, 0, 12, 192, 0, 2, 1, 0, 0, 0, 7, 0x12, 0x34, 0, 1]
    ));
    assert!(
        contains(&pcc.received(), &FROM_THE_FIGURES[56..72]),
        "the CCI is echoed"
    );

    // The same for an IPv6 root: 22 is taken, and 24 is sent.
    let leaf = Segment::new("leaf", Role::Leaf, 31_000).tree(ip("2001:db8::9"), 1, 1);
    let mut batch = pcc.prepare([leaf.initiate()])?;
    let tlv = batch
        .bytes
        .windows(4)
        .position(|header| header == [0, 75, 0, 24])
        .context("no TLV")?;
    batch.bytes[tlv + 3] = 22;
    pcc.answer(pcc.submit(batch)[0])?.up()?;
    assert!(contains(
        &pcc.received(),
        &[0, 75, 0, 24, 0x20, 1, 0xd, 0xb8]
    ));
    Ok(expect(&net, video().under([31_000]), &[(5, &[])])?)
}

#[test]
fn a_label_in_the_low_bits_needs_a_setting_that_the_log_names() -> Outcome {
    let low =
        segment(Role::Leaf).edit(|record| record.cci.iter_mut().for_each(|cci| cci.sid = LABEL));
    let net = headend().start()?;
    assert_eq!(
        net.pcc(HEADEND)?.ask(low.initiate())?.refusal()?,
        ErrorCode::INVALID_CCI
    );
    net.agent(HEADEND).await_log("cci-label")?;

    net.agent(HEADEND).edit_config(|config| {
        config["pce"][0]
            .as_table_mut()
            .unwrap()
            .insert("cci-label".into(), "low".into());
    })?;
    assert_eq!(net.restart(HEADEND)?.install(&low)?.cci, low.cci);
    Ok(expect(&net, video().under([LABEL]), &[(5, &[])])?)
}

#[test]
fn the_root_assigns_an_instance_id_that_the_pce_leaves_open() -> Outcome {
    let net = headend().start()?;
    let pcc = net.pcc(HEADEND)?;
    let assign =
        |name| anyhow::Ok(state(&pcc.ask(tv().named(name).instance(0).initiate())?.report()?).0);
    let (first, second) = (assign("first")?, assign("second")?);
    assert!(first != 0 && second != 0 && first != second);

    // Label 0, as in appendix A.2, is a root without an incoming label.
    let unlabelled = Segment::new("head", Role::Head, 0).branch(out(2, 30_002));
    pcc.update(
        &tv()
            .named("second")
            .instance(second)
            .segment(unlabelled)
            .active(),
    )?;
    Ok(expect(&net, video(), &[(2, &[30_002])])?)
}

#[test]
fn the_roots_segment_comes_in_any_of_three_ways() -> Outcome {
    let net = headend().start()?;
    let (pcc, start) = (net.pcc(HEADEND)?, net.snapshot()?);
    let id = pcc.ask(tv().initiate())?.report()?.lsp.plsp_id;
    let own_lsp = |name, role, instance, port| {
        let segment = Segment::new(name, role, LABEL).tree(ip("192.0.2.1"), TREE, instance);
        segment.branch(out(port, 30_009)).initiate()
    };
    let ways: [(Message, Copies); 4] = [
        (tv().segment(head(2, 30_009)).update(id), &[(2, &[30_009])]),
        (
            addition(&tv().instance(2).segment(head(3, 30_009)), id),
            &[(3, &[30_009])],
        ),
        (own_lsp("third", Role::Head, 3, 4), &[(4, &[30_009])]),
        (
            own_lsp("fourth", Role::Bud, 4, 2),
            &[(2, &[30_009]), (5, &[])],
        ),
    ];
    let mut before = &[][..];
    for (instance, (download, copies)) in (1..).zip(ways) {
        assert_eq!(
            state(&pcc.ask(download)?.report()?),
            (instance, false, Operational::Up)
        );
        expect(&net, video(), before)?;
        let report = pcc.update(&tv().instance(instance).active())?;
        assert_eq!(state(&report), (instance, true, Operational::Active));
        expect(&net, video(), copies)?;
        before = copies;
    }
    await_state(&pcc, "third", Operational::Up)?;
    await_state(&pcc, "fourth", Operational::Active)?;

    // Without a CCI, such a PCInitiate is that of RFC 8281 and adds nothing.
    let mut without_cci = tv().instance(5).segment(head(3, 30_009)).record();
    without_cci.cci = None;
    assert_eq!(
        pcc.ask(addition(&without_cci, id))?.refusal()?,
        ErrorCode::NON_ZERO_PLSP_ID
    );

    pcc.delete("tv")?;
    expect(&net, video(), &[])?;
    pcc.delete("third")?;
    pcc.delete("fourth")?;
    Ok(net.await_snapshot(&start)?)
}

/// §5.6.1: the PCE must repeat the A flag, and takes one that it did not send for an error.
#[test]
fn an_update_that_omits_the_a_flag_leaves_the_instance_active() -> Outcome {
    let net = headend().start()?;
    let pcc = net.pcc(HEADEND)?;
    pcc.install(&tv().segment(head(2, 30_002)).active())?;
    assert_eq!(
        state(&pcc.update(&tv().segment(head(3, 30_003)))?),
        (1, false, Operational::Active)
    );
    expect(&net, video(), &[(3, &[30_003])])?;
    pcc.await_lsp("tv", |report| named(report).activate)?;

    net.agent(HEADEND).edit_config(|config| {
        config["pce"][0]
            .as_table_mut()
            .unwrap()
            .insert("strict".into(), true.into());
    })?;
    let answer = net
        .restart(HEADEND)?
        .try_update(&tv().segment(head(4, 30_004)))?;
    assert_eq!(answer.refusal()?, ErrorCode::INVALID_ACTIVE_INSTANCE);
    Ok(expect(&net, video(), &[(3, &[30_003])])?)
}
