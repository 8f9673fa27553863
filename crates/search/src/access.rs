//! Which indexes a caller may use, and which of their documents this server may show.

use ruddle_dispatch::{Access, Caller, Error};
use ruddle_keyspace::Keyspace;

use crate::document::Document;
use crate::error::IndexError;
use crate::index::{DocId, Index};
use crate::schema::Schema;

impl Schema {
    /// Fails unless the caller has this access to every key that the index could hold. Counts, scores
    /// and suggestions all tell of documents that a reply does not name, so an index is used whole or not at all.
    pub fn check_access(&self, caller: &dyn Caller, access: Access) -> Result<(), Error> {
        let is_covered =
            |prefix: &Vec<u8>| caller.covers_prefix(Document::database(), prefix, access);
        match access {
            _ if self.prefixes.iter().all(is_covered) => Ok(()),
            Access::Read => Err(IndexError::MayNotRead.into()),
            Access::Write => Err(IndexError::MayNotDelete.into()),
        }
    }
}

impl Index {
    /// Tells the documents that are this server's to show, unless all are. Those in a slot that is
    /// arriving or has left are another shard's.
    pub fn shown<'a>(&'a self, db: &'a Keyspace) -> Option<impl Fn(DocId) -> bool + 'a> {
        let database = db.database(Document::database());
        (database.visible_len() != database.len())
            .then_some(|doc| !database.hides_key(self.key(doc)))
    }
}
