//! The arguments that LMPOP, ZMPOP and their blocking twins share.

use ruddle_dispatch::prelude::*;

/// `numkeys key [key ...] end [COUNT count]`
#[derive(Clone, Copy)]
pub(super) struct MultiPop<'a, End> {
    pub(super) keys: &'a [&'a [u8]],
    pub(super) end: End,
    pub(super) count: usize,
}

impl<'a, End> MultiPop<'a, End> {
    pub(super) fn parse(
        mut args: Args<'a>,
        parse_end: impl FnOnce(&mut Args<'a>) -> Result<End, Error>,
    ) -> Result<Self, Error> {
        let key_count = args.integer_or(1..=i64::MAX, Error::KeyCountNotPositive)?;
        let (keys, end, mut count) = (args.take(key_count as usize)?, parse_end(&mut args)?, 1);
        if args.flag("COUNT") {
            count = args.integer_or(1..=i64::MAX, Error::CountNotPositive)? as usize;
        }
        args.finish()?;
        Ok(Self { keys, end, count })
    }
}
