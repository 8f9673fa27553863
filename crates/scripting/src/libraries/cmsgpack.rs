//! `cmsgpack`: MessagePack as it was before the `bin` and `ext` types, which it refuses.

use crate::lua::{Lua, Raised, Returns, Type, truncate};

/// A table nested deeper is packed as nil, which is also how a cycle ends.
const MAX_PACKED_DEPTH: usize = 16;

const NIL: u8 = 0xc0;
const FALSE: u8 = 0xc2;
const TRUE: u8 = 0xc3;
const FLOAT: u8 = 0xca;
const DOUBLE: u8 = 0xcb;
// The first of a run of markers for widths of 1, 2, 4 and 8 bytes, or of 2 and 4 for collections.
const UNSIGNED: u8 = 0xcc;
const SIGNED: u8 = 0xd0;
const STRING: u8 = 0xd9;
const ARRAY: u8 = 0xdc;
const MAP: u8 = 0xde;
// Markers that hold a short length in their low bits.
const SHORT_MAP: u8 = 0x80;
const SHORT_ARRAY: u8 = 0x90;
const SHORT_STRING: u8 = 0xa0;

pub(super) fn push_library(lua: Lua) {
    lua.push_table(0, 6);
    lua.define("pack", pack);
    lua.define("unpack", |lua| unpack(lua, 0, 0));
    lua.define("unpack_one", |lua| unpack(lua, 1, lua.optional_integer(2, 0)?));
    lua.define("unpack_limit", |lua| {
        unpack(lua, lua.integer_argument(2)?, lua.optional_integer(3, 0)?)
    });
    for (name, value) in [("_NAME", "cmsgpack"), ("_VERSION", "lua-cmsgpack 0.4.0")] {
        lua.push_bytes(value);
        lua.set_field(-2, name);
    }
}

fn pack(lua: Lua) -> Returns {
    let count = lua.top();
    lua.require(count > 0, 0, "MessagePack pack needs input.")?;
    lua.require(lua.reserve(count), 0, "Too many arguments for MessagePack pack.")?;
    lua.with_scratch(|output| {
        let mut packer = Packer { lua, output };
        for position in 1..=count {
            lua.push_copy(position);
            packer.value(0)?;
        }
        lua.push_bytes(output);
        Ok(1)
    })
}

struct Packer<'a> {
    lua: Lua<'a>,
    output: &'a mut Vec<u8>,
}

impl Packer<'_> {
    /// Packs and pops the value on top.
    fn value(&mut self, depth: usize) -> Result<(), Raised> {
        let lua = self.lua;
        match lua.type_of(-1) {
            Type::Boolean => self.output.push(if lua.is_true(-1) { TRUE } else { FALSE }),
            Type::Number => self.number(lua.number(-1).unwrap_or_default()),
            Type::String => lua.with_bytes(-1, |bytes| string(self.output, bytes)),
            Type::Table if depth < MAX_PACKED_DEPTH => self.table(depth + 1)?,
            _ => self.output.push(NIL),
        }
        lua.pop(1);
        lua.check_memory(self.output.len())
    }

    fn number(&mut self, number: f64) {
        let integer = truncate(number);
        let bits = integer.cast_unsigned();
        if integer as f64 != number {
            match number as f32 {
                float if f64::from(float) == number => {
                    marked(self.output, FLOAT, float.to_bits().into(), 4)
                }
                _ => marked(self.output, DOUBLE, number.to_bits(), 8),
            }
        } else if (-32..128).contains(&integer) {
            self.output.push(integer as u8);
        } else if integer > 0 {
            narrowest(self.output, UNSIGNED, bits, 64 - bits.leading_zeros());
        } else {
            narrowest(self.output, SIGNED, bits, 65 - bits.leading_ones());
        }
    }

    fn table(&mut self, depth: usize) -> Result<(), Raised> {
        let lua = self.lua;
        if !lua.reserve(4) {
            return Err(lua.error("stack overflow (in function table_is_an_array)"));
        }
        let (count, is_array) = self.survey();
        if is_array {
            self.header(SHORT_ARRAY, ARRAY, count);
            for position in 1..=count {
                lua.push_item(-1, position);
                self.value(depth)?;
            }
            return Ok(());
        }
        let (header, mut written) = (self.header(SHORT_MAP, MAP, count), 0);
        lua.push_nil();
        while lua.next(-2) {
            lua.push_copy(-2);
            self.value(depth)?;
            self.value(depth)?;
            written += 1;
        }
        // A weak table has lost entries meanwhile.
        if written != count {
            let pairs = self.output.split_off(header.end);
            self.output.truncate(header.start);
            self.header(SHORT_MAP, MAP, written);
            self.output.extend(pairs);
        }
        Ok(())
    }

    /// Returns where it is in the output.
    fn header(&mut self, short_marker: u8, marker: u8, count: i32) -> std::ops::Range<usize> {
        let start = self.output.len();
        match count {
            0..16 => self.output.push(short_marker | count as u8),
            16..0x1_0000 => marked(self.output, marker, count as u64, 2),
            _ => marked(self.output, marker + 1, count as u64, 4),
        }
        start..self.output.len()
    }

    /// Counts the keys of the table on top, and tells whether they are 1 to that count.
    fn survey(&self) -> (i32, bool) {
        let lua = self.lua;
        let (mut count, mut highest) = (0, 0.0f64);
        lua.push_nil();
        while lua.next(-2) {
            lua.pop(1);
            count += 1;
            let key = if lua.type_of(-1) == Type::Number { lua.number(-1) } else { None };
            let position = key.filter(|&key| key >= 1.0 && key == f64::from(key as i32));
            highest = highest.max(position.unwrap_or(f64::INFINITY));
        }
        (count, highest == f64::from(count))
    }
}

fn marked(output: &mut Vec<u8>, marker: u8, bits: u64, width: usize) {
    output.push(marker);
    output.extend_from_slice(&bits.to_be_bytes()[8 - width..]);
}

/// Writes `bits` in the narrowest width that holds `significant_bits`.
fn narrowest(output: &mut Vec<u8>, first_marker: u8, bits: u64, significant_bits: u32) {
    let width = significant_bits.div_ceil(8).next_power_of_two();
    marked(output, first_marker + width.ilog2() as u8, bits, width as usize);
}

fn string(output: &mut Vec<u8>, bytes: &[u8]) {
    match bytes.len() {
        length @ 0..32 => output.push(SHORT_STRING | length as u8),
        length => narrowest(output, STRING, length as u64, length.ilog2() + 1),
    }
    output.extend_from_slice(bytes);
}

/// With neither a limit nor an offset, returns every value; otherwise the next offset comes first.
fn unpack(lua: Lua, limit: i64, offset: i64) -> Returns {
    let input = lua.bytes_argument(1)?;
    let (shown_offset, length) = (offset as i32, input.len());
    if offset < 0 || limit < 0 {
        // Redis prints the length in place of the limit.
        return Err(lua.error(format_args!(
            "Invalid request to unpack with offset of {shown_offset} and limit of {length}."
        )));
    }
    let Some(rest) = input.get(offset as usize..) else {
        return Err(lua.error(format_args!(
            "Start offset {shown_offset} greater than input length {length}."
        )));
    };
    let whole = limit == 0 && offset == 0;
    lua.set_top(1);
    let mut unpacker = Unpacker { lua, rest };
    while !unpacker.rest.is_empty() && (whole || i64::from(lua.top()) <= limit) {
        unpacker.value()?;
    }
    if !whole {
        unpacker.reserve("in function mp_unpack_full")?;
        let left = unpacker.rest.len();
        lua.push_number(if left == 0 { -1.0 } else { (length - left) as f64 });
        lua.insert(2);
    }
    Ok(lua.top() - 1)
}

struct Unpacker<'s> {
    lua: Lua<'s>,
    rest: &'s [u8],
}

impl<'s> Unpacker<'s> {
    fn reserve(&self, context: &str) -> Result<(), Raised> {
        if self.lua.reserve(1) && self.lua.has_native_stack() {
            return Ok(());
        }
        Err(self.lua.error(format_args!("stack overflow ({context})")))
    }

    fn take(&mut self, count: u64) -> Result<&'s [u8], Raised> {
        let taken = usize::try_from(count).ok().and_then(|count| self.rest.split_off(..count));
        taken.ok_or_else(|| self.lua.error("Missing bytes in input."))
    }

    fn bits(&mut self, width: u8) -> Result<u64, Raised> {
        Ok(self.take(width.into())?.iter().fold(0, |bits, &byte| bits << 8 | u64::from(byte)))
    }

    fn value(&mut self) -> Result<(), Raised> {
        let marker = self.bits(1)? as u8;
        self.reserve("too many return values at once; use unpack_one or unpack_limit instead.")?;
        match marker {
            SHORT_MAP..SHORT_ARRAY => self.map((marker - SHORT_MAP).into()),
            SHORT_ARRAY..SHORT_STRING => self.array((marker - SHORT_ARRAY).into()),
            ARRAY..MAP => self.bits(2 << (marker - ARRAY)).and_then(|count| self.array(count)),
            MAP..0xe0 => self.bits(2 << (marker - MAP)).and_then(|count| self.map(count)),
            _ => self.scalar(marker),
        }
    }

    fn scalar(&mut self, marker: u8) -> Result<(), Raised> {
        let lua = self.lua;
        match marker {
            0..SHORT_MAP | 0xe0.. => lua.push_number(marker.cast_signed()),
            SHORT_STRING..NIL => lua.push_bytes(self.take((marker - SHORT_STRING).into())?),
            NIL => lua.push_nil(),
            FALSE | TRUE => lua.push_boolean(marker == TRUE),
            FLOAT => lua.push_number(f32::from_bits(self.bits(4)? as u32)),
            DOUBLE => lua.push_number(f64::from_bits(self.bits(8)?)),
            // As in Redis, values from 2^63 up come out negative.
            UNSIGNED..SIGNED => {
                lua.push_number(self.bits(1 << (marker - UNSIGNED))?.cast_signed() as f64)
            }
            SIGNED..0xd4 => {
                let width = 1 << (marker - SIGNED);
                let unused = 64 - 8 * width;
                lua.push_number(((self.bits(width)? << unused).cast_signed() >> unused) as f64);
            }
            STRING..ARRAY => {
                let length = self.bits(1 << (marker - STRING))?;
                lua.push_bytes(self.take(length)?);
            }
            _ => return Err(lua.error("Bad data format in input.")),
        }
        Ok(())
    }

    /// The table is not sized from the count, which is the sender's claim.
    fn array(&mut self, count: u64) -> Result<(), Raised> {
        self.lua.push_table(0, 0);
        for position in 1..=count {
            self.reserve("in function mp_decode_to_lua_array")?;
            self.lua.push_number(position as f64);
            self.value()?;
            self.lua.raw_set(-3);
            self.lua.check_memory(0)?;
        }
        Ok(())
    }

    fn map(&mut self, count: u64) -> Result<(), Raised> {
        self.lua.push_table(0, 0);
        for _ in 0..count {
            self.value()?;
            self.value()?;
            self.lua.checked_set(-3)?;
            self.lua.check_memory(0)?;
        }
        Ok(())
    }
}
