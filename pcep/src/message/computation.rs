//! PCReq and PCRep (RFC 5440 §6.4 and §6.5, RFC 8231 §6.4 and §6.5, RFC 10066).

use serde::{Deserialize, Serialize};
use thin_vec::ThinVec;

use super::parts::{self, Context, Paths, missing};
use crate::object::{Object, class};
use crate::wire::{Put, Result, first};
use crate::{
    Association, Attributes, EndPoints, ErrorCode, Lsp, NoPath, Path, RawObject, Rp, RpFlags,
    Subobject, VendorInfo,
};

/// One path computation request.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Request {
    /// The SVEC list at the head of the message, kept as it came with the first request.
    pub svec: ThinVec<RawObject>,
    pub rp: Rp,
    pub end_points: Vec<EndPoints>,
    pub lsp: Option<Lsp>,
    pub associations: Vec<Association>,
    pub attributes: Attributes,
    /// The paths to reoptimise: RROs.
    pub actual_paths: Vec<Path>,
    pub vendor: ThinVec<VendorInfo>,
    pub unknown: ThinVec<RawObject>,
}

/// The answer to one request.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reply {
    pub rp: Rp,
    pub lsp: Option<Lsp>,
    pub associations: Vec<Association>,
    pub no_path: Option<NoPath>,
    /// One bare ERO, or a multipath.
    pub paths: Vec<Path>,
    pub attributes: Attributes,
    /// Bare EROs after the first. They are other answers (RFC 5440 §6.5), not a multipath.
    pub alternatives: ThinVec<Alternative>,
    pub vendor: ThinVec<VendorInfo>,
    pub unknown: ThinVec<RawObject>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Alternative {
    pub ero: Vec<Subobject>,
    pub attributes: Attributes,
}

pub(super) fn split<'a, 'b>(objects: &'a [Object<'b>]) -> Vec<&'a [Object<'b>]> {
    let mut has_rp = false;
    parts::split(objects, |object| {
        object.is(class::RP) && std::mem::replace(&mut has_rp, true)
    })
}

/// RFC 5440 §7.4.1 and §7.6.
fn require_p_flag(object: &Object, name: &str) -> Result<()> {
    if object.mandatory {
        return Ok(());
    }
    Err(object.invalid(
        ErrorCode::P_FLAG_NOT_SET,
        format!("the {name} object must have the P flag"),
    ))
}

fn rp(objects: &[Object]) -> Result<(usize, Rp)> {
    let index = objects
        .iter()
        .position(|object| object.is(class::RP))
        .ok_or_else(|| missing(objects, ErrorCode::RP_MISSING, "RP"))?;
    require_p_flag(&objects[index], "RP")?;
    Ok((index, Rp::decode(objects[index].body)?))
}

impl Request {
    pub(super) fn decode(objects: &[Object], context: Context) -> Result<Self> {
        let (rp_index, rp) = rp(objects)?;
        let mut request = Self {
            rp,
            ..Self::default()
        };
        let has_svec = objects[..rp_index]
            .iter()
            .any(|object| object.is(class::SVEC));
        let (svec, own) = objects.split_at(if has_svec { rp_index } else { 0 });
        svec.iter()
            .try_for_each(|object| context.keep(object, &mut request.svec))?;
        let mut paths = Paths::default();
        for object in own {
            let body = object.body;
            match (object.class, object.kind) {
                (class::RP, 1) => {}
                (class::END_POINTS, kind @ 1..=4) => {
                    require_p_flag(object, "END-POINTS")?;
                    request.end_points.push(EndPoints::decode(body, kind)?);
                }
                (class::LSP, 1) => first(&mut request.lsp, || Lsp::decode(body))?,
                (class::ASSOCIATION, kind @ (1 | 2)) => request
                    .associations
                    .push(Association::decode(body, kind == 2)?),
                (class::PATH_ATTRIB, 1) => paths.attrib(object)?,
                (class::RRO, 1) => paths.route(object, &mut request.actual_paths)?,
                (class::VENDOR, 1) => request.vendor.push(context.vendor(object)?),
                _ if request.attributes.accept(object)? => {}
                _ => context.keep(object, &mut request.unknown)?,
            }
        }
        paths.finish()?;
        // The expansion of a path key is the one request without end points (RFC 5520 §3.2.3).
        if request.end_points.is_empty() && !request.rp.flags.contains(RpFlags::PATH_KEY) {
            return Err(missing(own, ErrorCode::END_POINTS_MISSING, "END-POINTS"));
        }
        Ok(request)
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        self.svec.iter().for_each(|object| object.encode(out));
        self.rp.encode(true, out);
        self.end_points
            .iter()
            .for_each(|ends| ends.encode(true, out));
        if let Some(lsp) = &self.lsp {
            lsp.encode(out);
        }
        // The grammar has the RROs, and the bandwidth they hold, in the middle of the attributes.
        let Attributes {
            lspa,
            bandwidth,
            metrics,
            objective,
            existing_bandwidth,
            iro,
            xro,
            load_balancing,
        } = self.attributes.clone();
        Attributes {
            lspa,
            bandwidth,
            metrics,
            objective,
            ..Attributes::default()
        }
        .encode(true, out);
        self.associations
            .iter()
            .for_each(|association| association.encode(out));
        self.actual_paths
            .iter()
            .for_each(|path| path.encode(class::RRO, out));
        Attributes {
            existing_bandwidth,
            iro,
            xro,
            load_balancing,
            ..Attributes::default()
        }
        .encode(true, out);
        self.vendor
            .iter()
            .for_each(|vendor| vendor.encode_object(out));
        self.unknown.iter().for_each(|object| object.encode(out));
    }
}

impl Reply {
    pub(super) fn decode(objects: &[Object], context: Context) -> Result<Self> {
        let mut reply = Self {
            rp: rp(objects)?.1,
            ..Self::default()
        };
        let mut paths = Paths::default();
        for object in objects {
            let body = object.body;
            match (object.class, object.kind) {
                (class::RP, 1) => {}
                (class::LSP, 1) => first(&mut reply.lsp, || Lsp::decode(body))?,
                (class::ASSOCIATION, kind @ (1 | 2)) => reply
                    .associations
                    .push(Association::decode(body, kind == 2)?),
                (class::NO_PATH, 1) => first(&mut reply.no_path, || NoPath::decode(body))?,
                (class::PATH_ATTRIB, 1) => paths.attrib(object)?,
                (class::ERO, 1)
                    if !paths.has_attrib()
                        && matches!(reply.paths[..], [Path { attrib: None, .. }]) =>
                {
                    reply.alternatives.push(Alternative {
                        ero: Subobject::decode_all(body, false)?,
                        ..Alternative::default()
                    });
                }
                (class::ERO, 1) => paths.route(object, &mut reply.paths)?,
                (class::VENDOR, 1) => reply.vendor.push(context.vendor(object)?),
                _ => {
                    let attributes = match reply.alternatives.last_mut() {
                        Some(alternative) => &mut alternative.attributes,
                        None => &mut reply.attributes,
                    };
                    if !attributes.accept(object)? {
                        context.keep(object, &mut reply.unknown)?;
                    }
                }
            }
        }
        paths.finish()?;
        Ok(reply)
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        self.rp.encode(true, out);
        if let Some(lsp) = &self.lsp {
            lsp.encode(out);
        }
        if let Some(no_path) = &self.no_path {
            no_path.encode(out);
        }
        self.associations
            .iter()
            .for_each(|association| association.encode(out));
        self.paths
            .iter()
            .for_each(|path| path.encode(class::ERO, out));
        self.attributes.encode(false, out);
        for alternative in &self.alternatives {
            out.object(class::ERO, 1, false, |out| {
                Subobject::encode_all(&alternative.ero, out)
            });
            alternative.attributes.encode(false, out);
        }
        self.vendor
            .iter()
            .for_each(|vendor| vendor.encode_object(out));
        self.unknown.iter().for_each(|object| object.encode(out));
    }
}
