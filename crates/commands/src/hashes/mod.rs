//! Hashes.
//!
//! Expired fields are removed before a command runs, but some can remain: a replica leaves them to
//! its primary, and very many are left to the sweep. So every handler opens its hash through this
//! module. A reader gets a [`Live`] view that hides them; a writer first removes those that it names.

mod deadlines;
mod fields;
mod increment;
mod read;
mod with_deadline;

use ruddle_datatypes::Hash;
use ruddle_datatypes::hash::Field;
use ruddle_datatypes::listpack::Element;
use ruddle_dispatch::Keyword;
use ruddle_dispatch::prelude::*;
use ruddle_keyspace::{Expired, Keyspace, Write};

/// A hash as it is to be seen now.
#[derive(Clone, Copy)]
pub(crate) struct Live<'a> {
    stored: &'a Hash,
    /// Fields with earlier deadlines are hidden.
    now: UnixMs,
}

impl<'a> Live<'a> {
    /// The hash under `key`.
    #[inline]
    pub(crate) fn find(db: &'a Keyspace, key: &[u8]) -> Result<Option<Self>, Error> {
        let now = if db.expired() == Expired::Kept { UnixMs::MIN } else { db.now() };
        Ok(db.read::<Hash>(key)?.map(|stored| Self { stored, now }))
    }

    #[inline]
    fn shows(self, field: &Field<'_>) -> bool {
        !field.is_expired(self.now)
    }

    fn len(self) -> usize {
        self.stored.len() - self.stored.count_expired(self.now)
    }

    fn hides_any(self) -> bool {
        self.stored.next_deadline().is_some_and(|deadline| deadline < self.now)
    }

    #[inline]
    fn field(self, name: &[u8]) -> Option<Field<'a>> {
        self.stored.field(name).filter(|field| self.shows(field))
    }

    #[inline]
    pub(crate) fn get(self, name: &[u8]) -> Option<Element<'a>> {
        if self.hides_any() {
            self.field(name).map(|field| field.value)
        } else {
            self.stored.get(name)
        }
    }

    fn fields(self) -> impl Iterator<Item = Field<'a>> {
        self.stored.iter().filter(move |field| self.shows(field))
    }
}

/// Opens a hash to change the fields called `names`.
#[inline]
fn write<'a>(
    db: &'a mut Keyspace,
    key: &'a [u8],
    names: &[&[u8]],
) -> Result<Option<Write<'a, Hash>>, Error> {
    db.expire_named_fields(key, names.iter().copied());
    Ok(db.write(key)?)
}

/// Opens a hash, or a new one, to set the fields called `names`.
#[inline]
fn write_or_create<'a, 'n>(
    db: &'a mut Keyspace,
    key: &'a [u8],
    names: impl IntoIterator<Item = &'n [u8]>,
) -> Result<Write<'a, Hash>, Error> {
    db.expire_named_fields(key, names);
    Ok(db.write_or_create(key)?)
}

/// Reads `FIELDS count name...` to the end. Commands differ in their error for a bad count.
fn field_names<'a>(
    cx: &Context,
    mut args: Args<'a>,
    bad_count: Error,
) -> Result<&'a [&'a [u8]], Error> {
    // Valkey takes any word there, and passes it on to its replicas.
    if cx.is_replaying() {
        args.bytes()?;
    } else if !args.flag("FIELDS") {
        return Err(Error::FieldsMissing);
    }
    let count = args.integer_or(1..=i64::MAX, bad_count)? as usize;
    (count == args.len()).then(|| args.rest()).ok_or(Error::FieldCountMismatch)
}

/// Reads what follows `FIELDS` where that is one option among others: a count, and so many times
/// `words_per_field` arguments.
fn counted_fields<'a>(
    args: &mut Args<'a>,
    words_per_field: usize,
    bad_count: Error,
) -> Result<&'a [&'a [u8]], Error> {
    if args.is_empty() {
        return Err(args.wrong_arity());
    }
    let count = args.integer_or(1..=i32::MAX.into(), bad_count)? as usize;
    args.take(count * words_per_field).or(Err(Error::TooFewFields))
}

/// The error for a word that is none of a command's options.
fn unexpected(word: &Keyword<'_>) -> Error {
    match &**word {
        b"FIELDS" => Error::SeveralFieldLists,
        _ => Error::UnknownArgument(word.sent.to_vec()),
    }
}
