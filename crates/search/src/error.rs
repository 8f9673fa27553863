//! The errors of defining and managing indexes.

use ruddle_dispatch::Error;

ruddle_dispatch::errors! {
    pub(crate) enum IndexError;
    NoSuchIndex(name: Vec<u8>) => "SEARCH_INDEX_NOT_FOUND Index not found: ", name;
}

impl From<IndexError> for Error {
    fn from(error: IndexError) -> Self {
        Self::OfModule(error.text())
    }
}
