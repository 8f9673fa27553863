//! How a command that has no keys covers a whole cluster.
//!
//! Where [`Caller::scope`](crate::Caller::scope) is [`Scope::Cluster`], the command returns a
//! [`Gather`] in place of a reply. The primary of every shard, this one's included, runs its request in
//! [`Scope::Shard`], as the same user. If all answer, and between them they served every slot once,
//! the command merges their replies. Otherwise the caller gets an error, as it does where nothing may wait.

use ruddle_resp::Value;

use crate::{Context, Outcome};

/// The keys that a command's answer must cover.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// This server's, since there is no cluster or the command is replayed.
    Server,
    /// Those of every shard.
    Cluster,
    /// This shard's, for another node's [`Gather`]. The reply is in RESP3, and only that node reads it.
    Shard,
}

/// What turns the shards' replies into the caller's. Any of them may be an error.
pub type Merge = Box<dyn FnOnce(&mut Context<'_>, Vec<Value>) -> Outcome>;

/// A request for every shard.
pub struct Gather {
    /// What each runs.
    pub request: Vec<Vec<u8>>,
    /// Gets their replies, in the order of their first slots.
    pub merge: Merge,
}
