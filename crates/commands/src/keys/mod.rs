//! Commands for a key of any type.

pub(crate) mod expire;
mod inspect;
mod relocate;
pub(crate) mod scan;
