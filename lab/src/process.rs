//! Child processes that cannot outlive the lab, and loopback ports that no one else is given.

use std::fs::File;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};

use anyhow::{Context, Result};
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};
use socket2::{Domain, Socket, Type};
use tokio::net::TcpListener;
use tokio::runtime::Runtime;

use crate::wait::eventually;

/// A child that is killed when this is dropped or the lab dies.
#[derive(Debug)]
pub struct Process {
    child: Child,
    /// A shell that kills the child once its standard input, which only we hold, closes.
    watchdog: Child,
}

impl Process {
    /// Starts `command` with its output appended to `log`.
    pub fn spawn(command: &mut Command, log: &Path) -> Result<Self> {
        let log = File::options().create(true).append(true).open(log)?;
        let child = command
            .stdin(Stdio::null())
            .stdout(log.try_clone()?)
            .stderr(log)
            .spawn();
        let mut child =
            child.with_context(|| format!("cannot run {}", command.get_program().display()))?;
        let watchdog = Command::new("/bin/sh")
            .args([
                "-c",
                r#"read -r line; kill -KILL "$0""#,
                &child.id().to_string(),
            ])
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            // Out of reach of the terminal's Ctrl-C, which a stopped child would not act on.
            .process_group(0)
            .spawn()
            .inspect_err(|_| reap(&mut child))
            .context("cannot run /bin/sh")?;
        Ok(Self { child, watchdog })
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// How the child ended, if it has.
    pub fn status(&mut self) -> Result<Option<ExitStatus>> {
        let status = self.child.try_wait()?;
        if status.is_some() {
            // The process id is free to be reused from now on.
            reap(&mut self.watchdog);
        }
        Ok(status)
    }

    pub fn wait(&mut self) -> Result<ExitStatus> {
        eventually(|| self.status()?.context("the process is running"))
    }

    pub fn terminate(&mut self) -> Result<ExitStatus> {
        self.signal(Signal::TERM)?;
        self.wait()
    }

    pub fn hang_up(&mut self) -> Result<()> {
        self.signal(Signal::HUP)
    }

    /// Sends SIGSTOP and waits for it to take effect.
    pub fn freeze(&mut self) -> Result<()> {
        self.signal(Signal::STOP)?;
        let options = WaitIdOptions::STOPPED | WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
        waitid(WaitId::Pid(Pid::from_child(&self.child)), options)?;
        Ok(())
    }

    pub fn thaw(&mut self) -> Result<()> {
        self.signal(Signal::CONT)
    }

    fn signal(&mut self, signal: Signal) -> Result<()> {
        if let Some(status) = self.status()? {
            anyhow::bail!("the process has ended with {status}");
        }
        Ok(kill_process(Pid::from_child(&self.child), signal)?)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        reap(&mut self.watchdog);
        reap(&mut self.child);
    }
}

/// Whether a program can be run, and ends well.
pub fn succeeds(program: &str, arguments: &[&str]) -> bool {
    let output = Command::new(program).args(arguments).output();
    output.is_ok_and(|output| output.status.success())
}

fn reap(child: &mut Child) {
    // Both fail only if the child is gone already.
    let _ = child.kill();
    let _ = child.wait();
}

/// A loopback TCP port kept for a server that may come and go.
///
/// The socket is bound and never listens. So the kernel hands the port to no one else, refuses
/// connections while the server is away, and lets a server with `SO_REUSEADDR` bind it.
#[derive(Debug)]
pub struct ReservedPort {
    address: SocketAddr,
    _socket: Socket,
}

impl ReservedPort {
    pub fn new() -> Result<Self> {
        Self::on(Ipv4Addr::LOCALHOST.into())
    }

    pub fn on(address: IpAddr) -> Result<Self> {
        let any_port = SocketAddr::from((address, 0));
        let socket = Socket::new(Domain::for_address(any_port), Type::STREAM, None)?;
        socket.bind(&any_port.into())?;
        socket.set_reuse_address(true)?;
        let address = socket
            .local_addr()?
            .as_socket()
            .context("not an IP socket")?;
        Ok(Self {
            address,
            _socket: socket,
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

/// Listens where a server of this process may have listened before. A child that another thread is
/// starting holds a copy of the old socket until it execs.
pub fn listen_again(address: SocketAddr, runtime: &Runtime) -> Result<TcpListener> {
    eventually(|| Ok(runtime.block_on(TcpListener::bind(address))?))
        .with_context(|| format!("cannot listen on {address}"))
}
