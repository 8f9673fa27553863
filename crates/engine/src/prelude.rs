//! What nearly every file of handlers needs.

pub(crate) use ruddle_dispatch::{Args, Error, Outcome, WriterExt, command};
pub(crate) use ruddle_keyspace::{Event, UnixMs};

pub(crate) use crate::Engine;
pub(crate) use crate::refusal::refused;
