//! Tests that span subsystems, on an engine without sockets.

mod field_expiry;
mod manual;
