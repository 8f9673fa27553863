//! Reading a property from an index or from the key.

use std::cell::OnceCell;
use std::rc::Rc;

use ruddle_json::{Path, TooCostly, ValueRef, View};
use ruddle_keyspace::Keyspace;

use super::table::Cell;
use crate::document::{self, Document, Identifier};
use crate::expression::{Matches, Value};
use crate::index::{DocId, Index, SortValue};
use crate::schema::FieldId;

/// Where a property of a document is.
pub(crate) enum Fetch {
    Key,
    /// In the index, which keeps numbers and sortable values.
    Kept(FieldId),
    /// A field of the hash, or a path's first match.
    First(Identifier),
    /// All the matches of a path.
    Matches(Identifier),
    /// A list of the hash's names and values, in turn.
    AllFields,
}

/// The documents behind rows.
#[derive(Clone, Copy)]
pub(crate) struct Documents<'a> {
    pub(crate) index: &'a Index,
    pub(crate) db: &'a Keyspace,
}

/// One document. Its key is looked up at most once, and only if the index cannot answer.
pub(super) struct Reader<'a> {
    documents: Documents<'a>,
    doc: DocId,
    opened: OnceCell<Option<Document<'a>>>,
}

impl<'a> Reader<'a> {
    #[inline]
    pub(super) fn new(documents: Documents<'a>, doc: DocId) -> Self {
        Self { documents, doc, opened: OnceCell::new() }
    }

    #[inline]
    pub(super) fn get(&self, fetch: &Fetch) -> Result<Cell<'a>, TooCostly> {
        let index = self.documents.index;
        Ok(match fetch {
            Fetch::Key => Some(Value::Borrowed(index.key(self.doc))),
            Fetch::Kept(field) => index.sort_value(self.doc, *field).map(|kept| match kept {
                SortValue::Number(number) => Value::Number(number),
                SortValue::Text(text) => Value::Borrowed(text),
            }),
            Fetch::First(identifier) => {
                let found = self.open().map_or(Ok(None), |document| document.first(identifier))?;
                found.map(|found| match found {
                    document::Value::Field(element) => Value::of_element(element),
                    document::Value::Json(json) => Value::of_json(json),
                })
            }
            Fetch::Matches(identifier) => match (self.open(), identifier.path()) {
                (Some(Document::Json(root)), Some(path)) => matches(path, root)?,
                _ => None,
            },
            Fetch::AllFields => self.open().map(|document| {
                let elements = document.fields().flat_map(<[_; 2]>::from);
                Value::List(elements.map(Value::of_element).collect())
            }),
        })
    }

    fn open(&self) -> Option<Document<'a>> {
        let Documents { index, db } = self.documents;
        *self.opened.get_or_init(|| Document::open(db, index.key(self.doc), index.schema().source))
    }
}

fn matches<'a>(path: &Path, root: ValueRef<'a>) -> Result<Cell<'a>, TooCostly> {
    let (mut first, mut json) = (None, Vec::new());
    path.select(root, |found| {
        json.push(if first.is_none() { b'[' } else { b',' });
        first.get_or_insert(found);
        found.write_json(&mut json);
    })?;
    let Some(first) = first else { return Ok(None) };
    let first = match first.view() {
        View::Array(items) => items.iter().next(),
        _ => Some(first),
    };
    json.push(b']');
    Ok(Some(Value::Matches(Rc::new(Matches {
        first: first.map_or(Value::Null, Value::of_json),
        json,
    }))))
}
