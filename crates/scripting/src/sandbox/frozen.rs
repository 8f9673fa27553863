//! Read-only tables on a Lua that has none.
//!
//! A script only ever holds a *view*: an empty table whose metatable sends reads to the real contents
//! and refuses writes. `__index` is a table, so a read costs one more hash lookup and no call. The few
//! stock functions that ignore metatables are guarded: those that write refuse a view, and those that
//! read are handed its contents, which none of them returns.

use crate::lua::{Index, Lua, REGISTRY, Raised, Returns, Type};

const READ_ONLY: &str = "Attempt to modify a readonly table";

/// The registry's table from each view to its contents.
const VIEWS: &str = "views";

pub(super) fn prepare(lua: Lua) {
    lua.push_table(0, 0);
    lua.set_field(REGISTRY, VIEWS);
}

/// Replaces the table on top with a view of it.
pub(super) fn freeze(lua: Lua) {
    let contents = lua.top();
    lua.push_table(0, 0);
    lua.push_table(0, 3);
    lua.push_copy(contents);
    lua.set_field(-2, "__index");
    lua.define("__newindex", |lua| Err(lua.error(READ_ONLY)));
    if lua.push_metatable(contents) {
        freeze(lua);
        lua.set_field(-2, "__metatable");
    }
    lua.set_metatable(-2);

    lua.push_field(REGISTRY, VIEWS);
    lua.push_copy(-2);
    lua.push_copy(contents);
    lua.raw_set(-3);
    lua.pop(1);
    lua.replace(contents);
}

/// Pushes the contents of the argument at `position`, if it is a view.
fn push_contents(lua: Lua, position: Index) -> bool {
    if !lua.push_metatable(position) {
        return false;
    }
    lua.push_field(REGISTRY, VIEWS);
    lua.push_copy(position);
    lua.raw_get(-2);
    lua.replace(-3);
    let is_view = lua.type_of(-2) == Type::Table;
    lua.pop(if is_view { 1 } else { 2 });
    is_view
}

/// Guards a function that writes raw to its first argument.
pub(super) fn refuse_view(lua: Lua) -> Result<(), Raised> {
    if push_contents(lua, 1) { Err(lua.bare_error(READ_ONLY)) } else { Ok(()) }
}

/// Guards a function that reads raw from its first argument.
pub(super) fn see_through_view(lua: Lua) -> Result<(), Raised> {
    if push_contents(lua, 1) {
        lua.replace(1);
    }
    Ok(())
}

/// `getmetatable`, which for a view shows the (read-only) metatable of its contents.
pub(super) fn get_metatable(lua: Lua) -> Returns {
    lua.require(lua.top() >= 1, 1, "value expected")?;
    let is_view = push_contents(lua, 1);
    if !lua.push_metatable(1) {
        lua.push_nil();
    } else if lua.push_field(-1, "__metatable") == Type::Nil && !is_view {
        lua.pop(1);
    }
    Ok(1)
}
