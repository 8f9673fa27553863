//! Internal to Ruddle: nothing here is a stable interface.
//!
//! Keeping the data on disk, in the formats of Redis and Valkey.
//!
//! - [`rdb`] is the snapshot format, and the format of `DUMP`.
//! - [`snapshot`] takes one while commands go on, and feeds it to files and other sinks.
//! - [`aof`] is the log of commands.
//! - [`disk`] is the file layer under them all.
//!
//! This crate knows nothing of clients or settings, and reads no clock.

pub mod aof;
pub mod disk;
mod error;
mod input;
pub mod rdb;
pub mod snapshot;
mod worker;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use error::{Cause, LoadError, Quoted};
pub use input::{AnyInput, Input};
pub use worker::{Pending, Waker, Worker};

/// No lock here guards an invariant that a panic could leave broken.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
