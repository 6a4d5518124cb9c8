mod faults;
mod figures;
mod invariants;
mod properties;
mod session;
mod wireshark;

fn hex(text: &str) -> Vec<u8> {
    let digits: String = text.split_whitespace().collect();
    let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
    (0..digits.len()).step_by(2).map(byte).collect()
}

/// A message of this type around these objects.
fn frame(kind: u8, objects: &str) -> Vec<u8> {
    let body = hex(objects);
    let length = u16::try_from(4 + body.len()).unwrap().to_be_bytes();
    [&[0x20, kind], &length, &body[..]].concat()
}

const OPEN: u8 = 1;
const REQUEST: u8 = 3;
const REPLY: u8 = 4;
const ERROR: u8 = 6;
const REPORT: u8 = 10;
const UPDATE: u8 = 11;
const INITIATE: u8 = 12;

/// SRP-ID 7.
const SRP: &str = "2110000c 00000000 00000007";
/// PLSP-ID 5.
const LSP: &str = "20100008 00005000";
const EMPTY_ERO: &str = "07100004";
