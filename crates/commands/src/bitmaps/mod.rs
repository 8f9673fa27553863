//! Strings as arrays of bits.

mod bits;
mod fields;

use ruddle_datatypes::number::parse_integer;
use ruddle_dispatch::prelude::*;
use ruddle_keyspace::{Keyspace, RawString, StringRef};

/// Reads the offset of a bit that a string is allowed to reach, counted in units of `stride` bits.
fn bit_offset(cx: &Context, text: &[u8], stride: u32) -> Result<u64, Error> {
    let offset =
        parse_integer(text).and_then(|units| u64::try_from(units.checked_mul(stride.into())?).ok());
    offset
        .filter(|offset| cx.check_string_length((offset / 8) as usize + 1).is_ok())
        .ok_or(Error::BitOffset)
}

/// Pads a string with zeros to at least `bits`. Returns whether it grew.
fn reach(string: &mut RawString, bits: u64) -> bool {
    let len = bits.div_ceil(8) as usize;
    let grows = len > string.len();
    if grows {
        string.range_mut(len..len);
    }
    grows
}

/// The bytes that hold `width` bits from `offset` on, to change them, and the offset within those.
#[inline]
fn bits_mut(string: &mut RawString, offset: u64, width: u32) -> (&mut [u8], u64) {
    let end = (offset + u64::from(width)).div_ceil(8);
    (string.range_mut((offset / 8) as usize..end as usize), offset % 8)
}

/// A string for reading, where a missing key is an empty one.
fn read_or_empty<'a>(db: &'a Keyspace, key: &[u8]) -> Result<StringRef<'a>, Error> {
    Ok(db.read_string(key)?.unwrap_or(StringRef::Inline(b"")))
}
