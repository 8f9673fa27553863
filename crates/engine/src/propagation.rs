//! The one stream of propagated writes, and its readers.
//!
//! Handlers and the server add commands to the running request's batch. When the request ends, the
//! batch is written to every [`Feed`] that is on. The AOF and the replication backlog each own a feed,
//! and take its bytes when they are ready to.

use std::ops::{Index, IndexMut};

use ruddle_dispatch::effects::{BatchKind, PropagationBatch, Targets};
use ruddle_keyspace::{DbIndex, Event, KeyChange};
use ruddle_resp::Writer;

use crate::Engine;
use crate::changes::ChangeReader;

/// The stream of commands for one reader, until it takes them.
pub(crate) struct Feed {
    /// The commands, in RESP.
    pub(crate) bytes: Writer,
    /// The database that the reader has selected. `None` makes the next command say it.
    pub(crate) db: Option<DbIndex>,
    target: Targets,
    is_on: bool,
}

impl Feed {
    pub(crate) fn is_on(&self) -> bool {
        self.is_on
    }
}

/// Names a feed, for the subsystem that has added it.
#[derive(Clone, Copy)]
pub(crate) struct FeedId(usize);

#[derive(Default)]
pub(crate) struct Feeds {
    feeds: Vec<Feed>,
    /// Nothing is propagated while data is loaded.
    is_suspended: bool,
}

impl Feeds {
    /// Adds a reader of the commands that are meant for `target`. It starts off.
    pub(crate) fn add(&mut self, target: Targets) -> FeedId {
        self.feeds.push(Feed { bytes: Writer::default(), db: None, target, is_on: false });
        FeedId(self.feeds.len() - 1)
    }
}

impl Index<FeedId> for Feeds {
    type Output = Feed;

    #[inline]
    fn index(&self, id: FeedId) -> &Feed {
        &self.feeds[id.0]
    }
}

impl IndexMut<FeedId> for Feeds {
    #[inline]
    fn index_mut(&mut self, id: FeedId) -> &mut Feed {
        &mut self.feeds[id.0]
    }
}

impl Engine {
    /// Writes the batch to every feed, as a transaction unless its commands are independent.
    pub(crate) fn end_batch(&mut self, kind: BatchKind) {
        for Feed { bytes, db, target, .. } in self.feeds.feeds.iter_mut().filter(|feed| feed.is_on)
        {
            self.effects.batch.write_to(bytes, db, *target, kind);
        }
        self.effects.batch.clear();
    }

    pub(crate) fn start_feed(&mut self, id: FeedId) {
        (self.feeds[id].is_on, self.feeds[id].db) = (true, None);
        self.update_targets();
    }

    pub(crate) fn stop_feed(&mut self, id: FeedId) {
        (self.feeds[id].is_on, self.feeds[id].db) = (false, None);
        self.update_targets();
    }

    /// Runs `work`, whose writes no feed gets.
    pub(crate) fn without_propagation<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let was_suspended = std::mem::replace(&mut self.feeds.is_suspended, true);
        self.update_targets();
        let outcome = work(self);
        self.feeds.is_suspended = was_suspended;
        self.update_targets();
        outcome
    }

    /// Drops the batch and propagates nothing more, for a shutdown in the middle of a request.
    pub(crate) fn abandon_propagation(&mut self) {
        (self.effects.batch, self.feeds.is_suspended) = (PropagationBatch::default(), true);
        self.update_targets();
    }

    fn update_targets(&mut self) {
        let on = self.feeds.feeds.iter().filter(|feed| feed.is_on && !self.feeds.is_suspended);
        self.effects.wanted = on.map(|feed| feed.target).collect();
    }
}

/// Propagates the removals that no command stands for: those of expiry and eviction.
pub(crate) struct Removals;

impl ChangeReader for Removals {
    fn key_changed(&self, cx: &mut Engine, change: KeyChange<'_>) {
        let memory = &cx.config.memory;
        let removal = |is_lazy| if is_lazy { &b"UNLINK"[..] } else { b"DEL" };
        let name = match change.event {
            _ if !cx.effects.is_on() => return,
            Event::Expired => removal(memory.lazyfree_lazy_expire),
            Event::Evicted => removal(memory.lazyfree_lazy_eviction),
            Event::HExpired if !change.fields.is_empty() => b"HDEL",
            _ => return,
        };
        let fields = change.fields.iter().map(Vec::as_slice);
        let request: Vec<_> = [name, change.key].into_iter().chain(fields).collect();
        cx.effects.record(change.db, Targets::all(), &request);
    }
}
