//! Small blocks that Lua has freed, kept for its next allocations.
//!
//! The collector frees in bursts of thousands, which overflow an allocator's own cache, and the next
//! calls ask for the same few sizes again.

#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::cell::Cell;
use std::ptr::NonNull;

/// The steps in which sizes go up. Lua stores nothing wider than a double or a pointer.
const STEP_BYTES: usize = 8;
const CLASSES: usize = 16;
const MAX_KEPT_BYTES: usize = 256 << 10;

/// A spare block holds the address of the next one of its class.
type Link = Option<NonNull<u8>>;

#[derive(Default)]
pub(super) struct Spares {
    first: [Cell<Link>; CLASSES],
    kept_bytes: Cell<usize>,
}

/// The layout of every block that serves `size` bytes.
#[inline]
pub(super) fn layout_for(size: usize) -> Option<Layout> {
    Layout::from_size_align(size, STEP_BYTES).ok().map(|layout| layout.pad_to_align())
}

impl Spares {
    /// A spare block of a layout from [`layout_for`], if there is one.
    #[inline]
    pub(super) fn take(&self, layout: Layout) -> Link {
        let first = self.class(layout)?;
        let block = first.get()?;
        // SAFETY: `keep` wrote a link at the start of each spare block.
        first.set(unsafe { block.cast::<Link>().read() });
        self.kept_bytes.set(self.kept_bytes.get() - layout.size());
        Some(block)
    }

    /// Keeps or frees a block.
    ///
    /// # Safety
    ///
    /// `block` is the caller's to free, from the global allocator with a layout from [`layout_for`].
    #[inline]
    pub(super) unsafe fn give(&self, block: NonNull<u8>, layout: Layout) {
        // SAFETY: the caller vouches for the block and its layout.
        unsafe {
            if !self.keep(block, layout) {
                alloc::dealloc(block.as_ptr(), layout);
            }
        }
    }

    /// Keeps a block if it is small and there is room, and returns whether it did.
    ///
    /// # Safety
    ///
    /// As for [`give`](Self::give).
    #[inline(always)]
    pub(super) unsafe fn keep(&self, block: NonNull<u8>, layout: Layout) -> bool {
        let class = self.class(layout).filter(|_| self.kept_bytes.get() < MAX_KEPT_BYTES);
        let Some(first) = class else { return false };
        // SAFETY: every class has the size and alignment of a link.
        unsafe { block.cast::<Link>().write(first.replace(Some(block))) };
        self.kept_bytes.set(self.kept_bytes.get() + layout.size());
        true
    }

    #[inline]
    fn class(&self, layout: Layout) -> Option<&Cell<Link>> {
        self.first.get((layout.size() / STEP_BYTES).wrapping_sub(1))
    }
}

impl Drop for Spares {
    fn drop(&mut self) {
        for layout in (1..=CLASSES).filter_map(|steps| layout_for(steps * STEP_BYTES)) {
            while let Some(block) = self.take(layout) {
                // SAFETY: a class holds only blocks of its layout.
                unsafe { alloc::dealloc(block.as_ptr(), layout) };
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_small_blocks_are_kept_and_only_so_many() {
        let spares = Spares::default();
        let kept = |size, given| {
            let layout = layout_for(size).unwrap();
            for _ in 0..given {
                // SAFETY: the layout is not empty, and the block is new.
                unsafe { spares.give(NonNull::new(alloc::alloc(layout)).unwrap(), layout) };
            }
            assert_eq!(spares.take(layout_for(size + STEP_BYTES).unwrap()), None);
            let blocks = std::iter::from_fn(|| spares.take(layout));
            // SAFETY: each block was made above.
            blocks.map(|block| unsafe { alloc::dealloc(block.as_ptr(), layout) }).count()
        };
        assert_eq!([kept(1, 3), kept(128, 3), kept(129, 3), kept(57, 5000)], [3, 3, 0, 4096]);
    }
}
