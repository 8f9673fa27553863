//! Iterating over a whole stream.

use std::fmt;
use std::iter::FusedIterator;

use super::{Entry, Stream, StreamId};

impl Stream {
    /// All entries, oldest first.
    #[must_use]
    pub fn iter(&self) -> Iter<'_> {
        Iter { entries: Box::new(self.range(StreamId::MIN..=StreamId::MAX)), left: self.len() }
    }
}

impl<'a> IntoIterator for &'a Stream {
    type Item = Entry<'a>;
    type IntoIter = Iter<'a>;

    fn into_iter(self) -> Iter<'a> {
        self.iter()
    }
}

/// The entries of a stream.
pub struct Iter<'a> {
    /// Boxed because `IntoIterator` must name its type, and that of a range has no name.
    entries: Box<dyn Iterator<Item = Entry<'a>> + Send + 'a>,
    left: usize,
}

impl<'a> Iterator for Iter<'a> {
    type Item = Entry<'a>;

    fn next(&mut self) -> Option<Entry<'a>> {
        self.left = self.left.checked_sub(1)?;
        self.entries.next()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.left, Some(self.left))
    }
}

impl ExactSizeIterator for Iter<'_> {}

impl FusedIterator for Iter<'_> {}

impl fmt::Debug for Iter<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Iter").field("left", &self.left).finish_non_exhaustive()
    }
}
