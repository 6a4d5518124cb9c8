//! The wires between switches.
//!
//! Each switch has a queue and a thread that feeds it a window of frames at a time. A frame counts
//! as in flight until the switch has put out all that it causes, and what it put out is in flight
//! by then. So the network is quiet exactly when the count is zero.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::{Arc, Mutex, mpsc};

use anyhow::{Context, Result, bail};

use super::capture::{Capture, Fate, Frame};
use crate::packet::Packet;
use crate::switch::{Sink, Switch};
use crate::topology::Topology;
use crate::wait::{Watched, lock};

/// How many of the agents' own frames are kept for [`Fabric::await_frame`].
const BACKLOG: usize = 4096;

type Port = (String, u32);
type Inbound = (u32, Vec<u8>);

pub(super) struct Fabric {
    wires: HashMap<Port, Port>,
    state: Mutex<State>,
    flight: Watched<Flight>,
    /// Frames other than test packets that left the network.
    backlog: Watched<VecDeque<Frame>>,
    /// Held by the sender whose frames are being captured.
    turn: Mutex<()>,
}

#[derive(Default)]
struct State {
    queues: HashMap<String, mpsc::Sender<Inbound>>,
    cut: HashSet<Port>,
    capture: Option<Vec<Frame>>,
}

#[derive(Default)]
struct Flight {
    frames: usize,
    /// The test packets among them.
    packets: usize,
    /// Frames that switches have finished with, to tell a long run from a stuck one.
    done: u64,
    fault: Option<anyhow::Error>,
}

impl Fabric {
    pub(super) fn new(topology: &Topology) -> Arc<Self> {
        let mut wires = HashMap::new();
        for link in &topology.links {
            let [a, b] = link.ends.clone().map(|end| (end.node, end.port));
            wires.extend([(a.clone(), b.clone()), (b, a)]);
        }
        Arc::new(Self {
            wires,
            state: Mutex::default(),
            flight: Watched::default(),
            backlog: Watched::default(),
            turn: Mutex::default(),
        })
    }

    /// Where the switch of `node` puts the frames it sends.
    pub(super) fn sink(self: &Arc<Self>, node: &str) -> Sink {
        let (fabric, node) = (Arc::clone(self), node.to_owned());
        Arc::new(move |port, frame| fabric.carry((node.clone(), port), frame))
    }

    /// Starts feeding a switch, until [`Fabric::close`].
    pub(super) fn attach(self: &Arc<Self>, node: &str, switch: Arc<Switch>, window: usize) {
        let (queue, inbound) = mpsc::channel();
        lock(&self.state).queues.insert(node.into(), queue);
        let (fabric, node) = (Arc::clone(self), node.to_owned());
        std::thread::spawn(move || {
            while let Ok(first) = inbound.recv() {
                let frames: Vec<_> = [first]
                    .into_iter()
                    .chain(inbound.try_iter())
                    .take(window)
                    .collect();
                let count = frames.len();
                let packets = frames
                    .iter()
                    .filter(|(_, frame)| Packet::is_in(frame))
                    .count();
                let outcome = switch
                    .process(frames)
                    .with_context(|| format!("switch {node}"));
                fabric.flight.update(|flight| {
                    flight.frames -= count;
                    flight.packets -= packets;
                    flight.done += count as u64;
                    flight.fault = flight.fault.take().or(outcome.err());
                });
            }
        });
    }

    pub(super) fn close(&self) {
        lock(&self.state).queues.clear();
    }

    /// The port at the other end of a link.
    pub(super) fn peer(&self, node: &str, port: u32) -> Option<&Port> {
        self.wires.get(&(node.into(), port))
    }

    /// Cuts or mends what leaves by one port.
    pub(super) fn set_cut(&self, port: Port, is_cut: bool) {
        let cut = &mut lock(&self.state).cut;
        if is_cut {
            cut.insert(port);
        } else {
            cut.remove(&port);
        }
    }

    /// Sends frames into a port and returns all that switches put out until the network is quiet.
    pub(super) fn exchange(
        &self,
        node: &str,
        port: u32,
        frames: Vec<Vec<u8>>,
    ) -> Result<Vec<Frame>> {
        let _turn = lock(&self.turn);
        // Liveness probes may never all be at rest together, so test packets do not wait for them.
        let only_packets = frames.iter().all(|frame| Packet::is_in(frame)) && !frames.is_empty();
        {
            let mut state = lock(&self.state);
            state.capture = Some(Vec::new());
            frames
                .into_iter()
                .for_each(|frame| self.enqueue(&state, node, (port, frame)));
        }
        let quiet = self.await_quiet(only_packets);
        let captured = lock(&self.state).capture.take();
        quiet.map(|()| captured.unwrap_or_default())
    }

    pub(super) fn send(&self, node: &str, port: u32, packets: Vec<Packet>) -> Result<Capture> {
        let frames = packets
            .iter()
            .map(Packet::to_bytes)
            .collect::<Result<_>>()?;
        Capture::new(packets, self.exchange(node, port, frames)?).intact()
    }

    /// Takes the oldest frame of the backlog that `wanted` accepts.
    pub(super) fn await_frame(&self, wanted: impl Fn(&Frame) -> bool) -> Result<Frame> {
        self.backlog.wait("a frame", |backlog| {
            backlog.remove(backlog.iter().position(&wanted)?)
        })
    }

    pub(super) fn take_backlog(&self) -> Vec<Frame> {
        self.backlog.lock().drain(..).collect()
    }

    fn await_quiet(&self, only_packets: bool) -> Result<()> {
        loop {
            let before = self.flight.lock().done;
            match self.flight.wait("a quiet network", |flight| {
                let left = if only_packets {
                    flight.packets
                } else {
                    flight.frames
                };
                (left == 0).then(|| flight.fault.take())
            }) {
                Ok(None) => return Ok(()),
                Ok(Some(fault)) => bail!(fault),
                Err(stuck) if self.flight.lock().done == before => bail!(stuck),
                Err(_) => {}
            }
        }
    }

    fn enqueue(&self, state: &State, node: &str, frame: Inbound) {
        let is_packet = Packet::is_in(&frame.1);
        let mut flight = self.flight.lock();
        if state
            .queues
            .get(node)
            .is_some_and(|queue| queue.send(frame).is_ok())
        {
            flight.frames += 1;
            flight.packets += usize::from(is_packet);
        }
    }

    fn carry(&self, from: Port, packet: Vec<u8>) {
        let mut state = lock(&self.state);
        let fate = match self.wires.get(&from) {
            _ if state.cut.contains(&from) => Fate::Lost,
            Some((node, port)) => {
                self.enqueue(&state, node, (*port, packet.clone()));
                Fate::Crossed(node.clone())
            }
            None => Fate::Delivered,
        };
        let frame = Frame {
            node: from.0,
            port: from.1,
            fate,
            packet,
        };
        if frame.fate == Fate::Delivered && !Packet::is_in(&frame.packet) {
            self.backlog.update(|backlog| {
                if backlog.len() == BACKLOG {
                    backlog.pop_front();
                }
                backlog.push_back(frame.clone());
            });
        }
        if let Some(capture) = &mut state.capture {
            capture.push(frame);
        }
    }
}
