//! A client's own session, and the other clients.

mod client;
mod pause;
mod roster;
mod session;
mod tracking;
