//! Match keys, to and from P4Runtime.

use p4runtime_proto::config::match_field::{Match, MatchType};
use p4runtime_proto::v1::field_match::{Exact, FieldMatchType, Lpm};
use p4runtime_proto::{bytestring, config, v1};
use tonic::Status;

use super::schema;
use crate::bits;
use crate::program::{self, Key};

/// A table's key fields.
pub struct KeyFormat {
    /// The id and width of each field.
    fields: Vec<(u32, u32)>,
    lpm: Option<usize>,
}

impl KeyFormat {
    /// A table that P4Info hides has no `info`, and no ids.
    pub fn new(table: &program::Table, info: Option<&config::Table>) -> program::Result<Self> {
        let mut fields: Vec<_> = table.key.iter().map(|field| (0, field.width)).collect();
        if let Some(info) = info {
            let kind = |index| match table.lpm == Some(index) {
                true => Some(Match::MatchType(MatchType::Lpm.into())),
                false => Some(Match::MatchType(MatchType::Exact.into())),
            };
            let compiled = (fields.iter().enumerate()).map(|(index, field)| (field.1, kind(index)));
            let declared = info.match_fields.iter();
            if !compiled.eq(declared.map(|field| (field.bitwidth as u32, field.r#match.clone()))) {
                return Err(schema::mismatch(&table.name));
            }
            for (field, declared) in fields.iter_mut().zip(&info.match_fields) {
                field.0 = declared.id;
            }
        }
        Ok(Self {
            fields,
            lpm: table.lpm,
        })
    }

    /// Turns a packet's key, or a longer prefix of it, into the key of its prefix of `length` bits.
    pub fn shorten(&self, key: &mut [u128], length: u128) {
        if let Some(index) = self.lpm {
            key[index] &= !bits::mask(self.fields[index].1.saturating_sub(length as u32));
            key[self.fields.len()] = length;
        }
    }

    pub fn decode(&self, entry: &v1::TableEntry) -> Result<Key, Status> {
        let invalid = |why: &str| Err(Status::invalid_argument(why));
        let mut key = vec![0; self.fields.len() + 1];
        let mut found = 0;
        for (index, &(id, width)) in self.fields.iter().enumerate() {
            let is_lpm = self.lpm == Some(index);
            let Some(given) = entry.r#match.iter().find(|given| given.field_id == id) else {
                if is_lpm {
                    continue;
                }
                return invalid("an exact match field is missing");
            };
            found += 1;
            match &given.field_match_type {
                Some(FieldMatchType::Exact(exact)) if !is_lpm => {
                    key[index] = schema::value(&exact.value, width)?;
                }
                Some(FieldMatchType::Lpm(lpm)) if is_lpm => {
                    key[index] = schema::value(&lpm.value, width)?;
                    let length = lpm.prefix_len as u32;
                    if !(1..=width).contains(&length) {
                        return invalid("prefix length out of range; for 0, omit the field");
                    }
                    if key[index] & bits::mask(width - length) != 0 {
                        return invalid("bits are set beyond the prefix length");
                    }
                    key[self.fields.len()] = length.into();
                }
                _ => return invalid("wrong match kind"),
            }
        }
        if found != entry.r#match.len() {
            return invalid("unknown or repeated match field");
        }
        if entry.priority > 0 {
            return invalid("this table takes no priority");
        }
        Ok(key.into())
    }

    pub fn encode(&self, key: &[u128]) -> Vec<v1::FieldMatch> {
        let prefix_len = prefix_length(key) as i32;
        let field = |(index, (&(field_id, _), &value))| {
            let value = bytestring::encode(value);
            let kind = match self.lpm == Some(index) {
                false => FieldMatchType::Exact(Exact { value }),
                true if prefix_len == 0 => return None,
                true => FieldMatchType::Lpm(Lpm { value, prefix_len }),
            };
            Some(v1::FieldMatch {
                field_id,
                field_match_type: Some(kind),
            })
        };
        self.fields
            .iter()
            .zip(key)
            .enumerate()
            .filter_map(field)
            .collect()
    }
}

pub fn prefix_length(key: &[u128]) -> u128 {
    key.last().copied().unwrap_or(0)
}
