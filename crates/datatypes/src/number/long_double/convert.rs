//! Conversions between a long double and the other forms of a number.

use super::{LongDouble, MAX_FIVES, Natural};

/// How many digits `%.17Lg` prints.
const PRECISION: usize = 17;

impl LongDouble {
    /// Exactly a double's value, unless that is NaN.
    #[must_use]
    pub fn from_double(double: f64) -> Option<Self> {
        const FRACTION_BITS: u32 = f64::MANTISSA_DIGITS - 1;
        let bits = double.abs().to_bits();
        let (biased, fraction) = (bits >> FRACTION_BITS, bits & ((1 << FRACTION_BITS) - 1));
        let significand = fraction | biased.min(1) << FRACTION_BITS;
        let magnitude = match double.is_finite() {
            true => Self::round(significand.into(), biased.max(1) as i32 - 1075, false),
            false if double.is_nan() => return None,
            false => Self::INFINITY,
        };
        Some(Self { negative: double.is_sign_negative(), ..magnitude })
    }

    /// The number nearest to `digits / 10^places`, for up to `MAX_FIVES` places.
    #[inline]
    pub(crate) fn from_decimal(digits: i64, places: u32) -> Self {
        Self { negative: digits < 0, ..Self::quotient(digits.unsigned_abs(), places) }
    }

    /// The whole part, if the number is within the range of an `i64`.
    #[must_use]
    pub fn truncated(self) -> Option<i64> {
        (Self::from(i64::MIN)..=Self::from(i64::MAX)).contains(&self).then(|| {
            let whole = self.significand.unbounded_shr(self.exponent.unsigned_abs()) as i64;
            if self.negative { whole.wrapping_neg() } else { whole }
        })
    }

    /// The sum as C computes it, which may be infinite. `None` stands for NaN.
    #[inline]
    #[must_use]
    pub fn ieee_add(self, other: Self) -> Option<Self> {
        match self.checked_add(other) {
            Some(sum) if sum.significand == 0 => {
                Some(Self { negative: self.negative && other.negative, ..sum })
            }
            Some(sum) => Some(sum),
            None if self == -other => None,
            None => {
                let negative = if other.is_finite() { self.negative } else { other.negative };
                Some(Self { negative, ..Self::INFINITY })
            }
        }
    }

    /// The number as C's `%.17Lg` prints it: 17 significant digits less their trailing zeros, with an
    /// exponent if it is very large or small.
    #[must_use]
    pub fn to_general(self) -> String {
        let sign = if self.negative { "-" } else { "" };
        if !self.is_finite() || self.significand == 0 {
            return [sign, if self.is_finite() { "0" } else { "inf" }].concat();
        }
        let (digits, power) = self.significant_digits();
        let digits = digits.to_string();
        let (whole, fraction, exponent) = match power {
            -4..0 => ("0", "0".repeat((-power - 1) as usize) + &digits, String::new()),
            0..17 => {
                let (whole, fraction) = digits.split_at(power as usize + 1);
                (whole, fraction.to_owned(), String::new())
            }
            _ => (&digits[..1], digits[1..].to_owned(), format!("e{power:+03}")),
        };
        let fraction = fraction.trim_end_matches('0');
        [sign, whole, if fraction.is_empty() { "" } else { "." }, fraction, &exponent].concat()
    }

    /// The first `PRECISION` digits, rounded, and the power of ten of the first. The number is not zero.
    fn significant_digits(self) -> (u64, i32) {
        const GROUP_DIGITS: u32 = 19;
        // Halving is multiplying by five and moving the point, so all the digits are those of an integer.
        let zeros = self.significand.trailing_zeros();
        let exponent = self.exponent + zeros as i32;
        let (mut all, places) =
            (Natural::from(self.significand >> zeros), (-exponent).max(0) as u32);
        all.shift_left(exponent.max(0) as u32);
        for done in (0..places).step_by(MAX_FIVES as usize) {
            all.multiply_add(5_u64.pow((places - done).min(MAX_FIVES)), 0);
        }
        let (mut high, mut low, mut inexact, mut groups) = (0, 0, false, 0);
        while !all.is_zero() {
            inexact |= low != 0;
            (low, high, groups) = (high, all.divide(10_u64.pow(GROUP_DIGITS)), groups + 1);
        }
        let leading = u128::from(high) * 10_u128.pow(GROUP_DIGITS) + u128::from(low);
        let unit = 10_u128.pow(leading.ilog10() + 1 - PRECISION as u32);
        let (kept, rest) = ((leading / unit) as u64, leading % unit);
        let rounds_up = rest > unit / 2 || rest == unit / 2 && (inexact || kept % 2 == 1);
        let power = ((groups - 1) * GROUP_DIGITS + high.ilog10()) as i32 - places as i32;
        match kept + u64::from(rounds_up) {
            carried if carried == 10_u64.pow(PRECISION as u32) => (carried / 10, power + 1),
            digits => (digits, power),
        }
    }
}
