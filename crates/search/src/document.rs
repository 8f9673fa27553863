//! Reading the fields of a hash or a JSON key, to index them and to reply with them.

use std::sync::Arc;

use ruddle_datatypes::Hash;
use ruddle_datatypes::listpack::Element;
use ruddle_json::{Path, TooCostly, ValueRef};
use ruddle_keyspace::{DbIndex, EntryRef, Keyspace, UnixMs};

use crate::schema::Source;

/// How [`TooCostly`] is reported, by a query and as an indexing failure.
pub(crate) const PATH_TOO_COSTLY: &str =
    "SEARCH_LIMIT_OVER A JSON path takes too many steps for a document of this size";

/// Where a value is in a document: a field of a hash, or a path in JSON.
#[derive(Clone)]
pub struct Identifier {
    text: Vec<u8>,
    path: Option<Arc<Path>>,
}

impl Identifier {
    /// One that is not a valid path finds nothing in JSON.
    #[must_use]
    pub fn new(text: &[u8], source: Source) -> Self {
        let path = (source == Source::Json).then(|| Path::parse(text).ok()).flatten();
        Self { text: text.to_vec(), path: path.map(Arc::new) }
    }

    /// As it was given.
    #[must_use]
    pub fn text(&self) -> &[u8] {
        &self.text
    }

    /// The path, if this is a valid one for JSON.
    #[must_use]
    pub fn path(&self) -> Option<&Path> {
        self.path.as_deref()
    }
}

/// Something that an [`Identifier`] finds.
#[derive(Clone, Copy)]
pub enum Value<'a> {
    /// The value of a hash's field.
    Field(Element<'a>),
    /// A match of a path.
    Json(ValueRef<'a>),
}

/// The value of a key, as an index sees it.
#[derive(Clone, Copy)]
pub enum Document<'a> {
    /// A hash, with the time by which its fields have expired or not.
    Hash(&'a Hash, UnixMs),
    /// The root of a JSON document.
    Json(ValueRef<'a>),
}

impl<'a> Document<'a> {
    /// The one database that is indexed.
    #[must_use]
    pub fn database() -> DbIndex {
        DbIndex::default()
    }

    /// What `key` holds in the indexed database, if that is of this type and has not expired. It does
    /// not count as a use of the key.
    #[inline]
    #[must_use]
    pub fn open(db: &'a Keyspace, key: &[u8], source: Source) -> Option<Self> {
        Self::of(db.database(Self::database()).get(key)?, source, db.now())
    }

    /// As [`open`](Self::open), for an entry that is at hand.
    #[inline]
    #[must_use]
    pub fn of(entry: EntryRef<'a>, source: Source, now: UnixMs) -> Option<Self> {
        match source {
            _ if entry.is_expired(now) => None,
            Source::Hash => entry.stored().map(|hash| Self::Hash(hash, now)),
            Source::Json => {
                entry.extension().ok().map(|json: &ruddle_json::Document| Self::Json(json.root()))
            }
        }
    }

    /// Visits all that `identifier` finds: one value at most in a hash, and each match in JSON. After
    /// a failure, what was visited is only a part.
    #[inline]
    pub fn select(
        self,
        identifier: &Identifier,
        mut visit: impl FnMut(Value<'a>),
    ) -> Result<(), TooCostly> {
        match (self, identifier.path()) {
            (Self::Hash(..), _) => {
                if let Some(value) = self.field(identifier.text()) {
                    visit(Value::Field(value));
                }
                Ok(())
            }
            (Self::Json(root), Some(path)) => path.select(root, |value| visit(Value::Json(value))),
            (Self::Json(_), None) => Ok(()),
        }
    }

    /// The first value that `identifier` finds.
    pub fn first(self, identifier: &Identifier) -> Result<Option<Value<'a>>, TooCostly> {
        let mut first = None;
        self.select(identifier, |value| first = first.or(Some(value)))?;
        Ok(first)
    }

    /// A hash's field, unless it has expired.
    #[inline]
    #[must_use]
    pub fn field(self, name: &[u8]) -> Option<Element<'a>> {
        let Self::Hash(hash, now) = self else { return None };
        let field = hash.field(name)?;
        field.deadline_ms.is_none_or(|deadline| deadline >= now).then_some(field.value)
    }

    /// The names and values of a hash's fields that have not expired. JSON has none.
    pub fn fields(self) -> impl Iterator<Item = (Element<'a>, Element<'a>)> {
        let fields = match self {
            Self::Hash(hash, now) => Some(
                hash.iter()
                    .filter(move |field| field.deadline_ms.is_none_or(|deadline| deadline >= now)),
            ),
            Self::Json(_) => None,
        };
        fields.into_iter().flatten().map(|field| (field.name, field.value))
    }
}
