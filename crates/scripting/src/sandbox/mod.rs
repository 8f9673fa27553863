//! The world that a script sees: a chosen part of Lua's stock libraries, and ours, all read-only.

mod base;
mod frozen;
mod patterns;
mod random;
mod strings;

pub(crate) use base::compile;
pub(crate) use random::Random;

use crate::lua::{GLOBALS, Lua, Reference, Returns};
use crate::redis::{self, Api};
use crate::{MAX_SOURCE_BYTES, libraries};

/// Everything else that the stock libraries define is left behind with their table of globals.
const STOCK_GLOBALS: [&str; 20] = [
    "_VERSION",
    "assert",
    "collectgarbage",
    "error",
    "gcinfo",
    "getmetatable",
    "ipairs",
    "next",
    "pairs",
    "rawequal",
    "rawget",
    "rawset",
    "select",
    "setmetatable",
    "tonumber",
    "tostring",
    "type",
    "coroutine",
    "math",
    "table",
];

// The lexer counts the `=` of a long bracket in an `int` (CVE-2025-46819).
const _: () = assert!(MAX_SOURCE_BYTES < i32::MAX as usize / 2);

/// Builds the globals and returns the writable table behind them.
pub(crate) fn install(lua: Lua, api: Api) -> Reference {
    frozen::prepare(lua);
    lua.open_stock_libraries();
    lua.push_table(0, 64);
    for name in STOCK_GLOBALS {
        lua.push_field(GLOBALS, name);
        lua.set_field(-2, name);
    }
    base::install(lua);

    let publish = |name: &str| {
        frozen::freeze(lua);
        lua.set_field(-2, name);
    };
    lua.push_field(-1, "coroutine");
    lua.guard("create", |lua| lua.before_new_coroutine());
    lua.guard("wrap", |lua| lua.before_new_coroutine());
    publish("coroutine");
    lua.push_field(-1, "table");
    base::guard_table_library(lua);
    publish("table");
    lua.push_field(-1, "math");
    random::install(lua);
    publish("math");
    lua.push_field(GLOBALS, "string");
    strings::install(lua);
    lua.set_field(-2, "string");
    lua.push_table(0, 1);
    lua.push_field(GLOBALS, "os");
    lua.push_field(-1, "clock");
    lua.set_field(-3, "clock");
    lua.pop(1);
    publish("os");
    for (name, push_library) in libraries::ALL {
        push_library(lua);
        publish(name);
    }
    redis::push_table(lua, api);
    publish_redis_table(lua);

    refuse_missing_names(lua);
    lua.push_copy(-1);
    frozen::freeze(lua);
    lua.push_copy(-1);
    lua.replace(GLOBALS);
    lua.set_field(-2, "_G");
    lua.keep()
}

/// Builds what stands behind the globals while a library loads: `redis` and nothing else.
pub(crate) fn loading_globals(lua: Lua) -> Reference {
    lua.push_table(0, 2);
    redis::push_table(lua, Api::Loading);
    refuse_missing_names(lua);
    publish_redis_table(lua);
    refuse_missing_names(lua);
    lua.keep()
}

/// Puts `contents` behind the globals of every chunk of this state.
pub(crate) fn switch_globals(lua: Lua, contents: &Reference) {
    lua.push_metatable(GLOBALS);
    lua.push_kept(contents);
    lua.set_field(-2, "__index");
    lua.pop(1);
}

/// Undoes whatever a script changed that the next one could see.
pub(crate) fn reset_settings(lua: Lua) {
    lua.reset_collector();
    lua.session().random.forget_seed();
    libraries::reset_settings(lua);
}

fn publish_redis_table(lua: Lua) {
    frozen::freeze(lua);
    lua.push_copy(-1);
    lua.set_field(-3, "redis");
    lua.set_field(-2, "server");
}

fn refuse_missing_names(lua: Lua) {
    lua.push_table(0, 1);
    lua.define("__index", missing_name);
    lua.set_metatable(-2);
}

fn missing_name(lua: Lua) -> Returns {
    if lua.top() != 2 {
        return Err(lua.error("Wrong number of arguments to luaProtectedTableError"));
    }
    let Some(name) = lua.copy_text(2) else {
        return Err(
            lua.error("Second argument to luaProtectedTableError must be a string or number")
        );
    };
    let message = [b"Script attempted to access nonexistent global variable '", &name[..], b"'"];
    Err(lua.error_bytes(&message.concat()))
}
