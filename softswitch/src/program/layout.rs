//! Where each field lives. A packet's headers and metadata are one array of 128-bit slots.

use std::ops::Range;

use serde_json::Value;

use super::{Error, Result, json, position};
use crate::bits;

#[derive(Clone, Copy)]
pub struct Field {
    pub slot: usize,
    pub width: u32,
    /// The slot that says whether the field's header is valid.
    pub valid: usize,
}

impl Field {
    pub fn get(self, slots: &[u128]) -> u128 {
        slots[self.slot]
    }

    pub fn set(self, slots: &mut [u128], value: u128) {
        slots[self.slot] = value & bits::mask(self.width);
    }
}

/// A validity slot followed by one slot for each field.
#[derive(Clone)]
pub struct Header {
    pub valid: usize,
    pub widths: Vec<u32>,
    pub bytes: usize,
}

impl Header {
    pub fn fields(&self) -> Range<usize> {
        self.valid + 1..self.valid + 1 + self.widths.len()
    }

    /// Fills the header from the start of `data` and returns the rest, if there is enough.
    pub fn extract<'a>(&self, data: &'a [u8], slots: &mut [u128]) -> Option<&'a [u8]> {
        let (data, rest) = data.split_at_checked(self.bytes)?;
        let mut offset = 0;
        for (slot, &width) in slots[self.fields()].iter_mut().zip(&self.widths) {
            *slot = bits::read(data, offset, width)?;
            offset += width as usize;
        }
        slots[self.valid] = 1;
        Some(rest)
    }

    pub fn copy(&self, from: &Self, slots: &mut [u128]) {
        slots.copy_within(from.valid..from.fields().end, self.valid);
    }

    pub fn emit(&self, slots: &[u128], out: &mut bits::Writer) {
        if slots[self.valid] != 0 {
            for (&value, &width) in slots[self.fields()].iter().zip(&self.widths) {
                out.push(value, width);
            }
        }
    }
}

#[derive(Clone)]
pub struct Stack {
    pub headers: Vec<Header>,
    /// The slot that holds `nextIndex`.
    pub next: usize,
}

impl Stack {
    pub fn has_type_of(&self, other: &Self) -> bool {
        self.headers.len() == other.headers.len()
            && self.headers[0].widths == other.headers[0].widths
    }

    pub fn copy(&self, from: &Self, slots: &mut [u128]) {
        for (header, source) in self.headers.iter().zip(&from.headers) {
            header.copy(source, slots);
        }
        slots[self.next] = slots[from.next];
    }

    pub fn push_front(&self, slots: &mut [u128], count: usize) {
        shift(self.headers.iter().rev(), slots, count);
        let next = (slots[self.next] as usize).saturating_add(count);
        slots[self.next] = next.min(self.headers.len()) as u128;
    }

    pub fn pop_front(&self, slots: &mut [u128], count: usize) {
        shift(self.headers.iter(), slots, count);
        slots[self.next] = slots[self.next].saturating_sub(count as u128);
    }
}

/// Gives each header the content of the one `count` places after it; the last become invalid.
fn shift<'a>(headers: impl Iterator<Item = &'a Header> + Clone, slots: &mut [u128], count: usize) {
    let mut sources = headers.clone().skip(count);
    for header in headers {
        match sources.next() {
            Some(source) => header.copy(source, slots),
            None => slots[header.valid] = 0,
        }
    }
}

struct Instance {
    name: String,
    id: u32,
    field_names: Vec<String>,
    header: Header,
}

/// Resolves names to slots while a program is compiled.
#[derive(Default)]
pub struct Layout {
    instances: Vec<Instance>,
    stacks: Vec<(String, Stack)>,
    /// The slots of a packet before parsing: all zero, with metadata valid.
    pub blank: Vec<u128>,
    pub metadata: Vec<Range<usize>>,
}

impl Layout {
    pub fn new(program: &json::Program) -> Result<Self> {
        let mut layout = Self::default();
        for header in &program.headers {
            let types = &program.header_types;
            let index = position(types, |t| &t.name, "header type", &header.header_type)?;
            layout.add_header(header, &types[index])?;
        }
        for stack in &program.header_stacks {
            layout.add_stack(stack)?;
        }
        Ok(layout)
    }

    fn add_header(&mut self, json: &json::Header, header_type: &json::HeaderType) -> Result<()> {
        let (mut field_names, mut widths) = (Vec::new(), Vec::new());
        for field in &header_type.fields {
            let name = field[0].as_str().unwrap_or_default();
            let refuse = |what| Error::Unsupported(format!("{what} field {}.{name}", json.name));
            if field[2] == true {
                return Err(refuse("signed"));
            }
            widths.push(match field[1].as_u64() {
                Some(width @ 0..=128) => width as u32,
                Some(_) => return Err(refuse("more than 128 bits in")),
                None => return Err(refuse("varbit")),
            });
            field_names.push(name.to_owned());
        }
        let header = Header {
            valid: self.blank.len(),
            bytes: widths.iter().sum::<u32>().div_ceil(8) as usize,
            widths,
        };
        self.blank.push(json.metadata.into());
        self.blank.resize(header.fields().end, 0);
        if json.metadata {
            self.metadata.push(header.fields());
        }
        self.instances.push(Instance {
            name: json.name.clone(),
            id: json.id,
            field_names,
            header,
        });
        Ok(())
    }

    fn add_stack(&mut self, json: &json::HeaderStack) -> Result<()> {
        let malformed = || Error::Malformed(format!("header stack {}", json.name));
        let element = |id: &u32| self.instances.iter().find(|i| i.id == *id);
        let headers: Vec<Header> = (json.header_ids.iter())
            .map(|id| Ok(element(id).ok_or_else(malformed)?.header.clone()))
            .collect::<Result<_>>()?;
        if headers.is_empty() || headers.iter().any(|h| h.widths != headers[0].widths) {
            return Err(malformed());
        }
        let next = self.blank.len();
        self.blank.push(0);
        self.stacks
            .push((json.name.clone(), Stack { headers, next }));
        Ok(())
    }

    fn instance(&self, name: &str) -> Result<&Instance> {
        Ok(&self.instances[position(&self.instances, |i| &i.name, "header", name)?])
    }

    pub fn header(&self, name: &str) -> Result<Header> {
        Ok(self.instance(name)?.header.clone())
    }

    pub fn stack(&self, name: &str) -> Result<Stack> {
        let index = position(&self.stacks, |s| &s.0, "header stack", name)?;
        Ok(self.stacks[index].1.clone())
    }

    pub fn named(&self, header: &str, field: &str) -> Result<Field> {
        let instance = self.instance(header)?;
        let valid = instance.header.valid;
        let (slot, width) = if field == "$valid$" {
            (valid, 1)
        } else {
            let index = position(&instance.field_names, |name| name, "field", field)?;
            (valid + 1 + index, instance.header.widths[index])
        };
        Ok(Field { slot, width, valid })
    }

    /// The field that `[header, field]` names.
    pub fn field(&self, reference: &Value) -> Result<Field> {
        self.named(text(&reference[0])?, text(&reference[1])?)
    }

    /// The stack that `[stack, field]` names, and that field of its first element.
    pub fn stack_field(&self, reference: &Value) -> Result<(Stack, Field)> {
        let stack = self.stack(text(&reference[0])?)?;
        let first = (self.instances.iter())
            .find(|instance| instance.header.valid == stack.headers[0].valid)
            .map_or("", |instance| &instance.name);
        Ok((stack, self.named(first, text(&reference[1])?)?))
    }
}

pub fn text(value: &Value) -> Result<&str> {
    (value.as_str()).ok_or_else(|| Error::Malformed(format!("{value} is not a string")))
}
