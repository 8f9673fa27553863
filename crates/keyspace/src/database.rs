//! One numbered database: a dict, or in a cluster one dict for each slot.

use ruddle_datatypes::dict::{Dict, DueScan};

use crate::{Entry, EntryRef, Feature, KeySizes, Layout, Slot, UnixMs};

const CURSOR_BITS: u32 = Dict::<Entry>::CURSOR_BITS;

/// The number of a database. [`Keyspace::index`](crate::Keyspace::index) vouches for its range.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DbIndex(pub(crate) u32);

impl DbIndex {
    /// The number.
    #[inline(always)]
    #[must_use]
    pub fn get(self) -> usize {
        self.0 as usize
    }
}

impl std::fmt::Display for DbIndex {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(formatter)
    }
}

/// The stored entries of one database, whether or not their time is up.
pub struct Database {
    shards: Box<[Dict<Entry>]>,
    /// The shard that was last lent out for writing. Totals are kept for all the others, so that
    /// they are exact in O(1) and cost a write nothing when there is only one shard.
    open: usize,
    others_len: usize,
    others_bytes: usize,
    others_table_bytes: usize,
    pub(crate) timers: Timers,
    /// The next shard to check for an unfinished resize.
    rehash_shard: usize,
    pub(crate) known_slot: KnownSlot,
    /// The [hidden](crate::hidden) slots, in order.
    pub(crate) hidden: Vec<Slot>,
}

/// The slot of a key that stays borrowed meanwhile, so that its address and length identify it.
#[derive(Clone, Copy, Default)]
pub(crate) struct KnownSlot {
    pub(crate) address: usize,
    pub(crate) len: usize,
    pub(crate) slot: Slot,
}

/// What is known of a database's deadlines, features and sizes without visiting them.
pub(crate) struct Timers {
    keys: usize,
    /// How many values have each [`Feature`] as their newest.
    features: [usize; Feature::ALL.len()],
    deadline_sum: i128,
    /// No key or field expires before this.
    pub(crate) earliest: UnixMs,
    /// As `earliest`, for the entries that the running sweep has passed and those changed since it began.
    pub(crate) earliest_swept: UnixMs,
    pub(crate) cursor: u64,
    /// How often the sweep has repeated the step at `cursor`.
    pub(crate) repeats: u32,
    pub(crate) sizes: KeySizes,
}

impl Timers {
    #[inline]
    pub(crate) fn add(&mut self, entry: EntryRef<'_>) {
        if let Some(deadline) = entry.deadline() {
            self.keys += 1;
            self.deadline_sum += i128::from(deadline);
            self.expect(deadline);
        }
        if let Some(feature) = entry.feature() {
            self.features[feature as usize] += 1;
            if let Some(deadline) = entry.inner_deadline() {
                self.expect(deadline);
            }
        }
    }

    #[inline]
    pub(crate) fn remove(&mut self, entry: EntryRef<'_>) {
        if let Some(deadline) = entry.deadline() {
            self.keys -= 1;
            self.deadline_sum -= i128::from(deadline);
        }
        if let Some(feature) = entry.feature() {
            self.features[feature as usize] -= 1;
        }
    }

    #[inline]
    fn expect(&mut self, deadline: UnixMs) {
        self.earliest = self.earliest.min(deadline);
        self.earliest_swept = self.earliest_swept.min(deadline);
    }
}

impl Database {
    pub(crate) fn new(layout: Layout) -> Self {
        let shards = match layout {
            Layout::Plain => 1,
            Layout::BySlot => Slot::COUNT,
        };
        Self {
            shards: (0..shards).map(|_| Dict::new()).collect(),
            open: 0,
            others_len: 0,
            others_bytes: 0,
            others_table_bytes: 0,
            timers: Timers {
                keys: 0,
                features: [0; Feature::ALL.len()],
                deadline_sum: 0,
                earliest: UnixMs::MAX,
                earliest_swept: UnixMs::MAX,
                cursor: 0,
                repeats: 0,
                sizes: KeySizes::default(),
            },
            rehash_shard: 0,
            known_slot: KnownSlot::default(),
            hidden: Vec::new(),
        }
    }

    /// The number of keys.
    #[inline]
    #[must_use]
    pub fn len(&self) -> usize {
        self.others_len + self.shards[self.open].len()
    }

    /// Whether there are no keys.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The number of keys that have a deadline.
    #[must_use]
    pub fn expiring_keys(&self) -> usize {
        self.timers.keys
    }

    /// The number of hashes that have a field with a deadline.
    #[inline]
    #[must_use]
    pub fn hashes_with_expiring_fields(&self) -> usize {
        self.values_with(Feature::FieldExpiry)
    }

    #[inline]
    pub(crate) fn values_with(&self, feature: Feature) -> usize {
        self.timers.features[feature as usize]
    }

    /// The mean time that keys with a deadline have left.
    #[must_use]
    pub fn mean_ttl_ms(&self, now: UnixMs) -> i64 {
        let mean_deadline = self.timers.deadline_sum.checked_div(self.timers.keys as i128);
        mean_deadline.map_or(0, |deadline| (deadline as i64).saturating_sub(now).max(0))
    }

    /// The heap memory of the keys, their values and their tables.
    #[inline]
    #[must_use]
    pub fn heap_bytes(&self) -> usize {
        self.others_bytes + self.shards[self.open].heap_bytes()
    }

    /// The heap memory of the tables alone.
    #[inline]
    #[must_use]
    pub fn table_bytes(&self) -> usize {
        self.others_table_bytes + self.shards[self.open].table_bytes()
    }

    /// The histograms of the keys' sizes.
    #[must_use]
    pub fn sizes(&self) -> &KeySizes {
        &self.timers.sizes
    }

    /// The dicts: one, or one for each [`Slot`].
    #[inline]
    #[must_use]
    pub fn shards(&self) -> &[Dict<Entry>] {
        &self.shards
    }

    /// The keys of a slot. The layout must be [`Layout::BySlot`].
    #[must_use]
    pub fn slot(&self, slot: Slot) -> &Dict<Entry> {
        &self.shards[slot.index()]
    }

    /// The slots that have keys, in the layout [`Layout::BySlot`].
    pub fn filled_slots(&self) -> impl Iterator<Item = Slot> {
        (0..self.shards.len()).filter(|&index| !self.shards[index].is_empty()).filter_map(Slot::new)
    }

    /// The entry under `key`.
    #[inline(always)]
    #[must_use]
    pub fn get(&self, key: &[u8]) -> Option<EntryRef<'_>> {
        self.shards[self.shard_of(key)].get(key)
    }

    /// Every entry.
    pub fn iter(&self) -> impl Iterator<Item = EntryRef<'_>> {
        self.shards.iter().flatten()
    }

    /// As [`Dict::scan`], over all shards but the hidden ones. A cursor has the shard in its upper bits.
    pub fn scan<'a>(&'a self, cursor: u64, visit: impl FnMut(EntryRef<'a>)) -> u64 {
        self.scan_where(cursor, |index| !self.hides_shard(index), visit)
    }

    /// As [`scan`](Self::scan), over the shards whose index `is_wanted`.
    pub(crate) fn scan_where<'a>(
        &'a self,
        cursor: u64,
        is_wanted: impl Fn(usize) -> bool,
        visit: impl FnMut(EntryRef<'a>),
    ) -> u64 {
        let has_any = |index: usize| !self.shards[index].is_empty() && is_wanted(index);
        self.scan_shards(cursor, has_any, |shard, cursor| shard.scan(cursor, visit))
    }

    /// As [`scan`](Self::scan), for entries with a deadline on the key or within the value.
    pub fn scan_expiring<'a>(&'a self, cursor: u64, visit: impl FnMut(EntryRef<'a>)) -> u64 {
        let has_any =
            |index: usize| self.shards[index].flagged_len() > 0 && !self.hides_shard(index);
        self.scan_shards(cursor, has_any, |shard, cursor| shard.scan_flagged(cursor, visit))
    }

    /// As [`Dict::scan_due`], over all shards but the hidden ones.
    #[inline]
    pub(crate) fn scan_due(
        &mut self,
        cursor: u64,
        now: UnixMs,
        visit: impl FnMut(EntryRef<'_>),
    ) -> DueScan {
        let index = (cursor >> CURSOR_BITS) as usize;
        let scan = if self.hides_shard(index) {
            DueScan { cursor: 0, checked: 0, earliest: UnixMs::MAX }
        } else {
            self.shards[index].scan_due(cursor, now, visit)
        };
        let next = if scan.cursor == 0 { index + 1 } else { index };
        let next = if next == self.shards.len() { 0 } else { next };
        DueScan { cursor: (next as u64) << CURSOR_BITS | scan.cursor, ..scan }
    }

    fn scan_shards<'a>(
        &'a self,
        cursor: u64,
        has_any: impl Fn(usize) -> bool,
        scan: impl FnOnce(&'a Dict<Entry>, u64) -> u64,
    ) -> u64 {
        let filled_from = |start: usize| (start..self.shards.len()).find(|&index| has_any(index));
        let start = (cursor >> CURSOR_BITS) as usize % self.shards.len();
        let Some(index) = filled_from(start) else { return 0 };
        match scan(&self.shards[index], if index == start { cursor } else { 0 }) {
            0 => (filled_from(index + 1).unwrap_or(0) as u64) << CURSOR_BITS,
            position => (index as u64) << CURSOR_BITS | position,
        }
    }

    pub(crate) fn visible_shards(&self) -> impl Iterator<Item = &Dict<Entry>> {
        let shards = self.shards.iter().enumerate();
        shards.filter(|&(index, _)| !self.hides_shard(index)).map(|(_, shard)| shard)
    }

    /// One visible entry, each about as likely as any other.
    #[must_use]
    pub fn random(&self) -> Option<EntryRef<'_>> {
        let mut rank = fastrand::usize(..self.visible_len().max(1));
        self.visible_shards()
            .find(|shard| rank.checked_sub(shard.len()).inspect(|&rest| rank = rest).is_none())?
            .random()
    }

    #[inline]
    pub(crate) fn shard_of(&self, key: &[u8]) -> usize {
        if self.shards.len() == 1 { 0 } else { self.slot_of(key).index() }
    }

    #[inline]
    pub(crate) fn slot_of(&self, key: &[u8]) -> Slot {
        let known = self.known_slot;
        if (known.address, known.len) == (key.as_ptr().addr(), key.len()) {
            known.slot
        } else {
            Slot::of(key)
        }
    }

    #[inline]
    pub(crate) fn shard_mut(&mut self, index: usize) -> (&mut Dict<Entry>, &mut Timers) {
        if index != self.open {
            self.others_len = self.len() - self.shards[index].len();
            self.others_bytes = self.heap_bytes() - self.shards[index].heap_bytes();
            self.others_table_bytes = self.table_bytes() - self.shards[index].table_bytes();
            self.open = index;
        }
        (&mut self.shards[index], &mut self.timers)
    }

    /// Takes an entry out of a database that has been flushed, and that no client sees any more.
    pub(crate) fn take(&mut self, key: &[u8]) -> Option<Entry> {
        let (shard, timers) = self.shard_mut(self.shard_of(key));
        shard.remove(key).inspect(|entry| {
            timers.remove(entry.view());
            timers.sizes.remove(entry.view());
        })
    }

    /// Does a little of the resizing that writes have left unfinished. Returns whether it found any.
    pub(crate) fn rehash(&mut self) -> bool {
        const SHARDS_CHECKED: usize = 512;
        const STEPS: usize = 64;
        for _ in 0..SHARDS_CHECKED.min(self.shards.len()) {
            let shard = &self.shards[self.rehash_shard];
            if shard.is_resizing() || shard.is_sparse() {
                self.shard_mut(self.rehash_shard).0.rehash(STEPS);
                return true;
            }
            self.rehash_shard = (self.rehash_shard + 1) % self.shards.len();
        }
        false
    }
}
