//! The bytes of one entry: a tag, the data, and the size of those two for walking backwards.
//!
//! | Tag | Holds |
//! |---|---|
//! | `0xxxxxxx` | an integer from 0 to 127 |
//! | `10xxxxxx` | a string of up to 63 bytes |
//! | `110xxxxx xxxxxxxx` | a signed integer of 13 bits |
//! | `1110xxxx xxxxxxxx` | a string of up to 4095 bytes |
//! | `F0`, then 4 bytes of length | any string |
//! | `F1` to `F4` | a little-endian integer of 2, 3, 4 or 8 bytes |
//!
//! The trailing size has seven bits to a byte, highest first; all bytes but its first have their
//! top bit set.

use super::Element;
use crate::memory::copy;

/// A shorter string has its length in its tag.
pub(super) const SHORT_STRING_LIMIT: usize = 64;

/// An element that is measured and ready to be written.
pub(crate) struct Encoded<'a> {
    tag: u8,
    /// What follows the tag in the head, lowest byte first.
    rest: i64,
    head_len: usize,
    data: &'a [u8],
}

impl<'a> Encoded<'a> {
    #[inline(always)]
    pub(crate) fn new(element: Element<'a>) -> Self {
        let element = match element {
            Element::Bytes(bytes) => Element::parse(bytes),
            integer => integer,
        };
        let (tag, rest, head_len, data): (u8, i64, usize, &[u8]) = match element {
            Element::Integer(number) => match number {
                0..=127 => (number as u8, 0, 1, &[]),
                -4096..=4095 => (0xC0 | ((number >> 8) as u8 & 0x1F), number, 2, &[]),
                -0x8000..=0x7FFF => (0xF1, number, 3, &[]),
                -0x80_0000..=0x7F_FFFF => (0xF2, number, 4, &[]),
                -0x8000_0000..=0x7FFF_FFFF => (0xF3, number, 5, &[]),
                _ => (0xF4, number, 9, &[]),
            },
            Element::Bytes(data) => match data.len() {
                len @ 0..SHORT_STRING_LIMIT => (0x80 | len as u8, 0, 1, data),
                len @ SHORT_STRING_LIMIT..4096 => (0xE0 | (len >> 8) as u8, len as i64, 2, data),
                len => (0xF0, len as i64, 5, data),
            },
        };
        Self { tag, rest, head_len, data }
    }

    #[inline]
    pub(crate) fn size(&self) -> usize {
        with_trailer(self.head_len + self.data.len())
    }

    /// The room that [`write_padded`](Self::write_padded) needs.
    #[inline(always)]
    pub(super) fn padded_size(&self) -> usize {
        const MAX_HEAD_AND_TRAILER_BYTES: usize = 10;
        self.data.len() + MAX_HEAD_AND_TRAILER_BYTES
    }

    /// Fills the start of `out`, and returns the entry's size. May overwrite the bytes after it.
    #[inline(always)]
    pub(super) fn write_padded(&self, out: &mut [u8]) -> usize {
        if self.data.is_empty() {
            out[0] = self.tag;
            out[1..9].copy_from_slice(&self.rest.to_le_bytes());
            out[self.head_len] = self.head_len as u8;
            self.head_len + 1
        } else if self.data.len() < SHORT_STRING_LIMIT {
            write_short(&[], self.data, out)
        } else {
            self.write(out);
            self.size()
        }
    }

    /// Fills the start of `out`, and returns the rest of it.
    #[inline(always)]
    pub(crate) fn write<'o>(&self, out: &'o mut [u8]) -> &'o mut [u8] {
        let body = self.head_len + self.data.len();
        let (out, rest) = out.split_at_mut(with_trailer(body));
        out[0] = self.tag;
        for (byte, value) in out[1..self.head_len].iter_mut().zip(self.rest.to_le_bytes()) {
            *byte = value;
        }
        if !self.data.is_empty() {
            out[self.head_len..body].copy_from_slice(self.data);
        }
        write_trailer(body, &mut out[body..]);
        rest
    }
}

/// Writes the entry of a string in two parts that is under [`SHORT_STRING_LIMIT`], and returns its size.
#[inline(always)]
pub(super) fn write_short(start: &[u8], rest: &[u8], out: &mut [u8]) -> usize {
    let len = start.len() + rest.len();
    let out = &mut out[..len + 2];
    out[0] = 0x80 | len as u8;
    copy(&mut out[1..][..start.len()], start);
    copy(&mut out[1 + start.len()..][..rest.len()], rest);
    out[len + 1] = len as u8 + 1;
    len + 2
}

/// The limits are one short of what fits, because Redis's are.
#[inline]
fn with_trailer(body: usize) -> usize {
    body + match body {
        0..128 => 1,
        128..16_383 => 2,
        16_383..2_097_151 => 3,
        2_097_151..268_435_455 => 4,
        _ => 5,
    }
}

#[inline]
fn write_trailer(mut body: usize, out: &mut [u8]) {
    for byte in out[1..].iter_mut().rev() {
        *byte = body as u8 | 0x80;
        body >>= 7;
    }
    out[0] = body as u8;
}

/// The element that `bytes` starts with, whose tag is `C0` or above, and the size of its tag and
/// data, if those are whole.
#[inline(always)]
fn read_body(bytes: &[u8]) -> Option<(Element<'_>, usize)> {
    let string = |start: usize, len: usize| {
        Some((Element::Bytes(bytes.get(start..)?.get(..len)?), start + len))
    };
    let tag = *bytes.first()?;
    let (number, body) = match *bytes {
        [0xC0..=0xDF, low, ..] => (i64::from(i16::from_be_bytes([tag, low]) << 3 >> 3), 2),
        [0xE0..=0xEF, low, ..] => return string(2, u16::from_be_bytes([tag & 0x0F, low]).into()),
        [0xF0, a, b, c, d, ..] => return string(5, u32::from_le_bytes([a, b, c, d]) as usize),
        [0xF1, a, b, ..] => (i16::from_le_bytes([a, b]).into(), 3),
        [0xF2, a, b, c, ..] => ((i32::from_le_bytes([0, a, b, c]) >> 8).into(), 4),
        [0xF3, a, b, c, d, ..] => (i32::from_le_bytes([a, b, c, d]).into(), 5),
        [0xF4, ..] => (i64::from_le_bytes(*bytes[1..].first_chunk()?), 9),
        _ => return None,
    };
    Some((Element::Integer(number), body))
}

/// The element that valid `bytes` start with and its entry's size, or `None` at their end.
#[inline(always)]
pub(crate) fn read(bytes: &[u8]) -> Option<(Element<'_>, usize)> {
    // The commonest entries have a trailer of one byte, so the next entry need not wait for its size.
    match *bytes.first()? {
        tag @ ..0x80 => Some((Element::Integer(tag.into()), 2)),
        tag @ 0x80..0xC0 => {
            let len = usize::from(tag) - 0x80;
            Some((Element::Bytes(bytes.get(1..len + 1)?), len + 2))
        }
        _ => read_body(bytes).map(|(element, body)| (element, with_trailer(body))),
    }
}

/// The size of the entry that valid `bytes` end with.
#[inline]
pub(crate) fn last_size(bytes: &[u8]) -> usize {
    let mut body = 0;
    for (index, &byte) in bytes.iter().rev().take(5).enumerate() {
        body |= usize::from(byte & 0x7F) << (7 * index);
        if byte < 0x80 {
            break;
        }
    }
    with_trailer(body)
}

/// As [`read`] for untrusted `bytes`, if the entry reads the same from both ends.
#[inline(always)]
pub(crate) fn read_checked(bytes: &[u8]) -> Option<(Element<'_>, usize)> {
    let (element, size) = read(bytes)?;
    let entry = bytes.get(..size)?;
    let has_usual_trailer = size <= 128 && usize::from(entry[size - 1]) == size - 1;
    (has_usual_trailer || last_size(entry) == size).then_some((element, size))
}
