//! What names what in a switch, worked out from P4Info alone and not by the agent's code.

use std::collections::{BTreeSet, HashMap};

use p4runtime_proto::bytestring;
use p4runtime_proto::v1::field_match::FieldMatchType;
use p4runtime_proto::v1::{
    self, entity::Entity, packet_replication_engine_entry::Type as Engine, table_action,
};

use crate::support::*;

/// A kind of entity, and its id.
type Node = (&'static str, u128);

/// Replica instances from here up are backup branches, which need a `backup_branch` entry.
const FIRST_BACKUP: u32 = 0xc000;

pub struct Schema {
    /// The tables whose entries others name.
    tables: HashMap<u32, &'static str>,
    /// What an action's parameter names, by the ids of both.
    params: HashMap<(u32, u32), &'static str>,
}

#[derive(Default)]
pub struct Graph {
    present: BTreeSet<Node>,
    named: BTreeSet<Node>,
}

impl Graph {
    pub fn dangling(&self) -> Vec<Node> {
        self.named.difference(&self.present).copied().collect()
    }

    /// Clone sessions come from the configuration, and a group may be entered by no route yet.
    pub fn orphans(&self) -> Vec<Node> {
        let unnamed = self.present.difference(&self.named).copied();
        (unnamed.filter(|(kind, _)| !["clone", "group"].contains(kind))).collect()
    }
}

impl Schema {
    pub fn new() -> anyhow::Result<Self> {
        let (p4info, mut tables, mut params) = (p4info()?, HashMap::new(), HashMap::new());
        for table in p4info.tables.iter().flat_map(|table| &table.preamble) {
            let mut kinds = ["group", "path", "backup_branch"].into_iter();
            let kind = kinds.find(|&kind| kind == table.alias);
            tables.extend(kind.map(|kind| (table.id, kind)));
        }
        ensure!(tables.len() == 3, "the pipeline has only {tables:?}");
        for action in &p4info.actions {
            let id = action.preamble.as_ref().context("no preamble")?.id;
            for param in &action.params {
                let kind = match param.name.as_str() {
                    "group_id" => "group",
                    "path_id" | "backup_id" => "path",
                    "multicast_group" => "multicast",
                    "clone_session" => "clone",
                    _ => continue,
                };
                params.insert((id, param.id), kind);
            }
        }
        Ok(Self { tables, params })
    }

    pub fn graph<'a>(&self, entities: impl IntoIterator<Item = &'a v1::Entity>) -> Graph {
        let mut graph = Graph::default();
        for entity in entities.into_iter().flat_map(|entity| &entity.entity) {
            graph.present.extend(self.node(entity));
            graph.named.extend(self.named_by(entity));
        }
        graph.named.retain(|&(_, id)| id != 0);
        graph
    }

    fn node(&self, entity: &Entity) -> Option<Node> {
        match entity {
            Entity::TableEntry(entry) => match entry.r#match.first()?.field_match_type.as_ref()? {
                FieldMatchType::Exact(key) => Some((
                    self.tables.get(&entry.table_id)?,
                    bytestring::decode(&key.value)?,
                )),
                _ => None,
            },
            Entity::ActionProfileMember(member) => Some(("member", member.member_id.into())),
            Entity::ActionProfileGroup(group) => Some(("selector", group.group_id.into())),
            Entity::PacketReplicationEngineEntry(entry) => Some(match entry.r#type.as_ref()? {
                Engine::MulticastGroupEntry(group) => {
                    ("multicast", group.multicast_group_id.into())
                }
                Engine::CloneSessionEntry(session) => ("clone", session.session_id.into()),
            }),
            _ => None,
        }
    }

    fn named_by(&self, entity: &Entity) -> Vec<Node> {
        match entity {
            Entity::TableEntry(entry) => {
                match entry
                    .action
                    .as_ref()
                    .and_then(|action| action.r#type.as_ref())
                {
                    Some(table_action::Type::Action(action)) => self.arguments([action]),
                    Some(table_action::Type::ActionProfileActionSet(set)) => {
                        let members = set.action_profile_actions.iter();
                        self.arguments(members.flat_map(|member| &member.action))
                    }
                    Some(table_action::Type::ActionProfileGroupId(id)) => {
                        vec![("selector", (*id).into())]
                    }
                    _ => Vec::new(),
                }
            }
            Entity::ActionProfileMember(member) => self.arguments(&member.action),
            Entity::ActionProfileGroup(group) => {
                let members = group.members.iter();
                members.map(|m| ("member", m.member_id.into())).collect()
            }
            Entity::PacketReplicationEngineEntry(v1::PacketReplicationEngineEntry {
                r#type: Some(Engine::MulticastGroupEntry(group)),
            }) => {
                let instances = group.replicas.iter().map(|replica| replica.instance);
                let backups = instances.clone().filter(|&id| id >= FIRST_BACKUP);
                (instances.map(|id| ("path", id.into())))
                    .chain(backups.map(|id| ("backup_branch", id.into())))
                    .collect()
            }
            _ => Vec::new(),
        }
    }

    fn arguments<'a>(&self, actions: impl IntoIterator<Item = &'a v1::Action>) -> Vec<Node> {
        let named = |action: &'a v1::Action| {
            action.params.iter().filter_map(|param| {
                let kind = self.params.get(&(action.action_id, param.param_id))?;
                Some((*kind, bytestring::decode(&param.value)?))
            })
        };
        actions.into_iter().flat_map(named).collect()
    }
}
