//! Acting on what happened to keys: the other side of the keyspace's write path.

use ruddle_config::KeyspaceEvents;
use ruddle_dispatch::effects::Targets;
use ruddle_keyspace::{Change, DbIndex, Event, Flush};

use crate::Context;

impl Context {
    /// Tells the keyspace whether anyone needs to hear of ordinary changes.
    #[inline]
    pub(crate) fn observe_changes(&mut self) {
        self.db.set_observed(self.are_changes_observed());
    }

    #[inline]
    pub(crate) fn are_changes_observed(&self) -> bool {
        !self.watches.is_empty()
            || self.blocking.has_keys()
            || self.tracking.is_on()
            || self.modules.hears_events()
            || self.replication.is_writable_replica
            || !self.config.monitoring.notify_keyspace_events.is_empty()
    }

    /// Passes on all that has happened to keys since the last call.
    #[inline]
    pub(crate) fn settle_changes(&mut self) {
        if self.db.has_journal() {
            self.apply_journal();
        }
    }

    #[inline(never)]
    fn apply_journal(&mut self) {
        let mut journal = std::mem::take(&mut self.journal);
        self.db.drain_journal(&mut journal);
        for change in journal.iter() {
            self.propagate_unasked(change);
            self.note_local_change(change);
            if change.event.changes_value() {
                self.watches.key_changed(&mut self.clients, change);
                if self.tracking.is_on() {
                    self.track_change(change);
                }
            }
            if change.event.changes_value() || change.event == Event::XGroupDestroy {
                self.blocking.signal(change.db, change.key);
            }
            if self.persistence.loading.is_none() {
                self.modules.note(change);
            }
            self.notify(change);
        }
        self.journal = journal;
    }

    /// Propagates a removal that no command stands for.
    fn propagate_unasked(&mut self, change: Change<'_>) {
        let memory = &self.config.memory;
        let removal = |is_lazy| if is_lazy { &b"UNLINK"[..] } else { b"DEL" };
        let name = match change.event {
            _ if !self.effects.is_on() => return,
            Event::Expired => removal(memory.lazyfree_lazy_expire),
            Event::Evicted => removal(memory.lazyfree_lazy_eviction),
            Event::HExpired if !change.expired_fields.is_empty() => b"HDEL",
            _ => return,
        };
        let fields = change.expired_fields.iter().map(Vec::as_slice);
        let request: Vec<_> = [name, change.key].into_iter().chain(fields).collect();
        self.effects.record(change.db, Targets::all(), &request);
    }

    /// Publishes a keyspace notification.
    fn notify(&mut self, change: Change<'_>) {
        let wanted = self.config.monitoring.notify_keyspace_events;
        if self.pubsub.clients == 0 || !wanted.has_letter(change.event.class() as u8) {
            return;
        }
        let name = change.event.name().as_bytes();
        for (class, prefix, subject, message) in [
            (KeyspaceEvents::KEYSPACE, "keyspace", change.key, name),
            (KeyspaceEvents::KEYEVENT, "keyevent", name, change.key),
        ] {
            if wanted.contains(class) {
                let channel = [format!("__{prefix}@{}__:", change.db).as_bytes(), subject].concat();
                self.deliver_notification(&channel, message, change.key);
            }
        }
    }

    /// Empties a database, and tells those who wait on its keys.
    pub(crate) fn flush_database(&mut self, db: DbIndex, when: Flush) {
        self.watches.contents_change(&mut self.clients, &self.db, db, db);
        self.db.flush(db, when);
        self.invalidate_all();
        self.blocking.signal_all(db);
    }

    /// Exchanges two databases, and tells those who wait on their keys.
    pub(crate) fn swap_databases(&mut self, first: DbIndex, second: DbIndex) {
        for watched in [first, second].into_iter().filter(|_| first != second) {
            self.watches.contents_change(&mut self.clients, &self.db, watched, first);
            self.watches.contents_change(&mut self.clients, &self.db, watched, second);
            self.blocking.signal_all(watched);
            self.invalidate_all();
        }
        self.db.swap(first, second);
    }
}
