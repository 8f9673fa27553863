//! The index of a numeric or geo field: documents in the order of their values.
//!
//! Pairs of a value and a document are sorted, in leaves that keep the documents apart from the
//! values, so a range is a few slices of ids. A place on the Earth is indexed as its geohash.

use std::collections::BTreeMap;
use std::ops::{Bound, RangeBounds};

use ruddle_datatypes::geohash::{Area, Point, Shape};

use super::DocId;
use super::column::{Column, Strings, fit, prefetch_all, tree_bytes, vec_bytes};

const LEAF_LEN: usize = 128;

/// A number as an integer in the same order. None is 0.
type Key = u64;

#[inline]
fn key_of(number: f64) -> Key {
    // Adding zero makes -0 and 0 one value.
    let bits = (number + 0.0).to_bits();
    if bits >> 63 == 0 { bits | 1 << 63 } else { !bits }
}

#[inline]
fn number_of(key: Key) -> f64 {
    f64::from_bits(if key >> 63 == 1 { key & !(1 << 63) } else { !key })
}

#[derive(Default)]
struct Leaf {
    keys: Vec<Key>,
    docs: Vec<DocId>,
}

impl Leaf {
    fn place(&self, key: Key, doc: DocId) -> usize {
        // The documents are about to be searched or shifted too.
        prefetch_all(&self.keys);
        prefetch_all(&self.docs);
        let start = self.keys.partition_point(|&other| other < key);
        if self.keys.get(start) != Some(&key) {
            return start;
        }
        let end = match self.keys.get(start + 1) {
            Some(&next) if next == key => self.keys.partition_point(|&other| other <= key),
            _ => start + 1,
        };
        start + self.docs[start..end].partition_point(|&other| other < doc)
    }

    fn fit(&mut self, len: usize) {
        fit(&mut self.keys, len);
        fit(&mut self.docs, len);
    }

    fn heap_bytes(&self) -> usize {
        vec_bytes(&self.keys) + vec_bytes(&self.docs)
    }
}

/// The documents of a field by their values. A document may have several, and none is NaN.
#[derive(Default)]
pub struct NumericIndex {
    /// Each under a pair that is not above its first. The first leaf is under the lowest pair.
    leaves: BTreeMap<(Key, DocId), Leaf>,
    first_keys: Column<Key>,
    /// The values after a document's first, as little-endian keys.
    later_keys: Strings,
    multi_valued_docs: usize,
    len: usize,
    leaf_bytes: usize,
}

impl NumericIndex {
    /// The number of pairs of a document and a value.
    #[must_use]
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether no document has a value.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Whether some document has more than one value, and so can be in a range twice.
    #[must_use]
    pub fn is_multi_valued(&self) -> bool {
        self.multi_valued_docs > 0
    }

    /// A document's first value.
    #[inline]
    #[must_use]
    pub fn first(&self, doc: DocId) -> Option<f64> {
        self.first_keys.get(doc).filter(|&&key| key != 0).map(|&key| number_of(key))
    }

    /// A document's values, in its own order.
    #[inline]
    pub fn values(&self, doc: DocId) -> impl Iterator<Item = f64> {
        let later = self.later_keys.get(doc).unwrap_or_default().as_chunks().0;
        self.first(doc)
            .into_iter()
            .chain(later.iter().map(|&key| number_of(Key::from_le_bytes(key))))
    }

    /// The documents with a value in `range`, in runs, by value and then by id.
    pub fn range<R: RangeBounds<f64>>(
        &self,
        range: R,
    ) -> impl DoubleEndedIterator<Item = &[DocId]> + use<'_, R> {
        self.runs(range).map(|(_, docs)| docs)
    }

    /// As [`range`](Self::range), one by one and with the values.
    pub fn entries<R: RangeBounds<f64>>(
        &self,
        range: R,
    ) -> impl DoubleEndedIterator<Item = (f64, DocId)> + use<'_, R> {
        let pairs = self.runs(range).flat_map(|(keys, docs)| keys.iter().zip(docs));
        pairs.map(|(&key, &doc)| (number_of(key), doc))
    }

    /// The documents of a geo field with a place no further than `radius_m` from `center`, in no
    /// order, and once for each such place.
    pub fn within(&self, center: Point, radius_m: f64) -> impl Iterator<Item = DocId> {
        let area = Area { center, shape: Shape::Circle { radius_m } };
        let near = area.score_ranges().flat_map(|scores| self.entries(scores));
        near.filter_map(move |(score, doc)| {
            area.distance_if_inside_m(Point::from_score(score)).map(|_| doc)
        })
    }

    fn runs<R: RangeBounds<f64>>(
        &self,
        range: R,
    ) -> impl DoubleEndedIterator<Item = (&[Key], &[DocId])> + use<'_, R> {
        let start = match range.start_bound() {
            Bound::Included(&number) => key_of(number),
            Bound::Excluded(&number) => key_of(number).saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(&number) => key_of(number).saturating_add(1),
            Bound::Excluded(&number) => key_of(number),
            Bound::Unbounded => Key::MAX,
        };
        let end = end.max(start);
        let first =
            self.leaves.range(..=(start, 0)).next_back().map_or((0, 0), |(&bound, _)| bound);
        self.leaves.range(first..(end, 0)).map(move |(&bound, Leaf { keys, docs })| {
            let from = if bound == first { keys.partition_point(|&key| key < start) } else { 0 };
            let is_whole = keys.last().is_none_or(|&last| last < end);
            let to = if is_whole { keys.len() } else { keys.partition_point(|&key| key < end) };
            (&keys[from..to], &docs[from..to])
        })
    }

    /// Gives a document these values and no others.
    #[inline]
    pub(super) fn set(&mut self, doc: DocId, numbers: &[f64]) {
        if !self.values(doc).eq(numbers.iter().copied()) {
            self.replace(doc, numbers);
        }
    }

    fn replace(&mut self, doc: DocId, numbers: &[f64]) {
        match self.first_keys.take(doc) {
            0 => {}
            key => self.remove(key, doc),
        }
        if let Some(later) = self.later_keys.take(doc) {
            self.multi_valued_docs -= 1;
            later.as_chunks().0.iter().for_each(|&key| self.remove(Key::from_le_bytes(key), doc));
        }
        let Some((&first, later)) = numbers.split_first() else { return };
        numbers.iter().for_each(|&number| self.insert(key_of(number), doc));
        *self.first_keys.entry(doc) = key_of(first);
        if !later.is_empty() {
            self.multi_valued_docs += 1;
            let keys =
                Vec::from_iter(later.iter().flat_map(|&number| key_of(number).to_le_bytes()));
            self.later_keys.set(doc, Some(&keys));
        }
    }

    /// Does nothing if the pair is there.
    fn insert(&mut self, key: Key, doc: DocId) {
        let leaf = match self.leaves.range_mut(..=(key, doc)).next_back() {
            Some((_, leaf)) => leaf,
            None => self.leaves.entry((0, 0)).or_default(),
        };
        let at = leaf.place(key, doc);
        if leaf.keys.get(at) == Some(&key) && leaf.docs[at] == doc {
            return;
        }
        if leaf.keys.len() == LEAF_LEN {
            // Values that rise, as times do, leave full leaves behind them.
            let middle = if at == LEAF_LEN { at } else { LEAF_LEN / 2 };
            self.leaf_bytes -= leaf.heap_bytes();
            let upper =
                Leaf { keys: leaf.keys.split_off(middle), docs: leaf.docs.split_off(middle) };
            leaf.fit(middle);
            self.leaf_bytes += leaf.heap_bytes() + upper.heap_bytes();
            let bound = upper.keys.first().map_or((key, doc), |&first| (first, upper.docs[0]));
            self.leaves.insert(bound, upper);
            return self.insert(key, doc);
        }
        self.leaf_bytes -= leaf.heap_bytes();
        leaf.fit(leaf.keys.len() + 1);
        leaf.keys.insert(at, key);
        leaf.docs.insert(at, doc);
        self.leaf_bytes += leaf.heap_bytes();
        self.len += 1;
    }

    /// Does nothing if the pair is not there. A leaf that this leaves small joins the one before it.
    fn remove(&mut self, key: Key, doc: DocId) {
        let mut leaves = self.leaves.range_mut(..=(key, doc)).rev();
        let Some((&bound, leaf)) = leaves.next() else { return };
        let at = leaf.place(key, doc);
        if leaf.keys.get(at) != Some(&key) || leaf.docs[at] != doc {
            return;
        }
        self.len -= 1;
        self.leaf_bytes -= leaf.heap_bytes();
        leaf.keys.remove(at);
        leaf.docs.remove(at);
        let len = leaf.keys.len();
        if len < LEAF_LEN / 4
            && let Some((_, before)) = leaves.next()
            && before.keys.len() + len <= LEAF_LEN
        {
            self.leaf_bytes -= before.heap_bytes();
            before.fit(before.keys.len() + len);
            before.keys.append(&mut leaf.keys);
            before.docs.append(&mut leaf.docs);
            self.leaf_bytes += before.heap_bytes();
            self.leaves.remove(&bound);
        } else {
            leaf.fit(len);
            self.leaf_bytes += leaf.heap_bytes();
        }
    }

    pub(super) fn heap_bytes(&self) -> usize {
        let forward_bytes = self.first_keys.heap_bytes() + self.later_keys.heap_bytes();
        tree_bytes(&self.leaves) + self.leaf_bytes + forward_bytes
    }
}
