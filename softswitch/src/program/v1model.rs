//! A packet's way through the v1model architecture, in the order of BMv2's `simple_switch`.

use std::collections::VecDeque;

use super::layout::{Field, Layout};
use super::{Entities, Packet, Program, Result};
use crate::{DROP_PORT, Port, bits};

/// Values of `instance_type`; a normal packet has 0.
const INGRESS_CLONE: u128 = 1;
const RECIRCULATED: u128 = 4;
const REPLICATION: u128 = 5;

/// Ends a program that recirculates without end.
const MAX_PASSES: usize = 256;

pub struct StandardMetadata {
    ingress_port: Field,
    egress_spec: Field,
    egress_port: Field,
    instance_type: Field,
    packet_length: Field,
    mcast_grp: Field,
    egress_rid: Field,
    checksum_error: Field,
    parser_error: Field,
}

impl StandardMetadata {
    pub fn new(layout: &Layout) -> Result<Self> {
        let field = |name| layout.named("standard_metadata", name);
        Ok(Self {
            ingress_port: field("ingress_port")?,
            egress_spec: field("egress_spec")?,
            egress_port: field("egress_port")?,
            instance_type: field("instance_type")?,
            packet_length: field("packet_length")?,
            mcast_grp: field("mcast_grp")?,
            egress_rid: field("egress_rid")?,
            checksum_error: field("checksum_error")?,
            parser_error: field("parser_error")?,
        })
    }
}

/// What egress has sent.
#[derive(Default)]
struct Output {
    frames: Vec<(Port, Vec<u8>)>,
    /// The metadata and the frame of each packet that goes round again.
    recirculated: VecDeque<(Vec<u128>, Vec<u8>)>,
}

impl Program {
    /// The frames that leave the switch when `frame` arrives on `port`.
    pub fn process(
        &self,
        port: Port,
        frame: &[u8],
        entities: &impl Entities,
    ) -> Vec<(Port, Vec<u8>)> {
        let mut out = Output::default();
        self.pass(port, self.arrival(port), frame, entities, &mut out);
        for _ in 1..MAX_PASSES {
            let Some((slots, frame)) = out.recirculated.pop_front() else {
                break;
            };
            self.pass(port, slots, &frame, entities, &mut out);
        }
        out.frames
    }

    fn arrival(&self, port: Port) -> Vec<u128> {
        let mut slots = self.blank.clone();
        self.standard.ingress_port.set(&mut slots, port.into());
        slots
    }

    fn pass(
        &self,
        port: Port,
        slots: Vec<u128>,
        frame: &[u8],
        entities: &impl Entities,
        out: &mut Output,
    ) {
        let standard = &self.standard;
        let mut packet = self.parse(slots, frame, entities);
        self.ingress.run(&mut packet, entities);

        if let Some((session, field_list)) = packet.clone {
            // A clone is the packet as it arrived.
            let mut clone = self.parse(self.arrival(port), frame, entities);
            self.inherit(&mut clone.slots, &packet, field_list, INGRESS_CLONE);
            self.replicate(clone, entities.clone_session(session), entities, out);
        }

        let group = standard.mcast_grp.get(&packet.slots) as u16;
        let port = standard.egress_spec.get(&packet.slots) as Port;
        if group != 0 {
            standard.instance_type.set(&mut packet.slots, REPLICATION);
            self.replicate(packet, entities.multicast_group(group), entities, out);
        } else if port != DROP_PORT {
            standard.instance_type.set(&mut packet.slots, 0);
            self.send(packet, port, entities, out);
        }
    }

    /// Leaves `slots` with no metadata but what the field list keeps of `original`.
    fn inherit(&self, slots: &mut [u128], original: &Packet, field_list: u32, instance_type: u128) {
        for metadata in &self.metadata {
            slots[metadata.clone()].fill(0);
        }
        for field in self.field_lists.get(&field_list).into_iter().flatten() {
            field.set(slots, field.get(&original.slots));
        }
        self.standard.instance_type.set(slots, instance_type);
    }

    fn parse<'a>(&self, slots: Vec<u128>, frame: &'a [u8], entities: &impl Entities) -> Packet<'a> {
        let standard = &self.standard;
        let mut packet = Packet {
            slots,
            payload: frame,
            received_length: frame.len(),
            length: frame.len(),
            clone: None,
            recirculate: None,
            exited: false,
        };
        (standard.packet_length).set(&mut packet.slots, frame.len() as u128);
        let error = self.parser.run(&mut packet, entities);
        let wrong = self.checksums.iter().any(|c| c.is_wrong(&packet.slots));
        standard.parser_error.set(&mut packet.slots, error);
        standard.checksum_error.set(&mut packet.slots, wrong.into());
        packet
    }

    fn replicate(
        &self,
        packet: Packet,
        replicas: impl Iterator<Item = (u16, Port)>,
        entities: &impl Entities,
        out: &mut Output,
    ) {
        for (instance, port) in replicas {
            let mut copy = packet.clone();
            (self.standard.egress_rid).set(&mut copy.slots, instance.into());
            self.send(copy, port, entities, out);
        }
    }

    fn send(&self, mut packet: Packet, port: Port, entities: &impl Entities, out: &mut Output) {
        let standard = &self.standard;
        standard.egress_port.set(&mut packet.slots, port.into());
        standard.egress_spec.set(&mut packet.slots, 0);
        (standard.packet_length).set(&mut packet.slots, packet.length as u128);
        self.egress.run(&mut packet, entities);
        if standard.egress_spec.get(&packet.slots) == DROP_PORT.into() {
            return;
        }

        for checksum in &self.checksums {
            checksum.update(&mut packet.slots);
        }
        let mut frame = bits::Writer::default();
        for header in &self.deparser {
            header.emit(&packet.slots, &mut frame);
        }
        frame.bytes.extend_from_slice(packet.payload);
        match packet.recirculate {
            None => out.frames.push((port, frame.bytes)),
            Some(field_list) => {
                let mut slots = self.blank.clone();
                self.inherit(&mut slots, &packet, field_list, RECIRCULATED);
                out.recirculated.push_back((slots, frame.bytes));
            }
        }
    }
}
