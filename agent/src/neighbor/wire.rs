//! ARP (RFC 826) and neighbour discovery (RFC 4861) over Ethernet, read into one vocabulary.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use etherparse::checksum::Sum16BitWords;

use crate::config::Mac;

const ETHERTYPE_ARP: [u8; 2] = [0x08, 0x06];
const ETHERTYPE_IPV6: [u8; 2] = [0x86, 0xdd];
const BROADCAST: Mac = Mac([0xff; 6]);
/// Ethernet's shortest frame, without its check sequence.
const MIN_FRAME: usize = 60;

/// Hardware type, protocol type and their address lengths.
const ARP_FOR_IPV4: [u8; 6] = [0, 1, 0x08, 0x00, 6, 4];
const ARP_REQUEST: [u8; 2] = [0, 1];
const ARP_REPLY: [u8; 2] = [0, 2];

const ICMPV6: u8 = 58;
/// Shows that no router has forwarded the packet.
const HOP_LIMIT: u8 = 255;
const SOLICITATION: u8 = 135;
const ADVERTISEMENT: u8 = 136;
const SOURCE_MAC_OPTION: u8 = 1;
const TARGET_MAC_OPTION: u8 = 2;
const ROUTER: u8 = 0x80;
const SOLICITED: u8 = 0x40;
const OVERRIDE: u8 = 0x20;
const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Station {
    pub address: IpAddr,
    pub mac: Mac,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Message {
    /// The sender's address is unspecified when it checks for a duplicate.
    Question { sender: Station, target: IpAddr },
    /// One that does not override gives way to a MAC that is known (RFC 4861 §7.2.5).
    Answer { owner: Station, overrides: bool },
}

/// `None` for any other frame, and for an invalid one.
pub fn parse(mut frame: &[u8]) -> Option<Message> {
    let (_, source) = (take::<6>(&mut frame)?, Mac(take(&mut frame)?));
    let message = match take(&mut frame)? {
        ETHERTYPE_ARP => parse_arp(frame),
        ETHERTYPE_IPV6 => parse_discovery(frame, source),
        _ => None,
    }?;
    let (Message::Question { sender: from, .. } | Message::Answer { owner: from, .. }) = message;
    (from.mac.is_unicast() && !from.address.is_multicast()).then_some(message)
}

fn parse_arp(mut packet: &[u8]) -> Option<Message> {
    let rest = &mut packet;
    let (types, operation) = (take(rest)?, take(rest)?);
    let (mac, address) = (Mac(take(rest)?), IpAddr::from(take::<4>(rest)?));
    let (_, target) = (take::<6>(rest)?, IpAddr::from(take::<4>(rest)?));
    let sender = Station { address, mac };
    match (types, operation) {
        (ARP_FOR_IPV4, ARP_REQUEST) => Some(Message::Question { sender, target }),
        (ARP_FOR_IPV4, ARP_REPLY) => Some(Message::Answer {
            owner: sender,
            overrides: true,
        }),
        _ => None,
    }
}

/// With the checks of RFC 4861 §7.1. Without a link-layer option, the frame's source stands in.
fn parse_discovery(mut packet: &[u8], frame_source: Mac) -> Option<Message> {
    let [version, _, _, _, high, low, ICMPV6, HOP_LIMIT] = take(&mut packet)? else {
        return None;
    };
    let source = Ipv6Addr::from(take::<16>(&mut packet)?);
    let destination = Ipv6Addr::from(take::<16>(&mut packet)?);
    let mut icmp = packet.get(..usize::from(u16::from_be_bytes([high, low])))?;
    if version >> 4 != 6 || checksum(source, destination, icmp) != [0; 2] {
        return None;
    }
    let [kind, 0, _, _, flags, _, _, _] = take(&mut icmp)? else {
        return None;
    };
    let target = Ipv6Addr::from(take::<16>(&mut icmp)?);
    match kind {
        SOLICITATION => {
            let option = mac_option(icmp, SOURCE_MAC_OPTION)?;
            let is_probe = option.is_none() && destination == solicited_node(target);
            let sender = Station {
                address: source.into(),
                mac: option.unwrap_or(frame_source),
            };
            let target = target.into();
            (is_probe || !source.is_unspecified()).then_some(Message::Question { sender, target })
        }
        ADVERTISEMENT if flags & SOLICITED == 0 || !destination.is_multicast() => {
            let option = mac_option(icmp, TARGET_MAC_OPTION)?;
            let owner = Station {
                address: target.into(),
                mac: option.unwrap_or(frame_source),
            };
            let overrides = option.is_some() && flags & OVERRIDE != 0;
            Some(Message::Answer { owner, overrides })
        }
        _ => None,
    }
}

/// The outer `None` means that the options are malformed.
fn mac_option(mut options: &[u8], wanted: u8) -> Option<Option<Mac>> {
    let mut found = None;
    while !options.is_empty() {
        let words = options.get(1).filter(|&&words| words > 0)?;
        let (option, rest) = options.split_at_checked(usize::from(*words) * 8)?;
        if option[0] == wanted {
            found = Some(Mac(option[2..].try_into().ok()?));
        }
        options = rest;
    }
    Some(found)
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    let (head, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    Some(*head)
}

/// Asks `known` alone, or else everyone. `None` if the addresses are of different families.
pub fn question(us: Station, target: IpAddr, known: Option<Mac>) -> Option<Vec<u8>> {
    match (us.address, target) {
        (IpAddr::V4(source), IpAddr::V4(target)) => {
            let to = known.unwrap_or(BROADCAST);
            Some(arp(
                ARP_REQUEST,
                to,
                (us.mac, source),
                (Mac([0; 6]), target),
            ))
        }
        (IpAddr::V6(source), IpAddr::V6(target)) => {
            let to = known.map_or(group(solicited_node(target)), |mac| (mac, target));
            Some(discovery(SOLICITATION, 0, target, (us.mac, source), to))
        }
        _ => None,
    }
}

/// `None` if the addresses are of different families.
pub fn answer(us: Station, asker: Station) -> Option<Vec<u8>> {
    match (us.address, asker.address) {
        (IpAddr::V4(own), IpAddr::V4(other)) => {
            Some(arp(ARP_REPLY, asker.mac, (us.mac, own), (asker.mac, other)))
        }
        (IpAddr::V6(own), IpAddr::V6(other)) => {
            // RFC 4861 §7.2.4.
            let (flags, to) = if other.is_unspecified() {
                (ROUTER | OVERRIDE, group(ALL_NODES))
            } else {
                (ROUTER | OVERRIDE | SOLICITED, (asker.mac, other))
            };
            Some(discovery(ADVERTISEMENT, flags, own, (us.mac, own), to))
        }
        _ => None,
    }
}

fn arp(operation: [u8; 2], to: Mac, sender: (Mac, Ipv4Addr), target: (Mac, Ipv4Addr)) -> Vec<u8> {
    let mut frame = [
        &to.0[..],
        &sender.0.0,
        &ETHERTYPE_ARP,
        &ARP_FOR_IPV4,
        &operation,
    ]
    .concat();
    for (mac, address) in [sender, target] {
        frame.extend(mac.0);
        frame.extend(address.octets());
    }
    frame.resize(MIN_FRAME, 0);
    frame
}

fn discovery(
    kind: u8,
    flags: u8,
    target: Ipv6Addr,
    (our_mac, source): (Mac, Ipv6Addr),
    (their_mac, destination): (Mac, Ipv6Addr),
) -> Vec<u8> {
    let option = if kind == SOLICITATION {
        SOURCE_MAC_OPTION
    } else {
        TARGET_MAC_OPTION
    };
    let head = [kind, 0, 0, 0, flags, 0, 0, 0];
    let mut icmp = [&head[..], &target.octets(), &[option, 1], &our_mac.0].concat();
    let sum = checksum(source, destination, &icmp);
    icmp[2..4].copy_from_slice(&sum);

    let ethernet = [&their_mac.0[..], &our_mac.0, &ETHERTYPE_IPV6].concat();
    let ip = [0x60, 0, 0, 0, 0, icmp.len() as u8, ICMPV6, HOP_LIMIT];
    [
        &ethernet[..],
        &ip,
        &source.octets(),
        &destination.octets(),
        &icmp,
    ]
    .concat()
}

/// Zero for a message that holds its own correct checksum.
fn checksum(source: Ipv6Addr, destination: Ipv6Addr, icmp: &[u8]) -> [u8; 2] {
    let sum = Sum16BitWords::new()
        .add_slice(&source.octets())
        .add_slice(&destination.octets())
        .add_4bytes((icmp.len() as u32).to_be_bytes())
        .add_2bytes([0, ICMPV6])
        .add_slice(icmp);
    sum.ones_complement().to_ne_bytes()
}

/// RFC 4291 §2.7.1.
fn solicited_node(address: Ipv6Addr) -> Ipv6Addr {
    let prefix = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00, 0);
    Ipv6Addr::from_bits(prefix.to_bits() | address.to_bits() & 0xff_ffff)
}

/// A group with its MAC (RFC 2464 §7).
fn group(address: Ipv6Addr) -> (Mac, Ipv6Addr) {
    let [.., a, b, c, d] = address.octets();
    (Mac([0x33, 0x33, a, b, c, d]), address)
}

/// RFC 2464 §5.
pub fn link_local(Mac([a, b, c, d, e, f]): Mac) -> Ipv6Addr {
    Ipv6Addr::from([
        0xfe,
        0x80,
        0,
        0,
        0,
        0,
        0,
        0,
        a ^ 2,
        b,
        c,
        0xff,
        0xfe,
        d,
        e,
        f,
    ])
}
