//! Wireshark's reading of the agent's own messages, as a check from outside our codec.

use std::collections::BTreeSet;

use crate::support::*;

#[test]
fn tshark_finds_nothing_malformed() -> Outcome {
    let net = headend().start()?;
    let pcc = net.pcc(HEADEND)?;
    pcc.install(&gold().path(1, [16002, 16009]).path(2, [16003, 16009]))?;
    pcc.update(&gold().path(1, [16004, 16009]))?;
    pcc.install(
        &Segment::new("bud", Role::Bud, 30_000)
            .tree(ip("192.0.2.9"), 1, 1)
            .branch([16002, 30_002]),
    )?;
    let tree = Tree::create(&net.pccs()?, &net.topology, "tv", HEADEND)?;
    let too_deep = Policy::new("deep", ip("192.0.2.9")).path(1, [16002; 13]);
    pcc.ask(too_deep.initiate())?.refusal()?;
    tree.delete()?;
    pcc.delete("gold")?;
    net.agent(HEADEND).terminate()?;
    pcc.await_end()?;

    let file = net.directory().join("session.pcap");
    pcc.pcap()?.write(&file)?;
    let fields = [
        "-Y",
        "tcp.dstport == 4189",
        "-T",
        "fields",
        "-e",
        "pcep.msg",
        "-e",
        "pcep.subobj.sr.sid.label",
    ];
    let Some(decoded) = tshark(&file, &fields)? else {
        return Ok(());
    };
    let values: BTreeSet<_> = decoded.split([',', '\t', '\n']).collect();
    // Open, Keepalive, PCErr, Close, PCRpt, and labels from within the reports.
    for value in ["1", "2", "6", "7", "10", "16003", "16004", "30002"] {
        assert!(values.contains(value), "no {value} in {decoded}");
    }
    assert_eq!(
        tshark(&file, &["-V", "-Y", "_ws.malformed"])?.unwrap_or_default(),
        ""
    );
    Ok(())
}
