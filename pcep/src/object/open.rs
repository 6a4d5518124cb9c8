//! The OPEN object (RFC 5440 §7.3) and the capabilities it carries.

use bitflags::bitflags;
use bytes::BufMut;
use serde::{Deserialize, Serialize};
use thin_vec::ThinVec;

use super::{class, tlv};
use crate::wire::{Invalid, Put, Reader, Result, Tlv, bit, first};
use crate::{AssociationType, ErrorCode, Name, RawTlv, VendorInfo};

/// A speaker's timers and capabilities.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Open {
    /// Seconds between the sender's messages at most; 0 for no Keepalives.
    pub keepalive: u8,
    /// Seconds of silence after which the receiver may declare the sender dead.
    pub dead_timer: u8,
    pub session_id: u8,
    pub stateful: Option<StatefulFlags>,
    pub path_setup: Option<PathSetupCapability>,
    /// SR-PCE-CAPABILITY at the top level, where speakers older than RFC 8664 put it.
    pub legacy_sr: Option<SrCapability>,
    pub association_types: Vec<AssociationType>,
    pub association_ranges: ThinVec<AssociationRange>,
    pub multipath: Option<MultipathCapability>,
    pub sr_policy: Option<SrPolicyFlags>,
    /// Sent at the top level, and also accepted inside PATH-SETUP-TYPE-CAPABILITY.
    pub p2mp: Option<P2mpCapability>,
    pub speaker_id: Option<Name>,
    pub vendor: ThinVec<VendorInfo>,
    pub unknown: ThinVec<RawTlv>,
}

bitflags! {
    /// STATEFUL-PCE-CAPABILITY (RFC 8231 §7.1.1).
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
    pub struct StatefulFlags: u32 {
        const UPDATE = 1;
        const INCLUDE_DB_VERSION = 1 << 1;
        const INSTANTIATION = 1 << 2;
        const TRIGGERED_RESYNC = 1 << 3;
        const DELTA_SYNC = 1 << 4;
        const TRIGGERED_INITIAL_SYNC = 1 << 5;
        const P2MP = 1 << 6;
        const P2MP_UPDATE = 1 << 7;
        const P2MP_INSTANTIATION = 1 << 8;
        const COLOR = 1 << 11;
    }

    /// SRPOLICY-CAPABILITY (RFC 9862 §5.1).
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
    pub struct SrPolicyFlags: u32 {
        const COMPUTATION_PRIORITY = 1;
        const EXPLICIT_NULL = 1 << 1;
        const INVALIDATION = 1 << 2;
        const STATELESS = 1 << 4;
    }

    /// The flags of MULTIPATH-CAP (multipath §4.1.1; B is from draft 20).
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
    pub struct MultipathFlags: u16 {
        const WEIGHT = 1;
        const BACKUP = 1 << 1;
        const OPPOSITE = 1 << 2;
        const FORWARD_CLASS = 1 << 3;
        const COMPOSITE = 1 << 4;
    }
}

registry! {
    /// How a path is set up (RFC 8408).
    PathSetupType(u8) {
        RsvpTe = 0,
        Sr = 1,
        Pcecc = 2,
        Srv6 = 3,
    }
}

/// PATH-SETUP-TYPE-CAPABILITY (RFC 8408 §3).
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PathSetupCapability {
    pub types: Vec<PathSetupType>,
    pub sr: Option<SrCapability>,
    pub srv6: Option<Srv6Capability>,
    pub unknown: ThinVec<RawTlv>,
}

/// SR-PCE-CAPABILITY (RFC 8664 §4.1.2).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SrCapability {
    /// N: the PCC can resolve a NAI to a SID.
    pub resolves_nai: bool,
    /// X: there is no limit on the SID depth.
    pub unlimited_msd: bool,
    pub msd: u8,
}

/// SRv6-PCE-CAPABILITY (RFC 9603 §4.1.1).
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Srv6Capability {
    pub resolves_nai: bool,
    pub msds: Vec<(MsdType, u8)>,
}

registry! {
    /// The SRv6 MSD types (RFC 9352 §4).
    MsdType(u8) {
        SegmentsLeft = 41,
        EndPop = 42,
        HEncaps = 44,
        EndD = 45,
    }
}

/// MULTIPATH-CAP, in an OPEN or LSP object (multipath §4.1.1).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct MultipathCapability {
    /// How many forward primary paths; 0 is unlimited.
    pub max_paths: u16,
    pub flags: MultipathFlags,
}

/// SR-P2MP-POLICY-CAPABILITY (SR P2MP §5.1).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct P2mpCapability {
    pub instances: u16,
    /// Branches of one replication segment.
    pub replications: u16,
}

/// One entry of OP-CONF-ASSOC-RANGE (RFC 8697 §5.1).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct AssociationRange {
    pub kind: AssociationType,
    pub start: u16,
    pub range: u16,
}

impl Open {
    /// The SR-MPLS capability in force. The sub-TLV overrides the older form (RFC 8664
    /// appendix A), and neither counts beside a list of types that leaves SR out (§5.1).
    pub fn sr(&self) -> Option<SrCapability> {
        match &self.path_setup {
            Some(setup) => setup
                .sr
                .or(self.legacy_sr)
                .filter(|_| setup.types.contains(&PathSetupType::Sr)),
            None => self.legacy_sr,
        }
    }

    /// The SRv6 capability in force (RFC 9603 §5.1).
    pub fn srv6(&self) -> Option<&Srv6Capability> {
        let setup = self.path_setup.as_ref()?;
        setup
            .srv6
            .as_ref()
            .filter(|_| setup.types.contains(&PathSetupType::Srv6))
    }

    /// Whether the speaker offers this path setup type. Saying nothing means RSVP-TE (RFC 8408 §3).
    pub fn supports(&self, kind: PathSetupType) -> bool {
        match &self.path_setup {
            Some(setup) => setup.types.contains(&kind),
            None => {
                kind == PathSetupType::RsvpTe
                    || (kind == PathSetupType::Sr && self.legacy_sr.is_some())
            }
        }
    }

    /// A malformed OPEN gets error 1/1 (RFC 5440 appendix A), except that RFC 8408 §3 asks for
    /// 10/11 when the fault is in PATH-SETUP-TYPE-CAPABILITY.
    pub(crate) fn decode(mut body: Reader) -> Result<Self> {
        let invalid_open = |invalid| Invalid {
            code: ErrorCode::INVALID_OPEN,
            ..invalid
        };
        let start = body;
        let [version, keepalive, dead_timer, session_id] = body.array().map_err(invalid_open)?;
        if version >> 5 != 1 {
            let cause = format!("the OPEN object has version {}", version >> 5);
            return Err(start.invalid(ErrorCode::VERSION_NOT_SUPPORTED, cause));
        }
        let mut open = Self {
            keepalive,
            dead_timer,
            session_id,
            ..Self::default()
        };
        let (mut in_path_setup, mut once) = (false, Vec::new());
        let read = body.tlvs(|tlv| {
            // RFC 8697 §4.1.1 and §5.1.
            if let tlv::ASSOCIATION_TYPES | tlv::ASSOCIATION_RANGE = tlv.kind {
                if once.contains(&tlv.kind) {
                    return Err(tlv
                        .value
                        .malformed(format!("TLV {} appears twice", tlv.kind)));
                }
                once.push(tlv.kind);
            }
            open.decode_tlv(tlv)
                .inspect_err(|_| in_path_setup = tlv.kind == tlv::PATH_SETUP_CAPABILITY)
        });
        match read {
            Ok(()) => Ok(open),
            Err(invalid) if in_path_setup => Err(invalid),
            Err(invalid) => Err(invalid_open(invalid)),
        }
    }

    fn decode_tlv(&mut self, tlv: Tlv) -> Result<()> {
        match tlv.kind {
            tlv::STATEFUL_CAPABILITY => first(&mut self.stateful, || {
                tlv.u32().map(StatefulFlags::from_bits_retain)
            })?,
            tlv::PATH_SETUP_CAPABILITY => {
                first(&mut self.path_setup, || {
                    PathSetupCapability::decode(tlv.value, &mut self.p2mp)
                })?;
            }
            tlv::SR_CAPABILITY => first(&mut self.legacy_sr, || SrCapability::decode(tlv))?,
            tlv::ASSOCIATION_TYPES => {
                self.association_types = tlv.value.list(|r| r.u16().map(AssociationType::from))?;
            }
            tlv::ASSOCIATION_RANGE => {
                self.association_ranges = tlv.value.list(|r| {
                    let kind = (r.u32()? as u16).into();
                    Ok(AssociationRange {
                        kind,
                        start: r.u16()?,
                        range: r.u16()?,
                    })
                })?;
            }
            tlv::MULTIPATH_CAP => first(&mut self.multipath, || MultipathCapability::decode(tlv))?,
            tlv::SRPOLICY_CAPABILITY => first(&mut self.sr_policy, || {
                tlv.u32().map(SrPolicyFlags::from_bits_retain)
            })?,
            tlv::P2MP_CAPABILITY => first(&mut self.p2mp, || P2mpCapability::decode(tlv))?,
            tlv::SPEAKER_ENTITY_ID => first(&mut self.speaker_id, || Ok(tlv.value.rest().into()))?,
            tlv::VENDOR => self.vendor.push(VendorInfo::decode(tlv.value)?),
            _ => self.unknown.push(tlv.raw()),
        }
        Ok(())
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.object(class::OPEN, 1, false, |out| {
            out.extend([1 << 5, self.keepalive, self.dead_timer, self.session_id]);
            out.tlv_u32(
                tlv::STATEFUL_CAPABILITY,
                self.stateful.map(|flags| flags.bits()),
            );
            if let Some(setup) = &self.path_setup {
                out.tlv(tlv::PATH_SETUP_CAPABILITY, |out| setup.encode(out));
            }
            out.tlv_u32(tlv::SR_CAPABILITY, self.legacy_sr.map(SrCapability::word));
            if !self.association_types.is_empty() {
                out.tlv(tlv::ASSOCIATION_TYPES, |out| {
                    self.association_types
                        .iter()
                        .for_each(|&kind| out.put_u16(kind.into()));
                });
            }
            if !self.association_ranges.is_empty() {
                out.tlv(tlv::ASSOCIATION_RANGE, |out| {
                    for range in &self.association_ranges {
                        out.put_u32(u16::from(range.kind).into());
                        out.put_u16(range.start);
                        out.put_u16(range.range);
                    }
                });
            }
            out.tlv_u32(
                tlv::MULTIPATH_CAP,
                self.multipath.map(MultipathCapability::word),
            );
            out.tlv_u32(
                tlv::SRPOLICY_CAPABILITY,
                self.sr_policy.map(|flags| flags.bits()),
            );
            if let Some(p2mp) = self.p2mp {
                out.tlv(tlv::P2MP_CAPABILITY, |out| {
                    out.put_u16(p2mp.instances);
                    out.put_u16(p2mp.replications);
                    out.put_u32(0);
                });
            }
            out.tlv_bytes(tlv::SPEAKER_ENTITY_ID, self.speaker_id.as_deref());
            self.vendor.iter().for_each(|vendor| vendor.encode_tlv(out));
            out.raw_tlvs(&self.unknown);
        });
    }
}

impl PathSetupCapability {
    fn decode(mut value: Reader, p2mp: &mut Option<P2mpCapability>) -> Result<Self> {
        let start = value;
        let [.., count] = value.array::<4>()?;
        if count == 0 {
            return Err(start.malformed("PATH-SETUP-TYPE-CAPABILITY lists no path setup type"));
        }
        let types = value
            .take(count.into())?
            .list(|r| r.u8().map(PathSetupType::from))?;
        value.skip_padding(count.into())?;
        let mut setup = Self {
            types,
            ..Self::default()
        };
        value.tlvs(|tlv| match tlv.kind {
            tlv::SR_CAPABILITY => first(&mut setup.sr, || SrCapability::decode(tlv)),
            tlv::SRV6_CAPABILITY => first(&mut setup.srv6, || Srv6Capability::decode(tlv.value)),
            tlv::P2MP_CAPABILITY => first(p2mp, || P2mpCapability::decode(tlv)),
            _ => {
                setup.unknown.push(tlv.raw());
                Ok(())
            }
        })?;
        Ok(setup)
    }

    /// RFC 8408 §3: the length counts no padding at the end, whether of the list or of a sub-TLV.
    fn encode(&self, out: &mut Vec<u8>) {
        let start = out.len();
        out.put_u32(self.types.len() as u32);
        out.extend(self.types.iter().map(|&kind| u8::from(kind)));
        let mut end = out.len();
        out.pad(start);
        let mut sub_tlv = |kind, value: &[u8]| {
            end = out.len() + 4 + value.len();
            out.tlv_bytes(kind, Some(value));
        };
        if let Some(sr) = self.sr {
            sub_tlv(tlv::SR_CAPABILITY, &sr.word().to_be_bytes());
        }
        if let Some(srv6) = &self.srv6 {
            let mut value = vec![0, 0, 0, bit(srv6.resolves_nai, 2)];
            value.extend(
                srv6.msds
                    .iter()
                    .flat_map(|&(kind, depth)| [kind.into(), depth]),
            );
            sub_tlv(tlv::SRV6_CAPABILITY, &value);
        }
        self.unknown
            .iter()
            .for_each(|tlv| sub_tlv(tlv.kind, &tlv.value));
        out.truncate(end);
    }
}

impl SrCapability {
    fn decode(tlv: Tlv) -> Result<Self> {
        let [_, _, flags, msd] = tlv.bytes()?;
        Ok(Self {
            resolves_nai: flags & 2 != 0,
            unlimited_msd: flags & 1 != 0,
            msd,
        })
    }

    fn word(self) -> u32 {
        bit(self.resolves_nai, 0x200) | bit(self.unlimited_msd, 0x100) | u32::from(self.msd)
    }
}

impl Srv6Capability {
    fn decode(mut value: Reader) -> Result<Self> {
        let resolves_nai = value.u32()? & 2 != 0;
        let mut msds: Vec<_> = value.list(|r| Ok((MsdType::from(r.u8()?), r.u8()?)))?;
        // MSD type 0 is reserved: it is padding that the sender counted in the length.
        msds.retain(|&(kind, _)| kind != MsdType::Other(0));
        Ok(Self { resolves_nai, msds })
    }
}

impl MultipathCapability {
    pub(crate) fn decode(tlv: Tlv) -> Result<Self> {
        let mut value = tlv.sized(&[4])?;
        Ok(Self {
            max_paths: value.u16()?,
            flags: MultipathFlags::from_bits_retain(value.u16()?),
        })
    }

    pub(crate) fn word(self) -> u32 {
        u32::from(self.max_paths) << 16 | u32::from(self.flags.bits())
    }
}

impl P2mpCapability {
    /// The draft's text gives a length of 4 and its figure 8.
    fn decode(tlv: Tlv) -> Result<Self> {
        let mut value = tlv.sized(&[4, 8])?;
        Ok(Self {
            instances: value.u16()?,
            replications: value.u16()?,
        })
    }
}
