//! Showing every key as it was at one moment, the *cut*, while commands go on changing them.
//!
//! Each entry has a mark bit, and the cut flips what the bit means: from then on every existing
//! entry is *unsaved*, and new ones are not. Each is shown to the [`Recorder`] exactly once.
//!
//! A small entry is shown whole, when the walk reaches it or just before it is changed or removed.
//! A large one is shown in pieces, one value at a time, and no change waits for that:
//!
//! | What happens to it | What the walk does |
//! |---|---|
//! | It is removed or replaced, or its database is flushed | Takes it over |
//! | A list, stream, string or extension value is changed | Takes a copy that shares the unchanged pieces |
//! | A hash, set or sorted set is changed | [Freezes](ruddle_datatypes::freeze) it in place |
//!
//! A value that is frozen in place stays marked as unsaved, so that the write path tells the walk
//! of whatever becomes of it next.

mod frozen;
mod walk;

pub use self::frozen::FrozenValue;
pub(crate) use self::walk::{Walk, is_large};
use crate::{DbIndex, EntryRef, Keyspace, Slot, UnixMs};

/// An entry as it was at the cut.
#[derive(Clone, Copy)]
pub struct Unsaved<'a> {
    /// The number that its database had.
    pub db: DbIndex,
    /// The entry.
    pub entry: EntryRef<'a>,
    /// The present, for judging how long it has been idle.
    pub now: UnixMs,
}

/// What a snapshot's entries are shown to. No method may wait. Dropping one without `finish` means
/// that it is cancelled.
pub trait Recorder: Send {
    /// Takes a whole entry. This may come between two pieces of another.
    fn record(&mut self, unsaved: Unsaved<'_>);
    /// Takes the next piece of a large value, which is given again until this returns `true`. The
    /// entry in `head` has the key, deadline and usage, but not the value.
    fn record_piece(&mut self, head: Unsaved<'_>, value: FrozenValue<'_>) -> bool;
    /// Whether it wants more than what changes force on it.
    fn has_room(&self) -> bool;
    /// Every entry has been shown.
    fn finish(self: Box<Self>);
}

impl Keyspace {
    /// Makes the cut. A cancelled walk that is still running is first taken to its end, so a caller
    /// that must not stall waits until [`is_walking`](Self::is_walking) is false.
    ///
    /// # Panics
    /// If a snapshot is being recorded.
    pub fn begin_snapshot(&mut self, recorder: Box<dyn Recorder>) {
        let is_recording = self.ledger.walk.as_ref().is_some_and(|walk| walk.is_recording());
        assert!(!is_recording, "one snapshot runs at a time");
        while self.walk_snapshot() {}
        self.ledger.walk = Some(Box::new(Walk::new(self, recorder)));
        self.ledger.mark = !self.ledger.mark;
    }

    /// Keeps the snapshot that has just begun to the keys of some slots. The recorder is finished as soon
    /// as it has those, and the walk goes on as a cancelled one. The layout must be by slot.
    pub fn restrict_snapshot(&mut self, slots: impl Iterator<Item = Slot>) {
        if let Some(walk) = &mut self.ledger.walk {
            walk.restrict(slots);
        }
    }

    /// Some microseconds of the walk. Returns `false` once nothing is unsaved; then
    /// [`end_snapshot`](Self::end_snapshot) is due.
    pub fn walk_snapshot(&mut self) -> bool {
        let Some(mut walk) = self.ledger.walk.take() else { return false };
        let has_stepped = walk.step(self);
        self.ledger.walk = Some(walk);
        has_stepped
    }

    /// Ends the snapshot, walking whatever is left of it.
    pub fn end_snapshot(&mut self) {
        while self.walk_snapshot() {}
        if let Some(walk) = self.ledger.walk.take() {
            walk.finish();
        }
    }

    /// Drops the recorder. The walk goes on without it, and much faster.
    pub fn cancel_snapshot(&mut self) {
        if let Some(walk) = &mut self.ledger.walk {
            walk.cancel();
        }
    }

    /// Whether there is a walk to drive, be it a cancelled one.
    #[inline]
    #[must_use]
    pub fn is_walking(&self) -> bool {
        self.ledger.walk.is_some()
    }

    /// The keys that the running snapshot has recorded.
    #[must_use]
    pub fn snapshot_progress(&self) -> u64 {
        self.ledger.walk.as_ref().map_or(0, |walk| walk.recorded())
    }

    /// About how much memory is held only for the running snapshot. [`heap_bytes`](Self::heap_bytes)
    /// leaves it out.
    #[inline]
    #[must_use]
    pub fn snapshot_kept_bytes(&self) -> usize {
        self.ledger.walk.as_ref().map_or(0, |walk| walk.kept_bytes())
    }

    /// Whether changing `key` now would have the running snapshot keep something.
    #[must_use]
    pub fn is_unsaved(&self, key: &[u8]) -> bool {
        self.current().get(key).is_some_and(|entry| self.ledger.is_unsaved(entry))
            && self.ledger.walk.as_ref().is_some_and(|walk| walk.wants(key))
    }
}
