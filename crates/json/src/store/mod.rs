//! How values lie in memory.
//!
//! A value of up to a kilobyte is *packed*: one string of bytes, with no pointers ([`packed`]). A
//! larger array or object is a [`rope`] of [pieces](piece), which are packed entries, [runs](run)
//! of numbers, or large values in turn. A large object adds an [`index`] of its names. All of
//! those are behind `Arc`s, so a copy of a document is one count, and an edit copies only the
//! pieces on its way that a copy still shares.
//!
//! Member names that recur are stored once for many documents, in a dictionary ([`names`]).

mod builder;
mod encoder;
mod index;
pub(crate) mod names;
pub(crate) mod number;
pub(crate) mod packed;
pub(crate) mod piece;
pub(crate) mod rope;
mod run;
#[cfg(test)]
mod tests;
pub(crate) mod value;
pub(crate) mod view;

use ruddle_datatypes::memory::size_class;

pub(crate) use self::encoder::{Encoded, Encoder};

/// How many arrays and objects may stand inside each other.
pub const MAX_DEPTH: usize = 127;

/// Which kind of container.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Array,
    Object,
}

impl Kind {
    /// What its text begins and ends with.
    pub(crate) const fn brackets(self) -> [u8; 2] {
        match self {
            Self::Array => *b"[]",
            Self::Object => *b"{}",
        }
    }
}

/// What an `Arc` allocates before its contents.
const ARC_HEADER_BYTES: usize = 2 * size_of::<usize>();

/// The allocation of an `Arc` around `bytes` bytes.
const fn arc_bytes(bytes: usize) -> usize {
    size_class(ARC_HEADER_BYTES + bytes)
}
