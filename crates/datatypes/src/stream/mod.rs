//! An append-only log of entries with ascending IDs, and the consumer groups that read it.
//!
//! Entries are packed into nodes of `stream-node-max-entries` or `stream-node-max-bytes`. A node
//! has Redis's bytes and ends where Redis would end it, so saving is a copy and an approximate trim
//! drops the same entries.
//!
//! These hold after every call, and the model test checks them after each of its steps:
//!
//! - **Nodes.** Each has a live entry, without which Redis refuses the file. Its counts of live and
//!   deleted entries are right. IDs ascend from its base, through the nodes, and up to no further
//!   than the last ID. The length and the first ID are those of the live entries.
//! - **Lag.** A group's lag is unknown, or it is the number of entries after its last delivered ID.
//!   Only counters or positions that were set by hand can make it anything else.
//! - **Pending references.** An ID that is pending in a group is held by exactly one of that group's
//!   consumers or is among its released ones, and neither has any other. Its entry may be gone,
//!   unless it was deleted with [`References::Delete`] or [`References::Respect`].
//! - **Producers.** Each has at least one record and no more than the limit, and one for a message.
//!
//! ```
//! use ruddle_datatypes::stream::{NewId, Stream, StreamId, StreamLimits};
//!
//! let mut events = Stream::new();
//! let id = events.append(NewId::Auto { now_ms: 1000 }, &[b"door", b"open"], StreamLimits::default())?;
//! assert_eq!(id, StreamId::new(1000, 0));
//! let (_, value) = events.get(id).unwrap().fields().next().unwrap();
//! assert_eq!(value.to_vec(), b"open");
//! # Ok::<(), ruddle_datatypes::stream::AppendError>(())
//! ```

mod claim_order;
mod group;
mod groups;
mod id;
mod idempotency;
mod iter;
mod log;
mod node;
mod shelf;
#[cfg(test)]
mod tests;
mod trim;

use std::fmt;
use std::ops::RangeInclusive;

pub use group::{Activity, Consumer, ConsumerId, Group, Pending, Progress};
pub use groups::GroupMut;
use groups::Groups;
pub use id::{IdText, StreamId};
pub use idempotency::{Idempotency, IdempotencyCounts, IdempotencyLimits, Producer};
pub use iter::Iter;
pub use log::History;
use log::{Log, MAX_NODE_BYTES};
use node::Node;
pub use node::{Entry, Fields};
pub use trim::{Precision, References, Threshold};

use crate::Encoding;
use crate::defrag::{Defragment, Mover};
use crate::memory::prefetch;
use crate::memory::size_class;

/// When a stream starts a new node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StreamLimits {
    node_bytes: usize,
    node_entries: usize,
}

impl StreamLimits {
    /// Takes `stream-node-max-bytes` and `stream-node-max-entries`; 0 means no limit.
    #[inline]
    #[must_use]
    pub fn new(node_max_bytes: usize, node_max_entries: usize) -> Self {
        let or_unlimited = |limit| if limit == 0 { usize::MAX } else { limit };
        Self {
            node_bytes: or_unlimited(node_max_bytes).min(MAX_NODE_BYTES),
            node_entries: or_unlimited(node_max_entries),
        }
    }

    #[inline]
    fn has_room(self, node: &Node, bytes: usize) -> bool {
        let (live, deleted) = node.counts();
        node.as_bytes().len() + bytes < self.node_bytes && live + deleted < self.node_entries
    }
}

impl Default for StreamLimits {
    fn default() -> Self {
        Self::new(4096, 100)
    }
}

/// How a new entry gets its ID.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum NewId {
    /// From the clock, or right after the last ID if the clock is not past that.
    Auto {
        /// The time, in Unix milliseconds.
        now_ms: u64,
    },
    /// The next free one in this millisecond.
    InMillisecond(u64),
    /// This one.
    Exact(StreamId),
}

/// Why an entry was not added.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum AppendError {
    /// The stream's last ID is the greatest there is.
    #[error("the stream has run out of IDs")]
    Exhausted,
    /// The ID is not greater than the stream's last.
    #[error("the ID is not greater than the stream's last")]
    IdTooSmall,
    /// The names and values come to more than 1 GiB.
    #[error("the entry is too large")]
    TooLarge,
}

/// Why stored or hand-set data does not make a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum InvalidStream {
    /// A node's bytes are not well formed.
    #[error("a stream node is damaged")]
    DamagedNode,
    /// A node does not start after the end of the one before.
    #[error("the stream's nodes are out of order")]
    NodesOutOfOrder,
    /// An entry's ID is greater than the last ID.
    #[error("the stream's last ID is less than that of its last entry")]
    LastIdTooSmall,
}

/// A stream. Unlike the other collections, it means something even when it is empty.
///
/// Cloning takes O(1): the two share their memory, and a write copies the part that it changes. Each
/// counts what they share in its `heap_bytes`.
#[derive(Clone, Default)]
pub struct Stream(Box<Inner>);

#[derive(Clone, Default)]
struct Inner {
    log: Log,
    groups: Groups,
    idempotency: Option<Box<Idempotency>>,
}

impl Stream {
    /// A stream with no entries and no groups.
    #[must_use]
    pub fn new() -> Self {
        Self::default()
    }

    /// The number of entries.
    #[inline]
    #[must_use]
    pub fn len(&self) -> usize {
        self.0.log.len
    }

    /// Whether there are no entries.
    #[inline]
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The first of three steps that load the end of the stream into the cache. Take each step for a whole
    /// batch before the next, so that the misses overlap.
    #[doc(hidden)]
    #[inline]
    pub fn prefetch(&self) {
        let inner = (&raw const *self.0).cast::<u8>();
        (0..size_of::<Inner>()).step_by(64).for_each(|at| prefetch(inner.wrapping_add(at)));
    }

    /// The second step.
    #[doc(hidden)]
    #[inline]
    pub fn prefetch_index(&self) {
        self.0.log.nodes.prefetch_last();
        self.0.groups.prefetch();
    }

    /// The third step.
    #[doc(hidden)]
    #[inline]
    pub fn prefetch_last_node(&self) {
        if let Some((_, node)) = self.0.log.nodes.last() {
            node.prefetch();
        }
    }

    /// The heap memory held.
    #[inline]
    #[must_use]
    pub fn heap_bytes(&self) -> usize {
        size_class(size_of::<Inner>())
            + self.0.log.heap_bytes()
            + self.0.groups.heap_bytes()
            + self.idempotency().map_or(0, Idempotency::heap_bytes)
    }

    /// The stream as it is now, groups included, in O(1). The two share their memory, and a write to
    /// either copies only the node or the block of pending entries, consumers, groups or records
    /// that it changes. Each counts what they share in its `heap_bytes`. A clone is the same.
    #[doc(hidden)]
    #[must_use]
    pub fn snapshot(&self) -> Self {
        self.clone()
    }

    /// Always [`Encoding::Stream`].
    #[must_use]
    pub fn encoding(&self) -> Encoding {
        Encoding::Stream
    }

    /// The ID of the first entry, or `0-0` if there is none.
    #[must_use]
    pub fn first_id(&self) -> StreamId {
        self.0.log.first_id
    }

    /// The counters that outlive entries.
    #[inline]
    #[must_use]
    pub fn history(&self) -> History {
        self.0.log.history
    }

    /// Overwrites the counters, as `XSETID` does. Loading calls this after the last node.
    ///
    /// # Errors
    /// If an entry has a greater ID than the last ID.
    pub fn set_history(&mut self, history: History) -> Result<(), InvalidStream> {
        if self.last_entry().is_some_and(|entry| entry.id() > history.last_id) {
            return Err(InvalidStream::LastIdTooSmall);
        }
        self.0.log.set_history(history);
        Ok(())
    }

    /// The entry with this ID.
    #[must_use]
    pub fn get(&self, id: StreamId) -> Option<Entry<'_>> {
        self.0.log.get(id)
    }

    /// The newest entry.
    #[must_use]
    pub fn last_entry(&self) -> Option<Entry<'_>> {
        self.range_rev(StreamId::MIN..=StreamId::MAX).next()
    }

    /// The entries within `range`, oldest first.
    pub fn range(&self, range: RangeInclusive<StreamId>) -> impl Iterator<Item = Entry<'_>> {
        self.0.log.range(range)
    }

    /// The entries within `range`, newest first.
    pub fn range_rev(&self, range: RangeInclusive<StreamId>) -> impl Iterator<Item = Entry<'_>> {
        self.0.log.range_rev(range)
    }

    /// Adds an entry made of `fields`: a name, its value, the next name, and so on.
    ///
    /// # Errors
    /// See [`AppendError`]; the stream is then unchanged.
    ///
    /// # Panics
    /// If the last name has no value.
    pub fn append(
        &mut self,
        id: NewId,
        fields: &[&[u8]],
        limits: StreamLimits,
    ) -> Result<StreamId, AppendError> {
        assert!(fields.len().is_multiple_of(2), "every field has a value");
        let least = self.history().last_id.next().ok_or(AppendError::Exhausted)?;
        let id = match id {
            NewId::Auto { now_ms } => least.max(StreamId::new(now_ms, 0)),
            NewId::InMillisecond(ms) if ms == least.ms => least,
            NewId::InMillisecond(ms) => StreamId::new(ms, 0),
            NewId::Exact(id) => id,
        };
        if id < least {
            return Err(AppendError::IdTooSmall);
        }
        let bytes: usize = fields.iter().map(|field| field.len()).sum();
        // The second bound keeps a flood of empty fields within a listpack's 4 GiB.
        if bytes > MAX_NODE_BYTES || fields.len() > MAX_NODE_BYTES / 8 {
            return Err(AppendError::TooLarge);
        }
        self.0.log.append(id, fields, bytes, limits);
        Ok(id)
    }

    /// Deletes an entry, leaving the groups alone, and says whether it was there.
    pub fn remove(&mut self, id: StreamId) -> bool {
        self.0.log.remove(id)
    }

    /// The number of nodes.
    #[doc(hidden)]
    #[must_use]
    pub fn node_count(&self) -> usize {
        self.0.log.nodes.len()
    }

    /// The base ID and the listpack of each node whose base is `start` or greater, as RDB stores
    /// them. To save in pieces, resume after the last base.
    #[doc(hidden)]
    pub fn nodes_from(&self, start: StreamId) -> impl Iterator<Item = (StreamId, &[u8])> {
        self.0.log.nodes.iter_from(&start).map(|(&base, node)| (base, node.as_bytes()))
    }

    /// Drops the nodes before the one that holds `id`, from a stream that is being saved, so that it
    /// no longer holds what the original has trimmed. Its length and first ID stay as they were.
    #[doc(hidden)]
    pub fn release_nodes_before(&mut self, id: StreamId) {
        self.0.log.release_nodes_before(id);
    }

    /// Copies a stored node in after the others. One whose entries are all deleted is skipped.
    ///
    /// # Errors
    /// If it is damaged or out of order.
    #[doc(hidden)]
    pub fn push_node(&mut self, base: StreamId, listpack: &[u8]) -> Result<(), InvalidStream> {
        self.0.log.push_node(base, Node::from_bytes(base, listpack)?)
    }
}

impl fmt::Debug for Stream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Stream")
            .field("len", &self.len())
            .field("history", &self.history())
            .field("groups", &self.groups().len())
            .finish_non_exhaustive()
    }
}

/// Consumer groups and producers stay where they are, and so do full nodes that share an allocation.
impl Defragment for Stream {
    fn defragment(&mut self, cursor: u64, mover: &mut dyn Mover) -> u64 {
        if cursor == 0 {
            mover.offer_box(&mut self.0);
        }
        self.0.log.nodes.defragment_with(cursor, mover, |node, mover| {
            if let Node::Loose { pack, .. } = node
                && let Some(pack) = pack.get_mut()
            {
                pack.defragment(0, mover);
            }
        })
    }
}
