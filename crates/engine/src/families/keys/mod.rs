//! Commands for a key of any type.

mod databases;
mod dump;
pub(crate) mod expire;
mod inspect;
mod migrate;
mod relocate;
pub(crate) mod scan;
