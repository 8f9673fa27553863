//! A pass over all keys that offers their memory to the allocator, to be packed into fewer pages.
//!
//! A move changes no key, so it bypasses the write path.

use std::alloc::Layout;
use std::cell::Cell;
use std::ptr::NonNull;

use ruddle_datatypes::defrag::{Defragment, Mover};
use ruddle_datatypes::dict::{self, Dict};

use crate::{DbIndex, Entry, KeySizes, Keyspace};

/// What defragmenting has done.
#[derive(Clone, Debug, Default)]
pub struct Moves {
    /// Allocations that were moved.
    pub moved: Cell<u64>,
    /// Allocations that were better left.
    pub left: Cell<u64>,
    /// Keys of which something was moved.
    pub keys_moved: Cell<u64>,
    /// Keys of which nothing was.
    pub keys_left: Cell<u64>,
}

/// Where a pass has got to. Keys may come and go between its steps.
#[derive(Default)]
pub struct DefragPass {
    db: DbIndex,
    shard: usize,
    /// 0 at the start of the shard, and at its end while values are unfinished.
    cursor: u64,
    /// Values of that shard that take more than one step.
    unfinished: Vec<(Box<[u8]>, Progress)>,
}

#[derive(Default)]
struct Progress {
    cursor: u64,
    has_moved: bool,
}

impl DefragPass {
    /// Some microseconds of the pass. Returns `false` once it is over.
    ///
    /// # Panics
    /// During a snapshot, which shares memory with values and may be about to free more.
    pub fn step(&mut self, keyspace: &mut Keyspace, mover: &mut dyn Mover) -> bool {
        assert!(!keyspace.is_walking(), "a pass rests while a snapshot runs");
        let shards = keyspace.within(self.db, |keyspace| {
            let database = &mut keyspace.databases[self.db.get()];
            let moves = &keyspace.ledger.stats.moves;
            let (shard, timers) = database.shard_mut(self.shard);
            self.step_in(shard, &mut timers.sizes, &mut Counting { mover, moves }, moves);
            database.shards().len()
        });
        if self.cursor != 0 || !self.unfinished.is_empty() {
            return true;
        }
        self.shard = (self.shard + 1) % shards;
        self.shard != 0 || keyspace.index(self.db.get() + 1).map(|db| self.db = db).is_some()
    }

    fn step_in(
        &mut self,
        shard: &mut Dict<Entry>,
        sizes: &mut KeySizes,
        mover: &mut dyn Mover,
        moves: &Moves,
    ) {
        let Some((key, mut progress)) = self.unfinished.pop() else {
            self.cursor = shard.defragment_with(self.cursor, mover, |entry, mover| {
                let mut progress = Progress::default();
                if sizes.around(entry, |entry| progress.advance(entry, mover, moves)) {
                    self.unfinished.push((entry.view().key().into(), progress));
                }
            });
            return;
        };
        if let dict::Entry::Occupied(mut found) = shard.entry(&key)
            && found
                .update(|entry| sizes.around(entry, |entry| progress.advance(entry, mover, moves)))
        {
            self.unfinished.push((key, progress));
        }
    }
}

impl Progress {
    /// Returns whether the entry has more to offer.
    fn advance(&mut self, entry: &mut Entry, mover: &mut dyn Mover, moves: &Moves) -> bool {
        let moved_before = moves.moved.get();
        self.cursor = entry.defragment(self.cursor, mover);
        self.has_moved |= moves.moved.get() != moved_before;
        if self.cursor == 0 {
            (if self.has_moved { &moves.keys_moved } else { &moves.keys_left }).update(|n| n + 1);
        }
        self.cursor != 0
    }
}

struct Counting<'a> {
    mover: &'a mut dyn Mover,
    moves: &'a Moves,
}

// SAFETY: it returns what the mover inside does.
#[allow(unsafe_code)]
unsafe impl Mover for Counting<'_> {
    unsafe fn relocate(&mut self, start: NonNull<u8>, layout: Layout) -> NonNull<u8> {
        // SAFETY: the caller's promise is passed on.
        let now = unsafe { self.mover.relocate(start, layout) };
        (if now == start { &self.moves.left } else { &self.moves.moved }).update(|n| n + 1);
        now
    }
}
