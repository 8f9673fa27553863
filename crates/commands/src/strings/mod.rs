//! Strings.

mod bounded_counter;
mod condition;
mod counter;
mod get;
mod lcs;
mod many;
mod range;
mod set;
