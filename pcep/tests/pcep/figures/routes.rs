//! Paths and their hops.

use super::*;

fn update(
    source: &'static str,
    objects: &str,
    attrib: Option<PathAttrib>,
    ero: Vec<Subobject>,
) -> Figure {
    let record = Record {
        paths: vec![Path { attrib, ero }],
        ..record()
    };
    figure(
        source,
        UPDATE,
        &format!("{SRP} {LSP} {objects}"),
        Message::Update(vec![record]),
    )
}

pub fn subobjects() -> Vec<Figure> {
    let hop = |source, length: &str, bytes: &str, hop| {
        update(source, &format!("0710{length} {bytes}"), None, vec![hop])
    };
    let sr = |loose, sid, nai: Option<Nai>| {
        Subobject::Sr(SrSegment {
            loose,
            sid: Some(sid),
            nai: nai.map(Box::new),
        })
    };
    let srv6 = |segment| Subobject::Srv6(Box::new(segment));
    let (near, far) = (ip("192.0.2.1"), ip("192.0.2.9"));
    let (local, remote) = (ip("2001:db8::1"), ip("2001:db8::9"));
    let structure = Some(SidStructure {
        block: 32,
        node: 16,
        function: 24,
        argument: 8,
    });
    vec![
        hop(
            "RFC 8664 figure 2: M",
            "000c",
            "24080009 03e82000",
            Subobject::label(label(16002)),
        ),
        hop(
            "RFC 8664 figure 2: M, C",
            "000c",
            "2408000b 03e82b40",
            sr(false, Sid::Entry(LabelEntry(0x03e8_2b40)), None),
        ),
        hop(
            "RFC 8664 figure 2: L, an index, NT 1",
            "0010",
            "a40c1000 00000009 c0000209",
            sr(true, Sid::Index(9), Some(Nai::Ipv4Node(far))),
        ),
        hop(
            "RFC 8664 figure 2: S, NT 2",
            "0018",
            &format!("24142004 {V6_9}"),
            Subobject::nai(Nai::Ipv6Node(remote)),
        ),
        hop(
            "RFC 8664 figure 3",
            "0010",
            "240c3004 c0000201 c0000209",
            Subobject::nai(Nai::Ipv4Adjacency {
                local: near,
                remote: far,
            }),
        ),
        hop(
            "RFC 8664 figure 4",
            "0028",
            &format!("24244004 {V6_1} {V6_9}"),
            Subobject::nai(Nai::Ipv6Adjacency { local, remote }),
        ),
        hop(
            "RFC 8664 figure 5",
            "0018",
            "24145004 c0000201 00000003 c0000209 00000004",
            Subobject::nai(Nai::Unnumbered {
                local_node: near,
                local_interface: 3,
                remote_node: far,
                remote_interface: 4,
            }),
        ),
        hop(
            "RFC 8664 figure 6",
            "0030",
            &format!("242c6004 {V6_1} 00000003 {V6_9} 00000004"),
            Subobject::nai(Nai::LinkLocal {
                local,
                local_interface: 3,
                remote,
                remote_interface: 4,
            }),
        ),
        hop(
            "RFC 9603 figure 2: F",
            "001c",
            &format!("28180002 0000ffff {V6_9}"),
            Subobject::srv6(remote),
        ),
        hop(
            "RFC 9603 figure 2: L, S",
            "001c",
            &format!("a8182001 00000001 {V6_9}"),
            srv6(Srv6Segment {
                loose: true,
                behavior: 1,
                nai: Some(Box::new(Nai::Ipv6Node(remote))),
                ..Srv6Segment::default()
            }),
        ),
        hop(
            "RFC 9603 figure 2: V",
            "001c",
            &format!("2818000a 00000001 {V6_9}"),
            srv6(Srv6Segment {
                verify: true,
                behavior: 1,
                sid: Some(remote),
                ..Srv6Segment::default()
            }),
        ),
        hop(
            "RFC 9603 figures 2 and 3: T",
            "0034",
            &format!("28302004 00000030 {V6_9} {V6_1} 20101808 00000000"),
            srv6(Srv6Segment {
                behavior: 48,
                sid: Some(remote),
                nai: Some(Box::new(Nai::Ipv6Node(local))),
                structure,
                ..Srv6Segment::default()
            }),
        ),
        hop(
            "RFC 3209 §4.3.3.3",
            "0018",
            "02142001 0db80000 00000000 00000000 00098000",
            Subobject::Prefix {
                loose: false,
                address: remote.into(),
                length: 128,
                flags: 0,
            },
        ),
        hop(
            "RFC 3209 §4.3.3.4",
            "0008",
            "2004fbf0",
            Subobject::Other(Box::new(RawSubobject {
                loose: false,
                kind: 32,
                body: hex("fbf0")[..].into(),
            })),
        ),
    ]
}

pub fn paths() -> Vec<Figure> {
    let path = || PathAttrib {
        id: PathId(3),
        ..PathAttrib::default()
    };
    let tlv = |source, length: &str, tlv: &str, attrib| {
        update(
            source,
            &format!("2d10{length} 00000000 00000003 {tlv} {EMPTY_ERO}"),
            Some(attrib),
            Vec::new(),
        )
    };
    let opposite = [
        OppositePath {
            id: PathId(4),
            node_co_routed: true,
            link_co_routed: false,
        },
        OppositePath {
            id: PathId(5),
            node_co_routed: false,
            link_co_routed: true,
        },
    ];
    let route = vec![Path {
        attrib: Some(path()),
        ero: vec![Subobject::label(label(16002))],
    }];
    let bandwidth = |value| Attributes {
        bandwidth: Some(Real(value)),
        ..Attributes::default()
    };
    vec![
        update(
            "multipath figure 1",
            "2d10000c 0000000a 00000003 07100004",
            Some(PathAttrib {
                reverse: true,
                operational: Operational::Active,
                ..path()
            }),
            Vec::new(),
        ),
        tlv(
            "multipath figure 2",
            "0014",
            "003d0004 fffffffe",
            PathAttrib {
                weight: Some(u32::MAX - 1),
                ..path()
            },
        ),
        tlv(
            "multipath figure 3",
            "0024",
            "003f0008 00000001 00000004 003f0008 00000002 00000005",
            PathAttrib {
                opposite: opposite.into(),
                ..path()
            },
        ),
        tlv(
            "multipath §3.5",
            "0014",
            "00430004 00000064",
            PathAttrib {
                color: Some(Color(100)),
                ..path()
            },
        ),
        tlv(
            "RFC 10066, MULTIPATH-FORWARD-CLASS",
            "0014",
            "004c0004 80000005",
            PathAttrib {
                forward_class: Some(ForwardClass::new(5)),
                ..path()
            },
        ),
        tlv(
            "multipath draft 20 figure 3",
            "001c",
            "003e000c 00020000 00000004 00000005",
            PathAttrib {
                backup: Some(Backup {
                    pure: false,
                    paths: [PathId(4), PathId(5)].into(),
                }),
                ..path()
            },
        ),
        tlv(
            "multipath draft 20 figure 3: B",
            "0014",
            "003e0004 00000001",
            PathAttrib {
                backup: Some(Backup {
                    pure: true,
                    paths: ThinVec::new(),
                }),
                ..path()
            },
        ),
        figure(
            "RFC 8231 §6.1, RFC 8664 figure 7",
            REPORT,
            &format!(
                "{SRP} {LSP} 2d10000c 00000000 00000003 0710000c 24080009 03e82000 05100008 3f800000 \
                      2d10000c 00000000 00000003 0810000c 24080009 03e82000 05100008 40000000"
            ),
            Message::Report(vec![Record {
                paths: route.clone(),
                actual_paths: route,
                actual_attributes: Some(Box::new(bandwidth(1.0))),
                attributes: bandwidth(2.0),
                ..record()
            }]),
        ),
    ]
}
