//! Paths, in both of Redis's dialects.
//!
//! One that starts with `$` is a JSONPath, and stands for all its matches. Any other is a *legacy*
//! path: the same without its `$`, for which a command replies with one match or an error.
//!
//! Steps refer to their names by position in the path's text, so reading a plain path into one that
//! was used before allocates nothing.

mod error;
mod filter;
mod locations;
mod parse;
mod walk;

use std::ops::Range;

pub use self::error::PathError;
use self::filter::Filter;
pub(crate) use self::locations::Locations;
pub use self::walk::TooCostly;
pub(crate) use self::walk::{Budget, clamp};
use crate::ValueRef;

/// A path in either dialect.
#[derive(Clone, Debug, Default)]
pub struct Path {
    dialect: Dialect,
    /// The path as a JSONPath, and after it each string that has escapes, with those resolved.
    text: Vec<u8>,
    /// Where those strings begin.
    len: usize,
    steps: Vec<Step>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Dialect {
    #[default]
    JsonPath,
    Legacy,
}

/// A string within a path's text.
type Span = Range<usize>;

#[derive(Clone, Debug)]
enum Step {
    /// `.a` or `['a']`
    Name(Span),
    /// `['a','b']`
    Names(Box<[Span]>),
    /// `[0]`. A negative one counts from the end.
    Index(i64),
    /// `[0,2]`
    Indexes(Box<[i64]>),
    /// `[start:end:step]`
    Slice { start: i64, end: i64, step: usize },
    /// `*`
    Wildcard,
    /// `..`: the value and all within it.
    Descendants,
    /// `[?(...)]`
    Filter(Box<Filter>),
}

/// What a path that matches nothing asks to be made.
pub(crate) enum Target<'a> {
    /// A member of this name, in what the path matches without its last step.
    Member(&'a [u8]),
    /// An element of an array, or the root.
    Other,
}

impl Path {
    /// Reads a path.
    pub fn parse(text: &[u8]) -> Result<Self, PathError> {
        let mut path = Self::default();
        path.read(text)?;
        Ok(path)
    }

    /// Whether it has only names and indexes, one to a step, and so matches at most one value.
    #[must_use]
    pub fn is_single(&self) -> bool {
        self.steps.iter().all(|step| matches!(step, Step::Name(_) | Step::Index(_)))
    }

    /// Visits each match in order. It fails, perhaps after some, if the path costs more than a command's may.
    pub fn select<'a>(
        &self,
        root: ValueRef<'a>,
        mut visit: impl FnMut(ValueRef<'a>),
    ) -> Result<(), TooCostly> {
        self.try_select(root, &mut Budget::of(root), &mut visit)
    }

    #[inline]
    pub(crate) fn dialect(&self) -> Dialect {
        self.dialect
    }

    #[inline]
    pub(crate) fn is_root(&self) -> bool {
        self.steps.is_empty()
    }

    /// `None` unless it [is single](Self::is_single).
    pub(crate) fn target(&self) -> Option<Target<'_>> {
        self.is_single().then(|| match self.steps.last() {
            Some(Step::Name(name)) => Target::Member(&self.text[name.clone()]),
            _ => Target::Other,
        })
    }
}

impl Dialect {
    #[inline]
    pub(crate) fn of(path: &[u8]) -> Self {
        match path {
            [b'$'] | [b'$', b'.' | b'[', ..] => Self::JsonPath,
            _ => Self::Legacy,
        }
    }
}
