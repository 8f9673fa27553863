//! The bytes of a small value.
//!
//! A value is a tag and what the tag calls for. Integers are little-endian.
//!
//! | Tag | Value | Then |
//! |---|---|---|
//! | `00`..`3f` | A string of that length, which needs no escapes | Its bytes |
//! | `40`..`7f` | An integer from 0 to 63 | |
//! | `80`..`df` | A decimal with one of 16 scales | Its digits, in 1 to 6 bytes |
//! | `e0`..`e7` | An integer | 1 to 8 bytes |
//! | `e8`..`ea` | A `u64`, an `f32`, an `f64` | Its bytes |
//! | `eb`..`ed` | `null`, `false`, `true` | |
//! | `f0`, `f1` | A string without, or with, characters to escape | A `u16` size, its bytes |
//! | `f2`, `f3` | An array, an object | A `u16` size, a `u8` count, its entries |
//!
//! An array's *entry* is a value, and an object's is a name and a value. A name is one of:
//!
//! | First byte | Name | Then |
//! |---|---|---|
//! | `00`..`bf` | That one of the dictionary | |
//! | `c0`..`c7` | A later one | The low byte of its number |
//! | `c8`..`fe` | One of up to 54 bytes, which needs no escapes | Its bytes |
//! | `ff` | Any other | A `u64` size, its bytes |
//!
//! Only this crate writes these bytes, so reading them checks nothing but bounds.

use std::ops::Range;

use super::Kind;
use super::names::{MAX_NAMES, Names};
use super::number::Number;

/// The largest packed value, and the largest piece of packed entries. An edit copies this much, and
/// a piece's own cost of about 80 bytes is small beside it.
pub(super) const MAX_BYTES: usize = 1008;

/// A container's tag, size and count.
pub(super) const HEADER_BYTES: usize = 4;

/// A longer string's tag and size.
const SIZED_BYTES: usize = 3;

const SMALL_INTEGER: u8 = 0x40;
const DECIMAL: u8 = 0x80;
const INTEGER: u8 = 0xe0;
const UNSIGNED: u8 = 0xe8;
const SINGLE: u8 = 0xe9;
const DOUBLE: u8 = 0xea;
pub(crate) const NULL: u8 = 0xeb;
const FALSE: u8 = 0xec;
const TRUE: u8 = 0xed;
const PLAIN_STRING: u8 = 0xf0;
const ESCAPED_STRING: u8 = 0xf1;
const ARRAY: u8 = 0xf2;
const OBJECT: u8 = 0xf3;

const DECIMAL_SCALES: u8 = 16;

const LONG_ID: u8 = 0xc0;
const SHORT_NAME: u8 = LONG_ID + (MAX_NAMES >> 8) as u8;
const LONG_NAME: u8 = 0xff;

/// The size of a value by its tag, for those that have no size of their own.
const SIZES: [u8; 256] = {
    let (mut sizes, mut tag) = ([0; 256], 0);
    while tag < PLAIN_STRING {
        sizes[tag as usize] = 1 + match tag {
            ..SMALL_INTEGER => tag,
            DECIMAL..INTEGER => (tag - DECIMAL) / DECIMAL_SCALES + 1,
            INTEGER..UNSIGNED => tag - INTEGER + 1,
            UNSIGNED | DOUBLE => 8,
            SINGLE => 4,
            _ => 0,
        };
        tag += 1;
    }
    sizes
};

/// Whether a string has characters that JSON text must escape.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Escapes {
    None,
    Possible,
}

/// A value with its tag read.
#[derive(Clone, Copy)]
pub(crate) enum Decoded<'a> {
    Null,
    Bool(bool),
    Number(Number),
    String(&'a [u8], Escapes),
    Container { kind: Kind, len: usize, entries: &'a [u8] },
}

impl Kind {
    /// The most entries of a packed container, which a lookup passes one by one.
    pub(super) const fn max_packed_len(self) -> usize {
        match self {
            Self::Array => u8::MAX as usize,
            Self::Object => 64,
        }
    }
}

/// The size of the value that `bytes` begin with.
#[inline]
pub(crate) fn size(bytes: &[u8]) -> usize {
    match bytes[0] {
        PLAIN_STRING.. => SIZED_BYTES + usize::from(u16::from_le_bytes([bytes[1], bytes[2]])),
        tag => SIZES[usize::from(tag)].into(),
    }
}

/// Reads a value from exactly its bytes.
#[inline(always)]
pub(crate) fn decode(value: &[u8]) -> Decoded<'_> {
    let (tag, rest) = (value[0], &value[1..]);
    let container = |kind| Decoded::Container { kind, len: rest[2].into(), entries: &rest[3..] };
    Decoded::Number(match tag {
        ..SMALL_INTEGER => return Decoded::String(rest, Escapes::None),
        SMALL_INTEGER..DECIMAL => Number::Integer((tag - SMALL_INTEGER).into()),
        DECIMAL..INTEGER => Number::Decimal { digits: signed(rest), scale: tag % DECIMAL_SCALES },
        INTEGER..UNSIGNED => Number::Integer(signed(rest)),
        UNSIGNED => Number::Unsigned(unsigned(rest)),
        SINGLE => Number::Float(f32::from_bits(unsigned(rest) as u32).into()),
        DOUBLE => Number::Float(f64::from_bits(unsigned(rest))),
        NULL => return Decoded::Null,
        FALSE | TRUE => return Decoded::Bool(tag == TRUE),
        PLAIN_STRING => return Decoded::String(&rest[2..], Escapes::None),
        ESCAPED_STRING => return Decoded::String(&rest[2..], Escapes::Possible),
        ARRAY => return container(Kind::Array),
        _ => return container(Kind::Object),
    })
}

/// An integer of one to eight bytes, by two loads that may overlap.
#[inline(always)]
pub(super) fn unsigned(bytes: &[u8]) -> u64 {
    let len = bytes.len();
    if let (Some(&low), Some(&high)) = (bytes.first_chunk(), bytes.last_chunk()) {
        u64::from(u32::from_le_bytes(low)) | u64::from(u32::from_le_bytes(high)) << (8 * (len - 4))
    } else {
        let byte = |at: usize| u64::from(bytes[at]) << (8 * at);
        byte(0) | byte(len / 2) | byte(len - 1)
    }
}

#[inline(always)]
pub(super) fn signed(bytes: &[u8]) -> i64 {
    let spare = 64 - 8 * bytes.len();
    (unsigned(bytes) << spare).cast_signed() >> spare
}

/// Appends the low `width` bytes of `bits`.
#[inline(always)]
pub(super) fn push_bits(out: &mut Vec<u8>, bits: u64, width: usize) {
    let end = out.len() + width;
    out.extend_from_slice(&bits.to_le_bytes());
    out.truncate(end);
}

#[inline(always)]
fn signed_width(number: i64) -> u8 {
    (64 - (number ^ (number >> 63)).leading_zeros() as u8) / 8 + 1
}

#[inline(always)]
fn tag_and_bits(number: Number) -> (u8, u64) {
    match number.resolved() {
        Number::Integer(small @ 0..64) => (SMALL_INTEGER + small as u8, 0),
        Number::Integer(number) => (INTEGER + signed_width(number) - 1, number.cast_unsigned()),
        Number::Unsigned(number) => (UNSIGNED, number),
        Number::Decimal { digits, scale: scale @ ..DECIMAL_SCALES } => {
            (DECIMAL + (signed_width(digits) - 1) * DECIMAL_SCALES + scale, digits.cast_unsigned())
        }
        float => match float.to_f64() {
            float if f64::from(float as f32) == float => (SINGLE, (float as f32).to_bits().into()),
            float => (DOUBLE, float.to_bits()),
        },
    }
}

#[inline]
pub(super) fn number_size(number: Number) -> usize {
    SIZES[usize::from(tag_and_bits(number).0)].into()
}

#[inline]
pub(super) fn push_number(out: &mut Vec<u8>, number: Number) {
    let (tag, bits) = tag_and_bits(number);
    out.push(tag);
    push_bits(out, bits, usize::from(SIZES[usize::from(tag)]) - 1);
}

pub(crate) const fn boolean(value: bool) -> u8 {
    if value { TRUE } else { FALSE }
}

/// Whether a string of `len` bytes is packed.
pub(super) const fn holds_string(len: usize) -> bool {
    SIZED_BYTES + len <= MAX_BYTES
}

#[inline]
pub(super) fn push_string(out: &mut Vec<u8>, text: &[u8], escapes: Escapes) {
    let [low, high] = (text.len() as u16).to_le_bytes();
    match escapes {
        Escapes::None if text.len() < SMALL_INTEGER.into() => out.push(low),
        Escapes::None => out.extend_from_slice(&[PLAIN_STRING, low, high]),
        Escapes::Possible => out.extend_from_slice(&[ESCAPED_STRING, low, high]),
    }
    out.extend_from_slice(text);
}

/// What stands before the `len` entries, of `entry_bytes` in all, of a container.
#[inline]
pub(super) fn header(kind: Kind, len: usize, entry_bytes: usize) -> [u8; HEADER_BYTES] {
    let [low, high] = ((HEADER_BYTES - SIZED_BYTES + entry_bytes) as u16).to_le_bytes();
    [if kind == Kind::Array { ARRAY } else { OBJECT }, low, high, len as u8]
}

/// Whether such a container is packed.
#[inline]
pub(super) fn holds_container(kind: Kind, len: usize, entry_bytes: usize) -> bool {
    HEADER_BYTES + entry_bytes <= MAX_BYTES && len <= kind.max_packed_len()
}

/// The bytes of a name. An array's entries have an empty one.
#[derive(Clone, Copy, Default)]
pub(crate) struct Name<'a>(pub(crate) &'a [u8]);

impl<'a> Name<'a> {
    #[inline]
    pub(super) fn push_id(out: &mut Vec<u8>, id: usize) {
        if id >= LONG_ID.into() {
            out.push(LONG_ID + (id >> 8) as u8);
        }
        out.push(id as u8);
    }

    pub(super) fn push_text(out: &mut Vec<u8>, text: &[u8], escapes: Escapes) {
        if escapes == Escapes::None && text.len() < usize::from(LONG_NAME - SHORT_NAME) {
            out.push(SHORT_NAME + text.len() as u8);
        } else {
            out.push(LONG_NAME);
            push_bits(out, text.len() as u64, 8);
        }
        out.extend_from_slice(text);
    }

    #[inline(always)]
    fn size(bytes: &[u8]) -> usize {
        match bytes[0] {
            ..LONG_ID => 1,
            LONG_ID..SHORT_NAME => 2,
            LONG_NAME => 9 + unsigned(&bytes[1..9]) as usize,
            first => 1 + usize::from(first - SHORT_NAME),
        }
    }

    #[inline(always)]
    pub(crate) fn text(self, names: Names<'a>) -> &'a [u8] {
        let id = match *self.0 {
            [] => return &[],
            [id @ ..LONG_ID, ..] => id.into(),
            [high @ ..SHORT_NAME, low] => usize::from(high - LONG_ID) << 8 | usize::from(low),
            [LONG_NAME, ..] => return &self.0[9..],
            _ => return &self.0[1..],
        };
        names.expect("a document with numbered names has a dictionary").name(id)
    }

    #[inline]
    pub(crate) fn escapes(self) -> Escapes {
        if self.0.first() == Some(&LONG_NAME) { Escapes::Possible } else { Escapes::None }
    }
}

/// The names and values of some entries.
#[derive(Clone, Copy)]
pub(crate) struct Entries<'a> {
    pub(crate) kind: Kind,
    pub(crate) rest: &'a [u8],
}

impl<'a> Iterator for Entries<'a> {
    type Item = (Name<'a>, &'a [u8]);

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        if self.rest.is_empty() {
            return None;
        }
        let name_size = if self.kind == Kind::Object { Name::size(self.rest) } else { 0 };
        let (name, rest) = self.rest.split_at(name_size);
        let value;
        (value, self.rest) = rest.split_at(size(rest));
        Some((Name(name), value))
    }
}

impl Entries<'_> {
    /// The bytes of the entries at `positions`.
    #[inline]
    pub(super) fn span(mut self, positions: Range<usize>) -> Range<usize> {
        let total = self.rest.len();
        let [start, end] = [positions.start, positions.len()].map(|count| {
            self.by_ref().take(count).for_each(drop);
            total - self.rest.len()
        });
        start..end
    }

    /// The bytes of the value at `position`, or of the one that `within` leads to from there.
    #[inline]
    pub(super) fn locate(mut self, position: usize, within: &[usize]) -> Range<usize> {
        let total = self.rest.len();
        let (_, value) = self.nth(position).expect("a location is within its document");
        let start = total - self.rest.len() - value.len();
        let inner = locate(value, within);
        start + inner.start..start + inner.end
    }
}

/// The bytes of the value that `location` leads to from `value`.
#[inline]
pub(super) fn locate(value: &[u8], location: &[usize]) -> Range<usize> {
    let [position, within @ ..] = location else { return 0..value.len() };
    let inner = entries(value).locate(*position, within);
    HEADER_BYTES + inner.start..HEADER_BYTES + inner.end
}

/// The entries of a value that is known to be a container.
#[inline]
pub(super) fn entries(container: &[u8]) -> Entries<'_> {
    let kind = if container[0] == ARRAY { Kind::Array } else { Kind::Object };
    Entries { kind, rest: &container[HEADER_BYTES..] }
}
