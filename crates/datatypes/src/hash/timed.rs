//! The small form of a hash whose fields can expire, which Redis calls `listpackex`.
//!
//! ```text
//! | name | value | deadline in Unix ms, or 0 for none | name | ...
//! ```
//!
//! The earliest deadline comes first and fields without one last, so expiry cuts off the front.

use super::{Expiry, Field};
use crate::defrag::{Defragment, Mover};
use crate::listpack::{self, Element, InvalidListpack, Listpack, Position};

const NO_DEADLINE: i64 = 0;

#[derive(Clone)]
pub(super) struct Timed(Listpack);

#[inline]
pub(super) fn next_field<'a>(elements: &mut listpack::Iter<'a>) -> Option<Field<'a>> {
    let (name, value) = (elements.next()?, elements.next()?);
    let deadline_ms = elements.next()?.integer().filter(|&stored| stored != NO_DEADLINE);
    Some(Field { name, value, deadline_ms })
}

fn elements(field: Field<'_>) -> [Element<'_>; 3] {
    [field.name, field.value, field.deadline_ms.unwrap_or(NO_DEADLINE).into()]
}

fn rank(deadline_ms: Option<i64>) -> i64 {
    deadline_ms.unwrap_or(i64::MAX)
}

impl Timed {
    /// Packs fields that are in order already.
    pub(super) fn new<'a>(fields: impl IntoIterator<Item = Field<'a>>) -> Self {
        let mut pack = Listpack::new();
        pack.append(&fields.into_iter().flat_map(elements).collect::<Vec<_>>());
        Self(pack)
    }

    pub(super) fn checked(pack: Listpack) -> Result<Self, InvalidListpack> {
        let is_deadline = |stored| matches!(stored, Element::Integer(0..=super::MAX_DEADLINE_MS));
        if !pack.len().is_multiple_of(3)
            || !pack.iter().skip(2).step_by(3).all(is_deadline)
            || pack.has_duplicates(3)
        {
            return Err(InvalidListpack);
        }
        let timed = Self(pack);
        if timed.fields().is_sorted_by_key(|field| rank(field.deadline_ms)) {
            return Ok(timed);
        }
        let mut fields: Vec<_> = timed.fields().collect();
        fields.sort_by_key(|field| rank(field.deadline_ms));
        Ok(Self::new(fields))
    }

    #[inline]
    pub(super) fn pack(&self) -> &Listpack {
        &self.0
    }

    pub(super) fn fields(&self) -> impl Iterator<Item = Field<'_>> {
        let mut elements = self.0.iter();
        std::iter::from_fn(move || next_field(&mut elements))
    }

    #[inline]
    pub(super) fn find(&self, name: &[u8]) -> Option<(Position, Field<'_>)> {
        let position = self.0.find(name, 3)?;
        Some((position, next_field(&mut self.0.iter_from(position))?))
    }

    /// Says whether the field is new.
    pub(super) fn insert(&mut self, name: &[u8], value: &[u8], expiry: Expiry) -> bool {
        let old = self.find(name).map(|(position, field)| (position, field.deadline_ms));
        match (old, expiry) {
            (Some((position, _)), Expiry::Keep) | (Some((position, None)), Expiry::Never) => {
                self.0.replace(self.0.skip(position, 1), value);
            }
            _ => {
                old.inspect(|&(position, _)| self.0.remove(position, 3));
                let deadline_ms = expiry.applied_to(None);
                self.place(Field { name: name.into(), value: value.into(), deadline_ms });
            }
        }
        old.is_none()
    }

    /// Says whether the field exists.
    pub(super) fn set_deadline(&mut self, name: &[u8], deadline_ms: Option<i64>) -> bool {
        let Some((position, field)) = self.find(name) else { return false };
        if field.deadline_ms.is_some() || deadline_ms.is_some() {
            let value = field.value.to_vec();
            self.0.remove(position, 3);
            self.place(Field { name: name.into(), value: value[..].into(), deadline_ms });
        }
        true
    }

    pub(super) fn remove(&mut self, name: &[u8]) -> bool {
        self.0.find(name, 3).map(|position| self.0.remove(position, 3)).is_some()
    }

    pub(super) fn remove_front(&mut self, fields: usize) {
        self.0.remove(Position::START, 3 * fields);
    }

    /// A field goes before others that have the same deadline, and after others that have none.
    fn place(&mut self, field: Field<'_>) {
        let mut position = self.0.end();
        // A new deadline is usually the latest.
        let last_ms = self.0.iter().next_back().and_then(Element::integer);
        let is_latest = |at| last_ms.is_some_and(|last| last != NO_DEADLINE && last < at);
        if let Some(deadline_ms) = field.deadline_ms.filter(|&at| !is_latest(at)) {
            let mut rest = self.0.iter();
            position = Position::START;
            while next_field(&mut rest).is_some_and(|other| rank(other.deadline_ms) < deadline_ms) {
                position = rest.front_position();
            }
        }
        self.0.insert(position, &elements(field));
    }
}

impl Defragment for Timed {
    fn defragment(&mut self, cursor: u64, mover: &mut dyn Mover) -> u64 {
        self.0.defragment(cursor, mover)
    }
}
