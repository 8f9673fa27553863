//! The allocator of one Lua state: Rust's global allocator behind a count and a limit.
//!
//! Lua 5.1 does not collect garbage when an allocation fails, and its incremental collector falls far
//! behind a script that drops large strings. So the heap also keeps a mark halfway between the live
//! data and the limit; passing it asks for a full collection at the next instruction.

#![allow(unsafe_code)]

use std::alloc;
use std::cell::Cell;
use std::ptr::{self, NonNull};

use super::spares::{Spares, layout_for};

/// The sizes of a place in a table's array part and in its hash part.
pub(super) const VALUE_BYTES: usize = 16;
const NODE_BYTES: usize = 40;

pub(super) struct Heap {
    used_bytes: Cell<usize>,
    limit_bytes: Cell<usize>,
    /// What the last full collection left.
    live_bytes: Cell<usize>,
    mark_bytes: Cell<usize>,
    /// Whether the limit has been felt since the last call ended.
    pub(super) was_pressed: Cell<bool>,
    /// Whether Lua's own code is running, so that a refusal unwinds no Rust frame.
    pub(super) may_refuse: Cell<bool>,
    /// The same for Rust code, which only a failure of the system's allocator refuses.
    pub(super) may_fail: Cell<bool>,
    /// The size of the block that was last made or resized.
    last_bytes: Cell<usize>,
    spares: Spares,
}

impl Heap {
    pub(super) fn new() -> Self {
        Self {
            used_bytes: Cell::new(0),
            limit_bytes: Cell::new(usize::MAX),
            live_bytes: Cell::new(0),
            mark_bytes: Cell::new(usize::MAX),
            was_pressed: Cell::new(false),
            may_refuse: Cell::new(false),
            may_fail: Cell::new(false),
            last_bytes: Cell::new(0),
            spares: Spares::default(),
        }
    }

    pub(super) fn used_bytes(&self) -> usize {
        self.used_bytes.get()
    }

    pub(super) fn live_bytes(&self) -> usize {
        self.live_bytes.get()
    }

    pub(super) fn limit_bytes(&self) -> usize {
        self.limit_bytes.get()
    }

    pub(super) fn set_limit(&self, limit_bytes: usize) {
        if self.limit_bytes.replace(limit_bytes) != limit_bytes {
            self.place_mark();
        }
    }

    pub(super) fn has_room_for(&self, bytes: usize) -> bool {
        self.used_bytes.get().saturating_add(bytes) <= self.limit_bytes.get()
    }

    pub(super) fn wants_collection(&self) -> bool {
        self.used_bytes.get() > self.mark_bytes.get()
    }

    pub(super) fn note_collection(&self) {
        self.was_pressed.set(true);
        self.live_bytes.set(self.used_bytes.get());
        self.place_mark();
    }

    fn place_mark(&self) {
        let (live, limit) = (self.live_bytes.get(), self.limit_bytes.get());
        // Without the floor, a script that nears the limit would collect ever more often.
        let headroom = (limit.saturating_sub(live) / 2).max(limit / 8);
        self.mark_bytes.set(live.saturating_add(headroom));
    }

    /// Whether a new block can be the hash part of a table whose array part has just grown. Refusing
    /// that would leave keys in the wrong part, where they read as nil and `next` goes round for ever.
    fn may_complete_a_table(&self, size: usize) -> bool {
        let is_part =
            |bytes: usize, unit| bytes.is_multiple_of(unit) && (bytes / unit).is_power_of_two();
        is_part(size, NODE_BYTES)
            && is_part(self.last_bytes.get(), VALUE_BYTES)
            && self.has_room_for(0)
            && size / 2 <= self.used_bytes.get()
    }

    /// [`resize`](Self::resize), where a spare block is all it takes and no limit is near.
    ///
    /// # Safety
    ///
    /// As for `resize`.
    #[inline(always)]
    pub(super) unsafe fn resize_among_spares(
        &self,
        block: *mut u8,
        old_size: usize,
        size: usize,
    ) -> Option<*mut u8> {
        let used_bytes = (self.used_bytes.get() - old_size).wrapping_add(size);
        let resized = match (NonNull::new(block), size) {
            (None, 0) => ptr::null_mut(),
            (None, _) if used_bytes <= self.mark_bytes.get().min(self.limit_bytes.get()) => {
                let spare = self.spares.take(layout_for(size)?)?;
                self.last_bytes.set(size);
                spare.as_ptr()
            }
            // SAFETY: the caller vouches for the block and its size.
            (Some(block), 0) if unsafe { self.spares.keep(block, layout_for(old_size)?) } => {
                ptr::null_mut()
            }
            _ => return None,
        };
        self.used_bytes.set(used_bytes);
        Some(resized)
    }

    /// Allocates, resizes or frees a block, as `lua_Alloc` is specified.
    ///
    /// # Safety
    ///
    /// `block` is null with an `old_size` of zero, or came from this function with that size.
    #[inline]
    pub(super) unsafe fn resize(&self, block: *mut u8, old_size: usize, size: usize) -> *mut u8 {
        // SAFETY: the size is zero or was accepted for a layout when the block was made.
        let old_layout = unsafe { layout_for(old_size).unwrap_unchecked() };
        if size == 0 {
            if let Some(block) = NonNull::new(block) {
                // SAFETY: the caller vouches for the block and its size.
                unsafe { self.spares.give(block, old_layout) };
                self.used_bytes.set(self.used_bytes.get() - old_size);
            }
            return ptr::null_mut();
        }
        let refusable = size > old_size
            && self.may_refuse.get()
            && !(block.is_null() && self.may_complete_a_table(size));
        if refusable && !self.has_room_for(size - old_size) {
            self.was_pressed.set(true);
            return ptr::null_mut();
        }
        let Some(layout) = layout_for(size) else { return ptr::null_mut() };
        // SAFETY: the new size is valid and not zero; the caller vouches for the old block.
        let resized = unsafe {
            if block.is_null() {
                self.spares.take(layout).map_or_else(|| alloc::alloc(layout), NonNull::as_ptr)
            } else {
                alloc::realloc(block, old_layout, layout.size())
            }
        };
        if !resized.is_null() {
            self.used_bytes.set(self.used_bytes.get() - old_size + size);
            self.last_bytes.set(size);
        } else if !refusable && !self.may_fail.get() {
            alloc::handle_alloc_error(layout);
        }
        resized
    }
}
