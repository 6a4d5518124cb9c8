//! Follows the Linux devices that stand for ports.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::time::Duration;

use tokio::sync::{mpsc, watch};
use tracing::{debug, warn};

use super::netlink::{Message, Socket};

const RETRY: Duration = Duration::from_secs(5);

/// Sends `(port, up)` once for each port in `interfaces`, then on every change, until `events`
/// is closed. A device that was never seen counts as up, and one that vanished as down.
pub async fn watch(
    mut interfaces: watch::Receiver<Vec<(u16, String)>>,
    events: mpsc::Sender<(u16, bool)>,
) {
    let mut ports = Ports::default();
    let follow = async {
        if interfaces.wait_for(|list| !list.is_empty()).await.is_err() {
            return;
        }
        loop {
            match ports.follow(&mut interfaces, &events).await {
                Ok(()) => debug!("link events were lost; reading every link again"),
                Err(error) => {
                    warn!("cannot read link state from netlink: {error}");
                    tokio::time::sleep(RETRY).await;
                }
            }
        }
    };
    tokio::select! {
        () = follow => {}
        () = events.closed() => {}
    }
}

/// The devices that exist, by name: index and state.
type Devices = HashMap<String, (u32, bool)>;

#[derive(Default)]
struct Ports(BTreeMap<u16, Port>);

struct Port {
    interface: String,
    seen: bool,
    up: bool,
}

impl Ports {
    /// Follows one socket until it overruns.
    async fn follow(
        &mut self,
        interfaces: &mut watch::Receiver<Vec<(u16, String)>>,
        events: &mpsc::Sender<(u16, bool)>,
    ) -> io::Result<()> {
        let mut socket = Socket::open()?;
        let mut devices = Devices::new();
        let mut complete = false;
        loop {
            let messages = tokio::select! {
                messages = socket.receive() => messages?,
                Ok(()) = interfaces.changed() => Vec::new(),
            };
            for message in messages {
                match message {
                    Message::Link { index, name, up } => {
                        // It may have been renamed.
                        devices.retain(|_, device| device.0 != index);
                        devices.insert(name, (index, up));
                    }
                    Message::Removed { index } => devices.retain(|_, device| device.0 != index),
                    Message::EndOfDump => complete = true,
                    Message::Overrun => return Ok(()),
                }
            }
            if complete {
                let changes = self.update(&interfaces.borrow_and_update(), &devices);
                for change in changes {
                    let _ = events.send(change).await;
                }
            }
        }
    }

    fn update(&mut self, interfaces: &[(u16, String)], devices: &Devices) -> Vec<(u16, bool)> {
        let mut before = std::mem::take(&mut self.0);
        let mut changes = Vec::new();
        for (number, interface) in interfaces.iter().cloned() {
            let old = before.remove(&number);
            let old = old.filter(|old| old.interface == interface);
            let device = devices.get(&interface);
            let seen = device.is_some() || old.as_ref().is_some_and(|old| old.seen);
            if !seen && old.is_none() {
                warn!("port {number}: there is no interface {interface}; the port counts as up");
            }
            let up = device.map_or(!seen, |&(_, up)| up);
            if old.is_none_or(|old| old.up != up) {
                changes.push((number, up));
            }
            self.0.insert(
                number,
                Port {
                    interface,
                    seen,
                    up,
                },
            );
        }
        // Nothing else would ever bring up a port that is no longer watched.
        let released = before.iter().filter(|(_, port)| !port.up);
        changes.extend(released.map(|(&number, _)| (number, true)));
        changes
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::process::{Command, Stdio};

    use super::*;

    /// Blocks the test's only thread, so the watcher reads nothing meanwhile.
    fn ip(commands: &str) {
        let mut ip = Command::new("ip");
        let mut ip = ip
            .args(["-batch", "-"])
            .stdin(Stdio::piped())
            .spawn()
            .unwrap();
        writeln!(ip.stdin.take().unwrap(), "{}", commands.replace("; ", "\n")).unwrap();
        assert!(ip.wait().unwrap().success());
    }

    #[tokio::test]
    async fn ports_follow_their_devices() {
        if !crate::namespace::enter("ip link add type veth") {
            return;
        }
        ip("link add one type veth peer name far");
        let (list, interfaces) = watch::channel(vec![(1, "one".into()), (2, "two".into())]);
        let (sender, mut events) = mpsc::channel(1);
        tokio::spawn(watch(interfaces, sender));
        let mut expect = async |port, up| {
            let event = tokio::time::timeout(Duration::from_secs(30), events.recv()).await;
            assert_eq!(event, Ok(Some((port, up))));
        };
        expect(1, false).await;
        expect(2, true).await;

        ip("link set one up; link set far up");
        expect(1, true).await;
        ip("link set far down");
        expect(1, false).await;
        ip("link add two type veth peer name other");
        expect(2, false).await;
        ip("link set two up; link set other up");
        expect(2, true).await;

        // Far more events than the socket holds, and last the one that matters.
        let noise = "link set lo up; link set lo down; ".repeat(1000);
        ip(&(noise + "link delete two"));
        expect(2, false).await;

        list.send(vec![(2, "two".into())]).unwrap();
        expect(1, true).await;
        ip("link set one down; link set one name two; link set two up; link set far up");
        expect(2, true).await;
        ip("link delete two");
        expect(2, false).await;
    }
}
