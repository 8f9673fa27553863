//! Sets of documents that a query reads from an index or makes for itself.

use std::borrow::Cow;

use roaring::{MultiOps, RoaringBitmap};

use crate::index::{DocId, DocSet, Index};

/// Stands for the document after the last.
pub(super) const END: DocId = DocId::MAX;

/// Below one document in this many, sorting a list is quicker than filling a bitmap.
const SPARSE: usize = 256;

/// How many documents a cursor takes from a bitmap at once.
const BATCH: usize = 128;

#[derive(Clone)]
pub(crate) enum Docs<'i> {
    /// In rising order.
    Listed(Cow<'i, [DocId]>),
    Mapped(Cow<'i, RoaringBitmap>),
}

impl<'i> From<&'i DocSet> for Docs<'i> {
    fn from(set: &'i DocSet) -> Self {
        match set.listed() {
            Ok(docs) => Self::Listed(Cow::Borrowed(docs)),
            Err(docs) => Self::Mapped(Cow::Borrowed(docs)),
        }
    }
}

impl<'i> Docs<'i> {
    pub(super) const NONE: Self = Self::Listed(Cow::Borrowed(&[]));

    pub(super) fn all(index: &'i Index) -> Self {
        Self::Mapped(Cow::Borrowed(index.documents()))
    }

    /// From documents in any order, some perhaps twice.
    pub(super) fn of_unsorted(mut docs: Vec<DocId>) -> Self {
        docs.sort_unstable();
        docs.dedup();
        Self::Listed(docs.into())
    }

    /// The same from runs of them, about `count` in all and each below `id_limit`.
    pub(super) fn of_runs<'r>(
        runs: impl Iterator<Item = &'r [DocId]>,
        count: usize,
        id_limit: DocId,
    ) -> Self {
        if count <= id_limit as usize / SPARSE {
            let mut docs = Vec::with_capacity(count);
            runs.for_each(|run| docs.extend_from_slice(run));
            return Self::of_unsorted(docs);
        }
        let mut bits = vec![0u8; (id_limit as usize).div_ceil(8)];
        for run in runs {
            run.iter().for_each(|&doc| bits[doc as usize / 8] |= 1 << (doc % 8));
        }
        Self::Mapped(Cow::Owned(RoaringBitmap::from_lsb0_bytes(0, &bits)))
    }

    pub(super) fn union(sets: Vec<Self>, id_limit: DocId) -> Self {
        let (mut lists, mut maps) = (Vec::new(), Vec::new());
        for set in &sets {
            match set {
                Self::Listed(docs) => lists.push(&**docs),
                Self::Mapped(docs) => maps.push(&**docs),
            }
        }
        let count = lists.iter().map(|docs| docs.len()).sum();
        let listed = Self::of_runs(lists.into_iter(), count, id_limit);
        if maps.is_empty() {
            return listed;
        }
        Self::Mapped(Cow::Owned(maps.union() | &*listed.to_bitmap()))
    }

    pub(super) fn to_bitmap(&self) -> Cow<'_, RoaringBitmap> {
        match self {
            Self::Listed(docs) => Cow::Owned(
                RoaringBitmap::from_sorted_iter(docs.iter().copied()).unwrap_or_default(),
            ),
            Self::Mapped(docs) => Cow::Borrowed(docs),
        }
    }

    pub(crate) fn len(&self) -> usize {
        match self {
            Self::Listed(docs) => docs.len(),
            Self::Mapped(docs) => docs.len() as usize,
        }
    }

    #[inline]
    pub(crate) fn contains(&self, doc: DocId) -> bool {
        match self {
            Self::Listed(docs) => docs.binary_search(&doc).is_ok(),
            Self::Mapped(docs) => docs.contains(doc),
        }
    }

    /// Visits them in rising order, until `visit` returns false.
    #[inline]
    pub(crate) fn each_while(&self, mut visit: impl FnMut(DocId) -> bool) {
        let (mut rest, mut batch) = (None, [0; BATCH]);
        let mut docs: &[DocId] = match self {
            Self::Listed(docs) => docs,
            Self::Mapped(docs) => rest.insert(docs.iter()).next_many(&mut batch),
        };
        while !docs.is_empty() && docs.iter().all(|&doc| visit(doc)) {
            docs = rest.as_mut().map_or(&[], |rest| rest.next_many(&mut batch));
        }
    }

    /// Those that are wanted, which is asked in rising order.
    pub(super) fn filter(&self, mut is_wanted: impl FnMut(DocId) -> bool) -> Docs<'static> {
        let mut kept = Vec::new();
        self.each_while(|doc| {
            kept.extend(is_wanted(doc).then_some(doc));
            true
        });
        Docs::Listed(kept.into())
    }
}

/// Moves forward through a set.
#[derive(Clone)]
pub(super) struct DocsCursor<'i> {
    pub(super) docs: Docs<'i>,
    /// The next few of a bitmap.
    batch: Vec<DocId>,
    /// The place in the list or the batch.
    at: usize,
}

/// The first place from `at` on that is not below `target`.
#[inline]
fn place(docs: &[DocId], at: usize, target: DocId) -> usize {
    match docs[at..] {
        [first, ..] if first >= target => at,
        [_, second, ..] if second >= target => at + 1,
        _ => at + docs[at..].partition_point(|&doc| doc < target),
    }
}

impl<'i> DocsCursor<'i> {
    pub(super) fn new(docs: Docs<'i>) -> Self {
        Self { docs, batch: Vec::new(), at: 0 }
    }

    /// The first document that is not below `target`, or [`END`].
    #[inline]
    pub(super) fn seek(&mut self, target: DocId) -> DocId {
        let docs: &[DocId] = match &self.docs {
            Docs::Listed(docs) => docs,
            Docs::Mapped(docs) => {
                if self.batch.last().is_none_or(|&last| last < target) {
                    self.batch.resize(BATCH, 0);
                    let len = docs.range(target..).next_many(&mut self.batch).len();
                    self.batch.truncate(len);
                    self.at = 0;
                }
                &self.batch
            }
        };
        self.at = place(docs, self.at, target);
        docs.get(self.at).copied().unwrap_or(END)
    }
}
