//! Expiry of the keys that clients write to a writable replica. Its primary knows nothing of them,
//! and so will never send their `DEL`.

use std::collections::BTreeSet;
use std::ops::Bound;

use ruddle_dispatch::effects::BatchKind;
use ruddle_keyspace::{DbIndex, Interest, KeyChange, UnixMs};

use crate::Engine;
use crate::changes::ChangeReader;

/// How many are looked at in one tick of the cron.
const CHECKED_PER_TICK: usize = 1000;

type Key = (DbIndex, Box<[u8]>);

#[derive(Default)]
pub(super) struct LocalKeys {
    keys: BTreeSet<Key>,
    /// The last that was looked at.
    cursor: Option<Key>,
}

impl LocalKeys {
    pub(super) fn len(&self) -> usize {
        self.keys.len()
    }
}

/// Finds the keys with a deadline among those that clients write.
pub(crate) struct LocalWrites;

impl ChangeReader for LocalWrites {
    fn key_changed(&self, cx: &mut Engine, change: KeyChange<'_>) {
        if cx.replication.is_writable_replica
            && !cx.is_replaying()
            && change.event.changes_value()
            && cx.deadline_of(change.db, change.key).is_some()
        {
            cx.replication.local_keys.keys.insert((change.db, change.key.into()));
        }
    }

    fn add_interest(&self, cx: &Engine, interest: &mut Interest) {
        if cx.replication.is_writable_replica {
            interest.add_everything();
        }
    }
}

impl Engine {
    fn deadline_of(&self, db: DbIndex, key: &[u8]) -> Option<UnixMs> {
        self.db.database(db).get(key)?.deadline()
    }

    pub(super) fn expire_local_keys(&mut self) {
        let local = &mut self.replication.local_keys;
        if local.keys.is_empty() || self.pause.is_on() {
            return;
        }
        let after = local.cursor.take().map_or(Bound::Unbounded, Bound::Excluded);
        let keys: Vec<_> =
            local.keys.range((after, Bound::Unbounded)).take(CHECKED_PER_TICK).cloned().collect();
        local.cursor = keys.get(CHECKED_PER_TICK - 1).cloned();
        for entry in keys {
            let (db, key) = (entry.0, &entry.1);
            match self.deadline_of(db, key).filter(|_| self.is_replica()) {
                Some(deadline) if deadline >= self.now() => continue,
                // Opening a key for writing removes it if it has expired.
                Some(_) => self.db.within(db, |db| _ = db.open(key)),
                None => {}
            }
            self.replication.local_keys.keys.remove(&entry);
        }
        self.publish_changes();
        self.end_batch(BatchKind::Independent);
    }
}
