//! The append-only file, in the layout of Redis 7.
//!
//! A folder holds one *base* (the data at some moment, as RDB or as commands), the *incremental*
//! files of commands since, and a *manifest* that lists them. A rewrite starts a new incremental
//! file at its snapshot's cut, writes the snapshot as a new base, and then drops the older files
//! from the manifest. The manifest is replaced atomically, and at every step it lists files that
//! together hold everything acknowledged.

mod appender;
mod folder;
mod history;
mod integrity;
mod log;
mod manifest;
mod reader;
pub(crate) mod rebuild;
pub(crate) mod rebuild_stream;
mod recovery;
mod rewind;
mod stamp;
mod tail;
#[cfg(test)]
mod tests;

pub use appender::Fsync;
pub use folder::{BaseFormat, Folder, Part};
pub use history::Retention;
pub use log::{BaseSink, Log};
pub use reader::{Batch, CommandReader, Step};
pub use rewind::{BaseSettings, Moment};
pub use stamp::Stamp;
pub use tail::TornTail;
