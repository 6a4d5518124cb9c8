//! What the switch offers a test: failures on demand, observation, hangs and reboots.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use p4pcc_softswitch::Options;
use p4runtime_proto::v1::update::Type;
use tonic::Code;

use crate::build::{entry, update};
use crate::device::{Device, Kind};
use crate::entities;
use crate::frames::udp;

async fn loaded() -> Device {
    let mut device = Device::embedded(Options::default()).await;
    device.load([]).await;
    device
}

#[tokio::test]
async fn hooks_fail_and_observe_single_updates() {
    let mut device = loaded().await;
    let updates = [1, 2, 3].map(|n| update(Type::Insert, entry("label", &[n], "discard", &[])));
    let doomed = updates[1].clone();
    let seen = Arc::new(Mutex::new(Vec::new()));
    let log = seen.clone();
    let switch = device.switch();
    switch.before_update(move |update| {
        if *update == doomed {
            Err(Code::Internal)
        } else {
            Ok(())
        }
    });
    switch.after_update(move |switch, update| {
        log.lock()
            .unwrap()
            .push((update.clone(), switch.entities().len()));
    });

    assert_eq!(
        device.write(updates.to_vec()).await,
        Ok(vec![Code::Ok, Code::Internal, Code::Ok])
    );
    switch.write(&updates[1]).unwrap();
    assert_eq!(
        *seen.lock().unwrap(),
        [(updates[0].clone(), 1), (updates[2].clone(), 2)]
    );
    assert_eq!(
        switch.entities(),
        updates.map(|update| update.entity.unwrap())
    );
}

#[tokio::test]
async fn a_hung_switch_forwards_but_does_not_answer() {
    let mut device = loaded().await;
    device.load_node().await;
    let switch = device.switch();
    switch.hang(true);
    let mut write = std::pin::pin!(device.write(vec![]));
    assert!(
        tokio::time::timeout(Duration::from_millis(200), &mut write)
            .await
            .is_err()
    );
    let (port, frame) = udp(entities::ipv4_prefix(3), 1);
    assert_eq!(switch.inject(port, &frame).len(), 1);

    switch.hang(false);
    assert_eq!(write.await, Ok(vec![]));
}

#[tokio::test]
async fn a_reboot_ends_connections_and_forgets_everything() {
    let mut device = loaded().await;
    device.must(Type::Insert, entities::ports()).await;
    let Kind::Embedded(switch, server) = &device.kind else {
        unreachable!()
    };
    server.abort();
    assert!(device.stream.next().await.is_err());
    assert!(!switch.entities().is_empty());

    switch.reset();
    assert_eq!(switch.entities(), []);
}
