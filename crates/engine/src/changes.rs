//! The one stream of changes to the data, and its readers.
//!
//! The keyspace journals what happens to keys and to whole databases. After each command, and each
//! step of expiry or eviction, the journal is handed in order to every [`ChangeReader`]. Apart from
//! expiry and eviction it lists only keys in the keyspace's [`Interest`], so a reader adds a key there
//! when it starts to observe it.

use ruddle_keyspace::{Change, DatabaseChange, DbIndex, Interest, Journal, KeyChange};

use crate::Engine;

/// In the order in which they hear of a change.
const READERS: [&dyn ChangeReader; 9] = [
    &crate::propagation::Removals,
    &crate::replication::LocalWrites,
    &crate::transactions::watches::WatchedKeys,
    &crate::tracking::CachedKeys,
    &crate::blocking::AwaitedKeys,
    &crate::cluster::migration::Flushes,
    &crate::families::FamilyStates,
    &crate::modules::KeyEvents,
    &crate::pubsub::notifications::Notifications,
];

/// With more observed keys than this the interest matches much anyway, and is not worth renewing.
const MAX_RENEWED_KEYS: usize = 4096;

/// A subsystem's view of the stream of changes.
pub(crate) trait ChangeReader {
    /// Hears of a change to a key. It may be one that this reader does not observe.
    fn key_changed(&self, cx: &mut Engine, change: KeyChange<'_>);

    /// Hears that a database has other contents.
    fn database_changed(&self, _: &mut Engine, _: DbIndex, _: DatabaseChange) {}

    /// Follows the last change of a command.
    fn changes_ended(&self, _: &mut Engine) {}

    /// How many keys and prefixes [`add_interest`](Self::add_interest) would add.
    fn observed_count(&self, _: &Engine) -> usize {
        0
    }

    /// Adds all that it observes now.
    fn add_interest(&self, _: &Engine, _: &mut Interest) {}
}

#[derive(Default)]
pub(crate) struct Changes {
    /// A buffer to take the keyspace's journal into.
    journal: Journal,
    /// The interest covers every key only because the observed keys were too many to list.
    is_interest_too_wide: bool,
}

impl Engine {
    /// Hands the readers all that has happened to the data since the last call.
    #[inline]
    pub(crate) fn publish_changes(&mut self) {
        if self.db.has_journal() {
            self.publish_journal();
        }
    }

    #[inline(never)]
    fn publish_journal(&mut self) {
        let mut journal = std::mem::take(&mut self.changes.journal);
        self.db.drain_journal(&mut journal);
        for change in journal.iter() {
            READERS.iter().for_each(|reader| match change {
                Change::Key(change) => reader.key_changed(self, change),
                Change::Database(db, how) => reader.database_changed(self, db, how),
            });
        }
        READERS.iter().for_each(|reader| reader.changes_ended(self));
        self.changes.journal = journal;
    }

    /// Asks the readers afresh what they observe. A reader of all keys calls it when it starts or stops.
    pub(crate) fn renew_interest(&mut self) {
        let mut interest = Interest::default();
        let is_too_wide = self.observed_count() > MAX_RENEWED_KEYS;
        if is_too_wide {
            interest.add_everything();
        } else {
            READERS.iter().for_each(|reader| reader.add_interest(self, &mut interest));
        }
        self.changes.is_interest_too_wide = is_too_wide;
        *self.db.interest() = interest;
    }

    /// Stops journalling the keys that nobody observes any more.
    pub(crate) fn changes_cron(&mut self) {
        let observed = self.observed_count();
        let is_stale = self.changes.is_interest_too_wide || observed != self.db.interest().added();
        if is_stale && observed <= MAX_RENEWED_KEYS {
            self.renew_interest();
        }
    }

    fn observed_count(&self) -> usize {
        READERS.iter().map(|reader| reader.observed_count(self)).sum()
    }
}
