//! Expressions. BMv2 computes with unbounded integers and p4c masks every result to its width, so
//! for unsigned fields of up to 128 bits wrapping arithmetic gives the same values.

use serde_json::Value;

use super::layout::{Layout, Stack, text};
use super::{Error, Result};

pub enum Expression {
    Constant(u128),
    Slot(usize),
    Parameter(usize),
    /// A field of the stack's last extracted header, by its distance from the validity slot.
    Last(Stack, usize),
    Unary(fn(u128) -> u128, Box<Expression>),
    Binary(fn(u128, u128) -> u128, Box<[Expression; 2]>),
    Choice(Box<[Expression; 3]>),
}

impl Expression {
    pub fn compile(operand: &Value, layout: &Layout) -> Result<Self> {
        let value = &operand["value"];
        Ok(match text(&operand["type"])? {
            "hexstr" => Self::Constant(hex(text(value)?)?),
            "bool" => Self::Constant((value == true).into()),
            "field" => Self::Slot(layout.field(value)?.slot),
            "runtime_data" | "local" => Self::Parameter(integer(value)?),
            "stack_field" => Self::last(value, layout)?.0,
            "expression" if value["op"].is_null() => Self::compile(value, layout)?,
            "expression" => Self::operation(value, layout)?,
            other => return Err(Error::Unsupported(format!("operand of type {other}"))),
        })
    }

    /// `stack.last.field`, and its width.
    pub fn last(reference: &Value, layout: &Layout) -> Result<(Self, u32)> {
        let (stack, field) = layout.stack_field(reference)?;
        Ok((Self::Last(stack, field.slot - field.valid), field.width))
    }

    fn operation(json: &Value, layout: &Layout) -> Result<Self> {
        let operand = |name: &str| Self::compile(&json[name], layout);
        let unary = |f| Ok(Self::Unary(f, Box::new(operand("right")?)));
        let binary = |f| {
            let operands = [operand("left")?, operand("right")?];
            Ok(Self::Binary(f, Box::new(operands)))
        };
        match text(&json["op"])? {
            "b2d" => operand("right"),
            "d2b" => unary(|a| (a != 0).into()),
            "not" => unary(|a| (a == 0).into()),
            "~" => unary(|a| !a),
            "+" => binary(u128::wrapping_add),
            "-" => binary(u128::wrapping_sub),
            "*" => binary(u128::wrapping_mul),
            "&" | "and" => binary(|a, b| a & b),
            "|" | "or" => binary(|a, b| a | b),
            "^" => binary(|a, b| a ^ b),
            "<<" => binary(|a, b| if b < 128 { a << b } else { 0 }),
            ">>" => binary(|a, b| if b < 128 { a >> b } else { 0 }),
            "==" => binary(|a, b| (a == b).into()),
            "!=" => binary(|a, b| (a != b).into()),
            "<" => binary(|a, b| (a < b).into()),
            "<=" => binary(|a, b| (a <= b).into()),
            ">" => binary(|a, b| (a > b).into()),
            ">=" => binary(|a, b| (a >= b).into()),
            "?" => {
                let operands = [operand("cond")?, operand("left")?, operand("right")?];
                Ok(Self::Choice(Box::new(operands)))
            }
            other => Err(Error::Unsupported(format!("operator {other}"))),
        }
    }

    pub fn evaluate(&self, slots: &[u128], arguments: &[u128]) -> u128 {
        let of = |operand: &Self| operand.evaluate(slots, arguments);
        match self {
            Self::Constant(value) => *value,
            Self::Slot(slot) => slots[*slot],
            Self::Parameter(index) => arguments.get(*index).copied().unwrap_or(0),
            Self::Last(stack, distance) => (slots[stack.next] as usize)
                .checked_sub(1)
                .map_or(0, |last| slots[stack.headers[last].valid + distance]),
            Self::Unary(f, operand) => f(of(operand)),
            Self::Binary(f, operands) => f(of(&operands[0]), of(&operands[1])),
            Self::Choice(operands) => of(&operands[if of(&operands[0]) != 0 { 1 } else { 2 }]),
        }
    }

    pub fn holds(&self, slots: &[u128]) -> bool {
        self.evaluate(slots, &[]) != 0
    }
}

pub fn hex(text: &str) -> Result<u128> {
    u128::from_str_radix(text.trim_start_matches("0x"), 16)
        .map_err(|_| Error::Unsupported(format!("constant {text}")))
}

pub fn integer<T: TryFrom<u64>>(value: &Value) -> Result<T> {
    (value.as_u64().and_then(|number| number.try_into().ok()))
        .ok_or_else(|| Error::Malformed(format!("{value} is not an index")))
}
