//! Hashes and checksums over lists of fields.

use super::expression::{Expression, hex};
use super::layout::{Field, Layout, text};
use super::{Error, Result, json, position};
use crate::bits;

enum Input {
    Field(Field),
    Constant(u128, u32),
}

pub struct Hash {
    algorithm: fn(&[u8]) -> u32,
    inputs: Vec<Input>,
}

impl Hash {
    pub fn compile(json: &json::Calculation, layout: &Layout) -> Result<Self> {
        let algorithm = match json.algo.as_str() {
            "crc32" => crc32fast::hash,
            "csum16" => internet_checksum,
            other => return Err(Error::Unsupported(format!("hash algorithm {other}"))),
        };
        let input = |input: &json::Operand| match (input.kind.as_str(), input.bitwidth) {
            ("field", _) => Ok(Input::Field(layout.field(&input.value)?)),
            ("hexstr", Some(width @ 0..=128)) => {
                Ok(Input::Constant(hex(text(&input.value)?)?, width))
            }
            (other, _) => Err(Error::Unsupported(format!("hash input of type {other}"))),
        };
        let inputs = json.input.iter().map(input).collect::<Result<_>>()?;
        Ok(Self { algorithm, inputs })
    }

    pub fn named(name: &str, program: &json::Program, layout: &Layout) -> Result<Self> {
        let index = position(&program.calculations, |c| &c.name, "calculation", name)?;
        Self::compile(&program.calculations[index], layout)
    }

    pub fn of(&self, slots: &[u128]) -> u32 {
        let mut data = bits::Writer::default();
        for input in &self.inputs {
            match *input {
                // BMv2 leaves the fields of an invalid header out; it does not hash zeros.
                Input::Field(field) if slots[field.valid] == 0 => {}
                Input::Field(field) => data.push(field.get(slots), field.width),
                Input::Constant(value, width) => data.push(value, width),
            }
        }
        (self.algorithm)(&data.bytes)
    }
}

/// RFC 1071.
fn internet_checksum(data: &[u8]) -> u32 {
    let sum = data.chunks(2).fold(0, |sum, pair| {
        let sum = sum + u32::from(u16::from_be_bytes([pair[0], *pair.get(1).unwrap_or(&0)]));
        (sum & 0xffff) + (sum >> 16)
    });
    !sum & 0xffff
}

pub struct Checksum {
    target: Field,
    hash: Hash,
    condition: Expression,
    verify: bool,
    update: bool,
}

impl Checksum {
    pub fn compile(
        json: &json::Checksum,
        program: &json::Program,
        layout: &Layout,
    ) -> Result<Self> {
        if json.kind != "generic" {
            return Err(Error::Unsupported(format!("checksum type {}", json.kind)));
        }
        Ok(Self {
            target: layout.field(&json.target)?,
            hash: Hash::named(&json.calculation, program, layout)?,
            condition: match &json.if_cond {
                serde_json::Value::Null => Expression::Constant(1),
                condition => Expression::compile(condition, layout)?,
            },
            verify: json.verify,
            update: json.update,
        })
    }

    pub fn is_wrong(&self, slots: &[u128]) -> bool {
        self.verify
            && slots[self.target.valid] != 0
            && self.condition.holds(slots)
            && self.target.get(slots) != self.hash.of(slots).into()
    }

    pub fn update(&self, slots: &mut [u128]) {
        if self.update && self.condition.holds(slots) {
            self.target.set(slots, self.hash.of(slots).into());
        }
    }
}
