//! One plain Bloom filter of a chain.
//!
//! An item's two hashes give its bits, as `(first + i * step) % bits` in 64-bit arithmetic. Bit 0 is
//! the lowest of the first byte.

use ruddle_datatypes::murmur::{hash_32, hash_64a};

use super::Flags;
use crate::SketchError;
use crate::pages::Pages;

/// These are cut as short as Redis's are, since the size of a layer must be the same on both servers.
#[allow(clippy::approx_constant)]
const LN_2: f64 = 0.693_147_180_559_945;
const LN_2_SQUARED: f64 = 0.480_453_013_918_201;

/// The smallest error rate that a double can hold needs 1075.
const MAX_HASHES: u32 = 2048;

/// The bits that are tested before the first branch. Half the bits of a full layer are set, so a
/// branch on each would be mispredicted half the time.
pub(super) const FIRST_PROBES: u32 = 4;

#[derive(Clone, Copy)]
pub(super) struct ItemHash {
    first: u64,
    step: u64,
}

impl ItemHash {
    #[inline]
    pub(super) fn of(item: &[u8], flags: Flags) -> Self {
        if flags.contains(Flags::WIDE_HASH) {
            let first = hash_64a(item, 0xc6a4_a793_5bd1_e995);
            Self { first, step: hash_64a(item, first) }
        } else {
            let first = hash_32(item, 0x9747_b28c);
            Self { first: first.into(), step: hash_32(item, first).into() }
        }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Layer {
    pub(super) array: Pages,
    pub(super) bits: u64,
    /// If not 0, only the first `1 << bits_log2` bits are used.
    pub(super) bits_log2: u8,
    pub(super) hashes: u32,
    pub(super) len: u64,
    pub(super) capacity: u64,
    pub(super) error_rate: f64,
    pub(super) bits_per_item: f64,
}

impl Layer {
    pub(super) fn new(
        mut capacity: u64,
        error_rate: f64,
        flags: Flags,
        may_use: impl FnOnce(usize) -> bool,
    ) -> Result<Self, SketchError> {
        if capacity == 0 || !is_error_rate(error_rate) {
            return Err(SketchError::OutOfRange);
        }
        let bits_per_item = -error_rate.ln() / LN_2_SQUARED;
        let needed_bits = capacity as f64 * bits_per_item;
        let (mut bits, mut bits_log2) = ((needed_bits as u64).max(1), 0);
        if !flags.contains(Flags::EXACT_SIZE) {
            bits_log2 = bits.ilog2() + 1;
            bits = 1_u64.checked_shl(bits_log2).ok_or(SketchError::TooLarge)?;
            let spare_bits = (bits as f64 - needed_bits).floor();
            capacity = capacity.saturating_add((spare_bits / bits_per_item) as u64);
        }
        let array = Pages::new(bits.div_ceil(64) * 8, may_use)?;
        Ok(Self {
            bits: array.len() as u64 * 8,
            array,
            bits_log2: bits_log2 as u8,
            hashes: (LN_2 * bits_per_item).ceil() as u32,
            len: 0,
            capacity,
            error_rate,
            bits_per_item,
        })
    }

    /// Whether fields that were loaded are safe to use.
    pub(super) fn is_valid(&self) -> bool {
        (1..=self.array.len() as u64 * 8).contains(&self.bits)
            && u32::from(self.bits_log2) <= self.bits.ilog2()
            && (1..=MAX_HASHES).contains(&self.hashes)
            && is_error_rate(self.error_rate)
            && self.bits_per_item > 0.0
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.len >= self.capacity
    }

    /// Gives the byte and the mask of an item's bit, by its index.
    #[inline(always)]
    fn positions(&self, hash: ItemHash) -> impl Fn(u32) -> (usize, u8) + use<> {
        let bits = if self.bits_log2 == 0 { self.bits } else { 1 << self.bits_log2 };
        // One division serves all the remainders: the quotient that this gives is at most 1 too low.
        let reciprocal = u128::from(u64::MAX / bits);
        move |index| {
            let number = hash.first.wrapping_add(u64::from(index).wrapping_mul(hash.step));
            let rest = number - ((u128::from(number) * reciprocal) >> 64) as u64 * bits;
            let bit = rest.min(rest.wrapping_sub(bits));
            ((bit / 8) as usize, 1 << (bit % 8))
        }
    }

    #[inline]
    pub(super) fn contains(&self, hash: ItemHash) -> bool {
        let (position, mut clear) = (self.positions(hash), 0);
        for index in 0..self.hashes {
            let (at, mask) = position(index);
            clear |= !self.array.byte(at) & mask;
            if index + 1 == FIRST_PROBES && clear != 0 {
                return false;
            }
        }
        clear == 0
    }

    /// Sets an item's bits, and returns whether any was clear.
    #[inline]
    pub(super) fn insert(&mut self, hash: ItemHash) -> bool {
        if self.contains(hash) {
            return false;
        }
        for (at, mask) in (0..self.hashes).map(self.positions(hash)) {
            *self.array.byte_mut(at) |= mask;
        }
        self.len += 1;
        true
    }

    /// Starts loading the first `count` of an item's bits.
    #[inline]
    pub(super) fn prefetch(&self, hash: ItemHash, count: u32) {
        let positions = (0..self.hashes.min(count)).map(self.positions(hash));
        positions.for_each(|(at, _)| self.array.prefetch(at));
    }
}

fn is_error_rate(rate: f64) -> bool {
    rate > 0.0 && rate < 1.0
}
