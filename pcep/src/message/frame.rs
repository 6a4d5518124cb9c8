//! The common header and object headers (RFC 5440 §6.1, §7.2).

use super::MessageType;
use crate::object::Object;
use crate::wire::Reader;

pub(super) const VERSION: u8 = 1;
pub(super) const HEADER: usize = 4;

/// Lengths that do not add up. Nothing after them can be trusted, so they end the session.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum FramingError {
    #[error("the common header has version {0}, not 1")]
    Version(u8),
    #[error("the message length is {0}, less than the common header")]
    Length(usize),
    #[error("the message needs {needed} bytes, and there are {available}")]
    Truncated { needed: usize, available: usize },
    #[error("{left} bytes are left, too few for an object header")]
    ObjectHeader { offset: usize, left: usize },
    #[error(
        "object class {class} has length {length}, which must be a multiple of 4 from 4 to the {left} bytes left"
    )]
    ObjectLength {
        offset: usize,
        class: u8,
        length: usize,
        left: usize,
    },
}

impl FramingError {
    /// Where the mistake is, from the first byte of the message.
    pub fn offset(&self) -> usize {
        match *self {
            Self::Version(_) => 0,
            Self::Length(_) => 2,
            Self::Truncated { available, .. } => available,
            Self::ObjectHeader { offset, .. } | Self::ObjectLength { offset, .. } => offset,
        }
    }
}

/// The length of the message that starts `bytes`, or `None` until its header is there.
pub fn frame_length(bytes: &[u8]) -> Result<Option<usize>, FramingError> {
    let Some(&[first, _, high, low]) = bytes.first_chunk() else {
        return Ok(None);
    };
    match (first >> 5, usize::from(u16::from_be_bytes([high, low]))) {
        (VERSION, length @ HEADER..) => Ok(Some(length)),
        (VERSION, length) => Err(FramingError::Length(length)),
        (version, _) => Err(FramingError::Version(version)),
    }
}

/// The type and body of the message that starts `bytes`.
pub(super) fn split(bytes: &[u8]) -> Result<(MessageType, &[u8]), FramingError> {
    let needed = frame_length(bytes)?.unwrap_or(HEADER);
    match bytes.get(..needed) {
        Some([_, kind, _, _, body @ ..]) => Ok(((*kind).into(), body)),
        _ => Err(FramingError::Truncated {
            needed,
            available: bytes.len(),
        }),
    }
}

pub(super) fn objects(mut body: &[u8]) -> Result<Vec<Object<'_>>, FramingError> {
    let mut objects = Vec::with_capacity((body.len() / 16).min(64));
    let mut offset = HEADER;
    while !body.is_empty() {
        let left = body.len();
        let &[class, flags, high, low] = body
            .first_chunk()
            .ok_or(FramingError::ObjectHeader { offset, left })?;
        let length = usize::from(u16::from_be_bytes([high, low]));
        if length < HEADER || length % 4 != 0 || length > left {
            return Err(FramingError::ObjectLength {
                offset,
                class,
                length,
                left,
            });
        }
        objects.push(Object {
            class,
            kind: flags >> 4,
            mandatory: flags & 2 != 0,
            offset,
            body: Reader::new(&body[HEADER..length], offset + HEADER),
        });
        body = &body[length..];
        offset += length;
    }
    Ok(objects)
}
