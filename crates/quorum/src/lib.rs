//! Quorum mode, as the executor sees it. Internal to Ruddle; nothing here is stable.
//!
//! A leader runs a command first and logs its effects afterwards, so its memory is ahead of the
//! committed log. [`Member`] decides when what a turn has produced may be sent, and when the memory
//! must be thrown away. It has no I/O and reads no clock. The log is behind [`Consensus`], which
//! `ruddle-consensus` implements on openraft.

mod address;
mod clock;
mod consensus;
mod member;

pub use address::Address;
pub use clock::ForwardClock;
pub use consensus::{
    Change, Committed, Consensus, Index, MemberStatus, Progress, Proposal, Session, Snapshot,
    Status, Successor, Turn, Written,
};
pub use member::{Cause, Limits, Member, Request, Step};
