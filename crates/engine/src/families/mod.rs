//! The commands that act on the whole server, each beside its declaration.

mod access;
mod cluster;
mod connection;
mod databases;
mod dump;
mod migrate;
mod persistence;
mod pubsub;
mod replication;
mod scripting;
mod sentinel;
mod server;
mod transactions;

pub(crate) use self::scripting::{declared_flags, note_debug_request, runs_script, script_flags};
