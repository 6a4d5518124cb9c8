//! An outside opinion on what we send.

use std::io::Write;
use std::process::{Command, Stdio};

use crate::figures;

/// Wireshark 4 fails on these as the RFCs draw them: on the association range, which we never
/// send, and on the IPv6 Extended Tunnel ID, which it reads as an integer.
const BEYOND_WIRESHARK: [&str; 2] = ["RFC 8697 figure 2", "RFC 8231 §7.3.1, IPv6"];

/// A pcap record of an IPv4 packet with a TCP segment to port 4189.
fn packet(source_port: u16, payload: &[u8]) -> Vec<u8> {
    let length = 40 + payload.len() as u32;
    let headers = crate::hex(&format!(
        "4500{length:04x} 00000000 40060000 c0000201 c0000264 \
         {source_port:04x}105d 00000001 00000001 5018ffff 00000000"
    ));
    let record = [0, 0, length, length].map(u32::to_be_bytes);
    [record.as_flattened(), &headers, payload].concat()
}

#[test]
fn tshark_finds_nothing_malformed() {
    let mut figures = figures::all();
    figures.retain(|figure| !BEYOND_WIRESHARK.contains(&figure.source));
    let mut pcap = crate::hex("a1b2c3d4 00020004 00000000 00000000 0000ffff 00000065");
    for (port, figure) in (50000..).zip(&figures) {
        let mut bytes = Vec::new();
        figure.message.encode(&mut bytes).unwrap();
        pcap.extend(packet(port, &bytes));
    }
    let tshark = Command::new("tshark")
        .args("-n -r - -T fields -e pcep.msg -e _ws.malformed -e _ws.expert.message".split(' '))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn();
    let Ok(mut tshark) = tshark else {
        writeln!(std::io::stderr(), "SKIPPED: tshark is not installed").unwrap();
        return;
    };
    let mut input = tshark.stdin.take().unwrap();
    let writer = std::thread::spawn(move || input.write_all(&pcap));
    let output = String::from_utf8(tshark.wait_with_output().unwrap().stdout).unwrap();
    writer.join().unwrap().unwrap();

    assert_eq!(output.lines().count(), figures.len());
    let complaints: Vec<_> = (figures.iter().zip(output.lines()))
        .filter(|(figure, line)| !line.starts_with(&format!("{}\t\t", figure.bytes[1])))
        .map(|(figure, line)| format!("{}: {line}", figure.source))
        .collect();
    assert!(complaints.is_empty(), "{complaints:#?}");
}
