//! Strings read as arrays of bits.
//!
//! Bit 0 is the most significant bit of byte 0. Readers see zeros past the end of a string;
//! writers expect the caller to have grown it.
//!
//! ```
//! use ruddle_datatypes::bits;
//!
//! let mut days = [0u8; 46];
//! bits::set(&mut days, 100, true);
//! assert_eq!(bits::count(&days, 0..365), 1);
//! assert_eq!(bits::position(&days, true, 0..365), Some(100));
//! ```

mod combine;
mod field;

use std::ops::Range;

pub use combine::{Operation, combine};
pub use field::{Field, Overflow};

use crate::vector::vectorized;

/// The bit at `offset`.
#[inline]
#[must_use]
pub fn get(bytes: &[u8], offset: u64) -> bool {
    let byte = usize::try_from(offset / 8).ok().and_then(|index| bytes.get(index));
    byte.is_some_and(|byte| byte & (0x80 >> (offset % 8)) != 0)
}

/// Sets the bit at `offset` and returns what it was.
///
/// # Panics
///
/// If `bytes` does not reach that far.
#[inline]
pub fn set(bytes: &mut [u8], offset: u64, bit: bool) -> bool {
    let (byte, mask) = (&mut bytes[(offset / 8) as usize], 0x80 >> (offset % 8));
    let old = *byte & mask != 0;
    *byte = if bit { *byte | mask } else { *byte & !mask };
    old
}

/// The number of set bits among those at `offsets`.
#[must_use]
pub fn count(bytes: &[u8], offsets: Range<u64>) -> u64 {
    let Some(window) = Window::new(bytes, offsets) else { return 0 };
    let (first, last) = (window.bytes[0], window.bytes[window.bytes.len() - 1]);
    let outside =
        (first & !window.first_mask).count_ones() + (last & !window.last_mask).count_ones();
    count_ones(window.bytes) - u64::from(outside)
}

/// The first of `offsets` that lies within `bytes` and holds `bit`.
#[must_use]
pub fn position(bytes: &[u8], bit: bool, offsets: Range<u64>) -> Option<u64> {
    let window = Window::new(bytes, offsets)?;
    let filler = if bit { 0 } else { 0xff };
    let last = window.bytes.len() - 1;
    let search = |index: usize| {
        let mut hits = window.bytes[index] ^ filler;
        if index == 0 {
            hits &= window.first_mask;
        }
        if index == last {
            hits &= window.last_mask;
        }
        (hits != 0).then(|| (window.start + index as u64) * 8 + u64::from(hits.leading_zeros()))
    };
    search(0).or_else(|| search(1 + first_other(&window.bytes[1..], filler)?))
}

/// The bytes that a range of bits touches, and which bits of the outer two belong to it.
struct Window<'a> {
    bytes: &'a [u8],
    start: u64,
    first_mask: u8,
    last_mask: u8,
}

impl<'a> Window<'a> {
    fn new(bytes: &'a [u8], offsets: Range<u64>) -> Option<Self> {
        let first = offsets.start;
        let last = offsets.end.min(bytes.len() as u64 * 8).checked_sub(1)?;
        (first <= last).then(|| Self {
            bytes: &bytes[(first / 8) as usize..=(last / 8) as usize],
            start: first / 8,
            first_mask: 0xff >> (first % 8),
            last_mask: 0xff << (7 - last % 8),
        })
    }
}

vectorized! {
    /// Harley and Seal's method: carry-save adders reduce eight rows to one, and only that is counted.
    fn count_ones(bytes: &[u8]) -> u64 {
        const LANES: usize = 16;
        let (blocks, rest) = bytes.as_chunks::<{ 8 * LANES * 8 }>();
        let mut total = 0;
        if !blocks.is_empty() {
            let [mut ones, mut twos, mut fours, mut counted] = [[0_u64; LANES]; 4];
            for block in blocks {
                let words = block.as_chunks::<8>().0;
                for lane in 0..LANES {
                    let row = |row: usize| u64::from_ne_bytes(words[row * LANES + lane]);
                    let (ones, twos) = (&mut ones[lane], &mut twos[lane]);
                    let (a, b) = (carry(ones, row(0), row(1)), carry(ones, row(2), row(3)));
                    let (c, d) = (carry(ones, row(4), row(5)), carry(ones, row(6), row(7)));
                    let eights = carry(&mut fours[lane], carry(twos, a, b), carry(twos, c, d));
                    counted[lane] += u64::from(eights.count_ones());
                }
            }
            for lane in 0..LANES {
                let [ones, twos, fours] = [ones[lane], twos[lane], fours[lane]].map(u64::count_ones);
                total += 8 * counted[lane] + u64::from(4 * fours + 2 * twos + ones);
            }
        }
        let (words, rest) = rest.as_chunks::<8>();
        let in_words = words.iter().map(|word| u64::from(u64::from_ne_bytes(*word).count_ones()));
        total + in_words.sum::<u64>() + rest.iter().map(|byte| u64::from(byte.count_ones())).sum::<u64>()
    }
}

/// Adds `a` and `b` to `sum` in each bit position by itself, and returns the carries.
#[inline(always)]
fn carry(sum: &mut u64, a: u64, b: u64) -> u64 {
    let (either, old) = (a ^ b, *sum);
    *sum ^= either;
    a & b | either & old
}

vectorized! {
    /// The index of the first byte that is not `filler`.
    fn first_other(bytes: &[u8], filler: u8) -> Option<usize> {
        const BLOCK: usize = 256;
        let is_filler = |block: &[u8; BLOCK]| block.iter().fold(0, |any, b| any | (b ^ filler)) == 0;
        let mut skipped = 0;
        for block in bytes.as_chunks::<BLOCK>().0 {
            if !is_filler(block) {
                break;
            }
            skipped += BLOCK;
        }
        bytes[skipped..].iter().position(|&byte| byte != filler).map(|index| skipped + index)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_and_positions_match_a_walk_over_single_bits() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..600 {
            let longest = if rng.bool() { 4 } else { 900 };
            let mut bytes = vec![if rng.bool() { 0 } else { 0xff }; rng.usize(..longest)];
            let len = bytes.len() as u64 * 8;
            for _ in 0..rng.u64(..6).min(len) {
                let (offset, bit) = (rng.u64(..len), rng.bool());
                assert_eq!(get(&bytes, offset), set(&mut bytes, offset, bit));
                assert_eq!(get(&bytes, offset), bit);
            }
            let range = rng.u64(..len / 2 + 9)..rng.u64(..len + 20);
            let ones = range.clone().filter(|&offset| get(&bytes, offset)).count();
            assert_eq!(count(&bytes, range.clone()), ones as u64);
            for bit in [false, true] {
                let first = range.clone().find(|&at| at < len && get(&bytes, at) == bit);
                assert_eq!(position(&bytes, bit, range.clone()), first);
            }
        }
    }

    #[test]
    fn long_strings_are_counted_as_their_bytes_are() {
        let mut rng = fastrand::Rng::with_seed(3);
        for len in [1023, 1024, 1025, 2048, 20_011] {
            let bytes: Vec<u8> = (0..len).map(|_| rng.u8(..)).collect();
            let ones = bytes.iter().map(|byte| u64::from(byte.count_ones())).sum();
            assert_eq!(count(&bytes, 0..u64::MAX), ones);
        }
    }
}
