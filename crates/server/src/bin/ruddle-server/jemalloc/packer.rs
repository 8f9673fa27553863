//! Choosing which allocations to move, and moving them.
//!
//! jemalloc keeps small allocations in slabs of one size class, and fills the oldest slab that has a
//! hole. So an allocation that is made anew, past the thread's cache, goes to where the class is
//! packing together. It is worth that if its slab is no fuller than the others that have holes.

use std::alloc::Layout;
use std::ffi::{CStr, CString};
use std::ptr::{self, NonNull};

use ruddle_engine::Mover;

use super::{control, size, sys};

/// A class whose holes are less than one part in so many is left alone.
const TIGHT: usize = 32;

/// `MALLOCX_TCACHE_NONE`. The cache would hand back the very places that are being emptied.
const UNCACHED: i32 = 1 << 8;

pub(super) struct Packer {
    /// In rising size.
    classes: Vec<Class>,
    /// The numeric name of the control that tells of an allocation's slab.
    query: [usize; 3],
}

struct Class {
    bytes: usize,
    /// A slab is emptied if it has this many holes. `None` if none is.
    holes_to_empty: Option<usize>,
}

#[derive(Default)]
#[repr(C)]
struct Slab {
    holes: usize,
    places: usize,
    bytes: usize,
}

fn name(text: String) -> CString {
    CString::new(text).expect("a name has no zero byte")
}

/// A control of type `uint32_t`, or 0 if there is none.
fn count(name: &CStr) -> usize {
    let mut value = 0_u32;
    // SAFETY: any bytes are a `u32`, and jemalloc refuses a read of the wrong size.
    unsafe { control(name, Some(&mut value), None) }.map_or(0, |()| value as usize)
}

impl Class {
    fn read(bin: usize) -> Self {
        let statistic = |field| size(&name(format!("stats.arenas.4096.bins.{bin}.{field}")));
        let places = statistic("curslabs") * count(&name(format!("arenas.bin.{bin}.nregs")));
        let holes = places.saturating_sub(statistic("curregs"));
        let mean_holes = holes.checked_div(statistic("nonfull_slabs"));
        Self {
            bytes: size(&name(format!("arenas.bin.{bin}.size"))),
            // A little less, so that slabs which are all alike are emptied too.
            holes_to_empty: mean_holes
                .filter(|_| holes * TIGHT > places)
                .map(|it| (it - it / 8).max(1)),
        }
    }
}

impl Packer {
    /// Goes by the statistics as they were last refreshed.
    pub(super) fn new() -> Self {
        let (mut query, mut len) = ([0; 3], 3);
        let name = c"experimental.utilization.batch_query";
        // SAFETY: the array has room for `len` parts.
        let is_known =
            unsafe { sys::mallctlnametomib(name.as_ptr(), query.as_mut_ptr(), &raw mut len) } == 0;
        let bins = if is_known { count(c"arenas.nbins") } else { 0 };
        Self { classes: (0..bins).map(Class::read).collect(), query }
    }

    /// # Safety
    ///
    /// `start` is a live allocation of this layout.
    unsafe fn is_worth_moving(&self, mut start: NonNull<u8>, layout: Layout) -> bool {
        let bytes = layout.pad_to_align().size();
        let class = self.classes.get(self.classes.partition_point(|class| class.bytes < bytes));
        let Some(holes_to_empty) = class.and_then(|class| class.holes_to_empty) else {
            return false;
        };
        let (mut slab, mut slab_size) = (Slab::default(), size_of::<Slab>());
        // SAFETY: the control takes pointers to live allocations, and writes a `Slab` for each. If it
        // fails, the slab has no holes.
        unsafe {
            sys::mallctlbymib(
                self.query.as_ptr(),
                self.query.len(),
                (&raw mut slab).cast(),
                &raw mut slab_size,
                (&raw mut start).cast(),
                size_of_val(&start),
            )
        };
        slab.holes >= holes_to_empty
    }
}

// SAFETY: jemalloc is the global allocator, and a layout's class is the same by either of its interfaces.
unsafe impl Mover for Packer {
    unsafe fn relocate(&mut self, start: NonNull<u8>, layout: Layout) -> NonNull<u8> {
        let flags = UNCACHED | sys::flags_for(layout);
        // SAFETY: the caller vouches for the old allocation, and the new one is as large.
        unsafe {
            let moved = match self.is_worth_moving(start, layout) {
                true => sys::mallocx(layout.size(), flags),
                false => ptr::null_mut(),
            };
            let Some(moved) = NonNull::new(moved) else { return start };
            moved.copy_from_nonoverlapping(start, layout.size());
            sys::dallocx(start.as_ptr(), flags);
            moved
        }
    }
}
