//! The string library, with limits on what could exhaust the native stack or run unpolled.

use super::{frozen, patterns};
use crate::lua::{Lua, Returns};

/// Replaces the stock library on top with a view of the adjusted one.
pub(super) fn install(lua: Lua) {
    patterns::install(lua);
    lua.define("rep", repeat);
    frozen::freeze(lua);

    // Strings keep their metatable, which leads straight to the contents; scripts are shown another.
    lua.push_bytes("");
    lua.push_metatable(-1);
    lua.push_table(0, 1);
    lua.push_copy(-4);
    lua.set_field(-2, "__index");
    frozen::freeze(lua);
    lua.set_field(-2, "__metatable");
    lua.pop(2);
}

/// The stock function spins for seconds on an empty string, and copies a long result many times.
fn repeat(lua: Lua) -> Returns {
    let piece = lua.bytes_argument(1)?;
    let count = usize::try_from(lua.int_argument(2)?).unwrap_or(0);
    let total_bytes = piece.len().saturating_mul(count);
    lua.check_memory(total_bytes)?;
    lua.with_scratch(|text| {
        text.try_reserve(total_bytes).map_err(|_| lua.memory_error())?;
        text.extend_from_slice(&piece[..piece.len().min(total_bytes)]);
        while text.len() < total_bytes {
            text.extend_from_within(..text.len().min(total_bytes - text.len()));
        }
        lua.push_bytes(text);
        Ok(1)
    })
}
