//! `FromIterator`, `Extend` and equality for the collections.
//!
//! These traits take no limits, so they write with the default ones. Equality is of contents,
//! whatever the encodings.

use crate::dict::{Dict, Item};
use crate::hash::{Expiry, Field};
use crate::intset::Intset;
use crate::list::End;
use crate::listpack::{Element, Listpack};
use crate::sorted_set::Entry;
use crate::{
    Array, Hash, HashLimits, List, ListLimits, Set, SetLimits, SortedSet, SortedSetLimits,
};

macro_rules! collect_by_extending {
    ($($collection:ty),+) => {$(
        /// Collects whatever [`Extend`] takes, with the default limits.
        impl<T> FromIterator<T> for $collection
        where
            Self: Extend<T>,
        {
            fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
                let mut collection = Self::new();
                collection.extend(items);
                collection
            }
        }
    )+};
}

collect_by_extending!(Array, Hash, List, Set, SortedSet);

/// Pushes to the back, with the default limits.
impl<T: AsRef<[u8]>> Extend<T> for List {
    fn extend<I: IntoIterator<Item = T>>(&mut self, elements: I) {
        let limits = ListLimits::default();
        for element in elements {
            self.push(End::Back, &[element.as_ref()], limits);
        }
    }
}

/// Pushes to the back, with the default limits.
impl<'a> Extend<Element<'a>> for List {
    fn extend<I: IntoIterator<Item = Element<'a>>>(&mut self, elements: I) {
        self.extend(elements.into_iter().map(Element::text));
    }
}

impl PartialEq for List {
    fn eq(&self, other: &Self) -> bool {
        self.len() == other.len() && self.iter().eq(other)
    }
}

impl Eq for List {}

/// Inserts with the default limits.
impl<T: AsRef<[u8]>> Extend<T> for Set {
    fn extend<I: IntoIterator<Item = T>>(&mut self, members: I) {
        for member in members {
            self.insert(member.as_ref(), SetLimits::default());
        }
    }
}

/// Inserts with the default limits.
impl<'a> Extend<Element<'a>> for Set {
    fn extend<I: IntoIterator<Item = Element<'a>>>(&mut self, members: I) {
        self.extend(members.into_iter().map(Element::text));
    }
}

impl PartialEq for Set {
    fn eq(&self, other: &Self) -> bool {
        self.len() == other.len() && self.iter().all(|member| other.contains(member))
    }
}

impl Eq for Set {}

/// Sets each name to its value, without a deadline and with the default limits.
impl<N: AsRef<[u8]>, V: AsRef<[u8]>> Extend<(N, V)> for Hash {
    fn extend<I: IntoIterator<Item = (N, V)>>(&mut self, fields: I) {
        for (name, value) in fields {
            self.insert(name.as_ref(), value.as_ref(), HashLimits::default());
        }
    }
}

/// Copies fields and their deadlines, with the default limits.
impl<'a> Extend<Field<'a>> for Hash {
    fn extend<I: IntoIterator<Item = Field<'a>>>(&mut self, fields: I) {
        for Field { name, value, deadline_ms } in fields {
            let expiry = deadline_ms.map_or(Expiry::Never, Expiry::At);
            self.insert_with(&name.text(), &value.text(), expiry, HashLimits::default());
        }
    }
}

/// Equal hashes have the same names, values and deadlines.
impl PartialEq for Hash {
    fn eq(&self, other: &Self) -> bool {
        self.len() == other.len()
            && self.iter().all(|field| other.field(&field.name.text()) == Some(field))
    }
}

impl Eq for Hash {}

/// Gives each member its score, with the default limits. Panics if a score is NaN.
impl<M: AsRef<[u8]>> Extend<(M, f64)> for SortedSet {
    fn extend<I: IntoIterator<Item = (M, f64)>>(&mut self, members: I) {
        for (member, score) in members {
            self.insert(member.as_ref(), score, SortedSetLimits::default());
        }
    }
}

/// Copies members and their scores, with the default limits.
impl<'a> Extend<Entry<'a>> for SortedSet {
    fn extend<I: IntoIterator<Item = Entry<'a>>>(&mut self, entries: I) {
        self.extend(entries.into_iter().map(|entry| (entry.member().text(), entry.score())));
    }
}

impl PartialEq for SortedSet {
    fn eq(&self, other: &Self) -> bool {
        self.len() == other.len() && self.iter().eq(other)
    }
}

impl Eq for SortedSet {}

impl PartialEq for Entry<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.member() == other.member() && self.score() == other.score()
    }
}

/// A score is never NaN.
impl Eq for Entry<'_> {}

impl<'a> Extend<Element<'a>> for Listpack {
    fn extend<I: IntoIterator<Item = Element<'a>>>(&mut self, elements: I) {
        elements.into_iter().for_each(|element| self.push(element));
    }
}

impl PartialEq for Listpack {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other)
    }
}

impl Eq for Listpack {}

/// Sorts once, where inserting one by one would move the array for each integer.
impl Extend<i64> for Intset {
    fn extend<I: IntoIterator<Item = i64>>(&mut self, integers: I) {
        *self = self.iter().chain(integers).collect();
    }
}

impl PartialEq for Intset {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other)
    }
}

impl Eq for Intset {}

impl<T: Item> Extend<T> for Dict<T> {
    fn extend<I: IntoIterator<Item = T>>(&mut self, items: I) {
        for item in items {
            self.insert(item);
        }
    }
}
