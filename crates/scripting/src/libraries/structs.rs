//! `struct`: packs values by a format string. Native sizes and byte order are those of x86-64.

use crate::lua::{Index, Lua, Raised, Returns, truncate};

const MAX_INTEGER_BYTES: usize = 32;

pub(super) fn push_library(lua: Lua) {
    lua.push_table(0, 3);
    lua.define("pack", pack);
    lua.define("unpack", unpack);
    lua.define("size", size);
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Signed,
    Unsigned,
    Float,
    Double,
    Padding,
    /// `cN`; with a size of zero, as long as the value (packing) or the previous number (unpacking).
    Characters,
    /// `s`
    Terminated,
    /// A change of byte order or alignment, or a mistake.
    Control(u8),
}

struct Format<'s> {
    lua: Lua<'s>,
    rest: &'s [u8],
    big_endian: bool,
    alignment: usize,
}

impl<'s> Format<'s> {
    fn new(lua: Lua<'s>) -> Result<Self, Raised> {
        Ok(Self { lua, rest: lua.text_argument(1)?, big_endian: false, alignment: 1 })
    }

    /// The next option and its size in bytes.
    fn next(&mut self) -> Result<Option<(Kind, usize)>, Raised> {
        let Some(&letter) = self.rest.split_off_first() else { return Ok(None) };
        let integer = if letter.is_ascii_lowercase() { Kind::Signed } else { Kind::Unsigned };
        Ok(Some(match letter {
            b'b' | b'B' => (integer, 1),
            b'h' | b'H' => (integer, 2),
            b'l' | b'L' | b'T' => (integer, 8),
            b'i' | b'I' => match self.count(4)? {
                size @ 0..=MAX_INTEGER_BYTES => (integer, size),
                size => {
                    return Err(self.lua.error(format_args!(
                        "integral size {size} is larger than limit of {MAX_INTEGER_BYTES}"
                    )));
                }
            },
            b'f' => (Kind::Float, 4),
            b'd' => (Kind::Double, 8),
            b'x' => (Kind::Padding, 1),
            b'c' => (Kind::Characters, self.count(1)?),
            b's' => (Kind::Terminated, 0),
            _ => (Kind::Control(letter), 0),
        }))
    }

    fn count(&mut self, default: usize) -> Result<usize, Raised> {
        let length = self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let (digits, rest) = self.rest.split_at(length);
        self.rest = rest;
        if digits.is_empty() {
            return Ok(default);
        }
        let append =
            |total: i32, digit: &u8| total.checked_mul(10)?.checked_add((digit - b'0').into());
        let count = digits.iter().try_fold(0, append);
        count.map(|count| count as usize).ok_or_else(|| self.lua.error("integral size overflow"))
    }

    fn control(&mut self, letter: u8) -> Result<(), Raised> {
        match letter {
            b' ' => {}
            b'<' | b'>' => self.big_endian = letter == b'>',
            b'!' => match self.count(8)? {
                alignment if alignment.is_power_of_two() => self.alignment = alignment,
                other => {
                    return Err(self
                        .lua
                        .error(format_args!("alignment {other} is not a power of 2")));
                }
            },
            _ => {
                let problem = format!("invalid format option '{}'", char::from(letter));
                return Err(self.lua.argument_error(1, problem));
            }
        }
        Ok(())
    }

    /// Masks rather than divides, as Redis does even for a size that is no power of two.
    fn padding(&self, offset: usize, kind: Kind, size: usize) -> usize {
        if size == 0 || kind == Kind::Characters {
            return 0;
        }
        let step = size.min(self.alignment);
        (step - (offset & (step - 1))) & (step - 1)
    }

    /// Writes the low `size` bytes of `bits`. Bytes past the eighth are zero, whatever the sign.
    fn write(&self, output: &mut Vec<u8>, bits: u64, size: usize) {
        let start = output.len();
        output.extend(bits.to_le_bytes());
        output.resize(start + size, 0);
        if self.big_endian {
            output[start..].reverse();
        }
    }

    fn read(&self, bytes: &[u8]) -> u64 {
        let append = |bits: u64, &byte: &u8| bits << 8 | u64::from(byte);
        if self.big_endian {
            bytes.iter().fold(0, append)
        } else {
            bytes.iter().rev().fold(0, append)
        }
    }
}

/// The conversion to a 64-bit unsigned integer that C compilers emit for x86-64.
fn unsigned_bits(number: f64) -> u64 {
    const HALF: f64 = (1u64 << 63) as f64;
    if number >= HALF {
        truncate(number - HALF).cast_unsigned() ^ 1 << 63
    } else {
        truncate(number).cast_unsigned()
    }
}

fn pack(lua: Lua) -> Returns {
    let mut format = Format::new(lua)?;
    // The first missing value is reported as nil.
    lua.push_nil();
    let mut position: Index = 1;
    let mut next_position = || {
        position += 1;
        position
    };
    lua.with_scratch(|output| {
        while let Some((kind, size)) = format.next()? {
            output.resize(output.len() + format.padding(output.len(), kind, size), 0);
            match kind {
                Kind::Signed | Kind::Unsigned | Kind::Float | Kind::Double => {
                    let number = lua.number_argument(next_position())?;
                    let bits = match kind {
                        Kind::Float => (number as f32).to_bits().into(),
                        Kind::Double => number.to_bits(),
                        _ => unsigned_bits(number),
                    };
                    format.write(output, bits, size);
                }
                Kind::Padding => output.push(0),
                Kind::Characters | Kind::Terminated => {
                    let position = next_position();
                    let len = lua.require_string(position)?;
                    let size = if size == 0 { len } else { size };
                    lua.require(len >= size, position + 1, "string too short")?;
                    lua.check_memory(output.len() + size)?;
                    lua.with_bytes(position, |text| output.extend_from_slice(&text[..size]));
                    output.extend((kind == Kind::Terminated).then_some(0));
                }
                Kind::Control(letter) => format.control(letter)?,
            }
        }
        lua.push_bytes(output);
        Ok(1)
    })
}

fn unpack(lua: Lua) -> Returns {
    let mut format = Format::new(lua)?;
    let data = lua.bytes_argument(2)?;
    let start = lua.optional_integer(3, 1)?;
    lua.require(start != 0, 3, "offset must be 1 or greater")?;
    let mut offset = (start as usize) - 1;
    let take = |offset: usize, size: usize| {
        let bytes = data.get(offset..).and_then(|rest| rest.get(..size));
        bytes.ok_or_else(|| lua.argument_error(2, "data string too short"))
    };
    let arguments = lua.top();
    while let Some((kind, mut size)) = format.next()? {
        offset = offset.saturating_add(format.padding(offset, kind, size));
        let bytes = take(offset, size)?;
        if !lua.reserve(2) {
            return Err(lua.error("stack overflow (too many results)"));
        }
        match kind {
            Kind::Unsigned => lua.push_number(format.read(bytes) as f64),
            Kind::Signed => {
                let sign_and_above = u64::MAX.wrapping_shl((size as u32 * 8).wrapping_sub(1));
                let bits = format.read(bytes);
                let bits = if bits & sign_and_above == 0 { bits } else { bits | sign_and_above };
                lua.push_number(bits.cast_signed() as f64);
            }
            Kind::Float => lua.push_number(f32::from_bits(format.read(bytes) as u32)),
            Kind::Double => lua.push_number(f64::from_bits(format.read(bytes))),
            Kind::Padding => {}
            Kind::Characters => {
                if size == 0 {
                    let previous = lua.number(-1).filter(|_| lua.top() > arguments);
                    let previous =
                        previous.ok_or_else(|| lua.error("format 'c0' needs a previous size"))?;
                    lua.pop(1);
                    size = unsigned_bits(previous) as usize;
                }
                lua.push_bytes(take(offset, size)?);
            }
            Kind::Terminated => {
                let length = memchr::memchr(0, &data[offset..]);
                let length = length.ok_or_else(|| lua.error("unfinished string in data"))?;
                lua.push_bytes(take(offset, length)?);
                size = length + 1;
            }
            Kind::Control(letter) => format.control(letter)?,
        }
        offset += size;
    }
    lua.push_number((offset + 1).cast_signed() as f64);
    Ok(lua.top() - arguments)
}

fn size(lua: Lua) -> Returns {
    let mut format = Format::new(lua)?;
    let mut total = 0;
    while let Some((kind, size)) = format.next()? {
        total += format.padding(total, kind, size) + size;
        lua.require(kind != Kind::Terminated, 1, "option 's' has no fixed size")?;
        lua.require((kind, size) != (Kind::Characters, 0), 1, "option 'c0' has no fixed size")?;
        if let Kind::Control(letter) = kind
            && !letter.is_ascii_alphanumeric()
        {
            format.control(letter)?;
        }
    }
    lua.push_number(total as f64);
    Ok(1)
}
