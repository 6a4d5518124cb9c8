//! Trees that the lab PCE computes, changed under traffic.

use std::collections::BTreeSet;

use super::six;
use super::*;

#[test]
fn leaves_come_and_go_and_the_tree_moves() -> Outcome {
    let net = six::builder().start()?;
    let (topology, start) = (six::topology(), net.snapshot()?);
    let tree = Tree::create(&net.pccs()?, &topology, "tv", "r")?;

    // Every node is in turn a leaf, a bud or a transit node, and all but the root come and go.
    let steps: [&[&str]; 9] = [
        &["t"],
        &["t", "x"],
        &["t", "x", "y"],
        &["t", "b", "x", "y"],
        &["b", "y"],
        &["b"],
        &["t", "b", "x"],
        &["x"],
        &["b", "x", "y"],
    ];
    tree.set_leaves(&topology, steps[0])?;
    for (before, after) in steps.iter().zip(&steps[1..]) {
        let traffic = net.traffic("r", HOST, six::streams())?;
        assert_eq!(tree.converge(&topology, after)?, Change::InPlace(1));
        let out = traffic.stop()?;
        for leaf in six::UPWARD {
            let verdict = out.verdict_at(leaf, HOST);
            assert_eq!(
                verdict.doubled, 0,
                "at {leaf}, from {before:?} to {after:?}"
            );
            if before.contains(&leaf) && after.contains(&leaf) {
                verdict.exactly_once().context(leaf)?;
            }
        }
        six::send(&net)?
            .exactly_once_at(&Vec::from_iter(after.iter().map(|&leaf| (leaf, HOST))))?;
        let report = net.pcc("r")?.lsp("tv").context("no report")?;
        assert_eq!(
            BTreeSet::from_iter(leaves(&report)),
            after
                .iter()
                .map(|&leaf| &topology[leaf].router_id)
                .collect()
        );
    }

    let all = steps[8];
    assert_eq!(tree.converge(&topology, all)?, Change::None);
    let traffic = net.traffic("r", HOST, six::streams())?;
    for (instance, cost, direct) in [(2, 1, 2), (3, 100, 0)] {
        let topology = six::topology().cost("r", "y", cost);
        assert_eq!(
            tree.converge(&topology, all)?,
            Change::SwitchedOver(instance)
        );
        traffic.await_round()?;
        tree.sweep()?;
        assert_eq!(six::send(&net)?.crossing("r", "y").len(), direct);
    }
    traffic.stop()?.exactly_once_at(&six::RECEIVERS)?;

    tree.set_leaves(&topology, &[] as &[&str])?;
    assert!(six::send(&net)?.packets.is_empty());
    assert!(
        six::UPWARD
            .iter()
            .all(|node| net.pcc(node).is_ok_and(|pcc| pcc.lsps().is_empty()))
    );
    tree.delete()?;
    Ok(net.await_snapshot(&start)?)
}

#[test]
fn ingress_replication_needs_no_segment_between_root_and_leaves() -> Outcome {
    let topology = Topology::of("r-n n-x n-y").not_replicating("n");
    let net = network(topology.clone())
        .multicast("r", video().ip.source, video().ip.destination, "tv")
        .start()?;
    Tree::create(&net.pccs()?, &topology, "tv", "r")?.set_leaves(&topology, &["x", "y"])?;

    let out = net.send("r", HOST, video().flows(10))?;
    out.exactly_once_at(&[("x", HOST), ("y", HOST)])?;
    assert_eq!(out.crossing("r", "n").len(), 20);
    assert!(net.pcc("n")?.lsps().is_empty());
    Ok(())
}
