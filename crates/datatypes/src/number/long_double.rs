//! The x87 80-bit float, in software.
//!
//! Redis computes `INCRBYFLOAT` in C's `long double` and stores the sum as text with 17 decimals,
//! which is why 0.1 + 0.2 gives `0.3` there. Doing the same in integers gives the bytes of Redis on
//! x86-64 whatever CPU this runs on. Every step rounds once, to nearest, ties to even.

mod convert;

use std::cmp::Ordering;
use std::fmt;
use std::ops::Neg;

use super::natural::Natural;

/// The weight of the last bit of a subnormal number, as a power of two.
const MIN_EXPONENT: i32 = -16445;
/// The weight of the last bit of the largest finite number.
const MAX_EXPONENT: i32 = 16320;
/// No finite number other than zero has its first digit this far from the decimal point.
const MAX_DECIMAL_PLACES: i64 = 4960;
/// Redis refuses longer text.
const MAX_TEXT_BYTES: usize = 5 * 1024 - 1;
const DECIMALS: usize = 17;
/// The highest power of five that fits 63 bits.
const MAX_FIVES: u32 = 27;

/// A float with a 64-bit significand, which may be infinite but is never NaN.
///
/// ```
/// use ruddle_datatypes::number::LongDouble;
///
/// let (a, b) = (LongDouble::parse(b"0.1").unwrap(), LongDouble::parse(b"2e-1").unwrap());
/// assert_eq!(a.checked_add(b).unwrap().to_string(), "0.3");
/// ```
#[derive(Clone, Copy, Debug)]
pub struct LongDouble {
    negative: bool,
    /// The top bit is set unless `exponent` is `MIN_EXPONENT`.
    significand: u64,
    /// The magnitude is `significand * 2^exponent`, or infinity above `MAX_EXPONENT`.
    exponent: i32,
}

impl LongDouble {
    /// Zero.
    pub const ZERO: Self = Self { negative: false, significand: 0, exponent: MIN_EXPONENT };
    /// The largest finite number.
    pub const MAX: Self = Self { negative: false, significand: u64::MAX, exponent: MAX_EXPONENT };
    /// The smallest finite number.
    pub const MIN: Self = Self { negative: true, ..Self::MAX };
    const INFINITY: Self = Self { negative: false, significand: 1 << 63, exponent: i32::MAX };

    /// Reads a decimal or hexadecimal float, or an infinity, in the syntax of C's `strtold`.
    ///
    /// Refuses spaces, NaN, and numbers so large or small that they round to infinity or zero.
    #[must_use]
    pub fn parse(text: &[u8]) -> Option<Self> {
        if text.len() > MAX_TEXT_BYTES {
            return None;
        }
        let (negative, text) = split_sign(text);
        if text.eq_ignore_ascii_case(b"inf") || text.eq_ignore_ascii_case(b"infinity") {
            return Some(Self { negative, ..Self::INFINITY });
        }
        let literal = match text {
            [b'0', b'x' | b'X', rest @ ..] => Literal::scan(rest, 16, b'p')?,
            _ => Literal::scan(text, 10, b'e')?,
        };
        if literal.digits().next().is_none() {
            return Some(Self { negative, ..Self::ZERO });
        }
        let value = if literal.radix == 16 { literal.binary() } else { literal.decimal()? };
        (value.is_finite() && value.significand != 0).then_some(Self { negative, ..value })
    }

    /// Whether this is not an infinity.
    #[must_use]
    pub const fn is_finite(self) -> bool {
        self.exponent <= MAX_EXPONENT
    }

    /// The sum, unless it is infinite or undefined.
    #[must_use]
    pub fn checked_add(self, other: Self) -> Option<Self> {
        if !self.is_finite() || !other.is_finite() {
            return None;
        }
        let ordered = (self.exponent, self.significand) >= (other.exponent, other.significand);
        let (large, small) = if ordered { (self, other) } else { (other, self) };
        let distance = large.exponent.abs_diff(small.exponent).min(127);
        let widened = u128::from(small.significand) << 63;
        // Bits that are shifted out live on in the lowest one, far below the place of rounding.
        let aligned = widened >> distance | u128::from(widened.trailing_zeros() < distance);
        let base = u128::from(large.significand) << 63;
        let sum = if large.negative == small.negative { base + aligned } else { base - aligned };
        let sum = Self { negative: large.negative, ..Self::round(sum, large.exponent - 63, false) };
        sum.is_finite().then_some(sum)
    }

    /// An integer that orders as the number does, and is the same for both zeros.
    fn rank(self) -> i128 {
        let scale = i128::from(self.exponent) - i128::from(MIN_EXPONENT);
        let magnitude = scale << 64 | i128::from(self.significand);
        if self.negative { -magnitude } else { magnitude }
    }

    /// The number nearest to `number / 10^places`, for up to `MAX_FIVES` places.
    #[inline]
    fn quotient(number: u64, places: u32) -> Self {
        let shift = u128::from(number.max(1)).leading_zeros();
        let (wide, power) = (u128::from(number) << shift, u128::from(5u64.pow(places)));
        let quotient = wide / power;
        Self::round(quotient, -((places + shift) as i32), quotient * power != wide)
    }

    /// The number nearest to `wide * 2^exponent`. `inexact` says that the true value is a little
    /// more than that, and needs `wide` to have more than 64 bits.
    fn round(wide: u128, exponent: i32, inexact: bool) -> Self {
        if wide == 0 {
            return Self::ZERO;
        }
        let mut excess = (wide.ilog2() as i32 - 63).max(MIN_EXPONENT - exponent);
        let mut significand = match u32::try_from(excess) {
            Ok(0) | Err(_) => wide << -excess,
            Ok(bits) => shift_rounding(wide, bits, inexact),
        };
        if significand >> 64 != 0 {
            significand >>= 1;
            excess += 1;
        }
        Self { negative: false, significand: significand as u64, exponent: exponent + excess }
    }
}

impl PartialEq for LongDouble {
    fn eq(&self, other: &Self) -> bool {
        self.rank() == other.rank()
    }
}

impl PartialOrd for LongDouble {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        self.rank().partial_cmp(&other.rank())
    }
}

impl Neg for LongDouble {
    type Output = Self;

    fn neg(self) -> Self {
        Self { negative: !self.negative, ..self }
    }
}

impl From<i64> for LongDouble {
    fn from(integer: i64) -> Self {
        Self { negative: integer < 0, ..Self::round(integer.unsigned_abs().into(), 0, false) }
    }
}

/// Prints as `INCRBYFLOAT` does: no exponent, 17 decimals less their trailing zeros, and no `-0`.
impl fmt::Display for LongDouble {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sign = if self.negative { "-" } else { "" };
        if !self.is_finite() {
            return write!(f, "{sign}inf");
        }
        if self.exponent >= 0 {
            let mut whole = Natural::from(self.significand);
            whole.shift_left(self.exponent.unsigned_abs());
            let mut groups = Vec::new();
            while !whole.is_zero() {
                groups.push(whole.divide(10u64.pow(19)));
            }
            write!(f, "{sign}{}", groups.pop().unwrap_or(0))?;
            return groups.iter().rev().try_for_each(|group| write!(f, "{group:019}"));
        }
        let unit = 10u128.pow(DECIMALS as u32);
        let bits = self.exponent.unsigned_abs();
        let scaled = shift_rounding(u128::from(self.significand) * unit, bits, false);
        if scaled == 0 {
            return f.write_str("0");
        }
        write!(f, "{sign}{}", (scaled / unit) as u64)?;
        let (mut fraction, mut width) = ((scaled % unit) as u64, DECIMALS);
        if fraction == 0 {
            return Ok(());
        }
        while fraction % 10 == 0 {
            fraction /= 10;
            width -= 1;
        }
        write!(f, ".{fraction:0width$}")
    }
}

/// `wide / 2^bits` to the nearest integer, for `bits` above zero.
fn shift_rounding(wide: u128, bits: u32, inexact: bool) -> u128 {
    let kept = wide.unbounded_shr(bits);
    let half = wide.unbounded_shr(bits - 1) & 1 == 1;
    let above_half = inexact || wide.trailing_zeros() < bits - 1;
    kept + u128::from(half && (above_half || kept & 1 == 1))
}

fn split_sign(text: &[u8]) -> (bool, &[u8]) {
    match text {
        [b'-', rest @ ..] => (true, rest),
        [b'+', rest @ ..] => (false, rest),
        _ => (false, text),
    }
}

/// The parts of `whole.fraction<marker>exponent`.
struct Literal<'a> {
    radix: u32,
    whole: &'a [u8],
    fraction: &'a [u8],
    exponent: i64,
}

impl<'a> Literal<'a> {
    fn scan(text: &'a [u8], radix: u32, marker: u8) -> Option<Self> {
        let split_digits = |text: &'a [u8], radix| {
            text.split_at(text.iter().take_while(|&&byte| char::from(byte).is_digit(radix)).count())
        };
        let (whole, rest) = split_digits(text, radix);
        let (fraction, rest) = match rest {
            [b'.', rest @ ..] => split_digits(rest, radix),
            _ => (&[][..], rest),
        };
        let exponent = match rest {
            [] => 0,
            [first, rest @ ..] if first.to_ascii_lowercase() == marker => {
                let (negative, rest) = split_sign(rest);
                let (digits @ [_, ..], []) = split_digits(rest, 10) else { return None };
                // Any exponent past the cap is out of range already, whatever digits precede it.
                let add_digit = |sum: i64, digit: &u8| sum * 10 + i64::from(digit - b'0');
                let size = digits.iter().fold(0, |sum, digit| add_digit(sum, digit).min(1 << 20));
                if negative { -size } else { size }
            }
            _ => return None,
        };
        (whole.len() + fraction.len() > 0).then_some(Self { radix, whole, fraction, exponent })
    }

    /// The digits from the first that is not zero.
    fn digits(&self) -> impl Iterator<Item = u64> {
        let bytes = self.whole.iter().chain(self.fraction).skip_while(|&&byte| byte == b'0');
        bytes.filter_map(|&byte| char::from(byte).to_digit(self.radix).map(u64::from))
    }

    fn natural(&self) -> Natural {
        let mut number = Natural::default();
        self.digits().for_each(|digit| number.multiply_add(self.radix.into(), digit));
        number
    }

    fn binary(&self) -> LongDouble {
        let (wide, below, inexact) = self.natural().leading();
        let exponent = self.exponent - 4 * self.fraction.len() as i64 + i64::from(below);
        LongDouble::round(wide, exponent as i32, inexact)
    }

    /// A power of ten is a power of five, which is multiplied or divided out here, and a power of
    /// two, which goes to the exponent.
    fn decimal(&self) -> Option<LongDouble> {
        let count = self.digits().count() as i64;
        let tens = self.exponent - self.fraction.len() as i64;
        if (tens + count).abs() > MAX_DECIMAL_PLACES {
            return None;
        }
        let (tens, fives) = (tens as i32, tens.unsigned_abs() as u32);
        if count <= 19 && fives <= MAX_FIVES {
            let number = self.digits().fold(0, |sum, digit| sum * 10 + digit);
            if tens < 0 {
                return Some(LongDouble::quotient(number, fives));
            }
            let product = u128::from(number) * u128::from(5u64.pow(fives));
            return Some(LongDouble::round(product, tens, false));
        }
        let mut number = self.natural();
        // Dividing by five takes under three bits, so the quotient keeps more than 64.
        let shift = if tens < 0 { 3 * fives + 65 } else { 0 };
        number.shift_left(shift);
        let mut inexact = false;
        for done in (0..fives).step_by(MAX_FIVES as usize) {
            let power = 5u64.pow((fives - done).min(MAX_FIVES));
            if tens < 0 {
                inexact |= number.divide(power) != 0;
            } else {
                number.multiply_add(power, 0);
            }
        }
        let (wide, below, cut) = number.leading();
        Some(LongDouble::round(wide, tens - shift as i32 + below as i32, inexact || cut))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Option<LongDouble> {
        LongDouble::parse(text.as_bytes())
    }

    fn sum(a: &str, b: &str) -> Option<String> {
        Some(parse(a).unwrap().checked_add(parse(b).unwrap())?.to_string())
    }

    /// Each line is a value, an increment, and the reply of Redis 8.2 on x86-64.
    #[test]
    fn sums_are_those_of_redis() {
        for line in include_str!("long_double_sums.txt").lines() {
            let [a, b, expected] = line.split(' ').collect::<Vec<_>>()[..] else {
                panic!("{line}")
            };
            let actual = match (parse(a), parse(b)) {
                (Some(_), Some(_)) => sum(a, b).unwrap_or_else(|| "not-finite".into()),
                _ => "invalid".into(),
            };
            assert_eq!(actual, expected, "{a} + {b}");
        }
    }

    #[test]
    fn numbers_compare_by_value() {
        let rising = ["-inf", "-1e4932", "-2", "-1.5", "-1e-4940", "0", "1e-4940", "1", "2", "inf"];
        assert!(rising.is_sorted_by(|a, b| parse(a) < parse(b)));
        assert_eq!(parse("-0"), parse("0"));
        assert_eq!(-LongDouble::MAX, LongDouble::MIN);
    }

    #[test]
    fn malformed_text_is_refused() {
        for text in ["", " 1", "1 ", "1\0", ".", "-", "e1", "1e", "1e+", "0x", "0x.p1", "nan", "in"]
        {
            assert!(parse(text).is_none(), "{text:?}");
        }
        assert!(parse(&"0".repeat(MAX_TEXT_BYTES)).is_some());
        assert!(parse(&"0".repeat(MAX_TEXT_BYTES + 1)).is_none());
    }

    #[test]
    fn the_largest_number_survives_printing() {
        let printed = sum("0xffffffffffffffffp16320", "0").unwrap();
        assert!(printed.starts_with("118973149535723176502") && printed.len() == 4933);
        let read = parse(&printed).unwrap();
        assert_eq!((read.significand, read.exponent), (u64::MAX, MAX_EXPONENT));
        assert_eq!(sum(&printed, "0x1p16319"), None);
    }

    #[test]
    fn integers_are_exact() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..1000 {
            let (a, b) = (rng.i64(..) >> rng.u32(..64), rng.i64(..) >> rng.u32(..64));
            let sum = LongDouble::from(a).checked_add(b.into()).unwrap();
            assert_eq!(sum.to_string(), (i128::from(a) + i128::from(b)).to_string());
        }
        assert_eq!(LongDouble::from(i64::MIN).to_string(), i64::MIN.to_string());
    }
}
