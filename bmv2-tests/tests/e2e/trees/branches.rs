//! Replication segments: the forms of a branch, their number, and delivery.

use std::net::Ipv4Addr;

use p4pcc_pcep::Nai;

use super::*;

#[test]
fn every_form_of_branch() -> Outcome {
    let neighbors = r#"
        port = [{ number = 6, mac = "02:00:00:00:00:06", interface-id = 60 }]
        neighbor = [
            { address = "10.0.6.2", port = 6, mac = "02:00:00:00:06:02", router-id = "192.0.2.6", interface-id = 61 },
            { address = "2001:db8:6::2", port = 6, mac = "02:00:00:00:06:02", router-id = "2001:db8::6" },
        ]
    "#;
    let net = headend().config(HEADEND, neighbors).start()?;
    let pcc = net.pcc(HEADEND)?;
    pcc.install(&gold().path(1, [16003, 16009]))?;
    pcc.install(&Segment::new("shared", Role::Transit, 31_000).branch(out(4, 31_004)))?;
    pcc.install(&segment(Role::Leaf))?;

    let unnumbered = Nai::Unnumbered {
        local_node: Ipv4Addr::new(192, 0, 2, 1),
        local_interface: 60,
        remote_node: Ipv4Addr::new(192, 0, 2, 6),
        remote_interface: 61,
    };
    let link_local = Nai::LinkLocal {
        local: ip6("2001:db8::1"),
        local_interface: 60,
        remote: ip6("2001:db8::6"),
        remote_interface: 61,
    };
    let forms: [(&str, Route, u32, &[u32]); 13] = [
        (
            "IPv4 adjacency",
            Route::adjacency(ip("10.0.2.1"), ip("10.0.2.2")),
            2,
            &[],
        ),
        (
            "IPv6 adjacency",
            Route::adjacency(ip("2001:db8:6::1"), ip("2001:db8:6::2")),
            6,
            &[],
        ),
        ("link-local adjacency", Route::nai(link_local), 6, &[]),
        ("unnumbered link", Route::nai(unnumbered), 6, &[]),
        ("next hop as a node", Route::node(ip("10.0.3.2")), 3, &[]),
        (
            "IPv4 loopback of a neighbour",
            Route::node(ip("192.0.2.6")),
            6,
            &[],
        ),
        (
            "IPv6 loopback of a neighbour",
            Route::node(ip("2001:db8::6")),
            6,
            &[],
        ),
        (
            "node further away",
            Route::node(ip("192.0.2.9")),
            2,
            &[16009],
        ),
        ("adjacency SID", Route::of([15004]), 4, &[]),
        (
            "segment list",
            Route::of([16003, 16020, 15007]),
            3,
            &[16003, 16020, 15007],
        ),
        ("next hop and segment list", out(4, 16020), 4, &[16020]),
        ("binding SID", Route::of([GOLD]), 3, &[16003, 16009]),
        ("shared segment", Route::of([31_000]), 4, &[31_004]),
    ];
    for (form, way, port, above) in forms {
        pcc.update(&segment(Role::Transit).branch(way.labels([30_009])))
            .context(form)?;
        let labels = [above, &[30_009]].concat();
        expect(&net, video().under([LABEL]), &[(port, &labels)]).context(form)?;
    }

    // A branch follows the policy or the shared segment that it starts with.
    pcc.update(
        &segment(Role::Transit)
            .branch([GOLD, 30_008])
            .branch([31_000, 30_009]),
    )?;
    pcc.update(&gold().path(1, [16002, 16009]))?;
    pcc.update(&Segment::new("shared", Role::Head, 31_000).branch(out(3, 31_003)))?;
    let copies: Copies = &[(2, &[16002, 16009, 30_008]), (3, &[31_003, 30_009])];
    eventually(|| expect(&net, video().under([LABEL]), copies))?;
    pcc.delete("shared")?;
    pcc.delete("gold")?;
    await_state(&pcc, "segment", Operational::Down)?;
    Ok(expect(&net, video().under([LABEL]), &[])?)
}

#[test]
fn branches_come_and_go_by_path_id() -> Outcome {
    let net = headend().start()?;
    let pcc = net.pcc(HEADEND)?;
    // Weights and colours would starve or redirect a unicast path (§4.4.3.1).
    let branch = |port| {
        let mut branch = out(port, 30_000 + port).id(10 * port).weight(port - 2);
        branch.attrib.color = Some(p4pcc_pcep::Color(100));
        branch
    };
    let bud = |ports: &[u32]| {
        ports
            .iter()
            .fold(segment(Role::Bud), |bud, &port| bud.branch(branch(port)))
    };
    pcc.install(&bud(&[2]))?;

    let traffic = net.traffic(HEADEND, 1, video().under([LABEL]).flows(4))?;
    for ports in [&[2, 3][..], &[4, 3, 2], &[2, 4], &[2]] {
        let report = pcc.update(&bud(ports))?;
        let attribs = report.paths.iter().filter_map(|path| path.attrib.as_ref());
        assert_eq!(
            Vec::from_iter(attribs.map(|attrib| (attrib.id.get(), attrib.weight, attrib.color))),
            Vec::from_iter(ports.iter().map(|port| (10 * port, None, None)))
        );
        let exits = Vec::from_iter(ports.iter().chain(&[5]).map(|&port| (HEADEND, port)));
        net.send(HEADEND, 1, [video().under([LABEL])])?
            .exactly_once_at(&exits)?;
    }
    let seen = traffic.stop()?;
    seen.verdict_at(HEADEND, 2).exactly_once()?;
    seen.verdict_at(HEADEND, 5).exactly_once()?;

    let shown = net.agent(HEADEND).show("trees")?;
    let counted = &shown[0]["candidate_paths"][0]["instances"][0]["branches"][0]["packets"];
    assert_eq!(
        counted,
        seen.sent.len() + 4,
        "the branch that stayed kept its counter"
    );
    Ok(())
}

#[test]
fn the_advertised_limits_are_real() -> Outcome {
    let net = headend().start()?;
    let pcc = net.pcc(HEADEND)?;
    let limits = pcc.open()?.p2mp.context("no capability")?;
    assert_eq!((limits.instances, limits.replications), (2, 64));

    let exit = |n: u32| (2 + n % 3, [40_000 + n]);
    let wide = |instance: u16, branches| {
        let segment = Segment::new("wide", Role::Transit, LABEL + u32::from(instance));
        let segment = segment.tree(ip("192.0.2.9"), 1, instance);
        (0..branches)
            .map(exit)
            .fold(segment, |segment, (port, [label])| {
                segment.branch(out(port, label))
            })
    };
    pcc.install(&wide(1, 64))?;
    pcc.update(&wide(2, 64))?;
    assert_eq!(
        pcc.try_update(&wide(2, 65))?.refusal()?,
        ErrorCode::UNSUPPORTED_MULTIPATH_CAPABILITY
    );
    assert_eq!(
        pcc.try_update(&wide(3, 1))?.refusal()?,
        ErrorCode::UNACCEPTABLE_INSTANTIATION_PARAMETERS
    );

    let exits = Vec::from_iter((0..64).map(exit));
    let copies = Vec::from_iter(exits.iter().map(|(port, labels)| (*port, &labels[..])));
    expect(&net, video().under([LABEL + 1]), &copies)?;
    expect(&net, video().under([LABEL + 2]), &copies)?;
    Ok(expect(&net, video().under([LABEL + 3]), &[])?)
}

#[test]
fn receivers_can_be_narrowed_to_a_root_or_a_tree() -> Outcome {
    let receivers = r#"multicast.receiver = [
        { ports = [2], root = "192.0.2.9" },
        { ports = [3], tree-id = 2 },
        { ports = [4], root = "192.0.2.8", tree-id = 1 },
    ]"#;
    let net = headend().config(HEADEND, receivers).start()?;
    let trees: [(&str, u32, &[u32]); 4] = [
        ("192.0.2.9", 1, &[2, 5]),
        ("192.0.2.9", 2, &[2, 3, 5]),
        ("192.0.2.8", 1, &[4, 5]),
        ("2001:db8::9", 1, &[5]),
    ];
    for (label, (root, tree, ports)) in (LABEL..).zip(trees) {
        let leaf =
            Segment::new(&format!("{root}/{tree}"), Role::Leaf, label).tree(ip(root), tree, 1);
        net.pcc(HEADEND)?.install(&leaf)?;
        let seen = net.send(
            HEADEND,
            1,
            six::streams().map(|packet| packet.under([label])),
        )?;
        seen.exactly_once_at(&Vec::from_iter(ports.iter().map(|&port| (HEADEND, port))))?;
        for Seen { packet, .. } in seen.delivered() {
            assert_eq!(packet.destination_mac, Mac::of_group(packet.ip.destination));
        }
    }
    Ok(())
}

#[test]
fn ttl_stops_a_loop() -> Outcome {
    let net = network(Topology::of("a-b")).start()?;
    for (node, other) in [("a", "b"), ("b", "a")] {
        let back = Route::via(net.topology.adjacency(node, other).remote.address).labels([LABEL]);
        net.pcc(node)?.install(&segment(Role::Bud).branch(back))?;
    }

    let seen = net.send("a", HOST, [video().under([LABEL]).ttl(9)])?;
    let ttls = |from, to| {
        Vec::from_iter(
            seen.crossing(from, to)
                .iter()
                .map(|packet| packet.stack[0].ttl),
        )
    };
    assert_eq!(
        (ttls("a", "b"), ttls("b", "a")),
        (vec![8, 6, 4, 2], vec![7, 5, 3, 1])
    );
    assert_eq!(seen.delivered().count(), 8);
    Ok(())
}
