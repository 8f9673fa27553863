//! The handlers, each beside its declaration. A module here is a group in `COMMAND DOCS` and in the docs.

mod access;
mod bitmaps;
mod cluster;
mod connection;
mod geo;
pub(crate) mod hashes;
mod hyperloglog;
mod keys;
mod lists;
mod multi_pop;
mod persistence;
mod pubsub;
mod replication;
mod scripting;
mod sentinel;
mod server;
pub(crate) mod sets;
mod sort;
pub(crate) mod sorted_sets;
mod streams;
mod strings;
mod transactions;

pub(crate) use self::scripting::{declared_flags, script_flags};
pub(crate) use self::server::help;
