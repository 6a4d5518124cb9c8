//! What is refused, with which error, and where.

use p4pcc_pcep::*;

use crate::*;

#[track_caller]
fn fault(kind: u8, objects: &str) -> Fault {
    match decode(&frame(kind, objects)).unwrap().as_slice() {
        [Message::Fault(fault)] => (**fault).clone(),
        other => panic!("{objects}: {other:?}"),
    }
}

#[track_caller]
fn refused(kind: u8, objects: &str, code: (u8, u8), offset: usize) {
    let fault = fault(kind, objects);
    assert_eq!(
        ((fault.code.kind, fault.code.value), fault.offset),
        (code, offset),
        "{objects}: {fault}"
    );
}

#[test]
fn lengths_that_do_not_add_up() {
    let object = |length| FramingError::ObjectLength {
        offset: 4,
        class: 33,
        length,
        left: 8,
    };
    for (bytes, error) in [
        ("40020004", FramingError::Version(2)),
        ("20020003", FramingError::Length(3)),
        (
            "20020008 0000",
            FramingError::Truncated {
                needed: 8,
                available: 6,
            },
        ),
        (
            "200b0006 2110",
            FramingError::ObjectHeader { offset: 4, left: 2 },
        ),
        ("200b000c 21100000 00000000", object(0)),
        ("200b000c 21100006 00000000", object(6)),
        ("200b000c 2110000c 00000000", object(12)),
    ] {
        assert_eq!(decode(&hex(bytes)), Err(error));
    }
}

#[test]
fn opens() {
    refused(OPEN, "", (1, 1), 4);
    refused(OPEN, "01100004", (1, 1), 8);
    refused(OPEN, "01100008 401e7800", (1, 8), 8);
    refused(OPEN, "01100008 201e7800 01100008 201e7800", (1, 1), 12);
    refused(OPEN, "0110000c 201e7800 00100004", (1, 1), 12);
    refused(
        OPEN,
        "01100014 201e7800 003c0008 00400001 00000000",
        (1, 1),
        12,
    );
    refused(
        OPEN,
        "01100014 201e7800 00230000 00230002 00060000",
        (1, 1),
        20,
    );
    // RFC 8408 §3.
    refused(OPEN, "01100010 201e7800 00220004 00000000", (10, 11), 16);
    refused(
        OPEN,
        "01100014 201e7800 00220005 00000002 01000000",
        (10, 11),
        20,
    );
}

#[test]
fn missing_objects() {
    refused(UPDATE, &format!("{LSP} {EMPTY_ERO}"), (6, 10), 4);
    refused(UPDATE, &format!("{SRP} {EMPTY_ERO}"), (6, 8), 4);
    refused(UPDATE, &format!("{SRP} {LSP}"), (6, 9), 4);
    refused(INITIATE, &format!("{SRP} 20100008 00000000"), (6, 9), 4);
    refused(
        UPDATE,
        &format!("{SRP} {LSP} 2d10000c 00000000 00000001"),
        (6, 9),
        24,
    );
    refused(REPLY, EMPTY_ERO, (6, 1), 4);
    refused(REPLY, "0210000c 00000000 00000003", (10, 1), 4);
    refused(REQUEST, "0212000c 00000000 00000003", (6, 3), 4);
}

#[test]
fn subobjects() {
    let sid = "20010db8 00000000 00000000 00000009";
    let route = |class, hop: &str| format!("{SRP} {LSP} {class}10{:04x} {hop}", 4 + hex(hop).len());
    for (hop, code) in [
        // RFC 8664 §5.2.1.
        ("2404000c", (10, 6)),
        ("24087001 03e82000", (10, 13)),
        ("24080001 03e82000", (10, 11)),
        ("24081001 03e82000", (10, 11)),
        ("24081005 c0000209", (10, 11)),
        ("2408000a 03e82000", (10, 11)),
        ("24000009", (10, 11)),
        ("240c0009 03e82000", (10, 11)),
        // RFC 9603 §5.2.1.
        ("28080003 00000000", (10, 42)),
        (&format!("28181000 00000000 {sid}"), (10, 41)),
        (&format!("28180006 00000000 {sid}"), (10, 11)),
    ] {
        refused(UPDATE, &route("07", hop), code, 28);
    }
    refused(
        UPDATE,
        &route("07", &format!("28200006 00000000 {sid} 40400100 00000000")),
        (10, 37),
        52,
    );
    refused(REPORT, &route("08", "2404000c"), (10, 7), 28);
    refused(REPORT, &route("08", "28080003 00000000"), (10, 35), 28);
}

#[test]
fn multipath_tlvs_have_exact_lengths() {
    for tlv in [
        "003d0008 00000000 00000001",
        "004c0008 00000000 00000001",
        "003f0006 00000000 00010000",
        "003e0008 00020000 00000001",
    ] {
        let objects = format!("{SRP} {LSP} 2d100018 00000000 00000001 {tlv} {EMPTY_ERO}");
        refused(UPDATE, &objects, (10, 11), 36);
    }
    refused(
        UPDATE,
        &format!("{SRP} {LSP} {EMPTY_ERO} {EMPTY_ERO}"),
        (10, 11),
        28,
    );
}

#[test]
fn an_unknown_object_is_refused_only_with_the_p_flag() {
    for (class_and_type, code) in [
        ("c81", (3, 1)),
        ("077", (3, 2)),
        ("131", (4, 1)),
        ("2c1", (4, 2)),
        ("221", (4, 4)),
    ] {
        let objects =
            |flags| format!("{SRP} {LSP} {EMPTY_ERO} {class_and_type}{flags}0008 00007ed9");
        refused(UPDATE, &objects(2), code, 28);
        for read in [
            decode(&frame(UPDATE, &objects(0))),
            inspect(&frame(UPDATE, &objects(2))),
        ] {
            let read = read.unwrap();
            let [Message::Update(records)] = &read[..] else {
                panic!("{read:?}")
            };
            assert_eq!(records[0].unknown.len() + records[0].vendor.len(), 1);
        }
    }
}

#[test]
fn a_faulty_request_keeps_its_id_and_spares_its_neighbours() {
    let sound = format!("{SRP} {LSP} {EMPTY_ERO}");
    let faulty = format!("21100010 00000000 00000008 001c0004 {LSP} {EMPTY_ERO}");
    let read = decode(&frame(UPDATE, &format!("{sound} {sound} {faulty} {sound}"))).unwrap();
    let [
        Message::Update(before),
        Message::Fault(fault),
        Message::Update(after),
    ] = &read[..]
    else {
        panic!("{read:?}")
    };
    assert_eq!((before.len(), after.len()), (2, 1));
    assert_eq!(fault.plsp_id, PlspId::new(5));
    assert_eq!(
        fault.to_error(),
        Message::error(Some(SrpId(8)), ErrorCode::MALFORMED_OBJECT)
    );
}

#[test]
fn a_message_that_is_too_long_leaves_the_output_as_it_was() {
    let mut out = vec![1, 2, 3];
    let report = Message::Report(vec![Record::end_of_sync(); 5461]);
    assert_eq!(report.encode(&mut out), Err(EncodeError::TooLong(65536)));
    assert_eq!(out, [1, 2, 3]);
}

#[test]
fn a_name_from_a_peer_stays_text() {
    let name = Name::from(&b"g\xc3\xb6ld\x1b[2J\n\\\xff\xe2\x80\xae"[..]);
    assert_eq!(name.to_string(), r"göld\x1b[2J\x0a\\\xff\xe2\x80\xae");
}
