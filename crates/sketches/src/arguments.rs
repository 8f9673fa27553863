//! What the commands of several sketches read or reply with alike.

use std::ops::RangeInclusive;

use ruddle_datatypes::number::parse_integer;
use ruddle_resp::Writer;

/// The largest capacity that a filter can be made with.
pub(crate) const MAX_CAPACITY: i64 = 1 << 30;

/// The expansion rates that a filter can be made with.
pub(crate) const EXPANSIONS: RangeInclusive<i64> = 0..=1 << 15;

pub(crate) fn integer_in(text: &[u8], range: RangeInclusive<i64>) -> Option<i64> {
    parse_integer(text).filter(|number| range.contains(number))
}

/// The words after the first `keyword`. Where Redis looks for options so, it ignores other words.
pub(crate) fn after_keyword<'a>(words: &'a [&'a [u8]], keyword: &str) -> Option<&'a [&'a [u8]]> {
    let position = words.iter().position(|word| word.eq_ignore_ascii_case(keyword.as_bytes()))?;
    Some(&words[position + 1..])
}

/// The reply of an `INFO` command whose fields are all numbers.
pub(crate) fn reply_fields(reply: &mut Writer, fields: &[(&str, u64)]) {
    reply.map(fields.len());
    for (name, number) in fields {
        reply.status(name);
        reply.integer(number.cast_signed());
    }
}
