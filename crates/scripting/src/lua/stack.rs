//! The stack of a Lua thread.
//!
//! These methods keep three rules of the C API, which debug builds of Lua assert: an index names an
//! existing value, a table operation is given a table, and code that holds more than the 20 values
//! that Lua guarantees calls [`Lua::reserve`] first.

#![allow(unsafe_code)]

use std::ffi::c_int;
use std::ptr;

use super::ffi;
use super::state::Shared;

/// A place on the stack: from 1 at the bottom, or from -1 at the top.
pub(crate) type Index = c_int;

pub(crate) const REGISTRY: Index = ffi::LUA_REGISTRYINDEX;
pub(crate) const GLOBALS: Index = ffi::LUA_GLOBALSINDEX;

pub(crate) const fn upvalue(number: c_int) -> Index {
    GLOBALS - number
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Type {
    /// An argument that was not passed.
    Absent,
    Nil,
    Boolean,
    Number,
    String,
    Table,
    Function,
    /// `cjson.null`, the only userdata that a script can hold.
    Null,
    Thread,
}

impl Type {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Absent => "no value",
            Self::Nil => "nil",
            Self::Boolean => "boolean",
            Self::Number => "number",
            Self::String => "string",
            Self::Table => "table",
            Self::Function => "function",
            Self::Null => "userdata",
            Self::Thread => "thread",
        }
    }
}

/// A value kept alive in the registry until it is released.
#[derive(Debug)]
pub(crate) struct Reference(c_int);

/// A handle on the running thread.
#[derive(Clone, Copy)]
pub(crate) struct Lua<'s> {
    pub(super) raw: *mut ffi::lua_State,
    pub(super) shared: &'s Shared,
}

/// Calls a function of the C API that cannot jump, given the rules of this module and its parent.
macro_rules! api {
    ($lua:ident.$function:ident($($argument:expr),*)) => {
        // SAFETY: the handle borrows its state, so the thread is alive; callers keep the rules above.
        unsafe { ffi::$function($lua.raw, $($argument),*) }
    };
}

impl Lua<'_> {
    pub(crate) fn top(self) -> Index {
        api!(self.lua_gettop())
    }

    pub(crate) fn set_top(self, top: Index) {
        api!(self.lua_settop(top));
    }

    pub(crate) fn pop(self, count: c_int) {
        self.set_top(-count - 1);
    }

    /// Makes room for `count` more values. A native function can hold 8,000.
    #[must_use]
    pub(crate) fn reserve(self, count: c_int) -> bool {
        api!(self.lua_checkstack(count)) != 0
    }

    /// Moves the top value down to `index`.
    pub(crate) fn insert(self, index: Index) {
        api!(self.lua_insert(index));
    }

    /// Pops the top value into `index`.
    pub(crate) fn replace(self, index: Index) {
        api!(self.lua_replace(index));
    }

    #[inline]
    pub(crate) fn type_of(self, index: Index) -> Type {
        match api!(self.lua_type(index)) {
            ffi::LUA_TNONE => Type::Absent,
            ffi::LUA_TNIL => Type::Nil,
            ffi::LUA_TBOOLEAN => Type::Boolean,
            ffi::LUA_TNUMBER => Type::Number,
            ffi::LUA_TSTRING => Type::String,
            ffi::LUA_TTABLE => Type::Table,
            ffi::LUA_TFUNCTION => Type::Function,
            ffi::LUA_TTHREAD => Type::Thread,
            _ => Type::Null,
        }
    }

    pub(crate) fn is_true(self, index: Index) -> bool {
        api!(self.lua_toboolean(index)) != 0
    }

    /// The value of a number, or of a string that spells one.
    #[inline]
    pub(crate) fn number(self, index: Index) -> Option<f64> {
        let number = api!(self.lua_tonumber(index));
        (number != 0.0 || api!(self.lua_isnumber(index)) != 0).then_some(number)
    }

    /// What `tostring` prints for a value that has an identity.
    pub(crate) fn address(self, index: Index) -> usize {
        api!(self.lua_topointer(index)).addr()
    }

    /// The `#` operator, without metamethods.
    pub(crate) fn length(self, index: Index) -> usize {
        api!(self.lua_objlen(index))
    }

    pub(crate) fn push_copy(self, index: Index) {
        api!(self.lua_pushvalue(index));
    }

    pub(crate) fn push_nil(self) {
        api!(self.lua_pushnil());
    }

    pub(crate) fn push_null(self) {
        api!(self.lua_pushlightuserdata(ptr::null_mut()));
    }

    pub(crate) fn push_boolean(self, value: bool) {
        api!(self.lua_pushboolean(value.into()));
    }

    pub(crate) fn push_number(self, value: impl Into<f64>) {
        let value = value.into();
        api!(self.lua_pushnumber(value));
    }

    #[inline]
    pub(crate) fn push_bytes(self, bytes: impl AsRef<[u8]>) {
        let bytes = bytes.as_ref();
        // C wants a real address even for no bytes.
        let start = if bytes.is_empty() { c"".as_ptr() } else { bytes.as_ptr().cast() };
        api!(self.lua_pushlstring(start, bytes.len()));
    }

    /// Pushes a new table with room for so many array items and other fields.
    pub(crate) fn push_table(self, items: usize, fields: usize) {
        const MAX_PRESIZED: usize = 1 << 24;
        let [items, fields] = [items, fields].map(|count| count.min(MAX_PRESIZED) as c_int);
        api!(self.lua_createtable(items, fields));
    }

    /// Joins the top `count` strings into one.
    pub(crate) fn concatenate(self, count: c_int) {
        api!(self.lua_concat(count));
    }

    /// Replaces the key on top with its value in `table`.
    pub(crate) fn raw_get(self, table: Index) {
        api!(self.lua_rawget(table));
    }

    /// Pops a value and the key below it, which is neither nil nor NaN, into `table`.
    pub(crate) fn raw_set(self, table: Index) {
        api!(self.lua_rawset(table));
    }

    pub(crate) fn push_item(self, table: Index, position: c_int) {
        api!(self.lua_rawgeti(table, position));
    }

    /// Pops a value into `table[position]`.
    pub(crate) fn set_item(self, table: Index, position: c_int) {
        api!(self.lua_rawseti(table, position));
    }

    pub(crate) fn push_field(self, table: Index, name: &str) -> Type {
        self.push_bytes(name);
        self.raw_get(below(table, 1));
        self.type_of(-1)
    }

    /// Pops a value into `table[name]`.
    pub(crate) fn set_field(self, table: Index, name: &str) {
        self.push_bytes(name);
        self.insert(-2);
        self.raw_set(below(table, 1));
    }

    /// Replaces the key on top (nil at first) with the next key and its value, or pops it at the end.
    pub(crate) fn next(self, table: Index) -> bool {
        api!(self.lua_next(table)) != 0
    }

    /// Pushes the metatable of a value, if it has one.
    pub(crate) fn push_metatable(self, index: Index) -> bool {
        api!(self.lua_getmetatable(index)) != 0
    }

    /// Pops a table and makes it the metatable of the value at `index`.
    pub(crate) fn set_metatable(self, index: Index) {
        api!(self.lua_setmetatable(index));
    }

    /// Pops a value into the first upvalue of the function at `index`.
    pub(crate) fn set_first_upvalue(self, index: Index) {
        api!(self.lua_setupvalue(index, 1));
    }

    /// Pops a value into the registry.
    pub(crate) fn keep(self) -> Reference {
        Reference(api!(self.luaL_ref(REGISTRY)))
    }

    pub(crate) fn push_kept(self, reference: &Reference) {
        self.push_item(REGISTRY, reference.0);
    }

    pub(crate) fn release(self, reference: Reference) {
        api!(self.luaL_unref(REGISTRY, reference.0));
    }
}

/// Where `index` is once `pushed` more values are on the stack.
fn below(index: Index, pushed: c_int) -> Index {
    if (REGISTRY + 1..0).contains(&index) { index - pushed } else { index }
}
