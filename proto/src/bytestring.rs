//! Unsigned integers as P4Runtime carries them: big-endian strings of any length.

/// The canonical form, which is the shortest that is not empty.
pub fn encode(value: u128) -> Vec<u8> {
    let padding = (value.leading_zeros() / 8).min(15) as usize;
    value.to_be_bytes()[padding..].to_vec()
}

/// The value of a string, padded or not; `None` if it is empty or exceeds 128 bits.
pub fn decode(bytes: &[u8]) -> Option<u128> {
    if bytes.is_empty() {
        return None;
    }
    bytes.iter().try_fold(0u128, |value, &byte| {
        (value >> 120 == 0).then(|| value << 8 | u128::from(byte))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn encoding_is_shortest_but_never_empty() {
        for (value, bytes) in [
            (0, &[0][..]),
            (255, &[255]),
            (256, &[1, 0]),
            (u128::MAX, &[255; 16]),
        ] {
            assert_eq!(encode(value), bytes);
            assert_eq!(decode(bytes), Some(value));
        }
    }

    #[test]
    fn decoding_allows_padding_but_not_overflow() {
        assert_eq!(decode(&[&[0; 20][..], &[1, 2]].concat()), Some(258));
        assert_eq!(decode(&[1; 17]), None);
        assert_eq!(decode(&[]), None);
    }
}
