//! A series' chunks in a dump, and under the defragmenter.

use std::sync::Arc;

use ruddle_datatypes::extension::{Defragmenter, Input, LoadError, Output};

use super::{Chunk, Cursor, Options, Sample, Series};

impl Series {
    /// Writes the chunks from the one at `start`, and returns the index to go on from.
    pub(crate) fn save_chunks(&self, start: usize, out: &mut dyn Output) -> Option<usize> {
        if start == 0 {
            out.unsigned(self.chunk_count() as u64);
        }
        for index in start..self.chunk_count() {
            if index > start && out.is_full() {
                return Some(index);
            }
            self.chunk(index).save(out);
        }
        None
    }

    pub(crate) fn load_chunks(options: Options, input: &mut dyn Input) -> Result<Self, LoadError> {
        let (mut series, mut is_ordered) = (Self::new(options), true);
        for _ in 0..input.unsigned()? {
            let (chunk, is_chunk_ordered) = Chunk::load(input, options.encoding)?;
            if !chunk.is_empty() || series.is_empty() {
                is_ordered &= is_chunk_ordered && series.is_after_last(chunk.start());
                series.replace_head(chunk);
            }
        }
        if is_ordered { Ok(series) } else { series.sorted() }
    }

    /// The same samples in order. Redis can lose track of the latest sample of a compaction's
    /// destination, and then appends older ones after it.
    fn sorted(&self) -> Result<Self, LoadError> {
        let mut samples: Vec<Sample> = Vec::new();
        samples
            .try_reserve_exact(self.stored_len())
            .map_err(|_| LoadError::new("a time series is out of order, and too large to sort"))?;
        self.chunks()
            .for_each(|chunk| chunk.read(&mut { Cursor::START }, usize::MAX, &mut samples));
        samples.sort_unstable_by_key(|it| (it.timestamp, it.value.to_bits()));
        samples.dedup_by_key(|it| it.timestamp);
        let mut sorted = Self::new(self.options);
        samples.into_iter().for_each(|sample| sorted.append(sample));
        Ok(sorted)
    }

    /// Offers the bytes of one chunk, unless it is shared, and returns the index to go on from, or 0.
    pub(crate) fn defragment(&mut self, index: usize, allocator: &mut Defragmenter<'_>) -> usize {
        let Some(chunk) = self.sealed.get_mut(index) else {
            allocator.offer_vec(&mut self.head.bytes);
            return 0;
        };
        if let Some(chunk) = Arc::get_mut(chunk) {
            allocator.offer_vec(&mut chunk.bytes);
        }
        index + 1
    }
}
