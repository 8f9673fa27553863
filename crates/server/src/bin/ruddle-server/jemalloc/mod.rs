//! The process's allocator, and the controls of it that the server uses.

#![allow(unsafe_code)]

mod packer;
mod sys;

use std::cell::Cell;
use std::ffi::{CStr, c_char, c_void};
use std::thread::JoinHandle;
use std::{io, ptr};

use ruddle_engine::{Allocator, AllocatorUsage, Mover};
use ruddle_keyspace::background;

#[global_allocator]
static ALLOCATOR: sys::Jemalloc = sys::Jemalloc;

#[derive(Default)]
pub(crate) struct Controls {
    purging: Cell<Option<JoinHandle<()>>>,
}

/// Calls `mallctl`. 4096 in a name stands for all arenas.
///
/// # Safety
///
/// `T` must be the control's type.
unsafe fn control<T>(name: &CStr, old: Option<&mut T>, new: Option<&mut T>) -> io::Result<()> {
    let raw = |value: Option<&mut T>| value.map_or(ptr::null_mut(), |it| ptr::from_mut(it).cast());
    let mut size = size_of::<T>();
    let old_size = if old.is_some() { &raw mut size } else { ptr::null_mut() };
    let new_size = if new.is_some() { size_of::<T>() } else { 0 };
    // SAFETY: each pointer is null or valid for the size beside it, and what is written is a `T`.
    match unsafe { sys::mallctl(name.as_ptr(), raw(old), old_size, raw(new), new_size) } {
        0 => Ok(()),
        code => Err(io::Error::from_raw_os_error(code)),
    }
}

/// A statistic of type `size_t`, or 0 if this build keeps none.
fn size(name: &CStr) -> usize {
    let mut value = 0;
    // SAFETY: any bytes are a `usize`, and jemalloc refuses a read of the wrong size.
    unsafe { control(name, Some(&mut value), None) }.map_or(0, |()| value)
}

fn purge() -> io::Result<()> {
    // SAFETY: the control has no value.
    unsafe { control::<()>(c"arena.4096.purge", None, None) }
}

impl Allocator for Controls {
    fn name(&self) -> String {
        let mut version: *const c_char = c"unknown".as_ptr();
        // SAFETY: the control is a static C string, and so is what stays if the read fails.
        let version = unsafe {
            let _ = control(c"version", Some(&mut version), None);
            CStr::from_ptr(version)
        };
        format!("jemalloc-{}", version.to_string_lossy().split('-').next().unwrap_or_default())
    }

    fn purge(&self) -> Result<(), String> {
        purge().map_err(|it| it.to_string())
    }

    fn purge_in_background(&self) {
        // Where this fails, the pages still go back after their usual delay.
        let start = || background::spawn("ruddle-purge", || _ = purge()).ok();
        self.purging.set(self.purging.take().filter(|it| !it.is_finished()).or_else(start));
    }

    fn set_background_thread(&self, mut is_on: bool) {
        const NAME: &CStr = c"background_thread";
        let mut was_on = is_on;
        // SAFETY: the control is a `bool`.
        if unsafe { control(NAME, Some(&mut was_on), None) }.is_err() || was_on == is_on {
            return;
        }
        // jemalloc's threads take the CPUs of the one that asks for them.
        let asking = background::spawn("ruddle-jemalloc", move || {
            // SAFETY: the control is a `bool`.
            if let Err(error) = unsafe { control(NAME, None, Some(&mut is_on)) } {
                tracing::debug!("jemalloc-bg-thread: {error}");
            }
        });
        if let Err(error) = asking.map(|thread| thread.join()) {
            tracing::warn!("jemalloc-bg-thread: {error}");
        }
    }

    fn report(&self) -> String {
        unsafe extern "C" fn append(text: *mut c_void, part: *const c_char) {
            // SAFETY: jemalloc passes a C string, and the pointer that it was given below.
            unsafe { (*text.cast::<String>()).push_str(&CStr::from_ptr(part).to_string_lossy()) };
        }
        let mut text = String::new();
        // SAFETY: `text` outlives the call, which uses the callback on this thread only.
        unsafe { sys::malloc_stats_print(Some(append), (&raw mut text).cast(), ptr::null()) };
        text
    }

    fn mover(&self) -> Box<dyn Mover> {
        Box::new(packer::Packer::new())
    }

    fn usage(&self) -> AllocatorUsage {
        // SAFETY: the control is a `u64`. Writing it refreshes the statistics; failing leaves them old.
        let _ = unsafe { control(c"epoch", None, Some(&mut 1_u64)) };
        AllocatorUsage {
            allocated: size(c"stats.allocated"),
            active: size(c"stats.active"),
            resident: size(c"stats.resident"),
            dirty: size(c"stats.arenas.4096.pdirty") * size(c"arenas.page"),
            muzzy: size(c"stats.arenas.4096.pmuzzy") * size(c"arenas.page"),
        }
    }
}

#[cfg(test)]
mod tests {
    use ruddle_datatypes::memory::size_class;

    use super::*;

    #[test]
    fn the_size_classes_are_those_that_memory_is_counted_in() {
        assert_eq!(size(c"arenas.quantum"), sys::QUANTUM);
        (0..30).fold(0, |smaller, bin| {
            let bytes = size(&std::ffi::CString::new(format!("arenas.bin.{bin}.size")).unwrap());
            assert_eq!(bytes, size_class(smaller + 1));
            bytes
        });
    }
}
