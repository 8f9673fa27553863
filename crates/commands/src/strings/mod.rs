//! Strings.

mod condition;
mod counter;
mod get;
mod lcs;
mod many;
mod range;
mod set;
