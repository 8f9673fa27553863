//! WATCH: which clients' transactions depend on which keys.

use std::collections::{BTreeMap, btree_map};

use ruddle_keyspace::{Change, DbIndex, EntryRef, Event, Keyspace, UnixMs};

use super::clients::{Client, ClientFlags, ClientId, Clients};
use super::key_map::{KeyMap, registration_bytes};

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
    pub(crate) clients: usize,
}

impl Watches {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.clients == 0
    }

    pub(crate) fn key_count(&self) -> usize {
        self.keys.len()
    }

    pub(crate) fn watch(&mut self, client: &mut Client, db: &Keyspace, key: &[u8]) {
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
    pub(crate) fn hold(client: &Client, now: UnixMs) -> bool {
        !client.flags.contains(ClientFlags::WATCH_BROKEN)
            && client
                .watched
                .iter()
                .all(|watched| watched.deadline.is_none_or(|deadline| deadline >= now))
    }

    pub(crate) fn key_changed(&self, clients: &mut Clients, change: Change<'_>) {
        let is_removal = matches!(change.event, Event::Expired | Event::Del);
        for (&id, &found) in self.keys.get(change.db, change.key).into_iter().flatten() {
            if !(is_removal && found == Found::Absent) {
                clients[id].flags.insert(ClientFlags::WATCH_BROKEN);
            }
        }
    }

    /// Breaks the watches in `watched` on keys that exist in `holder`. Call it before a flush or a swap.
    pub(crate) fn contents_change(
        &self,
        clients: &mut Clients,
        db: &Keyspace,
        watched: DbIndex,
        holder: DbIndex,
    ) {
        for (key, watchers) in self.keys.in_database(watched) {
            if db.database(holder).get(key).is_some_and(|entry| !entry.is_expired(db.now())) {
                watchers.keys().for_each(|&id| clients[id].flags.insert(ClientFlags::WATCH_BROKEN));
            }
        }
    }
}
