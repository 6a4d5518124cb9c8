//! Policies across several switches, each with its own agent.

use std::collections::BTreeSet;

use super::*;

/// Three ways of three hops from a to z.
fn three_ways() -> Outcome<Network> {
    let topology = Topology::of("a-b a-c b-d b-e c-e d-z e-z");
    let z = topology["z"].clone();
    let routes = format!(
        "route = [{{ prefix = '{}/32', color = 4, endpoint = '{2}' }}, {{ prefix = '{}/128', color = 6, endpoint = '{2}' }}]",
        z.host(),
        z.host_v6(),
        z.router_id_v6()
    );
    let net = Plane::Srv6.network(topology).config("a", &routes);
    Ok(net.config("e", "srv6.psp = true").start()?)
}

#[test]
fn a_weighted_policy_carries_both_families_across_three_hops() -> Outcome {
    let net = three_ways()?;
    let [b, c, d, e, z] = ["b", "c", "d", "e", "z"].map(|name| &net.topology[name]);
    let b_to_e = b.end_x_sid(net.topology.adjacency("b", "e").local.port);

    for (color, host, last) in [
        (4, z.host(), z.end_dt4_sid()),
        (6, z.host_v6(), z.end_dt6_sid()),
    ] {
        let lists = [
            vec![b.end_sid, d.end_sid, last],
            vec![b_to_e, last],
            vec![c.end_sid, e.end_sid, last],
        ];
        let policy = Policy::new(&format!("ipv{color}"), z.router_id_v6()).color(color);
        let weighted = lists.iter().zip([1, 2, 5]);
        net.pcc("a")?
            .install(&weighted.clone().fold(policy, |policy, (list, weight)| {
                policy.path(weight, list.clone())
            }))?;

        let out = net.send("a", HOST, Packet::to(host).flows(3000))?;

        out.exactly_once_at(&[("z", HOST)])?;
        let first_hop: Shares<_> = out.leaving("a").map(|seen| seen.packet.sids()).collect();
        first_hop.expect(weighted.map(|(list, weight)| (list.clone(), weight)))?;
        let middle = ["b", "c"].into_iter().flat_map(|node| out.leaving(node));
        let middle: Shares<_> = middle.map(|seen| (seen.node.as_str(), seen.port)).collect();
        middle.expect([(("b", 3), 1), (("b", 4), 2), (("c", 3), 5)])?;
        // The tunnel counts as one hop.
        let as_sent = IpHeader {
            ttl: 62,
            ..Packet::to(host).ip
        };
        assert!(
            out.delivered()
                .all(|seen| seen.packet.tunnels.is_empty() && seen.packet.ip == as_sent)
        );

        // The destination, the segment list and Segments Left on each link; e pops the SRH.
        let (b, c, d, e) = (b.end_sid, c.end_sid, d.end_sid, e.end_sid);
        let on_links = [
            format!("{b} {last},{d} 2"),
            format!("{d} {last},{d} 1"),
            format!("{last} {last},{d} 0"),
            format!("{b_to_e} {last} 1"),
            format!("{last} {last} 0"),
            format!("{c} {last},{e} 2"),
            format!("{e} {last},{e} 1"),
            format!("{last}"),
        ];
        expect_dissection(
            &net,
            &net.send("a", HOST, Packet::to(host).flows(60))?,
            host,
            &on_links,
        )?;
    }
    Ok(())
}

fn expect_dissection(
    net: &Network,
    out: &Capture,
    host: std::net::IpAddr,
    expected: &[String],
) -> Outcome {
    let file = net.directory().join("srv6.pcap");
    out.pcap().write(&file)?;
    let arguments = "-o ip.check_checksum:TRUE -o udp.check_checksum:TRUE -Y ipv6.src==2001:db8::1&&udp \
        -T fields -e ipv6.dst -e ipv6.routing.srh.addr -e ipv6.routing.segleft -e _ws.expert.message -e _ws.malformed";
    let Some(read) = tshark(&file, &Vec::from_iter(arguments.split_whitespace()))? else {
        return Ok(());
    };
    assert_eq!(read.lines().count(), 3 * out.sent.len());
    // A complaint of tshark's would make a line of its own.
    let tidy = |line: &str| {
        line.replace(&format!(",{host}"), "")
            .replace('\t', " ")
            .trim()
            .to_owned()
    };
    assert_eq!(
        BTreeSet::from_iter(read.lines().map(tidy)),
        BTreeSet::from_iter(expected.to_vec())
    );
    Ok(())
}

#[test]
fn compressed_sids_and_a_binding_sid_lead_from_host_to_host() -> Outcome {
    // Nodes 1 to 5. The shortest way from b to z avoids c, and nothing but the uA takes link 3.
    let topology = Topology::of("a-b b-c c-d c-d d-z b-z");
    let z = topology["z"].clone();
    let net = Plane::Srv6
        .network(topology)
        .steer("a", "z", 100, z.router_id_v6())
        .config("c", "srv6.sid = [{ sid = '2001:db8:1003:ea03::', behavior = 'ua', via = '2001:db8:f:3::2' }]")
        .start()?;
    let policy = |path| {
        Policy::new("policy", z.router_id_v6())
            .color(100)
            .path(1, sids(path))
    };
    let send = || -> Outcome<Capture> {
        let out = net.send("a", HOST, Packet::to(z.host()).flows(50))?;
        out.exactly_once_at(&[("z", HOST)])?;
        out.ports("c").expect([(3, 1)])?;
        Ok(out)
    };

    net.pcc("a")?.install(&policy("1003:ea03:1004:1005:fd04"))?;
    let out = send()?;
    assert!(
        out.packets
            .iter()
            .flat_map(|seen| &seen.packet.tunnels)
            .all(|tunnel| tunnel.srh.is_none())
    );

    net.pcc("b")?
        .install(&policy("1003:ea03:1004").srv6_binding_sid(sid("1002:b1")))?;
    net.pcc("a")?.update(&policy("1002:b1 1005:fd04"))?;
    let out = send()?;
    let depth = |from, to| out.crossing(from, to)[0].tunnels.len();
    assert_eq!(
        [depth("a", "b"), depth("c", "d"), depth("d", "z")],
        [1, 2, 1]
    );

    // Both outer headers now end at z.
    let to_the_end = policy("1003:ea03:1004 1005").srv6_binding_sid(sid("1002:b1"));
    net.pcc("b")?.update(&to_the_end)?;
    assert_eq!(send()?.crossing("d", "z")[0].tunnels.len(), 2);
    Ok(())
}
