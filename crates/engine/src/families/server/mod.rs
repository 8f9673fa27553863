//! The server as a whole.

mod command;
mod config;
mod debug;
mod info;
mod latency;
mod lifecycle;
mod lolwut;
mod memory;
mod module;
mod slowlog;
mod syntax;

pub(crate) use self::module::list_modules;
