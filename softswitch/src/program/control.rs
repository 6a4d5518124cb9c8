//! Controls: graphs of tables and conditions.

use super::action::Body;
use super::expression::{Expression, hex};
use super::hash::Hash;
use super::layout::{Field, Layout};
use super::{Entities, Error, Packet, Result, json, position};

/// An action's name and the widths of its parameters. p4c copies an action for each table that
/// uses it; the copies share a signature.
pub struct Signature {
    pub name: String,
    pub widths: Vec<u32>,
}

/// An action, as an index into the program's signatures, with its arguments.
#[derive(Clone)]
pub struct Call {
    pub action: usize,
    pub arguments: Box<[u128]>,
}

/// One value for each key field, then the prefix length (0 in a table without an LPM field).
pub type Key = Box<[u128]>;

#[derive(Clone, Copy)]
enum Node {
    Table(usize),
    Condition(usize),
}

struct Condition {
    expression: Expression,
    if_true: Option<Node>,
    if_false: Option<Node>,
}

struct TableAction {
    action: usize,
    body: Body,
    next: Option<Node>,
}

pub struct Table {
    pub name: String,
    pub key: Vec<Field>,
    /// Which key field is matched by longest prefix; the others are exact.
    pub lpm: Option<usize>,
    pub size: usize,
    pub default: Option<Call>,
    pub entries: Vec<(Key, Call)>,
    selector: Option<Hash>,
    actions: Vec<TableAction>,
    /// Where a hit and a miss lead, when the program asks which it was.
    hit_and_miss: Option<(Option<Node>, Option<Node>)>,
    without_action: Option<Node>,
}

pub struct Control {
    /// The index of the first of `tables` among all the program's tables.
    first_table: usize,
    pub tables: Vec<Table>,
    conditions: Vec<Condition>,
    start: Option<Node>,
}

pub struct Compiler<'a> {
    pub program: &'a json::Program,
    pub layout: &'a Layout,
    pub signatures: &'a [Signature],
    pub pipeline: &'a json::Pipeline,
}

impl Compiler<'_> {
    pub fn control(&self, first_table: usize) -> Result<Control> {
        let condition = |json: &json::Conditional| {
            Ok(Condition {
                expression: Expression::compile(&json.expression, self.layout)?,
                if_true: self.node(&json.true_next)?,
                if_false: self.node(&json.false_next)?,
            })
        };
        let tables = self.pipeline.tables.iter().map(|table| self.table(table));
        let conditions = self.pipeline.conditionals.iter().map(condition);
        Ok(Control {
            first_table,
            tables: tables.collect::<Result<_>>()?,
            conditions: conditions.collect::<Result<_>>()?,
            start: self.node(&self.pipeline.init_table)?,
        })
    }

    fn node(&self, name: &Option<String>) -> Result<Option<Node>> {
        let Some(name) = name else { return Ok(None) };
        let json::Pipeline {
            tables,
            conditionals,
            ..
        } = self.pipeline;
        (position(conditionals, |c| &c.name, "condition", name).map(Node::Condition))
            .or_else(|_| position(tables, |t| &t.name, "table", name).map(Node::Table))
            .map(Some)
    }

    fn table(&self, json: &json::Table) -> Result<Table> {
        let refuse = |what: &str| Error::Unsupported(format!("{what} in table {}", json.name));
        if json.support_timeout {
            return Err(refuse("idle timeout"));
        }
        let key_field = |key: &json::Key| match (key.match_type.as_str(), &key.mask) {
            ("exact" | "lpm", None) => self.layout.field(&key.target),
            ("exact" | "lpm", Some(_)) => Err(refuse("a masked key")),
            (other, _) => Err(refuse(&format!("match kind {other}"))),
        };
        let next = |name: &str| {
            json.next_tables
                .get(name)
                .unwrap_or(&json.base_default_next)
        };
        let action = |id: &u32| {
            let (json, action) = self.action(*id)?;
            Ok(TableAction {
                action,
                body: Body::compile(json, self.program, self.layout)?,
                next: self.node(next(&json.name))?,
            })
        };
        let entry = |entry: &json::Entry| {
            let values = entry.match_key.iter().map(|field| hex(&field.key));
            let length = entry.match_key.iter().find_map(|field| field.prefix_length);
            let key = values.chain([Ok(length.unwrap_or(0).into())]);
            Ok((key.collect::<Result<_>>()?, self.call(&entry.action_entry)?))
        };
        Ok(Table {
            name: json.name.clone(),
            key: json.key.iter().map(key_field).collect::<Result<_>>()?,
            lpm: json.key.iter().position(|key| key.match_type == "lpm"),
            size: json.max_size,
            default: (json.default_entry.as_ref().map(|entry| self.call(entry))).transpose()?,
            entries: json.entries.iter().map(entry).collect::<Result<_>>()?,
            selector: (json.action_profile.as_ref().map(|name| self.selector(name))).transpose()?,
            actions: json.action_ids.iter().map(action).collect::<Result<_>>()?,
            hit_and_miss: match json.next_tables.contains_key("__HIT__") {
                true => Some((self.node(next("__HIT__"))?, self.node(next("__MISS__"))?)),
                false => None,
            },
            without_action: self.node(&json.base_default_next)?,
        })
    }

    fn selector(&self, name: &str) -> Result<Hash> {
        let profiles = &self.pipeline.action_profiles;
        match &profiles[position(profiles, |p| &p.name, "action profile", name)?].selector {
            Some(selector) => Hash::compile(selector, self.layout),
            None => Err(Error::Unsupported(format!(
                "action profile {name} without a selector"
            ))),
        }
    }

    fn action(&self, id: u32) -> Result<(&json::Action, usize)> {
        let json = (self.program.actions.iter().find(|action| action.id == id))
            .ok_or_else(|| Error::Malformed(format!("there is no action {id}")))?;
        let signature = position(self.signatures, |s| &s.name, "action", &json.name)?;
        Ok((json, signature))
    }

    fn call(&self, json: &json::ActionEntry) -> Result<Call> {
        let arguments = json.action_data.iter().map(|value| hex(value));
        Ok(Call {
            action: self.action(json.action_id)?.1,
            arguments: arguments.collect::<Result<_>>()?,
        })
    }
}

impl Control {
    pub fn run(&self, packet: &mut Packet, entities: &impl Entities) {
        packet.exited = false;
        let mut key = Vec::new();
        let mut node = self.start;
        // P4 controls have no loops; the bound ends one in a damaged file.
        for _ in 0..self.tables.len() + self.conditions.len() {
            node = match node {
                None => return,
                Some(_) if packet.exited => return,
                Some(Node::Table(index)) => self.apply(index, &mut key, packet, entities),
                Some(Node::Condition(index)) => match &self.conditions[index] {
                    condition if condition.expression.holds(&packet.slots) => condition.if_true,
                    condition => condition.if_false,
                },
            };
        }
    }

    fn apply(
        &self,
        index: usize,
        key: &mut Vec<u128>,
        packet: &mut Packet,
        entities: &impl Entities,
    ) -> Option<Node> {
        let (table, index) = (&self.tables[index], self.first_table + index);
        key.clear();
        key.extend(table.key.iter().map(|field| field.get(&packet.slots)));
        key.push(0);
        let hash = || (table.selector.as_ref()).map_or(0, |hash| hash.of(&packet.slots));
        let hit = entities.lookup(index, key, hash, packet.received_length);

        let mut next = table.without_action;
        if let Some(call) = hit.or_else(|| entities.default_action(index))
            && let Some(action) = table.actions.iter().find(|a| a.action == call.action)
        {
            action.body.run(packet, &call.arguments, entities);
            next = action.next;
        }
        match table.hit_and_miss {
            Some((on_hit, _)) if hit.is_some() => on_hit,
            Some((_, on_miss)) => on_miss,
            None => next,
        }
    }
}
