use proptest::prelude::*;

use super::*;

/// Five lines, so that what a test appends starts on line 6.
const BASE: &str = "router-id = '192.0.2.1'
[[port]]
number = 1
mac = '02:00:00:00:00:01'
# Zürich
";
const NEIGHBOR: &str = "[[neighbor]]\naddress = '10.0.1.2'\nport = 1\nmac = '02:00:00:00:01:02'\n";

fn parse(more: &str) -> Result<Config, String> {
    Config::parse(&format!("{BASE}{more}"), Path::new("f")).map_err(|errors| errors.to_string())
}

fn load(bytes: &[u8]) -> Result<Config, String> {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("f");
    std::fs::write(&path, bytes).unwrap();
    let prefix = format!("{}/", directory.path().display());
    Config::load(&path).map_err(|errors| errors.to_string().replace(&prefix, ""))
}

/// One text as different editors save it.
fn encodings(text: &str) -> Vec<Vec<u8>> {
    let windows = text.replace('\n', "\r\n");
    let mut forms = vec![text.replace('\n', "\r").into_bytes()];
    for text in [
        format!("\u{feff}{windows}"),
        format!("\u{feff}{text}"),
        windows,
    ] {
        forms.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
        forms.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
        forms.push(text.into_bytes());
    }
    let marked = format!("\u{feff}{text}");
    forms.push(
        marked
            .chars()
            .map(u32::from)
            .flat_map(u32::to_le_bytes)
            .collect(),
    );
    forms
}

#[test]
fn encodings_and_line_ends_change_neither_values_nor_line_numbers() {
    let expected = parse("[[pce]]\naddress = '::1'\nname = 'Zürich'").unwrap();
    for bytes in encodings(&format!("{BASE}[[pce]]\naddress = '::1'\nname = 'Zürich'")) {
        assert_eq!(load(&bytes).unwrap(), expected);
    }
    for bytes in encodings(&format!("{BASE}\ninterface = 7\n")) {
        assert_eq!(
            load(&bytes).unwrap_err(),
            "f:7: port.interface: expected a Linux interface name, found 7"
        );
    }
}

#[test]
fn a_legacy_code_page_is_refused_with_its_line() {
    let latin1: Vec<u8> = BASE.chars().map(|c| c as u8).collect();
    assert_eq!(
        load(&latin1).unwrap_err(),
        "f: line 5 is not valid UTF-8; save the file as UTF-8"
    );
}

#[test]
fn macs_are_read_as_vendors_print_them() {
    let mac = |text| {
        parse(&format!("[[port]]\nnumber = 2\nmac = '{text}'")).map(|config| config.ports[1].mac)
    };
    for text in [
        "02:ab:0c:00:00:1f",
        "02-AB-0C-00-00-1F",
        "02ab.0C00.001f",
        "02ab-0c00-001f",
        "02ab0c-00001f",
        "02AB0C00001F",
        "2:ab:c:0:0:1f",
        " 02.ab.0c.00.00.1f ",
    ] {
        assert_eq!(mac(text), Ok(Mac([2, 0xab, 0xc, 0, 0, 0x1f])), "{text}");
    }
    for text in [
        "02:ab:0c:00:00",
        "2ab.c00.1f",
        "02:ab:0c:00:00:+f",
        "02:ab:0c:00:00:",
        "01:00:5e:00:00:01",
        "000000000000",
    ] {
        assert!(
            mac(text)
                .unwrap_err()
                .starts_with("f:8: port.mac: expected a"),
            "{text}"
        );
    }
}

#[test]
fn a_pce_is_an_address_or_a_name_with_or_without_a_port() {
    let pce = |text| {
        parse(&format!("[[pce]]\naddress = '{text}'"))
            .map(|config| config.pces[0].address.to_string())
    };
    for (text, expected) in [
        ("192.0.2.7", "192.0.2.7:4189"),
        ("192.0.2.7:14189", "192.0.2.7:14189"),
        ("2001:DB8::7", "[2001:db8::7]:4189"),
        ("[2001:db8::7]", "[2001:db8::7]:4189"),
        ("[2001:db8::7]:1", "[2001:db8::7]:1"),
        ("PCE-1.example.net", "pce-1.example.net:4189"),
        ("lab_pce:80", "lab_pce:80"),
    ] {
        assert_eq!(pce(text).unwrap(), expected);
    }
    for text in [
        "",
        "192.0.2",
        "192.0.2.256",
        "pce:0",
        "pce:65536",
        "pce:",
        "tcp://pce",
        "a b",
        "[pce]",
    ] {
        assert!(
            pce(text)
                .unwrap_err()
                .starts_with("f:7: pce.address: expected"),
            "{text}"
        );
    }
}

#[test]
fn times_and_rates_take_units() {
    for (value, millis) in [
        ("3", 3000),
        ("0.25", 250),
        ("'250ms'", 250),
        ("'1.5 s'", 1500),
        ("'2m'", 120_000),
    ] {
        let config = parse(&format!("[forwarding]\nhold-time = {value}")).unwrap();
        assert_eq!(config.forwarding.hold_time, Duration::from_millis(millis));
    }
    for value in ["-1", "nan", "inf", "'1,5s'", "'2 days'", "'9000h'"] {
        assert!(
            parse(&format!("[forwarding]\nhold-time = {value}")).is_err(),
            "{value}"
        );
    }
    assert_eq!(scalar::parse_bandwidth("2.5Gbps"), Some(2_500_000_000));
    assert_eq!(scalar::parse_bandwidth("1MBps"), None);
}

#[track_caller]
fn assert_mistakes(cases: &[(&str, &str)]) {
    for (text, expected) in cases {
        let error = parse(text).unwrap_err();
        assert!(
            error.starts_with(expected) && !error.contains('\n'),
            "{error}\nis not\n{expected}"
        );
    }
}

#[test]
fn unknown_keys_are_named() {
    assert_mistakes(&[
        (
            "[switch]\ndevice_id = 1",
            "f:7: switch.device_id: unknown key; did you mean `device-id`?",
        ),
        (
            "[[neighbour]]",
            "f:6: neighbour: unknown key; did you mean `neighbor`?",
        ),
        (
            "[log]\n\nlevel = 1",
            "f:8: log.level: unknown key; this table has format",
        ),
        (
            "[log]\n\"\\u001b[2J\" = 1",
            "f:7: log.\\u{1b}[2J: unknown key",
        ),
    ]);
}

#[test]
fn what_pasting_leaves_behind_is_named() {
    for (text, expected) in [
        (
            "[log]\nformat = “json”",
            "(the line has typographic quotes or a no-break space)",
        ),
        ("```", "(the line is a Markdown code fence)"),
        (
            "interface-id = '7'",
            "f:6: port.interface-id: write the number 7 without quotes",
        ),
    ] {
        let error = parse(text).unwrap_err();
        assert!(error.ends_with(expected), "{error}");
    }
}

#[test]
fn dangling_references_are_named() {
    assert_mistakes(&[
        (
            &NEIGHBOR.replace("port = 1", "port = 9"),
            "f:8: neighbor.port: no [[port]] has the number 9",
        ),
        (
            "[[route]]\nprefix = '::/0'\nvia = [\n'::2']",
            "f:9: route.via: no [[neighbor]] has the address ::2",
        ),
        (
            "[[mpls.adjacency-sid]]\nlabel = 15000\nvia = '::2'",
            "f:8: mpls.adjacency-sid.via: no [[neighbor]]",
        ),
        (
            "[[mpls.prefix-sid]]\nprefix = '::1/128'\nindex = 1\nvia = '::2'",
            "f:9: mpls.prefix-sid.via: no [[neighbor]]",
        ),
        (
            "[[mpls.prefix-sid]]\nprefix = '::1/128'\nindex = 8000",
            "f:8: mpls.prefix-sid.index: 8000 is beyond the SRGB",
        ),
        (
            "[[multicast.receiver]]\nports = [1, 2]",
            "f:7: multicast.receiver.ports: no [[port]] has the number 2",
        ),
        (
            "[[neighbor]]\naddress = '10.0.1.2'\nport = 1",
            "f:6: neighbor.mac: missing, and port 1 has no IPv4 address",
        ),
        (
            "[switch.tls]\nca = 'no such file'",
            "f:7: switch.tls.ca: cannot read the file",
        ),
    ]);
}

#[test]
fn duplicates_name_both_lines() {
    let twice = |text: &str| text.repeat(2);
    let policy = "[[policy]]\nname = 'a'\ncolor = 1\nendpoint = '::9'\ncandidate-path = { dynamic = true }\n";
    assert_mistakes(&[
        (
            "[[port]]\nnumber = 1\nmac = '020000000002'",
            "f:7: port.number: 1 is already used on line 3",
        ),
        (
            &twice(NEIGHBOR),
            "f:11: neighbor.address: 10.0.1.2 is already used on line 7",
        ),
        (
            "[[pce]]\naddress = 'pce'\n[[pce]]\naddress = 'PCE:4189'",
            "f:9: pce.address: pce:4189 is already used on line 7",
        ),
        (
            &twice("[[route]]\nprefix = '::/0'\ncolor = 1\nendpoint = '::9'\n"),
            "f:11: route.prefix: ::/0 is already used on line 7",
        ),
        (
            &(policy.to_owned() + &policy.replace("'a'", "'b'")),
            "f:13: policy.color: color 1 to ::9 is already used on line 8",
        ),
        (
            &(policy.to_owned() + &policy.replace("= 1", "= 2")),
            "f:12: policy.name: a is already used on line 7",
        ),
        ("number = 2", "f:6: number: duplicate key"),
    ]);
}

#[test]
fn one_run_finds_every_mistake_in_order() {
    let error = parse("[log]\nformat = 1\n[[pce]]\n[limits]\nmsd = 13").unwrap_err();
    let expected = r#"f:7: log.format: expected "text" or "json", found 1
f:8: pce.address: missing
f:10: limits.msd: expected a number from 1 to 12, found 13"#;
    assert_eq!(error, expected);
}

#[test]
fn a_secret_shows_neither_in_mistakes_nor_in_debug_output() {
    let long = format!("md5-key = '{}'", "8675309".repeat(12));
    for line in [
        "md5-key = '8675309'",
        "md5-key = 8675309",
        "md5-key = '8675309",
        "md5_key = '8675309'",
        "md5-key-file = '8675309'",
        &long,
    ] {
        let outcome = format!("{:?}", parse(&format!("[[pce]]\naddress = 'pce'\n{line}")));
        assert!(
            outcome.contains("md5") && !outcome.contains("8675309"),
            "{outcome}"
        );
    }
}

#[test]
fn a_profile_is_the_targets_with_overrides() {
    let config = parse("[switch]\ntarget = 'stratum-tofino'\nprofile.group-size = 64").unwrap();
    let expected = Profile {
        group_size: 64,
        ..Target::StratumTofino.profile()
    };
    assert_eq!(config.switch.profile, expected);
}

#[test]
fn sticky_flows_need_members() {
    let sticky = "[forwarding]\nbalance = 'sticky'\n";
    assert!(parse("").unwrap().switch.profile.is_one_shot());
    assert!(!parse(sticky).unwrap().switch.profile.is_one_shot());
    let both = format!("{sticky}[switch.profile]\ngroups = 'one-shot'");
    assert_mistakes(&[(&both, "f:9: switch.profile.groups: must be \"members\"")]);
}

proptest! {
    #[test]
    fn no_file_panics(changes in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..6)) {
        let mut bytes = format!("{BASE}{NEIGHBOR}").into_bytes();
        for (index, byte) in changes {
            *index.get_mut(&mut bytes) = byte;
        }
        if let Ok(text) = crate::text::decode(&bytes)
            && let Err(errors) = Config::parse(&text, Path::new("f"))
        {
            prop_assert!(errors.to_string().starts_with("f:"));
        }
    }
}
