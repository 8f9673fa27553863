//! A document: a value, and the dictionary of its names.

use std::fmt;
use std::sync::Arc;

use crate::store::Encoder;
use crate::store::names::{Dictionary, NameTable};
use crate::store::value::Value;
use crate::text::{self, Precision};
use crate::{ParseError, ValueRef};

/// A JSON document. A clone shares all but a kilobyte with it, until either changes.
#[derive(Clone)]
pub struct Document {
    pub(crate) value: Value,
    pub(crate) dictionary: Option<Arc<Dictionary>>,
}

impl Document {
    /// Reads JSON text.
    pub fn parse(text: &[u8]) -> Result<Self, ParseError> {
        let text = str::from_utf8(text).map_err(|_| ParseError::NOT_UTF8)?;
        let mut buffer = Vec::new();
        let (value, _) = text::parse(text, Encoder::new(&mut buffer, None), Precision::AsWritten)?;
        Ok(Self { value, dictionary: None })
    }

    /// The value that `encode` makes, with the names that recur in the table's dictionary.
    #[inline]
    pub(crate) fn encode<E>(
        table: Option<&mut NameTable>,
        buffer: &mut Vec<u8>,
        encode: impl FnOnce(Encoder<'_>) -> Result<Value, E>,
    ) -> Result<Self, E> {
        let interner = table.map(|table| table.interner(None));
        let dictionary = interner.as_ref().map(|interner| Arc::clone(interner.dictionary));
        Ok(Self { value: encode(Encoder::new(buffer, interner))?, dictionary })
    }

    /// Stands for a document until one is put in its place. It must not be read.
    pub(crate) fn placeholder() -> Self {
        Self { value: Value::Packed(Box::default()), dictionary: None }
    }

    /// The outermost value.
    #[inline]
    #[must_use]
    pub fn root(&self) -> ValueRef<'_> {
        self.value.with(self.dictionary.as_deref())
    }

    /// Lends `change` the value at `location`, and the dictionary.
    pub(crate) fn update(
        &mut self,
        location: &[usize],
        mut change: impl FnMut(&mut Value, Option<&Dictionary>),
    ) {
        let names = self.dictionary.as_deref();
        self.value.update(location, &mut |value| change(value, names));
    }
}

impl fmt::Display for Document {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.root().fmt(f)
    }
}

impl fmt::Debug for Document {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
