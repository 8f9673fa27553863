//! Choosing keys to evict.
//!
//! No order of keys is kept. Each eviction ranks the next few keys in table order, which is random
//! but reads memory forwards and reaches every key in turn, and adds them to a small pool of the
//! best candidates seen. The best of the pool goes, unless it has been used since it was ranked.

use crate::{Database, DbIndex, EntryRef, Event, Keyspace};

const POOL_SIZE: usize = 16;

/// Bounds a search among keys that may not go. A hash whose fields alone have deadlines lies among
/// the expiring keys, and there may be millions of those.
const SCANS_PER_SAMPLE: usize = 8;

/// The keys that may be evicted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Among {
    /// Any.
    AllKeys,
    /// Those with a deadline.
    ExpiringKeys,
}

/// The keys that go first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// The least recently used or changed, or the least often used, whichever the keyspace's [`Usage`](crate::Usage) records.
    LeastUsed,
    /// Those whose deadline is nearest.
    SoonestToExpire,
    /// Any.
    Random,
}

struct Candidate {
    /// Higher goes first.
    rank: u64,
    db: DbIndex,
    key: Vec<u8>,
    /// The entry's usage when it was ranked.
    stamp: u32,
}

/// An eviction policy, with what it has seen so far.
pub struct Evictor {
    among: Among,
    order: Order,
    samples: usize,
    /// In rising rank.
    pool: Vec<Candidate>,
    spare_keys: Vec<Vec<u8>>,
    /// By database.
    cursors: Vec<u64>,
}

impl Evictor {
    /// A policy that ranks about `samples` keys of each database for each key that it evicts.
    #[must_use]
    pub fn new(among: Among, order: Order, samples: usize) -> Self {
        Self {
            among,
            order,
            samples,
            pool: Vec::new(),
            spare_keys: Vec::new(),
            cursors: Vec::new(),
        }
    }

    /// Evicts one key, or searches on for some microseconds where few may go. Returns `false` if
    /// the policy allows none.
    pub fn step(&mut self, keyspace: &mut Keyspace) -> bool {
        keyspace.remove_stale();
        self.cursors.resize(keyspace.databases.len(), 0);
        let mut has_any = false;
        for (db, database) in keyspace.databases() {
            has_any |= self.sample(keyspace, db, database);
        }
        while let Some(candidate) = self.pool.pop() {
            let is_evicted = keyspace.within(candidate.db, |keyspace| {
                if keyspace.current().hides_key(&candidate.key) {
                    return false;
                }
                let mut open = keyspace.open_as_stored(&candidate.key);
                let is_as_ranked =
                    |entry: EntryRef<'_>| entry.stamp() == candidate.stamp && self.allows(entry);
                open.get()
                    .is_some_and(is_as_ranked)
                    .then(|| open.remove_unasked(Event::Evicted))
                    .is_some()
            });
            self.spare_keys.push(candidate.key);
            if is_evicted {
                keyspace.ledger.stats.evicted_keys += 1;
                break;
            }
        }
        has_any
    }

    fn allows(&self, entry: EntryRef<'_>) -> bool {
        self.among == Among::AllKeys || entry.deadline().is_some()
    }

    /// Offers some of a database's keys to the pool. Returns `false` if it has none that may go.
    fn sample(&mut self, keyspace: &Keyspace, db: DbIndex, database: &Database) -> bool {
        let allowed = if self.among == Among::AllKeys {
            database.visible_len()
        } else {
            database.visible_expiring_keys()
        };
        let (among, wanted, mut seen) = (self.among, self.samples.min(allowed), 0);
        for _ in 0..wanted * SCANS_PER_SAMPLE {
            if seen >= wanted {
                break;
            }
            let cursor = self.cursors[db.get()];
            let visit = |entry| {
                if self.allows(entry) {
                    seen += 1;
                    self.offer(self.rank(keyspace, entry), db, entry);
                }
            };
            self.cursors[db.get()] = match among {
                Among::AllKeys => database.scan(cursor, visit),
                Among::ExpiringKeys => database.scan_expiring(cursor, visit),
            };
        }
        allowed > 0
    }

    fn rank(&self, keyspace: &Keyspace, entry: EntryRef<'_>) -> u64 {
        match self.order {
            Order::LeastUsed => keyspace.usage().disuse(entry, keyspace.now()),
            Order::SoonestToExpire => i64::MAX.abs_diff(entry.deadline().unwrap_or(i64::MAX)),
            Order::Random => fastrand::u64(..),
        }
    }

    fn offer(&mut self, rank: u64, db: DbIndex, entry: EntryRef<'_>) {
        if self.pool.len() == POOL_SIZE {
            if rank <= self.pool[0].rank {
                return;
            }
            self.spare_keys.push(self.pool.remove(0).key);
        }
        let mut key = self.spare_keys.pop().unwrap_or_default();
        entry.key().clone_into(&mut key);
        let place = self.pool.partition_point(|other| other.rank < rank);
        self.pool.insert(place, Candidate { rank, db, key, stamp: entry.stamp() });
    }
}
