//! The units that come from the SR database alone: ports, SIDs and receivers.

use std::net::{IpAddr, Ipv6Addr};

use ipnet::Ipv6Net;
use p4pcc_pcep::{ExplicitNull, Label};

use super::{Planner, Steering, spread};
use crate::{
    config::{self, Multicast},
    fib::{Builder, Full, tag},
    pipeline::tables::{self, Behavior, Encapsulation, GroupId, Target},
    srdb::{LabelSid, shift_carrier},
};

impl Planner<'_> {
    pub(super) fn node(&self, out: &mut Builder<'_>) {
        let source = self
            .db
            .srv6
            .as_ref()
            .map_or(Ipv6Addr::UNSPECIFIED, |srv6| srv6.source_address);
        // Differs between switches, so that one does not repeat another's choices.
        let hash_seed = tag(self.config.router_id.to_string()) as u32;
        for (&number, port) in &self.db.ports {
            out.add(tables::ingress_port(number, port.config.mac, hash_seed));
            out.add(tables::egress_port(
                number,
                port.config.mac,
                port.bit,
                source,
            ));
        }

        let own = self
            .db
            .labels
            .iter()
            .filter(|(_, sid)| matches!(sid, LabelSid::Own));
        let nulls = [Label::IPV4_EXPLICIT_NULL, Label::IPV6_EXPLICIT_NULL];
        for label in own.map(|(&label, _)| label).chain(nulls) {
            out.extend(
                [false, true]
                    .into_iter()
                    .flat_map(|bottom| tables::local_label(label, bottom)),
            );
        }

        let punt = |address: IpAddr| tables::route(address.into(), Target::Punt);
        out.extend(self.db.own_addresses().into_iter().map(punt));

        // What is none of our SIDs must not follow a shorter route out, only to be sent back.
        if let Some(locator) = self.db.srv6.as_ref().map(|srv6| srv6.locator.into())
            && !self.db.routes.contains_key(&locator)
        {
            out.add(tables::route(locator, Target::Discard));
        }

        for (dscp, class) in (0..).zip(self.config.forwarding.dscp_classes) {
            if class != dscp >> 3 {
                out.add(tables::dscp_class(dscp, class));
            }
        }
    }

    pub(super) fn receivers(&self, out: &mut Builder<'_>) {
        let multicast = &self.config.multicast;
        for receiver in &multicast.receivers {
            out.clone_session(&receiver_ports(multicast, receiver.root, receiver.tree_id));
        }
    }

    pub(super) fn label(&mut self, label: Label, out: &mut Builder<'_>) -> Result<(), Full> {
        if let Some(LabelSid::Remote { via, pop }) = self.db.labels.get(&label) {
            let labels = if *pop { vec![] } else { vec![label] };
            if let Some(group) = self.equal_cost(via, labels, out)? {
                out.add(tables::label(label, Target::Group(group)));
                self.plan.steering = Some(Steering::Forward(group, ExplicitNull::Neither));
            }
        }
        Ok(())
    }

    pub(super) fn sid(&mut self, sid: Ipv6Addr, out: &mut Builder<'_>) -> Result<(), Full> {
        let Some(config::Srv6Sid { behavior, psp, .. }) =
            self.db.srv6_sids().find(|own| own.sid == sid)
        else {
            return Ok(());
        };
        let end = |adjacency, compressed| Behavior::End {
            adjacency,
            compressed,
            psp,
        };
        let exact = Ipv6Net::from(sid);
        let (prefix, behavior) = match behavior {
            config::Behavior::End => match self.db.compressed_locator() {
                Some(locator) if locator.network() == sid => (locator, end(None, true)),
                _ => (exact, end(None, false)),
            },
            config::Behavior::EndX { via } | config::Behavior::Ua { via } => {
                let compressed = matches!(behavior, config::Behavior::Ua { .. });
                // A uA is matched after the uN before it has been shifted out.
                let prefix = if compressed {
                    Ipv6Net::new_assert(shift_carrier(sid), 48)
                } else {
                    exact
                };
                let adjacency = self.equal_cost(&[via], vec![], out)?;
                (
                    prefix,
                    adjacency.map_or(Behavior::Discard, |group| end(Some(group), compressed)),
                )
            }
            config::Behavior::EndDt4 => (
                exact,
                Behavior::EndDt {
                    ipv4: true,
                    ipv6: false,
                },
            ),
            config::Behavior::EndDt6 => (
                exact,
                Behavior::EndDt {
                    ipv4: false,
                    ipv6: true,
                },
            ),
            config::Behavior::EndDt46 => (
                exact,
                Behavior::EndDt {
                    ipv4: true,
                    ipv6: true,
                },
            ),
        };
        out.extend(tables::local_sid(prefix, behavior));
        Ok(())
    }

    /// Steers along a node's SRv6 SID, if it has one that can be reached.
    pub(super) fn by_node_sid(
        &mut self,
        node: IpAddr,
        out: &mut Builder<'_>,
    ) -> Result<Option<Steering>, Full> {
        let way = self.db.by_node_sid(node);
        let hops = way.map(|way| self.usable_hops(&way.via, &way.encapsulation));
        let Some(hops) = hops.filter(|hops| !hops.is_empty()) else {
            return Ok(None);
        };
        let group = out.group(None, &spread(1, hops), &[], false)?;
        Ok(Some(Steering::Forward(group, ExplicitNull::Neither)))
    }

    /// A group over those of `via` that are usable, if any is.
    pub(super) fn equal_cost(
        &mut self,
        via: &[IpAddr],
        labels: Vec<Label>,
        out: &mut Builder<'_>,
    ) -> Result<Option<GroupId>, Full> {
        let shares = spread(1, self.usable_hops(via, &Encapsulation::Mpls(labels)));
        if shares.is_empty() {
            return Ok(None);
        }
        out.group(None, &shares, &[], false).map(Some)
    }
}

/// The ports of every receiver that is not narrowed to another tree.
pub fn receiver_ports(
    multicast: &Multicast,
    root: Option<IpAddr>,
    tree_id: Option<u32>,
) -> Vec<u16> {
    let mut ports: Vec<u16> = (multicast.receivers.iter())
        .filter(|r| {
            (r.root.is_none() || r.root == root) && (r.tree_id.is_none() || r.tree_id == tree_id)
        })
        .flat_map(|receiver| receiver.ports.iter().copied())
        .collect();
    ports.sort_unstable();
    ports.dedup();
    ports
}
