//! What an array holds at one index.

use std::ops::Deref;

use crate::number::{LongDouble, parse_integer};

/// A string, as the number that it spells if printing that number gives the string back. Two values
/// made by `from` are equal if their strings are.
#[derive(Clone, Copy, Debug, Eq)]
pub enum Value<'a> {
    /// Any other string.
    Bytes(&'a [u8]),
    /// A string such as `-17`.
    Integer(i64),
    /// A string such as `21.50`.
    Decimal(Decimal),
}

impl PartialEq for Value<'_> {
    #[inline(always)]
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            // Strings that start alike mostly differ at the end, which spares a call.
            (Self::Bytes(a), Self::Bytes(b)) => a.last() == b.last() && a == b,
            (Self::Integer(a), Self::Integer(b)) => a == b,
            (Self::Decimal(a), Self::Decimal(b)) => a == b,
            _ => false,
        }
    }
}

impl<'a> From<&'a [u8]> for Value<'a> {
    #[inline]
    fn from(text: &'a [u8]) -> Self {
        if text.len() > LONGEST_NUMBER || !matches!(text, [b'-' | b'0'..=b'9', ..]) {
            return Self::Bytes(text);
        }
        let decimal = || Decimal::parse(text).map_or(Self::Bytes(text), Self::Decimal);
        parse_integer(text).map_or_else(decimal, Self::Integer)
    }
}

impl<'a> Value<'a> {
    /// The string.
    #[inline]
    #[must_use]
    pub fn text(self) -> Text<'a> {
        match self {
            Self::Bytes(bytes) => Text(Spelling::Borrowed(bytes)),
            Self::Integer(integer) => Text::of_number(integer, 0),
            Self::Decimal(decimal) => Text::of_number(decimal.digits(), decimal.places()),
        }
    }
}

const PLACES_BITS: u32 = 5;
const MAX_PLACES: usize = 18;
/// A sign, a zero, a point and the places. No integer is longer.
const LONGEST_NUMBER: usize = 3 + MAX_PLACES;

/// A number with a decimal point: its digits as one integer, and how many of them follow the point.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Decimal(pub(super) i64);

impl Decimal {
    fn parse(text: &[u8]) -> Option<Self> {
        let unsigned = text.strip_prefix(b"-").unwrap_or(text);
        let point = unsigned.iter().position(|&byte| byte == b'.')?;
        let (whole, fraction) = (&unsigned[..point], &unsigned[point + 1..]);
        if matches!(whole, [] | [b'0', _, ..]) || !(1..=MAX_PLACES).contains(&fraction.len()) {
            return None;
        }
        let magnitude = whole.iter().chain(fraction).try_fold(0_i64, |sum, byte| {
            let sum = sum * 10 + i64::from(byte.is_ascii_digit().then(|| byte - b'0')?);
            (sum <= i64::MAX >> PLACES_BITS).then_some(sum)
        })?;
        let digits = match (unsigned.len() < text.len(), magnitude) {
            (true, 0) => return None,
            (true, _) => -magnitude,
            (false, _) => magnitude,
        };
        Some(Self(digits << PLACES_BITS | fraction.len() as i64))
    }

    /// The number without its point.
    #[inline]
    #[must_use]
    pub const fn digits(self) -> i64 {
        self.0 >> PLACES_BITS
    }

    /// How many digits follow the point, from 1 to 18.
    #[inline]
    #[must_use]
    pub const fn places(self) -> u32 {
        self.0 as u32 & ((1 << PLACES_BITS) - 1)
    }
}

impl From<Decimal> for LongDouble {
    #[inline]
    fn from(decimal: Decimal) -> Self {
        Self::from_decimal(decimal.digits(), decimal.places())
    }
}

/// The bytes of a [`Value`], which it dereferences to.
#[derive(Clone, Copy)]
pub struct Text<'a>(Spelling<'a>);

#[derive(Clone, Copy)]
enum Spelling<'a> {
    Borrowed(&'a [u8]),
    Printed { bytes: [u8; LONGEST_NUMBER], start: u8 },
}

impl Text<'_> {
    fn of_number(digits: i64, places: u32) -> Self {
        let (mut bytes, mut start) = ([0; LONGEST_NUMBER], LONGEST_NUMBER);
        let mut prepend = |byte| {
            start -= 1;
            bytes[start] = byte;
        };
        let mut rest = digits.unsigned_abs();
        for printed in 1.. {
            prepend(b'0' + (rest % 10) as u8);
            rest /= 10;
            if printed == places {
                prepend(b'.');
            } else if printed > places && rest == 0 {
                break;
            }
        }
        if digits < 0 {
            prepend(b'-');
        }
        Self(Spelling::Printed { bytes, start: start as u8 })
    }
}

impl Deref for Text<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Spelling::Borrowed(bytes) => bytes,
            Spelling::Printed { bytes, start } => &bytes[usize::from(*start)..],
        }
    }
}
