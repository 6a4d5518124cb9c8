//! The fuzz targets' checks, on inputs that are the same in every run.

use p4pcc_pcep::*;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use crate::{figures, invariants};

/// The objects of a few figures under the header of the first, with a few bytes changed.
fn damaged() -> impl Strategy<Value = Vec<u8>> {
    let figures: Vec<_> = figures::all()
        .into_iter()
        .map(|figure| figure.bytes)
        .collect();
    let byte = prop_oneof![0..48u8, any::<u8>()];
    (
        vec(select(figures), 1..4),
        vec((any::<Index>(), byte), 0..4),
    )
        .prop_map(|(parts, changes)| {
            let mut bytes = parts[0][..4].to_vec();
            bytes.extend(parts.iter().flat_map(|part| &part[4..]));
            let length = bytes.len() as u16;
            bytes[2..4].copy_from_slice(&length.to_be_bytes());
            for (at, byte) in changes {
                *at.get_mut(&mut bytes) = byte;
            }
            bytes
        })
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(5440),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn damaged_messages(bytes in damaged()) {
        invariants::codec(&bytes);
    }

    /// The state file stores messages' parts in this form.
    #[test]
    fn messages_survive_json(bytes in damaged()) {
        let messages = decode(&bytes).unwrap_or_default();
        let json = serde_json::to_string(&messages).unwrap();
        prop_assert_eq!(serde_json::from_str::<Vec<Message>>(&json).unwrap(), messages);
    }

    #[test]
    fn session_scripts(opened: bool, script in vec(any::<u8>(), 0..80)) {
        let opening: &[u8] = if opened { &[0, 0xf5, 2, 0] } else { &[] };
        invariants::session(&[opening, &script].concat());
    }
}
