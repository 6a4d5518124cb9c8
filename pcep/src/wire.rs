//! Reading and writing the pieces that all objects share: fields, TLVs and object headers.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use bytes::BufMut;

use crate::{ErrorCode, RawTlv};

/// Declares the values of an IANA registry as an enum that also holds unassigned ones.
macro_rules! registry {
    ($(#[$meta:meta])* $name:ident($raw:ty) { $($(#[$doc:meta])* $variant:ident = $value:literal,)* }) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
        #[derive(serde::Serialize, serde::Deserialize)]
        $(#[$meta])*
        pub enum $name {
            $($(#[$doc])* $variant,)*
            /// A value with no name here.
            Other($raw),
        }

        impl From<$raw> for $name {
            fn from(raw: $raw) -> Self {
                match raw {
                    $($value => Self::$variant,)*
                    _ => Self::Other(raw),
                }
            }
        }

        impl From<$name> for $raw {
            fn from(value: $name) -> Self {
                match value {
                    $($name::$variant => $value,)*
                    $name::Other(raw) => raw,
                }
            }
        }
    };
}

/// Why an object was refused, and where in its message.
#[derive(Debug)]
pub(crate) struct Invalid {
    pub code: ErrorCode,
    pub offset: usize,
    pub cause: String,
}

pub(crate) type Result<T> = std::result::Result<T, Invalid>;

/// A cursor over part of a message, which knows its offset in the whole.
#[derive(Clone, Copy)]
pub(crate) struct Reader<'a> {
    bytes: &'a [u8],
    offset: usize,
}

impl<'a> Reader<'a> {
    pub fn new(bytes: &'a [u8], offset: usize) -> Self {
        Self { bytes, offset }
    }

    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    pub fn rest(&self) -> &'a [u8] {
        self.bytes
    }

    #[cold]
    pub fn invalid(&self, code: ErrorCode, cause: impl Into<String>) -> Invalid {
        Invalid {
            code,
            offset: self.offset,
            cause: cause.into(),
        }
    }

    #[cold]
    pub fn malformed(&self, cause: impl Into<String>) -> Invalid {
        self.invalid(ErrorCode::MALFORMED_OBJECT, cause)
    }

    #[cold]
    fn short(&self, wanted: usize) -> Invalid {
        self.malformed(format!(
            "a field of {wanted} bytes has only {} left",
            self.len()
        ))
    }

    pub fn take(&mut self, len: usize) -> Result<Reader<'a>> {
        let (head, tail) = self
            .bytes
            .split_at_checked(len)
            .ok_or_else(|| self.short(len))?;
        let head = Reader::new(head, self.offset);
        *self = Reader::new(tail, self.offset + len);
        Ok(head)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (head, tail) = self
            .bytes
            .split_first_chunk()
            .ok_or_else(|| self.short(N))?;
        *self = Reader::new(tail, self.offset + N);
        Ok(*head)
    }

    pub fn u8(&mut self) -> Result<u8> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn u16(&mut self) -> Result<u16> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn u32(&mut self) -> Result<u32> {
        self.array().map(u32::from_be_bytes)
    }

    pub fn ipv4(&mut self) -> Result<Ipv4Addr> {
        self.array::<4>().map(Ipv4Addr::from)
    }

    pub fn ipv6(&mut self) -> Result<Ipv6Addr> {
        self.array::<16>().map(Ipv6Addr::from)
    }

    pub fn ip(&mut self, v6: bool) -> Result<IpAddr> {
        Ok(if v6 {
            self.ipv6()?.into()
        } else {
            self.ipv4()?.into()
        })
    }

    /// Skips the padding after `len` bytes of value. The last sub-TLV may go without (RFC 8408 §3).
    pub fn skip_padding(&mut self, len: usize) -> Result<()> {
        self.take((len.next_multiple_of(4) - len).min(self.len()))
            .map(drop)
    }

    /// Reads items until no byte is left.
    pub fn list<T, C: FromIterator<T>>(
        mut self,
        mut item: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<C> {
        std::iter::from_fn(|| (!self.is_empty()).then(|| item(&mut self))).collect()
    }

    /// Reads the rest as TLVs (RFC 5440 §7.1).
    pub fn tlvs(mut self, mut each: impl FnMut(Tlv<'a>) -> Result<()>) -> Result<()> {
        while !self.is_empty() {
            let start = self;
            let (kind, len) = (self.u16()?, usize::from(self.u16()?));
            if len > self.len() {
                let left = self.len();
                return Err(start.malformed(format!(
                    "TLV {kind} has length {len}, but {left} bytes are left"
                )));
            }
            let value = self.take(len)?;
            self.skip_padding(len)?;
            each(Tlv { kind, value, start })?;
        }
        Ok(())
    }

    /// Reads the rest as TLVs of which none is known.
    pub fn raw_tlvs(self) -> Result<thin_vec::ThinVec<RawTlv>> {
        let mut all = thin_vec::ThinVec::new();
        self.tlvs(|tlv| {
            all.push(tlv.raw());
            Ok(())
        })?;
        Ok(all)
    }
}

/// A TLV whose value is yet to be read.
#[derive(Clone, Copy)]
pub(crate) struct Tlv<'a> {
    pub kind: u16,
    pub value: Reader<'a>,
    start: Reader<'a>,
}

impl<'a> Tlv<'a> {
    /// The value, which must have one of these lengths.
    pub fn sized(&self, lengths: &[usize]) -> Result<Reader<'a>> {
        if lengths.contains(&self.value.len()) {
            return Ok(self.value);
        }
        let allowed: Vec<_> = lengths.iter().map(usize::to_string).collect();
        let (kind, len, allowed) = (self.kind, self.value.len(), allowed.join(" or "));
        Err(self
            .start
            .malformed(format!("TLV {kind} has length {len}, not {allowed}")))
    }

    /// The value with its padding, for a TLV whose specification counts the length short.
    pub fn padded(&self) -> Result<Reader<'a>> {
        let mut whole = self.start;
        whole.take(4)?;
        whole.take(self.value.len().next_multiple_of(4))
    }

    pub fn u32(&self) -> Result<u32> {
        self.sized(&[4])?.u32()
    }

    pub fn bytes(&self) -> Result<[u8; 4]> {
        self.sized(&[4])?.array()
    }

    pub fn raw(&self) -> RawTlv {
        RawTlv {
            kind: self.kind,
            value: self.value.rest().into(),
        }
    }
}

/// Keeps the first instance of a TLV or object, as the standards ask. Later ones are not read.
pub(crate) fn first<T>(slot: &mut Option<T>, read: impl FnOnce() -> Result<T>) -> Result<()> {
    if slot.is_none() {
        *slot = Some(read()?);
    }
    Ok(())
}

/// Appends to a list that is kept for long and is nearly always of one item.
pub(crate) fn push_exact<T>(list: &mut Vec<T>, item: T) {
    if list.is_empty() {
        list.reserve_exact(1);
    }
    list.push(item);
}

/// `mask` if `set`, else no bits.
pub(crate) fn bit<T: Default>(set: bool, mask: T) -> T {
    if set { mask } else { T::default() }
}

/// Writers for the framed pieces. A length too large for its field makes the message too large as
/// well, which `Message::encode` refuses.
pub(crate) trait Put {
    fn object(&mut self, class: u8, kind: u8, mandatory: bool, body: impl FnOnce(&mut Self));
    fn tlv(&mut self, kind: u16, value: impl FnOnce(&mut Self));
    fn tlv_u32(&mut self, kind: u16, value: Option<u32>);
    fn tlv_bytes(&mut self, kind: u16, value: Option<&[u8]>);
    fn raw_tlvs(&mut self, tlvs: &[RawTlv]);
    fn put_ip(&mut self, address: IpAddr);
    /// Pads what was written since `start` to a multiple of four bytes.
    fn pad(&mut self, start: usize);
    fn set_length(&mut self, start: usize, length: usize);
}

impl Put for Vec<u8> {
    fn object(&mut self, class: u8, kind: u8, mandatory: bool, body: impl FnOnce(&mut Self)) {
        let start = self.len();
        self.extend([class, kind << 4 | bit(mandatory, 2), 0, 0]);
        body(self);
        self.pad(start);
        self.set_length(start, self.len() - start);
    }

    fn tlv(&mut self, kind: u16, value: impl FnOnce(&mut Self)) {
        let start = self.len();
        self.put_u32(u32::from(kind) << 16);
        value(self);
        self.set_length(start, self.len() - start - 4);
        self.pad(start);
    }

    fn tlv_u32(&mut self, kind: u16, value: Option<u32>) {
        if let Some(value) = value {
            self.tlv(kind, |out| out.put_u32(value));
        }
    }

    fn tlv_bytes(&mut self, kind: u16, value: Option<&[u8]>) {
        if let Some(value) = value {
            self.tlv(kind, |out| out.extend_from_slice(value));
        }
    }

    fn raw_tlvs(&mut self, tlvs: &[RawTlv]) {
        for tlv in tlvs {
            self.tlv_bytes(tlv.kind, Some(&tlv.value));
        }
    }

    fn put_ip(&mut self, address: IpAddr) {
        match address {
            IpAddr::V4(address) => self.extend(address.octets()),
            IpAddr::V6(address) => self.extend(address.octets()),
        }
    }

    fn pad(&mut self, start: usize) {
        self.resize(start + (self.len() - start).next_multiple_of(4), 0);
    }

    fn set_length(&mut self, start: usize, length: usize) {
        self[start + 2..start + 4].copy_from_slice(&(length as u16).to_be_bytes());
    }
}

/// An address in the family of its object. Where a caller mixes families the object is IPv6, and
/// IPv4 addresses take their mapped form.
pub(crate) fn in_family(address: IpAddr, v6: bool) -> IpAddr {
    match address {
        IpAddr::V4(address) if v6 => address.to_ipv6_mapped().into(),
        _ => address,
    }
}
