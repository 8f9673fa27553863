//! Prints doubles with the very digits that Redis prints.
//!
//! Redis uses Grisu2 (Loitsch, "Printing Floating-Point Numbers Quickly and Accurately with
//! Integers"). Its output always reads back as the same double, but about one time in a thousand is
//! not the shortest or the closest, so a printer that is optimal would differ from Redis there.

use std::fmt;
use std::ops::Deref;

/// The text of a double, held inline. It dereferences to `str`.
#[derive(Clone, Copy)]
pub struct DoubleText {
    bytes: [u8; 31],
    len: u8,
}

/// Prints `value` as Redis prints a score: `3`, `1.5`, `1e+100`, `-inf`, `nan`.
pub fn format_double(value: f64) -> DoubleText {
    const INTEGER_LIMIT: f64 = (1_u64 << 62) as f64;

    let mut text = DoubleText::EMPTY;
    if value.is_nan() {
        text.push(b"nan");
        return text;
    }
    if value.is_sign_negative() {
        text.push(b"-");
    }
    let magnitude = value.abs();
    if magnitude <= INTEGER_LIMIT && magnitude as i64 as f64 == magnitude {
        text.push_integer(magnitude as u64);
    } else if magnitude.is_infinite() {
        text.push(b"inf");
    } else {
        let (digits, exponent) = few_decimals(magnitude).unwrap_or_else(|| grisu2(magnitude));
        text.push_decimal(itoa::Buffer::new().format(digits).as_bytes(), exponent);
    }
    text
}

/// The digits and exponent of a fraction with up to three decimals, as prices and ratings are.
///
/// Grisu2 finds the same. It misses the shortest digits only where they lie within 1/512 of a unit in
/// the last place from halfway between two doubles, and thousandths are at least 1/250 from there.
#[inline]
fn few_decimals(magnitude: f64) -> Option<(u64, i32)> {
    let thousandths = (magnitude < 1e10).then_some((magnitude * 1e3 + 0.5) as i64)?;
    (thousandths as f64 / 1e3 == magnitude).then_some(match thousandths as u64 {
        digits if digits.is_multiple_of(100) => (digits / 100, -1),
        digits if digits.is_multiple_of(10) => (digits / 10, -2),
        digits => (digits, -3),
    })
}

impl DoubleText {
    const EMPTY: Self = Self { bytes: [0; 31], len: 0 };

    fn push(&mut self, bytes: &[u8]) {
        self.bytes[usize::from(self.len)..][..bytes.len()].copy_from_slice(bytes);
        self.len += bytes.len() as u8;
    }

    fn push_integer(&mut self, value: u64) {
        self.push(itoa::Buffer::new().format(value).as_bytes());
    }

    /// Lays out `digits × 10^exponent`.
    fn push_decimal(&mut self, digits: &[u8], exponent: i32) {
        const ZEROS: &[u8] = b"00000000";

        let point = digits.len() as i32 + exponent;
        let scientific = point - 1;
        if (0..8).contains(&exponent) {
            self.push(digits);
            self.push(&ZEROS[..exponent as usize]);
        } else if exponent < 0 && (exponent > -7 || scientific.abs() < 4) {
            let (whole, fraction) = digits.split_at(point.max(0) as usize);
            self.push(if whole.is_empty() { b"0" } else { whole });
            self.push(b".");
            self.push(&ZEROS[..(-point).max(0) as usize]);
            self.push(fraction);
        } else {
            self.push(&digits[..1]);
            if digits.len() > 1 {
                self.push(b".");
                self.push(&digits[1..]);
            }
            self.push(if scientific < 0 { b"e-" } else { b"e+" });
            self.push_integer(scientific.unsigned_abs().into());
        }
    }
}

impl AsRef<[u8]> for DoubleText {
    fn as_ref(&self) -> &[u8] {
        &self.bytes[..usize::from(self.len)]
    }
}

impl Deref for DoubleText {
    type Target = str;

    fn deref(&self) -> &str {
        str::from_utf8(self.as_ref()).expect("the text of a double is ASCII")
    }
}

impl fmt::Display for DoubleText {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self)
    }
}

impl fmt::Debug for DoubleText {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&**self, formatter)
    }
}

/// `significand × 2^exponent`, with the significand's top bit set.
#[derive(Clone, Copy)]
struct Power {
    significand: u64,
    exponent: i32,
}

const FIRST_POWER: i32 = -348;
const POWER_STEP: i32 = 8;

/// Every eighth power of ten from `10^FIRST_POWER`, rounded to 64 bits.
static POWERS: [Power; 87] = {
    let mut powers = [Power { significand: 0, exponent: 0 }; 87];
    let mut index = 0;
    while index < powers.len() {
        powers[index] = power_of_ten(FIRST_POWER + POWER_STEP * index as i32);
        index += 1;
    }
    powers
};

/// Works in 124 bits, so that the error of 348 truncations stays far below the last bit kept.
const fn power_of_ten(mut decimal: i32) -> Power {
    let (mut wide, mut exponent) = (1_u128 << 123, -123);
    while decimal != 0 {
        wide = if decimal > 0 { wide * 10 } else { wide / 10 };
        decimal -= decimal.signum();
        let excess = 4 - wide.leading_zeros() as i32;
        wide = if excess > 0 { wide >> excess } else { wide << -excess };
        exponent += excess;
    }
    Power { significand: ((wide + (1 << 59)) >> 60) as u64, exponent: exponent + 60 }
}

/// Picks a power of ten that leaves 32 to 60 fraction bits in a number with this binary exponent.
fn scaling_power(exponent: i32) -> (Power, i32) {
    let estimate = (-f64::from(exponent + 87) * std::f64::consts::LOG10_2) as i32;
    let mut index = (estimate - FIRST_POWER) / POWER_STEP;
    loop {
        let power = POWERS[index as usize];
        match -(exponent + power.exponent + 64) {
            ..32 => index -= 1,
            32..=60 => return (power, FIRST_POWER + index * POWER_STEP),
            _ => index += 1,
        }
    }
}

/// The numbers that read back as one double, times `10^decimal`, in fixed point.
#[derive(Clone, Copy)]
struct Interval {
    high: u64,
    width: u64,
    /// From the double itself up to `high`.
    distance: u64,
    fraction_bits: u32,
    decimal: i32,
}

fn interval(value: f64) -> Interval {
    const HIDDEN_BIT: u64 = 1 << 52;

    let (fraction, biased) = (value.to_bits() % HIDDEN_BIT, (value.to_bits() >> 52) as i32);
    let significand = if biased == 0 { fraction } else { fraction | HIDDEN_BIT };
    // In quarters of the last place, the midpoints to both neighbours are whole numbers.
    let exact = significand << 2;
    let (below, above) = (exact - if significand == HIDDEN_BIT { 1 } else { 2 }, exact + 2);
    let shift = above.leading_zeros();
    let exponent = biased.max(1) - 1077 - shift as i32;

    let (power, decimal) = scaling_power(exponent);
    let scale = |number: u64| {
        ((u128::from(number << shift) * u128::from(power.significand) + (1 << 63)) >> 64) as u64
    };
    let high = scale(above) - 1;
    Interval {
        high,
        width: high - (scale(below) + 1),
        distance: high - scale(exact),
        fraction_bits: -(exponent + power.exponent + 64) as u32,
        decimal,
    }
}

/// Returns `(digits, exponent)` such that `digits × 10^exponent` reads back as the positive `value`.
///
/// They are the fewest digits of the interval's top that leave a rest within its width.
fn grisu2(value: f64) -> (u64, i32) {
    let Interval { high, mut width, mut distance, fraction_bits, decimal } = interval(value);
    let mut unit = 1_u64 << fraction_bits;
    let (mut digits, mut rest, mut place) = (high >> fraction_bits, high & (unit - 1), 0);
    if rest <= width {
        while digits >= 10 && rest + digits % 10 * unit <= width {
            (rest, digits) = (rest + digits % 10 * unit, digits / 10);
            (unit, place) = (unit * 10, place + 1);
        }
    } else {
        // Once digits are enough, more are too. So search for the most that are not, and add one.
        for (count, is_last) in
            [(8, false), (8, false), (4, false), (2, false), (1, false), (1, true)]
        {
            let scale = 10_u64.pow(count);
            let scaled = u128::from(rest) * u128::from(scale);
            let (new_rest, new_width) = (scaled as u64 & (unit - 1), width.saturating_mul(scale));
            if is_last || new_rest >= new_width {
                digits = digits * scale + (scaled >> fraction_bits) as u64;
                (rest, width, distance) = (new_rest, new_width, distance * scale);
                place -= count as i32;
            }
        }
    }
    // Then step down towards `value` for as long as that comes closer and stays in the interval.
    while rest < distance && width - rest >= unit && distance - rest > unit / 2 {
        digits -= 1;
        rest += unit;
    }
    (digits, place - decimal)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn prints_what_redis_prints() {
        let cases = [
            "0",
            "-0",
            "3",
            "-1.5",
            "0.1",
            "inf",
            "-inf",
            "nan",
            "1e+100",
            "0.000001",
            "1e-7",
            "0.001234567",
            "1.234567e-4",
            "100000000000000000",
            "1e+19",
            "3.141592653589793",
            "5e-324",
            "1.7976931348623157e+308",
            "1.23451234567e+4",
            "9223372036854776000",
        ];
        for text in cases {
            assert_eq!(&*format_double(text.parse().unwrap()), text);
        }
    }

    #[test]
    fn few_decimals_are_those_of_grisu2() {
        let mut rng = fastrand::Rng::with_seed(2);
        let random = (0..100_000).map(|_| rng.u64(..10_000_000_000_000) >> rng.u8(..30));
        for thousandths in (1..20_000).chain(random).filter(|it| !it.is_multiple_of(1000)) {
            let value = thousandths as f64 / 1e3;
            assert_eq!(few_decimals(value), Some(grisu2(value)), "{value}");
        }
    }

    #[test]
    fn every_double_reads_back() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..50_000 {
            let value = f64::from_bits(rng.u64(..) >> rng.u32(..3).pow(4));
            assert!(value.is_nan() || format_double(value).parse() == Ok(value), "{value:e}");
        }
    }

    /// The algorithm as it is published.
    fn digit_by_digit(
        Interval { high, width, distance, fraction_bits, decimal }: Interval,
    ) -> (u64, i32) {
        let [mut rest, mut width, mut distance] = [high, width, distance].map(u128::from);
        let mut place = (high >> fraction_bits).ilog10() as i32;
        let (mut digits, mut unit) = (0, 10_u128.pow(place as u32) << fraction_bits);
        loop {
            digits = digits * 10 + (rest / unit) as u64;
            rest %= unit;
            if rest < width || (rest == width && place >= 0) {
                break;
            }
            if place > 0 {
                unit /= 10;
            } else {
                (rest, width, distance) = (rest * 10, width * 10, distance * 10);
            }
            place -= 1;
        }
        while rest < distance && width - rest >= unit && 2 * (distance - rest) > unit {
            digits -= 1;
            rest += unit;
        }
        (digits, place - decimal)
    }

    #[test]
    fn the_search_finds_the_digits_that_taking_one_at_a_time_does() {
        let mut rng = fastrand::Rng::with_seed(2);
        for _ in 0..100_000 {
            let short = format!("{}e{}", rng.u64(1..) >> rng.u32(..64) | 1, rng.i32(-320..280));
            let any = f64::from_bits(rng.u64(..f64::MAX.to_bits()) >> rng.u32(..4).pow(3) | 1);
            for value in [any, short.parse().unwrap(), 2_f64.powi(rng.i32(-1022..1023))] {
                assert_eq!(grisu2(value), digit_by_digit(interval(value)), "{value:e}");
            }
        }
    }
}
