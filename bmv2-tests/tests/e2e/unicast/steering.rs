//! How routes enter policies (RFC 9256 §4.1, §8, RFC 9863).

use p4pcc_pcep::{AssociationType, Color, ExplicitNull, StatefulFlags};

use super::*;

#[test]
fn colour_only_steering_tries_endpoints_in_the_order_of_rfc_9256() -> Outcome {
    let config = r#"route = [
        { prefix = "100.64.1.0/24", color = 100, endpoint = "192.0.2.9", color-only = "null-endpoint" },
        { prefix = "100.64.2.0/24", color = 100, endpoint = "192.0.2.9", color-only = "any-endpoint" },
    ]"#;
    let net = headend().config(HEADEND, config).start()?;
    let pcc = net.pcc(HEADEND)?;
    let routes = [
        customer(),
        Packet::to(ip("100.64.1.1")),
        Packet::to(ip("100.64.2.1")),
    ];
    pcc.install(
        &Policy::new("other colour", ip("0.0.0.0"))
            .color(101)
            .route([16004]),
    )?;

    // Worst first, each with the lowest type of steering that takes it.
    let endpoints = [
        ("2001:db8::7", 2),
        ("192.0.2.7", 2),
        ("::", 1),
        ("0.0.0.0", 1),
        ("192.0.2.9", 0),
    ];
    let expect = |best: Option<usize>| {
        routes.iter().enumerate().try_for_each(|(kind, packet)| {
            eventually(|| match best.filter(|&n| kind >= endpoints[n].1) {
                Some(n) => takes(&net, packet.clone(), [(4, &[16004, 17000 + n as u32])]),
                None => takes(&net, packet.clone(), SHORTEST_PATH),
            })
        })
    };
    for (n, (endpoint, _)) in endpoints.iter().enumerate() {
        pcc.install(
            &Policy::new(endpoint, ip(endpoint))
                .color(100)
                .route([16004, 17000 + n as u32]),
        )?;
        expect(Some(n))?;
    }
    for (n, (endpoint, _)) in endpoints.iter().enumerate().rev() {
        pcc.delete(endpoint)?;
        expect(n.checked_sub(1))?;
    }
    Ok(())
}

#[test]
fn without_a_policy_or_a_sid_a_route_follows_the_route_to_its_endpoint() -> Outcome {
    let config = r#"route = [
        { prefix = "100.64.1.0/24", color = 100, endpoint = "198.51.100.1" },
        { prefix = "100.64.2.0/24", color = 100, endpoint = "198.51.100.1", via = ["10.0.3.2"] },
        { prefix = "100.64.3.0/24", color = 100, endpoint = "198.19.0.1" },
    ]"#;
    let net = headend().config(HEADEND, config).start()?;

    takes(&net, Packet::to(ip("100.64.1.1")), [(4, &[])])?;
    takes(&net, Packet::to(ip("100.64.2.1")), [(3, &[])])?;
    drops(&net, Packet::to(ip("100.64.3.1")))?;
    Ok(())
}

#[test]
fn explicit_null_goes_under_unlabelled_packets_as_the_policy_says() -> Outcome {
    let config =
        r#"route = [{ prefix = "2001:db8:99::/48", color = 100, endpoint = "192.0.2.9" }]"#;
    let net = headend().config(HEADEND, config).start()?;
    let pcc = net.pcc(HEADEND)?;
    let ipv6 = || Packet::to(ip("2001:db8:99::1"));
    let with = |null, labels: &[u32]| {
        gold()
            .route(labels.to_vec())
            .edit(|record| record.lsp.explicit_null = Some(null))
    };

    pcc.install(&gold().route([16004]))?;
    takes(&net, customer(), [(4, &[16004])])?;
    takes(&net, ipv6(), [(4, &[16004, 2])])?;

    let cases: [(_, &[u32], &[u32]); 5] = [
        (ExplicitNull::Ipv4, &[16004, 0], &[16004]),
        (ExplicitNull::Ipv6, &[16004], &[16004, 2]),
        (ExplicitNull::Neither, &[16004], &[16004]),
        (ExplicitNull::Both, &[16004, 0], &[16004, 2]),
        // An unassigned value is ignored.
        (ExplicitNull::Other(9), &[16004, 0], &[16004, 2]),
    ];
    for (null, v4, v6) in cases {
        pcc.update(&with(null, &[16004]))?;
        eventually(|| takes(&net, customer(), [(4, v4)]))?;
        eventually(|| takes(&net, ipv6(), [(4, v6)]))?;
        takes(&net, ipv6().under([GOLD]), [(4, &[16004])])?;
    }

    // A segment list that ends in the label gets no second one, and the longest still gets it.
    pcc.update(&with(ExplicitNull::Ipv6, &[16003, 2]))?;
    eventually(|| takes(&net, ipv6(), [(3, &[16003, 2])]))?;
    pcc.update(&with(ExplicitNull::Ipv6, &[16002; 12]))?;
    eventually(|| takes(&net, ipv6(), [(2, &[&[16002; 12][..], &[2]].concat())]))?;
    Ok(())
}

#[test]
fn the_color_tlv_steers_unless_an_association_says_otherwise() -> Outcome {
    let net = headend().start()?;
    let pcc = net.pcc(HEADEND)?;
    let colored = |policy: Policy, color| {
        policy
            .route([16004])
            .edit(|record| record.lsp.color = Some(Color(color)))
    };
    assert!(
        pcc.open()?
            .stateful
            .is_some_and(|flags| flags.contains(StatefulFlags::COLOR))
    );

    assert_eq!(
        pcc.install(&colored(policy("other", 7), 100))?.lsp.color,
        None
    );
    takes(&net, customer(), SHORTEST_PATH)?;

    let pcc = reopen(&net, |open| open.association_types.clear())?;
    let report = pcc.install(&colored(new_paths("tlv"), 100))?;
    assert_eq!(
        (
            report.lsp.color,
            report.association(AssociationType::SrPolicy)
        ),
        (Some(Color(100)), None)
    );
    takes(&net, customer(), [(4, &[16004])])?;
    refuses(
        &net,
        &pcc,
        [
            (
                (19, 31),
                "color 0 is reserved",
                colored(new_paths("zero"), 0).initiate(),
            ),
            (
                (19, 31),
                "cannot change color",
                colored(new_paths("tlv"), 101).update(report.lsp.plsp_id),
            ),
        ],
    )?;

    let pcc = reopen(&net, |open| {
        open.association_types.clear();
        open.stateful = Some(StatefulFlags::UPDATE | StatefulFlags::INSTANTIATION);
    })?;
    assert_eq!(await_state(&pcc, "tlv", Active)?.lsp.color, None);
    Ok(())
}
