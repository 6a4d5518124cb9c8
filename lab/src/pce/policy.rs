//! A candidate path of an SR Policy, as a request.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use p4pcc_pcep::{
    Association, BindingType, BindingValue, CandidatePathId, CiscoInfo, Color, EndPoints, Lsp,
    Path, PathSetupType, Record, Srp, SrpId, Subobject, VendorInfo,
};

use super::route::{label, numbered, unspecified};
use super::{Intent, Route};

/// It is SRv6 if one of its segments is, and has the SR Policy association if it has a colour.
#[derive(Clone, Debug)]
#[must_use]
pub struct Policy {
    name: String,
    endpoint: IpAddr,
    color: Option<Color>,
    preference: Option<u32>,
    binding: Option<BindingValue>,
    routes: Vec<Route>,
    is_srv6: bool,
    is_bare: bool,
    is_cisco: bool,
}

impl Policy {
    pub fn new(name: &str, endpoint: IpAddr) -> Self {
        Self {
            name: name.into(),
            endpoint,
            color: None,
            preference: None,
            binding: None,
            routes: Vec::new(),
            is_srv6: false,
            is_bare: false,
            is_cisco: false,
        }
    }

    /// Another candidate path of the same policy. The name also decides the discriminator.
    pub fn named(self, name: &str) -> Self {
        Self {
            name: name.into(),
            ..self
        }
    }

    pub fn color(self, color: u32) -> Self {
        Self {
            color: Some(Color(color)),
            ..self
        }
    }

    pub fn preference(self, preference: u32) -> Self {
        Self {
            preference: Some(preference),
            ..self
        }
    }

    pub fn binding_sid(self, sid: u32) -> Self {
        self.binding(BindingValue::Label(label(sid)))
    }

    pub fn srv6_binding_sid(self, sid: Ipv6Addr) -> Self {
        self.binding(BindingValue::Srv6(sid))
    }

    /// Asks the PCC to allocate a binding SID of this type.
    pub fn allocated_binding_sid(self, kind: BindingType) -> Self {
        self.binding(BindingValue::Empty(kind))
    }

    /// Adds a path with a weight.
    pub fn path(self, weight: u32, route: impl Into<Route>) -> Self {
        self.route(route.into().weight(weight))
    }

    /// Adds a path with no MULTIPATH-WEIGHT but its own.
    pub fn route(mut self, route: impl Into<Route>) -> Self {
        let route = route.into();
        self.is_srv6 |= route
            .ero
            .iter()
            .any(|hop| matches!(hop, Subobject::Srv6(_)));
        self.routes.push(route);
        self
    }

    /// Sets the path setup type where no segment shows it.
    pub fn srv6(self) -> Self {
        Self {
            is_srv6: true,
            ..self
        }
    }

    /// Leaves out PATH-ATTRIB, as a PCE without multipath does.
    pub fn bare(self) -> Self {
        Self {
            is_bare: true,
            ..self
        }
    }

    /// Carries colour, preference and binding SID in Cisco's forms, with no association.
    pub fn cisco(self) -> Self {
        Self {
            is_cisco: true,
            ..self
        }
    }

    fn binding(self, value: BindingValue) -> Self {
        Self {
            binding: Some(value),
            ..self
        }
    }
}

impl Intent for Policy {
    fn record(&self) -> Record {
        let setup = if self.is_srv6 {
            PathSetupType::Srv6
        } else {
            PathSetupType::Sr
        };
        let mut record = named_record(&self.name, setup);
        record.end_points = vec![EndPoints::P2p {
            source: unspecified(self.endpoint),
            destination: self.endpoint,
        }];
        record.paths = numbered(&self.routes);
        if self.is_bare {
            record.paths.iter_mut().for_each(|path| path.attrib = None);
        }
        if record.paths.is_empty() {
            record.paths.push(Path::default());
        }
        match &self.binding {
            Some(BindingValue::Label(label)) if self.is_cisco => {
                record.lsp.cisco_binding = Some(*label)
            }
            binding => record.lsp.bindings.extend(binding.clone().map(Into::into)),
        }
        match self.color {
            Some(color) if self.is_cisco => {
                let info = CiscoInfo {
                    color: Some(color),
                    preference: self.preference,
                    ..Default::default()
                };
                record.vendor.push(VendorInfo::Cisco(info));
            }
            Some(color) => {
                let policy =
                    Association::sr_policy(Ipv4Addr::UNSPECIFIED.into(), color, self.endpoint);
                record
                    .associations
                    .push(candidate_path(policy, &self.name, self.preference));
            }
            None => {}
        }
        record
    }
}

/// What every request for a delegated LSP starts from.
pub(super) fn named_record(name: &str, setup: PathSetupType) -> Record {
    Record {
        srp: Some(Srp::new(SrpId(0), setup)),
        lsp: Lsp {
            name: Some(name.into()),
            delegate: true,
            administrative: true,
            ..Lsp::default()
        },
        ..Record::default()
    }
}

pub(super) fn candidate_path(
    policy: Association,
    name: &str,
    preference: Option<u32>,
) -> Association {
    Association {
        cpath_id: Some(candidate_path_id(name)),
        cpath_name: Some(name.into()),
        preference,
        ..policy
    }
}

/// Follows from the name, so that it is the same after a restart of the PCE.
pub(super) fn candidate_path_id(name: &str) -> CandidatePathId {
    CandidatePathId {
        origin: CandidatePathId::ORIGIN_PCEP,
        asn: 0,
        originator: Ipv4Addr::LOCALHOST.into(),
        discriminator: crc32fast::hash(name.as_bytes()),
    }
}
