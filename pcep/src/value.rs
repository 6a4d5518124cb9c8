//! Values from the wire that are not safe to print or store as they come.

use std::fmt::{self, Write};
use std::ops::Deref;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};

/// A name chosen by a peer. It keeps the exact bytes, and prints and serialises with backslashes,
/// unprintable characters and bytes that are not UTF-8 escaped.
#[derive(Clone, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Name(Box<[u8]>);

impl Name {
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    fn unescape(text: &str) -> Option<Self> {
        let mut bytes = Vec::with_capacity(text.len());
        let mut rest = text.as_bytes();
        loop {
            let (byte, tail) = match rest {
                [] => return Some(Self(bytes.into())),
                [b'\\', b'\\', tail @ ..] => (b'\\', tail),
                [b'\\', b'x', high, low, tail @ ..] => (hex_byte(*high, *low)?, tail),
                [b'\\', ..] => return None,
                [byte, tail @ ..] => (*byte, tail),
            };
            bytes.push(byte);
            rest = tail;
        }
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = String::with_capacity(self.0.len());
        let escape = |text: &mut String, bytes: &[u8]| {
            bytes
                .iter()
                .try_for_each(|byte| write!(text, "\\x{byte:02x}"))
        };
        for chunk in self.0.utf8_chunks() {
            for c in chunk.valid().chars() {
                match c {
                    '\\' => text.push_str("\\\\"),
                    ' '..='~' => text.push(c),
                    // `escape_debug` leaves alone exactly the characters that are printable.
                    _ if c.escape_debug().len() == 1 => text.push(c),
                    _ => escape(&mut text, c.encode_utf8(&mut [0; 4]).as_bytes())?,
                }
            }
            escape(&mut text, chunk.invalid())?;
        }
        f.pad(&text)
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{self}\"")
    }
}

impl From<&str> for Name {
    fn from(name: &str) -> Self {
        name.as_bytes().into()
    }
}

impl From<String> for Name {
    fn from(name: String) -> Self {
        Self(name.into_bytes().into())
    }
}

impl PartialEq<str> for Name {
    fn eq(&self, other: &str) -> bool {
        *self.0 == *other.as_bytes()
    }
}

/// Bytes with no known structure. They print and serialise as hex.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Octets(Box<[u8]>);

impl Octets {
    fn from_hex(text: &str) -> Option<Self> {
        let (pairs, []) = text.as_bytes().as_chunks() else {
            return None;
        };
        pairs
            .iter()
            .map(|&[high, low]| hex_byte(high, low))
            .collect::<Option<_>>()
            .map(Self)
    }
}

impl fmt::Display for Octets {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

impl fmt::Debug for Octets {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "0x{self}")
    }
}

fn hex_byte(high: u8, low: u8) -> Option<u8> {
    let digit = |byte| char::from(byte).to_digit(16);
    u8::try_from(digit(high)? << 4 | digit(low)?).ok()
}

macro_rules! byte_string {
    ($($name:ident),*) => {$(
        impl From<&[u8]> for $name {
            fn from(bytes: &[u8]) -> Self {
                Self(bytes.into())
            }
        }

        impl Deref for $name {
            type Target = [u8];

            fn deref(&self) -> &[u8] {
                &self.0
            }
        }
    )*};
}
byte_string!(Name, Octets);

/// An IEEE single-precision number. It compares by its bits and serialises as text, so that a NaN
/// from a peer equals itself and survives JSON.
#[derive(Debug, Clone, Copy, Default)]
pub struct Real(pub f32);

impl Real {
    fn parse(text: &str) -> Option<Self> {
        match text.strip_prefix("0x") {
            Some(bits) => u32::from_str_radix(bits, 16).ok().map(f32::from_bits),
            None => text.parse().ok(),
        }
        .map(Self)
    }
}

impl PartialEq for Real {
    fn eq(&self, other: &Self) -> bool {
        self.0.to_bits() == other.0.to_bits()
    }
}

impl Eq for Real {}

impl fmt::Display for Real {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.is_nan() {
            write!(f, "{:#x}", self.0.to_bits())
        } else {
            self.0.fmt(f)
        }
    }
}

macro_rules! serde_as_text {
    ($($name:ident by $parse:ident),*) => {$(
        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_str(&self.to_string())
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                Self::$parse(&String::deserialize(deserializer)?)
                    .ok_or_else(|| D::Error::custom(concat!("not a valid ", stringify!($name))))
            }
        }
    )*};
}
serde_as_text!(Name by unescape, Octets by from_hex, Real by parse);
