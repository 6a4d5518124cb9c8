use super::*;
use crate::packet::{ip, ip6};

const NODES: &str = "[[node]]\nname = 'a'\n[[node]]\nname = 'b'\n";
const DEMO: &str = include_str!("../../scenarios/demo.toml");

fn mistakes(rest: &str) -> String {
    Scenario::parse(&format!("{NODES}{rest}"), "s")
        .unwrap_err()
        .to_string()
}

#[test]
fn names_stand_for_sids_of_the_policys_kind() {
    let policy = |keys: &str| {
        let text = format!("{NODES}[[policy]]\nname = 'p'\nheadend = 'a'\nendpoint = 'b'\n{keys}");
        Scenario::parse(&text, "s").unwrap().policies.remove(0)
    };
    let mpls = policy("paths = [{ segments = [17, 'b'] }]");
    assert_eq!(mpls.paths, [(1, vec![Sid::Label(17), Sid::Label(16_002)])]);
    assert_eq!(mpls.endpoint, ip("192.0.2.2"));

    let srv6 = policy("srv6 = true\npaths = [{ weight = 0, segments = ['b', 'fc00::1'] }]");
    let sids = ["2001:db8:1002::", "fc00::1"].map(|sid| Sid::Srv6(ip6(sid)));
    assert_eq!(srv6.paths, [(0, sids.to_vec())]);
    assert_eq!(srv6.endpoint, ip("2001:db8::2"));
}

#[test]
fn each_mistake_names_its_line() {
    let policy = "[[policy]]\nname = 'p'\nheadend = 'a'\nendpoint = 'b'\n";
    for (rest, expected) in [
        ("colour = 1", "s:5: unknown field `colour`"),
        (
            "[[node]]\nname = 'a'",
            "s:6: the name \"a\" is on line 2 already",
        ),
        (
            "router-id = '192.0.2.1'",
            "s:5: router id 192.0.2.1 is on line 2 already",
        ),
        (
            "address = 'host:4189'",
            "s:5: expected an IP address or a host name",
        ),
        (
            "[[link]]\nends = ['a', 'z']",
            "s:6: no [[node]] has the name \"z\"",
        ),
        (
            "[[link]]\nends = ['a', 'b', 'a']",
            "s:6: a link has two ends",
        ),
        (
            "[[link]]\nends = ['a', 'b']\ncost = 0",
            "s:7: invalid value",
        ),
        (
            "[[tree]]\nname = 't'\nroot = 'a'\nleaves = ['b']",
            "s:8: no path from \"a\" to \"b\"",
        ),
        (&format!("{policy}paths = []"), "s:9: a policy needs a path"),
        (
            &format!("{policy}paths = [{{ segments = [\n1048576] }}]"),
            "s:10: 1048576 is not a label",
        ),
        (
            &format!("{policy}paths = [{{ segments = ['::1'] }}]"),
            "s:9: an SRv6 SID needs srv6 = true",
        ),
        ("\"\\u001b[2J\" = 1", "s:5: unknown field `\\u{1b}[2J`"),
    ] {
        let found = mistakes(rest);
        assert!(found.starts_with(expected), "{rest}: {found}");
    }
    assert_eq!(mistakes("[[link]]\nends = ['x',\n'y']").lines().count(), 2);
}

#[test]
fn a_file_loads_as_windows_saves_it() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let text = format!("\u{feff}{}", DEMO.replace('\n', "\r\n"));
    let utf16 = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [text.into_bytes(), utf16] {
        std::fs::write(&file, bytes).unwrap();
        assert_eq!(
            Scenario::load(file.path()).unwrap(),
            Scenario::parse(DEMO, "demo").unwrap()
        );
    }
}

#[test]
fn sessions_are_told_apart_by_their_address() {
    let scenario = Scenario::parse(&format!("{NODES}address = 'localhost'"), "s").unwrap();
    let name = |peer| scenario.node_at(ip(peer)).map(|node| node.name.as_str());
    assert_eq!(name("192.0.2.1"), Some("a"));
    assert_eq!(name("127.0.0.1"), Some("b"));
    assert_eq!(name("192.0.2.2"), None);
}

#[test]
fn the_manuals_example_loads() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/lab.md");
    let page = std::fs::read_to_string(path).unwrap();
    let (_, rest) = page.split_once("```toml\n").unwrap();
    let scenario = Scenario::parse(rest.split("```").next().unwrap(), "lab.md").unwrap();
    assert_eq!(scenario.trees[0].leaves, ["b", "c"]);
}

#[test]
fn the_shipped_scenarios_load() {
    let headend = Scenario::parse(include_str!("../../scenarios/headend.toml"), "headend").unwrap();
    assert_eq!(headend.policies[0].binding_sid, Some(Sid::Label(100_100)));
    assert_eq!(
        Scenario::parse(DEMO, "demo").unwrap().trees[0].leaves,
        ["d", "e", "f"]
    );
}
