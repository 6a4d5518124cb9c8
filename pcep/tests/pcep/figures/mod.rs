//! Every object and TLV, as bytes written from the figure in its specification, a word at a time.
//!
//! The lab's PCE shares this codec, so a mistake made in both directions would show nowhere else.

mod base;
mod computation;
mod policy;
mod routes;

use std::str::FromStr;

use p4pcc_pcep::*;

use crate::*;

pub struct Figure {
    pub source: &'static str,
    pub bytes: Vec<u8>,
    pub message: Message,
}

pub fn all() -> Vec<Figure> {
    let groups = [
        base::opens(),
        base::statuses(),
        computation::all(),
        policy::lsps(),
        policy::associations(),
        policy::trees(),
        routes::subobjects(),
        routes::paths(),
    ];
    groups.into_iter().flatten().collect()
}

fn figure(source: &'static str, kind: u8, objects: &str, message: Message) -> Figure {
    let bytes = frame(kind, objects);
    Figure {
        source,
        bytes,
        message,
    }
}

/// A PCUpd of [`SRP`], [`LSP`] and an empty ERO, for a figure to change.
fn record() -> Record {
    Record {
        srp: Some(Srp {
            id: SrpId(7),
            ..Srp::default()
        }),
        lsp: lsp(),
        paths: vec![Path::default()],
        ..Record::default()
    }
}

fn lsp() -> Lsp {
    Lsp {
        plsp_id: PlspId::new(5).unwrap(),
        ..Lsp::default()
    }
}

fn label(value: u32) -> Label {
    Label::new(value).unwrap()
}

fn ip<T: FromStr<Err: std::fmt::Debug>>(text: &str) -> T {
    text.parse().unwrap()
}

/// 2001:db8::1 and 2001:db8::9.
const V6_1: &str = "20010db8 00000000 00000000 00000001";
const V6_9: &str = "20010db8 00000000 00000000 00000009";

#[test]
fn each_figure_is_read_and_written() {
    for Figure {
        source,
        bytes,
        message,
    } in all()
    {
        let mut written = Vec::new();
        message.encode(&mut written).unwrap();
        assert_eq!(
            Octets::from(&written[..]),
            Octets::from(&bytes[..]),
            "{source}"
        );
        assert_eq!(decode(&bytes), Ok(vec![message]), "{source}");
    }
}

#[test]
fn other_forms_with_the_same_meaning_are_read_alike() {
    let in_lsp = |length: &str, tlv: &str| format!("{SRP} 2010{length} 00005000 {tlv} {EMPTY_ERO}");
    let instance = |length| in_lsp("0018", &format!("004a{length} c0000201 00000064 00020001"));
    let instance_v6 = |length| in_lsp("0024", &format!("004b{length} {V6_1} 00000064 00020001"));
    let binding = |length| in_lsp("0014", &format!("0037{length} 00000000 03a98000"));
    let association = "28100010 00000000 00050001 c0000201";
    let p2mp = "01100020 201e7800 00220005 00000001 01000000 00490008 00020040 00000000";
    for (kind, usual, other) in [
        (UPDATE, instance("000c"), instance("000a")),
        (UPDATE, instance_v6("0018"), instance_v6("0016")),
        (UPDATE, binding("0007"), binding("0008")),
        // SR-P2MP-POLICY-CAPABILITY of length 4, and inside PATH-SETUP-TYPE-CAPABILITY.
        (
            OPEN,
            p2mp.into(),
            "0110001c 201e7800 00220005 00000001 01000000 00490004 00020040".into(),
        ),
        (
            OPEN,
            p2mp.into(),
            "0110001c 201e7800 00220010 00000001 01000000 00490004 00020040".into(),
        ),
        // Objects in another order.
        (
            UPDATE,
            format!("{SRP} {LSP} {association} {EMPTY_ERO}"),
            format!("{LSP} {EMPTY_ERO} {association} {SRP}"),
        ),
        // Only the first of two TLVs counts.
        (
            UPDATE,
            in_lsp("0010", "00430004 00000001"),
            in_lsp("0018", "00430004 00000001 00430004 00000002"),
        ),
        // Reserved bits, and the P and I flags of stateful objects (RFC 8231 §7).
        (
            UPDATE,
            format!("{SRP} {LSP} {EMPTY_ERO}"),
            format!("211f000c ffff0000 00000007 {LSP} {EMPTY_ERO}"),
        ),
    ] {
        let expected = decode(&frame(kind, &usual)).unwrap();
        assert!(!matches!(expected[..], [Message::Fault(_)]), "{expected:?}");
        assert_eq!(decode(&frame(kind, &other)), Ok(expected), "{other}");
    }
}
