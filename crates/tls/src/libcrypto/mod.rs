//! Safe types over the parts of AWS-LC that aws-lc-rs leaves out. All of the crate's `unsafe` is here.
//!
//! Certificates, keys and stores are counted references, which AWS-LC lets many threads read at once.
//! None is changed after it has been made.

mod certificate;
mod key;
mod names;
mod store;

use std::marker::PhantomData;
use std::ptr::NonNull;

use aws_lc_sys as sys;

pub(crate) use self::certificate::Certificate;
pub(crate) use self::key::{Digest, Key, KeyType, Method};
pub(crate) use self::store::{Purpose, Refusal, Store};

/// An object of AWS-LC, with the function that frees it.
#[derive(Debug)]
struct Owned<T> {
    pointer: NonNull<T>,
    free: unsafe extern "C" fn(*mut T),
}

impl<T> Owned<T> {
    /// # Safety
    ///
    /// `pointer` is null, or the caller owns a reference to it that `free` gives up.
    unsafe fn new(pointer: *mut T, free: unsafe extern "C" fn(*mut T)) -> Option<Self> {
        Some(Self { pointer: NonNull::new(pointer)?, free })
    }

    fn get(&self) -> *mut T {
        self.pointer.as_ptr()
    }
}

impl<T> Drop for Owned<T> {
    fn drop(&mut self) {
        // SAFETY: `new` was promised that this gives up our reference.
        unsafe { (self.free)(self.get()) }
    }
}

/// Empties the thread's queue of errors when dropped, since a host that uses AWS-LC shares the queue.
struct ErrorScope;

impl Drop for ErrorScope {
    fn drop(&mut self) {
        // SAFETY: It has no preconditions.
        unsafe { sys::ERR_clear_error() }
    }
}

/// A stream over PEM text.
struct PemReader<'a> {
    bio: Owned<sys::BIO>,
    text: PhantomData<&'a [u8]>,
}

impl<'a> PemReader<'a> {
    fn new(text: &'a [u8]) -> Option<Self> {
        let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
        // SAFETY: The stream only reads `text`, which outlives it.
        let bio = unsafe {
            let bio = sys::BIO_new_mem_buf(text.as_ptr().cast(), text.len().try_into().ok()?);
            Owned::new(bio, sys::BIO_vfree)?
        };
        Some(Self { bio, text: PhantomData })
    }
}
