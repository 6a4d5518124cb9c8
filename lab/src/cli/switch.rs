//! `p4pcc-lab switch`.

use std::net::SocketAddr;

use anyhow::{Context, Result};
use p4pcc_lab::runtime;
use p4pcc_lab::switch::{MULTICAST_GROUPS, MULTICAST_NODES, Target};
use p4pcc_softswitch::{Options, Switch};
use tokio::net::TcpListener;

const P4RUNTIME_PORT: u16 = 9559;

#[derive(clap::Args)]
pub struct Arguments {
    /// Where to serve P4Runtime
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9559", value_parser = |text: &str| super::listen_address(text, P4RUNTIME_PORT))]
    listen: SocketAddr,
    /// The P4Runtime device id
    #[arg(long, value_name = "N", default_value_t = 1)]
    device_id: u64,
    /// Attach a port to a Linux interface; needs CAP_NET_RAW
    #[arg(short, long = "interface", value_name = "PORT@INTERFACE", value_parser = attachment)]
    interfaces: Vec<(u16, String)>,
    /// Whose refusals to copy
    #[arg(long, value_enum, default_value_t)]
    target: Target,
}

fn attachment(text: &str) -> Result<(u16, String)> {
    let (port, interface) = text
        .split_once('@')
        .context("expected a port and an interface, such as 1@eth0")?;
    Ok((
        port.parse()
            .context("the port is not a number from 0 to 510")?,
        interface.into(),
    ))
}

pub fn run(arguments: Arguments) -> Result<()> {
    let Arguments {
        listen,
        device_id,
        interfaces,
        target,
    } = arguments;
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .init();
    super::exit_on_termination()?;
    let switch = Switch::new(Options {
        device_id,
        target: target.into(),
        multicast_groups: MULTICAST_GROUPS,
        multicast_nodes: MULTICAST_NODES,
        ..Options::default()
    });
    for (port, interface) in interfaces {
        switch
            .attach(port, &interface)
            .with_context(|| format!("cannot attach port {port}"))?;
    }
    runtime().block_on(async {
        let listener = TcpListener::bind(listen)
            .await
            .with_context(|| format!("cannot listen on {listen}"))?;
        super::say(format_args!(
            "device {device_id} serves P4Runtime on {}",
            listener.local_addr()?
        ));
        Ok(switch.serve(listener).await?)
    })
}
