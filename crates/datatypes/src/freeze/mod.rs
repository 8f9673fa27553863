//! Reading a large hash, set or sorted set as it was at one moment, the *cut*, while it changes.
//!
//! The collection is not copied. A write to a member that has yet to be read first sets that
//! member's old state aside, and reading frees it. While nothing is frozen, a write pays one branch.
//!
//! ```
//! use ruddle_datatypes::freeze::{Demand, Freeze};
//! use ruddle_datatypes::{Set, SetLimits};
//!
//! let mut set = Set::new();
//! (0..1000).for_each(|number| _ = set.insert(number, SetLimits::default()));
//! assert!(set.freeze());
//! set.pop(900, |_| {});
//! let mut members = 0;
//! while set.read_frozen(|_| {
//!     members += 1;
//!     Demand::More
//! }) {}
//! set.thaw();
//! assert_eq!((members, set.len()), (1000, 100));
//! ```

#[cfg(test)]
mod tests;

/// A collection whose large form can be frozen. A clone of a frozen one is not frozen.
pub trait Freeze {
    /// What the collection holds.
    type Member<'a>;

    /// Makes the cut, in constant time, in place of any earlier one. Returns `false`, and does
    /// nothing, in a compact form: clone that instead.
    fn freeze(&mut self) -> bool;

    /// What is known of the cut, if there is one.
    fn frozen(&self) -> Option<FrozenSummary>;

    /// Shows `visit` some members of the cut, in bounded time, and returns whether there may be
    /// more. Over all calls each is shown exactly once, as it was.
    fn read_frozen(&mut self, visit: impl FnMut(Self::Member<'_>) -> Demand) -> bool;

    /// Ends the cut. Returns what was kept for it, which can be slow to drop.
    fn thaw(&mut self) -> Option<Box<dyn Send>>;
}

/// Whether a reader wants further members from the running call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Demand {
    /// It does.
    More,
    /// It has enough for now. A few more may still come.
    Enough,
}

/// A frozen collection in figures.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FrozenSummary {
    /// The number of members at the cut.
    pub len: usize,
    /// The earliest deadline of a hash's fields at the cut.
    pub next_deadline: Option<i64>,
    /// The memory of the old members that wait to be read. `heap_bytes` leaves it out.
    pub kept_bytes: usize,
}
