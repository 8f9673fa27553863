//! One field of a hash, and the walk over all of them.

use super::table::{Stored, StoredRef};
use super::{MAX_DEADLINE_MS, timed};
use crate::dict;
use crate::listpack::{self, Element};
use crate::pack::Elements;

/// A field, borrowed from its hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Field<'a> {
    /// What the field is found by.
    pub name: Element<'a>,
    /// What it holds.
    pub value: Element<'a>,
    /// The last moment at which it is alive, in Unix milliseconds.
    pub deadline_ms: Option<i64>,
}

impl<'a> Field<'a> {
    #[inline]
    pub(super) fn lasting((name, value): (Element<'a>, Element<'a>)) -> Self {
        Self { name, value, deadline_ms: None }
    }

    /// Whether the deadline is before `now_ms`.
    #[inline]
    #[must_use]
    pub fn is_expired(&self, now_ms: i64) -> bool {
        self.deadline_ms.is_some_and(|deadline_ms| deadline_ms < now_ms)
    }
}

/// What a write does to the deadline of its field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    /// The field has none afterwards.
    Never,
    /// The field keeps the one that it has, if any.
    Keep,
    /// The field gets this one, in Unix milliseconds, brought within `1..=MAX_DEADLINE_MS`.
    At(i64),
}

impl Expiry {
    #[inline]
    pub(super) fn applied_to(self, deadline_ms: Option<i64>) -> Option<i64> {
        match self {
            Self::Never => None,
            Self::Keep => deadline_ms,
            Self::At(deadline_ms) => Some(deadline_ms.clamp(1, MAX_DEADLINE_MS)),
        }
    }
}

/// The fields of a hash.
#[derive(Clone)]
pub struct Iter<'a> {
    pub(super) walk: Walk<'a>,
    pub(super) left: usize,
}

#[derive(Clone)]
pub(super) enum Walk<'a> {
    Packed { names: Elements<'a>, values: Elements<'a> },
    Timed(listpack::Iter<'a>),
    Table(dict::Iter<'a, Stored>),
}

impl<'a> Iterator for Iter<'a> {
    type Item = Field<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Field<'a>> {
        self.left = self.left.checked_sub(1)?;
        match &mut self.walk {
            Walk::Packed { names, values } => Some(Field::lasting((names.next()?, values.next()?))),
            Walk::Timed(elements) => timed::next_field(elements),
            Walk::Table(fields) => fields.next().map(StoredRef::field),
        }
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.left, Some(self.left))
    }
}

impl ExactSizeIterator for Iter<'_> {}
