//! The databases: keys, their values and their deadlines. Internal to Ruddle; nothing here is stable.
//!
//! Reads take `&self`, so a command can hold many values at once. Every change goes through one
//! write path, [`Keyspace::open`], or through a typed guard on top of it, [`Keyspace::write`]. It
//! does what must never be forgotten: it removes a key that has expired, leaves the old value with a
//! running snapshot, removes a collection that was emptied, counts memory and changes, frees large
//! values in the background, and writes the [journal](Keyspace::drain_journal) from which WATCH,
//! blocked clients, tracking and notifications are served.
//!
//! The crate reads no clock. Its owner sets the time before each command.

pub mod background;
mod database;
mod defrag;
mod entry;
mod event;
mod evict;
mod expire;
mod extension;
mod feature;
mod freer;
mod guard;
mod hidden;
mod interest;
mod journal;
mod key_mut;
mod keyspace;
mod large_string;
mod ledger;
mod prefetch;
mod read;
mod shared_arguments;
mod sizes;
mod slot;
mod snapshot;
mod string;
#[cfg(test)]
mod tests;
mod usage;
mod value;

pub use database::{Database, DbIndex};
pub use defrag::{DefragPass, Moves};
pub use entry::{Entry, EntryRef};
pub use event::{Event, EventClass};
pub use evict::{Among, Evictor, Order};
pub use expire::{Expired, Sweep};
pub use extension::WriteExtension;
pub use feature::Feature;
pub use guard::Write;
pub use interest::Interest;
pub use journal::{Change, DatabaseChange, Journal, KeyChange};
pub use key_mut::KeyMut;
pub use keyspace::{Flush, Keyspace, Layout};
pub use ledger::Stats;
pub use shared_arguments::SharedArguments;
pub use sizes::{Histogram, KeySizes};
pub use slot::Slot;
pub use snapshot::{FrozenValue, Recorder, Unsaved};
pub use string::{RawString, StringRef};
pub use usage::Usage;
pub use value::{Stored, Type, ValueRef, WrongType};

/// A moment, as milliseconds since 1970.
pub type UnixMs = i64;
