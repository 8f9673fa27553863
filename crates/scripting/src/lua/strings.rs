//! The bytes of Lua's strings, borrowed so that no collection can free them.
//!
//! A string never moves, but the collector frees it once nothing refers to it, and nearly any call of
//! the C API may run the collector. There are two ways to borrow one:
//!
//! - [`Lua::read`] lends the whole stack to a closure that cannot change it. The closure must be
//!   `Send`, which no handle is, so the compiler keeps it from capturing one. This costs nothing.
//! - [`Lua::pin`] is for a function that uses the stack while it holds a string. It copies the
//!   reference to a thread that nothing else touches, where it stays until the function returns.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::ffi::c_int;
use std::{ptr, slice};

use super::{Index, Lua, Raised, Type, ffi};
use crate::host::Host;

/// All that C would see of a string: what comes before its first zero byte.
pub(crate) fn until_zero(bytes: &[u8]) -> &[u8] {
    &bytes[..memchr::memchr(0, bytes).unwrap_or(bytes.len())]
}

/// A handle that can only look at the stack.
#[derive(Clone, Copy)]
pub(crate) struct Reader<'r>(Lua<'r>);

/// Does not compile if a closure that is `Send` could hold or borrow a handle, since two
/// implementations then apply.
const _: () = {
    trait Ambiguous<Marker> {
        const CHECKED: () = ();
    }
    impl<T> Ambiguous<()> for T {}
    impl<T: Send> Ambiguous<u8> for T {}
    let () = <Lua as Ambiguous<_>>::CHECKED;
    let () = <&Lua as Ambiguous<_>>::CHECKED;
    <&super::State as Ambiguous<_>>::CHECKED
};

impl<'r> Reader<'r> {
    /// The bytes of a string. A number is first turned into one, in place.
    #[inline]
    pub(crate) fn bytes(self, index: Index) -> Option<&'r [u8]> {
        // SAFETY: `'r` ends with `Lua::read`, until which nothing can take a string off the stack.
        unsafe { self.0.bytes_unchecked(index) }
    }

    #[inline]
    pub(crate) fn type_of(self, index: Index) -> Type {
        self.0.type_of(index)
    }

    #[inline]
    pub(crate) fn number(self, index: Index) -> Option<f64> {
        self.0.number(index)
    }

    #[inline]
    pub(crate) fn with_host<T>(self, work: impl FnOnce(&mut dyn Host) -> T + Send) -> T {
        self.0.with_host(work)
    }
}

/// The strings that running native functions have pinned, innermost last.
pub(super) struct Pins {
    /// It never runs: only its stack is used.
    thread: Cell<*mut ffi::lua_State>,
    count: Cell<c_int>,
    room: Cell<c_int>,
}

impl Pins {
    pub(super) fn new() -> Self {
        Self { thread: Cell::new(ptr::null_mut()), count: Cell::new(0), room: Cell::new(0) }
    }

    #[inline]
    pub(super) fn count(&self) -> c_int {
        self.count.get()
    }

    /// Keeps only the first `count`.
    ///
    /// # Safety
    ///
    /// The bytes of the others are no longer borrowed.
    #[inline]
    pub(super) unsafe fn truncate(&self, count: c_int) {
        if self.count.get() > count {
            self.count.set(count);
            // SAFETY: there are pins, so the thread exists.
            unsafe { ffi::lua_settop(self.thread.get(), count) };
        }
    }
}

impl<'s> Lua<'s> {
    /// Lends the stack to `work`, for as long as which its strings can be borrowed.
    #[inline]
    pub(crate) fn read<T>(self, work: impl FnOnce(Reader<'_>) -> T + Send) -> T {
        work(Reader(self))
    }

    /// Lends the bytes of a string or number to `work`. Any other value has none.
    #[inline]
    pub(crate) fn with_bytes<T>(self, index: Index, work: impl FnOnce(&[u8]) -> T + Send) -> T {
        self.read(|stack| work(stack.bytes(index).unwrap_or_default()))
    }

    pub(crate) fn copy_bytes(self, index: Index) -> Option<Vec<u8>> {
        self.read(|stack| stack.bytes(index).map(<[u8]>::to_vec))
    }

    /// A copy of a string up to its first zero byte.
    pub(crate) fn copy_text(self, index: Index) -> Option<Vec<u8>> {
        self.read(|stack| stack.bytes(index).map(|bytes| until_zero(bytes).to_vec()))
    }

    /// Appends the string or number on top to `output`, which counts as memory. Tells whether it is one.
    #[inline]
    pub(crate) fn append_top(self, output: &mut Vec<u8>) -> Result<bool, Raised> {
        // SAFETY: a check of memory that passes leaves the stack alone.
        let Some(bytes) = (unsafe { self.bytes_unchecked(-1) }) else { return Ok(false) };
        self.check_memory(output.len() + bytes.len())?;
        output.extend_from_slice(bytes);
        Ok(true)
    }

    /// The bytes of a string or number, until the running native function returns. Not for use in a
    /// loop: there is room for 8,000 pins.
    #[inline]
    pub(crate) fn pin(self, index: Index) -> Result<Option<&'s [u8]>, Raised> {
        let pins = &self.shared.pins;
        // SAFETY: the string is pinned below. `'s` ends with the call for which this handle was made,
        // and `run_rust` unpins only after that.
        let Some(bytes) = (unsafe { self.bytes_unchecked(index) }) else { return Ok(None) };
        if pins.count.get() == pins.room.get() {
            self.make_room_for_pins()?;
        }
        self.push_copy(index);
        // SAFETY: both threads are of this state, and the second has room.
        unsafe { ffi::lua_xmove(self.raw, pins.thread.get(), 1) };
        pins.count.set(pins.count.get() + 1);
        Ok(Some(bytes))
    }

    #[cold]
    fn make_room_for_pins(self) -> Result<(), Raised> {
        const STEP: c_int = 16;

        let pins = &self.shared.pins;
        if pins.thread.get().is_null() {
            // SAFETY: this only allocates. The registry then keeps the thread as long as the state.
            pins.thread.set(unsafe { ffi::lua_newthread(self.raw) });
            self.keep();
        }
        // SAFETY: the thread is alive. The collector does not take back room that was asked for.
        if unsafe { ffi::lua_checkstack(pins.thread.get(), STEP) } == 0 {
            return Err(self.error("stack overflow"));
        }
        pins.room.set(pins.room.get() + STEP);
        Ok(())
    }

    /// # Safety
    ///
    /// The bytes are read only while Lua has a reference to the string.
    #[inline]
    pub(super) unsafe fn bytes_unchecked<'a>(self, index: Index) -> Option<&'a [u8]> {
        let mut len = 0;
        // SAFETY: the thread is alive, and Lua's strings are immutable and never move.
        unsafe {
            let start = ffi::lua_tolstring(self.raw, index, &mut len);
            (!start.is_null()).then(|| slice::from_raw_parts(start.cast(), len))
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::lua::State;

    const LEN: usize = 1 << 20;

    #[test]
    fn a_borrowed_argument_outlives_a_collection_but_not_its_function() {
        let state = State::new();
        let lua = state.lua();
        lua.push_function(|lua| {
            let borrowed: Vec<_> = (0..40).map(|_| lua.bytes_argument(1).unwrap()).collect();
            lua.set_top(0);
            lua.shrink();
            let is_kept = lua.shared.heap.used_bytes() > LEN;
            lua.push_boolean(is_kept && borrowed.iter().all(|bytes| bytes[LEN - 1] == 7));
            Ok(1)
        });
        lua.push_bytes(vec![7; LEN]);
        assert_eq!(lua.protected_call(1, Some(1), None), Ok(()));
        assert!(lua.is_true(-1));
        lua.shrink();
        assert!(state.used_bytes() < LEN);
    }
}
