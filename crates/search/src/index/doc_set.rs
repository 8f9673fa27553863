//! The documents that have a tag.

use std::borrow::Cow;

use roaring::RoaringBitmap;
use ruddle_datatypes::memory::{prefetch, size_class};

use super::DocId;
use super::column::{fit, prefetch_all, vec_bytes};

/// A bitmap takes 40 bytes for each 65,536 ids that it touches, so a short list is smaller.
const MOST_LISTED: usize = 256;

/// A set of documents, which takes no allocation while it has only one.
#[derive(Default)]
pub struct DocSet(Form);

#[derive(Default)]
enum Form {
    #[default]
    Empty,
    One(DocId),
    Several(Box<Several>),
}

enum Several {
    Listed(Vec<DocId>),
    Mapped { docs: RoaringBitmap, len: u32, highest_ever: DocId },
}

impl DocSet {
    /// The documents in rising order, or else a bitmap of them.
    #[inline]
    pub fn listed(&self) -> Result<&[DocId], &RoaringBitmap> {
        match &self.0 {
            Form::Empty => Ok(&[]),
            Form::One(doc) => Ok(std::slice::from_ref(doc)),
            Form::Several(several) => match &**several {
                Several::Listed(docs) => Ok(docs),
                Several::Mapped { docs, .. } => Err(docs),
            },
        }
    }

    /// The number of documents.
    #[must_use]
    pub fn len(&self) -> usize {
        self.listed().map_or_else(|docs| docs.len() as usize, <[DocId]>::len)
    }

    /// Whether it has none.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        matches!(self.0, Form::Empty)
    }

    /// Whether it has `doc`.
    #[inline]
    #[must_use]
    pub fn contains(&self, doc: DocId) -> bool {
        self.listed()
            .map_or_else(|docs| docs.contains(doc), |docs| docs.binary_search(&doc).is_ok())
    }

    /// The documents in rising order.
    pub fn iter(&self) -> impl Iterator<Item = DocId> {
        let docs = self.listed();
        docs.unwrap_or_default().iter().copied().chain(docs.err().into_iter().flatten())
    }

    /// The set as a bitmap, which only a small set has to build.
    #[must_use]
    pub fn to_bitmap(&self) -> Cow<'_, RoaringBitmap> {
        self.listed().map_or_else(Cow::Borrowed, |docs| Cow::Owned(docs.iter().collect()))
    }

    /// Starts loading what a change will read first.
    #[inline]
    pub(super) fn prefetch(&self) {
        if let Form::Several(several) = &self.0 {
            prefetch(&raw const **several);
        }
    }

    /// Adds a document that it lacks.
    pub(super) fn insert(&mut self, doc: DocId) {
        match &mut self.0 {
            Form::Empty => self.0 = Form::One(doc),
            &mut Form::One(other) => {
                let docs = vec![other.min(doc), other.max(doc)];
                self.0 = Form::Several(Box::new(Several::Listed(docs)));
            }
            Form::Several(several) => several.insert(doc),
        }
    }

    /// Removes a document that it has.
    pub(super) fn remove(&mut self, doc: DocId) {
        let Form::Several(several) = &mut self.0 else {
            return self.0 = Form::Empty;
        };
        several.remove(doc);
        if let Ok(&[only]) = self.listed() {
            self.0 = Form::One(only);
        }
    }

    pub(super) fn heap_bytes(&self) -> usize {
        let Form::Several(several) = &self.0 else { return 0 };
        size_class(size_of::<Several>())
            + match &**several {
                Several::Listed(docs) => vec_bytes(docs),
                Several::Mapped { len, highest_ever, .. } => {
                    bitmap_bytes(*len as usize, *highest_ever)
                }
            }
    }
}

impl Several {
    fn insert(&mut self, doc: DocId) {
        match self {
            Self::Listed(docs) => {
                let at = place(docs, doc);
                fit(docs, docs.len() + 1);
                docs.insert(at, doc);
                if let Some(&highest_ever) = docs.get(MOST_LISTED) {
                    let len = docs.len() as u32;
                    *self = Self::Mapped { docs: docs.iter().collect(), len, highest_ever };
                }
            }
            Self::Mapped { docs, len, highest_ever } => {
                docs.insert(doc);
                (*len, *highest_ever) = (*len + 1, doc.max(*highest_ever));
            }
        }
    }

    fn remove(&mut self, doc: DocId) {
        match self {
            Self::Listed(docs) => {
                docs.remove(place(docs, doc));
                fit(docs, docs.len());
            }
            Self::Mapped { docs, len, .. } => {
                docs.remove(doc);
                *len -= 1;
                if *len as usize <= MOST_LISTED / 2 {
                    *self = Self::Listed(docs.iter().collect());
                }
            }
        }
    }
}

/// How many of `docs` are below `doc`. A new document is usually above them all.
fn place(docs: &[DocId], doc: DocId) -> usize {
    if docs.last() < Some(&doc) {
        return docs.len();
    }
    prefetch_all(docs);
    docs.partition_point(|&other| other < doc)
}

/// About the memory of a bitmap of `len` ids that are spread up to `highest`. To ask the bitmap
/// itself would take time in proportion to its size.
pub(super) fn bitmap_bytes(len: usize, highest: u32) -> usize {
    let containers = len.min(highest as usize / 65_536 + 1);
    containers * 48 + (len * 3).min(containers * 8192)
}
