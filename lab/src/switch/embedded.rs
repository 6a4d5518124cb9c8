//! The embedded switch on a thread of its own, so that it can be killed and frozen as a process can.

use std::net::SocketAddr;
use std::sync::mpsc;

use anyhow::Result;
use p4pcc_softswitch::{Options, Switch};
use tokio::runtime::{Builder, Runtime};

use super::{CPU_PORT, DEVICE_ID, MULTICAST_GROUPS, MULTICAST_NODES, Sink, SwitchOptions, Target};
use crate::process::listen_again;

pub(super) struct Embedded {
    pub(super) switch: Switch,
    sink: Sink,
    /// Dropping it releases the frozen thread, so it comes before the runtime.
    frozen: Option<mpsc::Sender<()>>,
    runtime: Runtime,
}

impl Embedded {
    pub(super) fn start(address: SocketAddr, options: &SwitchOptions, sink: Sink) -> Result<Self> {
        let switch = Switch::new(Options {
            device_id: DEVICE_ID,
            cpu_port: CPU_PORT as u16,
            target: options.target.into(),
            table_sizes: options.table_sizes.clone(),
            multicast_groups: MULTICAST_GROUPS,
            multicast_nodes: MULTICAST_NODES,
        });
        for (port, interface) in &options.interfaces {
            switch.attach(*port, interface)?;
        }
        let transmit = sink.clone();
        switch.on_transmit(move |port, frame| transmit(port.into(), frame));
        let runtime = Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build()?;
        runtime.spawn(switch.serve(listen_again(address, &runtime)?));
        Ok(Self {
            switch,
            sink,
            frozen: None,
            runtime,
        })
    }

    pub(super) fn process(&self, frames: Vec<(u32, Vec<u8>)>) -> Result<()> {
        for (port, frame) in frames {
            for (port, frame) in self.switch.inject(port.try_into()?, &frame) {
                (self.sink)(port.into(), frame);
            }
        }
        Ok(())
    }

    /// Blocks the runtime's only thread.
    pub(super) fn freeze(&mut self) -> Result<()> {
        let (hold, released) = mpsc::channel();
        let (confirm, is_frozen) = mpsc::channel();
        self.runtime
            .spawn(async move { confirm.send(()).map(|()| released.recv()) });
        self.frozen = Some(hold);
        Ok(is_frozen.recv()?)
    }

    pub(super) fn thaw(&mut self) {
        self.frozen = None;
    }
}

impl From<Target> for p4pcc_softswitch::Target {
    fn from(target: Target) -> Self {
        match target {
            Target::Bmv2 | Target::Members => Self::Bmv2,
            Target::StratumTofino => Self::StratumTofino,
        }
    }
}
