//! A `simple_switch_grpc` process whose ports are a gRPC stream, so that it needs no root.

use std::io::ErrorKind;
use std::net::{SocketAddr, TcpListener};
use std::pin::Pin;
use std::process::Stdio;

use p4runtime_proto::bmv2::dataplane_interface_client::DataplaneInterfaceClient;
use p4runtime_proto::bmv2::{PacketStreamRequest, PacketStreamResponse};
use tokio::process::{Child, Command};
use tokio::sync::mpsc::{self, UnboundedSender};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::Streaming;

use crate::device::{DEVICE, Frame, connect, soon};
use crate::frames;

pub struct Bmv2 {
    pub address: SocketAddr,
    to_ports: UnboundedSender<PacketStreamRequest>,
    /// Polled by the first `receive`, since BMv2 refuses the call until it has a pipeline.
    opening: Pin<Box<dyn Future<Output = Streaming<PacketStreamResponse>>>>,
    from_ports: Option<Streaming<PacketStreamResponse>>,
    _process: Child,
}

impl Bmv2 {
    /// `None` if BMv2 is not installed, unless P4PCC_SWITCH demands it.
    pub async fn start() -> Option<Self> {
        let listeners = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let [address, ports] = listeners.map(|listener| listener.local_addr().unwrap());
        let spawned = Command::new("simple_switch_grpc")
            .args(["--no-p4", "--device-id", &DEVICE.to_string(), "--"])
            .args(["--cpu-port", &frames::CPU_PORT.to_string()])
            .args(["--grpc-server-addr", &address.to_string()])
            .args(["--dp-grpc-server-addr", &ports.to_string()])
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .kill_on_drop(true)
            .spawn();
        let required = std::env::var("P4PCC_SWITCH").is_ok_and(|switch| switch == "bmv2");
        let process = match spawned {
            Err(error) if error.kind() == ErrorKind::NotFound && !required => {
                crate::skip("simple_switch_grpc is not on PATH");
                return None;
            }
            spawned => spawned.expect("cannot start simple_switch_grpc"),
        };

        // The call is answered only with the first frame that leaves the switch.
        let (to_ports, requests) = mpsc::unbounded_channel();
        let mut client = DataplaneInterfaceClient::new(connect(ports).await);
        connect(address).await;
        let opening = Box::pin(async move {
            let call = client.packet_stream(UnboundedReceiverStream::new(requests));
            call.await.unwrap().into_inner()
        });
        Some(Self {
            address,
            to_ports,
            from_ports: None,
            opening,
            _process: process,
        })
    }

    pub fn send(&self, (port, frame): &Frame) {
        let request = PacketStreamRequest {
            id: 0,
            device_id: DEVICE,
            port: (*port).into(),
            packet: frame.clone(),
        };
        self.to_ports.send(request).unwrap();
    }

    pub async fn receive(&mut self) -> Frame {
        let stream = match &mut self.from_ports {
            Some(stream) => stream,
            none => none.insert(soon(&mut self.opening).await),
        };
        let response = soon(stream.message()).await.unwrap().unwrap();
        (response.port as u16, response.packet)
    }
}
