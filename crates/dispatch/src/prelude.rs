//! What nearly every file of data commands needs.

pub use ruddle_keyspace::{Event, UnixMs};

pub use crate::{Args, Context, Error, Outcome, WriterExt, command};
