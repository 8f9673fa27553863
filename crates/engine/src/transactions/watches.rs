//! WATCH: which clients' transactions depend on which keys.

use std::collections::{BTreeMap, btree_map};

use ruddle_keyspace::{
    DatabaseChange, DbIndex, EntryRef, Event, Interest, KeyChange, Keyspace, UnixMs,
};

use crate::Engine;
use crate::changes::ChangeReader;
use crate::clients::{Client, ClientFlags, ClientId};
use crate::info::{Report, info_part};
use crate::key_map::{KeyMap, registration_bytes};

/// A key as its watcher remembers it.
pub(crate) struct WatchedKey {
    db: DbIndex,
    key: Box<[u8]>,
    /// Passing it is a change, even if nothing has removed the key yet.
    deadline: Option<UnixMs>,
}

/// How a watcher found a key. The removal of one that had already expired is no change.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Found {
    Live,
    Absent,
}

#[derive(Default)]
pub(crate) struct Watches {
    keys: KeyMap<BTreeMap<ClientId, Found>>,
    /// The clients that watch anything.
    pub(super) clients: usize,
}

impl Watches {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.clients == 0
    }

    pub(crate) fn watch(&mut self, client: &mut Client, db: &mut Keyspace, key: &[u8]) {
        db.interest().add_key(key);
        let watchers = self.keys.get_or_default(db.selected(), key);
        let entry = db.current().get(key).filter(|&entry| !db.is_expired(entry));
        if let btree_map::Entry::Vacant(place) = watchers.entry(client.id) {
            place.insert(if entry.is_some() { Found::Live } else { Found::Absent });
            self.clients += usize::from(client.watched.is_empty());
            client.watched_bytes += registration_bytes(key);
            let deadline = entry.and_then(EntryRef::deadline);
            client.watched.push(WatchedKey { db: db.selected(), key: key.into(), deadline });
        }
    }

    pub(crate) fn unwatch_all(&mut self, client: &mut Client) {
        self.clients -= usize::from(!client.watched.is_empty());
        for watched in std::mem::take(&mut client.watched) {
            self.keys.retain_key(watched.db, &watched.key, |watchers| {
                watchers.remove(&client.id);
                !watchers.is_empty()
            });
        }
        client.watched_bytes = 0;
        client.flags.remove(ClientFlags::WATCH_BROKEN);
    }

    /// Whether nothing that the client watches has changed.
    pub(crate) fn are_intact(client: &Client, now: UnixMs) -> bool {
        !client.flags.contains(ClientFlags::WATCH_BROKEN)
            && client
                .watched
                .iter()
                .all(|watched| watched.deadline.is_none_or(|deadline| deadline >= now))
    }
}

/// Fails the transactions of those who watch a key that changes.
pub(crate) struct WatchedKeys;

impl ChangeReader for WatchedKeys {
    fn key_changed(&self, cx: &mut Engine, change: KeyChange<'_>) {
        if cx.watches.is_empty() || !change.event.changes_value() {
            return;
        }
        let is_removal = matches!(change.event, Event::Expired | Event::Del);
        for (&id, &found) in cx.watches.keys.get(change.db, change.key).into_iter().flatten() {
            if !(is_removal && found == Found::Absent) {
                cx.clients[id].flags.insert(ClientFlags::WATCH_BROKEN);
            }
        }
    }

    /// A key has changed unless it was absent and still is.
    fn database_changed(&self, cx: &mut Engine, db: DbIndex, _: DatabaseChange) {
        for (key, watchers) in cx.watches.keys.in_database(db) {
            let exists = cx.db.database(db).get(key).is_some_and(|it| !it.is_expired(cx.db.now()));
            for (&id, _) in watchers.iter().filter(|&(_, &found)| exists || found == Found::Live) {
                cx.clients[id].flags.insert(ClientFlags::WATCH_BROKEN);
            }
        }
    }

    fn observed_count(&self, cx: &Engine) -> usize {
        cx.watches.keys.len()
    }

    fn add_interest(&self, cx: &Engine, interest: &mut Interest) {
        cx.watches.keys.keys().for_each(|key| interest.add_key(key));
    }
}

info_part!(Clients, info);

fn info(cx: &Engine, report: &mut Report) {
    report.field("watching_clients", cx.watches.clients);
    report.field("total_watched_keys", cx.watches.keys.len());
}
