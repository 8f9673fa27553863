//! Ownership of a Lua state, and the Rust data that every one of its callbacks can reach.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::ptr::{self, NonNull};

use super::heap::{Heap, VALUE_BYTES};
use super::strings::Pins;
use super::{Lua, Raised, ffi};
use crate::host::Host;
use crate::session::Session;

/// Instructions between two polls of the host: some tens of microseconds. The hook is installed once
/// and its count runs on from one script to the next, so a call pays nothing to set it up.
const POLL_INSTRUCTIONS: c_int = 10_000;

/// An instruction that allocates this much is slow, so a poll follows it.
const SLOW_ALLOCATION_BYTES: usize = 256 << 10;

/// The allocator can only reach the main thread's hook, so a coroutine's looks for such news this often.
const COROUTINE_INSTRUCTIONS: c_int = 100;

/// The most registers that a Lua function has.
const LARGEST_FRAME: c_int = 250;

/// How much native stack the recursive parts of a call may use.
const NATIVE_STACK_BYTES: usize = 1 << 20;

/// Lua makes these messages outside any protected call, where a refused allocation would end the
/// process. Kept interned, they need none.
const UNPROTECTED_MESSAGES: [&str; 3] =
    ["error in error handling", "C stack overflow", "cannot resume non-suspended coroutine"];

/// The allocator's user data, which is the one pointer that Lua hands back in constant time.
pub(super) struct Shared {
    pub(super) heap: Heap,
    pub(super) pins: Pins,
    session: Session,
    main_thread: Cell<*mut ffi::lua_State>,
    host: Cell<Option<NonNull<dyn Host>>>,
    stack_base: Cell<usize>,
    /// The instructions that coroutines may still run before the next poll.
    coroutine_credit: Cell<c_int>,
}

/// An empty Lua state.
pub(crate) struct State {
    shared: NonNull<Shared>,
}

// SAFETY: a Lua state is tied to no thread, `Session` is `Send`, and every `Lua` handle borrows the
// state. The host is only held during `enter`.
unsafe impl Send for State where Session: Send {}

impl State {
    pub(crate) fn new() -> Self {
        let shared = NonNull::from(Box::leak(Box::new(Shared {
            heap: Heap::new(),
            pins: Pins::new(),
            session: Session::default(),
            main_thread: Cell::new(ptr::null_mut()),
            host: Cell::new(None),
            stack_base: Cell::new(0),
            coroutine_credit: Cell::new(0),
        })));
        let state = Self { shared };
        // SAFETY: `shared` outlives the Lua state, and the heap refuses nothing yet, so this succeeds.
        let main_thread = unsafe { ffi::lua_newstate(allocate, shared.as_ptr().cast()) };
        state.shared().main_thread.set(main_thread);
        let lua = state.lua();
        lua.poll_every(POLL_INSTRUCTIONS);
        for message in UNPROTECTED_MESSAGES {
            lua.push_bytes(message);
            lua.push_boolean(true);
            lua.raw_set(super::REGISTRY);
        }
        state
    }

    fn shared(&self) -> &Shared {
        // SAFETY: it lives until `drop` and is never borrowed mutably.
        unsafe { self.shared.as_ref() }
    }

    /// # Panics
    ///
    /// If a host has, which left Lua in the middle of a call.
    pub(crate) fn lua(&self) -> Lua<'_> {
        assert!(self.shared().host.get().is_none(), "an earlier script's host panicked");
        Lua { raw: self.shared().main_thread.get(), shared: self.shared() }
    }

    /// Lends `host` to the callbacks for the length of `work`.
    #[inline]
    pub(crate) fn enter<T>(&mut self, host: &mut dyn Host, work: impl FnOnce(Lua) -> T) -> T {
        let (lua, shared) = (self.lua(), self.shared());
        // SAFETY: only the lifetime changes. The pointer is withdrawn below; if `work` panics instead,
        // the assertion in `lua` keeps the state from being used again.
        let host: NonNull<dyn Host> = unsafe { std::mem::transmute(NonNull::from(host)) };
        shared.host.set(Some(host));
        shared.stack_base.set(stack_address());
        let result = work(lua);
        shared.host.set(None);
        result
    }

    pub(crate) fn set_memory_limit(&mut self, limit_bytes: Option<usize>) {
        self.shared().heap.set_limit(limit_bytes.unwrap_or(usize::MAX));
    }

    pub(crate) fn used_bytes(&self) -> usize {
        self.shared().heap.used_bytes()
    }
}

impl Drop for State {
    fn drop(&mut self) {
        // SAFETY: no handle outlives `self`, and closing is the allocator's last use of `shared`.
        unsafe {
            ffi::lua_close(self.shared().main_thread.replace(ptr::null_mut()));
            drop(Box::from_raw(self.shared.as_ptr()));
        }
    }
}

impl<'s> Lua<'s> {
    /// # Safety
    ///
    /// `raw` is a thread of a [`State`] that lives for `'s`.
    #[inline]
    pub(super) unsafe fn from_raw(raw: *mut ffi::lua_State) -> Self {
        let mut shared = ptr::null_mut();
        // SAFETY: `State::new` made the allocator's user data a `Shared`.
        unsafe {
            ffi::lua_getallocf(raw, &mut shared);
            Self { raw, shared: &*shared.cast() }
        }
    }

    pub(crate) fn session(self) -> &'s Session {
        &self.shared.session
    }

    #[inline]
    pub(crate) fn with_host<T>(self, work: impl FnOnce(&mut dyn Host) -> T + Send) -> T {
        let mut host = self.shared.host.get().expect("script code runs only inside `enter`");
        // SAFETY: `enter` holds the exclusive borrow, and neither the host nor `work`, which is `Send`
        // and so has no handle, has a way back into this state.
        work(unsafe { host.as_mut() })
    }

    /// Whether recursion may go one level deeper.
    #[inline]
    pub(crate) fn has_native_stack(self) -> bool {
        self.shared.stack_base.get().abs_diff(stack_address()) < NATIVE_STACK_BYTES
    }

    /// The limit on the heap.
    #[inline]
    pub(crate) fn memory_limit_bytes(self) -> usize {
        self.shared.heap.limit_bytes()
    }

    /// Fails unless the heap and `pending_bytes`, held outside it, fit under the limit.
    #[inline]
    pub(crate) fn check_memory(self, pending_bytes: usize) -> Result<(), Raised> {
        if self.shared.heap.has_room_for(pending_bytes) {
            return Ok(());
        }
        self.collect_garbage();
        if self.shared.heap.has_room_for(pending_bytes) { Ok(()) } else { Err(self.memory_error()) }
    }

    /// The most values that any table can hold just now.
    pub(crate) fn most_values(self) -> usize {
        self.shared.heap.used_bytes() / VALUE_BYTES
    }

    /// Whether the heap has grown so much since the last full collection that it pays to give the
    /// memory back now, since no collector runs between calls.
    pub(crate) fn is_bloated(self) -> bool {
        let heap = &self.shared.heap;
        heap.used_bytes() > 4 * heap.live_bytes() + (8 << 20)
            || heap.wants_collection()
            || heap.was_pressed.get()
    }

    /// Collects for as long as that pays: each cycle only halves Lua's stack, string table and buffer.
    #[cold]
    pub(crate) fn shrink(self) {
        let heap = &self.shared.heap;
        loop {
            let before_bytes = heap.used_bytes();
            self.collect_garbage();
            if heap.used_bytes() > before_bytes - before_bytes / 8 {
                return heap.was_pressed.set(false);
            }
        }
    }

    #[cold]
    fn collect_garbage(self) {
        // SAFETY: there are no finalisers, the heap refuses nothing to Rust code, and the hook has
        // made the collector see the whole of the running frame.
        unsafe { ffi::lua_gc(self.raw, ffi::LUA_GCCOLLECT, 0) };
        self.shared.heap.note_collection();
    }

    /// Undoes what a script may have done with `collectgarbage`.
    pub(crate) fn reset_collector(self) {
        // SAFETY: these options only store numbers.
        unsafe {
            ffi::lua_gc(self.raw, ffi::LUA_GCSETPAUSE, 200);
            ffi::lua_gc(self.raw, ffi::LUA_GCSETSTEPMUL, 200);
            ffi::lua_gc(self.raw, ffi::LUA_GCRESTART, 0);
        }
    }

    /// A new coroutine inherits this thread's hook but counts its instructions from zero, so without
    /// a poll here, short ones would never see one.
    pub(crate) fn before_new_coroutine(self) -> Result<(), Raised> {
        self.poll()?;
        self.poll_every(COROUTINE_INSTRUCTIONS);
        Ok(())
    }

    fn poll_every(self, instructions: c_int) {
        // SAFETY: the thread is alive, and setting a hook is allowed at any moment.
        unsafe { ffi::lua_sethook(self.raw, Some(hook), ffi::LUA_MASKCOUNT, instructions) };
    }
}

#[inline(always)]
fn stack_address() -> usize {
    let marker = 0u8;
    (&raw const marker).addr()
}

unsafe extern "C" fn allocate(
    shared: *mut c_void,
    block: *mut c_void,
    old_size: usize,
    size: usize,
) -> *mut c_void {
    // SAFETY: the user data is the state's `Shared`, and Lua passes each block with its size.
    unsafe {
        let shared = &*shared.cast::<Shared>();
        let quick = shared.heap.resize_among_spares(block.cast(), old_size, size);
        quick.map_or_else(|| allocate_any(shared, block, old_size, size), <*mut u8>::cast)
    }
}

/// # Safety
///
/// As for [`Heap::resize`].
#[inline(never)]
unsafe extern "C" fn allocate_any(
    shared: &Shared,
    block: *mut c_void,
    old_size: usize,
    size: usize,
) -> *mut c_void {
    // SAFETY: by the contract.
    let resized = unsafe { shared.heap.resize(block.cast(), old_size, size) };
    if size > old_size && (size >= SLOW_ALLOCATION_BYTES || shared.heap.wants_collection()) {
        shared.coroutine_credit.set(0);
        Lua { raw: shared.main_thread.get(), shared }.poll_every(1);
    }
    resized.cast()
}

unsafe extern "C-unwind" fn hook(raw: *mut ffi::lua_State, _: *mut ffi::lua_Debug) {
    // SAFETY: the hook is only installed on threads of a `State`.
    let lua = unsafe { Lua::from_raw(raw) };
    let heap = &lua.shared.heap;
    heap.may_refuse.set(false);
    // Right after a call with open results, a hook hides the rest of the running function's frame from
    // the collector, which would then shrink the stack under it. This fails only if nothing is hidden.
    _ = lua.reserve(LARGEST_FRAME);
    if heap.wants_collection() {
        lua.collect_garbage();
    }
    let is_main = raw == lua.shared.main_thread.get();
    let interval = if is_main { POLL_INSTRUCTIONS } else { COROUTINE_INSTRUCTIONS };
    let credit = lua.shared.coroutine_credit.get() - interval;
    lua.shared.coroutine_credit.set(if credit > 0 { credit } else { POLL_INSTRUCTIONS });
    let outcome = if credit > 0 { lua.check_running() } else { lua.poll() };
    // A stopped script fails again at every instruction, so `pcall` cannot keep it going.
    lua.poll_every(if outcome.is_ok() { interval } else { 1 });
    heap.may_refuse.set(true);
    if outcome.is_err() {
        // SAFETY: the error is on the stack, and this frame owns nothing.
        unsafe { ffi::lua_error(raw) }
    }
}
