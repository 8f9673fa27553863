//! What the commands that edit each match of one type have in common.

use std::cmp::Ordering;

use ruddle_dispatch::prelude::*;
use ruddle_keyspace::{Keyspace, WriteExtension};
use ruddle_resp::Writer;

use super::workspace::{Limits, Workspace};
use super::write;
use crate::FamilyError::{self, *};
use crate::path::{Dialect, Locations};
use crate::{Document, ValueRef};

/// A document that is open for writing, with the matches of a path.
pub(super) struct Edit<'a> {
    pub(super) document: WriteExtension<'a, Document>,
    pub(super) dialect: Dialect,
}

/// What became of each match: `None` for one of the wrong type. One needs no allocation.
pub(super) enum Results<T> {
    One([Option<T>; 1]),
    /// With the index of the last that was made.
    Many(Vec<Option<T>>, Option<usize>),
}

/// Which match is edited first.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Order {
    AsMatched,
    /// For an edit that moves the values within its own.
    InnerFirst,
}

impl<'a> Edit<'a> {
    /// Leaves the matches in the workspace.
    #[inline]
    pub(super) fn open(
        db: &'a mut Keyspace,
        key: &'a [u8],
        path: &[u8],
        workspace: &mut Workspace,
        limits: Limits,
    ) -> Result<Self, Error> {
        Self::of(write(db, key)?.ok_or(NoKey)?, path, workspace, limits)
    }

    #[inline]
    pub(super) fn of(
        document: WriteExtension<'a, Document>,
        path: &[u8],
        workspace: &mut Workspace,
        limits: Limits,
    ) -> Result<Self, Error> {
        workspace.path.read(path)?;
        let root = document.root();
        workspace.path.locate(root, &mut limits.budget(root), &mut workspace.found)?;
        Ok(Self { document, dialect: workspace.path.dialect() })
    }

    /// The values at `found`, with their locations.
    pub(super) fn matches<'m>(
        &'m self,
        found: &'m Locations,
    ) -> impl Iterator<Item = (&'m [usize], ValueRef<'m>)> {
        found.iter().map(|location| (location, self.document.root().at(location)))
    }

    /// Has `change` edit each match, and commits `event` if it had a result for any.
    #[inline]
    pub(super) fn apply<T>(
        &mut self,
        found: &Locations,
        order: Order,
        event: Event,
        mut change: impl FnMut(&mut Document, &[usize]) -> Result<Option<T>, Error>,
    ) -> Result<Results<T>, Error> {
        let results = if found.len() == 1 {
            Results::One([change(&mut self.document, found.get(0))?])
        } else {
            let mut indexes: Vec<_> = (0..found.len()).collect();
            if order == Order::InnerFirst {
                let root = self.document.root();
                indexes
                    .sort_by(|&left, &right| inner_first(root, found.get(left), found.get(right)));
            }
            let mut results: Vec<_> = indexes.iter().map(|_| None).collect();
            for &index in &indexes {
                results[index] = change(&mut self.document, found.get(index))?;
            }
            let last = indexes.into_iter().rfind(|&index| results[index].is_some());
            Results::Many(results, last)
        };
        if results.last().is_some() {
            self.document.commit(event);
        }
        Ok(results)
    }

    /// Replies with all the results, or for a legacy path with the last or else `error`.
    #[inline]
    pub(super) fn reply<T>(
        &self,
        reply: &mut Writer,
        results: &Results<T>,
        error: FamilyError,
        mut write: impl FnMut(&mut Writer, &T) -> Outcome,
    ) -> Outcome {
        match self.dialect {
            Dialect::Legacy => write(reply, results.last().ok_or(error)?),
            Dialect::JsonPath => results.reply(reply, write),
        }
    }

    /// As [`reply`](Self::reply), for the new lengths of values that must be `kind`.
    pub(super) fn reply_lengths(
        &self,
        reply: &mut Writer,
        lengths: &Results<usize>,
        kind: &'static str,
    ) -> Outcome {
        self.reply(reply, lengths, NoPathTo(kind), |reply, &len| {
            reply.count(len);
            Ok(())
        })
    }
}

/// A value comes after those within it. The rest decides which result a legacy path gets, and is
/// Redis's order: members by name, and elements from the last.
fn inner_first(root: ValueRef<'_>, left: &[usize], right: &[usize]) -> Ordering {
    let Some(depth) = left.iter().zip(right).position(|(left, right)| left != right) else {
        return right.len().cmp(&left.len());
    };
    let Some(object) = root.at(&left[..depth]).object() else {
        return right[depth].cmp(&left[depth]);
    };
    let name = |position| object.entry(position).0.text(root.names);
    name(left[depth]).cmp(name(right[depth]))
}

impl<T> Results<T> {
    #[inline]
    pub(super) fn all(&self) -> &[Option<T>] {
        match self {
            Self::One(only) => only,
            Self::Many(results, _) => results,
        }
    }

    #[inline]
    pub(super) fn last(&self) -> Option<&T> {
        match self {
            Self::One([only]) => only.as_ref(),
            Self::Many(results, last) => results[(*last)?].as_ref(),
        }
    }

    #[inline]
    pub(super) fn reply(
        &self,
        reply: &mut Writer,
        mut write: impl FnMut(&mut Writer, &T) -> Outcome,
    ) -> Outcome {
        reply.array(self.all().len());
        for result in self.all() {
            match result {
                Some(result) => write(reply, result)?,
                None => reply.null(),
            }
        }
        Ok(())
    }
}
