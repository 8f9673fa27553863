//! The commands that describe, configure, debug and stop the server as a whole.

pub(crate) mod command;
mod config;
pub(crate) mod databases;
pub(crate) mod debug;
mod lifecycle;
mod lolwut;
mod syntax;
