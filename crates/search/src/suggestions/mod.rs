//! Suggestions: weighted strings, found by how they start.
//!
//! Entries are sorted by their text in lower case, in leaves of up to 64. A prefix is a range of them.
//! Each leaf knows its best score and its shortest text, which bound what any of its entries can rank, so a
//! search reads leaves from the most promising on and stops when none can enter its results. A snapshot
//! shares the leaves, and a write copies one.
//!
//! ```
//! use ruddle_search::suggestions::{Matching, Suggestions};
//!
//! let mut cities = Suggestions::default();
//! cities.insert(b"Berlin", 3.0, None);
//! cities.insert(b"Bern", 1.0, None);
//! cities.insert(b"Oslo", 9.0, None);
//! let best = cities.complete(b"ber", Matching::Exact, 1);
//! assert_eq!(best[0].0.text(), b"Berlin");
//! ```

mod commands;
mod complete;
mod rdb;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use ruddle_datatypes::CompactString;
use ruddle_datatypes::memory::size_class;

pub use self::complete::Matching;
pub(crate) use self::rdb::Fields;
use crate::text::fold_case;

/// The most characters of an entry.
pub const MAX_CHARACTERS: usize = 255;

const LEAF_LEN: usize = 64;

/// A set of strings, each with a score and perhaps a payload.
#[derive(Clone, Default)]
pub struct Suggestions {
    /// None is empty.
    leaves: Vec<Leaf>,
    len: usize,
    leaf_bytes: usize,
}

#[derive(Clone)]
struct Leaf {
    entries: Arc<Vec<Entry>>,
    best_score: f32,
    fewest_characters: u8,
    /// What its entries hold.
    heap_bytes: usize,
}

/// One suggestion.
#[derive(Clone)]
pub struct Entry {
    /// The text in lower case, then the text itself if that differs, then the payload.
    bytes: CompactString,
    score: f32,
    folded_len: u16,
    /// Zero if the text is in lower case.
    text_len: u16,
}

/// A place among the entries: a leaf, and a place in it. The end is the start of the leaf after the last.
type Position = (usize, usize);

/// How many characters a text has. Where it is not UTF-8, four bytes are at least one.
fn characters(text: &[u8]) -> usize {
    text.iter().filter(|&&byte| !is_continuation(byte)).count().max(text.len().div_ceil(4))
}

fn is_continuation(byte: u8) -> bool {
    byte & 0xc0 == 0x80
}

impl Entry {
    fn new(text: &[u8], folded: &[u8], score: f32, payload: &[u8]) -> Self {
        let text = if text == folded { &[] } else { text };
        let bytes = CompactString::new(&[folded, text, payload].concat());
        Self { bytes, score, folded_len: folded.len() as u16, text_len: text.len() as u16 }
    }

    /// Its text, as it was added.
    #[must_use]
    pub fn text(&self) -> &[u8] {
        match self.text_len {
            0 => self.folded(),
            len => &self.bytes[self.folded_len.into()..][..len.into()],
        }
    }

    /// Its text in lower case.
    #[must_use]
    pub fn folded(&self) -> &[u8] {
        &self.bytes[..self.folded_len.into()]
    }

    /// Its own score.
    #[must_use]
    pub fn score(&self) -> f32 {
        self.score
    }

    /// Its payload, which is never empty.
    #[must_use]
    pub fn payload(&self) -> Option<&[u8]> {
        Some(&self.bytes[usize::from(self.folded_len + self.text_len)..])
            .filter(|it| !it.is_empty())
    }

    fn characters(&self) -> u8 {
        characters(self.text()) as u8
    }
}

impl Leaf {
    fn new(entries: Vec<Entry>) -> Self {
        let mut leaf = Self {
            entries: Arc::default(),
            best_score: f32::MIN,
            fewest_characters: u8::MAX,
            heap_bytes: 0,
        };
        entries.iter().for_each(|entry| leaf.note(entry));
        Self { entries: Arc::new(entries), ..leaf }
    }

    fn note(&mut self, entry: &Entry) {
        self.best_score = self.best_score.max(entry.score);
        self.fewest_characters = self.fewest_characters.min(entry.characters());
        self.heap_bytes += entry.bytes.heap_bytes();
    }

    fn total_bytes(&self) -> usize {
        let shared_bytes = size_class(2 * size_of::<usize>() + size_of::<Vec<Entry>>());
        shared_bytes + size_class(self.entries.capacity() * size_of::<Entry>()) + self.heap_bytes
    }
}

impl Suggestions {
    /// The number of entries.
    #[must_use]
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether it has none.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Whether `text` can be an entry: it has from one to [`MAX_CHARACTERS`] characters.
    #[must_use]
    pub fn admits(text: &[u8]) -> bool {
        (1..=MAX_CHARACTERS).contains(&characters(text))
    }

    /// The entry with just this text.
    #[must_use]
    pub fn get(&self, text: &[u8]) -> Option<&Entry> {
        self.entry(self.place_of(text, &fold_case(text))).filter(|entry| entry.text() == text)
    }

    /// Adds an entry or sets its score, and returns whether it is new. It keeps its payload unless one
    /// is given. A text that it does not [admit](Self::admits) is left out.
    pub fn insert(&mut self, text: &[u8], score: f32, payload: Option<&[u8]>) -> bool {
        self.update(text, |_| Some(score), payload) == Some(true)
    }

    /// As [`insert`](Self::insert), with a score that follows from the old one. Returns `None` if
    /// `score` does, or if the text is left out.
    fn update(
        &mut self,
        text: &[u8],
        score: impl FnOnce(Option<f32>) -> Option<f32>,
        payload: Option<&[u8]>,
    ) -> Option<bool> {
        if !Self::admits(text) {
            return None;
        }
        let folded = fold_case(text);
        let place = self.place_of(text, &folded);
        let old = self.entry(place).filter(|entry| entry.text() == text).map(Entry::score);
        let score = score(old)?;
        match (old, payload) {
            (None, _) => {
                self.add(place, Entry::new(text, &folded, score, payload.unwrap_or_default()))
            }
            (Some(old), None) => self.edit(place.0, |leaf| {
                Arc::make_mut(&mut leaf.entries)[place.1].score = score;
                if score >= leaf.best_score {
                    leaf.best_score = score;
                } else {
                    leaf.forget_score(old);
                }
            }),
            (Some(_), Some(payload)) => self.edit(place.0, |leaf| {
                let entry = Entry::new(text, &folded, score, payload);
                leaf.note(&entry);
                let old = std::mem::replace(&mut Arc::make_mut(&mut leaf.entries)[place.1], entry);
                leaf.forget(&old);
            }),
        }
        Some(old.is_none())
    }

    /// Removes the entry with just this text, and returns whether there was one.
    pub fn remove(&mut self, text: &[u8]) -> bool {
        let place @ (number, at) = self.place_of(text, &fold_case(text));
        if self.entry(place).is_none_or(|entry| entry.text() != text) {
            return false;
        }
        self.len -= 1;
        self.edit(number, |leaf| {
            let old = Arc::make_mut(&mut leaf.entries).remove(at);
            leaf.forget(&old);
        });
        // A small leaf joins a neighbour, so that memory follows the number of entries.
        let first = number.saturating_sub(1);
        match &self.leaves[first..self.leaves.len().min(first + 2)] {
            _ if self.leaves[number].entries.is_empty() => self.replace(number..number + 1, []),
            [left, right] if left.entries.len() + right.entries.len() <= LEAF_LEN / 2 => {
                self.replace(
                    first..first + 2,
                    [Leaf::new([&left.entries[..], &right.entries].concat())],
                );
            }
            _ => {}
        }
        true
    }

    /// The entries whose text in lower case is not below `start`, in that order.
    pub fn entries_from<'a>(&'a self, start: &[u8]) -> impl Iterator<Item = &'a Entry> + use<'a> {
        let (leaf, at) = self.partition_point(self.all(), |entry| entry.folded() < start);
        self.leaves[leaf..].iter().flat_map(|leaf| &*leaf.entries).skip(at)
    }

    /// The memory that it holds.
    #[must_use]
    pub fn heap_bytes(&self) -> usize {
        size_class(self.leaves.capacity() * size_of::<Leaf>()) + self.leaf_bytes
    }

    fn all(&self) -> std::ops::Range<Position> {
        (0, 0)..(self.leaves.len(), 0)
    }

    fn entry(&self, (leaf, at): Position) -> Option<&Entry> {
        self.leaves.get(leaf)?.entries.get(at)
    }

    fn place_of(&self, text: &[u8], folded: &[u8]) -> Position {
        self.partition_point(self.all(), |entry| {
            entry.folded().cmp(folded).then_with(|| entry.text().cmp(text)).is_lt()
        })
    }

    /// The first place in `range` whose entry is not `is_before`, or else its end.
    fn partition_point(
        &self,
        range: std::ops::Range<Position>,
        is_before: impl Fn(&Entry) -> bool,
    ) -> Position {
        let is_wholly_before = |leaf: &Leaf| leaf.entries.last().is_some_and(&is_before);
        let number = range.start.0
            + self.leaves[range.start.0..range.end.0].partition_point(is_wholly_before);
        let Some(leaf) = self.leaves.get(number) else { return range.end };
        let from = if number == range.start.0 { range.start.1 } else { 0 };
        let to = if number == range.end.0 { range.end.1 } else { leaf.entries.len() };
        (number, from + leaf.entries[from..to].partition_point(is_before))
    }

    fn add(&mut self, place: Position, entry: Entry) {
        self.len += 1;
        let (number, at) = match self.leaves.last() {
            _ if place.0 < self.leaves.len() => place,
            Some(last) if last.entries.len() < LEAF_LEN => (place.0 - 1, last.entries.len()),
            // Entries that come in order leave full leaves behind.
            _ => return self.replace(place.0..place.0, [Leaf::new(vec![entry])]),
        };
        if self.leaves[number].entries.len() < LEAF_LEN {
            return self.edit(number, |leaf| {
                leaf.note(&entry);
                let entries = Arc::make_mut(&mut leaf.entries);
                entries.reserve_exact(if entries.len() == entries.capacity() { 8 } else { 0 });
                entries.insert(at, entry);
            });
        }
        let mut lower = Vec::new();
        self.edit(number, |leaf| lower = Arc::unwrap_or_clone(std::mem::take(&mut leaf.entries)));
        lower.insert(at, entry);
        let upper = lower.split_off(LEAF_LEN / 2);
        lower.shrink_to_fit();
        self.replace(number..number + 1, [lower, upper].map(Leaf::new));
    }

    fn edit(&mut self, number: usize, change: impl FnOnce(&mut Leaf)) {
        let leaf = &mut self.leaves[number];
        self.leaf_bytes -= leaf.total_bytes();
        change(leaf);
        self.leaf_bytes += leaf.total_bytes();
    }

    fn replace<const N: usize>(&mut self, numbers: std::ops::Range<usize>, leaves: [Leaf; N]) {
        self.leaf_bytes += leaves.iter().map(Leaf::total_bytes).sum::<usize>();
        self.leaf_bytes -=
            self.leaves.splice(numbers, leaves).map(|old| old.total_bytes()).sum::<usize>();
    }
}

impl Leaf {
    /// Accounts for an entry that has left. The bound on lengths may stay lower than it need be.
    fn forget(&mut self, entry: &Entry) {
        self.heap_bytes -= entry.bytes.heap_bytes();
        self.forget_score(entry.score);
    }

    fn forget_score(&mut self, score: f32) {
        if score >= self.best_score {
            self.best_score = self.entries.iter().map(Entry::score).fold(f32::MIN, f32::max);
        }
    }
}
