//! Arrays, which are type 28.
//!
//! ```text
//! | count | has a cursor: 0 or 1 | [the index before the cursor] | count times: index, tag, value |
//! ```
//!
//! All but the values are lengths. Redis loads a string under the general tag as whatever it would have
//! stored for it. So no double is written here, and no text depends on how another server prints one.

use std::task::Poll;

use ruddle_datatypes::Array;
use ruddle_datatypes::array::{MAX_INDEX, Value};
use ruddle_resp::format_double;

use super::encode::Cursor;
use super::write::Output;
use crate::{AnyInput, Cause};

mod tag {
    pub(super) const STRING: u64 = 0;
    /// Eight bytes, of which Redis uses 62 bits.
    pub(super) const INTEGER: u64 = 1;
    /// Eight bytes, for the text that prints them, with `.0` after a whole number.
    pub(super) const DOUBLE: u64 = 2;
    pub(super) const SHORT_STRING: u64 = 3;
}

const INTEGERS: std::ops::Range<i64> = -(1 << 61)..1 << 61;
const MAX_SHORT_BYTES: usize = 7;

/// The cursor's position is the next index to write.
pub(super) fn piece(array: &Array, at: &mut Cursor, out: &mut Output, full: usize) -> Poll<()> {
    if !at.has_begun {
        out.count(array.count());
        let last_appended = array.next_index().checked_sub(1);
        out.length(last_appended.is_some().into());
        last_appended.into_iter().for_each(|index| out.length(index));
    }
    for (index, value) in array.range(at.position..u64::MAX) {
        if out.len() >= full {
            at.position = index;
            return Poll::Pending;
        }
        out.length(index);
        match value {
            Value::Integer(integer) if INTEGERS.contains(&integer) => {
                out.length(tag::INTEGER);
                out.raw(&integer.to_le_bytes());
            }
            Value::Bytes(short) if short.len() <= MAX_SHORT_BYTES => {
                out.length(tag::SHORT_STRING);
                out.string(short);
            }
            _ => {
                out.length(tag::STRING);
                out.string(&value.text());
            }
        }
    }
    Poll::Ready(())
}

pub(super) fn read(input: &mut AnyInput<'_>, scratch: &mut Vec<u8>) -> Result<Array, Cause> {
    let (count, mut array) = (input.length()?, Array::new());
    match input.length()? {
        0 => {}
        1 => array.seek(index(input)? + 1),
        _ => return Err(Cause::Malformed("an array's cursor is of an unknown kind")),
    }
    for _ in 0..count {
        let index = index(input)?;
        let is_new = match input.length()? {
            tag::STRING => array.set(index, input.string(scratch)?),
            tag::INTEGER => array.set_integer(index, i64::from_le_bytes(input.array()?)),
            tag::DOUBLE => {
                let printed = format_double(f64::from_le_bytes(input.array()?));
                scratch.clear();
                scratch.extend_from_slice(printed.as_bytes());
                if scratch.iter().all(|byte| matches!(byte, b'-' | b'0'..=b'9')) {
                    scratch.extend_from_slice(b".0");
                }
                array.set(index, scratch)
            }
            tag::SHORT_STRING => match input.string(scratch)? {
                short if short.len() <= MAX_SHORT_BYTES => array.set(index, short),
                _ => return Err(Cause::Malformed("an array's short string is too long")),
            },
            _ => return Err(Cause::Malformed("an array's element is of an unknown kind")),
        };
        if !is_new {
            return Err(Cause::Malformed("an array has an index twice"));
        }
    }
    Ok(array)
}

fn index(input: &mut AnyInput<'_>) -> Result<u64, Cause> {
    match input.length()? {
        index @ ..=MAX_INDEX => Ok(index),
        _ => Err(Cause::Malformed("an array's index is out of range")),
    }
}
