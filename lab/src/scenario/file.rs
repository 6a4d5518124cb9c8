//! The TOML of a scenario, and its mistakes by line.

use std::collections::HashMap;
use std::fmt::Display;
use std::net::{IpAddr, Ipv6Addr};
use std::num::NonZeroU32;
use std::ops::{Range, RangeInclusive};

use anyhow::{Result, bail};
use p4pcc::text::escape;
use serde::Deserialize;
use toml::{Spanned, Value};

use super::{PolicySpec, Scenario, Sid, TreeSpec};
use crate::topology::{CAPACITY, Node};

const LABELS: RangeInclusive<i64> = 0..=0xf_ffff;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default)]
    node: Vec<NodeEntry>,
    #[serde(default)]
    link: Vec<LinkEntry>,
    #[serde(default)]
    policy: Vec<PolicyEntry>,
    #[serde(default)]
    tree: Vec<TreeEntry>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct NodeEntry {
    name: Spanned<String>,
    address: Option<Spanned<String>>,
    router_id: Option<Spanned<IpAddr>>,
    sid: Option<Spanned<i64>>,
    srv6_sid: Option<Ipv6Addr>,
    replicates: Option<bool>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct LinkEntry {
    ends: Spanned<Vec<Spanned<String>>>,
    cost: Option<NonZeroU32>,
    addresses: Option<Spanned<Vec<IpAddr>>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct PolicyEntry {
    name: Spanned<String>,
    headend: Spanned<String>,
    color: Option<NonZeroU32>,
    endpoint: Spanned<String>,
    preference: Option<u32>,
    binding_sid: Option<Spanned<Value>>,
    #[serde(default)]
    srv6: bool,
    paths: Spanned<Vec<PathEntry>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PathEntry {
    weight: Option<u32>,
    segments: Spanned<Vec<Spanned<Value>>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct TreeEntry {
    name: Spanned<String>,
    root: Spanned<String>,
    leaves: Spanned<Vec<Spanned<String>>>,
    tree_id: Option<Spanned<NonZeroU32>>,
}

pub(super) fn parse(text: &str, file_name: &str) -> Result<Scenario> {
    let mut reader = Reader {
        text,
        scenario: Scenario::default(),
        claimed: HashMap::new(),
        mistakes: Vec::new(),
    };
    match toml::from_str::<File>(text) {
        Ok(file) => reader.file(file),
        Err(error) => reader.mistake(error.span().unwrap_or_default(), error.message()),
    }
    if reader.mistakes.is_empty() {
        return Ok(reader.scenario);
    }
    reader.mistakes.sort();
    let lines = reader
        .mistakes
        .iter()
        .map(|(line, cause)| format!("{file_name}:{line}: {}", escape(cause)));
    bail!(Vec::from_iter(lines).join("\n"))
}

struct Reader<'a> {
    text: &'a str,
    scenario: Scenario,
    /// What must be unique, and where it first stands.
    claimed: HashMap<String, Range<usize>>,
    mistakes: Vec<(usize, String)>,
}

impl Reader<'_> {
    fn line(&self, span: &Range<usize>) -> usize {
        self.text
            .bytes()
            .take(span.start)
            .filter(|&byte| byte == b'\n')
            .count()
            + 1
    }

    fn mistake(&mut self, span: Range<usize>, cause: impl Display) {
        self.mistakes.push((self.line(&span), cause.to_string()));
    }

    fn refuse<T>(&mut self, span: Range<usize>, cause: impl Display) -> Option<T> {
        self.mistake(span, cause);
        None
    }

    fn claim(&mut self, span: Range<usize>, what: String) -> Option<()> {
        if let Some(first) = self.claimed.get(&what) {
            return self.refuse(
                span,
                format!("{what} is on line {} already", self.line(first)),
            );
        }
        self.claimed.insert(what, span);
        Some(())
    }

    fn file(&mut self, file: File) {
        for entry in file.node {
            self.node(entry);
        }
        for entry in file.link {
            self.link(entry);
        }
        self.scenario.policies = file
            .policy
            .into_iter()
            .filter_map(|entry| self.policy(entry))
            .collect();
        self.scenario.trees = file
            .tree
            .into_iter()
            .filter_map(|entry| self.tree(entry))
            .collect();
    }

    fn name(&mut self, name: &Spanned<String>, scope: &str) -> Option<String> {
        if name.get_ref().is_empty() {
            return self.refuse(name.span(), "a name cannot be empty");
        }
        self.claim(name.span(), format!("the name {:?}{scope}", name.get_ref()))?;
        Some(name.get_ref().clone())
    }

    fn known(&mut self, span: Range<usize>, name: &str) -> Option<Node> {
        let node = self.scenario.topology.get(name).cloned();
        node.or_else(|| self.refuse(span, format!("no [[node]] has the name {name:?}")))
    }

    fn reference(&mut self, name: &Spanned<String>) -> Option<Node> {
        self.known(name.span(), name.get_ref())
    }

    fn label(&mut self, span: Range<usize>, label: i64) -> Option<u32> {
        let fitting = LABELS.contains(&label).then_some(label as u32);
        fitting.or_else(|| {
            self.refuse(
                span,
                format!(
                    "{label} is not a label, which runs from 0 to {}",
                    LABELS.end()
                ),
            )
        })
    }

    fn node(&mut self, entry: NodeEntry) -> Option<()> {
        let name = self.name(&entry.name, "")?;
        if self.scenario.topology.nodes.len() == CAPACITY {
            return self.refuse(entry.name.span(), format!("more than {CAPACITY} nodes"));
        }
        let sid = entry
            .sid
            .as_ref()
            .and_then(|sid| self.label(sid.span(), *sid.get_ref()));
        let node = self.scenario.topology.add_node(&name, 1);
        node.router_id = entry
            .router_id
            .as_ref()
            .map_or(node.router_id, |id| *id.get_ref());
        node.sid = sid.unwrap_or(node.sid);
        node.end_sid = entry.srv6_sid.unwrap_or(node.end_sid);
        node.replicates = entry.replicates.unwrap_or(true);

        let (router_id, sid) = (node.router_id, node.sid);
        self.claim(
            entry.router_id.map_or(entry.name.span(), |id| id.span()),
            format!("router id {router_id}"),
        );
        self.claim(
            entry.sid.map_or(entry.name.span(), |sid| sid.span()),
            format!("node SID {sid}"),
        );

        let address = entry.address?;
        let is_host_name = |text: &str| {
            !text.is_empty()
                && text
                    .chars()
                    .all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
        };
        let host = match address.get_ref().parse::<IpAddr>() {
            Ok(ip) => ip.to_string(),
            Err(_) if is_host_name(address.get_ref()) => address.get_ref().to_lowercase(),
            Err(_) => {
                return self.refuse(
                    address.span(),
                    "expected an IP address or a host name, without a port",
                );
            }
        };
        self.claim(address.span(), format!("address {host}"))?;
        self.scenario.addresses.insert(name, host);
        Some(())
    }

    fn link(&mut self, entry: LinkEntry) -> Option<()> {
        let span = entry.ends.span();
        let [a, b] = &entry.ends.get_ref()[..] else {
            return self.refuse(span, "a link has two ends");
        };
        let (a, b) = (self.reference(a), self.reference(b));
        let (a, b) = (a?.name, b?.name);
        if a == b {
            return self.refuse(span, format!("both ends are {a:?}"));
        }
        if self.scenario.topology.links.len() == CAPACITY {
            return self.refuse(span, format!("more than {CAPACITY} links"));
        }
        let link = self
            .scenario
            .topology
            .add_link(&a, &b, entry.cost.map_or(10, NonZeroU32::get));
        let addresses = entry.addresses?;
        match addresses.get_ref()[..] {
            [a, b] if a != b && a.is_ipv4() == b.is_ipv4() => {
                (link.ends[0].address, link.ends[1].address) = (a, b)
            }
            _ => self.mistake(
                addresses.span(),
                "expected two different addresses of one family",
            ),
        }
        Some(())
    }

    fn policy(&mut self, entry: PolicyEntry) -> Option<PolicySpec> {
        let name = self.name(&entry.name, &format!(" at {:?}", entry.headend.get_ref()));
        let headend = self.reference(&entry.headend);
        let srv6 = entry.srv6;
        let endpoint = entry.endpoint.get_ref().parse().ok().or_else(|| {
            let node = self.reference(&entry.endpoint)?;
            Some(if srv6 && node.router_id.is_ipv4() {
                node.router_id_v6()
            } else {
                node.router_id
            })
        });
        let binding_sid = entry.binding_sid.and_then(|sid| {
            let parsed = self.sid(&sid, srv6, false)?;
            let text = sid.get_ref();
            self.claim(
                sid.span(),
                format!("binding SID {text} at {:?}", entry.headend.get_ref()),
            )?;
            Some(parsed)
        });
        if entry.paths.get_ref().is_empty() {
            self.mistake(entry.paths.span(), "a policy needs a path");
        }
        let mut paths = Vec::new();
        for path in entry.paths.into_inner() {
            if path.segments.get_ref().is_empty() {
                self.mistake(path.segments.span(), "a path needs a segment");
            }
            let sids = path
                .segments
                .get_ref()
                .iter()
                .filter_map(|sid| self.sid(sid, srv6, true));
            paths.push((path.weight.unwrap_or(1), sids.collect()));
        }
        Some(PolicySpec {
            name: name?,
            headend: headend?.name,
            color: entry.color.map(NonZeroU32::get),
            endpoint: endpoint?,
            preference: entry.preference.unwrap_or(100),
            binding_sid,
            paths,
        })
    }

    fn sid(&mut self, value: &Spanned<Value>, srv6: bool, may_be_node: bool) -> Option<Sid> {
        let span = value.span();
        let address = value.get_ref().as_str().and_then(|text| text.parse().ok());
        match (value.get_ref(), address) {
            (_, Some(address)) if srv6 => Some(Sid::Srv6(address)),
            (_, Some(_)) => self.refuse(span, "an SRv6 SID needs srv6 = true"),
            (&Value::Integer(label), _) if !srv6 => self.label(span, label).map(Sid::Label),
            (Value::String(name), _) if may_be_node => {
                let node = self.known(span, name)?;
                Some(if srv6 {
                    Sid::Srv6(node.end_sid)
                } else {
                    Sid::Label(node.sid)
                })
            }
            (other, _) => self.refuse(
                span,
                format!(
                    "expected {}, found {other}",
                    if srv6 { "an SRv6 SID" } else { "a label" }
                ),
            ),
        }
    }

    fn tree(&mut self, entry: TreeEntry) -> Option<TreeSpec> {
        let at_root = format!(" at {:?}", entry.root.get_ref());
        let name = self.name(&entry.name, &at_root);
        let root = self.reference(&entry.root);
        if let Some(id) = &entry.tree_id {
            self.claim(id.span(), format!("tree id {}{at_root}", id.get_ref()));
        }
        if entry.leaves.get_ref().is_empty() {
            self.mistake(entry.leaves.span(), "a tree needs a leaf");
        }
        let mut leaves = Vec::new();
        for leaf in entry.leaves.get_ref() {
            let Some(node) = self.reference(leaf) else {
                continue;
            };
            if leaves.contains(&node.name) {
                self.mistake(leaf.span(), format!("{:?} is listed twice", node.name));
            }
            leaves.push(node.name);
        }
        let root = root?.name;
        if let Err(error) = self.scenario.topology.tree(&root, &leaves) {
            self.mistake(entry.leaves.span(), error);
        }
        Some(TreeSpec {
            name: name?,
            root,
            leaves,
            tree_id: entry.tree_id.map(|id| id.get_ref().get()),
        })
    }
}
