//! Changing a value in place.

use std::any::Any;
use std::ops::{Deref, DerefMut};

use ruddle_datatypes::Hash;

use crate::value::HasForm;
use crate::{Entry, Event, KeyMut, Keyspace, RawString, Stored, WrongType};

/// A value that is out of its entry to be changed, and goes back when this is dropped.
///
/// Call [`commit`](Self::commit) after a change. A collection that is left empty is deleted, and a
/// new value is stored only if it was committed, so a command that fails leaves no key behind.
///
/// Change the value through its methods, and never swap it for another: it may carry old members
/// that a snapshot has yet to read. [`delete_key`](Self::delete_key) deletes it whole.
pub struct Write<'a, T: Stored> {
    open: KeyMut<'a>,
    /// `None` only while the guard is dropped.
    value: Option<T>,
    is_new: bool,
}

impl Keyspace {
    /// The value under `key`, to change it. Any string can be opened as a [`RawString`], and stays one.
    #[inline]
    pub fn write<'a, T: Stored>(
        &'a mut self,
        key: &'a [u8],
    ) -> Result<Option<Write<'a, T>>, WrongType> {
        let mut open = self.open(key);
        Ok(open.lend()?.map(|value| Write { open, value: Some(value), is_new: false }))
    }

    /// As [`write`](Self::write), for a command that counts as a hit or a miss.
    #[inline]
    pub fn read_to_write<'a, T: Stored>(
        &'a mut self,
        key: &'a [u8],
    ) -> Result<Option<Write<'a, T>>, WrongType> {
        let mut open = self.open(key);
        open.ledger.count_read(key, open.get().is_some());
        Ok(open.lend()?.map(|value| Write { open, value: Some(value), is_new: false }))
    }

    /// As [`write`](Self::write), with an empty value if the key does not exist.
    #[inline]
    pub fn write_or_create<'a, T: Stored + Default>(
        &'a mut self,
        key: &'a [u8],
    ) -> Result<Write<'a, T>, WrongType> {
        self.write_or_create_with(key, T::default)
    }

    #[inline]
    pub(crate) fn write_or_create_with<'a, T: Stored>(
        &'a mut self,
        key: &'a [u8],
        create: impl FnOnce() -> T,
    ) -> Result<Write<'a, T>, WrongType> {
        let mut open = self.open(key);
        let value = open.lend()?;
        Ok(Write { open, is_new: value.is_none(), value: Some(value.unwrap_or_else(create)) })
    }
}

impl KeyMut<'_> {
    #[inline]
    fn lend<T: Stored>(&mut self) -> Result<Option<T>, WrongType> {
        let Some(entry) = self.get() else { return Ok(None) };
        if entry.form() != T::FORM {
            if T::FORM != RawString::FORM {
                return Err(WrongType);
            }
            let raw = RawString::from(entry.string()?.text().to_vec());
            self.put_new(Entry::new(self.key, raw, entry.deadline()));
        }
        self.uncount_size();
        Ok(self.update_uncounted(|entry| entry.stored_mut::<T>().and_then(Option::take)).flatten())
    }
}

impl<T: Stored> Write<'_, T> {
    /// Whether the key did not exist when it was opened.
    #[inline]
    #[must_use]
    pub fn is_new(&self) -> bool {
        self.is_new
    }

    /// Records one change. A command with several events commits each.
    #[inline]
    pub fn commit(&mut self, event: Event) {
        self.commit_many(event, 1);
    }

    /// Records one event for `changes` members, which is how save points count. Does nothing for none.
    #[inline]
    pub fn commit_many(&mut self, event: Event, changes: usize) {
        if changes == 0 {
            return;
        }
        if self.open.get().is_none() {
            self.open.put_new(Entry::holding::<T>(self.open.key, None, None));
        }
        self.open.count(event, changes as u64);
    }

    /// Adds an event to a change that is counted elsewhere, as `xtrim` after XADD.
    #[inline]
    pub fn announce(&mut self, event: Event) {
        self.open.announce(event);
    }

    /// Records changes that must be saved but have no event and do not disturb WATCH, as XACK's.
    #[inline]
    pub fn commit_quietly(&mut self, changes: usize) {
        self.open.count_quietly(changes as u64);
    }

    /// Deletes the key, as if the value had been emptied.
    pub fn delete_key(mut self) {
        if let Some(value) = self.value.take() {
            self.remove_with(value);
        }
    }

    /// The value goes back into its entry first, since a snapshot may take that over.
    fn remove_with(&mut self, value: T) {
        let Some(mut entry) = self.open.vacate() else { return };
        if let Some(payload) = entry.stored_mut() {
            *payload = Some(value);
        }
        self.open.ledger.retire(entry);
        self.open.announce(Event::Del);
    }
}

impl Write<'_, Hash> {
    /// Names fields that have changed, for the [`commit_fields`](Self::commit_fields) that must follow.
    #[inline]
    pub fn note_fields<'n>(&mut self, names: impl IntoIterator<Item = &'n [u8]>) {
        if let Some(noted) = &mut self.open.ledger.noted_fields {
            noted.extend(names.into_iter().map(<[u8]>::to_vec));
        }
    }

    /// As [`commit_many`](Self::commit_many), with the fields that were noted.
    #[inline]
    pub fn commit_fields(&mut self, event: Event, changes: usize) {
        self.commit_many(event, changes);
        let ledger = &mut *self.open.ledger;
        if let Some(noted) = &mut ledger.noted_fields {
            let fields = std::mem::take(noted);
            if changes > 0 && ledger.interest.covers(self.open.key) {
                ledger.journal.get_mut().name_fields(fields);
            }
        }
    }
}

impl<T: Stored> Deref for Write<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        self.value.as_ref().expect("the guard holds its value")
    }
}

impl<T: Stored> DerefMut for Write<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        self.value.as_mut().expect("the guard holds its value")
    }
}

impl<T: Stored> Drop for Write<'_, T> {
    #[inline]
    fn drop(&mut self) {
        match self.value.take() {
            Some(mut value) if value.keeps_key() => {
                if let Some(hash) = <dyn Any>::downcast_mut::<Hash>(&mut value) {
                    hash.share_names(&mut self.open.ledger.names, self.open.key);
                }
                self.open.update_uncounted(|entry| {
                    entry.stored_mut().map(|payload| *payload = Some(value))
                });
                self.open.count_size();
            }
            Some(value) => self.remove_with(value),
            None => {}
        }
    }
}
