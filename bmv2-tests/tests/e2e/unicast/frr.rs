//! FRR's pathd as a PCC of the lab's PCE: a check of our codec and session from outside.

use p4pcc_lab::frr::Frr;
use p4pcc_pcep::{EndPoints, Reply};

use super::*;

const POLICY: &str = "  segment-list ONE
   index 10 mpls label 16002
   index 20 mpls label 16009
  exit
  policy color 1 endpoint 192.0.2.9
   name red
   binding-sid 1111
   candidate-path preference 100 name fixed explicit segment-list ONE
   candidate-path preference 200 name free dynamic
  exit";

#[test]
fn frr_pathd_synchronises_requests_and_obeys_the_lab_pce() -> Outcome {
    if let Some(why) = Frr::unavailable() {
        skipped(why);
        return Ok(());
    }
    let pce = Pce::new()?;
    let frr = Frr::start(pce.address(), POLICY)?;
    Ok(converse(&pce).with_context(|| frr.log())?)
}

fn converse(pce: &Pce) -> anyhow::Result<()> {
    let pcc = pce.pcc(ip("127.0.0.1"))?;
    let has =
        |name, labels: [u32; 2]| pcc.await_lsp(name, |report| stacks(&report.paths) == [labels]);
    ensure!(pcc.open()?.sr().is_some_and(|sr| sr.msd > 0));
    ensure!(has("red-fixed", [16002, 16009])?.lsp.cisco_binding == Some(label(1111)));

    let request = pcc.await_request(1)?;
    ensure!(
        matches!(request.end_points[..], [EndPoints::P2p { destination, .. }] if destination == ip("192.0.2.9"))
    );
    let paths = gold().route([16003, 16009]).bare().record().paths;
    pcc.send(&Message::Reply(vec![Reply {
        rp: request.rp,
        paths,
        ..Reply::default()
    }]))?;
    ensure!(has("red-free", [16003, 16009])?.lsp.delegate);

    pcc.try_update(&new_paths("red-free").route([16004, 16009]).bare())?
        .report()?;
    has("red-free", [16004, 16009])?;

    let blue = Policy::new("blue", ip("192.0.2.8"))
        .color(2)
        .route([16002, 16008])
        .bare()
        .cisco();
    let report = pcc.ask(blue.initiate())?.report()?;
    ensure!(
        report.lsp.create && stacks(&report.paths) == [[16002, 16008]],
        "{report:?}"
    );

    let is_fault = |message: &Message| matches!(message, Message::Fault(_) | Message::Error(_));
    ensure!(!pcc.messages().iter().any(is_fault), "{:?}", pcc.messages());
    Ok(())
}
