//! `bit`: operations on 32 bits, with signed results.

use crate::lua::{Index, Lua, Raised, Returns};

pub(super) fn push_library(lua: Lua) {
    lua.push_table(0, 12);
    lua.define("tobit", |lua| result(lua, bits(lua, 1)?));
    lua.define("bnot", |lua| result(lua, !bits(lua, 1)?));
    lua.define("bswap", |lua| result(lua, bits(lua, 1)?.swap_bytes()));
    lua.define("band", |lua| fold(lua, |a, b| a & b));
    lua.define("bor", |lua| fold(lua, |a, b| a | b));
    lua.define("bxor", |lua| fold(lua, |a, b| a ^ b));
    lua.define("lshift", |lua| shift(lua, u32::wrapping_shl));
    lua.define("rshift", |lua| shift(lua, u32::wrapping_shr));
    lua.define("arshift", |lua| {
        shift(lua, |a, by| a.cast_signed().wrapping_shr(by).cast_unsigned())
    });
    lua.define("rol", |lua| shift(lua, u32::rotate_left));
    lua.define("ror", |lua| shift(lua, u32::rotate_right));
    lua.define("tohex", to_hex);
}

/// Adding 2^52 + 2^51 leaves the rounded integer, modulo 2^32, in the low bits of the double.
fn bits(lua: Lua, position: Index) -> Result<u32, Raised> {
    const BIAS: f64 = (3u64 << 51) as f64;
    Ok((lua.number_argument(position)? + BIAS).to_bits() as u32)
}

fn result(lua: Lua, bits: u32) -> Returns {
    lua.push_number(bits.cast_signed());
    Ok(1)
}

fn fold(lua: Lua, operation: impl Fn(u32, u32) -> u32) -> Returns {
    let mut total = bits(lua, 1)?;
    // Backwards, which decides the argument that an error names.
    for position in (2..=lua.top()).rev() {
        total = operation(total, bits(lua, position)?);
    }
    result(lua, total)
}

fn shift(lua: Lua, operation: impl Fn(u32, u32) -> u32) -> Returns {
    result(lua, operation(bits(lua, 1)?, bits(lua, 2)?))
}

fn to_hex(lua: Lua) -> Returns {
    let value = bits(lua, 1)?;
    let width = if lua.top() < 2 { 8 } else { bits(lua, 2)?.cast_signed() };
    let digits = if width < 0 { format!("{value:08X}") } else { format!("{value:08x}") };
    lua.push_bytes(&digits[8 - width.unsigned_abs().min(8) as usize..]);
    Ok(1)
}
