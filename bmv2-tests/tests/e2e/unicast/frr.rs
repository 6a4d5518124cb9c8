//! FRR's pathd as a PCC of the lab's PCE: a check of our codec and session from outside.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path as FilePath;
use std::process::Command;

use p4pcc_lab::process::{Process, ReservedPort};
use p4pcc_pcep::{EndPoints, Reply};

use super::*;

const DAEMONS: &str = "/usr/lib/frr";

const ZEBRA: &str = "ip router-id 192.0.2.1\nipv6 router-id 2001:db8::1\n";

fn pathd_config(pce_port: u16, own_port: u16) -> String {
    format!(
        "segment-routing
 traffic-eng
  segment-list ONE
   index 10 mpls label 16002
   index 20 mpls label 16009
  exit
  policy color 1 endpoint 192.0.2.9
   name red
   binding-sid 1111
   candidate-path preference 100 name fixed explicit segment-list ONE
   candidate-path preference 200 name free dynamic
  exit
  pcep
   pce LAB
    address ip 127.0.0.1 port {pce_port}
    source-address ip 127.0.0.1 port {own_port}
    pce-initiated
   exit
   pcc
    peer LAB
   exit
  exit
 exit
exit
"
    )
}

/// Starts a daemon with all its files in `home`, and no listening TCP port.
fn daemon(
    command: &mut Command,
    home: &FilePath,
    name: &str,
    config: &str,
) -> anyhow::Result<Process> {
    let file = |extension: &str| home.join(name).with_extension(extension);
    fs::write(file("conf"), config)?;
    fs::set_permissions(file("conf"), PermissionsExt::from_mode(0o644))?;
    command.args(["--vty_port", "0", "--log", "stdout"]);
    command
        .arg("--config_file")
        .arg(file("conf"))
        .arg("--pid_file")
        .arg(file("pid"));
    command
        .arg("--socket")
        .arg(home.join("zserv"))
        .arg("--vty_socket")
        .arg(home);
    Process::spawn(command, &file("log"))
}

fn succeeds(program: &str, arguments: &[&str]) -> bool {
    Command::new(program)
        .args(arguments)
        .output()
        .is_ok_and(|output| output.status.success())
}

#[test]
fn frr_pathd_synchronises_requests_and_obeys_the_lab_pce() -> Outcome {
    let (zebra, pathd) = (format!("{DAEMONS}/zebra"), format!("{DAEMONS}/pathd"));
    if !succeeds(&pathd, &["--version"]) {
        skipped("FRR is not installed");
        return Ok(());
    }
    // zebra edits the routing table, so it gets a network namespace of its own.
    if !succeeds("unshare", &["--net", "true"]) {
        skipped("FRR needs root, and the right to make a network namespace");
        return Ok(());
    }
    let home = tempfile::tempdir()?;
    let home = home.path();
    give_to_frr(home)?;
    let (pce, port) = (Pce::new()?, ReservedPort::new()?);
    let mut zebra = daemon(
        Command::new("unshare").args(["--net", &zebra]),
        home,
        "zebra",
        ZEBRA,
    )?;
    eventually(|| Ok(fs::metadata(home.join("zserv"))?))?;
    let config = pathd_config(pce.address().port(), port.address().port());
    let mut pathd = daemon(
        Command::new(pathd).args(["-M", "pathd_pcep"]),
        home,
        "pathd",
        &config,
    )?;

    let outcome = converse(&pce);
    // Only a daemon that is asked to stop removes its files from /var/tmp.
    let stopped = pathd.terminate().and(zebra.terminate());
    Ok(outcome
        .and(stopped.map(drop))
        .with_context(|| fs::read_to_string(home.join("pathd.log")).unwrap_or_default())?)
}

/// The daemons drop root for their own user.
fn give_to_frr(home: &FilePath) -> anyhow::Result<()> {
    ensure!(
        Command::new("chown")
            .arg("frr")
            .arg(home)
            .status()?
            .success()
    );
    Ok(())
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
