//! Turns an SRv6 segment list into next hops and an encapsulation (RFC 9603 §5.2.2).

use std::net::Ipv6Addr;

use p4pcc_pcep::{Srv6Segment, Subobject};

use super::{
    Resolved, SrDb, describe_nai,
    resolve::{OWN_SEGMENTS, node},
    shift_carrier,
};
use crate::{
    config::Behavior,
    pipeline::tables::{Encapsulation, MAX_SIDS},
    refusal::{Result, refusal, refuse},
};

impl SrDb {
    /// The SIDs that an SRv6-ERO stands for (RFC 9603 §5.2.2).
    pub fn sids(&self, ero: &[Subobject]) -> Result<Vec<Ipv6Addr>> {
        let sid = |subobject: &Subobject| match subobject {
            Subobject::Srv6(segment) => self.sid(segment),
            _ => refuse!(
                ERO_MIXES_SRV6_ERO,
                "SRv6 segments are mixed with other subobjects"
            ),
        };
        ero.iter().map(sid).collect()
    }

    fn sid(&self, segment: &Srv6Segment) -> Result<Ipv6Addr> {
        let nai = match (segment.sid, segment.nai.as_deref()) {
            (Some(sid), _) => return Ok(sid),
            (None, Some(nai)) => nai,
            (None, None) => refuse!(
                SRV6_ERO_SID_AND_NAI_ABSENT,
                "a segment has neither SID nor NAI"
            ),
        };
        let sid = match node(nai) {
            Some(address) => self
                .srv6
                .iter()
                .flat_map(|srv6| &srv6.nodes)
                .find(|n| n.address == address)
                .map(|n| n.sid),
            None => self.srv6_sids().find_map(|own| match own.behavior {
                Behavior::EndX { via } if self.neighbors_named(nai).any(|n| n.address == via) => {
                    Some(own.sid)
                }
                _ => None,
            }),
        };
        sid.ok_or_else(|| {
            refusal!(
                NAI_CANNOT_BE_RESOLVED,
                "no SRv6 SID is configured for {}",
                describe_nai(nai)
            )
        })
    }

    /// Does here what our own leading SIDs would do, and finds the route to the next.
    pub(super) fn resolve_sids(&self, mut sids: Vec<Ipv6Addr>) -> Result<Resolved> {
        let too_many = |count| {
            refusal!(
                UNSUPPORTED_NUMBER_OF_SRV6_ERO_SUBOBJECTS,
                "{count} SIDs exceed the MSD of {MAX_SIDS}"
            )
        };
        if sids.len() > MAX_SIDS + OWN_SEGMENTS {
            return Err(too_many(sids.len()));
        }
        let via = loop {
            let Some(&first) = sids.first() else {
                refuse!(
                    UNACCEPTABLE_INSTANTIATION_PARAMETERS,
                    "the segment list never leaves this node"
                );
            };
            let Some((behavior, rest)) = self.own_segment(first) else {
                let via = self.route_via(first.into());
                break via
                    .ok_or_else(|| {
                        refusal!(UNKNOWN_SID, "no [[route]] leads to the first SID, {first}")
                    })?
                    .to_vec();
            };
            sids.splice(..1, rest);
            match behavior {
                Behavior::End => {}
                Behavior::EndX { via } | Behavior::Ua { via } => break vec![via],
                _ => refuse!(
                    UNACCEPTABLE_INSTANTIATION_PARAMETERS,
                    "the segment list ends at this node's {first}"
                ),
            }
        };
        let encapsulation = match sids.len() {
            0 => Encapsulation::Mpls(Vec::new()),
            1..=MAX_SIDS => Encapsulation::Srv6(sids),
            count => return Err(too_many(count)),
        };
        Ok(Resolved { via, encapsulation })
    }

    /// If the SID is ours: its behaviour, and what is left of it as a carrier of compressed SIDs.
    fn own_segment(&self, sid: Ipv6Addr) -> Option<(Behavior, Option<Ipv6Addr>)> {
        if let Some(own) = self.srv6_sids().find(|own| own.sid == sid) {
            return Some((own.behavior, None));
        }
        let rest = Some(shift_carrier(sid)).filter(|rest| rest.to_bits() << 32 != 0);
        let block_and_first = |sid: Ipv6Addr| sid.to_bits() >> 80;
        let is_un = self.compressed_locator()?.contains(&sid);
        let ua = self.srv6_sids().find(|own| {
            matches!(own.behavior, Behavior::Ua { .. })
                && block_and_first(shift_carrier(own.sid)) == block_and_first(sid)
        });
        ua.map(|own| own.behavior)
            .or(is_un.then_some(Behavior::End))
            .map(|behavior| (behavior, rest))
    }
}
