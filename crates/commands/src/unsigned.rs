//! Reading 64-bit unsigned numbers, with all the leniency that Redis has from `strtoull`.

use ruddle_datatypes::number::parse_integer;
use ruddle_dispatch::until_nul;

#[inline]
pub(crate) fn parse_unsigned(text: &[u8]) -> Option<u64> {
    match parse_integer(text) {
        Some(number) => u64::try_from(number).ok(),
        None => parse_leniently(until_nul(text)),
    }
}

/// Takes leading space, a sign and leading zeros, and wraps a negative number around.
fn parse_leniently(text: &[u8]) -> Option<u64> {
    let start = text.iter().position(|byte| !matches!(byte, b' ' | b'\t'..=b'\r'))?;
    let text = str::from_utf8(&text[start..]).ok()?;
    match text.strip_prefix('-') {
        Some(digits) if digits.starts_with('+') => None,
        Some(digits) => digits.parse().ok().map(u64::wrapping_neg),
        None => text.parse().ok(),
    }
}
