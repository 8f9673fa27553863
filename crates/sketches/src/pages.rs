//! An array of bytes of a fixed length, which is cheap to copy however long it is.
//!
//! A short one is a single allocation. A long one is a table of reference-counted pages: a copy
//! shares them, and a write then copies the one page that it changes. A page of zeros is not
//! allocated until it is written, so making a large filter takes no time, but it counts as used
//! memory from the start.
//!
//! Numbers are stored little-endian, so the bytes are also the saved form.

use std::ops::Range;
use std::sync::Arc;
use std::{fmt, iter};

use ruddle_datatypes::extension::{Defragmenter, Input, LoadError, Output};
use ruddle_datatypes::memory::{prefetch, prefetch_ends, size_class};

use crate::SketchError;

/// The two counts at the start of an `Arc`'s allocation.
const ARC_HEADER_BYTES: usize = 2 * size_of::<usize>();

/// With its header a page fills a size class. It is a multiple of 8, so no counter spans two pages.
const PAGE_BYTES: usize = 16 * 1024 - ARC_HEADER_BYTES;

/// Up to here a copy takes a few microseconds, and a table would only cost time and memory.
const MAX_FLAT_BYTES: usize = 64 * 1024;

/// What [`prefetch_ends`] loads whole.
const SHORT_BYTES: usize = 384;

/// The low bits of a [`SaveCursor`].
const OFFSET_BITS: u32 = 40;

/// The longest array.
pub(crate) const MAX_BYTES: u64 = (1 << OFFSET_BITS) - 1;

static ZEROS: [u8; PAGE_BYTES] = [0; PAGE_BYTES];

#[derive(Clone)]
pub(crate) enum Pages {
    Flat(Box<[u8]>),
    Paged(Box<Table>),
}

#[derive(Clone)]
pub(crate) struct Table {
    len: usize,
    /// `None` is all zeros. The last page is only as long as it needs to be.
    pages: Box<[Option<Arc<[u8]>>]>,
}

impl Pages {
    /// Zeros, if `may_use` allows that many bytes.
    pub(crate) fn new(len: u64, may_use: impl FnOnce(usize) -> bool) -> Result<Self, SketchError> {
        let is_allowed = |&bytes: &usize| len <= MAX_BYTES && may_use(bytes);
        let len = usize::try_from(len).ok().filter(is_allowed).ok_or(SketchError::TooLarge)?;
        Ok(if len <= MAX_FLAT_BYTES {
            Self::Flat(vec![0; len].into())
        } else {
            Self::Paged(Box::new(Table { len, pages: filled(None, len.div_ceil(PAGE_BYTES))? }))
        })
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        match self {
            Self::Flat(bytes) => bytes.len(),
            Self::Paged(table) => table.len,
        }
    }

    #[inline]
    pub(crate) fn heap_bytes(&self) -> usize {
        let Self::Paged(table) = self else { return size_class(self.len()) };
        let whole_pages = table.pages.len() - 1;
        size_class(size_of::<Table>())
            + size_class(size_of_val(&*table.pages))
            + whole_pages * (ARC_HEADER_BYTES + PAGE_BYTES)
            + size_class(ARC_HEADER_BYTES + table.len - whole_pages * PAGE_BYTES)
    }

    /// The bytes from `at` to the end of their page.
    #[inline(always)]
    pub(crate) fn run(&self, at: usize) -> &[u8] {
        match self {
            Self::Flat(bytes) => &bytes[at..],
            Self::Paged(table) => {
                let index = at / PAGE_BYTES;
                let page = table.pages[index].as_deref();
                &page.unwrap_or_else(|| zero_page(table.len, index))[at % PAGE_BYTES..]
            }
        }
    }

    /// As [`run`](Self::run), to write.
    #[inline(always)]
    pub(crate) fn run_mut(&mut self, at: usize) -> &mut [u8] {
        match self {
            Self::Flat(bytes) => &mut bytes[at..],
            Self::Paged(table) => {
                let (index, len) = (at / PAGE_BYTES, table.len);
                let page = table.pages[index].get_or_insert_with(|| zero_page(len, index).into());
                &mut Arc::make_mut(page)[at % PAGE_BYTES..]
            }
        }
    }

    /// The bytes in `range`, page by page.
    #[inline]
    pub(crate) fn runs(&self, mut range: Range<usize>) -> impl Iterator<Item = &[u8]> {
        iter::from_fn(move || {
            let run = (!range.is_empty()).then(|| self.run(range.start))?;
            let run = &run[..run.len().min(range.len())];
            range.start += run.len();
            Some(run)
        })
    }

    #[inline(always)]
    pub(crate) fn byte(&self, at: usize) -> u8 {
        self.get(at).map_or(0, |byte| *byte)
    }

    /// `None` in a page of zeros.
    #[inline(always)]
    fn get(&self, at: usize) -> Option<&u8> {
        match self {
            Self::Flat(bytes) => Some(&bytes[at]),
            Self::Paged(table) => Some(&table.pages[at / PAGE_BYTES].as_ref()?[at % PAGE_BYTES]),
        }
    }

    #[inline]
    pub(crate) fn byte_mut(&mut self, at: usize) -> &mut u8 {
        &mut self.run_mut(at)[0]
    }

    /// The cell at `index`, where the array is seen as cells of 2, 4 or 8 bytes.
    #[inline(always)]
    pub(crate) fn cell<const N: usize>(&self, index: usize) -> [u8; N] {
        const { assert!(PAGE_BYTES.is_multiple_of(N)) };
        let (bytes, at) = match self {
            Self::Flat(bytes) => (&**bytes, index * N),
            Self::Paged(table) => {
                let page = table.pages[index * N / PAGE_BYTES].as_deref();
                (page.unwrap_or(&ZEROS), index * N % PAGE_BYTES)
            }
        };
        bytes.as_chunks().0[at / N]
    }

    /// As [`cell`](Self::cell), to write.
    #[inline]
    pub(crate) fn cell_mut<const N: usize>(&mut self, index: usize) -> &mut [u8; N] {
        const { assert!(PAGE_BYTES.is_multiple_of(N)) };
        &mut self.run_mut(index * N).as_chunks_mut().0[0]
    }

    #[inline]
    pub(crate) fn prefetch(&self, at: usize) {
        if let Some(byte) = self.get(at) {
            prefetch(byte);
        }
    }

    /// Starts loading all of a very short array.
    #[inline]
    pub(crate) fn prefetch_if_short(&self) {
        if let Self::Flat(bytes) = self
            && bytes.len() <= SHORT_BYTES
        {
            prefetch_ends(bytes);
        }
    }

    /// Replaces the bytes from `at` on. A page that would not change is neither allocated nor copied.
    pub(crate) fn write(&mut self, mut at: usize, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let old = self.run(at);
            let (new, rest) = bytes.split_at(old.len().min(bytes.len()));
            if !old.starts_with(new) {
                self.run_mut(at)[..new.len()].copy_from_slice(new);
            }
            (at, bytes) = (at + new.len(), rest);
        }
    }

    /// Saves the bytes from `offset` on as one string. Returns where to go on if `out` is full first.
    pub(crate) fn save(&self, mut offset: usize, out: &mut dyn Output) -> Option<usize> {
        if let Self::Flat(bytes) = self {
            out.string(bytes);
            return None;
        }
        if offset == 0 {
            out.begin_string(self.len());
        }
        for run in self.runs(offset..self.len()) {
            out.string_part(run);
            offset += run.len();
            if out.is_full() {
                break;
            }
        }
        (offset < self.len()).then_some(offset)
    }

    /// Reads what [`save`](Self::save) wrote, which is never empty.
    pub(crate) fn load(input: &mut dyn Input) -> Result<Self, LoadError> {
        let bytes = input.string()?;
        match bytes.len() {
            0 => Err(LoadError::new("a sketch's array is empty")),
            1..=MAX_FLAT_BYTES => Ok(Self::Flat(bytes.into())),
            len => {
                let pages = Self::new(len as u64, |_| true);
                let mut pages = pages.map_err(|_| LoadError::new("a sketch is too large"))?;
                pages.write(0, &bytes);
                Ok(pages)
            }
        }
    }

    /// Pages are too large to share the system's with other allocations, so they stay.
    pub(crate) fn defragment(&mut self, allocator: &mut Defragmenter<'_>) {
        match self {
            Self::Flat(bytes) => allocator.offer_slice(bytes),
            Self::Paged(table) => {
                allocator.offer_box(table);
                allocator.offer_slice(&mut table.pages);
            }
        }
    }
}

impl fmt::Debug for Pages {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "<{} bytes>", self.len())
    }
}

fn zero_page(len: usize, index: usize) -> &'static [u8] {
    &ZEROS[..PAGE_BYTES.min(len - index * PAGE_BYTES)]
}

/// `len` times `value`, or an error where `vec!` would abort.
pub(crate) fn filled<T: Clone>(value: T, len: usize) -> Result<Box<[T]>, SketchError> {
    let mut items = Vec::new();
    items.try_reserve_exact(len).map_err(|_| SketchError::TooLarge)?;
    items.resize(len, value);
    Ok(items.into())
}

/// Changes the length of a slice that is kept without spare room.
pub(crate) fn resize_with<T>(slice: &mut Box<[T]>, change: impl FnOnce(&mut Vec<T>)) {
    let mut items = std::mem::take(slice).into_vec();
    change(&mut items);
    *slice = items.into();
}

/// How far the save of a value has come: which of its parts is next, and how much of that is written.
#[derive(Clone, Copy)]
pub(crate) struct SaveCursor {
    pub(crate) part: usize,
    pub(crate) offset: usize,
}

impl SaveCursor {
    /// Saves the rest of `parts` parts, until `out` is full. `save_part` returns the cursor's next
    /// offset if it stopped early.
    pub(crate) fn resume(
        cursor: u64,
        parts: usize,
        out: &mut dyn Output,
        mut save_part: impl FnMut(Self, &mut dyn Output) -> Option<usize>,
    ) -> Option<u64> {
        let offset = (cursor & MAX_BYTES) as usize;
        let mut at = Self { part: (cursor >> OFFSET_BITS) as usize, offset };
        loop {
            at = match save_part(at, out) {
                Some(offset) => Self { offset, ..at },
                None if at.part + 1 == parts => return None,
                None => Self { part: at.part + 1, offset: 0 },
            };
            if out.is_full() {
                return Some((at.part as u64) << OFFSET_BITS | at.offset as u64);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn allocated(pages: &Pages) -> Vec<*const u8> {
        let Pages::Paged(table) = pages else { panic!("flat") };
        table.pages.iter().flatten().map(|page| page.as_ptr()).collect()
    }

    #[test]
    fn it_acts_as_a_vector_and_copies_keep_their_bytes() {
        let mut rng = fastrand::Rng::with_seed(1);
        for len in [1, 999, MAX_FLAT_BYTES, MAX_FLAT_BYTES + 1, 5 * PAGE_BYTES, 200_001] {
            let (mut pages, mut model) = (Pages::new(len as u64, |_| true).unwrap(), vec![0; len]);
            let mut copies = Vec::new();
            for _ in 0..20 {
                let at = rng.usize(..len);
                let bytes = vec![rng.u8(..3); rng.usize(..=len - at)];
                pages.write(at, &bytes);
                model[at..][..bytes.len()].copy_from_slice(&bytes);
                copies.push((pages.clone(), model.clone()));
                (*pages.byte_mut(at), model[at]) = (7, 7);
            }
            for (pages, model) in copies {
                assert!(pages.runs(0..len).collect::<Vec<_>>().concat() == model);
            }
        }
    }

    #[test]
    fn a_write_copies_one_page_and_zeros_allocate_none() {
        let mut pages = Pages::new(1 << 20, |_| true).unwrap();
        pages.write(0, &[0; 100_000]);
        assert_eq!(allocated(&pages), []);

        pages.write(0, &[1; 10 * PAGE_BYTES]);
        let copy = pages.clone();
        *pages.byte_mut(3 * PAGE_BYTES) = 2;
        let pairs = iter::zip(allocated(&pages), allocated(&copy));
        assert_eq!(pairs.filter(|(ours, theirs)| ours == theirs).count(), 9);
    }
}
