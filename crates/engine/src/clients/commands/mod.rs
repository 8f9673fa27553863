//! A client's own session, and the other clients.

mod client;
mod filter;
pub(crate) mod list;
mod session;
