//! The constraints and metrics of a path: the attribute list of RFC 5440 §6.5.

use bytes::BufMut;
use serde::{Deserialize, Serialize};
use thin_vec::ThinVec;

use super::{Object, class};
use crate::wire::{Put, Reader, Result, bit, first};
use crate::{RawTlv, Real, Subobject};

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attributes {
    pub lspa: Option<Box<Lspa>>,
    /// Bytes a second (RFC 5440 §7.7).
    pub bandwidth: Option<Real>,
    /// The bandwidth of the LSP being reoptimised.
    pub existing_bandwidth: Option<Real>,
    pub metrics: Vec<Metric>,
    pub objective: Option<Box<Objective>>,
    /// Hops to include (RFC 5440 §7.12).
    pub iro: ThinVec<Subobject>,
    pub xro: Option<Box<Xro>>,
    pub load_balancing: Option<LoadBalancing>,
}

/// LSP attributes (RFC 5440 §7.11).
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lspa {
    pub exclude_any: u32,
    pub include_any: u32,
    pub include_all: u32,
    pub setup_priority: u8,
    pub holding_priority: u8,
    pub local_protection: bool,
    pub enforce_protection: bool,
    pub unknown: ThinVec<RawTlv>,
}

/// RFC 5440 §7.8.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Metric {
    pub kind: MetricType,
    /// B: the value is an upper bound, not something to minimise.
    pub bound: bool,
    /// C: the reply is to give the computed value.
    pub computed: bool,
    pub value: Real,
}

registry! {
    #[derive(Default)]
    MetricType(u8) {
        #[default]
        Igp = 1,
        Te = 2,
        Hops = 3,
        SidDepth = 11,
        Delay = 12,
    }
}

/// The objective function (RFC 5541 §3.1).
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Objective {
    pub code: u16,
    pub unknown: ThinVec<RawTlv>,
}

/// Resources to exclude (RFC 5521 §2.1).
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Xro {
    /// F: the LSP has failed, and its resources may be reused.
    pub fail: bool,
    pub excluded: Vec<Subobject>,
}

/// RFC 5440 §7.16.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LoadBalancing {
    pub max_paths: u8,
    pub min_bandwidth: Real,
}

fn real(body: &mut Reader) -> Result<Real> {
    body.array().map(f32::from_be_bytes).map(Real)
}

impl Attributes {
    /// Takes the object if it is an attribute, and says whether it was.
    pub(crate) fn accept(&mut self, object: &Object) -> Result<bool> {
        let mut body = object.body;
        match (object.class, object.kind) {
            (class::LSPA, 1) => first(&mut self.lspa, || Lspa::decode(body).map(Box::new))?,
            (class::BANDWIDTH, 1) => first(&mut self.bandwidth, || real(&mut body))?,
            (class::BANDWIDTH, 2) => first(&mut self.existing_bandwidth, || real(&mut body))?,
            (class::METRIC, 1) => {
                let [_, _, flags, kind] = body.array()?;
                self.metrics.push(Metric {
                    kind: kind.into(),
                    bound: flags & 1 != 0,
                    computed: flags & 2 != 0,
                    value: real(&mut body)?,
                });
            }
            (class::OF, 1) => first(&mut self.objective, || {
                let code = (body.u32()? >> 16) as u16;
                Ok(Box::new(Objective {
                    code,
                    unknown: body.raw_tlvs()?,
                }))
            })?,
            (class::IRO, 1) => self.iro.extend(Subobject::decode_all(body, false)?),
            (class::XRO, 1) => first(&mut self.xro, || {
                let fail = body.u32()? & 1 != 0;
                Ok(Box::new(Xro {
                    fail,
                    excluded: Subobject::decode_all(body, false)?,
                }))
            })?,
            (class::LOAD_BALANCING, 1) => first(&mut self.load_balancing, || {
                Ok(LoadBalancing {
                    max_paths: body.u32()? as u8,
                    min_bandwidth: real(&mut body)?,
                })
            })?,
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// `mandatory` sets the P flag, which in a PCReq makes each a constraint that must be met.
    pub(crate) fn encode(&self, mandatory: bool, out: &mut Vec<u8>) {
        if let Some(lspa) = &self.lspa {
            out.object(class::LSPA, 1, mandatory, |out| lspa.encode(out));
        }
        for (kind, bandwidth) in [(1, self.bandwidth), (2, self.existing_bandwidth)] {
            if let Some(Real(bandwidth)) = bandwidth {
                out.object(class::BANDWIDTH, kind, mandatory, |out| {
                    out.put_f32(bandwidth)
                });
            }
        }
        for metric in &self.metrics {
            out.object(class::METRIC, 1, mandatory, |out| {
                out.extend([
                    0,
                    0,
                    bit(metric.bound, 1) | bit(metric.computed, 2),
                    metric.kind.into(),
                ]);
                out.put_f32(metric.value.0);
            });
        }
        if let Some(objective) = &self.objective {
            out.object(class::OF, 1, mandatory, |out| {
                out.put_u32(u32::from(objective.code) << 16);
                out.raw_tlvs(&objective.unknown);
            });
        }
        if !self.iro.is_empty() {
            out.object(class::IRO, 1, mandatory, |out| {
                Subobject::encode_all(&self.iro, out)
            });
        }
        if let Some(xro) = &self.xro {
            out.object(class::XRO, 1, mandatory, |out| {
                out.put_u32(xro.fail.into());
                Subobject::encode_all(&xro.excluded, out);
            });
        }
        if let Some(balancing) = self.load_balancing {
            out.object(class::LOAD_BALANCING, 1, mandatory, |out| {
                out.put_u32(balancing.max_paths.into());
                out.put_f32(balancing.min_bandwidth.0);
            });
        }
    }
}

impl Lspa {
    fn decode(mut body: Reader) -> Result<Self> {
        let (exclude_any, include_any, include_all) = (body.u32()?, body.u32()?, body.u32()?);
        let [setup_priority, holding_priority, flags, _] = body.array()?;
        Ok(Self {
            exclude_any,
            include_any,
            include_all,
            setup_priority,
            holding_priority,
            local_protection: flags & 1 != 0,
            enforce_protection: flags & 2 != 0,
            unknown: body.raw_tlvs()?,
        })
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.put_u32(self.exclude_any);
        out.put_u32(self.include_any);
        out.put_u32(self.include_all);
        let flags = bit(self.local_protection, 1) | bit(self.enforce_protection, 2);
        out.extend([self.setup_priority, self.holding_priority, flags, 0]);
        out.raw_tlvs(&self.unknown);
    }
}
