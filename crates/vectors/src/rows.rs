//! A table of equal rows, in pages that its clones share until one of them writes.
//!
//! A full page fills one of the allocator's size classes as nearly as whole rows can, so the rows of a
//! page are rarely a power of two, and a row is found by multiplying with a reciprocal. The last page grows
//! by an eighth of the table, so a table of three rows takes the memory of three.

use std::iter;
use std::sync::Arc;

use ruddle_datatypes::memory::{prefetch, size_class};

/// The two counts before the contents of an `Arc`.
const ARC_HEADER_BYTES: usize = 2 * size_of::<usize>();
const CACHE_LINE_BYTES: usize = 64;

/// The heap bytes of an `Arc` of `len` items.
pub(crate) const fn arc_bytes<T>(len: usize) -> usize {
    size_class((ARC_HEADER_BYTES + len * size_of::<T>()).next_multiple_of(size_of::<usize>()))
}

/// The heap bytes of a vector's own allocation.
pub(crate) const fn vec_bytes<T>(items: &Vec<T>) -> usize {
    size_class(items.capacity() * size_of::<T>())
}

/// How a table is written, which decides how much a write to a shared page may copy.
#[derive(Clone, Copy)]
pub(crate) enum Writes {
    /// Mostly at the end.
    Appended,
    /// Anywhere, and to many rows for one command.
    Scattered,
}

#[derive(Clone)]
pub(crate) struct Rows<T> {
    pages: Vec<Arc<[T]>>,
    /// The items of a row.
    width: usize,
    rows_per_page: u32,
    /// `u64::MAX / rows_per_page`.
    reciprocal: u64,
    len: u32,
    page_bytes: usize,
}

impl<T: Clone + Default> Rows<T> {
    pub(crate) fn new(width: usize, writes: Writes) -> Self {
        let step = match writes {
            Writes::Appended => 8 << 10,
            Writes::Scattered => 1 << 10,
        };
        let width = width.max(1);
        let rows_in = |bytes: usize| ((bytes - ARC_HEADER_BYTES) / size_of::<T>() / width).max(1);
        let rows_per_page = [8, 7, 6, 5, 4]
            .map(|steps| rows_in(steps * step))
            .into_iter()
            .min_by_key(
                |&rows| if rows == 1 { usize::MAX } else { arc_bytes::<T>(rows * width) / rows },
            )
            .unwrap_or(1) as u32;
        let reciprocal = u64::MAX / u64::from(rows_per_page);
        Self { pages: Vec::new(), width, rows_per_page, reciprocal, len: 0, page_bytes: 0 }
    }

    pub(crate) fn len(&self) -> u32 {
        self.len
    }

    pub(crate) fn width(&self) -> usize {
        self.width
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        self.page_bytes + vec_bytes(&self.pages)
    }

    /// The page of a row, and the row's first item in it.
    #[inline(always)]
    fn locate(&self, index: u32) -> (usize, usize) {
        let page = (((u128::from(index) + 1) * u128::from(self.reciprocal)) >> 64) as u32;
        (page as usize, (index - page * self.rows_per_page) as usize * self.width)
    }

    #[inline(always)]
    pub(crate) fn row(&self, index: u32) -> &[T] {
        debug_assert!(index < self.len);
        let (page, start) = self.locate(index);
        &self.pages[page][start..start + self.width]
    }

    #[inline]
    pub(crate) fn row_mut(&mut self, index: u32) -> &mut [T] {
        debug_assert!(index < self.len);
        let (page, start) = self.locate(index);
        &mut Arc::make_mut(&mut self.pages[page])[start..start + self.width]
    }

    /// Asks the CPU to start loading a row.
    #[inline(always)]
    pub(crate) fn prefetch(&self, index: u32) {
        prefetch_all(self.row(index));
    }

    /// Adds a row of default items.
    pub(crate) fn push(&mut self) -> &mut [T] {
        let (page, start) = self.locate(self.len);
        if self.pages.get(page).is_none_or(|page| page.len() == start) {
            let rows = start / self.width + 1 + self.len as usize / 8;
            self.resize_page(page, rows.min(self.rows_per_page as usize));
        }
        self.len += 1;
        self.row_mut(self.len - 1)
    }

    /// Removes a row, and moves the last one to its place.
    pub(crate) fn swap_remove(&mut self, index: u32) {
        let last = self.len - 1;
        let moved = Vec::from_iter(self.row_mut(last).iter_mut().map(std::mem::take));
        if index != last {
            iter::zip(self.row_mut(index), moved).for_each(|(item, moved)| *item = moved);
        }
        self.len = last;
        let (page, end) = self.locate(last);
        if end == 0 {
            self.page_bytes -= self.pages.pop().map_or(0, |page| arc_bytes::<T>(page.len()));
            if self.pages.len() <= self.pages.capacity() / 4 {
                self.pages.shrink_to_fit();
            }
        } else if page == 0 && end <= self.pages[0].len() / 2 {
            self.resize_page(0, end / self.width);
        }
    }

    fn resize_page(&mut self, page: usize, rows: usize) {
        let old = self.pages.get(page);
        self.page_bytes -= old.map_or(0, |old| arc_bytes::<T>(old.len()));
        let len = rows * self.width;
        let kept = old.map_or(&[][..], |old| &old[..old.len().min(len)]);
        let new =
            kept.iter().cloned().chain(iter::repeat_n(T::default(), len - kept.len())).collect();
        self.page_bytes += arc_bytes::<T>(len);
        match self.pages.get_mut(page) {
            Some(old) => *old = new,
            None if page == 0 => self.pages = vec![new],
            None => self.pages.push(new),
        }
    }
}

/// Asks the CPU to start loading every cache line of `items`.
#[inline(always)]
pub(crate) fn prefetch_all<T>(items: &[T]) {
    let (start, bytes) = (items.as_ptr().cast::<u8>(), size_of_val(items));
    let mut offset = 0;
    while offset < bytes {
        prefetch(start.wrapping_add(offset));
        offset += CACHE_LINE_BYTES;
    }
    prefetch(start.wrapping_add(bytes).wrapping_sub(1));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_follow_a_model_and_a_clone_stays_as_it_was() {
        for width in [1, 35, 700, 5000] {
            let mut random = fastrand::Rng::with_seed(width as u64);
            let (mut rows, mut model) = (Rows::<u32>::new(width, Writes::Scattered), Vec::new());
            let mut clones = Vec::new();
            for step in 0..600 {
                if model.is_empty() || random.u32(..4) < if step < 300 { 3 } else { 1 } {
                    let row = rows.push();
                    assert_eq!(row[width - 1], 0);
                    row[width - 1] = step + 1;
                    model.push(step + 1);
                } else {
                    let index = random.usize(..model.len());
                    rows.swap_remove(index as u32);
                    model.swap_remove(index);
                }
                if step % 50 == 0 {
                    clones.push((rows.clone(), model.clone()));
                }
            }
            clones.push((rows, model));
            for (rows, model) in clones {
                assert_eq!(
                    Vec::from_iter((0..rows.len()).map(|at| rows.row(at)[width - 1])),
                    model
                );
                let counted = rows.pages.iter().map(|page| arc_bytes::<u32>(page.len()));
                assert_eq!(rows.page_bytes, counted.sum());
            }
        }
    }

    #[test]
    fn a_write_copies_one_page() {
        let mut rows = Rows::<u32>::new(35, Writes::Scattered);
        (0..1000).for_each(|_| _ = rows.push());
        let clone = rows.clone();
        rows.row_mut(500)[0] = 1;
        let copied = iter::zip(&rows.pages, &clone.pages).filter(|(a, b)| !Arc::ptr_eq(a, b));
        assert_eq!(copied.count(), 1);
    }
}
