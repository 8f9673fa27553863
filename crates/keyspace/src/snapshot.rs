//! Showing every key as it was at one moment, the *cut*, while commands go on changing them.
//!
//! Each entry has a mark bit, and the cut flips what the bit means: from then on every existing
//! entry is *owed*, and new ones are not. An entry stops being owed when it is shown to the
//! [`Recorder`], which happens exactly once, at the first of:
//!
//! - the walk reaches it;
//! - the door is about to change it;
//! - it is removed or replaced.
//!
//! A large value is shown in pieces, one value at a time. If it is removed before its turn, or its
//! database is flushed, the walk takes it over instead of hurrying. Only a change in place cannot
//! wait, so callers ask [`Keyspace::must_wait_for_snapshot`] first.

use std::collections::{HashSet, VecDeque};

use ruddle_datatypes::memory::prefetch;

use crate::freer::Freer;
use crate::{Database, DbIndex, Entry, EntryRef, Keyspace, UnixMs};

/// A value below this size takes some tens of microseconds to record whole.
const LARGE_BYTES: usize = 128 * 1024;
/// One step looks at about this many entries, and at no more than this many buckets.
const STEP_ENTRIES: usize = 48;

/// An entry as it was at the cut.
#[derive(Clone, Copy)]
pub struct Owed<'a> {
    /// The number that its database had.
    pub db: DbIndex,
    /// The entry.
    pub entry: EntryRef<'a>,
    /// The present, for judging how long it has been idle.
    pub now: UnixMs,
}

/// What a snapshot's entries are shown to. Dropping one without `finish` means that it is cancelled.
pub trait Recorder: Send {
    /// Takes a whole entry. This may come between two pieces of another.
    fn record(&mut self, owed: Owed<'_>);
    /// Takes the next piece of a large entry, which is given again, unchanged, until this returns `true`.
    fn record_piece(&mut self, owed: Owed<'_>) -> bool;
    /// Every entry has been shown.
    fn finish(self: Box<Self>);
}

/// A database that the walk has not finished.
#[derive(Clone, Copy)]
struct Table {
    origin: DbIndex,
    /// `None` once the scan is over. Large entries may still be waiting.
    cursor: Option<u64>,
}

/// A large entry that waits for its turn.
enum Large {
    InPlace { origin: DbIndex, key: Box<[u8]> },
    Removed { origin: DbIndex, entry: Entry },
}

impl Large {
    fn is(&self, db: DbIndex, wanted: &[u8]) -> bool {
        match self {
            Self::InPlace { origin, key } => *origin == db && **key == *wanted,
            Self::Removed { origin, entry } => *origin == db && entry.view().key() == wanted,
        }
    }
}

pub(crate) struct Walk {
    /// `None` once cancelled. The walk still has to end, to leave every mark the same.
    recorder: Option<Box<dyn Recorder>>,
    /// One for each database, by its present number. A flush leaves `None`: what follows it is new.
    live: Box<[Option<Table>]>,
    flushed: Vec<(Table, Database)>,
    /// The databases before this one are scanned.
    next_live: usize,
    /// The large entry that is partly recorded.
    open: Option<Large>,
    waiting: VecDeque<Large>,
    /// Those that have been put first in line, however often their writers ask.
    hastened: HashSet<(DbIndex, Box<[u8]>)>,
    recorded: u64,
}

fn is_large(entry: EntryRef<'_>) -> bool {
    entry.heap_bytes() >= LARGE_BYTES
}

impl Walk {
    fn origin(&self, db: DbIndex) -> DbIndex {
        self.live[db.get()].expect("a flushed database owes nothing").origin
    }

    fn is_open(&self, origin: DbIndex, key: &[u8]) -> bool {
        self.open.as_ref().is_some_and(|open| open.is(origin, key))
    }

    /// Records an owed entry of `db` on the spot.
    pub(crate) fn settle(&mut self, db: DbIndex, entry: EntryRef<'_>, now: UnixMs) {
        let owed = Owed { db: self.origin(db), entry, now };
        let was_open = self.open.take_if(|open| open.is(owed.db, entry.key())).is_some();
        self.recorded += 1;
        match &mut self.recorder {
            Some(recorder) if was_open => while !recorder.record_piece(owed) {},
            Some(recorder) => recorder.record(owed),
            None => {}
        }
    }

    /// Takes an owed entry that has left `db`, and gives it back unless it has to wait its turn.
    pub(crate) fn adopt(&mut self, db: DbIndex, entry: Entry, now: UnixMs) -> Option<Entry> {
        if self.recorder.is_none() || !is_large(entry.view()) {
            self.settle(db, entry.view(), now);
            return Some(entry);
        }
        let origin = self.origin(db);
        if self.is_open(origin, entry.view().key()) {
            self.open = Some(Large::Removed { origin, entry });
        } else {
            // First in line, since it holds memory that nothing counts any more.
            self.waiting.push_front(Large::Removed { origin, entry });
        }
        None
    }

    /// Has an owed entry of `db` taken soon if it is large, and says whether it is.
    pub(crate) fn hasten(&mut self, db: DbIndex, entry: EntryRef<'_>) -> bool {
        if self.recorder.is_none() || !is_large(entry) {
            return false;
        }
        let (origin, key) = (self.origin(db), entry.key());
        if !self.is_open(origin, key) && self.hastened.insert((origin, key.into())) {
            self.waiting.push_front(Large::InPlace { origin, key: key.into() });
        }
        true
    }

    /// Takes the former contents of `db`, and gives them back if it needs nothing of them.
    pub(crate) fn adopt_database(&mut self, db: DbIndex, old: Database) -> Option<Database> {
        match self.live[db.get()].take() {
            Some(table) if self.recorder.is_some() => {
                self.flushed.push((table, old));
                None
            }
            _ => Some(old),
        }
    }

    pub(crate) fn swap(&mut self, first: DbIndex, second: DbIndex) {
        self.live.swap(first.get(), second.get());
        self.next_live = self.next_live.min(first.min(second).get());
    }

    fn step(&mut self, databases: &[Database], mark: bool, now: UnixMs, freer: &mut Freer) -> bool {
        if let Some(large) = self.open.take().or_else(|| self.waiting.pop_front()) {
            self.step_large(large, databases, mark, now, freer);
            return true;
        }
        if let Some((_, done)) = self.flushed.pop_if(|(table, _)| table.cursor.is_none()) {
            let keys = done.len() as u64;
            freer.free(Box::new(done), keys);
            return true;
        }
        let is_unscanned =
            |table: &Option<Table>| table.is_some_and(|table| table.cursor.is_some());
        self.next_live +=
            self.live[self.next_live..].iter().take_while(|t| !is_unscanned(t)).count();
        let (table, database) = match (self.flushed.last_mut(), self.live.get_mut(self.next_live)) {
            (Some((table, database)), _) => (table, &*database),
            (None, Some(Some(table))) => (table, &databases[self.next_live]),
            (None, _) => return false,
        };

        let mut batch = Vec::with_capacity(2 * STEP_ENTRIES);
        let mut seen = 0;
        for _ in 0..STEP_ENTRIES {
            let Some(cursor) = table.cursor.filter(|_| seen < STEP_ENTRIES) else { break };
            let next = database.scan(cursor, |entry| {
                seen += 1;
                if entry.mark() != mark {
                    // The scan fetched the header. A short value ends within the next two lines.
                    prefetch(entry.key().as_ptr().wrapping_add(56));
                    prefetch(entry.key().as_ptr().wrapping_add(120));
                    batch.push(entry);
                }
            });
            table.cursor = (next != 0).then_some(next);
        }
        for entry in batch {
            match &mut self.recorder {
                // A table that is shrinking can show an entry twice.
                _ if entry.mark() == mark => continue,
                Some(_) if is_large(entry) => {
                    let (origin, key) = (table.origin, entry.key().into());
                    self.waiting.push_back(Large::InPlace { origin, key });
                    continue;
                }
                Some(recorder) => recorder.record(Owed { db: table.origin, entry, now }),
                None => {}
            }
            entry.set_mark(mark);
            self.recorded += 1;
        }
        true
    }

    fn step_large(
        &mut self,
        large: Large,
        databases: &[Database],
        mark: bool,
        now: UnixMs,
        freer: &mut Freer,
    ) {
        let (db, entry) = match &large {
            Large::Removed { origin, entry } => (*origin, Some(entry.view())),
            Large::InPlace { origin, key } => {
                let live =
                    self.live.iter().zip(databases).filter_map(|(t, db)| Some((t.as_ref()?, db)));
                let mut tables = live.chain(self.flushed.iter().map(|(table, db)| (table, db)));
                let table = tables.find(|(table, _)| table.origin == *origin);
                (*origin, table.and_then(|(_, database)| database.get(key)))
            }
        };
        // It may have been settled or adopted since it joined the line.
        let Some(entry) = entry.filter(|entry| entry.mark() != mark) else { return };
        if self.recorder.as_mut().is_some_and(|it| !it.record_piece(Owed { db, entry, now })) {
            self.open = Some(large);
            return;
        }
        entry.set_mark(mark);
        self.recorded += 1;
        if let Large::Removed { entry, .. } = large {
            freer.free(Box::new(entry), 1);
        }
    }
}

impl Keyspace {
    /// Makes the cut. A cancelled walk that is still running is first taken to its end.
    ///
    /// # Panics
    /// If a snapshot is being recorded.
    pub fn begin_snapshot(&mut self, recorder: Box<dyn Recorder>) {
        assert!(!self.is_recording(), "one snapshot runs at a time");
        while self.walk_snapshot() {}
        self.ledger.walk = Some(Box::new(Walk {
            recorder: Some(recorder),
            live: self
                .databases()
                .map(|(origin, _)| Some(Table { origin, cursor: Some(0) }))
                .collect(),
            flushed: Vec::new(),
            next_live: 0,
            open: None,
            waiting: VecDeque::new(),
            hastened: HashSet::new(),
            recorded: 0,
        }));
        self.ledger.mark = !self.ledger.mark;
    }

    /// Some microseconds of the walk. Returns `false` once nothing is owed; then
    /// [`end_snapshot`](Self::end_snapshot) is due.
    pub fn walk_snapshot(&mut self) -> bool {
        let ledger = &mut self.ledger;
        let Some(walk) = &mut ledger.walk else { return false };
        walk.step(&self.databases, ledger.mark, ledger.now, &mut ledger.freer)
    }

    /// Ends the snapshot, walking whatever is left of it.
    pub fn end_snapshot(&mut self) {
        while self.walk_snapshot() {}
        if let Some(recorder) = self.ledger.walk.take().and_then(|walk| walk.recorder) {
            recorder.finish();
        }
    }

    /// Drops the recorder. The walk goes on without it, and much faster.
    pub fn cancel_snapshot(&mut self) {
        if let Some(walk) = &mut self.ledger.walk {
            walk.recorder = None;
            walk.flushed.iter_mut().for_each(|(table, _)| table.cursor = None);
        }
    }

    /// Whether there is a walk to drive, be it a cancelled one.
    #[inline]
    #[must_use]
    pub fn is_walking(&self) -> bool {
        self.ledger.walk.is_some()
    }

    fn is_recording(&self) -> bool {
        self.ledger.walk.as_ref().is_some_and(|walk| walk.recorder.is_some())
    }

    /// The keys that the running snapshot has recorded.
    #[must_use]
    pub fn snapshot_progress(&self) -> u64 {
        self.ledger.walk.as_ref().map_or(0, |walk| walk.recorded)
    }

    /// Whether changing `key` now would record a large value on the spot. If so, the walk takes it next.
    #[inline]
    pub fn must_wait_for_snapshot(&mut self, key: &[u8]) -> bool {
        let entry = self.databases[self.ledger.db.get()].get(key);
        entry.is_some_and(|entry| self.ledger.must_wait(entry))
    }
}
