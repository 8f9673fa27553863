//! The part of Lua 5.1's C API that is used, as `build.rs` compiles it, and the one function that it calls.

#![allow(unsafe_code, non_camel_case_types)]

use std::ffi::{c_char, c_int, c_uint, c_void};
use std::hash::{BuildHasher, Hasher};

pub(super) const LUA_REGISTRYINDEX: c_int = -10_000;
pub(super) const LUA_GLOBALSINDEX: c_int = -10_002;
pub(super) const LUA_MULTRET: c_int = -1;
pub(super) const LUA_MASKCOUNT: c_int = 1 << 3;

pub(super) const LUA_OK: c_int = 0;
pub(super) const LUA_ERRRUN: c_int = 2;
pub(super) const LUA_ERRSYNTAX: c_int = 3;

pub(super) const LUA_TNONE: c_int = -1;
pub(super) const LUA_TNIL: c_int = 0;
pub(super) const LUA_TBOOLEAN: c_int = 1;
pub(super) const LUA_TNUMBER: c_int = 3;
pub(super) const LUA_TSTRING: c_int = 4;
pub(super) const LUA_TTABLE: c_int = 5;
pub(super) const LUA_TFUNCTION: c_int = 6;
pub(super) const LUA_TTHREAD: c_int = 8;

pub(super) const LUA_GCRESTART: c_int = 1;
pub(super) const LUA_GCCOLLECT: c_int = 2;
pub(super) const LUA_GCSETPAUSE: c_int = 6;
pub(super) const LUA_GCSETSTEPMUL: c_int = 7;

#[repr(C)]
pub(super) struct lua_State([u8; 0]);

#[repr(C)]
pub(super) struct lua_Debug {
    event: c_int,
    pub(super) name: *const c_char,
    pub(super) namewhat: *const c_char,
    pub(super) what: *const c_char,
    pub(super) source: *const c_char,
    pub(super) currentline: c_int,
    nups: c_int,
    linedefined: c_int,
    lastlinedefined: c_int,
    short_src: [c_char; 60],
    i_ci: c_int,
}

type Thread = *mut lua_State;
type Function = unsafe extern "C-unwind" fn(Thread) -> c_int;
type Hook = unsafe extern "C-unwind" fn(Thread, *mut lua_Debug);
type Alloc = unsafe extern "C" fn(*mut c_void, *mut c_void, usize, usize) -> *mut c_void;

macro_rules! prefixed {
    ($(fn $name:ident($($argument:ty),*) $(-> $result:ty)?;)*) => {
        unsafe extern "C-unwind" {$(
            #[link_name = concat!("ruddle_", stringify!($name))]
            pub(super) fn $name($(_: $argument),*) $(-> $result)?;
        )*}
    };
}

prefixed! {
    fn luaL_loadbuffer(Thread, *const c_char, usize, *const c_char) -> c_int;
    fn luaL_ref(Thread, c_int) -> c_int;
    fn luaL_unref(Thread, c_int, c_int);
    fn luaL_where(Thread, c_int);
    fn lua_call(Thread, c_int, c_int);
    fn lua_checkstack(Thread, c_int) -> c_int;
    fn lua_close(Thread);
    fn lua_concat(Thread, c_int);
    fn lua_createtable(Thread, c_int, c_int);
    fn lua_error(Thread) -> !;
    fn lua_gc(Thread, c_int, c_int) -> c_int;
    fn lua_getallocf(Thread, *mut *mut c_void) -> Alloc;
    fn lua_getinfo(Thread, *const c_char, *mut lua_Debug) -> c_int;
    fn lua_getmetatable(Thread, c_int) -> c_int;
    fn lua_getstack(Thread, c_int, *mut lua_Debug) -> c_int;
    fn lua_gettable(Thread, c_int);
    fn lua_gettop(Thread) -> c_int;
    fn lua_insert(Thread, c_int);
    fn lua_isnumber(Thread, c_int) -> c_int;
    fn lua_newstate(Alloc, *mut c_void) -> Thread;
    fn lua_newthread(Thread) -> Thread;
    fn lua_next(Thread, c_int) -> c_int;
    fn lua_objlen(Thread, c_int) -> usize;
    fn lua_pcall(Thread, c_int, c_int, c_int) -> c_int;
    fn lua_pushboolean(Thread, c_int);
    fn lua_pushcclosure(Thread, Function, c_int);
    fn lua_pushlightuserdata(Thread, *mut c_void);
    fn lua_pushlstring(Thread, *const c_char, usize);
    fn lua_pushnil(Thread);
    fn lua_pushnumber(Thread, f64);
    fn lua_pushvalue(Thread, c_int);
    fn lua_rawget(Thread, c_int);
    fn lua_rawgeti(Thread, c_int, c_int);
    fn lua_rawset(Thread, c_int);
    fn lua_rawseti(Thread, c_int, c_int);
    fn lua_replace(Thread, c_int);
    fn lua_sethook(Thread, Option<Hook>, c_int, c_int) -> c_int;
    fn lua_setmetatable(Thread, c_int) -> c_int;
    fn lua_settop(Thread, c_int);
    fn lua_setupvalue(Thread, c_int, c_int) -> *const c_char;
    fn lua_toboolean(Thread, c_int) -> c_int;
    fn lua_tocfunction(Thread, c_int) -> Option<Function>;
    fn lua_tolstring(Thread, c_int, *mut usize) -> *const c_char;
    fn lua_tonumber(Thread, c_int) -> f64;
    fn lua_topointer(Thread, c_int) -> *const c_void;
    fn lua_touserdata(Thread, c_int) -> *mut c_void;
    fn lua_type(Thread, c_int) -> c_int;
    fn lua_xmove(Thread, Thread, c_int);
    fn luaopen_base(Thread) -> c_int;
    fn luaopen_math(Thread) -> c_int;
    fn luaopen_os(Thread) -> c_int;
    fn luaopen_string(Thread) -> c_int;
    fn luaopen_table(Thread) -> c_int;
}

/// The seed is fixed, so that a script sees its tables in the same order in every run.
///
/// # Safety
///
/// `start` points to `len` bytes.
#[unsafe(no_mangle)]
unsafe extern "C" fn ruddle_lua_hash_long_string(start: *const u8, len: usize) -> c_uint {
    let mut hasher = foldhash::quality::FixedState::default().build_hasher();
    // SAFETY: by the contract.
    hasher.write(unsafe { std::slice::from_raw_parts(start, len) });
    hasher.finish() as c_uint
}
