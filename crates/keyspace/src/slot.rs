//! The hash slots of Redis Cluster.

use crc::{CRC_16_XMODEM, Crc, Table};
use memchr::memchr;

static CRC16: Crc<u16, Table<16>> = Crc::<u16, Table<16>>::new(&CRC_16_XMODEM);

/// The checksum of `bytes`, and whether one of them is `{`.
///
/// This is on the way of every command in a cluster, and keys are short, so it goes eight bytes at a
/// time from the start. The checksum begins at zero, so zeros can fill up the first word.
#[inline(always)]
fn checksum(bytes: &[u8]) -> (u16, bool) {
    const ONES: u64 = u64::MAX / 0xff;
    let (head, words) = bytes.as_rchunks::<8>();
    let step = |(sum, braces): (u16, u64), word: &[u8; 8]| {
        let (first, rest) = (u16::from_be_bytes([word[0], word[1]]) ^ sum, &word[2..]);
        let tables = CRC16.table();
        let rest = rest.iter().zip(tables[..6].iter().rev());
        let sum = rest.fold(0, |sum, (&byte, table)| sum ^ table[usize::from(byte)])
            ^ tables[7][usize::from(first >> 8)]
            ^ tables[6][usize::from(first & 0xff)];
        let others = u64::from_ne_bytes(*word) ^ (ONES * u64::from(b'{'));
        (sum, braces | (others.wrapping_sub(ONES) & !others))
    };
    let padded_head = || match bytes.first_chunk() {
        Some(&first) => u64::from_be_bytes(first) >> (64 - 8 * head.len()),
        None => head.iter().fold(0, |word, &byte| word << 8 | u64::from(byte)),
    };
    let start = if head.is_empty() { (0, 0) } else { step((0, 0), &padded_head().to_be_bytes()) };
    let (sum, braces) = words.iter().fold(start, step);
    (sum, braces & (ONES * 0x80) != 0)
}

/// One of the 16,384 parts that a cluster divides its keys into.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(u16);

impl Slot {
    /// The number of slots.
    pub const COUNT: usize = 16_384;

    /// The slot with this number, if there is one.
    #[must_use]
    pub fn new(number: impl TryInto<u16>) -> Option<Self> {
        number.try_into().ok().filter(|&number| usize::from(number) < Self::COUNT).map(Self)
    }

    /// The slot of a key. If the key has text between its first `{` and the next `}`, only that counts.
    #[must_use]
    pub fn of(key: &[u8]) -> Self {
        let (sum, has_brace) = checksum(key);
        has_brace.then(|| Self::of_tag(key)).flatten().unwrap_or(Self::wrapping(sum))
    }

    #[inline]
    fn wrapping(number: u16) -> Self {
        Self(number % Self::COUNT as u16)
    }

    #[inline(never)]
    fn of_tag(key: &[u8]) -> Option<Self> {
        let rest = &key[memchr(b'{', key)? + 1..];
        let close = memchr(b'}', rest).filter(|&close| close > 0)?;
        Some(Self::wrapping(checksum(&rest[..close]).0))
    }

    /// The slot's number.
    #[inline]
    #[must_use]
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

impl std::fmt::Display for Slot {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(formatter)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_checksum_is_that_of_xmodem_at_every_length() {
        let mut rng = fastrand::Rng::with_seed(1);
        for round in 0..4000 {
            let bytes: Vec<_> = (0..round % 40).map(|_| rng.u8(..)).collect();
            assert_eq!(checksum(&bytes), (CRC16.checksum(&bytes), bytes.contains(&b'{')));
        }
    }

    #[test]
    fn only_a_first_nonempty_tag_counts() {
        assert_eq!(Slot::of(b"123456789").index(), 0x31c3);
        assert_eq!(Slot::of(b"a{user}{b}"), Slot::of(b"user"));
        assert_eq!(Slot::of(b"a{{user}}"), Slot::of(b"{user"));
        assert_ne!(Slot::of(b"a{}{user}"), Slot::of(b"user"));
    }
}
