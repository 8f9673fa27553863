//! Which series a query over labels covers, and which of their labels it shows.

use ruddle_dispatch::{Caller, States};
use ruddle_keyspace::Keyspace;
use ruddle_resp::Writer;

use super::{Words, reply};
use crate::keys::{Identity, Indexes, Matcher};
use crate::{FamilyError, StoredSeries};

const MOST_SELECTED_LABELS: usize = 50;
/// The keywords that end a list of labels.
const AFTER_LABELS: [&str; 9] = [
    "WITHLABELS",
    "AGGREGATION",
    "LIMIT",
    "FILTER",
    "FILTER_BY_VALUE",
    "FILTER_BY_TS",
    "COUNT",
    "GROUPBY",
    "REDUCE",
];

pub(super) struct Filter<'a>(Vec<Matcher<'a>>);

impl<'a> Filter<'a> {
    pub(super) fn parse(words: &[&'a [u8]]) -> Result<Self, FamilyError> {
        let matchers: Option<Vec<_>> = words.iter().map(|word| Matcher::parse(word)).collect();
        let matchers = matchers.ok_or(FamilyError::InvalidMatcher)?;
        let is_bounded = matchers.iter().any(|matcher| matcher.required_values().is_some());
        if is_bounded { Ok(Self(matchers)) } else { Err(FamilyError::NoPositiveMatcher) }
    }

    /// The matches that are this server's to show, expired or not.
    fn matches<'s>(&self, db: &Keyspace, states: &'s mut States) -> Vec<&'s Identity> {
        let mut found = states.get::<Indexes>().of(db.selected()).find(&self.0);
        let database = db.current();
        found.retain(|series| !database.hides_key(series.key()));
        found
    }

    /// The names of the matches that the caller may read, in order. A match tells of its labels.
    pub(super) fn keys<'s>(
        &self,
        db: &Keyspace,
        states: &'s mut States,
        caller: &dyn Caller,
    ) -> Vec<&'s [u8]> {
        let (readable, may_be_expired) = (caller.readable_keys(), db.current().expiring_keys() > 0);
        let keys = self.matches(db, states).into_iter().map(Identity::key);
        keys.filter(|key| readable.is_none_or(|readable| readable.contains(db.selected(), key)))
            .filter(|key| !may_be_expired || db.peek(key).is_some())
            .collect()
    }

    /// The matches in the order of their keys. It fails if the caller may not read one of them, since a sum over the
    /// rest would be taken for the whole.
    pub(super) fn series<'d>(
        &self,
        db: &'d Keyspace,
        states: &mut States,
        caller: &dyn Caller,
    ) -> Result<Vec<&'d StoredSeries>, FamilyError> {
        let matches = self.matches(db, states);
        if let Some(readable) = caller.readable_keys() {
            let is_forbidden =
                |key| !readable.contains(db.selected(), key) && db.peek(key).is_some();
            if matches.iter().map(|series| series.key()).any(is_forbidden) {
                return Err(FamilyError::UnreadableMatch);
            }
        }
        let mut series = Vec::with_capacity(matches.len());
        series.extend(
            matches.iter().filter_map(|it| db.read_extension::<StoredSeries>(it.key()).ok()?),
        );
        Ok(series)
    }
}

/// The labels that a reply has for each series.
#[derive(Clone, Copy)]
pub(super) enum ShownLabels<'a> {
    None,
    All,
    Selected(&'a [&'a [u8]]),
}

impl<'a> ShownLabels<'a> {
    pub(super) fn parse(words: Words<'a>) -> Result<Self, FamilyError> {
        let shows_all = words.has("WITHLABELS");
        let Some(rest) = words.after("SELECTED_LABELS") else {
            return Ok(if shows_all { Self::All } else { Self::None });
        };
        let is_label =
            |word: &&&[u8]| !AFTER_LABELS.iter().any(|it| word.eq_ignore_ascii_case(it.as_bytes()));
        match rest.iter().take_while(is_label).count() {
            0 => Err(FamilyError::NoSelectedLabels),
            count if count > MOST_SELECTED_LABELS => Err(FamilyError::TooManySelectedLabels),
            _ if shows_all => Err(FamilyError::AllAndSelectedLabels),
            count => Ok(Self::Selected(&rest[..count])),
        }
    }

    #[inline]
    pub(super) fn write(self, out: &mut Writer, series: &Identity) {
        match self {
            Self::None => reply::entries(out, 0),
            Self::All => {
                reply::entries(out, series.labels().count());
                series.labels().for_each(|[name, value]| reply::label(out, name, Some(value)));
            }
            Self::Selected(names) => {
                reply::entries(out, names.len());
                for &name in names {
                    // As in Redis, letter case does not matter here, unless that would pass over an exact match.
                    let exact = series.labels().find(|[own, _]| *own == name);
                    match exact
                        .or_else(|| series.labels().find(|[own, _]| own.eq_ignore_ascii_case(name)))
                    {
                        Some([name, value]) => reply::label(out, name, Some(value)),
                        None => reply::label(out, name, None),
                    }
                }
            }
        }
    }
}
