//! Objects and their TLVs. A known TLV is a field of its object, and the rest are kept in `unknown`.

mod association;
mod attributes;
mod binding;
mod cci;
mod end_points;
mod lsp;
mod nai;
mod open;
mod path;
mod request;
mod status;
mod subobject;
mod vendor;

pub use association::*;
pub use attributes::*;
pub use binding::*;
pub use cci::*;
pub use end_points::*;
pub use lsp::*;
pub use nai::*;
pub use open::*;
pub use path::*;
pub use request::*;
pub use status::*;
pub use subobject::*;
pub use vendor::*;

use serde::{Deserialize, Serialize};

use crate::wire::{Invalid, Put, Reader};
use crate::{ErrorCode, Octets};

/// Object classes, from IANA's "PCEP Objects".
pub(crate) mod class {
    pub const OPEN: u8 = 1;
    pub const RP: u8 = 2;
    pub const NO_PATH: u8 = 3;
    pub const END_POINTS: u8 = 4;
    pub const BANDWIDTH: u8 = 5;
    pub const METRIC: u8 = 6;
    pub const ERO: u8 = 7;
    pub const RRO: u8 = 8;
    pub const LSPA: u8 = 9;
    pub const IRO: u8 = 10;
    pub const SVEC: u8 = 11;
    pub const NOTIFICATION: u8 = 12;
    pub const ERROR: u8 = 13;
    pub const LOAD_BALANCING: u8 = 14;
    pub const CLOSE: u8 = 15;
    pub const XRO: u8 = 17;
    pub const OF: u8 = 21;
    pub const LSP: u8 = 32;
    pub const SRP: u8 = 33;
    pub const VENDOR: u8 = 34;
    pub const ASSOCIATION: u8 = 40;
    pub const CCI: u8 = 44;
    pub const PATH_ATTRIB: u8 = 45;
}

/// TLV types, from IANA's "PCEP TLV Type Indicators".
pub(crate) mod tlv {
    pub const NO_PATH_VECTOR: u16 = 1;
    pub const OVERLOADED_DURATION: u16 = 2;
    pub const REQ_MISSING: u16 = 3;
    pub const VENDOR: u16 = 7;
    pub const STATEFUL_CAPABILITY: u16 = 16;
    pub const SYMBOLIC_PATH_NAME: u16 = 17;
    pub const IPV4_LSP_IDENTIFIERS: u16 = 18;
    pub const IPV6_LSP_IDENTIFIERS: u16 = 19;
    pub const LSP_ERROR_CODE: u16 = 20;
    pub const SPEAKER_ENTITY_ID: u16 = 24;
    pub const SR_CAPABILITY: u16 = 26;
    pub const SRV6_CAPABILITY: u16 = 27;
    pub const PATH_SETUP_TYPE: u16 = 28;
    pub const ASSOCIATION_RANGE: u16 = 29;
    pub const GLOBAL_ASSOCIATION_SOURCE: u16 = 30;
    pub const EXTENDED_ASSOCIATION_ID: u16 = 31;
    pub const PATH_SETUP_CAPABILITY: u16 = 34;
    pub const ASSOCIATION_TYPES: u16 = 35;
    pub const BIDIRECTIONAL: u16 = 54;
    pub const TE_PATH_BINDING: u16 = 55;
    pub const POLICY_NAME: u16 = 56;
    pub const CPATH_ID: u16 = 57;
    pub const CPATH_NAME: u16 = 58;
    pub const CPATH_PREFERENCE: u16 = 59;
    pub const MULTIPATH_CAP: u16 = 60;
    pub const MULTIPATH_WEIGHT: u16 = 61;
    pub const MULTIPATH_BACKUP: u16 = 62;
    pub const MULTIPATH_OPPDIR_PATH: u16 = 63;
    pub const COLOR: u16 = 67;
    pub const COMPUTATION_PRIORITY: u16 = 68;
    pub const EXPLICIT_NULL_POLICY: u16 = 69;
    pub const INVALIDATION: u16 = 70;
    pub const SRPOLICY_CAPABILITY: u16 = 71;
    pub const P2MP_CAPABILITY: u16 = 73;
    pub const IPV4_P2MP_INSTANCE: u16 = 74;
    pub const IPV6_P2MP_INSTANCE: u16 = 75;
    pub const MULTIPATH_FORWARD_CLASS: u16 = 76;
    /// From the experimental range.
    pub const CISCO_BINDING: u16 = 65505;
}

/// A TLV that has no field in its object.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RawTlv {
    pub kind: u16,
    pub value: Octets,
}

/// An object that has no field in its message.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RawObject {
    pub class: u8,
    pub kind: u8,
    /// The P flag: the receiver must take the object into account.
    pub mandatory: bool,
    pub body: Octets,
}

impl RawObject {
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.object(self.class, self.kind, self.mandatory, |out| {
            out.extend_from_slice(&self.body)
        });
    }
}

/// An object whose body is yet to be read.
#[derive(Clone, Copy)]
pub(crate) struct Object<'a> {
    pub class: u8,
    pub kind: u8,
    pub mandatory: bool,
    pub offset: usize,
    pub body: Reader<'a>,
}

impl Object<'_> {
    pub fn is(&self, class: u8) -> bool {
        (self.class, self.kind) == (class, 1)
    }

    pub fn raw(&self) -> RawObject {
        let Self {
            class,
            kind,
            mandatory,
            ..
        } = *self;
        RawObject {
            class,
            kind,
            mandatory,
            body: self.body.rest().into(),
        }
    }

    pub fn invalid(&self, code: ErrorCode, cause: impl Into<String>) -> Invalid {
        Invalid {
            code,
            offset: self.offset,
            cause: cause.into(),
        }
    }

    /// The refusal of an object that must be processed and cannot be (RFC 5440 §7.2): "unknown" if
    /// IANA has not assigned it, otherwise "not supported".
    pub fn not_understood(&self) -> Invalid {
        let assigned_types = match self.class {
            0 | 18 | 23 | 49.. => 0,
            class::END_POINTS => 5,
            class::BANDWIDTH => 4,
            class::CCI => 3,
            class::LOAD_BALANCING | class::ASSOCIATION | 20 | 25 | 28 | 31 | 46..=48 => 2,
            _ => 1,
        };
        let code = match (self.class, self.kind) {
            _ if assigned_types == 0 => ErrorCode::UNRECOGNIZED_OBJECT_CLASS,
            (_, kind) if kind == 0 || kind > assigned_types => ErrorCode::UNRECOGNIZED_OBJECT_TYPE,
            (class::END_POINTS, 5)
            | (class::BANDWIDTH, 3 | 4)
            | (class::LOAD_BALANCING, 2)
            | (class::CCI, 1 | 2) => ErrorCode::UNSUPPORTED_OBJECT_TYPE,
            _ => ErrorCode::UNSUPPORTED_OBJECT_CLASS,
        };
        let Self { class, kind, .. } = self;
        self.invalid(
            code,
            format!("object class {class} type {kind} has the P flag and is not supported here"),
        )
    }
}

/// Paths are most of what is serialised, so they leave out the fields that few of them use.
fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
