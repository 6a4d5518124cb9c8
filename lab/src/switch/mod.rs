//! A switch of either kind behind one interface, on an address that it keeps across reboots.

mod bmv2;
mod client;
mod embedded;
mod entities;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, anyhow, bail};
use clap::ValueEnum;
use p4runtime_proto::config::P4Info;
use prost::Message;

use self::bmv2::Bmv2;
use self::embedded::Embedded;
use crate::process::ReservedPort;
use crate::wait::{eventually, lock};

pub use client::Client;
pub use entities::Entities;

pub const DEVICE_ID: u64 = 1;
pub const CPU_PORT: u32 = 255;
/// Raised from BMv2's 4,096 each, so that only the range of ids limits trees.
pub const MULTICAST_GROUPS: usize = 65_536;
pub const MULTICAST_NODES: usize = 262_144;

/// Takes each frame that a switch sends, with its port.
pub type Sink = Arc<dyn Fn(u32, Vec<u8>) + Send + Sync>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum SwitchKind {
    /// The switch inside p4pcc-lab
    #[default]
    Embedded,
    /// simple_switch_grpc, from PATH
    Bmv2,
}

/// The style in which agents program their switches.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum Target {
    /// One-shot action sets
    #[default]
    Bmv2,
    /// Members and groups
    Members,
    /// Within the limits of Stratum on Tofino, which the embedded switch then enforces
    StratumTofino,
}

/// The choice in an environment variable, or the default.
pub fn from_env<T: ValueEnum + Default>(variable: &str) -> Result<T> {
    let Some(value) = std::env::var_os(variable).filter(|value| !value.is_empty()) else {
        return Ok(T::default());
    };
    T::from_str(&value.to_string_lossy(), false).map_err(|_| {
        let choices = T::value_variants().iter().filter_map(T::to_possible_value);
        let names: Vec<_> = choices.map(|choice| choice.get_name().to_owned()).collect();
        anyhow!(
            "{variable} is {value:?}; expected one of {}",
            names.join(", ")
        )
    })
}

/// The P4Info of p4pcc's pipeline.
pub fn p4info() -> Result<P4Info> {
    Ok(P4Info::decode(p4pcc_pipeline::P4INFO)?)
}

#[derive(Clone, Debug, Default)]
pub struct SwitchOptions {
    pub kind: SwitchKind,
    pub target: Target,
    /// More target options for BMv2, as they follow `--`.
    pub bmv2_arguments: Vec<String>,
    /// Ports on Linux interfaces. With any, frames no longer pass through the lab.
    pub interfaces: BTreeMap<u16, String>,
    /// Tables of the embedded switch that are smaller than P4Info says.
    pub table_sizes: BTreeMap<String, usize>,
}

pub struct Switch {
    options: SwitchOptions,
    port: ReservedPort,
    log: PathBuf,
    sink: Sink,
    running: Mutex<Option<Running>>,
}

struct Running {
    device: Device,
    is_hung: bool,
}

enum Device {
    Embedded(Embedded),
    Bmv2(Bmv2),
}

impl Switch {
    /// A switch that is not started yet. BMv2 will write to `log`.
    pub fn new(options: SwitchOptions, log: PathBuf, sink: Sink) -> Result<Self> {
        Ok(Self {
            options,
            port: ReservedPort::new()?,
            log,
            sink,
            running: Mutex::default(),
        })
    }

    pub fn kind(&self) -> SwitchKind {
        self.options.kind
    }

    /// Where P4Runtime is served.
    pub fn address(&self) -> SocketAddr {
        self.port.address()
    }

    /// Starts the switch with no pipeline, stopping it first if it runs.
    pub fn boot(&self) -> Result<()> {
        let mut running = lock(&self.running);
        *running = None;
        let (address, sink) = (self.address(), self.sink.clone());
        let device = match self.options.kind {
            SwitchKind::Embedded => {
                Device::Embedded(Embedded::start(address, &self.options, sink)?)
            }
            SwitchKind::Bmv2 => Device::Bmv2(Bmv2::start(address, &self.options, &self.log, sink)?),
        };
        *running = Some(Running {
            device,
            is_hung: false,
        });
        Ok(())
    }

    /// Kills the switch: connections break, new ones are refused, and frames are lost.
    pub fn stop(&self) {
        *lock(&self.running) = None;
    }

    /// Freezes the switch: connections stay open and unanswered, and frames are lost.
    pub fn hang(&self) -> Result<()> {
        self.set_hung(true)
    }

    pub fn resume(&self) -> Result<()> {
        self.set_hung(false)
    }

    /// Fails if the switch has died.
    pub fn check_alive(&self) -> Result<()> {
        match lock(&self.running)
            .as_mut()
            .map(|running| &mut running.device)
        {
            Some(Device::Bmv2(bmv2)) => bmv2.check_alive(),
            Some(Device::Embedded(_)) => Ok(()),
            None => bail!("the switch is stopped"),
        }
    }

    /// The embedded switch of the present boot, for its hooks; `None` on BMv2.
    pub fn embedded(&self) -> Option<p4pcc_softswitch::Switch> {
        match &lock(&self.running).as_ref()?.device {
            Device::Embedded(embedded) => Some(embedded.switch.clone()),
            Device::Bmv2(_) => None,
        }
    }

    /// A P4Runtime client of its own.
    pub fn client(&self) -> Result<Client> {
        Client::connect(self.address())
    }

    pub fn entities(&self) -> Result<Entities> {
        self.client()?.entities()
    }

    /// Waits until the switch holds exactly `expected`.
    pub fn await_entities(&self, expected: &Entities) -> Result<()> {
        eventually(|| self.entities()?.expect(expected))
    }

    /// What BMv2 has printed.
    pub fn log(&self) -> String {
        std::fs::read_to_string(&self.log).unwrap_or_default()
    }

    /// Hands (port, frame) pairs to the switch, and returns once all they cause is in the sink.
    /// BMv2 drops what exceeds 64 frames queued for one port.
    pub fn process(&self, frames: Vec<(u32, Vec<u8>)>) -> Result<()> {
        match lock(&self.running)
            .as_mut()
            .filter(|running| !running.is_hung)
            .map(|running| &mut running.device)
        {
            Some(Device::Embedded(embedded)) => embedded.process(frames),
            Some(Device::Bmv2(bmv2)) => bmv2.process(frames),
            None => Ok(()),
        }
    }

    fn set_hung(&self, is_hung: bool) -> Result<()> {
        let mut running = lock(&self.running);
        let running = running.as_mut().context("the switch is stopped")?;
        if std::mem::replace(&mut running.is_hung, is_hung) == is_hung {
            return Ok(());
        }
        match (&mut running.device, is_hung) {
            (Device::Embedded(embedded), true) => embedded.freeze()?,
            (Device::Embedded(embedded), false) => embedded.thaw(),
            (Device::Bmv2(bmv2), true) => bmv2.process.freeze()?,
            (Device::Bmv2(bmv2), false) => bmv2.process.thaw()?,
        }
        Ok(())
    }
}
