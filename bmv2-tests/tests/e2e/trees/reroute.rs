//! Fast reroute (§4.3.6, and §4.4 of multipath draft 20).

use std::time::{Duration, Instant};

use super::six::{self, Instance, RECEIVERS, link};
use super::*;

/// The headend with neighbours on ports 6 to 9, which no unicast route uses.
fn wide_headend(hold_time: &str) -> Builder {
    let add_port = |builder: Builder, port| {
        let toml = format!(
            r#"port = [{{ number = {port}, mac = "02:00:00:00:00:0{port}" }}]
            neighbor = [{{ address = "10.0.{port}.2", port = {port}, mac = "02:00:00:00:0{port}:02" }}]"#
        );
        builder.config(HEADEND, &toml)
    };
    let builder = headend().config(HEADEND, &format!("forwarding.hold-time = {hold_time:?}"));
    (6..=9).fold(builder, add_port)
}

/// A branch whose Path ID is its port.
fn by(port: u32) -> Route {
    out(port, 30_009).id(port)
}

/// Checks, for each set of failed ports, by which ports a packet then leaves.
fn expect_repairs(
    net: &Network,
    branches: &[Route],
    cases: &[(&[u32], &[u32])],
) -> anyhow::Result<()> {
    let segment = branches
        .iter()
        .cloned()
        .fold(segment(Role::Transit), Segment::branch);
    let pcc = net.pcc(HEADEND)?;
    pcc.install(&segment)?;
    for (failed, ports) in cases {
        let exits = Vec::from_iter(ports.iter().map(|&port| (HEADEND, port)));
        let set_ports = |up| {
            failed
                .iter()
                .try_for_each(|&port| net.agent(HEADEND).set_port(port, up))
        };
        set_ports(false)?;
        eventually(|| {
            net.send(HEADEND, 1, [video().under([LABEL])])?
                .exactly_once_at(&exits)
        })
        .with_context(|| format!("with ports {failed:?} down"))?;
        set_ports(true)?;
    }
    pcc.delete("segment").map(drop)
}

#[test]
fn backups_stand_in_for_the_branches_that_they_protect() -> Outcome {
    let net = wide_headend("0s").start()?;
    let backup = |port| by(port).pure_backup();

    // One backup for two primaries sends one copy, whichever fail (draft 20, appendix A.2).
    expect_repairs(
        &net,
        &[by(6).protected_by([8]), by(7).protected_by([8]), backup(8)],
        &[
            (&[], &[6, 7]),
            (&[6], &[7, 8]),
            (&[7], &[6, 8]),
            (&[6, 7], &[8]),
            (&[8], &[6, 7]),
            (&[6, 8], &[7]),
        ],
    )?;
    // Without the TLV all backups protect a primary, one at a time; with an empty TLV none does.
    expect_repairs(
        &net,
        &[by(6), by(7).protected_by([]), backup(8), backup(9)],
        &[
            (&[], &[6, 7]),
            (&[7], &[6]),
            (&[6], &[7, 8]),
            (&[6, 8], &[7, 9]),
            (&[6, 7, 8, 9], &[]),
        ],
    )?;
    // Port 9 is the second choice of one primary, and the first of another.
    expect_repairs(
        &net,
        &[
            by(6).protected_by([8, 9]),
            by(7).protected_by([9]),
            backup(8),
            backup(9),
        ],
        &[
            (&[6], &[7, 8]),
            (&[7], &[6, 9]),
            (&[6, 8], &[7, 9]),
            (&[6], &[7, 8]),
            (&[6, 7, 8], &[9]),
        ],
    )?;
    // A node SID's other next hop comes before the backup.
    expect_repairs(
        &net,
        &[Route::of([16009, 30_009]), by(7), backup(8)],
        &[
            (&[], &[2, 7]),
            (&[2], &[3, 7]),
            (&[2, 3], &[7, 8]),
            (&[7], &[2, 8]),
        ],
    )?;
    Ok(())
}

#[test]
fn repair_is_one_write_for_many_trees_and_is_undone_after_the_hold_time() -> Outcome {
    const TREES: u32 = 200;
    let net = wide_headend("1s").start()?;
    let (pcc, agent) = (net.pcc(HEADEND)?, net.agent(HEADEND));
    let segments = (1..=TREES).map(|n| {
        Segment::new(&format!("tree {n}"), Role::Transit, LABEL + n)
            .tree(ip("192.0.2.9"), n, 1)
            .branch(out(6, 40_000 + n).protected_by([2]))
            .branch(out(7, 40_000 + n).pure_backup())
            .initiate()
    });
    for answer in pcc.ask_all(segments)? {
        answer.up()?;
    }
    let packets = || (1..=TREES).map(|n| video().flow(n).under([LABEL + n]));
    let written = || {
        agent.show("switch")?["updates_written"]
            .as_u64()
            .context("no count")
    };
    let await_primaries = |wanted| {
        (1..=TREES).try_for_each(|n| {
            let is_so = |report: &Record| {
                let primary = report.paths[0]
                    .attrib
                    .as_ref()
                    .map(|attrib| attrib.operational);
                (report.lsp.operational, primary) == (Operational::Up, Some(wanted))
            };
            pcc.await_lsp(&format!("tree {n}"), is_so).map(drop)
        })
    };
    net.send(HEADEND, 1, packets())?
        .exactly_once_at(&[(HEADEND, 6)])?;
    let before = written()?;

    net.link(HEADEND, 6).fail()?;
    await_primaries(Operational::Down)?;
    net.send(HEADEND, 1, packets())?
        .exactly_once_at(&[(HEADEND, 7)])?;
    assert_eq!(written()?, before + 1);

    let traffic = net.traffic(HEADEND, 1, packets().take(4))?;
    let restored = Instant::now();
    net.link(HEADEND, 6).restore()?;
    eventually(|| {
        net.send(HEADEND, 1, packets().take(1))?
            .exactly_once_at(&[(HEADEND, 6)])
    })?;
    assert!(restored.elapsed() >= Duration::from_secs(1));
    traffic.stop()?.exactly_once()?;
    await_primaries(Operational::Up)?;
    net.send(HEADEND, 1, packets())?
        .exactly_once_at(&[(HEADEND, 6)])?;
    assert_eq!(written()?, before + 2);
    Ok(())
}

#[test]
fn trees_share_a_bypass() -> Outcome {
    let net = six::builder()
        .config_all(r#"forwarding.hold-time = "0s""#)
        .start()?;
    let start = net.snapshot()?;

    // From t to b the other way round: through r and y, and from there by b's node SID.
    let bypass = |role, number: u32| Segment::new("bypass", role, 35_000 + number);
    net.pcc("b")?.install(&bypass(Role::Leaf, 4))?;
    net.pcc("y")?
        .install(&bypass(Role::Transit, 3).branch([net.topology["b"].sid, 35_004]))?;
    net.pcc("r")?
        .install(&bypass(Role::Transit, 2).branch(link("r", "y").labels([35_003])))?;
    net.pcc("t")?
        .install(&bypass(Role::Transit, 1).branch(link("t", "r").labels([35_002])))?;

    // The second tree runs only from t to b.
    let (first, second) = (Instance { tree: 1, id: 1 }, Instance { tree: 2, id: 2 });
    let protected = |instance: Instance| {
        instance
            .segment("t")
            .branch(Route::of([35_001, instance.label("b")]).pure_backup())
    };
    let renamed = |segment: Segment| segment.edit(|record| record.lsp.name = Some("radio".into()));
    first.install(&net)?;
    net.pcc("t")?.update(&protected(first))?;
    net.pcc("b")?
        .install(&renamed(second.bare("b", Role::Leaf)))?;
    net.pcc("t")?.install(&renamed(protected(second)))?;
    let check = |stack: Option<&[u32]>| {
        let seen = six::send(&net)?;
        seen.exactly_once_at(&RECEIVERS)?;
        let detour = seen
            .crossing("n", "b")
            .first()
            .map(|packet| packet.labels());
        let wanted = stack.map(|above| [above, &[first.label("b")]].concat());
        ensure!(detour == wanted, "n sends {detour:?} to b");
        net.send("t", HOST, [video().under([second.label("t")])])?
            .exactly_once_at(&[("b", HOST)])
    };
    check(None)?;

    net.link_between("t", "b").fail()?;
    let sid = net.topology["b"].sid;
    eventually(|| check(Some(&[sid, 35_004])))?;

    // With implicit null, the merge point needs no segment for the bypass.
    net.pcc("y")?
        .update(&bypass(Role::Transit, 3).branch([sid, 3]))?;
    net.pcc("b")?.delete("bypass")?;
    check(Some(&[sid]))?;

    net.link_between("t", "b").restore()?;
    eventually(|| check(None))?;

    for pcc in net.pccs()?.values().filter(|pcc| !pcc.lsps().is_empty()) {
        pcc.ask(deletion(PlspId::ZERO))?.report()?;
    }
    for (node, before) in &start {
        await_no_leak(net.switch(node), before).with_context(|| node.clone())?;
    }
    Ok(())
}
