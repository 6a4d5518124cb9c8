//! Any bytes as a message.

#![no_main]

#[expect(dead_code, reason = "each target uses one of the checks")]
#[path = "../../pcep/tests/pcep/invariants.rs"]
mod invariants;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut bytes = bytes.to_vec();
    // Most mutations would otherwise stop at the message length. A flag of the header, which the
    // codec ignores, leaves the length as it is.
    let length = (bytes.len() as u16).to_be_bytes();
    if let [0x20, _, high, low, ..] = &mut bytes[..] {
        [*high, *low] = length;
    }
    invariants::codec(&bytes);
});
