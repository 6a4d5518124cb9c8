//! Traffic that flows while a test does something else.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Result, anyhow};

use super::Capture;
use super::fabric::Fabric;
use crate::packet::Packet;
use crate::wait::Watched;

/// Lets other senders have their turn, and agents the processor.
const PAUSE: Duration = Duration::from_millis(1);

/// Sends a set of packets round after round, with rising sequence numbers.
#[must_use]
pub struct Traffic {
    progress: Arc<Watched<Progress>>,
    sender: Option<JoinHandle<Result<Capture>>>,
}

#[derive(Default)]
struct Progress {
    rounds: u32,
    is_stopped: bool,
}

impl Traffic {
    pub(super) fn start(
        fabric: Arc<Fabric>,
        node: String,
        port: u32,
        packets: Vec<Packet>,
    ) -> Result<Self> {
        let progress = Arc::<Watched<Progress>>::default();
        let shared = progress.clone();
        let sender = std::thread::spawn(move || {
            let mut capture = Capture::default();
            let mut sequence = 0..;
            while !shared.lock().is_stopped {
                let round = packets
                    .iter()
                    .zip(&mut sequence)
                    .map(|(packet, n)| packet.clone().sequence(n));
                let sent = fabric.send(&node, port, round.collect());
                capture.extend(
                    sent.inspect_err(|_| shared.update(|progress| progress.is_stopped = true))?,
                );
                shared.update(|progress| progress.rounds += 1);
                std::thread::sleep(PAUSE);
            }
            Ok(capture)
        });
        let traffic = Self {
            progress,
            sender: Some(sender),
        };
        traffic.await_round()?;
        Ok(traffic)
    }

    /// Waits until a round that starts after this call is over. A failure of the traffic itself
    /// is left for [`Traffic::stop`] to tell.
    pub fn await_round(&self) -> Result<()> {
        let goal = self.progress.lock().rounds + 2;
        self.progress.wait("a round of traffic", |progress| {
            (progress.is_stopped || progress.rounds >= goal).then_some(())
        })
    }

    /// Stops after one more round, and returns all that was sent and seen.
    pub fn stop(mut self) -> Result<Capture> {
        self.await_round()?;
        self.join()
    }

    fn join(&mut self) -> Result<Capture> {
        self.progress.update(|progress| progress.is_stopped = true);
        let outcome = self.sender.take().and_then(|sender| sender.join().ok());
        outcome.unwrap_or_else(|| Err(anyhow!("the traffic thread panicked")))
    }
}

impl Drop for Traffic {
    fn drop(&mut self) {
        // Only a test that has failed already drops traffic without stopping it.
        let _ = self.join();
    }
}
