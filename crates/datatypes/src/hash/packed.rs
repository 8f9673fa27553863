//! The small form of a hash without deadlines: a [`Pack`], in the order that the fields came.
//!
//! ```text
//! own names:    | name | name | ... | value | value | ... |
//! shared names: | pointer to the names | value | value | ... |
//! ```
//!
//! The names stand together, so that a lookup passes no value, and sharing them is a copy.

use std::mem;
use std::sync::Arc;

use super::names::{MAX_NAMES, NameTable, Names};
use crate::defrag::Mover;
use crate::listpack::{Element, Listpack};
use crate::pack::{Builder, Elements, Encoded, Pack};

#[derive(Clone)]
pub(super) enum Packed {
    /// The names are its own, and have changed since a [`NameTable`] last saw them.
    Changed(Pack),
    Own(Pack),
    /// The values of as many names from the start of the list.
    Shared(Pack<Option<Arc<Names>>>),
}

#[inline]
fn shared_names(values: &Pack<Option<Arc<Names>>>) -> Elements<'_> {
    values.0.header().and_then(Option::as_deref).map(Names::iter).unwrap_or_default()
}

/// Evaluates `$body` with `$pack` as the pack of any form.
macro_rules! with_pack {
    ($packed:expr, $pack:ident => $body:expr) => {
        match $packed {
            Packed::Changed($pack) | Packed::Own($pack) => $body,
            Packed::Shared($pack) => $body,
        }
    };
}

impl Packed {
    pub(super) const fn new() -> Self {
        Self::Own(Pack::new())
    }

    /// Packs `len` fields at once, unless a name is there twice.
    pub(super) fn of<'a>(
        len: usize,
        fields: impl Iterator<Item = (Element<'a>, Element<'a>)>,
    ) -> Option<Self> {
        let mut elements = vec![Encoded::new(0); 2 * len];
        for (index, (name, value)) in fields.enumerate() {
            (elements[index], elements[len + index]) = (Encoded::new(name), Encoded::new(value));
        }
        let pack = Pack::of(&elements);
        (!pack.iter().slice(0..len).has_duplicates()).then_some(Self::Changed(pack))
    }

    /// As [`of`](Self::of), in one pass over a listpack of names and values.
    pub(super) fn of_listpack(pack: &Listpack) -> Option<Self> {
        let (len, bytes) = (pack.len() / 2, pack.as_bytes().len());
        let (mut names, mut values) = (Builder::new(len, bytes), Builder::new(len, bytes));
        for (name, value) in pack.iter().pairs() {
            names.push(Encoded::new(name));
            values.push(Encoded::new(value));
        }
        let runs = [names.elements(), values.elements()];
        (!runs[0].has_duplicates()).then(|| Self::Changed(Pack::concat(&runs)))
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        match self {
            Self::Changed(pack) | Self::Own(pack) => pack.len() / 2,
            Self::Shared(values) => values.len(),
        }
    }

    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        with_pack!(self, pack => pack.heap_bytes())
    }

    #[inline]
    pub(super) fn has_room_for(&self, fields: usize, bytes: usize) -> bool {
        with_pack!(self, pack => pack.0.has_room_for(2 * fields, bytes))
    }

    #[inline]
    pub(super) fn prefetch(&self) {
        with_pack!(self, pack => pack.0.prefetch());
    }

    pub(super) fn offer(&mut self, mover: &mut dyn Mover) {
        with_pack!(self, pack => pack.0.offer(mover));
    }

    #[inline]
    pub(super) fn names_and_values(&self) -> (Elements<'_>, Elements<'_>) {
        match self {
            Self::Changed(pack) | Self::Own(pack) => pack.iter().split_at(pack.len() / 2),
            Self::Shared(values) => (shared_names(values).slice(0..values.len()), values.iter()),
        }
    }

    /// A run that starts with the names.
    #[inline]
    fn names_onward(&self) -> Elements<'_> {
        match self {
            Self::Changed(pack) | Self::Own(pack) => pack.iter(),
            Self::Shared(values) => shared_names(values),
        }
    }

    #[inline]
    pub(super) fn index_of(&self, name: &[u8]) -> Option<usize> {
        self.names_onward().index_among(self.len(), Encoded::new(name))
    }

    #[inline]
    pub(super) fn name(&self, index: usize) -> Element<'_> {
        self.names_onward().get(index)
    }

    #[inline]
    pub(super) fn value(&self, index: usize) -> Element<'_> {
        let len = self.len();
        with_pack!(self, pack => pack.iter().get(pack.len() - len + index))
    }

    #[inline]
    pub(super) fn set_value(&mut self, index: usize, value: Element<'_>) {
        let len = self.len();
        with_pack!(self, pack => pack.replace(pack.len() - len + index, value));
    }

    /// Says whether the field is new.
    #[inline]
    pub(super) fn insert(&mut self, name: &[u8], value: &[u8]) -> bool {
        let len = self.len();
        if let Self::Shared(values) = self
            && let names = shared_names(values)
            && len < names.len()
            && names.get(len) == name.into()
        {
            values.insert_one(len, value);
            return true;
        }
        if let Some(index) = self.index_of(name) {
            self.set_value(index, value.into());
            return false;
        }
        self.change_names(|pack| {
            pack.insert_and_append(len, Encoded::new(name), Encoded::new(value))
        });
        true
    }

    pub(super) fn remove(&mut self, name: &[u8]) -> bool {
        let (Some(index), len) = (self.index_of(name), self.len()) else { return false };
        match self {
            Self::Shared(values) if index + 1 == len => values.remove(index..len),
            _ => self.change_names(|pack| {
                pack.remove(len + index..len + index + 1);
                pack.remove(index..index + 1);
            }),
        }
        true
    }

    #[inline]
    fn change_names(&mut self, change: impl FnOnce(&mut Pack)) {
        let mut pack = match self {
            Self::Changed(pack) | Self::Own(pack) => mem::replace(pack, Pack::new()),
            Self::Shared(_) => Pack::concat(&<[_; 2]>::from(self.names_and_values())),
        };
        change(&mut pack);
        *self = Self::Changed(pack);
    }

    #[inline]
    pub(super) fn share_names(&mut self, table: &mut NameTable, key: &[u8]) {
        if let Self::Changed(pack) = self {
            *self = Self::shared_or_own(mem::replace(pack, Pack::new()), table, key);
        }
    }

    fn shared_or_own(pack: Pack, table: &mut NameTable, key: &[u8]) -> Self {
        if pack.len() > 2 * MAX_NAMES || !table.wants_offer() {
            return Self::Own(pack);
        }
        let (names, values) = pack.iter().split_at(pack.len() / 2);
        let Some(list) = table.find_or_learn(&names, key) else { return Self::Own(pack) };
        let mut values = Pack::concat(&[values]);
        *values.0.header_mut().expect("names that are worth sharing have values") = Some(list);
        Self::Shared(values)
    }
}
