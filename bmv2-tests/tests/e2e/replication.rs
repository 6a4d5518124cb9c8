//! Replication segments on one switch, and a whole tree from the lab PCE.

use crate::support::*;

const LABEL: u32 = 30_000;

fn segment(role: Role) -> Segment {
    Segment::new("segment", role, LABEL).tree(ip("192.0.2.9"), 1, 1)
}

fn video() -> Packet {
    Packet::to(ip("232.129.2.3")).under([LABEL])
}

/// The port and labels of each copy of a packet, after checking that 100 packets fare alike.
fn copies(net: &Network, packet: Packet) -> Outcome<Vec<(u32, Vec<u32>)>> {
    let out = net.send(HEADEND, 1, packet.flows(100))?;
    let copies: Shares<_> = out
        .delivered()
        .map(|seen| (seen.port, seen.packet.labels(), seen.packet.flow))
        .collect();
    let stacks = out.stacks(HEADEND).0;
    assert!(copies.0.values().all(|&count| count == 1), "{stacks:?}");
    assert!(stacks.values().all(|&count| count == 100), "{stacks:?}");
    Ok(stacks.into_keys().collect())
}

#[test]
fn a_transit_node_gives_each_branch_its_own_labels() -> Outcome {
    let net = headend().start()?;
    let transit = segment(Role::Transit)
        .branch(Route::via(ip("10.0.2.2")).labels([30_002]))
        .branch([16003, 16020, 30_003])
        .branch([15004, 30_004]);
    net.pcc(HEADEND)?.install(&transit)?;

    assert_eq!(
        copies(&net, video())?,
        [
            (2, vec![30_002]),
            (3, vec![16003, 16020, 30_003]),
            (4, vec![30_004])
        ]
    );

    let out = net.send(HEADEND, 1, [video().ttl(9).tc(5)])?;
    let mut entries = out.delivered().flat_map(|seen| &seen.packet.stack);
    assert!(entries.all(|entry| (entry.ttl, entry.tc) == (8, 5)));
    Ok(())
}

#[test]
fn two_branches_share_a_port() -> Outcome {
    let net = headend().start()?;
    let transit = segment(Role::Transit)
        .branch([16002, 16020, 30_001])
        .branch([16002, 16021, 30_002]);
    net.pcc(HEADEND)?.install(&transit)?;

    assert_eq!(
        copies(&net, video())?,
        [
            (2, vec![16002, 16020, 30_001]),
            (2, vec![16002, 16021, 30_002])
        ]
    );
    Ok(())
}

#[test]
fn a_bud_forwards_and_delivers() -> Outcome {
    let net = headend().start()?;
    net.pcc(HEADEND)?.install(
        &segment(Role::Bud)
            .branch([16002, 30_002])
            .branch([16003, 30_003]),
    )?;

    assert_eq!(
        copies(&net, video())?,
        [
            (2, vec![16002, 30_002]),
            (3, vec![16003, 30_003]),
            (5, vec![])
        ]
    );
    Ok(())
}

#[test]
fn a_leaf_only_delivers_and_to_the_groups_mac() -> Outcome {
    let net = headend().start()?;
    net.pcc(HEADEND)?.install(&segment(Role::Leaf))?;

    for (group, mac) in [
        ("232.129.2.3", [1, 0, 0x5e, 1, 2, 3]),
        ("ff3e::8000:1", [0x33, 0x33, 0x80, 0, 0, 1]),
    ] {
        let packet = Packet::to(ip(group)).under([LABEL]).ttl(9);
        assert_eq!(copies(&net, packet.clone())?, [(5, vec![])]);
        let out = net.send(HEADEND, 1, [packet])?;
        let delivered = &out.only()?.packet;
        assert_eq!((delivered.destination_mac, delivered.ip.ttl), (Mac(mac), 8));
    }
    Ok(())
}

#[test]
fn a_segment_changes_role_and_is_deleted() -> Outcome {
    let net = headend().start()?;
    let pcc = net.pcc(HEADEND)?;
    pcc.install(&segment(Role::Leaf))?;

    let traffic = net.traffic(HEADEND, 1, video().flows(8))?;
    pcc.update(&segment(Role::Bud).branch([16002, 30_002]))?;
    traffic.stop()?.verdict_at(HEADEND, 5).exactly_once()?;

    let traffic = net.traffic(HEADEND, 1, video().flows(8))?;
    pcc.update(&segment(Role::Transit).branch([16002, 30_002]))?;
    traffic.stop()?.verdict_at(HEADEND, 2).exactly_once()?;
    assert_eq!(copies(&net, video())?, [(2, vec![16002, 30_002])]);

    pcc.delete("segment")?;
    net.send(HEADEND, 1, [video()])?.dropped()?;
    Ok(())
}

#[test]
fn the_lab_pce_builds_changes_moves_and_deletes_a_tree() -> Outcome {
    let topology = Topology::of("r-b b-n n-x n-y r-y")
        .cost("r", "y", 100)
        .not_replicating("n");
    let video = Packet::to(ip("232.1.1.1"));
    let net = network(topology.clone())
        .multicast("r", video.ip.source, video.ip.destination, "tv")
        .start()?;
    let (pccs, start) = (net.pccs()?, net.snapshot()?);
    let send = || net.send("r", HOST, video.flows(20));

    let tree = Tree::create(&pccs, &topology, "tv", "r")?;
    tree.set_leaves(&topology, &["b", "x"])?;
    send()?.exactly_once_at(&[("b", HOST), ("x", HOST)])?;

    tree.set_leaves(&topology, &["x", "y"])?;
    let out = send()?;
    out.exactly_once_at(&[("x", HOST), ("y", HOST)])?;
    assert_eq!(out.crossing("b", "n").len(), 40);

    let traffic = net.traffic("r", HOST, video.flows(4))?;
    tree.switch_over(&topology.clone().cost("r", "y", 1), &["x", "y"])?;
    traffic.await_round()?;
    tree.sweep()?;
    traffic
        .stop()?
        .exactly_once_at(&[("x", HOST), ("y", HOST)])?;
    assert!(send()?.crossing("r", "b").is_empty());

    tree.delete()?;
    net.await_snapshot(&start)?;
    Ok(())
}
