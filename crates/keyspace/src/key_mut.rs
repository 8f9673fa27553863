//! The write path: the one way to change a key.

use ruddle_datatypes::dict;
use ruddle_datatypes::number::parse_integer;

use crate::database::Timers;
use crate::ledger::Ledger;
use crate::snapshot::is_large;
use crate::string::{RawString, SHARED_MIN};
use crate::{
    DbIndex, Entry, EntryRef, Event, Keyspace, Stored, StringRef, Type, UnixMs, Usage, WrongType,
};

/// A key that is open for changing, whether or not it exists. Each change names its [`Event`].
pub struct KeyMut<'a> {
    pub(crate) key: &'a [u8],
    /// `None` only in the middle of a method, while the dict's entry changes from one kind to the other.
    place: Option<dict::Entry<'a, Entry>>,
    timers: &'a mut Timers,
    pub(crate) ledger: &'a mut Ledger,
}

impl Keyspace {
    /// Opens a key of the selected database, first removing it if it has expired. Counts as a use.
    #[inline(always)]
    pub fn open<'a>(&'a mut self, key: &'a [u8]) -> KeyMut<'a> {
        if !self.ledger.stale.get_mut().is_empty() {
            self.remove_stale();
        }
        let mut open = self.open_as_stored(key);
        if let Some(entry) = open.get() {
            if open.ledger.is_expired(entry) {
                open.expire();
            } else {
                open.ledger.touch(entry);
            }
        }
        open
    }

    #[inline(always)]
    pub(crate) fn open_as_stored<'a>(&'a mut self, key: &'a [u8]) -> KeyMut<'a> {
        let database = &mut self.databases[self.ledger.db.get()];
        let (shard, timers) = database.shard_mut(database.shard_of(key));
        KeyMut { key, place: Some(shard.entry(key)), timers, ledger: &mut self.ledger }
    }

    /// Deletes a key, and returns whether it existed.
    #[inline]
    pub fn remove(&mut self, key: &[u8]) -> bool {
        self.open(key).remove(Event::Del)
    }

    /// Puts the result of a command such as SUNIONSTORE under `key`, or deletes the key if it is empty.
    pub fn store<T: Stored>(&mut self, key: &[u8], value: T, event: Event) {
        if value.keeps_key() {
            self.open(key).set(Entry::new(key, value, None), event);
        } else {
            self.store_nothing(key);
        }
    }

    /// Deletes the destination of an empty result. As in Redis, that is a deletion even if it has expired.
    pub fn store_nothing(&mut self, key: &[u8]) {
        self.remove_stale();
        self.open_as_stored(key).remove(Event::Del);
    }

    /// Gives the value under `from`, if there is one, the name `to`.
    pub fn rename(&mut self, from: &[u8], to: &[u8]) {
        self.relocate(from, self.selected(), to, [Event::RenameFrom, Event::RenameTo]);
    }

    /// Moves a key, if it exists, to another database.
    pub fn move_to(&mut self, key: &[u8], db: DbIndex) {
        self.relocate(key, db, key, [Event::MoveFrom, Event::MoveTo]);
    }

    fn relocate(&mut self, from: &[u8], db: DbIndex, to: &[u8], [left, arrived]: [Event; 2]) {
        let source = self.selected();
        let Some(mut entry) = self.open(from).vacate() else { return };
        self.ledger.before_change(&mut entry);
        let is_frozen = self.ledger.is_unsaved(entry.view());
        let (deadline, new_type) = (entry.view().deadline(), entry.view().value_type());
        self.within(db, |keyspace| {
            let mut open = keyspace.open(to);
            let old_type = open.put_afresh(entry.rebuilt(to, deadline));
            if is_frozen {
                open.get().inspect(|entry| entry.set_mark(!open.ledger.mark));
                open.ledger.with_walk(|walk, _| walk.relocate((source, from), (db, to)));
            }
            if open.ledger.interest.covers(from) {
                open.ledger.journal.get_mut().push(source, from, left);
            }
            open.count(arrived, 1);
            open.announce_replacement(old_type, new_type);
        });
    }

    /// Adds an entry from a dump, with the usage that it has, and without counting a change. Returns
    /// it if its key is taken.
    #[inline]
    pub fn load(&mut self, mut entry: Entry) -> Result<(), Entry> {
        self.ledger.share_names(&mut entry);
        let database = &mut self.databases[self.ledger.db.get()];
        let (shard, timers) = database.shard_mut(database.shard_of(entry.view().key()));
        let dict::Entry::Vacant(vacant) = shard.entry(entry.view().key()) else {
            return Err(entry);
        };
        entry.view().set_mark(self.ledger.mark);
        timers.sizes.add(entry.view());
        timers.add(vacant.insert(entry).get());
        Ok(())
    }

    /// Prepares the selected database for `keys` in all.
    pub fn reserve(&mut self, keys: usize) {
        let database = &mut self.databases[self.ledger.db.get()];
        if database.shards().len() == 1 {
            database.shard_mut(0).0.reserve(keys);
        }
    }
}

impl<'a> KeyMut<'a> {
    /// The key.
    #[inline]
    #[must_use]
    pub fn key(&self) -> &'a [u8] {
        self.key
    }

    /// The entry, if the key exists.
    #[inline]
    #[must_use]
    pub fn get(&self) -> Option<EntryRef<'_>> {
        match &self.place {
            Some(dict::Entry::Occupied(occupied)) => Some(occupied.get()),
            _ => None,
        }
    }

    /// The string, if the key exists.
    #[inline]
    pub fn string(&self) -> Result<Option<StringRef<'_>>, WrongType> {
        self.get().map(EntryRef::string).transpose()
    }

    /// As [`string`](Self::string), for a command that replies with it: counts as a hit or a miss.
    #[inline]
    pub fn read_string(&self) -> Result<Option<StringRef<'_>>, WrongType> {
        self.ledger.count_read(self.key, self.get().is_some());
        self.string()
    }

    /// The deadline, if the key exists and has one.
    #[inline]
    #[must_use]
    pub fn deadline(&self) -> Option<UnixMs> {
        self.get()?.deadline()
    }

    /// Replaces whatever the key holds with a string, as SET does.
    #[inline]
    pub fn set_string(&mut self, value: &[u8], deadline: Option<UnixMs>, event: Event) {
        let is_observed = self.ledger.interest.is_in_everything();
        let old_type = self.get().filter(|_| is_observed).map(EntryRef::value_type);
        match parse_integer(value) {
            Some(number) => self.write_integer(number, deadline),
            None => self.write_text(value, deadline),
        }
        self.announce_replacement(old_type, Type::String);
        self.count(event, 1);
    }

    /// Gives a string key a new number and keeps its deadline, as INCR does.
    #[inline]
    pub fn update_integer(&mut self, value: i64, event: Event) {
        self.write_integer(value, self.deadline());
        self.count(event, 1);
    }

    /// Gives a string key new text and keeps its deadline, as INCRBYFLOAT does.
    pub fn update_text(&mut self, value: &[u8], event: Event) {
        self.write_text(value, self.deadline());
        self.count(event, 1);
    }

    /// Replaces whatever the key holds with a new entry, which must have this key.
    pub fn set(&mut self, entry: Entry, event: Event) {
        let (old_type, new_type) =
            (self.get().map(EntryRef::value_type), entry.view().value_type());
        self.put_new(entry);
        self.announce_replacement(old_type, new_type);
        self.count(event, 1);
    }

    /// As [`set`](Self::set), for an entry that brings its own usage: one that is copied or restored.
    pub fn set_with_usage(&mut self, mut entry: Entry, event: Event) {
        self.ledger.share_names(&mut entry);
        let new_type = entry.view().value_type();
        let old_type = self.put_afresh(entry);
        self.ledger.changes += 1;
        self.announce(event);
        self.announce_replacement(old_type, new_type);
    }

    /// Stores an entry as a new key, and returns the type of the value that it displaced.
    fn put_afresh(&mut self, entry: Entry) -> Option<Type> {
        let old_type = self.get().map(EntryRef::value_type);
        self.remove_quietly();
        self.put(entry);
        old_type
    }

    /// Sets or clears the deadline of a key that exists.
    #[inline]
    pub fn set_deadline(&mut self, deadline: Option<UnixMs>) {
        let key = self.key;
        if self.update(|entry| entry.set_deadline(key, deadline)).is_some() {
            self.count(if deadline.is_some() { Event::Expire } else { Event::Persist }, 1);
        }
    }

    /// Deletes the key, and returns whether it existed.
    #[inline]
    pub fn remove(&mut self, event: Event) -> bool {
        let existed = self.remove_quietly();
        if existed {
            self.count(event, 1);
        }
        existed
    }

    /// Adds an event to a change that was already made, as `expire` after `SET .. EX`.
    #[inline]
    pub fn announce(&mut self, event: Event) {
        self.ledger.announce(self.key, event);
    }

    /// Counts a value that is not stored, because its deadline has passed, as an expired key.
    pub fn count_as_expired(&mut self) {
        self.ledger.stats.expired_keys += 1;
    }

    /// Deletes the key on the keyspace's own account. No command stands for that, so it is always journalled.
    pub(crate) fn remove_unasked(&mut self, event: Event) {
        if self.remove_quietly() {
            self.ledger.journal.get_mut().push(self.ledger.db, self.key, event);
        }
    }

    #[cold]
    pub(crate) fn expire(&mut self) {
        self.remove_unasked(Event::Expired);
        self.ledger.stats.expired_keys += 1;
    }

    #[inline]
    pub(crate) fn count(&mut self, event: Event, changes: u64) {
        self.count_quietly(changes);
        self.announce(event);
    }

    #[inline]
    pub(crate) fn count_quietly(&mut self, changes: u64) {
        self.ledger.changes += changes;
        if matches!(self.ledger.usage, Usage::Modification) && changes > 0 {
            self.get().inspect(|&entry| Usage::Modification.first_use(entry, self.ledger.now));
        }
    }

    #[inline]
    fn announce_replacement(&mut self, old: Option<Type>, new: Type) {
        if let (true, Some(old)) = (self.ledger.interest.is_in_everything(), old) {
            self.announce(Event::Overwritten);
            if old != new {
                self.announce(Event::TypeChanged);
            }
        }
    }

    #[inline]
    fn write_integer(&mut self, value: i64, deadline: Option<UnixMs>) {
        self.uncount_size();
        let is_written = self.overwrite(deadline, |entry| entry.overwrite_integer(value));
        self.count_size();
        if !is_written {
            self.put_new(Entry::integer(self.key, value, deadline));
        }
    }

    #[inline]
    fn write_text(&mut self, value: &[u8], deadline: Option<UnixMs>) {
        if value.len() >= SHARED_MIN
            && let Some(argument) = self.ledger.shared_arguments.find(value)
        {
            let string = RawString::from(std::sync::Arc::clone(argument));
            self.put_new(Entry::new(self.key, string, deadline));
        } else if !self.overwrite(deadline, |entry| entry.overwrite_text(value)) {
            self.put_new(Entry::text(self.key, value, deadline));
        }
    }

    /// Tries `write` on the entry as it lies, if the deadline fits its layout too. Its size is not
    /// counted again, since text is only written over text of the same length.
    #[inline]
    fn overwrite(
        &mut self,
        deadline: Option<UnixMs>,
        write: impl FnOnce(&mut Entry) -> bool,
    ) -> bool {
        let key = self.key;
        // A large value that a snapshot still needs is better replaced, and handed to it.
        self.deadline().is_some() == deadline.is_some()
            && !self.get().is_some_and(|entry| self.ledger.is_unsaved(entry) && is_large(entry))
            && self
                .update_uncounted(|entry| write(entry).then(|| entry.set_deadline(key, deadline)))
                .flatten()
                .is_some()
    }

    // Every change ends in one of `update`, `put` and `vacate`.

    #[inline]
    pub(crate) fn update<R>(&mut self, change: impl FnOnce(&mut Entry) -> R) -> Option<R> {
        self.uncount_size();
        let result = self.update_uncounted(change);
        self.count_size();
        result
    }

    #[inline(always)]
    pub(crate) fn uncount_size(&mut self) {
        if let Some(dict::Entry::Occupied(occupied)) = &self.place {
            self.timers.sizes.remove(occupied.get());
        }
    }

    #[inline(always)]
    pub(crate) fn count_size(&mut self) {
        if let Some(dict::Entry::Occupied(occupied)) = &self.place {
            self.timers.sizes.add(occupied.get());
        }
    }

    /// As [`update`](Self::update), where the size stays or the caller counts it.
    #[inline]
    pub(crate) fn update_uncounted<R>(
        &mut self,
        change: impl FnOnce(&mut Entry) -> R,
    ) -> Option<R> {
        let Some(dict::Entry::Occupied(occupied)) = &mut self.place else { return None };
        self.timers.remove(occupied.get());
        let result = occupied.update(|entry| {
            self.ledger.before_change(entry);
            change(entry)
        });
        self.timers.add(occupied.get());
        Some(result)
    }

    /// Stores an entry that has no usage of its own: it inherits the key's, or starts afresh.
    #[inline]
    pub(crate) fn put_new(&mut self, entry: Entry) {
        match self.get() {
            Some(old) => entry.view().inherit(old),
            None => self.ledger.usage.first_use(entry.view(), self.ledger.now),
        }
        self.put(entry);
    }

    #[inline]
    fn put(&mut self, entry: Entry) {
        debug_assert_eq!(entry.view().key(), self.key);
        entry.view().set_mark(self.ledger.mark);
        self.uncount_size();
        self.timers.sizes.add(entry.view());
        self.ledger.announce_if_extension(self.key, entry.view());
        let occupied = match self.place.take().expect("a key has a place") {
            dict::Entry::Occupied(mut occupied) => {
                self.timers.remove(occupied.get());
                let old = occupied.update(|current| std::mem::replace(current, entry));
                self.timers.add(occupied.get());
                self.ledger.announce_if_extension(self.key, old.view());
                self.ledger.retire(old);
                occupied
            }
            dict::Entry::Vacant(vacant) => {
                self.timers.add(entry.view());
                self.announce(Event::New);
                vacant.insert(entry)
            }
        };
        self.place = Some(dict::Entry::Occupied(occupied));
    }

    #[inline]
    pub(crate) fn remove_quietly(&mut self) -> bool {
        self.vacate().map(|entry| self.ledger.retire(entry)).is_some()
    }

    /// The caller shows the entry to the ledger, with `retire` or `before_change`.
    #[inline]
    pub(crate) fn vacate(&mut self) -> Option<Entry> {
        let dict::Entry::Occupied(occupied) =
            self.place.take_if(|place| matches!(place, dict::Entry::Occupied(_)))?
        else {
            return None;
        };
        self.timers.remove(occupied.get());
        self.timers.sizes.remove(occupied.get());
        self.ledger.announce_if_extension(self.key, occupied.get());
        let (entry, vacant) = occupied.vacate();
        self.place = Some(dict::Entry::Vacant(vacant));
        Some(entry)
    }
}
