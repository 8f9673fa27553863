//! Lists.

mod edit;
mod pop;
mod push;
mod read;
mod transfer;

use std::ops::Range;

use ruddle_datatypes::list::End;
use ruddle_dispatch::prelude::*;

/// Reads `LEFT` or `RIGHT`.
fn parse_end(args: &mut Args) -> Result<End, Error> {
    match &*args.keyword()? {
        b"LEFT" => Ok(End::Front),
        b"RIGHT" => Ok(End::Back),
        _ => Err(Error::Syntax),
    }
}

/// The element that `index` names in a list of `len`, where -1 is the last.
fn resolve_index(index: i64, len: usize) -> Option<usize> {
    let index = if index < 0 { index + len as i64 } else { index };
    usize::try_from(index).ok().filter(|&index| index < len)
}

/// The elements from `start` to `stop`, both included, that a list of `len` has.
fn resolve_range(start: i64, stop: i64, len: usize) -> Range<usize> {
    let len = len as i64;
    let from_front = |index: i64| if index < 0 { index + len } else { index };
    let (start, end) = (from_front(start).max(0), from_front(stop).min(len - 1) + 1);
    if start < end { start as usize..end as usize } else { 0..0 }
}
