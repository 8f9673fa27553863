//! Integers of any width at any bit offset, most significant bit first.

use std::ops::Range;

/// The type of an integer inside a bitmap. Every value of every such type fits an `i64`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Field {
    width: u32,
    signed: bool,
}

/// What becomes of a value that its field cannot hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Overflow {
    /// Its low bits are kept.
    #[default]
    Wrap,
    /// The field's nearest limit takes its place.
    Saturate,
    /// It is refused.
    Fail,
}

impl Field {
    /// A two's complement integer of 1 to 64 bits.
    #[must_use]
    pub fn signed(width: u32) -> Option<Self> {
        matches!(width, 1..=64).then_some(Self { width, signed: true })
    }

    /// An unsigned integer of 1 to 63 bits.
    #[must_use]
    pub fn unsigned(width: u32) -> Option<Self> {
        matches!(width, 1..=63).then_some(Self { width, signed: false })
    }

    /// The number of bits.
    #[must_use]
    pub fn width(self) -> u32 {
        self.width
    }

    /// Whether values can be negative.
    #[must_use]
    pub fn is_signed(self) -> bool {
        self.signed
    }

    /// The value at bit `offset`.
    #[must_use]
    pub fn get(self, bytes: &[u8], offset: u64) -> i64 {
        let (span, spare_bits) = self.locate(offset);
        let word = span.fold(0, |word, at| word << 8 | u128::from(*bytes.get(at).unwrap_or(&0)));
        self.wrap((word >> spare_bits) as i64)
    }

    /// Stores the low bits of `value` at bit `offset`.
    ///
    /// # Panics
    ///
    /// If `bytes` ends before the field does.
    pub fn set(self, bytes: &mut [u8], offset: u64, value: i64) {
        let (span, spare_bits) = self.locate(offset);
        let mut mask = ((1u128 << self.width) - 1) << spare_bits;
        let mut word = (value as u128) << spare_bits & mask;
        for byte in bytes[span].iter_mut().rev() {
            *byte = *byte & !(mask as u8) | word as u8;
            mask >>= 8;
            word >>= 8;
        }
    }

    /// What this field stores for `value`, if anything.
    #[must_use]
    pub fn fit(self, value: i128, overflow: Overflow) -> Option<i64> {
        let limit = 1i128 << (self.width - u32::from(self.signed));
        let nearest = value.clamp(if self.signed { -limit } else { 0 }, limit - 1);
        match overflow {
            Overflow::Wrap => Some(self.wrap(value as i64)),
            Overflow::Saturate => Some(nearest as i64),
            Overflow::Fail => (nearest == value).then_some(nearest as i64),
        }
    }

    fn wrap(self, value: i64) -> i64 {
        let unused = 64 - self.width;
        if self.signed { value << unused >> unused } else { value & (u64::MAX >> unused) as i64 }
    }

    /// The bytes that the field touches, and how many bits of the last one follow it.
    fn locate(self, offset: u64) -> (Range<usize>, u32) {
        let first = usize::try_from(offset / 8).unwrap_or(usize::MAX).min(isize::MAX as usize);
        let bits = (offset % 8) as u32 + self.width;
        (first..first + bits.div_ceil(8) as usize, bits.wrapping_neg() % 8)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bits;

    #[test]
    fn fields_match_single_bit_writes() {
        let mut rng = fastrand::Rng::with_seed(3);
        let (mut bytes, mut model) = ([0; 24], [0; 24]);
        for _ in 0..3000 {
            let field = Field::unsigned(rng.u32(..128)).or(Field::signed(rng.u32(1..=64))).unwrap();
            let (offset, value) = (rng.u64(..128), rng.i64(..));
            field.set(&mut bytes, offset, value);
            for (at, place) in (offset..).zip((0..field.width).rev()) {
                bits::set(&mut model, at, value >> place & 1 == 1);
            }
            assert_eq!(bytes, model);
            assert_eq!(Some(field.get(&bytes, offset)), field.fit(value.into(), Overflow::Wrap));
        }
    }

    #[test]
    fn overflow_wraps_saturates_or_fails() {
        let fits = |field: Option<Field>, value| {
            [Overflow::Wrap, Overflow::Saturate, Overflow::Fail].map(|o| field?.fit(value, o))
        };
        assert_eq!(fits(Field::signed(8), 128), [Some(-128), Some(127), None]);
        assert_eq!(fits(Field::signed(8), -128), [Some(-128); 3]);
        assert_eq!(fits(Field::unsigned(8), -1), [Some(255), Some(0), None]);
        assert_eq!(fits(Field::signed(64), 1 << 63), [Some(i64::MIN), Some(i64::MAX), None]);
        assert_eq!(Field::unsigned(64), None);
    }

    #[test]
    fn reads_past_the_end_see_zeros() {
        let field = Field::unsigned(8).unwrap();
        assert_eq!([4, 8, u64::MAX].map(|offset| field.get(&[0xff], offset)), [0xf0, 0, 0]);
    }
}
