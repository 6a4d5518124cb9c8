//! What names an LSP, a policy or a tree.

use super::*;

pub fn lsps() -> Vec<Figure> {
    let object = |source, object: &str, lsp| {
        figure(
            source,
            UPDATE,
            &format!("{SRP} {object} {EMPTY_ERO}"),
            Message::Update(vec![Record { lsp, ..record() }]),
        )
    };
    let tlv = |source, length: &str, tlv: &str, lsp| {
        object(source, &format!("2010{length} 00005000 {tlv}"), lsp)
    };
    let binding = |value: BindingValue| Lsp {
        bindings: vec![value.into()],
        ..lsp()
    };
    let identifiers = |sender, endpoint| Lsp {
        identifiers: Some(Box::new(LspIdentifiers {
            sender: ip(sender),
            lsp_id: 2,
            tunnel_id: 3,
            extended_tunnel_id: ip(sender),
            endpoint: ip(endpoint),
        })),
        ..lsp()
    };
    let invalidation = |dropping, drop_enabled| Lsp {
        invalidation: Some(Invalidation {
            dropping,
            drop_enabled,
        }),
        ..lsp()
    };
    let structure = SidStructure {
        block: 32,
        node: 16,
        function: 24,
        argument: 8,
    };
    let deletion = Record {
        srp: Some(Srp {
            remove: true,
            ..Srp::new(SrpId(7), PathSetupType::Sr)
        }),
        paths: Vec::new(),
        ..record()
    };
    let cisco = CiscoInfo {
        color: Some(Color(100)),
        preference: Some(200),
        unknown: ThinVec::new(),
    };
    vec![
        figure(
            "RFC 8281 §5.2, RFC 8408 §4",
            INITIATE,
            &format!("21100014 00000001 00000007 001c0004 00000001 {LSP}"),
            Message::Initiate(vec![deletion]),
        ),
        figure(
            "RFC 8231 §5.6",
            REPORT,
            "20100008 00000000 07100004",
            Message::Report(vec![Record::end_of_sync()]),
        ),
        object(
            "RFC 8231 §7.3: D, O",
            "20100008 fffff021",
            Lsp {
                plsp_id: PlspId::MAX,
                delegate: true,
                operational: Operational::Active,
                ..lsp()
            },
        ),
        object(
            "RFC 8231 §7.3: S, O",
            "20100008 00005012",
            Lsp {
                sync: true,
                operational: Operational::Up,
                ..lsp()
            },
        ),
        object(
            "RFC 8231 §7.3: R; RFC 8281: C",
            "20100008 00005084",
            Lsp {
                remove: true,
                create: true,
                ..lsp()
            },
        ),
        object(
            "RFC 8231 §7.3: A; RFC 8623: N",
            "20100008 00005108",
            Lsp {
                administrative: true,
                p2mp: true,
                ..lsp()
            },
        ),
        object(
            "RFC 8623: F",
            "20100008 00005200",
            Lsp {
                fragment: true,
                ..lsp()
            },
        ),
        object(
            "RFC 9604: P",
            "20100008 00005800",
            Lsp {
                pce_allocation: true,
                ..lsp()
            },
        ),
        tlv(
            "RFC 8231 §7.3.1, IPv4",
            "001c",
            "00120010 c0000201 00020003 c0000201 c0000209",
            identifiers("192.0.2.1", "192.0.2.9"),
        ),
        tlv(
            "RFC 8231 §7.3.1, IPv6",
            "0040",
            &format!("00130034 {V6_1} 00020003 {V6_1} {V6_9}"),
            identifiers("2001:db8::1", "2001:db8::9"),
        ),
        tlv(
            "RFC 8231 §7.3.2",
            "0014",
            "00110005 676f6c64 31000000",
            Lsp {
                name: Some("gold1".into()),
                ..lsp()
            },
        ),
        tlv(
            "RFC 8231 §7.3.3",
            "0010",
            "00140004 00000004",
            Lsp {
                error: Some(LspErrorCode::UnacceptableParameters),
                ..lsp()
            },
        ),
        tlv(
            "RFC 8281 §5.3.2",
            "0010",
            "00180003 70636500",
            Lsp {
                speaker_id: Some("pce".into()),
                ..lsp()
            },
        ),
        tlv(
            "RFC 9604 figure 2, empty",
            "0010",
            "00370004 02000000",
            binding(BindingValue::Empty(BindingType::Srv6)),
        ),
        tlv(
            "RFC 9604 figures 2 and 3, BT 0",
            "0014",
            "00370007 00800000 03a98000",
            Lsp {
                bindings: vec![Binding {
                    value: BindingValue::Label(label(15000)),
                    remove: true,
                }],
                ..lsp()
            },
        ),
        tlv(
            "RFC 9604 figure 2, BT 1",
            "0014",
            "00370008 01000000 03a98b40",
            binding(BindingValue::LabelEntry(LabelEntry(0x03a9_8b40))),
        ),
        tlv(
            "RFC 9604 figure 2, BT 2",
            "0020",
            &format!("00370014 02000000 {V6_9}"),
            binding(BindingValue::Srv6(ip("2001:db8::9"))),
        ),
        tlv(
            "RFC 9604 figure 4",
            "0028",
            &format!("0037001c 03000000 {V6_9} 0000001b 20101808"),
            binding(BindingValue::Srv6Structured {
                sid: ip("2001:db8::9"),
                behavior: 27,
                structure,
            }),
        ),
        tlv(
            "Cisco's binding SID",
            "0014",
            "ffe10006 000003a9 80000000",
            Lsp {
                cisco_binding: Some(label(15000)),
                ..lsp()
            },
        ),
        tlv(
            "RFC 9863 figure 1",
            "0010",
            "00430004 00000064",
            Lsp {
                color: Some(Color(100)),
                ..lsp()
            },
        ),
        tlv(
            "multipath figure 5",
            "0010",
            "003c0004 00080001",
            Lsp {
                multipath: Some(MultipathCapability {
                    max_paths: 8,
                    flags: MultipathFlags::WEIGHT,
                }),
                ..lsp()
            },
        ),
        tlv(
            "RFC 9862 figure 7",
            "0010",
            "00440004 80000000",
            Lsp {
                priority: Some(128),
                ..lsp()
            },
        ),
        tlv(
            "RFC 9862 figure 8",
            "0010",
            "00450004 02000000",
            Lsp {
                explicit_null: Some(ExplicitNull::Ipv6),
                ..lsp()
            },
        ),
        tlv(
            "RFC 9862 figures 9 and 10",
            "0010",
            "00460004 01000000",
            invalidation(true, false),
        ),
        tlv(
            "RFC 9862 figures 9 and 11",
            "0010",
            "00460004 00010000",
            invalidation(false, true),
        ),
        figure(
            "RFC 7470 §2, with Cisco's content",
            UPDATE,
            &format!(
                "{SRP} {LSP} {EMPTY_ERO} 22100018 00000009 00010004 00000064 00030004 000000c8"
            ),
            Message::Update(vec![Record {
                vendor: [VendorInfo::Cisco(cisco)].into(),
                ..record()
            }]),
        ),
    ]
}

pub fn associations() -> Vec<Figure> {
    let with = |association| {
        vec![Record {
            associations: vec![association],
            ..record()
        }]
    };
    let update = |source, object: &str, association| {
        figure(
            source,
            UPDATE,
            &format!("{SRP} {LSP} {object} {EMPTY_ERO}"),
            Message::Update(with(association)),
        )
    };
    let cpath = |originator| {
        Some(CandidatePathId {
            origin: CandidatePathId::ORIGIN_PCEP,
            asn: 64496,
            originator: ip(originator),
            discriminator: 3,
        })
    };
    let both_ways = || {
        Association::new(
            AssociationType::DoubleSidedBidirectional,
            0x1234,
            ip("192.0.2.1"),
        )
    };
    let direction = |reverse, co_routed| Association {
        bidirectional: Some(Bidirectional { reverse, co_routed }),
        ..both_ways()
    };
    vec![
        update(
            "RFC 8697 figures 3, 5 and 6",
            "28100020 00000001 00051234 c0000201 001e0004 0000fbf0 001f0004 01020304",
            Association {
                remove: true,
                global_source: Some(64496),
                extended_id: Some(ExtendedId::Other(hex("01020304")[..].into())),
                ..both_ways()
            },
        ),
        update(
            "RFC 9059 figure 7: R",
            "28100018 00000000 00051234 c0000201 00360004 00000001",
            direction(true, false),
        ),
        update(
            "RFC 9059 figure 7: C",
            "28100018 00000000 00051234 c0000201 00360004 00000002",
            direction(false, true),
        ),
        update(
            "RFC 9862 figures 1 to 5",
            "28100054 00000000 00060001 c0000201 001f0008 00000064 c0000209 00380004 676f6c64 \
             0039001c 0a000000 0000fbf0 00000000 00000000 00000000 c0000264 00000003 \
             003a0002 63700000 003b0004 000000c8",
            Association {
                policy_name: Some("gold".into()),
                cpath_id: cpath("192.0.2.100"),
                cpath_name: Some("cp".into()),
                preference: Some(200),
                ..Association::sr_policy(ip("192.0.2.1"), Color(100), ip("192.0.2.9"))
            },
        ),
        figure(
            "RFC 8697 figure 4 and §6.3.1, RFC 9862 figures 1 and 3",
            INITIATE,
            &format!(
                "{SRP} {LSP} {EMPTY_ERO} 28200054 00000000 00060001 {V6_1} 001f0014 00000064 {V6_9} \
                      0039001c 0a000000 0000fbf0 {V6_1} 00000003"
            ),
            Message::Initiate(with(Association {
                cpath_id: cpath("2001:db8::1"),
                ..Association::sr_policy(ip("2001:db8::1"), Color(100), ip("2001:db8::9"))
            })),
        ),
        update(
            "SR P2MP §5.5.1.1",
            "28100018 00000000 00090001 c0000201 001f0004 00000064",
            Association::p2mp_policy(ip("192.0.2.1"), TreeId(100)),
        ),
    ]
}

pub fn trees() -> Vec<Figure> {
    let update = |source, objects: &str, record| {
        figure(
            source,
            UPDATE,
            &format!("{SRP} {objects}"),
            Message::Update(vec![Record {
                paths: Vec::new(),
                ..record
            }]),
        )
    };
    let instance = |root, activate, remove| Record {
        lsp: Lsp {
            instance: Some(P2mpInstance {
                root: ip(root),
                tree: TreeId(100),
                instance: InstanceId(2),
                activate,
                remove,
            }),
            ..lsp()
        },
        ..record()
    };
    let leaves = |leaf_type, source, leaves: &[&str]| Record {
        end_points: vec![EndPoints::P2mp {
            leaf_type,
            source: ip(source),
            leaves: leaves.iter().map(|leaf| ip(leaf)).collect(),
        }],
        ..record()
    };
    let cci = |cci| Record {
        cci: Some(cci),
        ..record()
    };
    vec![
        update(
            "SR P2MP §5.6.1, IPv4",
            "20100018 00005000 004a000c c0000201 00000064 00020001",
            instance("192.0.2.1", true, false),
        ),
        update(
            "SR P2MP §5.6.1, IPv6",
            &format!("20100024 00005000 004b0018 {V6_1} 00000064 00020002"),
            instance("2001:db8::1", false, true),
        ),
        update(
            "SR P2MP §5.5.2, IPv4",
            &format!("{LSP} 04300014 00000005 c0000201 c0000208 c0000209"),
            leaves(
                LeafType::ReplaceAll,
                "192.0.2.1",
                &["192.0.2.8", "192.0.2.9"],
            ),
        ),
        update(
            "SR P2MP §5.5.2, IPv6",
            &format!("{LSP} 04400028 00000002 {V6_1} {V6_9}"),
            leaves(LeafType::Remove, "2001:db8::1", &["2001:db8::9"]),
        ),
        update(
            "SR P2MP §5.7.2, a label",
            &format!("{LSP} 2c300010 0000002a 00004003 04e20000"),
            cci(Cci::new(CcId(42), Role::Bud, label(20000))),
        ),
        update(
            "SR P2MP §5.7.2, an index",
            &format!("{LSP} 2c300010 0000002a 02802001 00000011"),
            cci(Cci {
                topology: 2,
                algorithm: 128,
                value: false,
                sid: 17,
                ..Cci::new(CcId(42), Role::Transit, label(0))
            }),
        ),
    ]
}
