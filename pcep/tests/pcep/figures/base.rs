//! The messages that concern a session: Open, errors, notifications and Close.

use super::*;

pub fn opens() -> Vec<Figure> {
    let open = |source, length: &str, tlvs: &str, open: Open| {
        let open = Open {
            keepalive: 30,
            dead_timer: 120,
            session_id: 9,
            ..open
        };
        figure(
            source,
            OPEN,
            &format!("0110{length} 201e7809 {tlvs}"),
            Message::Open(Box::new(open)),
        )
    };
    let none = Open::default;
    let setup = |types: &[PathSetupType], sr, srv6| Open {
        path_setup: Some(PathSetupCapability {
            types: types.to_vec(),
            sr,
            srv6,
            unknown: ThinVec::new(),
        }),
        ..none()
    };
    let multipath = |flags| Open {
        multipath: Some(MultipathCapability {
            max_paths: 64,
            flags,
        }),
        ..none()
    };
    let sr_policy = |flags| Open {
        sr_policy: Some(flags),
        ..none()
    };
    let sr = SrCapability {
        resolves_nai: true,
        unlimited_msd: false,
        msd: 12,
    };
    let srv6 = Srv6Capability {
        resolves_nai: true,
        msds: vec![
            (MsdType::SegmentsLeft, 7),
            (MsdType::HEncaps, 6),
            (MsdType::EndD, 5),
        ],
    };
    let stateful = StatefulFlags::UPDATE | StatefulFlags::INSTANTIATION | StatefulFlags::COLOR;
    let range = AssociationRange {
        kind: AssociationType::DoubleSidedBidirectional,
        start: 0x1000,
        range: 0x200,
    };
    vec![
        open("RFC 5440 figure 9", "0008", "", none()),
        open(
            "RFC 8231 §7.1.1, RFC 8281 §4.1, RFC 9863",
            "0010",
            "00100004 00000805",
            Open {
                stateful: Some(stateful),
                ..none()
            },
        ),
        open(
            "RFC 8408 §3",
            "0014",
            "00220005 00000001 00000000",
            setup(&[PathSetupType::RsvpTe], None, None),
        ),
        open(
            "RFC 8664 figure 1",
            "001c",
            "00220010 00000001 01000000 001a0004 0000020c",
            setup(&[PathSetupType::Sr], Some(sr), None),
        ),
        open(
            "RFC 9603 figure 1",
            "0024",
            "00220016 00000001 03000000 001b000a 00000002 29072c06 2d050000",
            setup(&[PathSetupType::Srv6], None, Some(srv6)),
        ),
        open(
            "RFC 8664 appendix A",
            "0010",
            "001a0004 00000100",
            Open {
                legacy_sr: Some(SrCapability {
                    unlimited_msd: true,
                    ..SrCapability::default()
                }),
                ..none()
            },
        ),
        open(
            "RFC 8697 figure 1",
            "0014",
            "00230006 00040006 00090000",
            Open {
                association_types: vec![
                    AssociationType::SingleSidedBidirectional,
                    AssociationType::SrPolicy,
                    AssociationType::P2mpSrPolicy,
                ],
                ..none()
            },
        ),
        open(
            "RFC 8697 figure 2",
            "0014",
            "001d0008 00000005 10000200",
            Open {
                association_ranges: [range].into(),
                ..none()
            },
        ),
        open(
            "multipath figure 5: W",
            "0010",
            "003c0004 00400001",
            multipath(MultipathFlags::WEIGHT),
        ),
        open(
            "multipath draft 20 figure 6: B",
            "0010",
            "003c0004 00400002",
            multipath(MultipathFlags::BACKUP),
        ),
        open(
            "multipath figure 5: O",
            "0010",
            "003c0004 00400004",
            multipath(MultipathFlags::OPPOSITE),
        ),
        open(
            "multipath figure 5: F",
            "0010",
            "003c0004 00400008",
            multipath(MultipathFlags::FORWARD_CLASS),
        ),
        open(
            "multipath figure 5: C",
            "0010",
            "003c0004 00400010",
            multipath(MultipathFlags::COMPOSITE),
        ),
        open(
            "RFC 9862 figure 6: P",
            "0010",
            "00470004 00000001",
            sr_policy(SrPolicyFlags::COMPUTATION_PRIORITY),
        ),
        open(
            "RFC 9862 figure 6: E",
            "0010",
            "00470004 00000002",
            sr_policy(SrPolicyFlags::EXPLICIT_NULL),
        ),
        open(
            "RFC 9862 figure 6: I",
            "0010",
            "00470004 00000004",
            sr_policy(SrPolicyFlags::INVALIDATION),
        ),
        open(
            "RFC 9862 figure 6: L",
            "0010",
            "00470004 00000010",
            sr_policy(SrPolicyFlags::STATELESS),
        ),
        open(
            "SR P2MP §5.1",
            "0014",
            "00490008 00020040 00000000",
            Open {
                p2mp: Some(P2mpCapability {
                    instances: 2,
                    replications: 64,
                }),
                ..none()
            },
        ),
        open(
            "RFC 8232 §3.3.2",
            "0010",
            "00180003 70636300",
            Open {
                speaker_id: Some("pcc".into()),
                ..none()
            },
        ),
        open(
            "RFC 7470 §3",
            "0014",
            "00070006 00007ed9 abcd0000",
            Open {
                vendor: [VendorInfo::Other {
                    enterprise: 32473,
                    data: hex("abcd")[..].into(),
                }]
                .into(),
                ..none()
            },
        ),
        open(
            "RFC 5440 §7.1",
            "0010",
            "fff00001 ab000000",
            Open {
                unknown: [RawTlv {
                    kind: 0xfff0,
                    value: hex("ab")[..].into(),
                }]
                .into(),
                ..none()
            },
        ),
    ]
}

pub fn statuses() -> Vec<Figure> {
    let error = |source, objects: &str, record| {
        figure(source, ERROR, objects, Message::Error(vec![record]))
    };
    let rp = Rp {
        id: RequestId(3),
        ..Rp::default()
    };
    let overloaded = Notification {
        kind: 2,
        value: 1,
        overloaded_seconds: Some(60),
        unknown: ThinVec::new(),
    };
    let proposal = Open {
        keepalive: 10,
        dead_timer: 40,
        ..Open::default()
    };
    vec![
        figure("RFC 5440 §6.3", 2, "", Message::Keepalive),
        figure("RFC 8253 §3.3", 13, "", Message::StartTls),
        figure(
            "RFC 5440 figure 22",
            7,
            "0f100008 00000002",
            Message::Close(CloseReason::DeadTimer),
        ),
        figure(
            "RFC 5440 figure 19",
            5,
            "0210000c 00000000 00000003 0c100010 00000201 00020004 0000003c",
            Message::Notification(vec![NotificationRecord {
                requests: vec![rp.clone()],
                notifications: vec![overloaded],
                unknown: ThinVec::new(),
            }]),
        ),
        error(
            "RFC 5440 figure 20",
            "0d100008 00000104 01100008 200a2800",
            ErrorRecord {
                open: Some(Box::new(proposal)),
                ..ErrorRecord::new(None, ErrorCode::NEGOTIABLE_SESSION)
            },
        ),
        error(
            "RFC 5440 §7.15, REQ-MISSING",
            "0210000c 00000000 00000003 0d100010 00000700 00030004 00000004",
            ErrorRecord {
                requests: vec![rp],
                errors: vec![ErrorObject {
                    missing_requests: [RequestId(4)].into(),
                    ..ErrorCode::SYNCHRONIZED_REQUEST_MISSING.into()
                }],
                ..ErrorRecord::default()
            },
        ),
        error(
            "RFC 8231 §6.3",
            &format!("{SRP} 0d100008 00001301 {LSP}"),
            ErrorRecord {
                lsp: Some(lsp()),
                ..ErrorRecord::new(Some(SrpId(7)), ErrorCode::NON_DELEGATED_LSP)
            },
        ),
        error(
            "RFC 9604 §5",
            "0d100014 00002002 00370007 00000000 03a98000",
            ErrorRecord {
                errors: vec![ErrorObject {
                    bindings: vec![BindingValue::Label(label(15000)).into()],
                    ..ErrorCode::UNABLE_TO_ALLOCATE_SPECIFIED_BINDING.into()
                }],
                ..ErrorRecord::default()
            },
        ),
    ]
}
