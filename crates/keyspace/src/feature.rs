//! What a value may hold that older file formats cannot.
//!
//! Each database counts its values by feature, so a snapshot knows at its cut which format it needs.

use ruddle_datatypes::Stream;

use crate::value::Form;
use crate::{EntryRef, Keyspace};

/// In the order in which formats gained them: one that holds a feature holds those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Feature {
    /// A hash field with a deadline.
    FieldExpiry,
    /// A stream that has had an idempotent producer, or has limits for them.
    Idempotency,
    /// A stream's pending entry without an owner.
    ReleasedEntries,
    /// An array.
    Array,
}

impl Feature {
    pub(crate) const ALL: [Self; 4] =
        [Self::FieldExpiry, Self::Idempotency, Self::ReleasedEntries, Self::Array];

    /// The newest feature that a stream uses.
    #[inline]
    #[must_use]
    pub fn of_stream(stream: &Stream) -> Option<Self> {
        if stream.released_len() > 0 {
            Some(Self::ReleasedEntries)
        } else {
            stream.idempotency().map(|_| Self::Idempotency)
        }
    }
}

impl EntryRef<'_> {
    /// The newest feature that the value uses.
    #[inline]
    #[must_use]
    pub fn feature(self) -> Option<Feature> {
        match self.stored() {
            Some(stream) => Feature::of_stream(stream),
            None if self.form() == Form::Array => Some(Feature::Array),
            None => self.field_deadline().map(|_| Feature::FieldExpiry),
        }
    }
}

impl Keyspace {
    /// The newest feature that any value uses.
    #[must_use]
    pub fn newest_feature(&self) -> Option<Feature> {
        let is_used =
            |&feature: &Feature| self.databases().any(|(_, db)| db.values_with(feature) > 0);
        Feature::ALL.into_iter().rfind(is_used)
    }
}
