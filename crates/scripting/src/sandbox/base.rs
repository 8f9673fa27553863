//! The functions of the base and table libraries that are unsafe as Lua 5.1.5 ships them, or that
//! Redis changes.

use super::frozen;
use crate::MAX_SOURCE_BYTES;
use crate::lua::{Index, Lua, Raised, Returns, Type, upvalue};

/// The table library may pass over this many positions, even if hardly any of them holds a value.
const EMPTY_POSITIONS: usize = 1 << 20;

/// Sorting this many takes as long as the instructions between two polls, yet counts as one.
const LONG_PASS_POSITIONS: usize = 200;

/// Adjusts the table of globals on top.
pub(super) fn install(lua: Lua) {
    lua.guard("rawset", frozen::refuse_view);
    lua.guard("setmetatable", frozen::refuse_view);
    lua.guard("rawget", frozen::see_through_view);
    lua.guard("next", frozen::see_through_view);
    lua.guard("collectgarbage", |lua| {
        lua.session().changed_settings.set(true);
        lua.poll()
    });
    // `pairs` returns its upvalue.
    lua.push_field(-1, "pairs");
    lua.push_field(-2, "next");
    lua.set_first_upvalue(-2);
    lua.pop(1);

    lua.define("getmetatable", frozen::get_metatable);
    lua.define("load", load);
    lua.define("loadstring", load_string);
    lua.define("pcall", pcall);
    lua.define("unpack", unpack);
    lua.define("xpcall", xpcall);
}

/// Adjusts the table library on top. `remove` and `sort` find nothing to move in a view.
pub(super) fn guard_table_library(lua: Lua) {
    lua.guard("foreach", frozen::see_through_view);
    lua.guard("foreachi", |lua| before_pass(lua, None));
    lua.guard("sort", |lua| before_pass(lua, None));
    lua.guard("remove", |lua| {
        let may_shift = lua.number(2).is_some_and(|position| position as i64 as i32 > 0);
        if may_shift { before_pass(lua, Some(2)) } else { Ok(()) }
    });
    lua.guard("insert", |lua| {
        if lua.top() == 3 {
            before_pass(lua, Some(2))?;
        }
        frozen::refuse_view(lua)
    });
}

/// These functions visit every position from 1, or the one in argument `from`, up to the length. They
/// cannot be stopped, and a table of thirty values can have a length of a billion.
fn before_pass(lua: Lua, from: Option<Index>) -> Result<(), Raised> {
    if lua.type_of(1) != Type::Table {
        return Ok(());
    }
    let first = from.map_or(Ok(1), |from| lua.int_argument(from))?;
    let positions = (lua.length(1) + 1).saturating_add_signed(-(first as isize));
    let is_bounded = positions <= EMPTY_POSITIONS.max(lua.most_values());
    lua.require(is_bounded, from.unwrap_or(1), "position out of bounds")?;
    if positions >= LONG_PASS_POSITIONS { lua.poll() } else { Ok(()) }
}

/// The only way to the compiler. Pushes the chunk, or the reason why there is none.
pub(crate) fn compile(lua: Lua, source: &[u8], name: &[u8]) -> Result<(), Raised> {
    if source.len() > MAX_SOURCE_BYTES {
        lua.push_bytes(format!("source is longer than {MAX_SOURCE_BYTES} bytes"));
        return Err(Raised);
    }
    lua.compile_text(source, name).map_err(|_| Raised)
}

fn chunk_or_message(lua: Lua, outcome: Result<(), Raised>) -> Returns {
    if outcome.is_ok() {
        return Ok(1);
    }
    lua.push_nil();
    lua.insert(-2);
    Ok(2)
}

fn load_string(lua: Lua) -> Returns {
    let source = lua.bytes_argument(1)?;
    let name = lua.text_argument(if lua.is_omitted(2) { 1 } else { 2 })?;
    chunk_or_message(lua, compile(lua, source, name))
}

/// Reads the whole source first, so that no script code runs in the middle of the parser.
fn load(lua: Lua) -> Returns {
    let name = if lua.is_omitted(2) { b"=(load)" } else { lua.text_argument(2)? };
    lua.require_type(1, Type::Function)?;
    let mut source = Vec::new();
    while source.len() <= MAX_SOURCE_BYTES {
        lua.push_copy(1);
        if lua.protected_call(0, Some(1), None).is_err() {
            lua.poll()?;
            return chunk_or_message(lua, Err(Raised));
        }
        let len_before = source.len();
        if !lua.append_top(&mut source)? && lua.type_of(-1) != Type::Nil {
            let raised = lua.error("reader function must return a string");
            return chunk_or_message(lua, Err(raised));
        }
        if source.len() == len_before {
            break;
        }
        lua.pop(1);
        lua.poll()?;
    }
    chunk_or_message(lua, compile(lua, &source, name))
}

/// The stock function counts its results in an `int` that can overflow (CVE-2025-46817).
fn unpack(lua: Lua) -> Returns {
    lua.require_type(1, Type::Table)?;
    let first = lua.optional_integer(2, 1)? as i32;
    let last = if lua.is_omitted(3) { lua.length(1) as i32 } else { lua.int_argument(3)? };
    let count = i32::try_from((i64::from(last) - i64::from(first) + 1).max(0)).ok();
    let count = count.filter(|&count| lua.reserve(count));
    let count = count.ok_or_else(|| lua.error("too many results to unpack"))?;
    for position in first..=last {
        lua.push_item(1, position);
    }
    Ok(count)
}

/// Gives the text of a failed `redis.call`, not its table, as scripts older than Redis 7 expect.
fn pcall(lua: Lua) -> Returns {
    let arguments = lua.top() - 1;
    lua.require(arguments >= 0, 1, "value expected")?;
    lua.push_boolean(true);
    lua.insert(1);
    if lua.protected_call(arguments, None, None).is_ok() {
        return Ok(lua.top());
    }
    // Every caught error polls: it may be that the hook found no memory to run in.
    lua.poll()?;
    if lua.type_of(2) == Type::Table
        && matches!(lua.push_field(2, "err"), Type::String | Type::Number)
    {
        lua.replace(2);
    }
    lua.set_top(2);
    lua.push_boolean(false);
    lua.replace(1);
    Ok(2)
}

fn xpcall(lua: Lua) -> Returns {
    lua.require(lua.top() >= 2, 2, "value expected")?;
    lua.set_top(2);
    if lua.type_of(2) == Type::Function {
        lua.push_closure(handle_unless_stopped, 1);
    }
    lua.insert(1);
    let outcome = lua.protected_call(0, None, Some(1));
    if outcome.is_err() {
        lua.poll()?;
    }
    // The handler's place takes the status; a call may have filled the stack to the brim.
    if !lua.reserve(1) {
        return Err(lua.error("stack overflow"));
    }
    lua.push_boolean(outcome.is_ok());
    lua.replace(1);
    Ok(lua.top())
}

/// The error that stops a script is thrown from a hook, where Lua would run the script's own handler
/// with hooks off: nothing could stop that.
fn handle_unless_stopped(lua: Lua) -> Returns {
    if !lua.session().stopped.get() {
        lua.push_copy(upvalue(1));
        lua.insert(1);
        if lua.protected_call(1, Some(1), None).is_err() {
            lua.push_bytes("error in error handling");
        }
    }
    Ok(1)
}
