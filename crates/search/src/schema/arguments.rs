//! Reading the arguments of an option, and the three ways in which that can fail.

use std::fmt;
use std::ops::RangeInclusive;

use ruddle_datatypes::number::{parse_double, parse_integer};
use ruddle_dispatch::Args;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum BadArgument {
    Missing,
    NotConvertible,
    OutOfBounds,
    Unknown,
}

impl fmt::Display for BadArgument {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Missing => "Expected an argument, but none provided",
            Self::NotConvertible => "Could not convert argument to expected type",
            Self::OutOfBounds => "Value is outside acceptable bounds",
            Self::Unknown => "Unknown argument",
        })
    }
}

pub(super) fn string<'a>(args: &mut Args<'a>) -> Result<&'a [u8], BadArgument> {
    args.optional().ok_or(BadArgument::Missing)
}

pub(super) fn integer(args: &mut Args<'_>, range: RangeInclusive<i64>) -> Result<i64, BadArgument> {
    let text = string(args)?;
    // Some clients spell a whole number as 3.0.
    let whole = || parse_double(text).filter(|number| number.fract() == 0.0).map(|it| it as i64);
    let number = parse_integer(text).or_else(whole).ok_or(BadArgument::NotConvertible)?;
    if range.contains(&number) { Ok(number) } else { Err(BadArgument::OutOfBounds) }
}

pub(super) fn count(
    args: &mut Args<'_>,
    range: RangeInclusive<usize>,
) -> Result<usize, BadArgument> {
    let end = i64::try_from(*range.end()).unwrap_or(i64::MAX);
    integer(args, *range.start() as i64..=end).map(|count| count as usize)
}

pub(super) fn double(args: &mut Args<'_>) -> Result<f64, BadArgument> {
    parse_double(string(args)?).ok_or(BadArgument::NotConvertible)
}

/// A count, and then so many strings.
pub(super) fn list<'a>(args: &mut Args<'a>) -> Result<&'a [&'a [u8]], BadArgument> {
    let count = count(args, 0..=usize::MAX)?;
    args.take(count).map_err(|_| BadArgument::Missing)
}

/// One of several keywords, in any case.
pub(super) fn choice<T: Copy>(
    args: &mut Args<'_>,
    choices: &[(&str, T)],
) -> Result<T, BadArgument> {
    let text = string(args)?;
    let found = choices.iter().find(|(name, _)| text.eq_ignore_ascii_case(name.as_bytes()));
    found.map(|&(_, value)| value).ok_or(BadArgument::Unknown)
}
