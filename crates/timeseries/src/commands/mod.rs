//! The `TS.*` commands.
//!
//! As in Redis, an option is found by its keyword anywhere after the fixed arguments, the first of several counts,
//! and words that mean nothing are passed over. What is propagated leaves no choice to a replica's clock or settings.

mod add;
mod create;
mod group;
mod info;
mod multi;
mod range;
mod reply;
mod rules;
mod selection;

use ruddle_dispatch::Error;
use ruddle_keyspace::{Keyspace, WriteExtension};

use crate::{FamilyError, StoredSeries};

/// The words that follow a command's fixed arguments.
#[derive(Clone, Copy)]
struct Words<'a>(&'a [&'a [u8]]);

impl<'a> Words<'a> {
    #[inline]
    fn position(self, keyword: &str) -> Option<usize> {
        self.0.iter().position(|word| word.eq_ignore_ascii_case(keyword.as_bytes()))
    }

    fn has(self, keyword: &str) -> bool {
        self.position(keyword).is_some()
    }

    /// All that follows `keyword`.
    #[inline]
    fn after(self, keyword: &str) -> Option<&'a [&'a [u8]]> {
        self.position(keyword).map(|at| &self.0[at + 1..])
    }

    /// The word after `keyword`, which is an error if there is none.
    #[inline]
    fn value(
        self,
        keyword: &str,
        missing: impl FnOnce() -> Error,
    ) -> Result<Option<&'a [u8]>, Error> {
        self.after(keyword).map(|rest| rest.first().copied().ok_or_else(missing)).transpose()
    }
}

#[inline]
fn read<'a>(db: &'a Keyspace, key: &[u8]) -> Result<&'a StoredSeries, FamilyError> {
    db.read_extension(key).map_err(|_| FamilyError::WrongType)?.ok_or(FamilyError::NoKey)
}

/// For a check before a write, which counts as no hit or miss.
fn peek<'a>(db: &'a Keyspace, key: &[u8]) -> Result<&'a StoredSeries, FamilyError> {
    db.peek(key).ok_or(FamilyError::NoKey)?.extension().map_err(|_| FamilyError::WrongType)
}

fn write<'a>(
    db: &'a mut Keyspace,
    key: &'a [u8],
) -> Result<WriteExtension<'a, StoredSeries>, FamilyError> {
    db.write_extension(key).map_err(|_| FamilyError::WrongType)?.ok_or(FamilyError::NoKey)
}
