//! Big-endian bit strings of up to 128 bits.

/// The lowest `width` bits set.
pub fn mask(width: u32) -> u128 {
    u128::MAX.checked_shr(128 - width).unwrap_or(0)
}

/// The `width` bits that start `offset` bits into `bytes`, if there are that many.
pub fn read(bytes: &[u8], mut offset: usize, mut width: u32) -> Option<u128> {
    let mut value = 0;
    while width > 0 {
        let left = 8 - (offset % 8) as u32;
        let taken = left.min(width);
        let byte = bytes.get(offset / 8)? >> (left - taken);
        value = value << taken | u128::from(byte & 0xff >> (8 - taken));
        offset += taken as usize;
        width -= taken;
    }
    Some(value)
}

/// Packs values into bytes; the last byte is padded with zeros.
#[derive(Default)]
pub struct Writer {
    pub bytes: Vec<u8>,
    spare: u32,
}

impl Writer {
    pub fn push(&mut self, value: u128, mut width: u32) {
        while width > 0 {
            if self.spare == 0 {
                self.bytes.push(0);
                self.spare = 8;
            }
            let taken = self.spare.min(width);
            width -= taken;
            self.spare -= taken;
            let last = self.bytes.len() - 1;
            self.bytes[last] |= ((value >> width) as u8 & 0xff >> (8 - taken)) << self.spare;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unaligned_fields_survive_packing() {
        let fields = [(0x12345, 20), (5, 3), (u128::MAX - 1, 128), (1, 2)];
        let mut writer = Writer::default();
        for (value, width) in fields {
            writer.push(value, width);
        }
        assert_eq!(writer.bytes[..4], [0x12, 0x34, 0x5b, 0xff]);
        assert_eq!(writer.bytes[18..], [0xfc, 0x80]);

        let mut offset = 0;
        for (value, width) in fields {
            assert_eq!(read(&writer.bytes, offset, width), Some(value));
            offset += width as usize;
        }
        assert_eq!(read(&writer.bytes, offset, 8), None);
    }
}
