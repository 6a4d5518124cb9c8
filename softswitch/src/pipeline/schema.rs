//! Translates between P4Runtime's ids and byte strings and the interpreter's indexes and values.

use p4runtime_proto::config::{P4Info, Preamble};
use p4runtime_proto::{bytestring, v1};
use tonic::Status;

use crate::bits;
use crate::program::{self, Call, Program, position};

pub fn id(preamble: &Option<Preamble>) -> u32 {
    preamble.as_ref().map_or(0, |preamble| preamble.id)
}

pub fn name(preamble: &Option<Preamble>) -> &str {
    preamble.as_ref().map_or("", |preamble| &preamble.name)
}

pub fn mismatch(name: &str) -> program::Error {
    program::Error::Malformed(format!("P4Info and the JSON disagree about {name}"))
}

pub fn unknown_id(kind: &str, id: u32) -> Status {
    Status::invalid_argument(format!("P4Info has no {kind} with id {id}"))
}

/// The value of a byte string. Like BMv2, this takes any padding, and the empty string for zero.
pub fn value(bytes: &[u8], width: u32) -> Result<u128, Status> {
    (bytestring::decode(bytes).or(bytes.is_empty().then_some(0)))
        .filter(|value| *value <= bits::mask(width))
        .ok_or_else(|| Status::invalid_argument(format!("a value does not fit in {width} bits")))
}

struct Action {
    id: u32,
    /// The index of its signature in the program.
    signature: usize,
    /// The id and width of each parameter.
    parameters: Vec<(u32, u32)>,
}

pub struct Actions(Vec<Action>);

impl Actions {
    pub fn new(p4info: &P4Info, program: &Program) -> program::Result<Self> {
        let mut actions = Vec::new();
        for action in &p4info.actions {
            let name = name(&action.preamble);
            let signature = position(&program.signatures, |s| &s.name, "action", name)?;
            let parameters: Vec<_> =
                (action.params.iter().map(|p| (p.id, p.bitwidth as u32))).collect();
            let widths = &program.signatures[signature].widths;
            if !parameters.iter().map(|p| &p.1).eq(widths) || widths.iter().any(|w| *w > 128) {
                return Err(mismatch(name));
            }
            actions.push(Action {
                id: id(&action.preamble),
                signature,
                parameters,
            });
        }
        Ok(Self(actions))
    }

    pub fn decode(&self, action: &v1::Action) -> Result<Call, Status> {
        let known = (self.0.iter().find(|known| known.id == action.action_id))
            .ok_or_else(|| unknown_id("action", action.action_id))?;
        if action.params.len() != known.parameters.len() {
            return Err(Status::invalid_argument(
                "wrong number of action parameters",
            ));
        }
        let argument = |&(id, width): &(u32, u32)| {
            let given = (action.params.iter().find(|given| given.param_id == id))
                .ok_or_else(|| Status::invalid_argument(format!("parameter {id} is missing")))?;
            value(&given.value, width)
        };
        Ok(Call {
            action: known.signature,
            arguments: known
                .parameters
                .iter()
                .map(argument)
                .collect::<Result<_, _>>()?,
        })
    }

    /// `None` for an action that P4Info hides.
    pub fn encode(&self, call: &Call) -> Option<v1::Action> {
        let known = self.0.iter().find(|known| known.signature == call.action)?;
        let parameter = |(&(param_id, _), &value)| v1::action::Param {
            param_id,
            value: bytestring::encode(value),
        };
        Some(v1::Action {
            action_id: known.id,
            params: (known.parameters.iter().zip(&call.arguments).map(parameter)).collect(),
        })
    }
}
