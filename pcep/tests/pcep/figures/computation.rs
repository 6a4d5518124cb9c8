//! PCReq and PCRep.

use super::*;

pub fn all() -> Vec<Figure> {
    const RP: &str = "0212000c 00000000 00000003";
    let rp = || Rp {
        id: RequestId(3),
        ..Rp::default()
    };
    let ends = |source, destination| {
        vec![EndPoints::P2p {
            source: ip(source),
            destination: ip(destination),
        }]
    };
    let request = |source, objects: &str, attributes| {
        let request = Request {
            rp: rp(),
            end_points: ends("192.0.2.1", "192.0.2.9"),
            attributes,
            ..Request::default()
        };
        figure(
            source,
            REQUEST,
            &format!("{RP} 0412000c c0000201 c0000209 {objects}"),
            Message::Request(vec![request]),
        )
    };
    let reply = |source, objects: &str, reply| {
        figure(
            source,
            REPLY,
            &format!("{RP} {objects}"),
            Message::Reply(vec![Reply { rp: rp(), ..reply }]),
        )
    };
    let none = Attributes::default;
    let lspa = Lspa {
        exclude_any: 1,
        include_any: 2,
        include_all: 4,
        setup_priority: 7,
        holding_priority: 6,
        local_protection: true,
        ..Lspa::default()
    };
    let metrics = vec![
        Metric {
            kind: MetricType::Te,
            bound: false,
            computed: true,
            value: Real(0.0),
        },
        Metric {
            kind: MetricType::SidDepth,
            bound: true,
            computed: false,
            value: Real(12.0),
        },
    ];
    let hop = |loose, flags| Subobject::Prefix {
        loose,
        address: ip("192.0.2.5"),
        length: 32,
        flags,
    };
    let weighted = |id, weight, first| Path {
        attrib: Some(PathAttrib {
            id: PathId(id),
            weight: Some(weight),
            ..PathAttrib::default()
        }),
        ero: vec![Subobject::label(label(first))],
    };
    let no_path = NoPath {
        nature: 1,
        lists_constraints: true,
        reasons: Some(NoPathReasons::UNKNOWN_DESTINATION),
        unknown: ThinVec::new(),
    };
    vec![
        figure(
            "RFC 5440 figures 10 and 13, RFC 8408 §4, RFC 8231 §6.4",
            REQUEST,
            &format!("02120014 0000002d 00000003 001c0004 00000003 04220024 {V6_1} {V6_9} {LSP}"),
            Message::Request(vec![Request {
                rp: Rp {
                    priority: 5,
                    flags: RpFlags::REOPTIMIZATION | RpFlags::LOOSE,
                    ..Rp::new(RequestId(3), PathSetupType::Srv6)
                },
                end_points: ends("2001:db8::1", "2001:db8::9"),
                lsp: Some(lsp()),
                ..Request::default()
            }]),
        ),
        request("RFC 5440 figure 12", "", none()),
        request(
            "RFC 5440 figure 14",
            "05120008 49742400 05220008 3f800000",
            Attributes {
                bandwidth: Some(Real(1e6)),
                existing_bandwidth: Some(Real(1.0)),
                ..none()
            },
        ),
        request(
            "RFC 5440 figure 15",
            "0612000c 00000202 00000000 0612000c 0000010b 41400000",
            Attributes { metrics, ..none() },
        ),
        request(
            "RFC 5440 figure 16",
            "09120014 00000001 00000002 00000004 07060100",
            Attributes {
                lspa: Some(Box::new(lspa)),
                ..none()
            },
        ),
        request(
            "RFC 5440 figure 17",
            "0a12000c 8108c000 02052000",
            Attributes {
                iro: [hop(true, 0)].into(),
                ..none()
            },
        ),
        request(
            "RFC 5440 figure 21",
            "0e12000c 00000004 3f800000",
            Attributes {
                load_balancing: Some(LoadBalancing {
                    max_paths: 4,
                    min_bandwidth: Real(1.0),
                }),
                ..none()
            },
        ),
        request(
            "RFC 5521 §2.1",
            "11120010 00000001 0108c000 02052001",
            Attributes {
                xro: Some(Box::new(Xro {
                    fail: true,
                    excluded: vec![hop(false, 1)],
                })),
                ..none()
            },
        ),
        request(
            "RFC 5541 §3.1",
            "15120008 00020000",
            Attributes {
                objective: Some(Box::new(Objective {
                    code: 2,
                    unknown: ThinVec::new(),
                })),
                ..none()
            },
        ),
        reply(
            "RFC 5440 figure 11",
            "03100010 01800000 00010004 00000002",
            Reply {
                no_path: Some(no_path),
                ..Reply::default()
            },
        ),
        reply(
            "RFC 5440 §6.5, two answers",
            "07100004 0710000c 24080009 03e82000 05100008 3f800000",
            Reply {
                paths: vec![Path::default()],
                alternatives: [Alternative {
                    ero: vec![Subobject::label(label(16002))],
                    attributes: Attributes {
                        bandwidth: Some(Real(1.0)),
                        ..none()
                    },
                }]
                .into(),
                ..Reply::default()
            },
        ),
        reply(
            "RFC 10066, a multipath reply",
            "2d100014 00000000 00000001 003d0004 00000003 0710000c 24080009 03e82000 \
             2d100014 00000000 00000002 003d0004 00000001 0710000c 24080009 03e83000",
            Reply {
                paths: vec![weighted(1, 3, 16002), weighted(2, 1, 16003)],
                ..Reply::default()
            },
        ),
    ]
}
