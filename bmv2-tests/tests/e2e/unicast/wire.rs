//! Messages written word by word from the standards' figures, without our codec.

pub const PCINITIATE: u8 = 12;
pub const PCUPD: u8 = 11;

/// An object class.
pub const PATH_ATTRIB: u8 = 45;

/// The endpoint, 192.0.2.9, and the headend.
pub const ENDPOINT: u32 = 0xc000_0209;
pub const ROUTER_ID: u32 = 0xc000_0201;

pub fn bytes(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

pub fn contains(haystack: &[u8], words: &[u32]) -> bool {
    let needle = bytes(words);
    haystack
        .windows(needle.len())
        .any(|window| window == needle)
}

pub fn message(kind: u8, objects: &[Vec<u32>]) -> Vec<u8> {
    let body = objects.concat();
    let header = 0x2000_0000 | u32::from(kind) << 16 | (4 + 4 * body.len() as u32);
    bytes(&[vec![header], body].concat())
}

/// Of Object-Type 1, with the P flag clear.
pub fn object(class: u32, body: &[u32]) -> Vec<u32> {
    [
        &[class << 24 | 0x10_0000 | (4 + 4 * body.len() as u32)],
        body,
    ]
    .concat()
}

pub fn with_p_flag(mut object: Vec<u32>) -> Vec<u32> {
    object[0] |= 0x2_0000;
    object
}

pub fn tlv(kind: u32, value: &[u32]) -> Vec<u32> {
    [&[kind << 16 | (4 * value.len() as u32)], value].concat()
}

/// With path setup type SR-MPLS.
pub fn srp(id: u32) -> Vec<u32> {
    object(33, &[0, id, 0x001c_0004, 1])
}

/// With the A and D flags.
pub fn lsp(plsp_id: u32, name: &[u8; 4]) -> Vec<u32> {
    object(
        32,
        &[plsp_id << 12 | 9, 0x0011_0004, u32::from_be_bytes(*name)],
    )
}

/// The SR Policy association. `id` is the Protocol-Origin, ASN, originator and discriminator.
pub fn association(color: u32, id: [u32; 4], preference: u32) -> Vec<u32> {
    let [origin, asn, originator, discriminator] = id;
    let body = [
        vec![0, 0x0006_0001, ROUTER_ID],
        tlv(31, &[color, ENDPOINT]),
        tlv(57, &[origin << 24, asn, 0, 0, 0, originator, discriminator]),
        tlv(59, &[preference]),
    ];
    object(40, &body.concat())
}

pub fn path_attrib(flags: u32, id: u32, tlvs: &[Vec<u32>]) -> Vec<u32> {
    object(
        PATH_ATTRIB.into(),
        &[vec![flags, id], tlvs.concat()].concat(),
    )
}

pub fn ero(labels: &[u32]) -> Vec<u32> {
    object(
        7,
        &Vec::from_iter(labels.iter().flat_map(|label| [0x2408_0009, label << 12])),
    )
}

/// The class of each object in a session's bytes.
pub fn classes(mut stream: &[u8]) -> Vec<u8> {
    let length = |header: &[u8]| usize::from(u16::from_be_bytes([header[2], header[3]]));
    let mut classes = Vec::new();
    while !stream.is_empty() {
        let mut objects = &stream[4..length(stream)];
        while !objects.is_empty() {
            classes.push(objects[0]);
            objects = &objects[length(objects)..];
        }
        stream = &stream[length(stream)..];
    }
    classes
}
