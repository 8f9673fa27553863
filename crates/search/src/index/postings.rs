//! The documents that have a term, with how often, in which fields and where.
//!
//! Entries are in the order of their documents, in blocks of about [`BLOCK_BYTES`]. A change rewrites
//! part of one block, and a new highest document is appended to the last. All numbers are varints:
//!
//! ```text
//! entry: | distance from the document before, or from 0 at the start of a block | short or long |
//! short: | position << 3 | field << 1 |          one occurrence, of weight 1, in one of four fields
//! long:  | bytes that follow << 1 | 1 | frequency << 1 | is wide | mask | mask's top half, if wide | positions |
//! ```

use std::collections::{BTreeMap, btree_map};
use std::ops::Bound::{Excluded, Unbounded};

use ruddle_datatypes::memory::{prefetch, size_class};

use super::column::{fit, prefetch_all, tree_bytes, vec_bytes};
use super::{DocId, varint};
use crate::schema::FieldMask;

const BLOCK_BYTES: usize = 256;
const SHORT_FORM_FIELDS: u32 = 4;

/// Writes the part of an entry that follows its distance. `positions` never fall.
#[inline]
pub(super) fn encode(
    out: &mut Vec<u8>,
    frequency: u32,
    fields: FieldMask,
    mut positions: impl ExactSizeIterator<Item = u32>,
) {
    let field = fields.trailing_zeros();
    if frequency == 1 && positions.len() <= 1 && field < SHORT_FORM_FIELDS && fields == 1 << field {
        let position = u64::from(positions.next().unwrap_or(0));
        return varint::write(out, position << 3 | u64::from(field) << 1);
    }
    let (start, top_half) = (out.len(), (fields >> 64) as u64);
    varint::write(out, u64::from(frequency) << 1 | u64::from(top_half != 0));
    varint::write(out, fields as u64);
    if top_half != 0 {
        varint::write(out, top_half);
    }
    varint::write_rising(out, positions);
    let len = out.len() - start;
    varint::write(out, (len as u64) << 1 | 1);
    out[start..].rotate_left(len);
}

/// Steps over one entry, and returns its distance, its head and the rest of a long form.
#[inline(always)]
fn read_entry<'a>(bytes: &mut &'a [u8]) -> (u32, u64, &'a [u8]) {
    let (distance, head) = (varint::read(bytes) as u32, varint::read(bytes));
    let len = if head & 1 == 1 { (head >> 1) as usize } else { 0 };
    (distance, head, bytes.split_off(..len).unwrap_or_default())
}

/// The first entry of a block that `is_found`, by its offset and document: its offset, the document
/// before it, and its own document. If there is none, the end of the block and its last document.
#[inline]
fn find(block: &[u8], is_found: impl Fn(usize, DocId) -> bool) -> (usize, DocId, Option<DocId>) {
    let (mut rest, mut before) = (block, 0);
    while !rest.is_empty() {
        let offset = block.len() - rest.len();
        let doc = before + read_entry(&mut rest).0;
        if is_found(offset, doc) {
            return (offset, before, Some(doc));
        }
        before = doc;
    }
    (block.len(), before, None)
}

fn last_doc(block: &[u8]) -> DocId {
    find(block, |_, _| false).1
}

/// Appends entries to `out`, whose last document is `before`. The first of them is that of `doc`.
fn append_rebased(out: &mut Vec<u8>, before: DocId, doc: DocId, mut entries: &[u8]) {
    varint::read(&mut entries);
    varint::write(out, (doc - before).into());
    out.extend_from_slice(entries);
}

/// Puts in `block` the entry of `doc`, or none. Returns whether it had one, and the block's last
/// document if the change was at its end.
fn edit(
    block: &mut Vec<u8>,
    doc: DocId,
    body: Option<&[u8]>,
    patch: &mut Vec<u8>,
) -> (bool, Option<DocId>) {
    let (offset, mut before, mut next) = find(block, |_, other| other >= doc);
    let (mut rest, had_entry) = (&block[offset..], next == Some(doc));
    if had_entry {
        read_entry(&mut rest);
        next = (!rest.is_empty()).then(|| doc + varint::read(&mut { rest }) as u32);
    }
    patch.clear();
    if let Some(body) = body {
        varint::write(patch, (doc - std::mem::replace(&mut before, doc)).into());
        patch.extend_from_slice(body);
    }
    if let Some(next) = next {
        varint::read(&mut rest);
        varint::write(patch, (next - before).into());
    }
    let (kept, patch_end) = (block.len() - rest.len()..block.len(), offset + patch.len());
    let len = patch_end + kept.len();
    if len > block.len() {
        fit(block, len);
        block.resize(len, 0);
    }
    block.copy_within(kept, patch_end);
    block[offset..patch_end].copy_from_slice(patch);
    block.truncate(len);
    fit(block, len);
    (had_entry, next.is_none().then_some(before))
}

#[derive(Default)]
struct Earlier {
    /// Each under a document that is not below its last, and is below the first of the next.
    blocks: BTreeMap<DocId, Vec<u8>>,
    block_bytes: usize,
}

impl Earlier {
    fn insert(&mut self, bound: DocId, block: Vec<u8>) {
        self.block_bytes += vec_bytes(&block);
        self.blocks.insert(bound, block);
    }
}

/// The postings of one term.
#[derive(Default)]
pub struct Postings {
    last_block: Vec<u8>,
    /// The last document of that block, unless it is empty.
    last_doc: DocId,
    len: u32,
    earlier: Option<Box<Earlier>>,
}

impl Postings {
    /// The number of documents.
    #[must_use]
    pub fn len(&self) -> usize {
        self.len as usize
    }

    /// Whether no document has the term.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// A cursor that stands before the first document.
    #[must_use]
    pub fn cursor(&self) -> Cursor<'_> {
        let blocks =
            self.earlier.as_ref().map(|earlier| earlier.blocks.range(..)).unwrap_or_default();
        let (rest, long_form) = (&[][..], &[][..]);
        Cursor { postings: self, blocks, bound: None, rest, doc: None, head: 0, long_form }
    }

    /// Starts loading the bytes that [`set`](Self::set) will read or write for `doc`.
    #[inline]
    pub(super) fn prefetch(&self, doc: DocId) {
        if self.comes_last(doc) {
            return prefetch(self.last_block.as_ptr_range().end);
        }
        let earlier = self.earlier.as_ref().and_then(|earlier| earlier.blocks.range(doc..).next());
        let block = earlier.map_or(&self.last_block, |(_, block)| block);
        prefetch_all(&block[..block.len().min(BLOCK_BYTES)]);
    }

    #[inline]
    fn comes_last(&self, doc: DocId) -> bool {
        doc > self.last_doc && !self.last_block.is_empty()
    }

    /// Gives `doc` the entry that [`encode`] wrote, or none.
    #[inline]
    pub(super) fn set(&mut self, doc: DocId, body: Option<&[u8]>, scratch: &mut Vec<u8>) {
        match body {
            Some(body) if self.comes_last(doc) => self.append(doc, body),
            _ => self.rewrite(doc, body, scratch),
        }
    }

    #[inline]
    fn append(&mut self, doc: DocId, body: &[u8]) {
        let mut distance = u64::from(doc - self.last_doc);
        if self.last_block.len() + varint::size(distance) + body.len() > BLOCK_BYTES {
            let full = std::mem::take(&mut self.last_block);
            self.earlier.get_or_insert_default().insert(self.last_doc, full);
            distance = doc.into();
        }
        let len = self.last_block.len() + varint::size(distance) + body.len();
        if len > self.last_block.capacity() {
            fit(&mut self.last_block, len.max((len + len / 2).min(BLOCK_BYTES)));
        }
        varint::write(&mut self.last_block, distance);
        self.last_block.extend_from_slice(body);
        (self.last_doc, self.len) = (doc, self.len + 1);
    }

    fn rewrite(&mut self, doc: DocId, body: Option<&[u8]>, scratch: &mut Vec<u8>) {
        let ((had_entry, last), bound, len) =
            self.change_block(doc, |block| edit(block, doc, body, scratch));
        self.len = self.len + u32::from(body.is_some()) - u32::from(had_entry);
        if let (None, Some(last)) = (bound, last) {
            self.last_doc = last;
        }
        match bound {
            _ if len > BLOCK_BYTES => self.split(doc),
            Some(bound) if len < BLOCK_BYTES / 4 => self.join_next(bound),
            _ => {}
        }
    }

    /// Changes the block that `doc` belongs in. Also returns its bound, unless it is the last, and its length.
    #[inline]
    fn change_block<R>(
        &mut self,
        doc: DocId,
        change: impl FnOnce(&mut Vec<u8>) -> R,
    ) -> (R, Option<DocId>, usize) {
        if let Some(Earlier { blocks, block_bytes }) = self.earlier.as_deref_mut()
            && let Some((&bound, block)) = blocks.range_mut(doc..).next()
        {
            *block_bytes -= vec_bytes(block);
            let result = change(block);
            *block_bytes += vec_bytes(block);
            return (result, Some(bound), block.len());
        }
        (change(&mut self.last_block), None, self.last_block.len())
    }

    /// Halves the block that `doc` belongs in, unless it has only one entry.
    fn split(&mut self, doc: DocId) {
        let (lower, ..) = self.change_block(doc, |block| {
            let last = last_doc(block);
            let is_upper = |offset, doc| offset > 0 && (offset >= block.len() / 2 || doc == last);
            let (offset, bound, first) = find(block, is_upper);
            let mut upper = Vec::new();
            append_rebased(&mut upper, 0, first?, &block[offset..]);
            upper.shrink_to_fit();
            block.truncate(offset);
            fit(block, offset);
            Some((bound, std::mem::replace(block, upper)))
        });
        if let Some((bound, lower)) = lower {
            self.earlier.get_or_insert_default().insert(bound, lower);
        }
    }

    /// Moves the entries of a small block to the start of the next.
    fn join_next(&mut self, bound: DocId) {
        let Some(earlier) = &mut self.earlier else { return };
        let mut joined = earlier.blocks.remove(&bound).unwrap_or_default();
        earlier.block_bytes -= vec_bytes(&joined);
        if earlier.blocks.is_empty() {
            self.earlier = None;
        }
        let before = last_doc(&joined);
        let (was_empty, next_bound, len) = self.change_block(bound, |next| {
            if !next.is_empty() {
                append_rebased(&mut joined, before, varint::read(&mut &next[..]) as u32, next);
            }
            joined.shrink_to_fit();
            std::mem::replace(next, joined).is_empty()
        });
        if was_empty && next_bound.is_none() {
            self.last_doc = before;
        }
        if len > BLOCK_BYTES {
            self.split(bound);
        }
    }

    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        let earlier_bytes = self.earlier.as_ref().map_or(0, |earlier| {
            size_class(size_of::<Earlier>()) + tree_bytes(&earlier.blocks) + earlier.block_bytes
        });
        vec_bytes(&self.last_block) + earlier_bytes
    }
}

/// Walks postings in the order of their documents. As an iterator, it steps to the next.
#[derive(Clone)]
pub struct Cursor<'a> {
    postings: &'a Postings,
    /// The blocks after the current one, but for the last.
    blocks: btree_map::Range<'a, DocId, Vec<u8>>,
    /// That of the current block, which is the highest id for the last block.
    bound: Option<DocId>,
    rest: &'a [u8],
    doc: Option<DocId>,
    head: u64,
    long_form: &'a [u8],
}

impl Iterator for Cursor<'_> {
    type Item = DocId;

    #[inline]
    fn next(&mut self) -> Option<DocId> {
        let before = if self.rest.is_empty() { self.enter_next_block()? } else { self.doc? };
        let distance;
        (distance, self.head, self.long_form) = read_entry(&mut self.rest);
        self.doc = Some(before + distance);
        self.doc
    }
}

impl<'a> Cursor<'a> {
    /// Returns what its first distance counts from.
    fn enter_next_block(&mut self) -> Option<DocId> {
        self.doc = None;
        (self.bound, self.rest) = match self.blocks.next() {
            Some((&bound, block)) => (Some(bound), block),
            None if self.bound == Some(DocId::MAX) => return None,
            None => (Some(DocId::MAX), &self.postings.last_block),
        };
        (!self.rest.is_empty()).then_some(0)
    }

    /// The document that it stands on. There is none before the first and after the last.
    #[inline]
    #[must_use]
    pub fn doc(&self) -> Option<DocId> {
        self.doc
    }

    /// Moves to the first document that is not below `target`, and never backwards.
    #[inline]
    pub fn seek(&mut self, target: DocId) -> Option<DocId> {
        if self.doc >= Some(target) {
            return self.doc;
        }
        if self.bound < Some(target) {
            self.skip_blocks_below(target);
        }
        self.find(|&doc| doc >= target)
    }

    fn skip_blocks_below(&mut self, target: DocId) {
        self.rest = &[];
        let is_far = self.blocks.clone().next().is_some_and(|(&bound, _)| bound < target);
        if let Some(earlier) = self.postings.earlier.as_ref().filter(|_| is_far) {
            self.blocks = earlier.blocks.range((Excluded(target - 1), Unbounded));
        }
    }

    /// How often the term is in the current document, with each occurrence counted by its field's weight.
    #[inline]
    #[must_use]
    pub fn frequency(&self) -> u32 {
        if self.head & 1 == 0 { 1 } else { (varint::read(&mut { self.long_form }) >> 1) as u32 }
    }

    /// The fields of the current document that have the term.
    #[inline]
    #[must_use]
    pub fn fields(&self) -> FieldMask {
        if self.head & 1 == 0 { 1 << (self.head >> 1 & 3) } else { self.split_long_form().0 }
    }

    /// The term's positions in the current document, in rising order. They start at 1, and run on
    /// from one field to the next. An index with `NOOFFSETS` has none.
    #[inline]
    pub fn positions(&self) -> impl Iterator<Item = u32> + Clone + use<'a> {
        let only = Some((self.head >> 3) as u32).filter(|&at| self.head & 1 == 0 && at > 0);
        only.into_iter().chain(varint::rising(self.split_long_form().1))
    }

    #[inline]
    fn split_long_form(&self) -> (FieldMask, &'a [u8]) {
        let mut rest = self.long_form;
        let is_wide = varint::read(&mut rest) & 1 == 1;
        let bottom_half = FieldMask::from(varint::read(&mut rest));
        let top_half = if is_wide { varint::read(&mut rest) } else { 0 };
        (FieldMask::from(top_half) << 64 | bottom_half, rest)
    }
}
