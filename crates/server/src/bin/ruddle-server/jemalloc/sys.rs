//! The jemalloc that `build.rs` provides, as C functions and as Rust's allocator.
//!
//! The bindings of `tikv-jemalloc-sys` would link that crate's own build, and assume its alignment.

use std::alloc::{GlobalAlloc, Layout};
use std::ffi::{c_char, c_int, c_void};

/// The step between small size classes, and so the alignment of a block that asks for none.
pub(super) const QUANTUM: usize = 8;

const MALLOCX_ZERO: c_int = 0x40;

type Printer = unsafe extern "C" fn(*mut c_void, *const c_char);

macro_rules! prefixed {
    ($(fn $name:ident($($argument:ty),*) $(-> $result:ty)?;)*) => {
        #[link(name = "ruddle_jemalloc", kind = "static")]
        unsafe extern "C" {$(
            #[link_name = concat!("_rjem_", stringify!($name))]
            pub(super) fn $name($(_: $argument),*) $(-> $result)?;
        )*}
    };
}

prefixed! {
    fn malloc(usize) -> *mut u8;
    fn mallocx(usize, c_int) -> *mut u8;
    fn rallocx(*mut u8, usize, c_int) -> *mut u8;
    fn dallocx(*mut u8, c_int);
    fn sdallocx(*mut u8, usize, c_int);
    fn mallctl(*const c_char, *mut c_void, *mut usize, *mut c_void, usize) -> c_int;
    fn mallctlnametomib(*const c_char, *mut usize, *mut usize) -> c_int;
    fn mallctlbymib(*const usize, usize, *mut c_void, *mut usize, *mut c_void, usize) -> c_int;
    fn malloc_stats_print(Option<Printer>, *mut c_void, *const c_char);
}

/// The flags that ask for a layout's alignment. Having none is jemalloc's fast path.
#[inline]
pub(super) fn flags_for(layout: Layout) -> c_int {
    if layout.align() <= QUANTUM { 0 } else { layout.align().trailing_zeros() as c_int }
}

pub(super) struct Jemalloc;

// SAFETY: no layout is empty, and each block is resized and freed with the size and flags that made it.
unsafe impl GlobalAlloc for Jemalloc {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as above.
        unsafe {
            match flags_for(layout) {
                0 => malloc(layout.size()),
                flags => mallocx(layout.size(), flags),
            }
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as above.
        unsafe { mallocx(layout.size(), flags_for(layout) | MALLOCX_ZERO) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { sdallocx(block, layout.size(), flags_for(layout)) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: as above.
        unsafe { rallocx(block, size, flags_for(layout)) }
    }
}
