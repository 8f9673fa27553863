//! Reading the lengths, strings and numbers that records are made of.

use std::borrow::Cow;

use ruddle_datatypes::lzf;
use ruddle_datatypes::number::parse_double;
use ruddle_resp::LARGE_ARGUMENT_BYTES;

use super::format::prefix;
use crate::{AnyInput, Cause};

/// With no size to check a count against, room is reserved for no more items than this.
const UNCHECKED_RESERVE: u64 = 1 << 20;

impl AnyInput<'_> {
    #[inline]
    pub(crate) fn length(&mut self) -> Result<u64, Cause> {
        let first = self.byte()?;
        self.length_after(first)
    }

    #[inline]
    fn length_after(&mut self, first: u8) -> Result<u64, Cause> {
        match first {
            0x00..0x40 => Ok(first.into()),
            0x40..0x80 => Ok(u16::from_be_bytes([first & 0x3f, self.byte()?]).into()),
            prefix::LENGTH_32 => Ok(u32::from_be_bytes(self.array()?).into()),
            prefix::LENGTH_64 => Ok(u64::from_be_bytes(self.array()?)),
            _ => Err(Cause::Malformed("a length has an unknown encoding")),
        }
    }

    /// How many of `count` items, of at least `item_bytes` each, it is safe to make room for.
    pub(crate) fn safe_capacity(&self, count: u64, item_bytes: u64) -> usize {
        let limit = self.remaining().map_or(UNCHECKED_RESERVE, |remaining| remaining / item_bytes);
        in_memory(count.min(limit))
    }

    /// A string, borrowed from the input where it is stored as it is, and else built in `scratch`.
    #[inline]
    pub(crate) fn string<'s>(&'s mut self, scratch: &'s mut Vec<u8>) -> Result<&'s [u8], Cause> {
        let first = self.byte()?;
        if first < prefix::INT_8 {
            let len = self.length_after(first)?;
            return self.take(in_memory(len));
        }
        scratch.clear();
        self.expand(first, scratch)?;
        Ok(scratch)
    }

    /// As [`string`](Self::string), but a large one comes in an allocation that a value can keep.
    #[inline]
    pub(crate) fn string_value<'s>(
        &'s mut self,
        scratch: &'s mut Vec<u8>,
    ) -> Result<Cow<'s, [u8]>, Cause> {
        let first = self.byte()?;
        if first < prefix::INT_8 {
            return match in_memory(self.length_after(first)?) {
                len @ ..LARGE_ARGUMENT_BYTES => self.take(len).map(Cow::Borrowed),
                len => self.take_owned(len).map(Cow::Owned),
            };
        }
        scratch.clear();
        self.expand(first, scratch)?;
        if scratch.len() < LARGE_ARGUMENT_BYTES {
            return Ok(Cow::Borrowed(scratch));
        }
        scratch.shrink_to_fit();
        Ok(Cow::Owned(std::mem::take(scratch)))
    }

    /// Adds a string to the end of `out`.
    #[inline]
    pub(crate) fn append_string(&mut self, out: &mut Vec<u8>) -> Result<(), Cause> {
        let first = self.byte()?;
        if first >= prefix::INT_8 {
            return self.expand(first, out);
        }
        let len = self.length_after(first)?;
        out.extend_from_slice(self.take(in_memory(len))?);
        Ok(())
    }

    pub(crate) fn owned_string(&mut self) -> Result<Vec<u8>, Cause> {
        let mut string = Vec::new();
        self.append_string(&mut string)?;
        Ok(string)
    }

    fn expand(&mut self, first: u8, out: &mut Vec<u8>) -> Result<(), Cause> {
        let integer = match first {
            prefix::INT_8 => i8::from_le_bytes(self.array()?).into(),
            prefix::INT_16 => i16::from_le_bytes(self.array()?).into(),
            prefix::INT_32 => i32::from_le_bytes(self.array()?),
            prefix::LZF => {
                let (packed_len, len) = (self.length()?, self.length()?);
                let packed = self.take(in_memory(packed_len))?;
                return lzf::decompress(packed, in_memory(len), out).map_err(|error| match error {
                    lzf::Error::OutOfMemory(error) => Cause::Io(error.into()),
                    _ => Cause::Malformed("a compressed string is damaged"),
                });
            }
            _ => return Err(Cause::Malformed("a string has an unknown encoding")),
        };
        out.extend_from_slice(itoa::Buffer::new().format(integer).as_bytes());
        Ok(())
    }

    /// A Unix time in milliseconds.
    pub(crate) fn time_ms(&mut self) -> Result<i64, Cause> {
        Ok(i64::from_le_bytes(self.array()?))
    }

    pub(crate) fn binary_score(&mut self) -> Result<f64, Cause> {
        Some(f64::from_le_bytes(self.array()?)).filter(|score| !score.is_nan()).ok_or(BAD_SCORE)
    }

    /// A score as versions before 8 have it.
    pub(crate) fn text_score(&mut self) -> Result<f64, Cause> {
        match self.byte()? {
            253 => Err(BAD_SCORE),
            254 => Ok(f64::INFINITY),
            255 => Ok(f64::NEG_INFINITY),
            len => parse_double(self.take(len.into())?).ok_or(BAD_SCORE),
        }
    }
}

pub(crate) const BAD_SCORE: Cause = Cause::Malformed("a score is not a number");

/// A length past the address space is as unreadable as the largest one within it.
fn in_memory(len: u64) -> usize {
    usize::try_from(len).unwrap_or(usize::MAX)
}
