//! A map of strings to strings, each field of which may have a deadline.
//!
//! It starts as its names and values in one allocation, becomes a [`Listpack`] with a third element
//! for each field at its first deadline, and becomes a [`dict`] when it outgrows its [`HashLimits`].
//! It never goes back.
//!
//! A hash has no clock. A field stays until [`Hash::remove_expired`] takes it, and
//! [`Hash::next_deadline`] tells when that is worth calling.
//!
//! ```
//! use ruddle_datatypes::hash::{Expiry, Hash, HashLimits};
//!
//! let mut session = Hash::new();
//! session.insert(b"user", b"ada", HashLimits::default());
//! session.insert_with(b"token", b"f00d", Expiry::At(1_000), HashLimits::default());
//! assert_eq!(session.next_deadline(), Some(1_000));
//! session.remove_expired(1_001, usize::MAX, |name| assert_eq!(name, b"token"));
//! assert_eq!(session.len(), 1);
//! ```

mod field;
mod names;
mod packed;
mod table;
#[cfg(test)]
mod tests;
mod timed;

use std::fmt;

use field::Walk;
pub use field::{Expiry, Field, Iter};
#[doc(hidden)]
pub use names::NameTable;
use packed::Packed;
use table::{StoredRef, Table};
use timed::Timed;

use crate::defrag::{Defragment, Mover};
use crate::dict::{self, KeyHash};
use crate::freeze::{Demand, Freeze, FrozenSummary};
use crate::listpack::{self, Element, InvalidListpack, Listpack};
use crate::{Encoding, pack, sample};

/// The latest deadline that a field can have: Redis keeps them in 48 bits.
pub const MAX_DEADLINE_MS: i64 = (1 << 48) - 1;

/// The latest deadline that Redis accepts in a command, in the year 4199.
pub const MAX_SETTABLE_DEADLINE_MS: i64 = (1 << 46) - 1;

/// How large a hash may grow as a listpack.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct HashLimits {
    /// The most fields.
    pub max_listpack_entries: usize,
    /// The longest name or value, in bytes.
    pub max_listpack_value: usize,
}

impl Default for HashLimits {
    fn default() -> Self {
        Self { max_listpack_entries: 512, max_listpack_value: 64 }
    }
}

/// A map of fields. See the [module](self) for its forms.
#[derive(Clone)]
pub struct Hash(Form);

#[derive(Clone)]
enum Form {
    Packed(Packed),
    Timed(Timed),
    Table(Box<Table>),
}

impl Hash {
    /// An empty hash, which holds no memory.
    #[must_use]
    pub const fn new() -> Self {
        Self(Form::Packed(Packed::new()))
    }

    /// An empty hash that is about to get `count` fields.
    #[must_use]
    pub fn with_capacity(count: usize, limits: HashLimits) -> Self {
        let mut hash = Self::new();
        hash.reserve(count, limits);
        hash
    }

    /// Adopts a stored listpack of names and values, converting it if it has too many fields.
    ///
    /// # Errors
    /// If a name is there twice or has no value.
    pub fn from_listpack(pack: Listpack, limits: HashLimits) -> Result<Self, InvalidListpack> {
        let (len, mut fields) = (pack.len() / 2, pack.iter().pairs());
        if !pack.len().is_multiple_of(2) {
            return Err(InvalidListpack);
        }
        if len <= limits.max_listpack_entries && pack::can_hold(pack.as_bytes().len(), 2 * len) {
            return Packed::of_listpack(&pack).map(Form::Packed).map(Self).ok_or(InvalidListpack);
        }
        let mut table = Box::new(Table::with_capacity(len));
        let is_distinct =
            fields.all(|(name, value)| table.insert(&name.text(), &value.text(), Expiry::Never));
        is_distinct.then_some(Self(Form::Table(table))).ok_or(InvalidListpack)
    }

    /// Adopts a stored listpack of names, values and deadlines (0 for none), converting it if it
    /// has too many fields.
    ///
    /// # Errors
    /// If a name is there twice, or lacks a value or a valid deadline.
    pub fn from_listpack_ex(pack: Listpack, limits: HashLimits) -> Result<Self, InvalidListpack> {
        let mut hash = Self(Form::Timed(Timed::checked(pack)?));
        hash.reserve(hash.len(), limits);
        Ok(hash)
    }

    /// A compact hash as RDB stores it. [`encoding`](Self::encoding) tells if that has deadlines.
    #[must_use]
    pub fn to_listpack(&self) -> Option<Listpack> {
        Listpack::written_by(|out| self.write_listpack(out))
    }

    /// Adds the bytes of [`to_listpack`](Self::to_listpack) to `out`, and says whether there are any.
    #[doc(hidden)]
    pub fn write_listpack(&self, out: &mut Vec<u8>) -> bool {
        match &self.0 {
            Form::Packed(packed) => {
                let ((names, values), mut writer) =
                    (packed.names_and_values(), listpack::Writer::new(out));
                for (name, value) in names.zip(values) {
                    writer.push(name);
                    writer.push(value);
                }
                writer.finish();
            }
            Form::Timed(timed) => out.extend_from_slice(timed.pack().as_bytes()),
            Form::Table(_) => return false,
        }
        true
    }

    /// If the names of a small hash have changed, leaves them to `table` where other hashes have the
    /// same. `key` tells this hash from those.
    #[doc(hidden)]
    #[inline]
    pub fn share_names(&mut self, table: &mut NameTable, key: &[u8]) {
        if let Form::Packed(packed) = &mut self.0 {
            packed.share_names(table, key);
        }
    }

    #[inline]
    fn is_compact(&self) -> bool {
        !matches!(self.0, Form::Table(_))
    }

    /// The form that the hash is in.
    #[must_use]
    pub fn encoding(&self) -> Encoding {
        match self.0 {
            Form::Packed(_) => Encoding::Listpack,
            Form::Timed(_) => Encoding::ListpackEx,
            Form::Table(_) => Encoding::Hashtable,
        }
    }

    /// The number of fields.
    #[inline]
    #[must_use]
    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Packed(packed) => packed.len(),
            Form::Timed(timed) => timed.pack().len() / 3,
            Form::Table(table) => table.fields().len(),
        }
    }

    /// Whether there are no fields.
    #[inline]
    #[must_use]
    pub fn is_empty(&self) -> bool {
        match &self.0 {
            Form::Timed(timed) => timed.pack().is_empty(),
            _ => self.len() == 0,
        }
    }

    /// The heap memory held, apart from names that a server shares between hashes. The share of a large hash's index of deadlines is an estimate.
    #[inline]
    #[must_use]
    pub fn heap_bytes(&self) -> usize {
        match &self.0 {
            Form::Packed(packed) => packed.heap_bytes(),
            Form::Timed(timed) => timed.pack().heap_bytes(),
            Form::Table(table) => table.heap_bytes(),
        }
    }

    /// The field called `name`.
    #[inline]
    #[must_use]
    pub fn field(&self, name: &[u8]) -> Option<Field<'_>> {
        match &self.0 {
            Form::Packed(packed) => {
                let index = packed.index_of(name)?;
                Some(Field::lasting((packed.name(index), packed.value(index))))
            }
            Form::Timed(timed) => timed.find(name).map(|(_, field)| field),
            Form::Table(table) => table.fields().get(name).map(StoredRef::field),
        }
    }

    /// The value of the field called `name`.
    #[inline]
    #[must_use]
    pub fn get(&self, name: &[u8]) -> Option<Element<'_>> {
        match &self.0 {
            Form::Packed(packed) => packed.index_of(name).map(|index| packed.value(index)),
            _ => self.field(name).map(|field| field.value),
        }
    }

    /// Whether there is a field called `name`.
    #[inline]
    #[must_use]
    pub fn contains(&self, name: &[u8]) -> bool {
        match &self.0 {
            Form::Packed(packed) => packed.index_of(name).is_some(),
            _ => self.field(name).is_some(),
        }
    }

    /// Converts a compact hash at once if `count` fields alone are more than it takes.
    #[inline]
    pub fn reserve(&mut self, count: usize, limits: HashLimits) {
        if count > limits.max_listpack_entries && self.is_compact() {
            self.make_table(count);
        }
    }

    /// Sets a field, without a deadline, and says whether it is new.
    #[inline]
    pub fn insert(&mut self, name: &[u8], value: &[u8], limits: HashLimits) -> bool {
        self.insert_with(name, value, Expiry::Never, limits)
    }

    /// Sets a field, and says whether it is new.
    #[inline]
    pub fn insert_with(
        &mut self,
        name: &[u8],
        value: &[u8],
        expiry: Expiry,
        limits: HashLimits,
    ) -> bool {
        match &mut self.0 {
            Form::Table(table) => table.insert(name, value, expiry),
            _ => self.insert_compact(name, value, expiry, limits),
        }
    }

    /// Sets a field for each name and value of `pairs`, and says how many are new.
    #[inline]
    pub fn insert_all(
        &mut self,
        pairs: &[[&[u8]; 2]],
        expiry: Expiry,
        limits: HashLimits,
    ) -> usize {
        self.reserve(pairs.len(), limits);
        if pairs.len() > 1 && !matches!(expiry, Expiry::At(_)) && self.fill(pairs, limits) {
            return pairs.len();
        }
        let mut added = 0;
        for batch in pairs.chunks(dict::PREFETCH_BATCH) {
            if let (Form::Table(table), [_, _, ..]) = (&self.0, batch) {
                table.fields().prefetch_keys(batch.iter().map(|&[name, _]| name));
            }
            for [name, value] in batch {
                added += usize::from(self.insert_with(name, value, expiry, limits));
            }
        }
        added
    }

    /// Shows `decide` the value of a field, and stores the integer that it returns. The field keeps
    /// its deadline.
    ///
    /// # Errors
    /// That of `decide`, and then nothing has changed.
    #[inline]
    pub fn update_integer<E>(
        &mut self,
        name: &[u8],
        limits: HashLimits,
        decide: impl FnOnce(Option<Element<'_>>) -> Result<i64, E>,
    ) -> Result<i64, E> {
        const LONGEST_INTEGER: usize = "-9223372036854775808".len();
        if let Form::Packed(packed) = &mut self.0
            && name.len().max(LONGEST_INTEGER) <= limits.max_listpack_value
            && packed.len() <= limits.max_listpack_entries
            && packed.has_room_for(0, LONGEST_INTEGER)
            && let Some(index) = packed.index_of(name)
        {
            let integer = decide(Some(packed.value(index)))?;
            packed.set_value(index, integer.into());
            return Ok(integer);
        }
        let integer = decide(self.get(name))?;
        self.insert_with(name, &Element::from(integer).text(), Expiry::Keep, limits);
        Ok(integer)
    }

    /// Removes a field, and says whether it was there.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        match &mut self.0 {
            Form::Packed(packed) => packed.remove(name),
            Form::Timed(timed) => timed.remove(name),
            Form::Table(table) => table.remove(name),
        }
    }

    /// Moves a small hash to a form that can hold deadlines, as setting one would.
    #[doc(hidden)]
    pub fn allow_deadlines(&mut self) {
        if let Form::Packed(_) = self.0 {
            self.0 = Form::Timed(Timed::new(self.iter()));
        }
    }

    /// Gives a field a deadline, as [`Expiry::At`] does, or takes it away. Says whether the field
    /// exists.
    pub fn set_deadline(&mut self, name: &[u8], deadline_ms: Option<i64>) -> bool {
        let deadline_ms = deadline_ms.and_then(|at| Expiry::At(at).applied_to(None));
        if deadline_ms.is_some() {
            self.allow_deadlines();
        }
        match &mut self.0 {
            Form::Packed(packed) => packed.index_of(name).is_some(),
            Form::Timed(timed) => timed.set_deadline(name, deadline_ms),
            Form::Table(table) => table.set_deadline(name, deadline_ms),
        }
    }

    /// The earliest deadline of any field, in Unix milliseconds, found without a search.
    #[inline]
    #[must_use]
    pub fn next_deadline(&self) -> Option<i64> {
        match &self.0 {
            Form::Packed(_) => None,
            Form::Timed(timed) => timed.fields().next()?.deadline_ms,
            Form::Table(table) => table.next_deadline(),
        }
    }

    /// How many fields have deadlines before `now_ms`, which is also what it costs.
    #[must_use]
    pub fn count_expired(&self, now_ms: i64) -> usize {
        match &self.0 {
            Form::Packed(_) => 0,
            Form::Timed(timed) => timed.fields().take_while(|it| it.is_expired(now_ms)).count(),
            Form::Table(table) => table.count_expired(now_ms),
        }
    }

    /// Removes up to `limit` fields whose deadlines are before `now_ms`, earliest first, showing
    /// each name to `removed`. Returns how many, which is also what it costs.
    pub fn remove_expired(
        &mut self,
        now_ms: i64,
        limit: usize,
        mut removed: impl FnMut(&[u8]),
    ) -> usize {
        match &mut self.0 {
            Form::Packed(_) => 0,
            Form::Timed(timed) => {
                let expired = timed.fields().take_while(|field| field.is_expired(now_ms));
                let count =
                    expired.take(limit).inspect(|field| removed(&field.name.text())).count();
                timed.remove_front(count);
                count
            }
            Form::Table(table) => {
                let mut count = 0;
                while count < limit && table.next_deadline().is_some_and(|at| at < now_ms) {
                    table.remove_earliest(&mut removed);
                    count += 1;
                }
                count
            }
        }
    }

    /// The fields. A compact hash gives them by deadline and then oldest first.
    #[must_use]
    pub fn iter(&self) -> Iter<'_> {
        let walk = match &self.0 {
            Form::Packed(packed) => {
                let (names, values) = packed.names_and_values();
                Walk::Packed { names, values }
            }
            Form::Timed(timed) => Walk::Timed(timed.pack().iter()),
            Form::Table(table) => Walk::Table(table.fields().iter()),
        };
        Iter { walk, left: self.len() }
    }

    /// Visits a few fields, or all of a compact hash, and returns the next cursor. A scan starts
    /// and ends at 0, with the guarantees of [`Dict::scan`](dict::Dict::scan).
    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(Field<'a>)) -> u64 {
        if let Form::Table(table) = &self.0 {
            return table.fields().scan(cursor, |stored| visit(stored.field()));
        }
        self.iter().for_each(visit);
        0
    }

    /// One field at random.
    #[must_use]
    pub fn random(&self) -> Option<Field<'_>> {
        match &self.0 {
            Form::Table(table) => table.fields().random().map(StoredRef::field),
            Form::Packed(packed) => {
                let index = fastrand::choice(0..packed.len())?;
                Some(Field::lasting((packed.name(index), packed.value(index))))
            }
            Form::Timed(_) => self.iter().nth(fastrand::choice(0..self.len())?),
        }
    }

    /// Fields at random, with repeats, and without end unless the hash is empty.
    pub fn draws(&self) -> impl Iterator<Item = Field<'_>> {
        sample::repeating(|| self.random(), self.is_compact().then(|| self.iter()))
    }

    /// Up to `count` different fields at random.
    #[must_use]
    pub fn sample(&self, count: usize) -> Vec<Field<'_>> {
        match &self.0 {
            Form::Table(table) => {
                sample::from_dict(table.fields(), count).into_iter().map(StoredRef::field).collect()
            }
            _ => sample::from_walk(self.iter(), count),
        }
    }

    /// The first of two steps that load a field into the cache. Take each step for a whole batch
    /// before the next, so that the misses overlap.
    #[doc(hidden)]
    #[inline]
    pub fn prefetch_bucket(&self, name: &[u8]) -> KeyHash {
        match &self.0 {
            Form::Packed(packed) => packed.prefetch(),
            Form::Timed(timed) => timed.pack().prefetch(),
            Form::Table(table) => {
                let hash = table.fields().hash(name);
                table.fields().prefetch_bucket(hash);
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
            table.fields().prefetch_item(hash);
        }
    }

    /// Packs the first fields of a hash all at once, if they are distinct and within the limits.
    fn fill(&mut self, pairs: &[[&[u8]; 2]], limits: HashLimits) -> bool {
        let Form::Packed(packed) = &mut self.0 else { return false };
        let lengths = || pairs.as_flattened().iter().map(|text| text.len());
        let fits = packed.len() == 0
            && lengths().all(|len| len <= limits.max_listpack_value)
            && packed.has_room_for(pairs.len(), lengths().sum());
        let fields = pairs.iter().map(|&[name, value]| (name.into(), value.into()));
        fits && Packed::of(pairs.len(), fields).map(|filled| *packed = filled).is_some()
    }

    fn insert_compact(
        &mut self,
        name: &[u8],
        value: &[u8],
        expiry: Expiry,
        limits: HashLimits,
    ) -> bool {
        let has_room = match &self.0 {
            Form::Packed(packed) => packed.has_room_for(1, name.len() + value.len()),
            Form::Timed(timed) => timed.pack().has_room_for(name.len() + value.len()),
            Form::Table(_) => true,
        };
        if name.len().max(value.len()) > limits.max_listpack_value || !has_room {
            self.make_table(0);
        } else if let Expiry::At(_) = expiry {
            self.allow_deadlines();
        }
        let added = match &mut self.0 {
            Form::Packed(packed) => packed.insert(name, value),
            Form::Timed(timed) => timed.insert(name, value, expiry),
            Form::Table(table) => table.insert(name, value, expiry),
        };
        self.reserve(self.len(), limits);
        added
    }

    #[cold]
    fn make_table(&mut self, capacity: usize) {
        let mut table = Box::new(Table::with_capacity(capacity.max(self.len())));
        for field in self.iter() {
            let expiry = field.deadline_ms.map_or(Expiry::Never, Expiry::At);
            table.insert(&field.name.text(), &field.value.text(), expiry);
        }
        self.0 = Form::Table(table);
    }
}

impl Default for Hash {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Hash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.iter().map(|it| (it.name.text(), it.value.text()))).finish()
    }
}

impl<'a> IntoIterator for &'a Hash {
    type Item = Field<'a>;
    type IntoIter = Iter<'a>;

    fn into_iter(self) -> Iter<'a> {
        self.iter()
    }
}

impl Freeze for Hash {
    type Member<'a> = Field<'a>;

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

impl Defragment for Hash {
    fn defragment(&mut self, cursor: u64, mover: &mut dyn Mover) -> u64 {
        match &mut self.0 {
            Form::Packed(packed) => {
                packed.offer(mover);
                0
            }
            Form::Timed(timed) => timed.defragment(cursor, mover),
            Form::Table(table) => {
                if cursor == 0 {
                    mover.offer_box(table);
                }
                table.defragment(cursor, mover)
            }
        }
    }
}
