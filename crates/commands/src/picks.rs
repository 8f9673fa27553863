//! What HRANDFIELD, SRANDMEMBER and ZRANDMEMBER share: the count.

use ruddle_dispatch::prelude::*;

/// How many members are asked for.
#[derive(Clone, Copy)]
pub(crate) enum Picks {
    /// A positive count: up to this many, all different.
    Distinct(usize),
    /// A negative one: exactly this many, drawn independently.
    Repeating(usize),
}

impl Picks {
    pub(crate) fn parse(args: &mut Args<'_>) -> Result<Self, Error> {
        let count = args.integer_in(-i64::MAX..=i64::MAX)?;
        let size = count.unsigned_abs() as usize;
        Ok(if count < 0 { Self::Repeating(size) } else { Self::Distinct(size) })
    }

    /// Reads `count [keyword]` to the end, and says whether the keyword was there.
    pub(crate) fn parse_with(mut args: Args<'_>, keyword: &str) -> Result<(Self, bool), Error> {
        let picks @ (Self::Distinct(count) | Self::Repeating(count)) = Self::parse(&mut args)?;
        let is_paired = args.flag(keyword);
        args.finish()?;
        if is_paired && count as i64 > i64::MAX / 2 {
            return Err(Error::ValueOutOfRange);
        }
        Ok((picks, is_paired))
    }
}
