//! The SR-ERO (RFC 8664 §5.2).

use p4pcc_pcep::{LabelEntry, Nai};

use super::wire::{self, lsp, object, srp};
use super::*;

/// Port 6 is a link with every kind of name, and node 6 is behind it.
const DATABASE: &str = r#"
    router-id-v6 = "2001:db8::1"
    port = [{ number = 6, mac = "02:00:00:00:00:06", interface-id = 60 }]
    neighbor = [
        { address = "10.0.6.2", port = 6, mac = "02:00:00:00:06:02", router-id = "192.0.2.6", interface-id = 61 },
        { address = "2001:db8:6::2", port = 6, mac = "02:00:00:00:06:02", router-id = "2001:db8::6", interface-id = 61 },
    ]
    [mpls]
    srlb = { first = 15000, last = 15999 }
    prefix-sid = [
        { prefix = "192.0.2.6/32", index = 6, via = ["10.0.6.2"], php = true },
        { prefix = "2001:db8::6/128", index = 106, via = ["2001:db8:6::2"] },
    ]
    adjacency-sid = [{ label = 15006, via = "10.0.6.2" }, { label = 15106, via = "2001:db8:6::2" }]
"#;

fn v4(address: &str) -> std::net::Ipv4Addr {
    address.parse().unwrap()
}

fn segment(sid: Sid, nai: Option<Nai>) -> Subobject {
    Subobject::Sr(SrSegment {
        loose: false,
        sid: Some(sid),
        nai: nai.map(Box::new),
    })
}

fn index(index: u32) -> Subobject {
    segment(Sid::Index(index), None)
}

fn node(address: &str) -> Subobject {
    Subobject::nai(Nai::Ipv4Node(v4(address)))
}

fn link(remote: &str) -> Nai {
    Nai::Ipv4Adjacency {
        local: v4("10.0.6.1"),
        remote: v4(remote),
    }
}

fn unnumbered(local_interface: u32) -> Nai {
    Nai::Unnumbered {
        local_node: v4("192.0.2.1"),
        local_interface,
        remote_node: v4("192.0.2.6"),
        remote_interface: 61,
    }
}

fn labels(labels: &[u32]) -> Vec<Subobject> {
    Route::of(labels.to_vec()).ero
}

#[test]
fn labels_indexes_and_every_nai_type_are_resolved() -> Outcome {
    let net = headend().config(HEADEND, DATABASE).start()?;
    let pcc = net.pcc(HEADEND)?;
    assert!(pcc.open()?.sr().is_some_and(|ours| ours.resolves_nai));
    pcc.install(&gold().route([16002]))?;
    let by = |nai| vec![Subobject::nai(nai), node("192.0.2.9")];
    let (local, remote) = (ip6("2001:db8::1"), ip6("2001:db8::6"));
    let entry = |label: u32| segment(Sid::Entry(LabelEntry(label << 12 | 0x100)), None);

    // The ERO, the labels of its RRO, and how packets leave.
    let cases: [(_, &[u32], Way); 14] = [
        (labels(&[15004, 16009]), &[15004, 16009], (4, &[16009])),
        (labels(&[16006, 16009]), &[16006, 16009], (6, &[16009])),
        (
            labels(&[16001, 16003, 24_001]),
            &[16001, 16003, 24_001],
            (3, &[16003, 24_001]),
        ),
        (labels(&[15004]), &[15004], (4, &[])),
        (
            vec![entry(16003), entry(16009)],
            &[16003, 16009],
            (3, &[16003, 16009]),
        ),
        (
            vec![segment(
                Sid::Label(label(16004)),
                Some(Nai::Ipv4Node(v4("192.0.2.4"))),
            )],
            &[16004],
            (4, &[16004]),
        ),
        (
            vec![index(3), index(9)],
            &[16003, 16009],
            (3, &[16003, 16009]),
        ),
        (
            vec![segment(Sid::Index(6), Some(link("10.0.6.2"))), index(9)],
            &[15006, 16009],
            (6, &[16009]),
        ),
        (
            by(Nai::Ipv4Node(v4("192.0.2.4"))),
            &[16004, 16009],
            (4, &[16004, 16009]),
        ),
        (
            by(Nai::Ipv6Node(remote)),
            &[16106, 16009],
            (6, &[16106, 16009]),
        ),
        (by(link("10.0.6.2")), &[15006, 16009], (6, &[16009])),
        (
            by(Nai::Ipv6Adjacency {
                local: ip6("2001:db8:6::1"),
                remote: ip6("2001:db8:6::2"),
            }),
            &[15106, 16009],
            (6, &[16009]),
        ),
        (by(unnumbered(60)), &[15006, 16009], (6, &[16009])),
        (
            by(Nai::LinkLocal {
                local,
                local_interface: 60,
                remote,
                remote_interface: 61,
            }),
            &[15106, 16009],
            (6, &[16009]),
        ),
    ];
    for (ero, recorded, way) in cases {
        let request = gold().route(ero).bare();
        let report = pcc.update(&request)?;
        echoes(&report, &request)?;
        assert_eq!(stacks(&report.actual_paths), [recorded]);
        takes(&net, customer(), [way])?;
    }
    Ok(())
}

#[test]
fn a_first_sid_with_several_next_hops_shares_its_weight_among_them() -> Outcome {
    let net = headend().start()?;
    let pcc = net.pcc(HEADEND)?;
    pcc.install(&gold().path(1, [16009, 17001]).path(1, [16004]))?;
    splits(
        &net,
        customer(),
        [
            ((2, &[16009, 17001]), 1),
            ((3, &[16009, 17001]), 1),
            ((4, &[16004]), 2),
        ],
    )?;

    // The next hop that is left takes the whole of the path's weight.
    net.link(HEADEND, 2).fail()?;
    eventually(|| {
        splits(
            &net,
            customer(),
            [((3, &[16009, 17001]), 1), ((4, &[16004]), 1)],
        )
    })?;
    Ok(())
}

#[test]
fn the_advertised_msd_bounds_every_segment_list() -> Outcome {
    let net = headend().config(HEADEND, "limits.msd = 3").start()?;
    let pcc = net.pcc(HEADEND)?;
    assert!(wire::contains(&pcc.received(), &[0x001a_0004, 0x0000_0203]));
    let id = pcc
        .install(&gold().route([16002, 17001, 17002]))?
        .lsp
        .plsp_id;

    refuses(
        &net,
        &pcc,
        [
            (
                (10, 3),
                "path 2: 4 segments exceed the MSD of 3",
                gold().route([16003]).route([16002; 4]).update(id),
            ),
            (
                (10, 3),
                "path 1: 4 segments exceed the MSD of 3",
                gold().route([15004, 17001, 17002, 17003]).update(id),
            ),
        ],
    )?;
    takes(&net, customer(), [(2, &[16002, 17001, 17002])])?;
    Ok(())
}

#[test]
fn every_sr_ero_error_leaves_the_lsp_as_it_was() -> Outcome {
    let net = headend().config(HEADEND, DATABASE).start()?;
    let pcc = net.pcc(HEADEND)?;
    let id = pcc.install(&gold().route([16004, 16009]))?.lsp.plsp_id;
    let before = net.snapshot()?;
    let prefix = Subobject::Prefix {
        loose: false,
        address: ip("10.0.2.2"),
        length: 32,
        flags: 0,
    };
    let adjacency = |index| segment(Sid::Index(index), Some(link("10.0.6.2")));
    let loose = SrSegment {
        loose: true,
        sid: Some(Sid::Index(6)),
        nai: Some(Box::new(link("10.0.6.2"))),
    };
    let first = || Subobject::label(label(16002));

    let cases = [
        ((10, 2), "label 3 is reserved", labels(&[16002, 3])),
        ((10, 2), "label 13 is reserved", labels(&[13])),
        (
            (10, 3),
            "13 segments exceed the MSD of 12",
            labels(&[16002; 13]),
        ),
        (
            (10, 5),
            "mixed with other subobjects",
            vec![first(), prefix.clone()],
        ),
        (
            (10, 5),
            "mixed with SRv6 segments",
            vec![first(), Subobject::srv6(ip6("2001:db8:1002::"))],
        ),
        (
            (10, 11),
            "an adjacency SID cannot be loose",
            vec![Subobject::Sr(loose)],
        ),
        ((10, 14), "the first label, 16077,", labels(&[16077, 16009])),
        ((10, 14), "has index 77", vec![index(2), index(77)]),
        (
            (10, 15),
            "no [[mpls.prefix-sid]] matches 192.0.2.77",
            vec![node("192.0.2.2"), node("192.0.2.77")],
        ),
        (
            (10, 15),
            "no [[mpls.adjacency-sid]] matches 10.0.6.1->10.0.2.2",
            vec![Subobject::nai(link("10.0.2.2"))],
        ),
        (
            (10, 15),
            "matches 192.0.2.1%99",
            vec![Subobject::nai(unnumbered(99))],
        ),
        ((10, 17), "index 8000 is beyond the SRGB", vec![index(8000)]),
        (
            (10, 17),
            "index 4294967295 is beyond the SRGB",
            vec![index(u32::MAX)],
        ),
        (
            (10, 18),
            "the SRLB of another node",
            vec![index(2), adjacency(6)],
        ),
        (
            (10, 19),
            "index 1000 is beyond the SRLB",
            vec![adjacency(1000)],
        ),
        ((10, 20), "are mixed", vec![first(), index(9)]),
        ((10, 20), "are mixed", vec![first(), node("192.0.2.9")]),
        ((24, 1), "hops that are not segments", vec![prefix]),
        ((24, 1), "never leaves this node", labels(&[16001])),
    ];
    refuses(
        &net,
        &pcc,
        cases.map(|(code, cause, ero)| {
            let request = gold()
                .route([16003])
                .edit(|record| record.paths.push(Route::from(ero).id(2).into()));
            (code, cause, request.update(id))
        }),
    )?;

    let subobjects: [(_, _, &[u32]); 7] = [
        ((10, 6), "neither SID nor NAI", &[0x2404_000c]),
        ((10, 11), "NT=0, F=0", &[0x2408_0001, 16002 << 12]),
        ((10, 11), "NT=1, F=1", &[0x2408_1009, 16002 << 12]),
        (
            (10, 11),
            "NT=3, F=0, S=0 and length 12",
            &[0x240c_3001, 16002 << 12, 0],
        ),
        (
            (10, 11),
            "M or C set and no SID",
            &[0x2408_1005, 0xc000_0202],
        ),
        ((10, 11), "C set without M", &[0x2408_000a, 2]),
        ((10, 13), "NAI type 9", &[0x240c_9001, 16002 << 12, 0]),
    ];
    for (n, (code, cause, words)) in (1..).zip(subobjects) {
        let update = wire::message(
            wire::PCUPD,
            &[srp(n), lsp(id.get(), b"gold"), object(7, words)],
        );
        is_refusal(&net, pcc.ask_bytes(&update, n)?, code, cause)?;
    }

    assert_eq!(net.snapshot()?, before);
    takes(&net, customer(), [(4, &[16004, 16009])])?;
    Ok(())
}
