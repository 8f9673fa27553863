//! Doubles from text.
//!
//! Redis has two readers. Scores, weights and coordinates go through the strict one; the ends of a
//! score range go through a lax one, which clients have come to rely on.

/// Reads `text` as Redis reads a score.
///
/// Decimal and hexadecimal notation and `inf` are accepted. Spaces, NaN and numbers too large or
/// too small for a double are not.
///
/// ```
/// use ruddle_datatypes::number::parse_double;
///
/// assert_eq!(parse_double(b"-1.5e3"), Some(-1500.0));
/// assert_eq!(parse_double(b"+inf"), Some(f64::INFINITY));
/// assert_eq!(parse_double(b"1e400"), None);
/// ```
#[must_use]
pub fn parse_double(text: &[u8]) -> Option<f64> {
    let Some(value) = parse_decimal(text) else { return parse_hexadecimal(text)?.ok() };
    if value == 0.0 || value.is_infinite() {
        let mut mantissa = text.iter().take_while(|byte| !matches!(byte, b'e' | b'E'));
        if mantissa.any(|byte| matches!(byte, b'1'..=b'9')) {
            return None;
        }
    }
    Some(value)
}

/// Reads `text` as Redis reads one end of a score range.
///
/// The text ends at its first NUL, white space before the number is skipped, no text at all is zero,
/// and a number out of range rounds to infinity or zero.
#[must_use]
pub fn parse_double_lax(text: &[u8]) -> Option<f64> {
    let Some(text @ [_, ..]) = text.split(|&byte| byte == 0).next() else { return Some(0.0) };
    let text = &text[text.iter().position(|byte| !matches!(byte, b' ' | b'\t'..=b'\r'))?..];
    parse_decimal(text).or_else(|| Some(parse_hexadecimal(text)?.unwrap_or_else(|it| it.rounded)))
}

/// A number that is too large or too small for a double.
struct OutOfRange {
    rounded: f64,
}

fn parse_decimal(text: &[u8]) -> Option<f64> {
    // Most scores are small whole numbers, which need no rounding and no UTF-8 check.
    if matches!(text.len(), 1..=15) && text.iter().all(u8::is_ascii_digit) {
        return Some(text.iter().fold(0, |sum, byte| sum * 10 + i64::from(byte - b'0')) as f64);
    }
    str::from_utf8(text).ok()?.parse().ok().filter(|value: &f64| !value.is_nan())
}

fn split_sign(text: &[u8]) -> (bool, &[u8]) {
    match text {
        [b'-', rest @ ..] => (true, rest),
        [b'+', rest @ ..] => (false, rest),
        _ => (false, text),
    }
}

fn parse_hexadecimal(text: &[u8]) -> Option<Result<f64, OutOfRange>> {
    let (negative, [b'0', b'x' | b'X', body @ ..]) = split_sign(text) else { return None };
    let mut parts = body.splitn(2, |byte| matches!(byte, b'p' | b'P'));
    let digits = parts.next()?;
    let mut exponent = parts.next().map_or(Some(0), parse_exponent)?;

    let (mut mantissa, mut seen_digit, mut seen_point) = (0u64, false, false);
    for &byte in digits {
        if byte == b'.' && !seen_point {
            seen_point = true;
            continue;
        }
        let digit = u64::from(char::from(byte).to_digit(16)?);
        seen_digit = true;
        if mantissa >> 60 == 0 {
            mantissa = mantissa << 4 | digit;
        } else {
            // Digits past 60 bits only decide a tie in rounding.
            mantissa |= u64::from(digit != 0);
            exponent += 4;
        }
        exponent -= 4 * i64::from(seen_point);
    }
    if !seen_digit {
        return None;
    }
    let magnitude = if mantissa == 0 { 0.0 } else { scale(mantissa, exponent) };
    let value = if negative { -magnitude } else { magnitude };
    let is_in_range = mantissa == 0 || (value != 0.0 && value.is_finite());
    Some(if is_in_range { Ok(value) } else { Err(OutOfRange { rounded: value }) })
}

fn parse_exponent(text: &[u8]) -> Option<i64> {
    let (negative, digits) = split_sign(text);
    if digits.is_empty() || !digits.iter().all(u8::is_ascii_digit) {
        return None;
    }
    let value = digits.iter().fold(0, |sum, byte| (sum * 10 + i64::from(byte - b'0')).min(1 << 40));
    Some(if negative { -value } else { value })
}

/// `mantissa * 2^exponent` rounded to nearest even.
fn scale(mantissa: u64, exponent: i64) -> f64 {
    let top = exponent + i64::from(mantissa.ilog2());
    if !(-1075..=1023).contains(&top) {
        return if top < 0 { 0.0 } else { f64::INFINITY };
    }
    let last_place = (top - 52).max(-1074);
    // In 64.64 fixed point, the whole part is the double's significand.
    let fixed = u128::from(mantissa) << (64 + exponent - last_place);
    let (kept, dropped) = ((fixed >> 64) as u64, fixed as u64);
    let round_up = dropped > 1 << 63 || (dropped == 1 << 63 && kept & 1 == 1);
    f64::from_bits((((last_place + 1074) as u64) << 52) + kept + u64::from(round_up))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_reader_accepts_what_redis_does() {
        const INF: f64 = f64::INFINITY;
        let cases = [
            ("007", Some(7.0), Some(7.0)),
            ("+1", Some(1.0), Some(1.0)),
            (".5", Some(0.5), Some(0.5)),
            ("5.", Some(5.0), Some(5.0)),
            ("4e-324", Some(5e-324), Some(5e-324)),
            ("0e999999", Some(0.0), Some(0.0)),
            ("-Infinity", Some(-INF), Some(-INF)),
            ("1e400", None, Some(INF)),
            ("1e-400", None, Some(0.0)),
            ("", None, Some(0.0)),
            ("1\0a", None, Some(1.0)),
            ("0x10", Some(16.0), Some(16.0)),
            ("0x1p-1080", None, Some(0.0)),
            ("-0x1p1024", None, Some(-INF)),
            (" \t1", None, Some(1.0)),
        ];
        for (text, strict, lax) in cases {
            assert_eq!(parse_double(text.as_bytes()), strict, "{text:?}");
            assert_eq!(parse_double_lax(text.as_bytes()), lax, "{text:?}");
        }
        for text in [" ", "1 ", "+-1", "nan", "-nan", ".", "1e", "-", "infin", "0x", "0x1p"] {
            assert_eq!(parse_double(text.as_bytes()), None, "{text:?}");
            assert_eq!(parse_double_lax(text.as_bytes()), None, "{text:?}");
        }
    }

    #[test]
    fn hexadecimal_rounds_to_nearest_even() {
        let cases = [
            ("-0x1.8p1", Some(-3.0)),
            ("0x.8", Some(0.5)),
            ("0x0p99999999999999999999", Some(0.0)),
            ("0x1.00000000000008", Some(1.0)),
            ("0x1.000000000000080000001", Some(1.0 + f64::EPSILON)),
            ("0x1.fffffffffffffp1023", Some(f64::MAX)),
            ("0x1.fffffffffffff8p1023", None),
            ("0x1p-1074", Some(5e-324)),
            ("0xffffffffffffffffp-1138", Some(5e-324)),
            ("0x1p-1075", None),
        ];
        for (text, value) in cases {
            assert_eq!(parse_double(text.as_bytes()), value, "{text}");
        }
    }
}
