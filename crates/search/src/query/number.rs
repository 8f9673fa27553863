//! Numbers in queries and in their replies.

use std::fmt::Write;
use std::ops::Bound;

use ruddle_datatypes::number::parse_double;
use ruddle_resp::Writer;

use crate::expression::NumberText;

/// A number in a parameter or an option.
pub(crate) fn parse_number(text: &[u8]) -> Option<f64> {
    parse_double(text)
}

/// One end of a range, which a `(` before it excludes.
pub(crate) fn parse_bound(text: &[u8]) -> Option<Bound<f64>> {
    match text.strip_prefix(b"(") {
        Some(number) => parse_number(number).map(Bound::Excluded),
        None => parse_number(text).map(Bound::Included),
    }
}

/// C's `%.*g`: at most `digits` significant digits, with an exponent only where that is shorter.
pub(crate) fn format_general(number: f64, digits: usize) -> String {
    if !number.is_finite() {
        return number.to_string().to_lowercase();
    }
    let scientific = format!("{:.*e}", digits - 1, number.abs());
    let (mantissa, exponent) = scientific.split_once('e').unwrap_or_default();
    let exponent: isize = exponent.parse().unwrap_or(0);
    let (first, rest) = mantissa.split_at(1);
    let rest = rest.trim_start_matches('.').trim_end_matches('0');
    let mut text = String::with_capacity(digits + 8);
    text.push_str(if number.is_sign_negative() { "-" } else { "" });
    let is_plain = (-4..digits as isize).contains(&exponent);
    if is_plain && exponent < 0 {
        text.extend([&"0.000"[..exponent.unsigned_abs() + 1], first, rest]);
        return text;
    }
    let before_point = if is_plain { exponent as usize } else { 0 };
    let (whole, fraction) = rest.split_at(before_point.min(rest.len()));
    text.extend([first, whole]);
    text.extend(std::iter::repeat_n('0', before_point - whole.len()));
    text.extend([if fraction.is_empty() { "" } else { "." }, fraction]);
    if !is_plain {
        let _ = write!(text, "e{exponent:+03}");
    }
    text
}

/// A number from a document, if a reply's usual twelve digits would round it: with as many as keep it exact.
fn with_more_digits(number: f64) -> String {
    let exact = (13..17)
        .map(|digits| format_general(number, digits))
        .find(|text| text.parse() == Ok(number));
    exact.unwrap_or_else(|| format_general(number, 17))
}

/// Replies with a number from a document.
pub(crate) fn write_stored(reply: &mut Writer, number: f64) {
    let text = NumberText::new(number);
    if NumberText::as_integer(number).is_some() || parse_double(&text) == Some(number) {
        reply.bulk(&*text);
    } else {
        reply.bulk(with_more_digits(number));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_print_as_in_c() {
        let cases = [
            (0.0, 12, "0"),
            (-1.5, 12, "-1.5"),
            (1200.0, 12, "1200"),
            (0.0001, 12, "0.0001"),
            (0.00001, 17, "1.0000000000000001e-05"),
            (0.009_999_981_150_03, 12, "0.00999998115003"),
            (1e17, 17, "1e+17"),
            (1234.5678, 6, "1234.57"),
            (f64::NEG_INFINITY, 12, "-inf"),
        ];
        for (number, digits, text) in cases {
            assert_eq!(format_general(number, digits), text);
        }
    }
}
