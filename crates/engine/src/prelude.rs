//! What nearly every file of handlers needs.

pub(crate) use ruddle_keyspace::{Event, UnixMs};

pub(crate) use crate::Context;
pub(crate) use crate::args::Args;
pub(crate) use crate::error::{Error, Outcome};
pub(crate) use crate::reply::WriterExt;
pub(crate) use crate::table::command;
