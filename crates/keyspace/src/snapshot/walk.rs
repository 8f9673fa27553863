//! The state of a running snapshot: how far the scan has got, and the large values that wait.

use std::collections::{BTreeMap, VecDeque};

use ruddle_datatypes::dict;
use ruddle_datatypes::memory::prefetch;

use super::{Recorder, Unsaved};
use crate::ledger::Ledger;
use crate::{Database, DbIndex, Entry, EntryRef, Keyspace, Slot};

/// A value below this size takes a writer some microseconds to record whole.
const LARGE_BYTES: usize = 16 * 1024;
/// A value below this size takes one step of the walk.
const STEP_BYTES: usize = 128 * 1024;
/// One step of the scan looks at about this many entries, and at no more than this many buckets.
const STEP_ENTRIES: usize = 48;

/// What a copy that shares its pieces is taken to hold by itself. Only the pieces know.
const SHARED_COPY_BYTES: usize = 256 * 1024;

/// Once a value that is being recorded keeps more than this part of its size, its writers help: each
/// `CATCH_UP_BYTES` that they add records a piece. Else a long script, or a primary's stream, would
/// have all of it kept before the walk had its next turn.
const CATCH_UP_PARTS: usize = 32;
const CATCH_UP_BYTES: usize = 4096;
const CATCH_UP_MOST_PIECES: usize = 4;

/// A database that the scan has not finished.
#[derive(Clone, Copy)]
struct Table {
    /// The number that it had at the cut.
    origin: DbIndex,
    /// `None` once the scan is over. Large entries may still be waiting.
    cursor: Option<u64>,
}

struct Flushed {
    table: Table,
    database: Database,
    kept_bytes: usize,
}

/// All but the value of a large entry, as it was at the cut.
struct Head {
    origin: DbIndex,
    /// The key, deadline and usage, with a dummy value.
    entry: Entry,
    /// This value's share of [`Walk::kept_bytes`].
    kept_bytes: usize,
}

/// A large value that is in no database.
struct Owned {
    head: Head,
    value: Entry,
}

/// The large value that is being recorded.
enum Current {
    Owned(Owned),
    InPlace(DbIndex, Box<[u8]>),
}

pub(crate) struct Walk {
    /// `None` once cancelled. The walk still has to end, to leave every mark the same.
    recorder: Option<Box<dyn Recorder>>,
    /// By slot: whether the recorder wants it. `None` is all.
    slots: Option<Box<[bool]>>,
    /// One for each database, by its present number. A flush leaves `None`: what follows it is new.
    live: Box<[Option<Table>]>,
    flushed: Vec<Flushed>,
    /// The databases before this one are scanned.
    next_live: usize,
    current: Option<Current>,
    owned: VecDeque<Owned>,
    /// The values that are frozen in place, by their present database and key.
    in_place: BTreeMap<DbIndex, BTreeMap<Box<[u8]>, Head>>,
    /// The large entries that the scan has passed, by their database and key at the cut.
    found: Vec<(DbIndex, Box<[u8]>)>,
    kept_bytes: usize,
    /// What writers have added to the current value's old state and not yet recorded pieces for.
    catch_up_bytes: usize,
    recorded: u64,
}

#[inline]
pub(crate) fn is_large(entry: EntryRef<'_>) -> bool {
    entry.heap_bytes() >= LARGE_BYTES
}

impl Head {
    fn of(origin: DbIndex, entry: EntryRef<'_>) -> Self {
        let head = Entry::integer(entry.key(), 0, entry.deadline());
        head.view().inherit(entry);
        Self { origin, entry: head, kept_bytes: 0 }
    }

    /// Updates this value's share of `total`.
    fn count(&mut self, kept_bytes: usize, total: &mut usize) {
        *total = *total - self.kept_bytes + kept_bytes;
        self.kept_bytes = kept_bytes;
    }

    /// Returns whether nothing is left to record.
    fn record_piece(
        &self,
        value: &mut Entry,
        recorder: &mut Option<Box<dyn Recorder>>,
        ledger: &Ledger,
    ) -> bool {
        let head = Unsaved { db: self.origin, entry: self.entry.view(), now: ledger.now };
        recorder.as_mut().is_none_or(|recorder| recorder.record_piece(head, value.frozen_value()))
    }
}

/// What the write path tells the walk. Each entry is unsaved, and of the ledger's selected database.
impl Walk {
    /// Keeps the state of an entry that is about to change.
    pub(crate) fn before_change(&mut self, entry: &mut Entry, ledger: &mut Ledger) {
        if self.head_mut(ledger.db, entry.view().key()).is_some() {
            self.catch_up(entry, ledger);
        } else if is_large(entry.view()) && self.wants(entry.view().key()) {
            self.preserve(entry, ledger);
        } else {
            self.record(self.origin(ledger.db), entry.view(), ledger);
        }
    }

    /// Takes an entry that has left its database for good.
    pub(crate) fn adopt(&mut self, entry: Entry, ledger: &mut Ledger) {
        if self.head_mut(ledger.db, entry.view().key()).is_some() {
            self.adopt_frozen(ledger.db, entry);
        } else if is_large(entry.view()) && self.wants(entry.view().key()) {
            let mut head = Head::of(self.origin(ledger.db), entry.view());
            head.count(entry.view().heap_bytes(), &mut self.kept_bytes);
            self.owned.push_back(Owned { head, value: entry });
        } else {
            self.record(self.origin(ledger.db), entry.view(), ledger);
            ledger.discard(entry);
        }
    }

    /// Follows a value that is frozen in place to another key or database.
    pub(crate) fn relocate(&mut self, from: (DbIndex, &[u8]), (db, key): (DbIndex, &[u8])) {
        let head = self.take_head(from.0, from.1);
        self.in_place.entry(db).or_default().insert(key.into(), head);
        if self.is_current(from.0, from.1) {
            self.current = Some(Current::InPlace(db, key.into()));
        }
    }

    /// Takes the former contents of `db`, and gives them back if it needs nothing more of them.
    pub(crate) fn adopt_database(&mut self, db: DbIndex, mut old: Database) -> Option<Database> {
        while let Some((key, _)) = self.in_place.get(&db).and_then(BTreeMap::first_key_value) {
            let entry = old.take(key).expect(FROZEN_HAS_KEY);
            self.adopt_frozen(db, entry);
        }
        match self.live[db.get()].take() {
            Some(table) if self.is_recording() => {
                let kept_bytes = old.heap_bytes();
                self.kept_bytes += kept_bytes;
                self.flushed.push(Flushed { table, database: old, kept_bytes });
                None
            }
            _ => Some(old),
        }
    }

    pub(crate) fn swap(&mut self, first: DbIndex, second: DbIndex) {
        self.live.swap(first.get(), second.get());
        self.next_live = self.next_live.min(first.min(second).get());
        let moved = [(first, second), (second, first)]
            .map(|(from, to)| self.in_place.remove(&from).map(|heads| (to, heads)));
        self.in_place.extend(moved.into_iter().flatten());
        match &mut self.current {
            Some(Current::InPlace(db, _)) if *db == first => *db = second,
            Some(Current::InPlace(db, _)) if *db == second => *db = first,
            _ => {}
        }
    }

    fn preserve(&mut self, entry: &mut Entry, ledger: &Ledger) {
        let mut head = Head::of(self.origin(ledger.db), entry.view());
        if let Some(value) = entry.preserve() {
            head.count(value.view().heap_bytes().min(SHARED_COPY_BYTES), &mut self.kept_bytes);
            self.owned.push_back(Owned { head, value });
            entry.view().set_mark(ledger.mark);
        } else {
            self.in_place.entry(ledger.db).or_default().insert(entry.view().key().into(), head);
        }
    }

    fn adopt_frozen(&mut self, db: DbIndex, value: Entry) {
        let entry = value.view();
        let (mut head, is_current) =
            (self.take_head(db, entry.key()), self.is_current(db, entry.key()));
        head.count(entry.heap_bytes() + entry.kept_bytes().unwrap_or(0), &mut self.kept_bytes);
        if is_current {
            self.current = Some(Current::Owned(Owned { head, value }));
        } else {
            self.owned.push_back(Owned { head, value });
        }
    }

    /// Counts what earlier writes have had a frozen value keep, and records some of it if that is much.
    fn catch_up(&mut self, entry: &mut Entry, ledger: &mut Ledger) {
        let view = entry.view();
        // A write guard has the value out.
        let Some(kept_bytes) = view.kept_bytes() else { return };
        let is_behind = kept_bytes > view.heap_bytes() / CATCH_UP_PARTS
            && self.is_current(ledger.db, view.key());
        let head = self.in_place.get_mut(&ledger.db).and_then(|heads| heads.get_mut(view.key()));
        let head = head.expect(FROZEN_HAS_KEY);
        let added_bytes = kept_bytes.saturating_sub(head.kept_bytes);
        head.count(kept_bytes, &mut self.kept_bytes);
        if !is_behind {
            return;
        }
        self.catch_up_bytes += added_bytes;
        let pieces = (self.catch_up_bytes / CATCH_UP_BYTES).min(CATCH_UP_MOST_PIECES);
        self.catch_up_bytes %= CATCH_UP_BYTES;
        for _ in 0..pieces {
            let has_room = self.recorder.as_ref().is_none_or(|recorder| recorder.has_room());
            if !has_room || self.record_in_place(entry, ledger) {
                break;
            }
        }
    }

    fn origin(&self, db: DbIndex) -> DbIndex {
        self.live[db.get()].expect("a flushed database has nothing unsaved of its own").origin
    }

    #[inline]
    fn head_mut(&mut self, db: DbIndex, key: &[u8]) -> Option<&mut Head> {
        self.in_place.get_mut(&db)?.get_mut(key)
    }

    fn take_head(&mut self, db: DbIndex, key: &[u8]) -> Head {
        let heads = self.in_place.get_mut(&db).expect(FROZEN_HAS_KEY);
        let head = heads.remove(key).expect(FROZEN_HAS_KEY);
        if heads.is_empty() {
            self.in_place.remove(&db);
        }
        head
    }

    fn is_current(&self, db: DbIndex, key: &[u8]) -> bool {
        matches!(&self.current, Some(Current::InPlace(at, name)) if (*at, &**name) == (db, key))
    }
}

const FROZEN_HAS_KEY: &str = "the walk follows each value that is frozen in place";

/// The walk's own work.
impl Walk {
    pub(super) fn new(keyspace: &Keyspace, recorder: Box<dyn Recorder>) -> Self {
        let tables = keyspace.databases().map(|(origin, _)| Table { origin, cursor: Some(0) });
        Self {
            recorder: Some(recorder),
            slots: None,
            live: tables.map(Some).collect(),
            flushed: Vec::new(),
            next_live: 0,
            current: None,
            owned: VecDeque::new(),
            in_place: BTreeMap::new(),
            found: Vec::new(),
            kept_bytes: 0,
            catch_up_bytes: 0,
            recorded: 0,
        }
    }

    pub(super) fn is_recording(&self) -> bool {
        self.recorder.is_some()
    }

    pub(super) fn restrict(&mut self, slots: impl Iterator<Item = Slot>) {
        let wanted = self.slots.insert(vec![false; Slot::COUNT].into());
        slots.for_each(|slot| wanted[slot.index()] = true);
    }

    #[inline]
    pub(super) fn wants(&self, key: &[u8]) -> bool {
        self.is_recording() && self.slots.as_ref().is_none_or(|it| it[Slot::of(key).index()])
    }

    /// Ends a restricted snapshot, and starts the scan that marks the other slots. Returns whether it did.
    fn end_restriction(&mut self) -> bool {
        let was_restricted = self.slots.take().is_some();
        if was_restricted {
            self.recorder.take().into_iter().for_each(Recorder::finish);
            self.live.iter_mut().flatten().for_each(|table| table.cursor = Some(0));
            self.next_live = 0;
        }
        was_restricted
    }

    pub(super) fn recorded(&self) -> u64 {
        self.recorded
    }

    pub(super) fn kept_bytes(&self) -> usize {
        self.kept_bytes
    }

    pub(super) fn cancel(&mut self) {
        self.recorder = None;
        self.flushed.iter_mut().for_each(|flushed| flushed.table.cursor = None);
    }

    pub(super) fn finish(self) {
        debug_assert_eq!(self.kept_bytes, 0);
        if let Some(recorder) = self.recorder {
            recorder.finish();
        }
    }

    /// Returns whether there was anything to do. What holds memory comes first.
    pub(super) fn step(&mut self, keyspace: &mut Keyspace) -> bool {
        if self.current.is_none() {
            self.current = self.owned.pop_front().map(Current::Owned).or_else(|| {
                let (db, heads) = self.in_place.first_key_value()?;
                Some(Current::InPlace(*db, heads.first_key_value()?.0.clone()))
            });
        }
        if let Some(current) = self.current.take() {
            self.step_current(current, keyspace);
        } else if let Some((origin, key)) = self.found.pop() {
            self.step_found(origin, &key, keyspace);
        } else if let Some(done) = self.flushed.pop_if(|flushed| flushed.table.cursor.is_none()) {
            self.kept_bytes -= done.kept_bytes;
            let keys = done.database.len() as u64;
            keyspace.ledger.freer.free(Box::new(done.database), keys);
        } else {
            return self.step_scan(&keyspace.databases, &keyspace.ledger) || self.end_restriction();
        }
        true
    }

    fn step_current(&mut self, current: Current, keyspace: &mut Keyspace) {
        match current {
            Current::Owned(Owned { mut head, mut value }) => {
                let ledger = &mut keyspace.ledger;
                if head.record_piece(&mut value, &mut self.recorder, ledger) {
                    self.end_large(head, &mut value, ledger);
                    ledger.discard(value);
                } else {
                    let left_bytes =
                        value.view().heap_bytes() + value.view().kept_bytes().unwrap_or(0);
                    head.count(left_bytes.min(head.kept_bytes), &mut self.kept_bytes);
                    self.current = Some(Current::Owned(Owned { head, value }));
                }
            }
            Current::InPlace(db, key) => {
                self.current = Some(Current::InPlace(db, key.clone()));
                lend(keyspace, db, &key, |entry, ledger| self.record_in_place(entry, ledger))
                    .expect(FROZEN_HAS_KEY);
            }
        }
    }

    /// Records a piece of the current value, which is in `entry`. Returns whether that was the last.
    fn record_in_place(&mut self, entry: &mut Entry, ledger: &mut Ledger) -> bool {
        let heads = self.in_place.get_mut(&ledger.db);
        let head = heads.and_then(|heads| heads.get_mut(entry.view().key())).expect(FROZEN_HAS_KEY);
        let is_done = head.record_piece(entry, &mut self.recorder, ledger);
        head.count(entry.view().kept_bytes().unwrap_or(0), &mut self.kept_bytes);
        if is_done {
            self.current = None;
            let head = self.take_head(ledger.db, entry.view().key());
            self.end_large(head, entry, ledger);
        }
        is_done
    }

    fn end_large(&mut self, head: Head, value: &mut Entry, ledger: &mut Ledger) {
        let is_slow_to_drop = value.view().heap_bytes().max(head.kept_bytes) >= STEP_BYTES;
        if let Some(garbage) = value.thaw().filter(|_| is_slow_to_drop) {
            ledger.freer.free(garbage, 0);
        }
        value.view().set_mark(ledger.mark);
        self.kept_bytes -= head.kept_bytes;
        self.recorded += 1;
    }

    /// Takes a large entry that the scan has passed, unless a change has had it taken since.
    fn step_found(&mut self, origin: DbIndex, key: &[u8], keyspace: &mut Keyspace) {
        let live = self.live.iter().position(|it| it.is_some_and(|table| table.origin == origin));
        if let Some(db) = live {
            lend(keyspace, DbIndex(db as u32), key, |entry, ledger| match entry.view() {
                view if !ledger.is_unsaved(view) => {}
                view if self.is_recording() && view.heap_bytes() >= STEP_BYTES => {
                    self.preserve(entry, ledger);
                }
                view => self.record(origin, view, ledger),
            });
        } else if let Some(flushed) = self.flushed.iter_mut().find(|it| it.table.origin == origin)
            && flushed.database.get(key).is_some_and(|entry| keyspace.ledger.is_unsaved(entry))
            && let Some(value) = flushed.database.take(key)
        {
            self.owned.push_back(Owned { head: Head::of(origin, value.view()), value });
        }
    }

    /// Runs only while no value is frozen, so each unsaved entry that it meets is still as it was.
    fn step_scan(&mut self, databases: &[Database], ledger: &Ledger) -> bool {
        let is_unscanned =
            |table: &Option<Table>| table.is_some_and(|table| table.cursor.is_some());
        self.next_live +=
            self.live[self.next_live..].iter().take_while(|t| !is_unscanned(t)).count();
        let (table, database) = match (self.flushed.last_mut(), self.live.get_mut(self.next_live)) {
            (Some(Flushed { table, database, .. }), _) => (table, &*database),
            (None, Some(Some(table))) => (table, &databases[self.next_live]),
            (None, _) => return false,
        };

        let mut batch = Vec::with_capacity(2 * STEP_ENTRIES);
        let mut seen = 0;
        for _ in 0..STEP_ENTRIES {
            let Some(cursor) = table.cursor.filter(|_| seen < STEP_ENTRIES) else { break };
            let is_wanted = |shard: usize| self.slots.as_ref().is_none_or(|slots| slots[shard]);
            let next = database.scan_where(cursor, is_wanted, |entry| {
                seen += 1;
                if ledger.is_unsaved(entry) {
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
                _ if !ledger.is_unsaved(entry) => continue,
                Some(_) if is_large(entry) => {
                    self.found.push((table.origin, entry.key().into()));
                    continue;
                }
                Some(it) => it.record(Unsaved { db: table.origin, entry, now: ledger.now }),
                None => {}
            }
            entry.set_mark(ledger.mark);
            self.recorded += 1;
        }
        true
    }

    #[inline]
    fn record(&mut self, origin: DbIndex, entry: EntryRef<'_>, ledger: &Ledger) {
        if self.wants(entry.key())
            && let Some(recorder) = &mut self.recorder
        {
            recorder.record(Unsaved { db: origin, entry, now: ledger.now });
        }
        entry.set_mark(ledger.mark);
        self.recorded += 1;
    }
}

/// Lends an entry to `work`, which changes nothing that a client could see.
fn lend<R>(
    keyspace: &mut Keyspace,
    db: DbIndex,
    key: &[u8],
    work: impl FnOnce(&mut Entry, &mut Ledger) -> R,
) -> Option<R> {
    keyspace.within(db, |Keyspace { databases, ledger, .. }| {
        let database = &mut databases[db.get()];
        let (shard, timers) = database.shard_mut(database.shard_of(key));
        match shard.entry(key) {
            dict::Entry::Occupied(mut found) => {
                Some(found.update(|entry| timers.sizes.around(entry, |entry| work(entry, ledger))))
            }
            dict::Entry::Vacant(_) => None,
        }
    })
}
