//! What we offer a PCE in our Open, and what the two Opens leave us with.

use std::{net::IpAddr, rc::Rc};

use p4pcc_pcep::{
    AssociationType, MsdType, MultipathCapability, MultipathFlags, Open, P2mpCapability,
    PathSetupCapability, PathSetupType, SrCapability, SrPolicyFlags, Srv6Capability, StatefulFlags,
};

use crate::{
    config::{self, CciLabel, Config},
    lsp::{Body, INSTANCES, Lsp},
    pipeline::tables::MAX_SIDS,
};

pub const BIDIRECTIONAL: [AssociationType; 3] = [
    AssociationType::SingleSidedBidirectional,
    AssociationType::DoubleSidedBidirectional,
    AssociationType::BidirectionalSr,
];

/// The "Number of Multipaths" that means no limit in multipath draft 20.
const LEGACY_UNLIMITED: u16 = 255;

pub fn open(config: &Config, pce: &config::Pce) -> Open {
    let mut stateful = StatefulFlags::UPDATE | StatefulFlags::INSTANTIATION | StatefulFlags::COLOR;
    let mut association_types = [&[AssociationType::SrPolicy][..], &BIDIRECTIONAL].concat();
    if config.p2mp.enabled {
        stateful |=
            StatefulFlags::P2MP | StatefulFlags::P2MP_UPDATE | StatefulFlags::P2MP_INSTANTIATION;
        association_types.push(AssociationType::P2mpSrPolicy);
    }
    let srv6 = config.srv6.as_ref().map(|_| Srv6Capability {
        resolves_nai: true,
        msds: [
            MsdType::SegmentsLeft,
            MsdType::EndPop,
            MsdType::HEncaps,
            MsdType::EndD,
        ]
        .map(|kind| (kind, MAX_SIDS as u8))
        .into(),
    });
    let path_setup = PathSetupCapability {
        types: [PathSetupType::Sr]
            .into_iter()
            .chain(srv6.as_ref().map(|_| PathSetupType::Srv6))
            .collect(),
        sr: Some(SrCapability {
            resolves_nai: true,
            unlimited_msd: false,
            msd: config.limits.msd,
        }),
        srv6,
        ..PathSetupCapability::default()
    };
    let p2mp = P2mpCapability {
        instances: INSTANCES,
        // Without PATH-ATTRIB, a message has room for one ERO.
        replications: if config.multipath.enabled {
            config.p2mp.max_branches
        } else {
            1
        },
    };
    let mut multipath = multipath_capability(config);
    if let Some(capability) = multipath
        .as_mut()
        .filter(|ours| pce.legacy_multipath && ours.max_paths == LEGACY_UNLIMITED)
    {
        capability.max_paths -= 1;
    }
    Open {
        keepalive: pce.keepalive,
        dead_timer: pce.dead_timer,
        stateful: Some(stateful),
        path_setup: Some(path_setup),
        association_types,
        multipath,
        sr_policy: Some(SrPolicyFlags::all()),
        p2mp: config.p2mp.enabled.then_some(p2mp),
        ..Open::default()
    }
}

pub fn multipath_capability(config: &Config) -> Option<MultipathCapability> {
    let multipath = &config.multipath;
    let mut flags = MultipathFlags::empty();
    flags.set(MultipathFlags::WEIGHT, multipath.weight);
    flags.set(MultipathFlags::BACKUP, config.p2mp.enabled);
    flags.set(MultipathFlags::OPPOSITE, multipath.opposite_direction);
    flags.set(MultipathFlags::FORWARD_CLASS, multipath.forward_class);
    flags.set(MultipathFlags::COMPOSITE, multipath.composite);
    multipath.enabled.then_some(MultipathCapability {
        max_paths: multipath.max_paths,
        flags,
    })
}

/// The terms of one session: what both ends support, and the PCE's settings.
#[derive(Clone, Debug)]
pub struct Terms {
    pub pce: Rc<str>,
    pub pce_address: IpAddr,
    pub local_address: IpAddr,
    pub strict: bool,
    pub legacy_multipath: bool,
    pub cci_label: CciLabel,
    pub stateful: Option<StatefulFlags>,
    pub srv6: bool,
    pub p2mp: bool,
    pub associations: Vec<AssociationType>,
    pub sr_policy: Option<SrPolicyFlags>,
    /// Our number of paths, with the flags that both have set.
    pub multipath: Option<MultipathCapability>,
    /// The PCE knows opposite-direction paths, whether or not we offer them for every LSP.
    pub knows_opposite: bool,
}

impl Terms {
    pub fn new(
        pce: &config::Pce,
        ours: &Open,
        theirs: &Open,
        local_address: IpAddr,
        pce_address: IpAddr,
    ) -> Self {
        let mut associations = ours.association_types.clone();
        associations.retain(|kind| theirs.association_types.contains(kind));
        Self {
            pce: pce.name.as_str().into(),
            pce_address: pce_address.to_canonical(),
            local_address: local_address.to_canonical(),
            strict: pce.strict,
            legacy_multipath: pce.legacy_multipath,
            cci_label: pce.cci_label,
            stateful: ours
                .stateful
                .zip(theirs.stateful)
                .map(|(ours, theirs)| ours & theirs),
            srv6: ours.srv6().is_some() && theirs.srv6().is_some(),
            p2mp: ours.p2mp.is_some() && theirs.p2mp.is_some(),
            associations,
            sr_policy: theirs.sr_policy,
            knows_opposite: theirs
                .multipath
                .is_some_and(|theirs| theirs.flags.contains(MultipathFlags::OPPOSITE)),
            multipath: (ours.multipath.zip(theirs.multipath)).map(|(ours, theirs)| {
                MultipathCapability {
                    flags: ours.flags & theirs.flags,
                    ..ours
                }
            }),
        }
    }

    pub fn has(&self, flag: StatefulFlags) -> bool {
        self.stateful.is_some_and(|flags| flags.contains(flag))
    }

    pub fn has_policy(&self, flag: SrPolicyFlags) -> bool {
        self.sr_policy.is_some_and(|flags| flags.contains(flag))
    }

    /// A TLV whose flag is clear is ignored (RFC 9862 §5.1). Without the capability there is no
    /// flag, and a lenient session takes the TLV at its word.
    pub fn heeds(&self, flag: SrPolicyFlags) -> bool {
        self.sr_policy
            .map_or(!self.strict, |flags| flags.contains(flag))
    }

    /// The capability for one LSP, whose own TLV sets the count and asks for reverse paths
    /// (multipath §4.1.1).
    pub fn multipath_for(&self, own: Option<MultipathCapability>) -> Option<MultipathCapability> {
        let session = self.multipath?;
        Some(own.map_or(session, |own| MultipathCapability {
            flags: session.flags | (own.flags & MultipathFlags::OPPOSITE),
            ..own
        }))
    }

    /// Whether the PCE could make sense of a report of this LSP.
    pub fn understands(&self, lsp: &Lsp) -> bool {
        self.stateful.is_some()
            && match &lsp.body {
                Body::Policy(path) => path.setup != PathSetupType::Srv6 || self.srv6,
                Body::Tree(_) => self.p2mp,
            }
    }

    /// RFC 9862 §5.3: a PCE that knows SR Policies takes a PCReq for one only if it says so.
    pub fn takes_requests(&self) -> bool {
        match self.sr_policy {
            Some(flags) => flags.contains(SrPolicyFlags::STATELESS),
            None => !self.associations.contains(&AssociationType::SrPolicy),
        }
    }
}
