//! Identifiers, each a type of its own.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A number too large for a 20-bit field.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("{0} does not fit in 20 bits")]
pub struct OutOfRange(pub u32);

macro_rules! id {
    ($(#[$meta:meta])* $name:ident($vis:vis $raw:ty)) => {
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
        #[derive(Serialize, Deserialize)]
        $(#[$meta])*
        pub struct $name($vis $raw);

        impl $name {
            pub const fn get(self) -> $raw {
                self.0
            }
        }

        impl From<$name> for $raw {
            fn from(id: $name) -> Self {
                id.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

macro_rules! id20 {
    ($(#[$meta:meta])* $name:ident) => {
        id!($(#[$meta])* #[serde(try_from = "u32", into = "u32")] $name(u32));

        impl $name {
            pub const MAX: Self = Self(0xf_ffff);

            /// `None` unless the value fits in 20 bits.
            pub const fn new(value: u32) -> Option<Self> {
                if value <= Self::MAX.0 { Some(Self(value)) } else { None }
            }

            /// From the top 20 bits of a word, where the wire has it.
            pub const fn from_high_bits(word: u32) -> Self {
                Self(word >> 12)
            }

            /// As the top 20 bits of a word.
            pub const fn to_high_bits(self) -> u32 {
                self.0 << 12
            }
        }

        impl TryFrom<u32> for $name {
            type Error = OutOfRange;

            fn try_from(value: u32) -> Result<Self, OutOfRange> {
                Self::new(value).ok_or(OutOfRange(value))
            }
        }
    };
}

id20! {
    /// An MPLS label.
    Label
}
id20! {
    /// The PCC's identifier of an LSP (RFC 8231 §7.3).
    PlspId
}
id! {
    /// Ties a report or an error to the request that caused it (RFC 8231 §7.2).
    SrpId(pub u32)
}
id! {
    /// Ties a PCRep to its PCReq (RFC 5440 §7.4.1).
    RequestId(pub u32)
}
id! {
    /// The colour of an SR Policy (RFC 9256 §2.1).
    Color(pub u32)
}
id! {
    /// Identifies a path within its LSP; 0 is "not allocated" (multipath §4.2).
    PathId(pub u32)
}
id! {
    /// Identifies an SR P2MP Policy at its root (RFC 9960).
    TreeId(pub u32)
}
id! {
    /// Identifies a tree instance within its policy (RFC 9960).
    InstanceId(pub u16)
}
id! {
    /// Identifies a central controller's instruction (RFC 9050 §7.3).
    CcId(pub u32)
}

impl Label {
    pub const IPV4_EXPLICIT_NULL: Self = Self(0);
    pub const IPV6_EXPLICIT_NULL: Self = Self(2);
    pub const IMPLICIT_NULL: Self = Self(3);

    /// Whether this is one of the sixteen special-purpose labels (RFC 3032 §2.1).
    pub const fn is_special(self) -> bool {
        self.0 < 16
    }
}

impl PlspId {
    /// Stands for a new LSP, for all LSPs, or for the end of synchronisation.
    pub const ZERO: Self = Self(0);
}

/// A whole MPLS label stack entry: label, TC, S and TTL (RFC 3032 §2.1).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct LabelEntry(pub u32);

impl LabelEntry {
    pub const fn label(self) -> Label {
        Label::from_high_bits(self.0)
    }

    pub const fn traffic_class(self) -> u8 {
        (self.0 >> 9 & 7) as u8
    }

    pub const fn bottom_of_stack(self) -> bool {
        self.0 & 0x100 != 0
    }

    pub const fn ttl(self) -> u8 {
        self.0 as u8
    }
}
