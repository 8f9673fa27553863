//! A client's own session, and the other clients.

mod client;
pub(crate) mod list;
mod session;
