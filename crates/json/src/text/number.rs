//! Reads a number. A float is always the double nearest to its text.

use super::error::{Cause, Fault};
use crate::store::number::Number;

/// Any this many digits fit in a `u64`.
const SAFE_DIGITS: usize = 19;

/// The value of a float that this crate has printed.
pub(crate) fn float_of(text: &str) -> Number {
    read(text.as_bytes(), 0).expect("a printed float is a JSON number").0
}

/// The value of a text that is one number and nothing else.
#[inline]
pub(crate) fn number_of(text: &[u8]) -> Option<Number> {
    let (number, end) = text.first().and_then(|_| read(text, 0).ok())?;
    (end == text.len()).then_some(number)
}

/// The number at `start`, and where it ends.
#[inline(always)]
pub(super) fn read(text: &[u8], start: usize) -> Result<(Number, usize), Fault> {
    let is_negative = text[start] == b'-';
    let first = start + usize::from(is_negative);
    let (mut magnitude, mut at) = (0, first);
    while let Some(digit) = digit_at(text, at) {
        (magnitude, at) = (append_digit(magnitude, digit), at + 1);
    }
    if at == first {
        return Err(missing_digit(text, at));
    }
    if at > first + 1 && text[first] == b'0' {
        return Err(Fault(Cause::InvalidNumber, first + 2));
    }
    let mut digits = at - first;
    if !matches!(text.get(at), Some(b'.' | b'e' | b'E')) {
        let number = match (is_negative, magnitude.cast_signed()) {
            _ if digits >= SAFE_DIGITS => read_long(text, start, at)?,
            (true, 0) => Number::Float(-0.0),
            (true, value) => Number::Integer(-value),
            (false, value) => Number::Integer(value),
        };
        return Ok((number, at));
    }
    let mut scale = 0;
    if text[at] == b'.' {
        let fraction = at + 1;
        at = fraction;
        if text[first] == b'0' {
            // Leading zeros do not count against the digits that fit.
            at += text[at..].iter().take_while(|&&byte| byte == b'0').count();
            digits = 0;
        }
        let significant = at;
        while let Some(eight) = text[at..].first_chunk().and_then(|&bytes| eight_digits(bytes)) {
            (magnitude, at) = (magnitude.wrapping_mul(100_000_000).wrapping_add(eight), at + 8);
        }
        while let Some(digit) = digit_at(text, at) {
            (magnitude, at) = (append_digit(magnitude, digit), at + 1);
        }
        if at == fraction {
            return Err(missing_digit(text, at));
        }
        digits += at - significant;
        scale = (at - fraction) as i64;
    }
    if let Some(b'e' | b'E') = text.get(at) {
        let exponent;
        (exponent, at) = read_exponent(text, first, at)?;
        scale -= exponent;
    }
    let scale = usize::try_from(scale).ok().filter(|_| digits <= SAFE_DIGITS);
    match scale.and_then(|scale| Number::decimal(magnitude, scale, is_negative)) {
        Some(number) => Ok((number, at)),
        None => Ok((read_long(text, start, at)?, at)),
    }
}

#[inline(always)]
fn digit_at(text: &[u8], at: usize) -> Option<u8> {
    text.get(at).map(|byte| byte.wrapping_sub(b'0')).filter(|&digit| digit < 10)
}

#[inline(always)]
fn append_digit(magnitude: u64, digit: u8) -> u64 {
    magnitude.wrapping_mul(10).wrapping_add(digit.into())
}

/// The value of eight bytes that are all digits. Neighbours are combined in twos, fours and eights.
#[inline(always)]
fn eight_digits(bytes: [u8; 8]) -> Option<u64> {
    const ONES: u64 = u64::MAX / 255;
    let digits = u64::from_le_bytes(bytes) ^ (ONES * u64::from(b'0'));
    if (digits | digits.wrapping_add(ONES * 6)) & (ONES * 0xf0) != 0 {
        return None;
    }
    let twos = (digits * 10 + (digits >> 8)) & 0x00ff_00ff_00ff_00ff;
    let fours = (twos * 100 + (twos >> 16)) & 0x0000_ffff_0000_ffff;
    Some((fours & 0xffff) * 10_000 + (fours >> 32))
}

#[cold]
fn missing_digit(text: &[u8], at: usize) -> Fault {
    Fault(if at == text.len() { Cause::EndInValue } else { Cause::InvalidNumber }, at + 1)
}

/// The exponent after the `e` at `mark`, of the digits from `first`, and where it ends.
fn read_exponent(text: &[u8], first: usize, mark: usize) -> Result<(i64, usize), Fault> {
    let is_negative = text.get(mark + 1) == Some(&b'-');
    let start = mark + 1 + usize::from(matches!(text.get(mark + 1), Some(b'+' | b'-')));
    let (mut exponent, mut at) = (0_i64, start);
    while let Some(digit) = digit_at(text, at) {
        let was_in_range = exponent <= i32::MAX.into();
        (exponent, at) = ((exponent * 10 + i64::from(digit)).min(1 << 40), at + 1);
        let is_zero = || text[first..mark].iter().all(|byte| matches!(byte, b'0' | b'.'));
        if was_in_range && exponent > i32::MAX.into() && !is_negative && !is_zero() {
            return Err(Fault(Cause::NumberOutOfRange, at));
        }
    }
    if at == start {
        return Err(missing_digit(text, at));
    }
    Ok((if is_negative { -exponent } else { exponent }, at))
}

/// A well-formed number that has many digits or is far from 1.
#[cold]
fn read_long(text: &[u8], start: usize, end: usize) -> Result<Number, Fault> {
    let text = str::from_utf8(&text[start..end]).expect("a number is ASCII");
    let integer = text.parse().map(Number::Integer).or_else(|_| text.parse().map(Number::Unsigned));
    let number = integer.ok().or_else(|| Number::float(text.parse().ok()?));
    number.ok_or(Fault(Cause::NumberOutOfRange, end))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn floats_are_read_as_the_standard_library_reads_them_and_printed_in_their_shortest_form() {
        let mut rng = fastrand::Rng::with_seed(1);
        for round in 0..40_000 {
            let mut digits =
                |most| String::from_iter((0..rng.usize(1..=most)).map(|_| rng.digit(10)));
            let (whole, fraction) = (digits(9).parse::<u64>().unwrap(), digits(22));
            let text = match round % 5 {
                0 => format!("{whole}.{fraction}"),
                1 => format!("-0.{fraction}"),
                2 => format!("{whole}.{fraction:.8}e{}", rng.i32(-30..30)),
                // Halfway between two doubles.
                3 => format!("{}.5", rng.u64(1 << 52..1 << 53)),
                _ => format!("{:e}", f64::from_bits(rng.u64(..0x7ff << 52))),
            };
            let (number, expected) = (float_of(&text), text.parse::<f64>().unwrap());
            assert_eq!(number.to_f64().to_bits(), expected.to_bits(), "{text}");
            let [printed, shortest] = [number, Number::Float(expected)].map(|number| {
                let mut out = Vec::new();
                crate::text::write_number(number, &mut out);
                String::from_utf8(out).unwrap()
            });
            assert_eq!(printed, shortest, "{text}");
        }
    }
}
