//! A set of strings, in the smallest of three forms that holds it.
//!
//! It starts as sorted integers, becomes a sequence of strings at its first member that is not an
//! integer, and a [`Dict`](dict::Dict) when it outgrows its [`SetLimits`]. It never goes back. The conversions fall where
//! Redis makes them, because the form shows in `OBJECT ENCODING` and in the order of members.
//!
//! ```
//! use ruddle_datatypes::Encoding;
//! use ruddle_datatypes::set::{Set, SetLimits};
//!
//! let mut tags = Set::new();
//! tags.insert(b"2026", SetLimits::default());
//! assert_eq!(tags.encoding(), Encoding::Intset);
//! tags.insert(b"rust", SetLimits::default());
//! assert_eq!(tags.encoding(), Encoding::Listpack);
//! assert!(tags.contains(2026));
//! ```

mod algebra;
mod integers;
mod table;
#[cfg(test)]
mod tests;

use std::fmt;

use self::integers::Integers;
use self::table::Table;
use crate::defrag::{Defragment, Mover};
use crate::dict::{self, KeyHash};
use crate::freeze::{Demand, Freeze, FrozenSummary};
use crate::intset::Intset;
use crate::listpack::{self, Element, InvalidListpack, Listpack};
use crate::pack::{self, Elements, Encoded, Pack};
use crate::{CompactString, Encoding, sample};

/// How large a set may grow in each compact form.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SetLimits {
    /// The most members of an intset.
    pub max_intset_entries: usize,
    /// The most members of a listpack.
    pub max_listpack_entries: usize,
    /// The longest member of a listpack, in bytes.
    pub max_listpack_value: usize,
}

impl SetLimits {
    /// There is a most, whatever the setting.
    fn intset_entries(self) -> usize {
        self.max_intset_entries.min(pack::MAX_COUNT - 1)
    }
}

impl Default for SetLimits {
    fn default() -> Self {
        Self { max_intset_entries: 512, max_listpack_entries: 128, max_listpack_value: 64 }
    }
}

/// A set of strings. See the [module](self) for its forms.
#[derive(Clone)]
pub struct Set(Form);

#[derive(Clone)]
enum Form {
    Integers(Integers),
    Packed(Pack),
    Table(Box<Table>),
}

impl Set {
    /// An empty set, which holds no memory.
    #[must_use]
    pub const fn new() -> Self {
        Self(Form::Integers(Integers::new()))
    }

    /// An empty set that is about to get `count` members.
    #[must_use]
    pub fn with_capacity(count: usize, limits: SetLimits) -> Self {
        let mut set = Self::new();
        if count > limits.intset_entries() {
            set.make_table(count);
        }
        set
    }

    /// Adopts a stored intset, converting it if it is over the limits.
    #[must_use]
    pub fn from_intset(integers: Intset, limits: SetLimits) -> Self {
        if integers.len() > limits.intset_entries() {
            let members = integers.iter().map(Element::Integer);
            return Self(Form::Table(Table::of(members, integers.len() + 1)));
        }
        Self(Form::Integers(Integers::from_intset(&integers)))
    }

    /// Adopts a stored listpack, converting it if it has too many members.
    ///
    /// # Errors
    /// If a member is there twice.
    pub fn from_listpack(pack: Listpack, limits: SetLimits) -> Result<Self, InvalidListpack> {
        let len = pack.len();
        if len > limits.max_listpack_entries || !pack::can_hold(pack.as_bytes().len(), len) {
            let table = Table::of(pack.iter(), len + 1);
            return (table.len() == len).then_some(Self(Form::Table(table))).ok_or(InvalidListpack);
        }
        let mut members = pack::Builder::new(len, pack.as_bytes().len());
        for member in pack.iter() {
            members.push(Encoded::new(member));
        }
        if members.elements().has_duplicates() {
            return Err(InvalidListpack);
        }
        Ok(Self(Form::Packed(Pack::concat(&[members.elements()]))))
    }

    /// The set as RDB stores it, if its encoding is `intset`.
    #[must_use]
    pub fn to_intset(&self) -> Option<Intset> {
        let mut bytes = Vec::new();
        self.write_intset(&mut bytes).then(|| Intset::from_bytes(&bytes).ok())?
    }

    /// The set as RDB stores it, if its encoding is `listpack`.
    #[must_use]
    pub fn to_listpack(&self) -> Option<Listpack> {
        Listpack::written_by(|out| self.write_listpack(out))
    }

    /// Adds the bytes of [`to_intset`](Self::to_intset) to `out`, and says whether there are any.
    #[doc(hidden)]
    pub fn write_intset(&self, out: &mut Vec<u8>) -> bool {
        let Form::Integers(integers) = &self.0 else { return false };
        integers.write_intset(out);
        true
    }

    /// Adds the bytes of [`to_listpack`](Self::to_listpack) to `out`, and says whether there are any.
    #[doc(hidden)]
    pub fn write_listpack(&self, out: &mut Vec<u8>) -> bool {
        let Form::Packed(pack) = &self.0 else { return false };
        listpack::Writer::write_all(out, pack.iter());
        true
    }

    /// The form that the set is in.
    #[must_use]
    pub fn encoding(&self) -> Encoding {
        match self.0 {
            Form::Integers(_) => Encoding::Intset,
            Form::Packed(_) => Encoding::Listpack,
            Form::Table(_) => Encoding::Hashtable,
        }
    }

    /// The number of members.
    #[inline]
    #[must_use]
    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Integers(integers) => integers.len(),
            Form::Packed(pack) => pack.len(),
            Form::Table(table) => table.len(),
        }
    }

    /// Whether there are no members.
    #[inline]
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The heap memory held.
    #[inline]
    #[must_use]
    pub fn heap_bytes(&self) -> usize {
        match &self.0 {
            Form::Integers(integers) => integers.0.heap_bytes(),
            Form::Packed(pack) => pack.heap_bytes(),
            Form::Table(table) => {
                crate::memory::size_class(size_of::<Table>()) + table.heap_bytes()
            }
        }
    }

    /// Whether `member` is in the set.
    #[inline]
    #[must_use]
    pub fn contains<'m>(&self, member: impl Into<Element<'m>>) -> bool {
        let member = member.into();
        match &self.0 {
            Form::Integers(integers) => {
                member.integer().is_some_and(|it| integers.search(it).is_ok())
            }
            Form::Packed(pack) => pack.iter().index_of(member).is_some(),
            Form::Table(table) => table.contains(&member.text()),
        }
    }

    /// Adds `member`, and says whether it is new.
    #[inline]
    pub fn insert<'m>(&mut self, member: impl Into<Element<'m>>, limits: SetLimits) -> bool {
        match &mut self.0 {
            Form::Table(table) => table.insert(&member.into().text()),
            _ => self.insert_compact(member.into(), limits),
        }
    }

    /// Adds `members`, and says how many are new. More members than a compact form takes convert
    /// the set at once, even if they turn out to be repeats.
    #[inline]
    pub fn insert_all(&mut self, members: &[&[u8]], limits: SetLimits) -> usize {
        match (&self.0, members) {
            (Form::Table(_), _) | (_, []) => {}
            (_, [first, ..]) => self.prepare_for(first, members.len(), limits),
        }
        let mut added = 0;
        for batch in members.chunks(dict::PREFETCH_BATCH) {
            if let (Form::Table(table), [_, _, ..]) = (&self.0, batch) {
                table.prefetch_keys(batch.iter().copied());
            }
            added += batch.iter().filter(|&&member| self.insert(member, limits)).count();
        }
        added
    }

    /// Removes `member`, and says whether it was there.
    pub fn remove<'m>(&mut self, member: impl Into<Element<'m>>) -> bool {
        let member = member.into();
        match &mut self.0 {
            Form::Integers(integers) => {
                let index = member.integer().and_then(|it| integers.search(it).ok());
                index.map(|index| integers.remove_at(index)).is_some()
            }
            Form::Packed(pack) => {
                pack.iter().index_of(member).map(|at| pack.remove(at..at + 1)).is_some()
            }
            Form::Table(table) => table.remove(&member.text()),
        }
    }

    /// Removes up to `count` members at random, showing each to `removed`.
    pub fn pop(&mut self, count: usize, mut removed: impl FnMut(Element<'_>)) {
        let len = self.len();
        let mut choose = sample::chooser(count.min(len), len);
        let mut keep = |member: Element<'_>| choose().then(|| removed(member)).is_none();
        match &mut self.0 {
            Form::Integers(integers) if count == 1 && len > 0 => {
                let index = fastrand::usize(..len);
                removed(integers.get(index).into());
                integers.remove_at(index);
            }
            Form::Packed(pack) if count == 1 && len > 0 => {
                let index = fastrand::usize(..len);
                removed(pack.iter().get(index));
                pack.remove(index..index + 1);
            }
            Form::Integers(integers) => integers.retain(|member| keep(member.into())),
            Form::Packed(pack) => {
                let chosen = pack.iter().enumerate().filter(|&(_, member)| !keep(member));
                *pack = pack.without(&chosen.map(|(index, _)| index).collect::<Vec<_>>());
            }
            Form::Table(table) => {
                (0..count.min(len)).for_each(|_| table.remove_random(&mut removed));
            }
        }
    }

    /// The members: ascending in an intset, oldest first in a listpack, else in no useful order.
    #[must_use]
    pub fn iter(&self) -> Iter<'_> {
        Iter(match &self.0 {
            Form::Integers(integers) => Walk::Integers(integers.iter()),
            Form::Packed(pack) => Walk::Packed(pack.iter()),
            Form::Table(table) => Walk::Table(table.iter()),
        })
    }

    /// Visits a few members, or all of a compact set, and returns the next cursor. A scan starts
    /// and ends at 0, with the guarantees of [`Dict::scan`](dict::Dict::scan).
    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(Element<'a>)) -> u64 {
        if let Form::Table(table) = &self.0 {
            return table.scan(cursor, |member| visit(member.into()));
        }
        self.iter().for_each(visit);
        0
    }

    /// One member at random.
    #[must_use]
    pub fn random(&self) -> Option<Element<'_>> {
        let index = || fastrand::choice(0..self.len());
        match &self.0 {
            Form::Integers(integers) => Some(integers.get(index()?).into()),
            Form::Packed(pack) => Some(pack.iter().get(index()?)),
            Form::Table(table) => table.random().map(Element::Bytes),
        }
    }

    /// Members at random, with repeats, and without end unless the set is empty.
    pub fn draws(&self) -> impl Iterator<Item = Element<'_>> {
        let listed = if let Form::Packed(pack) = &self.0 { Some(pack.iter()) } else { None };
        sample::repeating(|| self.random(), listed)
    }

    /// Up to `count` different members at random.
    #[must_use]
    pub fn sample(&self, count: usize) -> Vec<Element<'_>> {
        match &self.0 {
            Form::Table(table) => {
                sample::from_dict(table, count).into_iter().map(Element::Bytes).collect()
            }
            _ => sample::from_walk(self.iter(), count),
        }
    }

    /// The first of two steps that load `member` into the cache. Take each step for a whole batch
    /// before the next, so that the misses overlap.
    #[doc(hidden)]
    #[inline]
    pub fn prefetch_bucket(&self, member: &[u8]) -> KeyHash {
        match &self.0 {
            Form::Integers(integers) => integers.0.prefetch(),
            Form::Packed(pack) => pack.0.prefetch(),
            Form::Table(table) => {
                let hash = table.hash(member);
                table.prefetch_bucket(hash);
                return hash;
            }
        }
        KeyHash::default()
    }

    /// The second step, given what [`prefetch_bucket`](Self::prefetch_bucket) returned.
    #[doc(hidden)]
    #[inline]
    pub fn prefetch_item(&self, hash: KeyHash) {
        if let Form::Table(table) = &self.0 {
            table.prefetch_item(hash);
        }
    }

    fn prepare_for(&mut self, first: &[u8], count: usize, limits: SetLimits) {
        if self.is_empty()
            && (count > limits.intset_entries() || Element::from(first).integer().is_none())
        {
            self.0 = Form::Packed(Pack::new());
        }
        match self.0 {
            Form::Integers(_) if count > limits.intset_entries() => _ = self.make_table(count),
            Form::Packed(_) if count > limits.max_listpack_entries => _ = self.make_table(count),
            _ => {}
        }
    }

    fn insert_compact(&mut self, member: Element<'_>, limits: SetLimits) -> bool {
        if let Form::Integers(integers) = &mut self.0 {
            if let Some(integer) = member.integer() {
                let added = integers.insert(integer);
                if added && integers.len() > limits.intset_entries() {
                    self.make_table(0);
                }
                return added;
            }
            let fits = |it: i64| Element::from(it).text().len() <= limits.max_listpack_value;
            let len = integers.len();
            if len < limits.max_listpack_entries && integers.iter().all(fits) {
                self.0 = Form::Packed(integers.iter().map(Element::Integer).collect());
            }
        }
        let text = member.text();
        if let Form::Packed(pack) = &mut self.0 {
            if pack.iter().index_of(member).is_some() {
                return false;
            }
            if pack.len() < limits.max_listpack_entries
                && text.len() <= limits.max_listpack_value
                && pack.0.has_room_for(1, text.len())
            {
                pack.insert_one(pack.len(), member);
                return true;
            }
        }
        self.make_table(0).insert(&text)
    }

    #[cold]
    fn make_table(&mut self, capacity: usize) -> &mut Table {
        self.0 = Form::Table(Table::of(self.iter(), capacity.max(self.len() + 1)));
        let Form::Table(table) = &mut self.0 else { unreachable!("the form was just set") };
        table
    }
}

impl Default for Set {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Set {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.iter().map(Element::text)).finish()
    }
}

impl<'a> IntoIterator for &'a Set {
    type Item = Element<'a>;
    type IntoIter = Iter<'a>;

    fn into_iter(self) -> Iter<'a> {
        self.iter()
    }
}

/// The members of a set.
#[derive(Clone)]
pub struct Iter<'a>(Walk<'a>);

#[derive(Clone)]
enum Walk<'a> {
    Integers(integers::Iter<'a>),
    Packed(Elements<'a>),
    Table(dict::Iter<'a, CompactString>),
}

impl<'a> Iterator for Iter<'a> {
    type Item = Element<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Element<'a>> {
        match &mut self.0 {
            Walk::Integers(integers) => integers.next().map(Element::Integer),
            Walk::Packed(members) => members.next(),
            Walk::Table(members) => members.next().map(Element::Bytes),
        }
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        match &self.0 {
            Walk::Integers(integers) => integers.size_hint(),
            Walk::Packed(members) => members.size_hint(),
            Walk::Table(members) => members.size_hint(),
        }
    }
}

impl ExactSizeIterator for Iter<'_> {}

impl Freeze for Set {
    type Member<'a> = Element<'a>;

    fn freeze(&mut self) -> bool {
        let Form::Table(large) = &mut self.0 else { return false };
        large.freeze();
        true
    }

    #[inline]
    fn frozen(&self) -> Option<FrozenSummary> {
        if let Form::Table(large) = &self.0 { large.frozen() } else { None }
    }

    #[inline]
    fn read_frozen(&mut self, visit: impl FnMut(Self::Member<'_>) -> Demand) -> bool {
        if let Form::Table(large) = &mut self.0 { large.read_frozen(visit) } else { false }
    }

    fn thaw(&mut self) -> Option<Box<dyn Send>> {
        if let Form::Table(large) = &mut self.0 { large.thaw() } else { None }
    }
}

impl Defragment for Set {
    fn defragment(&mut self, cursor: u64, mover: &mut dyn Mover) -> u64 {
        match &mut self.0 {
            Form::Integers(Integers(buffer)) | Form::Packed(Pack(buffer)) => {
                buffer.offer(mover);
                0
            }
            Form::Table(table) => {
                if cursor == 0 {
                    mover.offer_box(table);
                }
                table.defragment(cursor, mover)
            }
        }
    }
}
