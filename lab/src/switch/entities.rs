//! A switch's content in a form that can be compared and read.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use anyhow::{Result, ensure};
use p4runtime_proto::bytestring;
use p4runtime_proto::config::P4Info;
use p4runtime_proto::v1::field_match::FieldMatchType;
use p4runtime_proto::v1::{
    self, entity::Entity, packet_replication_engine_entry as engine, replica, table_action,
};

/// Entities by their description: one line each, which starts with the table's name or with
/// `member`, `group`, `multicast` or `clone`. Padding, order and counters are left out of it.
#[derive(Clone, Default)]
pub struct Entities(BTreeMap<String, v1::Entity>);

impl Entities {
    pub(super) fn new(entities: Vec<v1::Entity>, p4info: &P4Info) -> Self {
        let tables = p4info.tables.iter().map(|table| &table.preamble);
        let actions = p4info.actions.iter().map(|action| &action.preamble);
        let profiles = p4info
            .action_profiles
            .iter()
            .map(|profile| &profile.preamble);
        let preambles = tables.chain(actions).chain(profiles).flatten();
        let names = Names(
            preambles
                .map(|named| (named.id, named.alias.as_str()))
                .collect(),
        );
        Self(
            entities
                .into_iter()
                .map(|entity| (names.entity(&entity), entity))
                .collect(),
        )
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &v1::Entity)> {
        self.0.iter().map(|(line, entity)| (line.as_str(), entity))
    }

    /// The entities whose description starts with the word `kind`.
    pub fn of(&self, kind: &str) -> Vec<v1::Entity> {
        let wanted = self
            .iter()
            .filter(|(line, _)| line.split(' ').next() == Some(kind));
        wanted.map(|(_, entity)| entity.clone()).collect()
    }

    /// Those that `other` lacks.
    pub fn minus(&self, other: &Self) -> Self {
        let mut rest = self.clone();
        rest.0.retain(|line, _| !other.0.contains_key(line));
        rest
    }

    pub fn expect(&self, expected: &Self) -> Result<()> {
        ensure!(
            self == expected,
            "the switch has in excess:\n{:?}and lacks:\n{:?}",
            self.minus(expected),
            expected.minus(self)
        );
        Ok(())
    }
}

impl PartialEq for Entities {
    fn eq(&self, other: &Self) -> bool {
        self.0.keys().eq(other.0.keys())
    }
}

impl fmt::Debug for Entities {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.keys().try_for_each(|line| writeln!(out, "  {line}"))
    }
}

struct Names<'a>(BTreeMap<u32, &'a str>);

impl Names<'_> {
    fn name(&self, id: u32) -> String {
        self.0
            .get(&id)
            .map_or_else(|| id.to_string(), |&name| name.into())
    }

    fn entity(&self, entity: &v1::Entity) -> String {
        match &entity.entity {
            Some(Entity::TableEntry(entry)) => {
                let key = by_id(
                    entry
                        .r#match
                        .iter()
                        .map(|field| (field.field_id, key(field))),
                );
                let action = entry
                    .action
                    .as_ref()
                    .and_then(|action| action.r#type.as_ref());
                let action = action
                    .map(|action| self.table_action(action))
                    .unwrap_or_default();
                format!("{} [{key}] {action}", self.name(entry.table_id))
            }
            Some(Entity::ActionProfileMember(member)) => {
                let (profile, action) = (
                    self.name(member.action_profile_id),
                    self.action(member.action.as_ref()),
                );
                format!("member {profile} {} {action}", member.member_id)
            }
            Some(Entity::ActionProfileGroup(group)) => {
                let members = weighted(
                    group
                        .members
                        .iter()
                        .map(|member| (member.member_id.to_string(), member.weight)),
                );
                format!(
                    "group {} {} {members}",
                    self.name(group.action_profile_id),
                    group.group_id
                )
            }
            Some(Entity::PacketReplicationEngineEntry(v1::PacketReplicationEngineEntry {
                r#type: Some(entry),
            })) => match entry {
                engine::Type::MulticastGroupEntry(group) => format!(
                    "multicast {} {}",
                    group.multicast_group_id,
                    replicas(&group.replicas)
                ),
                engine::Type::CloneSessionEntry(session) => format!(
                    "clone {} {}",
                    session.session_id,
                    replicas(&session.replicas)
                ),
            },
            other => format!("{other:?}"),
        }
    }

    fn table_action(&self, action: &table_action::Type) -> String {
        match action {
            table_action::Type::Action(action) => self.action(Some(action)),
            table_action::Type::ActionProfileMemberId(id) => format!("member {id}"),
            table_action::Type::ActionProfileGroupId(id) => format!("group {id}"),
            table_action::Type::ActionProfileActionSet(set) => {
                let choices = set.action_profile_actions.iter();
                weighted(choices.map(|choice| (self.action(choice.action.as_ref()), choice.weight)))
            }
        }
    }

    fn action(&self, action: Option<&v1::Action>) -> String {
        action.map_or_else(String::new, |action| {
            let params = action
                .params
                .iter()
                .map(|param| (param.param_id, value(&param.value)));
            format!("{}({})", self.name(action.action_id), by_id(params))
        })
    }
}

fn key(field: &v1::FieldMatch) -> String {
    match &field.field_match_type {
        Some(FieldMatchType::Exact(exact)) => value(&exact.value),
        Some(FieldMatchType::Lpm(lpm)) => format!("{}/{}", value(&lpm.value), lpm.prefix_len),
        other => format!("{other:?}"),
    }
}

/// Decimal up to the size of a label; addresses read better in hexadecimal.
fn value(bytes: &[u8]) -> String {
    match bytestring::decode(bytes) {
        Some(small @ ..0x10_0000) => small.to_string(),
        Some(large) => format!("{large:#x}"),
        None => format!("{bytes:02x?}"),
    }
}

fn by_id(fields: impl Iterator<Item = (u32, String)>) -> String {
    Vec::from_iter(BTreeMap::from_iter(fields).into_values()).join(", ")
}

fn weighted(choices: impl Iterator<Item = (String, i32)>) -> String {
    let mut weights = BTreeMap::<String, i32>::new();
    for (choice, weight) in choices {
        *weights.entry(choice).or_default() += weight;
    }
    let choices = weights
        .iter()
        .map(|(choice, weight)| format!("{choice}*{weight}"));
    format!("{{{}}}", Vec::from_iter(choices).join(", "))
}

fn replicas(replicas: &[v1::Replica]) -> String {
    let describe = |replica: &v1::Replica| {
        let port = match &replica.port_kind {
            Some(replica::PortKind::EgressPort(port)) => port.to_string(),
            Some(replica::PortKind::Port(port)) => value(port),
            None => "0".into(),
        };
        format!("{port}#{}", replica.instance)
    };
    let sorted: BTreeSet<_> = replicas.iter().map(describe).collect();
    format!("{{{}}}", Vec::from_iter(sorted).join(", "))
}
