//! A run of entries in one listpack, laid out as Redis does.
//!
//! ```text
//! | live | deleted | n | n field names | 0 | entry | entry | ...
//!
//! entry:  | flags | ms | seq | n values               | elements before this one |
//!    or:  | flags | ms | seq | m | m fields and values | elements before this one |
//! ```
//!
//! The names are those of the node's first entry, and an entry that has the same ones leaves them
//! out. `ms` and `seq` count from the node's base ID. A deleted entry stays, with a flag set, until
//! its whole node goes.

use std::iter;

use super::shelf::Shelved;
use super::{InvalidStream, StreamId};
use crate::listpack::{Element, Iter, Listpack, Position};
use crate::shared::Shared;

const DELETED: i64 = 1;
const SAME_FIELDS: i64 = 2;

/// One entry of a stream.
#[derive(Clone, Debug)]
pub struct Entry<'a> {
    id: StreamId,
    flags: i64,
    position: Position,
    fields: Fields<'a>,
}

impl<'a> Entry<'a> {
    /// The entry's ID.
    #[inline]
    #[must_use]
    pub fn id(&self) -> StreamId {
        self.id
    }

    /// The names and values, in the order that they were given.
    #[inline]
    #[must_use]
    pub fn fields(&self) -> Fields<'a> {
        self.fields.clone()
    }

    #[inline]
    pub(super) fn is_live(&self) -> bool {
        self.flags & DELETED == 0
    }

    pub(super) fn position(&self) -> Position {
        self.position
    }
}

/// The names and values of an [`Entry`].
#[derive(Clone, Debug)]
pub struct Fields<'a> {
    shared_names: Option<Iter<'a>>,
    elements: Iter<'a>,
    left: usize,
}

impl<'a> Iterator for Fields<'a> {
    type Item = (Element<'a>, Element<'a>);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.left = self.left.checked_sub(1)?;
        let name = self.shared_names.as_mut().unwrap_or(&mut self.elements).next()?;
        Some((name, self.elements.next()?))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.left, Some(self.left))
    }
}

impl ExactSizeIterator for Fields<'_> {}

#[inline(always)]
fn integer(elements: &mut Iter<'_>) -> Option<i64> {
    elements.next()?.integer()
}

#[inline(always)]
fn count(elements: &mut Iter<'_>) -> Option<usize> {
    integer(elements)?.try_into().ok()
}

/// The entries of a node, deleted ones too.
pub(super) struct Entries<'a> {
    base: StreamId,
    names: Iter<'a>,
    name_count: usize,
    rest: Iter<'a>,
}

impl<'a> Entries<'a> {
    #[inline]
    fn new(base: StreamId, mut rest: Iter<'a>) -> Option<Self> {
        rest.nth(1)?;
        let name_count = count(&mut rest)?;
        let names = rest.clone();
        (rest.nth(name_count)?.integer()? == 0).then_some(Self { base, names, name_count, rest })
    }

    /// Reads an entry up to its fields, and says how many elements those take.
    #[inline(always)]
    fn read_head(&self, elements: &mut Iter<'a>) -> Option<(Entry<'a>, usize)> {
        let position = elements.front_position();
        let flags = integer(elements)?;
        let ms = self.base.ms.wrapping_add_signed(integer(elements)?);
        let seq = self.base.seq.wrapping_add_signed(integer(elements)?);
        let (shared_names, left, size) = if flags & SAME_FIELDS == 0 {
            let pairs = count(elements)?;
            (None, pairs, pairs.checked_mul(2)?)
        } else {
            (Some(self.names.clone()), self.name_count, self.name_count)
        };
        let fields = Fields { shared_names, elements: elements.clone(), left };
        Some((Entry { id: StreamId { ms, seq }, flags, position, fields }, size))
    }
}

impl<'a> Iterator for Entries<'a> {
    type Item = Entry<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Entry<'a>> {
        let mut rest = self.rest.clone();
        let (entry, size) = self.read_head(&mut rest)?;
        rest.nth(size)?;
        self.rest = rest;
        Some(entry)
    }
}

impl DoubleEndedIterator for Entries<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let size = usize::try_from(self.rest.next_back()?.integer()?).ok()?;
        let mut elements = self.rest.split_off_back(size);
        self.read_head(&mut elements).map(|(entry, _)| entry)
    }
}

#[derive(Clone)]
pub(super) enum Node {
    Loose {
        pack: Shared<Listpack>,
        /// The entries are all deleted for this many bytes, as exact trims leave them. No walk reads those.
        deleted_prefix: u32,
    },
    Shelved(Shelved),
}

impl Node {
    fn loose(pack: Listpack) -> Self {
        Self::Loose { pack: Shared::new(pack), deleted_prefix: 0 }
    }

    /// Starts loading its counts and first entries.
    #[inline]
    pub(super) fn prefetch(&self) {
        match self {
            Self::Loose { pack, .. } => pack.prefetch(),
            Self::Shelved(shelved) => crate::memory::prefetch(shelved.as_bytes().as_ptr()),
        }
    }

    /// A node with no entries yet, whose shared names are those of `fields`.
    pub(super) fn new(fields: &[&[u8]]) -> Self {
        let counts = [0, 0, fields.len() as i64 / 2].map(Element::Integer);
        let names = fields.iter().step_by(2).map(|&name| name.into());
        let mut pack = Listpack::new();
        pack.insert_all(Position::START, counts.into_iter().chain(names).chain([0.into()]));
        Self::loose(pack)
    }

    /// Checks all that reading relies on: the counts, each entry's size, and the order of the IDs.
    pub(super) fn from_bytes(base: StreamId, bytes: &[u8]) -> Result<Self, InvalidStream> {
        let pack = Listpack::from_bytes(bytes).map_err(|_| InvalidStream::DamagedNode)?;
        Self::check(base, &pack).ok_or(InvalidStream::DamagedNode)?;
        Ok(Self::loose(pack))
    }

    fn check(base: StreamId, pack: &Listpack) -> Option<()> {
        let mut header = pack.iter();
        let stated = (count(&mut header)?, count(&mut header)?);
        let entries = Entries::new(base, pack.iter())?;
        let (mut rest, mut found, mut previous) = (entries.rest.clone(), (0, 0), base.previous());
        while rest.front_position() < pack.end() {
            let (entry, size) = entries.read_head(&mut rest)?;
            let head_size = if entry.flags & SAME_FIELDS == 0 { 4 } else { 3 };
            let trailer = usize::try_from(rest.nth(size)?.integer()?).ok()?;
            // Setting the flag must not move anything, so it has to take the one-byte form.
            let short_flags = pack.as_bytes()[entry.position.0] < 0x80;
            (trailer == size + head_size && short_flags && previous < Some(entry.id))
                .then_some(())?;
            previous = Some(entry.id);
            *(if entry.is_live() { &mut found.0 } else { &mut found.1 }) += 1;
        }
        (found == stated && found != (0, 0)).then_some(())
    }

    #[inline]
    pub(super) fn as_bytes(&self) -> &[u8] {
        match self {
            Self::Loose { pack, .. } => pack.as_bytes(),
            Self::Shelved(shelved) => shelved.as_bytes(),
        }
    }

    #[inline]
    fn elements(&self) -> Iter<'_> {
        let bytes = self.as_bytes();
        Iter::new(&bytes[Position::START.0..bytes.len() - 1], Position::START)
    }

    /// The node's listpack, which it first takes off its shelf if it is on one.
    #[inline]
    pub(super) fn loosen(&mut self) -> &mut Listpack {
        if let Self::Shelved(shelved) = self {
            *self = Self::loose(Listpack::from_valid(shelved.as_bytes()));
        }
        let Self::Loose { pack, .. } = self else { unreachable!("it has just been loosened") };
        pack.make_mut()
    }

    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        match self {
            Self::Loose { pack, .. } => pack.heap_bytes(),
            Self::Shelved(shelved) => shelved.heap_bytes(),
        }
    }

    /// The numbers of live and of deleted entries.
    #[inline]
    pub(super) fn counts(&self) -> (usize, usize) {
        let mut header = self.elements();
        count(&mut header).zip(count(&mut header)).expect("a node starts with its counts")
    }

    /// The entries, but for some deleted ones at the start.
    #[inline]
    pub(super) fn entries(&self, base: StreamId) -> Entries<'_> {
        let mut entries =
            Entries::new(base, self.elements()).expect("a node starts with its names");
        if let Self::Loose { pack, deleted_prefix: skipped @ 1.. } = self {
            entries.rest =
                pack.iter_from(Position(entries.rest.front_position().0 + *skipped as usize));
        }
        entries
    }

    /// The ID of the last entry, deleted or not.
    pub(super) fn last_id(&self, base: StreamId) -> StreamId {
        self.entries(base).next_back().map_or(base, |entry| entry.id)
    }

    pub(super) fn append(&mut self, base: StreamId, id: StreamId, fields: &[&[u8]]) {
        let (pack, pairs) = (self.loosen(), fields.len() / 2);
        let mut header = pack.iter();
        let live = integer(&mut header).expect("a node starts with its counts");
        let same_fields = header.nth(1) == Some(Element::Integer(pairs as i64))
            && fields.iter().step_by(2).zip(header).all(|(&name, shared)| shared == name.into());
        let (ms, seq) = (id.ms.wrapping_sub(base.ms) as i64, id.seq.wrapping_sub(base.seq) as i64);
        let end = pack.end();
        if same_fields {
            let head = [SAME_FIELDS, ms, seq].into_iter().map(Element::Integer);
            let values = fields.chunks_exact(2).map(|pair| pair[1].into());
            pack.insert_all(end, head.chain(values).chain(iter::once((pairs as i64 + 3).into())));
        } else {
            let head = [0, ms, seq, pairs as i64].into_iter().map(Element::Integer);
            let fields = fields.iter().map(|&bytes| bytes.into());
            pack.insert_all(
                end,
                head.chain(fields).chain(iter::once((pairs as i64 * 2 + 4).into())),
            );
        }
        pack.replace(Position::START, live + 1);
    }

    /// Flags the live entries at `positions` as deleted.
    pub(super) fn delete(&mut self, positions: &[Position]) {
        let pack = self.loosen();
        for &position in positions {
            let flags = integer(&mut pack.iter_from(position)).expect("an entry starts with flags");
            pack.replace(position, flags | DELETED);
        }
        let (live, deleted) = self.counts();
        self.set_counts(live - positions.len(), deleted + positions.len());

        let mut entries = self.entries(StreamId::MIN);
        let start = entries.rest.front_position().0;
        let passed = entries.find(Entry::is_live).map_or(0, |first| first.position.0 - start);
        if let Self::Loose { deleted_prefix, .. } = self {
            *deleted_prefix += passed as u32;
        }
    }

    /// Cuts off the entries after `id`, all of which are flagged as deleted.
    pub(super) fn drop_deleted_after(&mut self, base: StreamId, id: StreamId) {
        let tail = self.entries(base).rev().take_while(|entry| entry.id > id);
        if let Some((index, start)) = tail.map(|entry| entry.position).enumerate().last() {
            let pack = self.loosen();
            pack.remove_range(start..pack.end());
            let (live, deleted) = self.counts();
            self.set_counts(live, deleted - (index + 1));
        }
    }

    fn set_counts(&mut self, live: usize, deleted: usize) {
        self.loosen().splice(Position::START, 2, &[(live as i64).into(), (deleted as i64).into()]);
    }
}
