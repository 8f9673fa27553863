//! A Top-K in a dump.
//!
//! ```text
//! k, width, depth, decay, buckets, entries, and k items that each end in a zero byte
//! bucket  | fingerprint: u32 | count: u32 |
//! entry   | fingerprint: u32 | item's length: u32 | unused: u64 | count: u32 | padding: u32 |
//! ```
//!
//! Redis gives the padding no meaning. The first entry's holds the number of additions.

use ruddle_datatypes::extension::{Defragmenter, ExtensionValue, Input, LoadError, Output};
use ruddle_datatypes::murmur::hash_32;

use super::heap::{Entry, Heap};
use super::{BUCKET_BYTES, FINGERPRINT_SEED, TopK, TopKOptions};
use crate::pages::{Pages, SaveCursor};

const ENTRY_WORDS: usize = 6;

const DAMAGED: LoadError = LoadError::new("a Top-K's fields contradict each other");

impl TopK {
    /// Calls `save` for the entries from `start` on. Returns where to go on if `out` is full first.
    fn save_entries(
        &self,
        start: usize,
        out: &mut dyn Output,
        mut save: impl FnMut(usize, Entry<'_>, &mut dyn Output),
    ) -> Option<usize> {
        for index in start..self.heap.len() {
            if index > start && out.is_full() {
                return Some(index);
            }
            save(index, self.heap.entry(index), out);
        }
        None
    }
}

impl ExtensionValue for TopK {
    const NAME: &'static str = "TopK-TYPE";

    #[inline]
    fn heap_bytes(&self) -> usize {
        self.buckets.heap_bytes() + self.heap.heap_bytes()
    }

    fn save(&self, cursor: u64, out: &mut dyn Output) -> Option<u64> {
        if cursor == 0 {
            out.unsigned(self.heap.len() as u64);
            out.unsigned(self.grid.width);
            out.unsigned(self.grid.depth);
            out.double(self.decay);
        }
        let mut terminated = Vec::new();
        SaveCursor::resume(cursor, 3, out, |at, out| match at.part {
            0 => self.buckets.save(at.offset, out),
            1 => self.save_entries(at.offset, out, |index, entry, out| {
                if index == 0 {
                    out.begin_string(self.heap.len() * size_of::<[u32; ENTRY_WORDS]>());
                }
                let len = entry.item.map_or(0, <[u8]>::len) as u32;
                let padding = if index == 0 { self.additions } else { 0 };
                let words: [_; ENTRY_WORDS] = [entry.fingerprint, len, 0, 0, entry.count, padding];
                out.string_part(words.map(u32::to_le_bytes).as_flattened());
            }),
            _ => self.save_entries(at.offset, out, |_, entry, out| {
                terminated.clear();
                terminated.extend_from_slice(entry.item.unwrap_or_default());
                terminated.push(0);
                out.string(&terminated);
            }),
        })
    }

    fn load(input: &mut dyn Input, _: u16) -> Result<Self, LoadError> {
        let mut size = || input.unsigned()?.try_into().map_err(|_| DAMAGED);
        let (k, width, depth) = (size()?, size()?, size()?);
        let options = TopKOptions { k, width, depth, decay: input.double()? };
        let grid = options.grid().map_err(|_| DAMAGED)?;
        let (buckets, entries) = (Pages::load(input)?, input.string()?);
        if grid.bytes(BUCKET_BYTES) != Ok(buckets.len() as u64)
            || entries.len() != k as usize * size_of::<[u32; ENTRY_WORDS]>()
        {
            return Err(DAMAGED);
        }
        let mut heap = Heap::new(k as usize).map_err(|_| LoadError::new("a Top-K is too large"))?;
        let mut additions = 0;
        for (index, words) in entries.as_chunks().0.as_chunks::<ENTRY_WORDS>().0.iter().enumerate()
        {
            let [fingerprint, _, _, _, count, padding] = words.map(u32::from_le_bytes);
            let terminated = input.string()?;
            let item = terminated.strip_suffix(&[0]).ok_or(DAMAGED)?;
            // Only its fingerprint tells the empty item from an entry that was never used.
            let is_used = !item.is_empty() || fingerprint == hash_32(item, FINGERPRINT_SEED);
            heap.replace(index, Entry { fingerprint, count, item: is_used.then_some(item) });
            if index == 0 {
                additions = padding;
            }
        }
        Ok(Self { buckets, grid, decay: options.decay, heap, additions })
    }

    fn defragment(&mut self, cursor: u64, allocator: &mut Defragmenter<'_>) -> u64 {
        if cursor == 0 {
            self.buckets.defragment(allocator);
        }
        self.heap.defragment(cursor as usize, allocator) as u64
    }
}
