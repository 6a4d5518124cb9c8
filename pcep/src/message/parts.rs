//! What the decoders of all requests share.

use thin_vec::ThinVec;

use super::{MessageType, frame};
use crate::object::{Object, class};
use crate::wire::{Invalid, Result};
use crate::{ErrorCode, Path, PathAttrib, RawObject, Subobject, VendorInfo};

#[derive(Clone, Copy)]
pub(super) struct Context {
    pub kind: MessageType,
    pub honour_p_flag: bool,
}

impl Context {
    /// Keeps an object that has no field, unless it must be processed (RFC 5440 §7.2).
    pub fn keep(self, object: &Object, unknown: &mut ThinVec<RawObject>) -> Result<()> {
        if self.honour_p_flag && object.mandatory {
            return Err(object.not_understood());
        }
        unknown.push(object.raw());
        Ok(())
    }

    /// RFC 7470 §2: the P flag also binds the receiver to an enterprise it does not know.
    pub fn vendor(self, object: &Object) -> Result<VendorInfo> {
        match VendorInfo::decode_object(object.body)? {
            VendorInfo::Other { enterprise, .. } if self.honour_p_flag && object.mandatory => {
                let cause = format!("VENDOR-INFORMATION of enterprise {enterprise} has the P flag");
                Err(object.invalid(ErrorCode::UNSUPPORTED_PARAMETER, cause))
            }
            vendor => Ok(vendor),
        }
    }
}

pub(super) fn missing(objects: &[Object], code: ErrorCode, name: &str) -> Invalid {
    let offset = objects
        .first()
        .map_or(frame::HEADER, |object| object.offset);
    Invalid {
        code,
        offset,
        cause: format!("the {name} object is missing"),
    }
}

/// Cuts a message before each object that `starts` a request. No objects make one empty request.
pub(super) fn split<'a, 'b>(
    objects: &'a [Object<'b>],
    mut starts: impl FnMut(&Object) -> bool,
) -> Vec<&'a [Object<'b>]> {
    let (mut requests, mut from) = (Vec::new(), 0);
    for (index, object) in objects.iter().enumerate() {
        if starts(object) {
            requests.push(&objects[from..index]);
            from = index;
        }
    }
    requests.push(&objects[from..]);
    requests
}

/// Pairs each ERO or RRO with the PATH-ATTRIB before it (multipath §3.1).
#[derive(Default)]
pub(super) struct Paths<'a> {
    pending: Option<(Object<'a>, PathAttrib)>,
}

impl<'a> Paths<'a> {
    pub fn attrib(&mut self, object: &Object<'a>) -> Result<()> {
        self.finish()?;
        self.pending = Some((*object, PathAttrib::decode(object.body)?));
        Ok(())
    }

    pub fn has_attrib(&self) -> bool {
        self.pending.is_some()
    }

    pub fn route(&mut self, object: &Object, paths: &mut Vec<Path>) -> Result<()> {
        let attrib = self.pending.take().map(|(_, attrib)| attrib);
        if paths
            .first()
            .is_some_and(|first| first.attrib.is_none() || attrib.is_none())
        {
            let cause = "there are several paths, and not each has a PATH-ATTRIB object";
            return Err(object.invalid(ErrorCode::MALFORMED_OBJECT, cause));
        }
        let ero = Subobject::decode_all(object.body, object.class == class::RRO)?;
        paths.push(Path { attrib, ero });
        Ok(())
    }

    pub fn finish(&self) -> Result<()> {
        match &self.pending {
            Some((object, _)) => Err(object.invalid(
                ErrorCode::ERO_MISSING,
                "a PATH-ATTRIB object has no ERO or RRO after it",
            )),
            None => Ok(()),
        }
    }
}
