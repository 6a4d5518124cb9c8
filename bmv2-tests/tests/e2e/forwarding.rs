//! What a node does with no PCE's help: IP, label switching, TTL and traffic class.

use crate::support::*;

fn entry(label: u32, tc: u8, ttl: u8) -> StackEntry {
    StackEntry { label, tc, ttl }
}

#[test]
fn plain_ipv4_and_ipv6_cross_three_switches() -> Outcome {
    let net = network(Topology::of("a-b b-c")).start()?;
    let c = &net.topology["c"];

    for host in [c.host(), c.host_v6()] {
        let sent = Packet::to(host).dscp(46);
        let out = net.send("a", HOST, [sent.clone()])?;

        out.exactly_once_at(&[("c", HOST)])?;
        let (source_mac, destination_mac) = (c.mac(HOST), c.host_mac(HOST));
        assert_eq!(
            out.only()?.packet,
            Packet {
                source_mac,
                destination_mac,
                ..sent.ttl(61)
            }
        );
    }
    Ok(())
}

#[test]
fn what_has_no_way_is_dropped() -> Outcome {
    let net = headend().start()?;
    let routed = Packet::to(ip("198.51.100.1"));
    net.send(HEADEND, 1, [routed.clone()])?
        .exactly_once_at(&[(HEADEND, 4)])?;

    let for_another = Packet {
        destination_mac: Mac([2, 0, 0, 0, 0, 9]),
        ..routed.clone()
    };
    let unrouted = ["192.0.0.8", "2001:db8:99::1", "232.9.9.9"].map(|to| Packet::to(ip(to)));
    net.send(HEADEND, 1, unrouted)?.dropped()?;
    net.send(HEADEND, 1, [for_another, routed.clone().under([16999])])?
        .dropped()?;
    net.send(HEADEND, 9, [routed])?.dropped()?;
    Ok(())
}

#[test]
fn a_transit_node_swaps_pops_and_looks_under_its_own_sid() -> Outcome {
    let php = "mpls.prefix-sid = [{ prefix = '192.0.2.5/32', index = 5, via = ['10.0.3.2'], php = true }]";
    let net = headend().config(HEADEND, php).start()?;
    let cases: [(&[u32], u32, &[u32]); 6] = [
        (&[16002, 777], 2, &[16002, 777]),
        (&[16005, 777], 3, &[777]),
        (&[15004, 777], 4, &[777]),
        (&[16001, 16003, 777], 3, &[16003, 777]),
        (&[16001], 4, &[]),
        (&[16005], 3, &[]),
    ];

    for (arriving, port, leaving) in cases {
        let out = net.send(
            HEADEND,
            2,
            [Packet::to(ip("198.51.100.1")).under(arriving.to_vec())],
        )?;
        let seen = out.only()?;
        assert_eq!(
            (seen.port, &seen.packet.labels()[..]),
            (port, leaving),
            "{arriving:?}"
        );
    }
    Ok(())
}

#[test]
fn pushed_labels_take_ttl_and_class_from_the_packet() -> Outcome {
    let net = headend().start()?;
    net.pcc(HEADEND)?.install(&gold().path(1, [16002, 16009]))?;

    let out = net.send(HEADEND, 1, [customer().ttl(20).dscp(46)])?;
    let packet = &out.only()?.packet;
    assert_eq!(packet.stack, [entry(16002, 5, 19), entry(16009, 5, 19)]);
    assert_eq!((packet.ip.ttl, packet.ip.dscp), (19, 46));

    let out = net.send(HEADEND, 1, [customer().under([GOLD]).ttl(9).tc(3)])?;
    assert_eq!(
        out.only()?.packet.stack,
        [entry(16002, 3, 8), entry(16009, 3, 8)]
    );
    Ok(())
}

#[test]
fn a_swap_keeps_the_class_and_a_pop_hands_the_ttl_down() -> Outcome {
    let net = headend().start()?;
    let send = |labels: &[u32]| -> Outcome<Packet> {
        let mut packet = Packet::to(ip("198.51.100.1")).under(labels.to_vec()).tc(6);
        packet.stack[0].ttl = 9;
        Ok(net.send(HEADEND, 1, [packet])?.only()?.packet.clone())
    };

    assert_eq!(
        send(&[16002, 777])?.stack,
        [entry(16002, 6, 8), entry(777, 6, 64)]
    );
    assert_eq!(send(&[15004, 777])?.stack, [entry(777, 6, 8)]);
    assert_eq!(send(&[16001])?.ip.ttl, 8);
    Ok(())
}

#[test]
fn a_ttl_of_one_goes_no_further() -> Outcome {
    let net = network(Topology::of("a-b")).start()?;
    let b = &net.topology["b"];

    for packet in [
        Packet::to(b.host()),
        Packet::to(b.host_v6()),
        Packet::to(b.host()).under([b.sid]),
    ] {
        let hops = |ttl| -> Outcome<usize> {
            Ok(net
                .send("a", HOST, [packet.clone().ttl(ttl)])?
                .packets
                .len())
        };
        assert_eq!(
            [hops(0)?, hops(1)?, hops(2)?, hops(3)?],
            [0, 0, 1, 2],
            "{packet:?}"
        );
    }
    Ok(())
}
