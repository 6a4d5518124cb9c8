//! The three workflows of appendix B, message by message.

use p4pcc_pcep::{AssociationType, CandidatePathId, ExtendedId, TreeId};

use super::six::{self, Instance, RECEIVERS, UPWARD};
use super::*;

const CONFIGURED: &str = r#"
    [[multicast.policy]]
    name = "tv"
    tree-id = 42
    leaves = ["192.0.2.3", "192.0.2.5", "192.0.2.6"]
"#;

/// Appendix B leaves the association out of all but the first messages.
fn without_association(path: TreePath) -> Record {
    path.edit(|record| record.associations.clear())
}

fn delete_segments(net: &Network) -> anyhow::Result<()> {
    UPWARD
        .iter()
        .try_for_each(|node| net.pcc(node)?.delete("tv").map(drop))
}

#[test]
fn pcc_initiated() -> Outcome {
    let net = six::builder().config("r", CONFIGURED).start()?;
    let (root, start) = (net.pcc("r")?, net.snapshot()?);
    let root_id = net.topology["r"].router_id;

    let offer = Record::clone(&root.lsps()[0]);
    let (id, lsp) = (offer.lsp.plsp_id, &offer.lsp);
    assert!(lsp.p2mp && lsp.delegate && !lsp.create && lsp.name.is_some());
    assert_eq!(
        (named(&offer).root, named(&offer).tree),
        (root_id, TreeId(42))
    );
    assert_eq!(state(&offer), (0, false, Operational::Down));
    assert_eq!(
        leaves(&offer),
        RECEIVERS.map(|(leaf, _)| net.topology[leaf].router_id)
    );
    let policy = offer
        .association(AssociationType::P2mpSrPolicy)
        .context("no association")?;
    assert_eq!((policy.id, policy.source), (1, root_id));
    assert_eq!(policy.extended_id, Some(ExtendedId::Tree(TreeId(42))));
    assert_eq!(
        policy.cpath_id.map(|id| id.origin),
        Some(CandidatePathId::ORIGIN_CONFIGURATION)
    );

    let instance = Instance { tree: 42, id: 5 };
    let update = instance
        .path()
        .edit(|record| record.associations = offer.associations.clone());
    let report = root.ask(update.update(id))?.report()?;
    assert_eq!(state(&report), (5, false, Operational::Down));
    assert_eq!(report.associations, offer.associations);

    instance.download(&net)?;
    let download = without_association(instance.path().segment(instance.segment("r")));
    let report = root.ask(addition(&download, id))?.report()?;
    assert_eq!((report.lsp.plsp_id, &report.cci), (id, &download.cci));
    assert_eq!(state(&report), (5, false, Operational::Up));
    six::send(&net)?.dropped()?;

    let report = root
        .ask(without_association(instance.path().active()).update(id))?
        .report()?;
    assert_eq!(state(&report), (5, true, Operational::Active));
    six::send(&net)?.exactly_once_at(&RECEIVERS)?;

    // A leaf that the operator adds is news for the PCE, and no reason to stop.
    let traffic = net.traffic("r", HOST, six::streams())?;
    net.agent("r").edit_config(|config| {
        let listed = config["multicast"]["policy"][0]["leaves"].as_array_mut();
        listed.unwrap().push("192.0.2.2".into());
    })?;
    net.agent("r").reload()?;
    let name = root.name(id).context("no name")?.to_string();
    let report = root.await_lsp(&name, |report| leaves(report).len() == 4)?;
    assert_eq!(
        (report.lsp.plsp_id, state(&report)),
        (id, (5, true, Operational::Active))
    );
    traffic.stop()?.exactly_once_at(&RECEIVERS)?;

    // §4.3.8.1: the root withdraws the candidate path with a TLV of zeros.
    net.agent("r").edit_config(|config| {
        config["multicast"].as_table_mut().unwrap().remove("policy");
    })?;
    net.agent("r").reload()?;
    root.await_gone(&name)?;
    let last = root.reports().pop().context("no report")?;
    let zeros = named(&last);
    assert!(last.lsp.remove && last.lsp.plsp_id == id && zeros.root.is_unspecified());
    assert_eq!((zeros.tree.get(), zeros.instance.get()), (0, 0));
    six::send(&net)?.dropped()?;

    delete_segments(&net)?;
    Ok(net.await_snapshot(&start)?)
}

#[test]
fn pce_initiated() -> Outcome {
    let net = six::builder().start()?;
    let (root, start) = (net.pcc("r")?, net.snapshot()?);
    assert_eq!(net.pcc("n")?.open()?.p2mp, None);

    let report = root
        .ask(Instance { tree: 0, id: 3 }.path().initiate())?
        .report()?;
    let (id, tree) = (report.lsp.plsp_id, named(&report).tree);
    assert!(tree.get() != 0 && report.lsp.create && report.lsp.p2mp);
    assert_eq!(
        report.associations[0].extended_id,
        Some(ExtendedId::Tree(tree))
    );
    assert_eq!(
        (state(&report), leaves(&report).len()),
        ((3, false, Operational::Down), 3)
    );

    let instance = Instance {
        tree: tree.get(),
        id: 3,
    };
    let download = without_association(instance.path().segment(instance.segment("r")));
    let report = root.ask(download.update(id))?.report()?;
    assert_eq!(state(&report), (3, false, Operational::Up));
    assert_eq!(report.paths[0].ero, download.paths[0].ero);
    instance.download(&net)?;
    six::send(&net)?.dropped()?;

    let report = root.update(&without_association(instance.path().active()))?;
    assert_eq!(state(&report), (3, true, Operational::Active));
    let out = six::send(&net)?;
    out.exactly_once_at(&RECEIVERS)?;
    assert_eq!(
        (out.crossing("t", "b").len(), out.crossing("b", "n").len()),
        (2, 4)
    );
    for seen in out.delivered() {
        let hops = if seen.node == "b" { 3 } else { 5 };
        assert_eq!(
            seen.packet.destination_mac,
            Mac::of_group(seen.packet.ip.destination)
        );
        assert_eq!(
            (seen.packet.labels(), seen.packet.ip.ttl),
            (vec![], Packet::TTL - hops)
        );
    }

    // RFC 9960 §3: the Tree-SID leads into the tree too, here from a node that is not the root.
    let labels = [net.topology["r"].sid, instance.label("r")];
    net.send("x", HOST, [video().under(labels)])?
        .exactly_once_at(&RECEIVERS)?;

    root.delete("tv")?;
    six::send(&net)?.dropped()?;
    delete_segments(&net)?;
    Ok(net.await_snapshot(&start)?)
}

#[test]
fn make_before_break_twenty_times() -> Outcome {
    let net = six::builder().start()?;
    let (root, start) = (net.pcc("r")?, net.snapshot()?);
    let mut old = Instance { tree: 1, id: 1 };
    old.install(&net)?;
    let id = root.plsp_id("tv")?;

    let traffic = net.traffic("r", HOST, six::streams())?;
    for _ in 0..20 {
        let new = old.next();
        for node in UPWARD {
            let pcc = net.pcc(node)?;
            pcc.ask(addition(&new.segment(node), pcc.plsp_id("tv")?))?
                .up()?;
            assert_eq!(pcc.instances("tv").len(), 2);
        }
        let download = without_association(new.path().segment(new.segment("r")));
        let report = root.ask(addition(&download, id))?.report()?;
        assert_eq!(state(&report), (new.id, false, Operational::Up));

        let report = root.update(&without_association(new.path().active()))?;
        assert_eq!(state(&report), (new.id, true, Operational::Active));

        // §4.3.4 and §4.3.8.1: a second report tears the old instance down.
        traffic.await_round()?;
        let teardown = root.await_message(|message| match message {
            Message::Report(reports) => reports
                .iter()
                .find(|report| report.lsp.remove && state(report).0 == old.id)
                .cloned(),
            _ => None,
        })?;
        assert_eq!((teardown.lsp.plsp_id, named(&teardown).tree.get()), (id, 0));

        for node in ["r"].into_iter().chain(UPWARD.into_iter().rev()) {
            let pcc = net.pcc(node)?;
            let report = pcc
                .ask(removal(&old.segment(node), pcc.plsp_id("tv")?))?
                .report()?;
            assert!(report.lsp.remove && state(&report).0 == old.id);
            assert_eq!(pcc.instances("tv").len(), 1);
        }
        old = new;
    }
    let out = traffic.stop()?;
    out.exactly_once_at(&RECEIVERS)?;
    let labels: Shares<_> = out
        .crossing("r", "t")
        .iter()
        .map(|packet| packet.labels())
        .collect();
    assert_eq!(labels.0.len(), 21, "every instance carried packets");
    assert!(!out.crossing("r", "y").is_empty() && !out.crossing("n", "y").is_empty());

    // §4.3.8: an LSP goes with its last instance.
    for node in ["r"].into_iter().chain(UPWARD) {
        let pcc = net.pcc(node)?;
        let id = pcc.plsp_id("tv")?;
        pcc.ask(removal(&old.segment(node), id))?.report()?;
        assert_eq!(
            pcc.ask(deletion(id))?.refusal()?,
            ErrorCode::UNKNOWN_PLSP_ID
        );
    }
    Ok(net.await_snapshot(&start)?)
}
