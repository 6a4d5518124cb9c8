//! The parser's state machine.

use serde::Deserialize;
use serde_json::Value;

use super::action::Primitive;
use super::expression::{Expression, hex, integer};
use super::layout::{Field, Header, Layout, Stack, text};
use super::{Entities, Error, Packet, Result, json, position};
use crate::bits;

/// Ends a parser that loops without consuming anything.
const MAX_STATES_VISITED: usize = 1024;

enum Operation {
    Extract(Header),
    ExtractNext(Stack),
    Lookahead {
        to: Field,
        offset: usize,
        width: u32,
    },
    Verify {
        condition: Expression,
        error: Expression,
    },
    Primitive(Primitive),
}

struct Transition {
    /// A value and a mask for each part of the key; none in the default transition.
    pattern: Vec<(u128, u128)>,
    next: Option<usize>,
}

struct State {
    operations: Vec<Operation>,
    key: Vec<Expression>,
    transitions: Vec<Transition>,
}

pub struct Parser {
    states: Vec<State>,
    start: usize,
    no_error: u128,
    packet_too_short: u128,
    stack_out_of_bounds: u128,
    timeout: u128,
}

impl Parser {
    pub fn compile(program: &json::Program, layout: &Layout) -> Result<Self> {
        let [parser] = &program.parsers;
        let error = |name| {
            let index = position(&program.errors, |e| &e.0, "error", name)?;
            Ok::<_, Error>(program.errors[index].1.into())
        };
        let states = parser.parse_states.iter();
        Ok(Self {
            states: (states.map(|state| State::compile(state, program, layout)))
                .collect::<Result<_>>()?,
            start: state_index(program, &parser.init_state)?,
            no_error: error("NoError")?,
            packet_too_short: error("PacketTooShort")?,
            stack_out_of_bounds: error("StackOutOfBounds")?,
            timeout: error("ParserTimeout")?,
        })
    }

    /// Moves headers from the payload to the slots, and returns the value of `parser_error`.
    pub fn run(&self, packet: &mut Packet, entities: &impl Entities) -> u128 {
        let mut state = &self.states[self.start];
        for _ in 0..MAX_STATES_VISITED {
            for operation in &state.operations {
                if let Err(error) = self.perform(operation, packet, entities) {
                    return error;
                }
            }
            match state.next(&packet.slots) {
                Some(next) => state = &self.states[next],
                None => return self.no_error,
            }
        }
        self.timeout
    }

    fn perform(
        &self,
        operation: &Operation,
        packet: &mut Packet,
        entities: &impl Entities,
    ) -> Result<(), u128> {
        let (slots, short) = (&mut packet.slots[..], self.packet_too_short);
        match operation {
            Operation::Extract(header) => {
                packet.payload = header.extract(packet.payload, slots).ok_or(short)?;
            }
            Operation::ExtractNext(stack) => {
                let header = stack.headers.get(slots[stack.next] as usize);
                let header = header.ok_or(self.stack_out_of_bounds)?;
                packet.payload = header.extract(packet.payload, slots).ok_or(short)?;
                slots[stack.next] += 1;
            }
            Operation::Lookahead { to, offset, width } => {
                to.set(
                    slots,
                    bits::read(packet.payload, *offset, *width).ok_or(short)?,
                );
            }
            Operation::Verify { condition, error } => {
                if !condition.holds(slots) {
                    return Err(error.evaluate(slots, &[]));
                }
            }
            Operation::Primitive(primitive) => {
                primitive.run(packet, &[], entities);
            }
        }
        Ok(())
    }
}

fn state_index(program: &json::Program, name: &str) -> Result<usize> {
    let states = &program.parsers[0].parse_states;
    position(states, |state| &state.name, "parser state", name)
}

impl State {
    fn compile(json: &json::ParseState, program: &json::Program, layout: &Layout) -> Result<Self> {
        let key_part = |part: &json::Operand| match part.kind.as_str() {
            "field" => (layout.field(&part.value)).map(|f| (Expression::Slot(f.slot), f.width)),
            "stack_field" => Expression::last(&part.value, layout),
            other => Err(Error::Unsupported(format!("select on {other}"))),
        };
        let (key, widths): (_, Vec<_>) =
            (json.transition_key.iter().map(key_part)).collect::<Result<_>>()?;
        let transition = |json: &json::Transition| {
            let pattern = match (json.value.as_deref(), &json.mask) {
                (None | Some("default"), _) => Vec::new(),
                (Some(value), mask) => {
                    let masks = match mask {
                        Some(mask) => split(mask, &widths)?,
                        None => vec![u128::MAX; widths.len()],
                    };
                    split(value, &widths)?.into_iter().zip(masks).collect()
                }
            };
            let next = json.next_state.as_ref();
            let next = next.map(|name| state_index(program, name)).transpose()?;
            Ok(Transition { pattern, next })
        };
        Ok(Self {
            operations: (json.parser_ops.iter())
                .map(|operation| Operation::compile(operation, program, layout))
                .collect::<Result<_>>()?,
            key,
            transitions: (json.transitions.iter().map(transition)).collect::<Result<_>>()?,
        })
    }

    fn next(&self, slots: &[u128]) -> Option<usize> {
        let matches = |transition: &&Transition| {
            (transition.pattern.iter().zip(&self.key))
                .all(|((value, mask), part)| (part.evaluate(slots, &[]) ^ value) & mask == 0)
        };
        self.transitions.iter().find(matches)?.next
    }
}

/// Splits a select case, in which each part of the key is padded to whole bytes.
fn split(value: &str, widths: &[u32]) -> Result<Vec<u128>> {
    let digits = |width: &u32| 2 * width.div_ceil(8) as usize;
    let total: usize = widths.iter().map(digits).sum();
    let padded = format!("{}{}", "0".repeat(total), value.trim_start_matches("0x"));
    let mut start = padded.len() - total;
    let part = |width| {
        let part = padded.get(start..start + digits(width));
        start += digits(width);
        hex(part.unwrap_or(value))
    };
    widths.iter().map(part).collect()
}

impl Operation {
    fn compile(json: &json::Primitive, program: &json::Program, layout: &Layout) -> Result<Self> {
        let operand = |index: usize| json.parameters.get(index).unwrap_or(&Value::Null);
        let (first, second) = (operand(0), operand(1));
        Ok(match json.op.as_str() {
            "extract" if first["type"] == "stack" => {
                Self::ExtractNext(layout.stack(text(&first["value"])?)?)
            }
            "extract" => Self::Extract(layout.header(text(&first["value"])?)?),
            "set" if second["type"] == "lookahead" => Self::Lookahead {
                to: layout.field(&first["value"])?,
                offset: integer::<u16>(&second["value"][0])?.into(),
                width: integer(&second["value"][1])?,
            },
            "set" => Self::Primitive(Primitive::compile(json, program, layout)?),
            "primitive" => {
                let json = json::Primitive::deserialize(first)?;
                Self::Primitive(Primitive::compile(&json, program, layout)?)
            }
            "verify" => Self::Verify {
                condition: Expression::compile(first, layout)?,
                error: Expression::compile(second, layout)?,
            },
            other => return Err(Error::Unsupported(format!("parser operation {other}"))),
        })
    }
}
