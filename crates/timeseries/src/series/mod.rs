//! Samples in order of time.
//!
//! The newest chunk, the *head*, is part of the series, so an append follows one pointer. Older chunks
//! are *sealed* behind `Arc`s: a clone shares them, and a write copies only the one that it changes.
//! A sample that comes out of order rewrites its chunk from its place on, and a chunk that has grown a fifth
//! past its size that way is halved.
//!
//! Retention counts back from the latest sample. Reads skip what is older, and a chunk of only such
//! samples is dropped when the head is next sealed.

mod chunk;
mod gorilla;
mod options;
mod saved;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::mem;
use std::ops::{ControlFlow, RangeInclusive};
use std::sync::Arc;

use ruddle_datatypes::memory::{prefetch, size_class};

pub(crate) use self::chunk::Chunk;
use self::chunk::Cursor;
pub use self::options::{DuplicatePolicy, Encoding, Options};

/// A time, usually in milliseconds since 1970.
pub type Timestamp = u64;

/// The samples that are decoded at once: few enough to stay in the first cache.
const BATCH_SAMPLES: usize = 256;

/// A value at a time.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Sample {
    /// The time.
    pub timestamp: Timestamp,
    /// The value, which may be NaN.
    pub value: f64,
}

/// The order in which samples are read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// Oldest first.
    Forward,
    /// Newest first.
    Reverse,
}

/// What became of a sample.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Added {
    /// It is now the latest.
    Appended,
    /// It was put among the others, or merged with the one at its time.
    Upserted,
    /// It was too near to the latest sample, which has this timestamp.
    Ignored(Timestamp),
}

/// Why a sample was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AddError {
    /// It is beyond the retention.
    #[error("the sample is older than the retention allows")]
    TooOld,
    /// The policy forbids it.
    #[error("the series has a sample at that time, and the duplicate policy refuses another")]
    Duplicate,
}

/// A time series. Cloning shares all chunks but the newest.
#[derive(Clone, Debug)]
pub struct Series {
    /// Empty only if the series is.
    head: Chunk,
    sealed: VecDeque<Arc<Chunk>>,
    sealed_samples: usize,
    sealed_bytes: usize,
    options: Options,
}

impl Default for Series {
    fn default() -> Self {
        Self::new(Options::default())
    }
}

impl Series {
    /// An empty series.
    #[must_use]
    pub fn new(options: Options) -> Self {
        let options = options.normalized();
        let head = Chunk::new(options.encoding, options.chunk_bytes);
        Self { head, sealed: VecDeque::new(), sealed_samples: 0, sealed_bytes: 0, options }
    }

    /// Its settings.
    #[must_use]
    pub fn options(&self) -> Options {
        self.options
    }

    /// Changes all settings but the encoding. Existing chunks keep their size.
    pub fn set_options(&mut self, options: Options) {
        self.options = Options { encoding: self.options.encoding, ..options.normalized() };
    }

    /// The number of samples within the retention.
    #[must_use]
    pub fn len(&self) -> usize {
        let from = self.retained_from();
        let older = self.chunks().take_while(|chunk| chunk.start() < from);
        self.stored_len() - older.map(|chunk| chunk.seek(from).index as usize).sum::<usize>()
    }

    /// Whether it has no sample.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.head.is_empty()
    }

    /// The oldest sample within the retention.
    #[must_use]
    pub fn first(&self) -> Option<Sample> {
        let from = self.retained_from();
        let chunk = self.chunk(self.first_chunk_from(from));
        chunk.sample_at(chunk.seek(from))
    }

    /// The latest sample.
    #[inline]
    #[must_use]
    pub fn last(&self) -> Option<Sample> {
        self.head.last()
    }

    /// The heap memory that it holds.
    #[inline]
    #[must_use]
    pub fn heap_bytes(&self) -> usize {
        let list = size_class(self.sealed.capacity() * size_of::<Arc<Chunk>>());
        self.head.heap_bytes() + list + self.sealed_bytes
    }

    /// Adds a sample at any time within the retention.
    #[inline]
    pub fn add(&mut self, sample: Sample, policy: DuplicatePolicy) -> Result<Added, AddError> {
        if policy == DuplicatePolicy::Last
            && let Some(last) = self.last()
            && let Some(elapsed) = sample.timestamp.checked_sub(last.timestamp)
            && elapsed <= self.options.ignore_max_time_diff_ms
            && (sample.value - last.value).abs() <= self.options.ignore_max_value_diff
        {
            return Ok(Added::Ignored(last.timestamp));
        }
        if self.is_after_last(sample.timestamp) {
            self.append(sample);
            return Ok(Added::Appended);
        }
        if sample.timestamp < self.retained_from() {
            return Err(AddError::TooOld);
        }
        self.upsert(sample, &|old| policy.resolve(old, sample.value)).ok_or(AddError::Duplicate)?;
        Ok(Added::Upserted)
    }

    /// Stores a sample, in place of any other at its time and whatever the options say.
    pub fn set(&mut self, sample: Sample) {
        if self.is_after_last(sample.timestamp) {
            self.append(sample);
        } else {
            self.upsert(sample, &|_| Some(sample.value));
        }
    }

    /// Removes the samples in a range, and returns their number. That includes those beyond the
    /// retention that had yet to be dropped.
    pub fn remove(&mut self, range: RangeInclusive<Timestamp>) -> usize {
        let (from, to, before) = (*range.start(), *range.end(), self.stored_len());
        if range.is_empty() {
            return 0;
        }
        let (mut first, mut last) = (self.first_chunk_from(from), self.last_chunk_to(to));
        if last < first {
            return 0;
        }
        let ends = [first, last];
        for &index in &ends[..if first == last { 1 } else { 2 }] {
            let chunk = self.chunk(index);
            let at = chunk.seek(from);
            if chunk.sample_at(at).is_some_and(|next| next.timestamp <= to) {
                self.edit(index, |chunk| chunk.splice(at, to, &[]));
            }
        }
        first += usize::from(!self.chunk(first).is_empty());
        last += usize::from(self.chunk(last).is_empty());
        self.drop_sealed(first..last.min(self.sealed.len()));
        if self.head.is_empty()
            && let Some(newest) = self.sealed.back().cloned()
        {
            self.drop_sealed(self.sealed.len() - 1..self.sealed.len());
            self.head = Arc::unwrap_or_clone(newest);
        }
        before - self.stored_len()
    }

    /// Gives `visit` the samples of a range in batches, none empty, which it may change.
    pub(crate) fn scan<B>(
        &self,
        range: RangeInclusive<Timestamp>,
        direction: Direction,
        mut visit: impl FnMut(&mut Vec<Sample>) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        let (from, to) = (self.retained_from().max(*range.start()), *range.end());
        if from > to {
            return ControlFlow::Continue(());
        }
        let mut indexes = self.first_chunk_from(from)..=self.last_chunk_to(to);
        let mut batch = Vec::new();
        while let Some(index) = match direction {
            Direction::Forward => indexes.next(),
            Direction::Reverse => indexes.next_back(),
        } {
            let chunk = self.chunk(index);
            let mut at = chunk.seek(from);
            let has_more = |at: &Cursor| {
                (at.index as usize) < chunk.len()
                    && at.previous().is_none_or(|it| it.timestamp < to)
            };
            while has_more(&at) {
                batch.clear();
                chunk.read(&mut at, BATCH_SAMPLES, &mut batch);
                // A chunk can be decoded only from its start.
                while direction == Direction::Reverse && has_more(&at) {
                    chunk.read(&mut at, BATCH_SAMPLES, &mut batch);
                }
                if chunk.end() > to {
                    batch.truncate(batch.partition_point(|it| it.timestamp <= to));
                }
                if direction == Direction::Reverse {
                    batch.reverse();
                }
                if !batch.is_empty() {
                    visit(&mut batch)?;
                }
            }
        }
        ControlFlow::Continue(())
    }

    /// As [`scan`](Self::scan), but only of the chunks that may have one of the sorted `timestamps`.
    pub(crate) fn scan_at<B>(
        &self,
        timestamps: &[Timestamp],
        range: RangeInclusive<Timestamp>,
        direction: Direction,
        mut visit: impl FnMut(&mut Vec<Sample>) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        let runs = timestamps.chunk_by(|&a, &b| self.last_chunk_to(a) == self.last_chunk_to(b));
        let mut runs = Vec::from_iter(runs.map(|run| (run[0], run[run.len() - 1])));
        if direction == Direction::Reverse {
            runs.reverse();
        }
        runs.into_iter().try_for_each(|(from, to)| {
            self.scan(from.max(*range.start())..=to.min(*range.end()), direction, &mut visit)
        })
    }

    /// The nearest sample that is not NaN, past `timestamp` in a direction.
    pub(crate) fn nearest_number(
        &self,
        timestamp: Timestamp,
        direction: Direction,
    ) -> Option<Sample> {
        let range = match direction {
            Direction::Forward => timestamp.checked_add(1)?..=Timestamp::MAX,
            Direction::Reverse => 0..=timestamp.checked_sub(1)?,
        };
        let found = self.scan(range, direction, |batch| {
            let number = batch.iter().find(|it| !it.value.is_nan());
            number.map_or(ControlFlow::Continue(()), |&it| ControlFlow::Break(it))
        });
        found.break_value()
    }

    /// The oldest time within the retention.
    #[inline]
    pub(crate) fn retained_from(&self) -> Timestamp {
        match self.options.retention_ms {
            0 => 0,
            retention => self.head.end().saturating_sub(retention),
        }
    }

    /// Starts loading where the next sample goes.
    pub(crate) fn prefetch_end(&self) {
        prefetch(self.head.bytes.as_ptr_range().end.wrapping_sub(1));
    }

    /// The number of samples, with those beyond the retention.
    pub(crate) fn stored_len(&self) -> usize {
        self.sealed_samples + self.head.len()
    }

    pub(crate) fn chunk_count(&self) -> usize {
        self.sealed.len() + 1
    }

    pub(crate) fn chunks(&self) -> impl Iterator<Item = &Chunk> {
        self.sealed.iter().map(|chunk| &**chunk).chain([&self.head])
    }

    fn chunk(&self, index: usize) -> &Chunk {
        self.sealed.get(index).map_or(&self.head, |chunk| chunk)
    }

    /// The first chunk that ends at or after `timestamp`, or else the head.
    fn first_chunk_from(&self, timestamp: Timestamp) -> usize {
        if timestamp >= self.head.start() {
            return self.sealed.len();
        }
        self.sealed.partition_point(|chunk| chunk.end() < timestamp)
    }

    /// The last chunk that starts at or before `timestamp`, or else the first.
    fn last_chunk_to(&self, timestamp: Timestamp) -> usize {
        if timestamp >= self.head.start() {
            return self.sealed.len();
        }
        self.sealed.partition_point(|chunk| chunk.start() <= timestamp).saturating_sub(1)
    }

    #[inline]
    fn is_after_last(&self, timestamp: Timestamp) -> bool {
        timestamp > self.head.end() || self.head.is_empty()
    }

    #[inline]
    fn append(&mut self, sample: Sample) {
        if !self.head.push(sample) {
            self.append_to_new_head(sample);
        }
    }

    #[cold]
    fn append_to_new_head(&mut self, sample: Sample) {
        let from = self.retained_from();
        self.drop_sealed(0..self.sealed.partition_point(|chunk| chunk.end() < from));
        let mut head = Chunk::new(self.options.encoding, self.options.chunk_bytes);
        head.extend(&[sample]);
        self.replace_head(head);
    }

    fn replace_head(&mut self, head: Chunk) {
        let old = mem::replace(&mut self.head, head);
        if !old.is_empty() {
            self.insert_sealed(self.sealed.len(), old);
        }
    }

    /// `resolve` gives the value to keep where there is one already, or `None` to change nothing.
    fn upsert(&mut self, mut sample: Sample, resolve: &dyn Fn(f64) -> Option<f64>) -> Option<()> {
        let index = self.last_chunk_to(sample.timestamp);
        let chunk = self.chunk(index);
        let at = chunk.seek(sample.timestamp);
        let old = chunk.sample_at(at).filter(|old| old.timestamp == sample.timestamp);
        if let Some(old) = old {
            sample.value = resolve(old.value)?;
            if sample.value.to_bits() == old.value.to_bits() {
                return Some(());
            }
        }
        if chunk.len() > 1 && chunk.capacity() * 5 > self.options.chunk_bytes as usize * 6 {
            let [first, second] = chunk.halves();
            self.edit(index, |chunk| *chunk = second);
            self.insert_sealed(index, first);
            return self.upsert(sample, &|_| Some(sample.value));
        }
        self.edit(index, |chunk| chunk.splice(at, sample.timestamp, &[sample]));
        Some(())
    }

    fn edit(&mut self, index: usize, change: impl FnOnce(&mut Chunk)) {
        let Some(shared) = self.sealed.get_mut(index) else { return change(&mut self.head) };
        self.sealed_samples -= shared.len();
        self.sealed_bytes -= sealed_bytes(shared);
        let chunk = Arc::make_mut(shared);
        change(chunk);
        chunk.bytes.shrink_to_fit();
        self.sealed_samples += chunk.len();
        self.sealed_bytes += sealed_bytes(chunk);
    }

    fn insert_sealed(&mut self, index: usize, mut chunk: Chunk) {
        chunk.bytes.shrink_to_fit();
        self.sealed_samples += chunk.len();
        self.sealed_bytes += sealed_bytes(&chunk);
        self.sealed.insert(index, Arc::new(chunk));
    }

    fn drop_sealed(&mut self, indexes: std::ops::Range<usize>) {
        if indexes.is_empty() {
            return;
        }
        for chunk in self.sealed.drain(indexes) {
            self.sealed_samples -= chunk.len();
            self.sealed_bytes -= sealed_bytes(&chunk);
        }
        if self.sealed.len() < self.sealed.capacity() / 4 {
            self.sealed.shrink_to_fit();
        }
    }
}

/// The memory of a sealed chunk, with its `Arc`.
fn sealed_bytes(chunk: &Chunk) -> usize {
    size_class(size_of::<([usize; 2], Chunk)>()) + chunk.heap_bytes()
}
