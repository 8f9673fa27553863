//! Tests that span subsystems, on an engine without sockets.

mod changes;
mod field_expiry;
mod manual;
mod session;
mod streams;
