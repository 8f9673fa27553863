//! Arrays.

mod aggregate;
mod grep;
mod info;
mod number;
mod posix_regex;
mod read;
mod write;

use std::ops::{ControlFlow, Range};

use ruddle_datatypes::Array;
use ruddle_datatypes::array::{MAX_INDEX, Value};
use ruddle_dispatch::prelude::*;
use ruddle_resp::Writer;

use crate::unsigned::parse_unsigned;

#[inline]
fn parse_index(text: &[u8]) -> Result<u64, Error> {
    match parse_unsigned(text) {
        Some(index @ ..=MAX_INDEX) => Ok(index),
        _ => Err(Error::InvalidArrayIndex),
    }
}

/// Applies a command's arguments one by one, but only after all have parsed. The first is kept from
/// that check, since most requests have no other.
#[inline]
fn parse_all<'a, A, T>(
    arguments: &'a [A],
    parse: impl Fn(&'a A) -> Result<T, Error>,
) -> Result<impl Iterator<Item = T>, Error> {
    let mut arguments = arguments.iter();
    let first = arguments.next().map(&parse).transpose()?;
    arguments.clone().try_for_each(|argument| parse(argument).map(drop))?;
    Ok(first.into_iter().chain(arguments.flat_map(parse)))
}

fn parse_limit(args: &mut Args) -> Result<usize, Error> {
    match args.integer()? {
        ..=0 => Err(Error::ArrayLimitNotPositive),
        limit => Ok(usize::try_from(limit).unwrap_or(usize::MAX)),
    }
}

/// A range of indexes, and the direction in which it is read.
struct Span {
    indexes: Range<u64>,
    is_reversed: bool,
}

impl Span {
    /// Both ends are included.
    #[inline]
    fn between(from: u64, to: u64) -> Self {
        Self { indexes: from.min(to)..from.max(to) + 1, is_reversed: from > to }
    }

    #[inline]
    fn parse(args: &mut Args) -> Result<Self, Error> {
        Ok(Self::between(parse_index(args.bytes()?)?, parse_index(args.bytes()?)?))
    }

    #[inline]
    fn len(&self) -> u64 {
        self.indexes.end - self.indexes.start
    }

    /// Visits the elements in the span until `visit` breaks.
    #[inline]
    fn scan(&self, array: &Array, mut visit: impl FnMut(u64, Value<'_>) -> ControlFlow<()>) {
        if self.is_reversed {
            let mut elements = array.range_rev(self.indexes.clone());
            let _ = elements.try_for_each(|(index, value)| visit(index, value));
        } else {
            array.scan(self.indexes.clone(), visit);
        }
    }

    #[inline]
    fn for_each(&self, array: &Array, mut visit: impl FnMut(u64, Value<'_>)) {
        self.scan(array, |index, value| {
            visit(index, value);
            ControlFlow::Continue(())
        });
    }
}

/// An index or a length, which is a big number if no integer reply can hold it.
#[inline]
fn reply_index(reply: &mut Writer, index: u64) {
    match i64::try_from(index) {
        Ok(index) => reply.integer(index),
        Err(_) => reply.big_number(itoa::Buffer::new().format(index)),
    }
}

#[inline]
fn reply_value(reply: &mut Writer, value: Option<Value<'_>>) {
    match value {
        Some(Value::Bytes(bytes)) => reply.bulk(bytes),
        Some(Value::Integer(integer)) => reply.bulk_integer(integer),
        Some(decimal) => reply.bulk(&*decimal.text()),
        None => reply.null(),
    }
}

/// What ARSCAN and ARGREP reply for each element that they find.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Listing {
    Indexes,
    Pairs,
}

/// Lists the first `limit` elements of a span that are wanted.
#[inline]
fn reply_elements(
    reply: &mut Writer,
    array: &Array,
    span: &Span,
    (listing, limit): (Listing, usize),
    mut is_wanted: impl FnMut(Value<'_>) -> bool,
) {
    let (header, mut found) = (reply.defer(), 0);
    span.scan(
        array,
        #[inline(always)]
        |index, value| {
            if is_wanted(value) {
                found += 1;
                if listing == Listing::Pairs {
                    reply.array(2);
                    reply_index(reply, index);
                    reply_value(reply, Some(value));
                } else {
                    reply_index(reply, index);
                }
            }
            if found < limit { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        },
    );
    reply.finish_array(header, found);
}
