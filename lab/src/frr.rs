//! FRR's pathd as a PCC on loopback.

use std::fs;
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};
use tempfile::TempDir;

use crate::process::{Process, ReservedPort, succeeds};
use crate::wait::eventually;

const PATHD: &str = "/usr/lib/frr/pathd";
const ZEBRA: &str = "/usr/lib/frr/zebra";
const ROUTER_IDS: &str = "ip router-id 192.0.2.1\nipv6 router-id 2001:db8::1\n";

/// pathd, and the zebra that it takes its router id from.
pub struct Frr {
    pathd: Process,
    zebra: Process,
    home: TempDir,
    _port: ReservedPort,
}

impl Frr {
    /// Why FRR cannot be started here, if it cannot.
    pub fn unavailable() -> Option<&'static str> {
        if !succeeds(PATHD, &["--version"]) {
            Some("FRR is not installed")
        } else if !succeeds("unshare", &["--net", "true"]) {
            Some("FRR needs root, and the right to make a network namespace")
        } else {
            None
        }
    }

    /// Connects from 127.0.0.1 to `pce`. `traffic_eng` is more configuration for that section.
    pub fn start(pce: SocketAddr, traffic_eng: &str) -> Result<Self> {
        let (home, port) = (tempfile::tempdir()?, ReservedPort::new()?);
        // The daemons drop root for their own user.
        let chown = Command::new("chown").arg("frr").arg(home.path()).status()?;
        ensure!(chown.success(), "cannot give a directory to the user frr");

        // zebra edits the routing table, so it gets a network namespace of its own.
        let mut zebra = Command::new("unshare");
        let zebra = daemon(
            zebra.args(["--net", ZEBRA]),
            home.path(),
            "zebra",
            ROUTER_IDS,
        )?;
        eventually(|| Ok(fs::metadata(home.path().join("zserv"))?))?;

        let config = format!(
            "segment-routing
 traffic-eng
{traffic_eng}
  pcep
   pce LAB
    address ip {} port {}
    source-address ip 127.0.0.1 port {}
    pce-initiated
   exit
   pcc
    peer LAB
   exit
  exit
 exit
exit
",
            pce.ip(),
            pce.port(),
            port.address().port()
        );
        let mut pathd = Command::new(PATHD);
        let pathd = daemon(
            pathd.args(["-M", "pathd_pcep"]),
            home.path(),
            "pathd",
            &config,
        )?;
        Ok(Self {
            pathd,
            zebra,
            home,
            _port: port,
        })
    }

    /// What pathd has printed.
    pub fn log(&self) -> String {
        fs::read_to_string(self.home.path().join("pathd.log")).unwrap_or_default()
    }
}

impl Drop for Frr {
    fn drop(&mut self) {
        // Only a daemon that is asked to stop removes its files from /var/tmp. One that does not
        // stop is killed next.
        let _ = self.pathd.terminate();
        let _ = self.zebra.terminate();
    }
}

/// Starts a daemon with all its files in `home`, and no listening TCP port.
fn daemon(command: &mut Command, home: &Path, name: &str, config: &str) -> Result<Process> {
    let file = |extension: &str| home.join(name).with_extension(extension);
    fs::write(file("conf"), config)?;
    fs::set_permissions(file("conf"), PermissionsExt::from_mode(0o644))?;
    command.args(["--vty_port", "0", "--log", "stdout"]);
    command.arg("--config_file").arg(file("conf"));
    command.arg("--pid_file").arg(file("pid"));
    command.arg("--socket").arg(home.join("zserv"));
    command.arg("--vty_socket").arg(home);
    Process::spawn(command, &file("log"))
}
