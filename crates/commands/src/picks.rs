//! What HRANDFIELD, SRANDMEMBER and ZRANDMEMBER share: the count, and a bound on the reply.

use ruddle_config::Config;
use ruddle_dispatch::prelude::*;
use ruddle_resp::Writer;

/// An empty string on the wire.
const SMALLEST_PICK_BYTES: usize = "$0\r\n\r\n".len();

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

/// Writes `count` of `draws`. Nothing stored bounds such a reply, so `proto-max-bulk-len` does.
pub(crate) fn reply_repeating<T>(
    reply: &mut Writer,
    config: &Config,
    count: usize,
    draws: impl Iterator<Item = T>,
    mut write: impl FnMut(&mut Writer, T),
) -> Outcome {
    let (start, limit) = (reply.len(), config.limits.proto_max_bulk_len);
    if count > limit / SMALLEST_PICK_BYTES {
        return Err(Error::TooManyPicks);
    }
    for drawn in draws.take(count) {
        write(reply, drawn);
        if reply.overflow().is_some() {
            break;
        }
        if reply.len() - start > limit {
            return Err(Error::TooManyPicks);
        }
    }
    Ok(())
}
