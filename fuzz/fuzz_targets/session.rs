//! Any sequence of input, time and calls to a session.

#![no_main]

#[expect(dead_code, reason = "each target uses one of the checks")]
#[path = "../../pcep/tests/pcep/invariants.rs"]
mod invariants;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| invariants::session(bytes));
