//! Calls across the border: Rust functions for Lua, protected calls of Lua, and the compiler.

#![allow(unsafe_code)]

use std::ffi::{CStr, c_char, c_int};
use std::mem;

use super::{Index, Lua, ffi, upvalue};

/// Says that an error value is on top of the stack, to be thrown once Rust's frames are gone.
#[derive(Debug)]
pub(crate) struct Raised;

/// How many values a native function left on the stack for its caller.
pub(crate) type Returns = Result<c_int, Raised>;

/// Why a protected call failed. The error value is on top of the stack.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    /// The message handler, if any, has seen the error.
    Thrown,
    /// Memory or the stack ran out, so that no handler could run.
    Exhausted,
}

/// A line of a chunk.
#[derive(Debug)]
pub(crate) struct Location {
    pub(crate) chunk: Vec<u8>,
    pub(crate) line: c_int,
}

impl Lua<'_> {
    pub(crate) fn push_function<F: Fn(Lua) -> Returns + Copy>(self, function: F) {
        self.push_closure(function, 0);
    }

    /// Pushes `function`, which captures nothing in Rust, with the top values as its upvalues.
    pub(crate) fn push_closure<F: Fn(Lua) -> Returns + Copy>(self, _function: F, upvalues: c_int) {
        // SAFETY: the thread is alive, and `native` is given the type of a value that exists.
        unsafe { ffi::lua_pushcclosure(self.raw, native::<F>, upvalues) };
    }

    /// Stores `function` under `name` in the table on top.
    pub(crate) fn define<F: Fn(Lua) -> Returns + Copy>(self, name: &str, function: F) {
        self.push_function(function);
        self.set_field(-2, name);
    }

    /// Makes `guard` run before the stock function `name` of the table on top, in the same frame, so
    /// that error texts do not change. The stock function must use no upvalue.
    pub(crate) fn guard<G: Fn(Lua) -> Result<(), Raised> + Copy>(self, name: &str, _guard: G) {
        self.push_field(-1, name);
        // SAFETY: the thread is alive, and `guarded` is given the type of a value that exists.
        unsafe { ffi::lua_pushcclosure(self.raw, guarded::<G>, 1) };
        self.set_field(-2, name);
    }

    /// Fills the globals with Lua's base, table, string, math and os libraries.
    pub(crate) fn open_stock_libraries(self) {
        let libraries = [
            ffi::luaopen_base,
            ffi::luaopen_table,
            ffi::luaopen_string,
            ffi::luaopen_math,
            ffi::luaopen_os,
        ];
        for open in libraries {
            // SAFETY: these fail only for lack of memory, and the heap refuses nothing to Rust code.
            unsafe {
                ffi::lua_pushcclosure(self.raw, open, 0);
                ffi::lua_call(self.raw, 0, 0);
            }
        }
    }

    /// Calls the function below the top `arguments` values. `results` of `None` keeps them all.
    #[inline]
    pub(crate) fn protected_call(
        self,
        arguments: c_int,
        results: Option<c_int>,
        handler: Option<Index>,
    ) -> Result<(), Failure> {
        let (results, handler) = (results.unwrap_or(ffi::LUA_MULTRET), handler.unwrap_or(0));
        // SAFETY: every jump lands inside `lua_pcall`.
        self.run_lua(|| unsafe { ffi::lua_pcall(self.raw, arguments, results, handler) })
    }

    /// Replaces a table and a key on top with `table[key]`, which may run a metamethod.
    pub(crate) fn protected_index(self) -> Result<(), Failure> {
        unsafe extern "C-unwind" fn index(raw: *mut ffi::lua_State) -> c_int {
            // SAFETY: Lua calls this with the two values, and the frame owns nothing.
            unsafe { ffi::lua_gettable(raw, 1) };
            1
        }
        // SAFETY: the thread is alive, and this only allocates.
        unsafe { ffi::lua_pushcclosure(self.raw, index, 0) };
        self.insert(-3);
        self.protected_call(2, Some(1), None)
    }

    /// Runs `push`, which leaves one value or an error on top, so that memory which the system refuses
    /// to Lua is an error and does not end the process. `push` sees an empty stack.
    ///
    /// # Safety
    ///
    /// The error jumps over the frames of `push`, so none may own anything while Lua allocates.
    unsafe fn push_fallibly(self, push: &dyn Fn(Lua) -> Result<(), Raised>) -> Result<(), Raised> {
        struct Work<'a> {
            push: &'a dyn Fn(Lua) -> Result<(), Raised>,
            outcome: Result<(), Raised>,
        }
        unsafe extern "C-unwind" fn run(raw: *mut ffi::lua_State) -> c_int {
            // SAFETY: Lua calls this on a thread of a `State`, with the pointer that is pushed below.
            let (lua, work) =
                unsafe { (Lua::from_raw(raw), &mut *ffi::lua_touserdata(raw, 1).cast::<Work>()) };
            lua.set_top(0);
            work.outcome = (work.push)(lua);
            1
        }
        // It stays an error if a jump ends the call, which leaves Lua's message on top.
        let mut work = Work { push, outcome: Err(Raised) };
        // SAFETY: the thread is alive, `work` outlives the call, and every jump lands inside `lua_pcall`.
        unsafe {
            ffi::lua_pushcclosure(self.raw, run, 0);
            ffi::lua_pushlightuserdata(self.raw, (&raw mut work).cast());
            self.shared.heap.may_fail.set(true);
            ffi::lua_pcall(self.raw, 1, 1, 0);
        }
        self.shared.heap.may_fail.set(false);
        work.outcome
    }

    /// Pushes the Lua form of a reply that may be too long for the memory that the system has left.
    pub(crate) fn push_long_reply(self, encoded: &[u8]) -> Result<(), Raised> {
        // SAFETY: the conversion holds only slices of `encoded`, as its module says it must.
        unsafe { self.push_fallibly(&|lua| crate::redis::push_reply(lua, encoded)) }
    }

    /// Pushes the compiled `source` or the compiler's message. `name` holds no zero byte.
    pub(crate) fn compile_text(self, source: &[u8], name: &[u8]) -> Result<(), Failure> {
        // Lua takes a leading escape for bytecode. Behind a space, it is a syntax error.
        let source = if source.starts_with(b"\x1b") { b" \x1b" } else { source };
        // The parser interns the name but does not shield it from the collector (CVE-2025-49844).
        // The same string on the stack does.
        self.push_bytes(name);
        // SAFETY: the name stays on the stack until the parser has returned.
        let name = unsafe { self.bytes_unchecked(-1) }.unwrap_or_default().as_ptr().cast();
        // SAFETY: a Lua string ends in a zero byte, and every jump lands inside `luaL_loadbuffer`.
        let outcome = self.run_lua(|| unsafe {
            ffi::luaL_loadbuffer(self.raw, source.as_ptr().cast(), source.len(), name)
        });
        self.replace(-2);
        outcome
    }

    #[inline]
    fn run_lua(self, protected: impl FnOnce() -> c_int) -> Result<(), Failure> {
        self.shared.heap.may_refuse.set(true);
        let status = protected();
        self.shared.heap.may_refuse.set(false);
        match status {
            ffi::LUA_OK => Ok(()),
            ffi::LUA_ERRRUN | ffi::LUA_ERRSYNTAX => Err(Failure::Thrown),
            _ => Err(Failure::Exhausted),
        }
    }

    /// Pushes `chunk:line: ` for the caller of the running native function.
    pub(super) fn push_position(self) {
        // SAFETY: the thread is alive, and this only allocates.
        unsafe { ffi::luaL_where(self.raw, 1) };
    }

    /// The name under which the running native function was called, and whether as a method.
    pub(super) fn own_name(self) -> (String, bool) {
        let Some(frame) = self.frame(0, c"n") else { return ("?".into(), false) };
        // SAFETY: `lua_getinfo` has just set both fields.
        let (name, kind) = unsafe { (text(frame.name), text(frame.namewhat)) };
        (String::from_utf8_lossy(name.unwrap_or(b"?")).into_owned(), kind == Some(b"method"))
    }

    /// From a message handler: the line that failed, or that called the native function which did.
    pub(crate) fn error_location(self) -> Option<Location> {
        let mut frame = self.frame(1, c"Sl")?;
        // SAFETY: `lua_getinfo` has just set the field.
        if unsafe { text(frame.what) } == Some(b"C") {
            frame = self.frame(2, c"Sl")?;
        }
        // SAFETY: as above.
        let chunk = unsafe { text(frame.source) }?.to_vec();
        Some(Location { chunk, line: frame.currentline })
    }

    fn frame(self, level: c_int, fields: &CStr) -> Option<ffi::lua_Debug> {
        // SAFETY: the record is integers and pointers, for which zero is valid.
        unsafe {
            let mut frame = mem::zeroed();
            let found = ffi::lua_getstack(self.raw, level, &mut frame) != 0
                && ffi::lua_getinfo(self.raw, fields.as_ptr(), &mut frame) != 0;
            found.then_some(frame)
        }
    }
}

/// # Safety
///
/// `start` is null or a C string that lives for `'a`.
unsafe fn text<'a>(start: *const c_char) -> Option<&'a [u8]> {
    // SAFETY: by the contract.
    (!start.is_null()).then(|| unsafe { CStr::from_ptr(start) }.to_bytes())
}

/// Runs a callback of type `F` on behalf of Lua, and throws its error if it fails.
///
/// # Safety
///
/// Lua is calling on a thread of a `State`, a value of `F` exists, and the caller owns nothing.
#[inline(always)]
unsafe fn run_rust<T, F: Fn(Lua) -> Result<T, Raised> + Copy>(raw: *mut ffi::lua_State) -> T {
    const { assert!(size_of::<F>() == 0, "a native function captures nothing") };
    // SAFETY: by the contract; `F` is `Copy` and has no bytes, so this is a copy of that value.
    let (lua, callback) = unsafe { (Lua::from_raw(raw), mem::zeroed::<F>()) };
    lua.shared.heap.may_refuse.set(false);
    let pinned = lua.shared.pins.count();
    let outcome = callback(lua);
    // SAFETY: the callback takes a handle of any lifetime, so nothing that it borrowed is left.
    unsafe { lua.shared.pins.truncate(pinned) };
    let outcome = outcome.and_then(|value| lua.check_memory(0).map(|()| value));
    lua.shared.heap.may_refuse.set(true);
    match outcome {
        Ok(value) => value,
        // SAFETY: the error is on the stack, and neither this frame nor its caller owns anything.
        Err(Raised) => unsafe { ffi::lua_error(raw) },
    }
}

unsafe extern "C-unwind" fn native<F: Fn(Lua) -> Returns + Copy>(
    raw: *mut ffi::lua_State,
) -> c_int {
    // SAFETY: only `push_closure` hands this function out.
    unsafe { run_rust::<_, F>(raw) }
}

unsafe extern "C-unwind" fn guarded<G: Fn(Lua) -> Result<(), Raised> + Copy>(
    raw: *mut ffi::lua_State,
) -> c_int {
    // SAFETY: only `guard` hands this function out. If the stock function jumps, it crosses only this
    // frame, which owns nothing.
    unsafe {
        run_rust::<_, G>(raw);
        ffi::lua_tocfunction(raw, upvalue(1)).expect("a guard wraps a native function")(raw)
    }
}
