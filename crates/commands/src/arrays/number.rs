//! The arithmetic of AROP.
//!
//! Redis computes in C's `long double`, which is software here. So numbers stay integers or doubles
//! for as long as those are exact, which gives the same results at the speed of the hardware.

use std::cmp::Ordering;

use ruddle_datatypes::array::{Decimal, Value};
use ruddle_datatypes::number::{LongDouble, parse_double};
use ruddle_resp::format_double;

/// A double holds every integer up to this.
const EXACT_IN_DOUBLE: u64 = 1 << f64::MANTISSA_DIGITS;

/// Decimals whose digits are below this each have a double of their own.
const DISTINCT_IN_DOUBLE: u64 = 10_u64.pow(15);

/// Five to the power of each number of decimal places.
const FIVES: [u64; 19] = {
    let (mut powers, mut places) = ([1; 19], 1);
    while places < powers.len() {
        powers[places] = powers[places - 1] * 5;
        places += 1;
    }
    powers
};

/// One division of exact operands rounds once. The digits must be within `EXACT_IN_DOUBLE`.
#[inline]
fn nearest_double(decimal: Decimal) -> f64 {
    decimal.digits() as f64 / (FIVES[decimal.places() as usize] << decimal.places()) as f64
}

/// Whether Redis stores this text as `double`, and so computes with that in place of the nearest long
/// double. It does if the two lowest bits are free for its tag, and the double prints as the text.
fn is_stored_as(double: f64, value: Value<'_>) -> bool {
    double.to_bits() & 0b11 == 0 && {
        let (text, printed) = (value.text(), format_double(double));
        !printed.as_bytes().contains(&b'e')
            && printed.as_bytes() == text.strip_suffix(b".0").unwrap_or(&text)
    }
}

/// [`is_stored_as`] for an inexact decimal of at most 15 digits. No other text of its length gives the same double.
#[inline]
fn is_short_stored_as(double: f64, decimal: Decimal) -> bool {
    double.to_bits() & 0b11 == 0 && {
        let digits = decimal.digits().unsigned_abs().ilog10().max(decimal.places()) + 1;
        let (len, printed) = (digits as usize + 1, format_double(double.abs()));
        printed.len() == len && !printed.as_bytes().contains(&b'e')
    }
}

/// The value of a long double. Only a sum can be NaN, and is then a double.
#[derive(Clone, Copy)]
pub(super) enum Number {
    Integer(i64),
    Double(f64),
    Long(LongDouble),
}

impl Number {
    #[inline]
    pub(super) fn of(value: Value<'_>) -> Option<Self> {
        Some(match value {
            Value::Integer(integer) => Self::Integer(integer),
            Value::Decimal(decimal) => Self::of_decimal(decimal),
            Value::Bytes(text) => Self::of_text(text)?,
        })
    }

    #[inline]
    fn of_decimal(decimal: Decimal) -> Self {
        let (digits, value) = (decimal.digits().unsigned_abs(), Value::Decimal(decimal));
        let double = if digits <= EXACT_IN_DOUBLE {
            let (double, places) = (nearest_double(decimal), decimal.places());
            let quotient = (double * f64::from(1_u32 << places)) as i64;
            // The double is exact if the fives divide the digits, which leaves only halvings.
            if quotient * FIVES[places as usize] as i64 == decimal.digits() {
                return Self::Double(double);
            }
            Some(double)
        } else {
            parse_double(&value.text())
        };
        let is_stored = |&double: &f64| match digits {
            ..DISTINCT_IN_DOUBLE => is_short_stored_as(double, decimal),
            _ => is_stored_as(double, value),
        };
        double.filter(is_stored).map_or_else(|| Self::Long(decimal.into()), Self::Double)
    }

    fn of_text(text: &[u8]) -> Option<Self> {
        let long = LongDouble::parse(text)?;
        let double = text.contains(&b'.').then(|| parse_double(text)).flatten();
        let double = double.filter(|&double| is_stored_as(double, Value::Bytes(text)));
        Some(double.map_or(Self::Long(long), Self::Double))
    }

    /// `None` for NaN.
    #[inline]
    pub(super) fn long(self) -> Option<LongDouble> {
        match self {
            Self::Integer(integer) => Some(integer.into()),
            Self::Double(double) => LongDouble::from_double(double),
            Self::Long(long) => Some(long),
        }
    }

    /// `None` unless it is known to be exact.
    #[inline]
    fn double(self) -> Option<f64> {
        match self {
            Self::Integer(small) if small.unsigned_abs() <= EXACT_IN_DOUBLE => Some(small as f64),
            Self::Double(double) => Some(double),
            _ => None,
        }
    }

    #[inline]
    pub(super) fn plus(self, other: Self) -> Self {
        if let (Self::Integer(a), Self::Integer(b)) = (self, other)
            && let Some(sum) = a.checked_add(b)
        {
            return Self::Integer(sum);
        }
        if let Some((a, b)) = self.double().zip(other.double()) {
            // Taking the larger term from a sum is exact, so it gives the other back only if the sum was.
            let sum = a + b;
            if sum - a == b && sum - b == a {
                return Self::Double(sum);
            }
        }
        let sum = self.long().zip(other.long()).and_then(|(a, b)| a.ieee_add(b));
        sum.map_or(Self::Double(f64::NAN), Self::Long)
    }

    #[inline]
    pub(super) fn compare(self, other: Self) -> Option<Ordering> {
        if let (Self::Integer(a), Self::Integer(b)) = (self, other) {
            return Some(a.cmp(&b));
        }
        match self.double().zip(other.double()) {
            Some((a, b)) => a.partial_cmp(&b),
            None => self.long()?.partial_cmp(&other.long()?),
        }
    }
}

/// A value without its fraction, if it is a number within 64 bits.
#[inline]
pub(super) fn whole_part(value: Value<'_>) -> Option<i64> {
    match value {
        Value::Integer(integer) => Some(integer),
        // With so few digits, rounding cannot reach the next integer.
        Value::Decimal(decimal) if decimal.digits().unsigned_abs() < EXACT_IN_DOUBLE / 2 => {
            Some(nearest_double(decimal) as i64)
        }
        _ => Number::of(value)?.long()?.truncated(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_length_tells_whether_a_short_decimal_prints_as_itself() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let bound = 10_i64.pow(random.u32(1..=15));
            let (digits, places) = (random.i64(1 - bound..bound), random.usize(1..=18));
            let mut text = format!("{digits:+0width$}", width = places + 2).replace('+', "");
            text.insert(text.len() - places, '.');
            let value = Value::from(text.as_bytes());
            let Value::Decimal(decimal) = value else { panic!("{text}") };
            if !digits.unsigned_abs().is_multiple_of(FIVES[places]) {
                let double = nearest_double(decimal);
                assert_eq!(
                    is_short_stored_as(double, decimal),
                    is_stored_as(double, value),
                    "{text}"
                );
            }
        }
    }
}
