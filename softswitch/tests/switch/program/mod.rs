//! What the P4 program does to packets, byte for byte, on the node of `entities`.

mod mpls;
mod srv6;
mod trees;

use crate::device::Frame;
use crate::entities::{IPV6_SOURCE, mac};
use crate::frames::{IPV4, IPV6, MPLS, ethernet, udp_packet};

/// An EtherType and what follows it.
type Packet = (u16, Vec<u8>);

const UDP: u8 = 17;

fn v4(destination: u32, ttl: u8) -> Packet {
    (IPV4, udp_packet(destination, 5, ttl))
}

fn v6(destination: u128, hop_limit: u8) -> Packet {
    let datagram = [0, 5, 0, 9, 0, 8, 0, 0];
    ipv6([IPV6_SOURCE, destination], hop_limit, UDP, &datagram)
}

fn ipv6(addresses: [u128; 2], hop_limit: u8, next_header: u8, payload: &[u8]) -> Packet {
    let mut packet = vec![0x60, 0, 0, 0];
    packet.extend((payload.len() as u16).to_be_bytes());
    packet.extend([next_header, hop_limit]);
    packet.extend(addresses.into_iter().flat_map(u128::to_be_bytes));
    packet.extend(payload);
    (IPV6, packet)
}

/// Puts labels, the top one first, on a packet.
fn push(labels: &[u32], class: u32, ttl: u8, packet: Packet) -> Packet {
    labels.iter().rfold(packet, |(ether_type, rest), label| {
        let bottom = u32::from(ether_type != MPLS);
        let entry = label << 12 | class << 9 | bottom << 8 | u32::from(ttl);
        (MPLS, [&entry.to_be_bytes()[..], &rest].concat())
    })
}

/// On port 3.
fn arriving((ether_type, packet): Packet) -> Frame {
    (3, ethernet(mac(3), ether_type, &packet))
}

fn leaving(port: u16, destination: u128, (ether_type, packet): Packet) -> Frame {
    let mut frame = ethernet(destination, ether_type, &packet);
    frame[6..12].copy_from_slice(&mac(port).to_be_bytes()[10..]);
    (port, frame)
}

fn next_hop(path: u32) -> u128 {
    0x0a00_0000_0000 | u128::from(path)
}

fn on_path(path: u32, packet: Packet) -> Frame {
    leaving(path as u16 % 4 + 1, next_hop(path), packet)
}

fn labels_of(path: u32) -> Vec<u32> {
    (1..path).map(|i| 1000 * path + i).collect()
}
