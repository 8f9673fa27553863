//! An array indexed by small dense ids, in pages, so that growing it never copies much.

use std::ops::{Index, IndexMut};

use ruddle_datatypes::CompactString;
use ruddle_datatypes::memory::{prefetch, size_class};

const PAGE_LEN: usize = 1024;

/// Items by id. A page that was never written takes no memory.
#[derive(Default)]
pub(super) struct Column<T> {
    pages: Vec<Vec<T>>,
    page_bytes: usize,
}

impl<T: Default> Column<T> {
    #[inline]
    pub(super) fn get(&self, id: u32) -> Option<&T> {
        self.pages.get(id as usize / PAGE_LEN)?.get(id as usize % PAGE_LEN)
    }

    #[inline]
    pub(super) fn get_mut(&mut self, id: u32) -> Option<&mut T> {
        self.pages.get_mut(id as usize / PAGE_LEN)?.get_mut(id as usize % PAGE_LEN)
    }

    #[inline]
    pub(super) fn prefetch(&self, id: u32) {
        if let Some(item) = self.get(id) {
            prefetch_all(std::slice::from_ref(item));
        }
    }

    /// The item, which is the default if it was never written.
    #[inline]
    pub(super) fn entry(&mut self, id: u32) -> &mut T {
        if self.get(id).is_none() {
            self.grow(id as usize);
        }
        &mut self[id]
    }

    /// Leaves the default in the item's place.
    #[inline]
    pub(super) fn take(&mut self, id: u32) -> T {
        self.get_mut(id).map(std::mem::take).unwrap_or_default()
    }

    #[cold]
    fn grow(&mut self, id: usize) {
        if self.pages.len() <= id / PAGE_LEN {
            self.pages.resize_with(id / PAGE_LEN + 1, Vec::new);
        }
        let page = &mut self.pages[id / PAGE_LEN];
        let len = (id + 1).next_power_of_two().clamp(4, PAGE_LEN);
        self.page_bytes += size_class(len * size_of::<T>()) - vec_bytes(page);
        page.reserve_exact(len - page.len());
        page.resize_with(len, T::default);
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.page_bytes + vec_bytes(&self.pages)
    }
}

impl<T: Default> Index<u32> for Column<T> {
    type Output = T;

    #[inline]
    fn index(&self, id: u32) -> &T {
        self.get(id).expect("the id is in use")
    }
}

impl<T: Default> IndexMut<u32> for Column<T> {
    #[inline]
    fn index_mut(&mut self, id: u32) -> &mut T {
        self.get_mut(id).expect("the id is in use")
    }
}

/// A string for each id that has one.
#[derive(Default)]
pub(super) struct Strings {
    strings: Column<Option<CompactString>>,
    string_bytes: usize,
}

impl Strings {
    #[inline]
    pub(super) fn get(&self, id: u32) -> Option<&[u8]> {
        self.strings.get(id)?.as_deref()
    }

    pub(super) fn take(&mut self, id: u32) -> Option<CompactString> {
        self.strings.take(id).inspect(|old| self.string_bytes -= old.heap_bytes())
    }

    pub(super) fn set(&mut self, id: u32, string: Option<&[u8]>) {
        if self.get(id) != string {
            self.take(id);
            if let Some(new) = string.map(CompactString::new) {
                self.string_bytes += new.heap_bytes();
                *self.strings.entry(id) = Some(new);
            }
        }
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.strings.heap_bytes() + self.string_bytes
    }
}

/// Starts loading all of a short slice, so that a search of it waits for memory once, not at each step.
#[inline]
pub(super) fn prefetch_all<T>(items: &[T]) {
    const CACHE_LINE_BYTES: usize = 64;
    let (start, bytes) = (items.as_ptr().cast::<u8>(), size_of_val(items));
    if let Some(last) = bytes.checked_sub(1) {
        for line in 0..last.div_ceil(CACHE_LINE_BYTES) {
            prefetch(start.wrapping_add(line * CACHE_LINE_BYTES));
        }
        prefetch(start.wrapping_add(last));
    }
}

/// The memory of a vector's own allocation.
#[inline]
pub(super) fn vec_bytes<T>(items: &Vec<T>) -> usize {
    size_class(items.capacity() * size_of::<T>())
}

/// Keeps a vector that is about to have `len` items within a size class or two of that.
#[inline]
pub(super) fn fit<T>(items: &mut Vec<T>, len: usize) {
    let capacity = size_class(len * size_of::<T>()) / size_of::<T>();
    if len > items.capacity() {
        items.reserve_exact(capacity - items.len());
    } else if items.capacity() > capacity + capacity / 2 {
        items.shrink_to(capacity);
    }
}

/// About the memory of a `BTreeMap`'s own nodes, which hold eleven entries and are often half full.
pub(super) fn tree_bytes<K, V>(tree: &std::collections::BTreeMap<K, V>) -> usize {
    tree.len().div_ceil(6) * size_class(16 + 11 * (size_of::<K>() + size_of::<V>()))
}
