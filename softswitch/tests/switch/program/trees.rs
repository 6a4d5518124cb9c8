//! Replication segments.

use p4runtime_proto::v1::update::Type;

use super::*;
use crate::build::{clone_session, entry, replica};
use crate::device::{Device, Reason};
use crate::entities::*;

crate::on_both_switches!(transit_with_backups, root_bud_and_leaf);

const IPV4_GROUP_MAC: u128 = 0x0100_5e01_0101;
const IPV6_GROUP_MAC: u128 = 0x3333_8000_0001;

async fn transit_with_backups(mut device: Device) {
    device.load_node().await;
    let branch = |port, path| {
        let labels = if path > PATHS {
            vec![path]
        } else {
            labels_of(path)
        };
        leaving(
            port,
            next_hop(path),
            push(&labels, 4, 9, v4(IPV4_GROUP, 64)),
        )
    };
    for (down, copies) in [
        (0b00, vec![branch(1, 2), branch(1, 3), branch(2, 13)]),
        (0b01, vec![branch(2, 13), branch(2, 0xc000)]),
        (0b11, vec![branch(3, 0xc001)]),
    ] {
        device
            .must(
                Type::Modify,
                [entry("port_state", &[0], "set_ports_down", &[down])],
            )
            .await;
        let sent = push(&[TREE_LABELS[0]], 4, 10, v4(IPV4_GROUP, 64));
        assert_eq!(device.forward(arriving(sent)).await, copies);
    }
    let expired = push(&[TREE_LABELS[0]], 4, 1, v4(IPV4_GROUP, 64));
    device.drops(Reason::TtlExpired, arriving(expired)).await;
}

async fn root_bud_and_leaf(mut device: Device) {
    device.load_node().await;
    let [_, bud, leaf, ..] = TREE_LABELS;
    let branch = |payload| leaving(3, next_hop(5), push(&labels_of(5), 0, 9, payload));
    for mac in [IPV4_GROUP_MAC, IPV6_GROUP_MAC] {
        let payload = |ttl| match mac {
            IPV4_GROUP_MAC => v4(IPV4_GROUP, ttl),
            _ => v6(IPV6_GROUP, ttl),
        };
        let receiver = |port| leaving(port, mac, payload(9));
        let sent = |labels: &[u32]| arriving(push(labels, 0, 10, payload(64)));
        assert_eq!(
            device.forward(sent(&[leaf])).await,
            [receiver(1), receiver(4)]
        );
        assert_eq!(
            device.forward(sent(&[LOCAL_LABELS[1], leaf])).await,
            [receiver(1), receiver(4)]
        );
        assert_eq!(device.forward(sent(&[leaf, 99])).await, []);
        let copies = [receiver(0), receiver(1), branch(payload(64)), receiver(4)];
        assert_eq!(device.forward(sent(&[bud])).await, copies);
    }

    // What BMv2 remembers of a deep stack must not end the parsing of a later clone early.
    let deep = arriving(push(&[99; 15], 0, 10, v4(1, 64)));
    let shallow = arriving(push(&[LOCAL_LABELS[1], leaf], 0, 10, v4(IPV4_GROUP, 64)));
    let frames = [&deep, &deep, &deep, &shallow].map(Clone::clone);
    for _ in 0..10 {
        assert_eq!(device.exchange(&frames).await.frames.len(), 2);
    }

    // The source's own port is a receiver too, and gets nothing back.
    device
        .must(
            Type::Modify,
            [clone_session(1, &[replica(3, 0), replica(4, 0)])],
        )
        .await;
    let receiver = |port| leaving(port, IPV6_GROUP_MAC, v6(IPV6_GROUP, 9));
    let from_source = (3, ethernet(IPV6_GROUP_MAC, IPV6, &v6(IPV6_GROUP, 10).1));
    assert_eq!(
        device.forward(from_source).await,
        [receiver(0), branch(v6(IPV6_GROUP, 9)), receiver(4)]
    );
    device
        .drops(Reason::NoRoute, arriving(v6(IPV6_GROUP + 1, 10)))
        .await;
}
