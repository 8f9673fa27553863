//! Sentinel, as a state machine. This crate is internal to Ruddle and promises no stable API.
//!
//! A [`Sentinel`] is told the time and what arrives on its links, and answers with [`Action`]s and
//! the time of its next tick. It speaks Redis's protocol, so a group may mix both kinds.
//!
//! ```text
//! PING goes unanswered -> subjectively down -> a quorum agrees -> objectively down      (group)
//!   -> a majority votes in a new epoch                                                  (election)
//!   -> promote the best replica -> point the others at it                               (failover)
//!      (a primary that is up is asked to change places itself)                         (handover)
//!   -> hellos spread the new address, and the highest epoch wins                        (hello)
//! ```
//!
//! A sentinel votes once per group and epoch, and shows or counts a vote only after
//! [`Sentinel::saved`]. So no epoch has two leaders, whatever crashes.
#![forbid(unsafe_code)]

mod action;
mod address;
mod admin;
mod election;
mod error;
mod failover;
mod file;
mod group;
mod handover;
mod hello;
mod info;
mod link;
mod local;
mod machine;
mod peer;
mod report;
mod scripts;
mod server;
mod settings;
mod strangers;

pub use action::{Action, Environment, Event, Level, LinkId};
pub use admin::{CrashPoints, Opinion};
pub use error::{Error, LineError};
pub use file::Line;
pub use hello::HELLO_CHANNEL;
pub use machine::{Identity, Sentinel};
pub use report::{CachedInfo, Fields, Summary};
pub use scripts::{Exit, PendingScript, ScriptId};
pub use settings::{Options, Timings};
pub use strangers::Standing;

/// A length of time, or a moment on a sentinel's own clock, which starts at 0 and never goes back.
pub type Millis = u64;

/// Numbers the elections, and the configurations that their winners make.
pub type Epoch = u64;

/// Epochs travel as signed integers.
const LAST_EPOCH: Epoch = i64::MAX as Epoch;
