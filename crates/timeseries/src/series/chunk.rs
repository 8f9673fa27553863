//! A run of samples in one allocation.
//!
//! A chunk is full at its `capacity`, but allocates only as it fills, so a short series is small.
//! Uncompressed, a sample is a timestamp and a double of 8 bytes each, little-endian.

use ruddle_datatypes::extension::{Input, LoadError, Output};
use ruddle_datatypes::memory::size_class;

use super::gorilla::{Coder, Window, copy_bits};
use super::{Encoding, Sample, Timestamp};

const SAMPLE_BYTES: usize = 16;
/// The steps in which a compressed chunk's capacity grows, for samples that come out of order.
const GROWTH_BYTES: usize = 32;
/// How many samples after a change are coded afresh before the states are compared.
const RECODED_SAMPLES: usize = 8;
/// Far above what any setting leads to, and low enough for offsets in bits to fit 32 bits.
const MOST_LOADED_BYTES: usize = 1 << 24;

#[derive(Clone, Debug)]
pub(crate) struct Chunk {
    /// Whole words, with zeros after the last sample.
    pub(super) bytes: Vec<u8>,
    first: Sample,
    end: Cursor,
    capacity: u32,
    encoding: Encoding,
}

/// A place between two samples of a chunk.
#[derive(Clone, Copy, Debug)]
pub(super) struct Cursor {
    /// The samples before it.
    pub(super) index: u32,
    coder: Coder,
}

impl Cursor {
    pub(super) const START: Self = Self {
        index: 0,
        coder: Coder {
            timestamp: 0,
            value_bits: 0,
            delta: 0,
            offset: 0,
            window: Window { width: 0, trailing: 32 },
        },
    };

    fn after_uncompressed(index: usize, last: Sample) -> Self {
        let offset = (index * SAMPLE_BYTES * 8) as u32;
        Self { index: index as u32, coder: Coder { offset, ..Coder::after_first(last) } }
    }

    /// The sample before it.
    pub(super) fn previous(&self) -> Option<Sample> {
        (self.index > 0).then(|| self.coder.sample())
    }

    fn word_bytes(&self) -> usize {
        (self.coder.offset as usize).div_ceil(64) * 8
    }
}

impl Chunk {
    pub(super) fn new(encoding: Encoding, capacity: u32) -> Self {
        Self { bytes: Vec::new(), first: Sample::default(), end: Cursor::START, capacity, encoding }
    }

    pub(crate) fn len(&self) -> usize {
        self.end.index as usize
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.end.index == 0
    }

    pub(crate) fn capacity(&self) -> usize {
        self.capacity as usize
    }

    /// The first timestamp, or 0.
    pub(crate) fn start(&self) -> Timestamp {
        self.first.timestamp
    }

    /// The last timestamp, or 0.
    pub(crate) fn end(&self) -> Timestamp {
        self.end.coder.timestamp
    }

    #[inline]
    pub(super) fn last(&self) -> Option<Sample> {
        self.end.previous()
    }

    pub(super) fn heap_bytes(&self) -> usize {
        size_class(self.bytes.capacity())
    }

    /// Appends a sample, unless the chunk is full.
    #[inline]
    pub(super) fn push(&mut self, sample: Sample) -> bool {
        match self.encoding {
            Encoding::Compressed if self.is_empty() => {
                self.first = sample;
                self.end = Cursor { index: 1, coder: Coder::after_first(sample) };
            }
            Encoding::Compressed => {
                let code = self.end.coder.encode(sample);
                let end = Cursor { index: self.end.index + 1, coder: code.end };
                if !self.make_room(end.word_bytes()) {
                    return false;
                }
                if self.bytes.len() < end.word_bytes() {
                    self.bytes.resize(end.word_bytes(), 0);
                }
                code.write(&mut self.bytes, self.end.coder.offset);
                self.end = end;
            }
            Encoding::Uncompressed => {
                if !self.make_room(self.bytes.len() + SAMPLE_BYTES) {
                    return false;
                }
                if self.is_empty() {
                    self.first = sample;
                }
                self.bytes.extend_from_slice(&sample.timestamp.to_le_bytes());
                self.bytes.extend_from_slice(&sample.value.to_le_bytes());
                self.end = Cursor::after_uncompressed(self.len() + 1, sample);
            }
        }
        true
    }

    #[inline]
    fn make_room(&mut self, len: usize) -> bool {
        let fits = len <= self.capacity();
        if fits && len > self.bytes.capacity() {
            let room = size_class(len + len / 2 + SAMPLE_BYTES).min(self.capacity());
            self.bytes.reserve_exact(room - self.bytes.len());
        }
        fits
    }

    /// Appends samples, and raises the capacity where they need it.
    pub(super) fn extend(&mut self, samples: &[Sample]) {
        let step = match self.encoding {
            Encoding::Compressed => GROWTH_BYTES,
            Encoding::Uncompressed => SAMPLE_BYTES,
        };
        for &sample in samples {
            while !self.push(sample) {
                self.capacity += step as u32;
            }
        }
    }

    /// Puts `new` in the place of the samples after `at` that are no later than `through`.
    ///
    /// Those that follow are coded afresh only until the old bits and the new are in the same state again.
    pub(super) fn splice(&mut self, mut at: Cursor, through: Timestamp, new: &[Sample]) {
        let (old, mut batch) = (self.clone(), Vec::new());
        let is_compressed = self.encoding == Encoding::Compressed;
        self.truncate(at);
        self.extend(new);
        while at.index < old.end.index {
            batch.clear();
            old.read(&mut at, if is_compressed { RECODED_SAMPLES } else { usize::MAX }, &mut batch);
            let kept = &batch[batch.partition_point(|it| it.timestamp <= through)..];
            self.extend(kept);
            let is_in_step = self.end.coder == Coder { offset: self.end.coder.offset, ..at.coder };
            if is_compressed && !kept.is_empty() && is_in_step {
                return self.append_bits(&old, at);
            }
        }
    }

    /// Appends the samples of `other` after `at`, where its state is that of this chunk's end.
    fn append_bits(&mut self, other: &Self, at: Cursor) {
        let (start, bits) = (self.end.coder.offset, at.coder.offset..other.end.coder.offset);
        let coder = Coder { offset: start + (bits.end - bits.start), ..other.end.coder };
        self.end = Cursor { index: self.end.index + (other.end.index - at.index), coder };
        while !self.make_room(self.end.word_bytes()) {
            self.capacity += GROWTH_BYTES as u32;
        }
        self.bytes.resize(self.end.word_bytes(), 0);
        copy_bits(&other.bytes, bits, &mut self.bytes, start);
    }

    fn truncate(&mut self, at: Cursor) {
        self.end = at;
        self.bytes.truncate(at.word_bytes());
        let (whole, bits) = (at.coder.offset as usize / 8, at.coder.offset % 8);
        if let Some([partial, unused @ ..]) = self.bytes.get_mut(whole..) {
            *partial &= (1 << bits) - 1;
            unused.fill(0);
        }
        if at.index == 0 {
            self.first = Sample::default();
        }
    }

    /// Its first and second half, each with no more capacity than it uses.
    pub(super) fn halves(&self) -> [Self; 2] {
        let mut samples = Vec::new();
        self.read(&mut { Cursor::START }, usize::MAX, &mut samples);
        let (first, second) = samples.split_at(samples.len().div_ceil(2));
        [first, second].map(|samples| {
            let mut half = Self::new(self.encoding, self.capacity);
            half.extend(samples);
            half.capacity = half.bytes.len().max(8) as u32;
            half.bytes.shrink_to_fit();
            half
        })
    }

    /// The place before the first sample at or after `timestamp`.
    pub(super) fn seek(&self, timestamp: Timestamp) -> Cursor {
        if timestamp <= self.start() {
            return Cursor::START;
        }
        if timestamp > self.end() {
            return self.end;
        }
        if self.encoding == Encoding::Uncompressed {
            let samples = self.uncompressed();
            let index = samples.partition_point(|bytes| sample_of(bytes).timestamp < timestamp);
            return Cursor::after_uncompressed(index, sample_of(&samples[index - 1]));
        }
        let mut at = Cursor { index: 1, coder: Coder::after_first(self.first) };
        loop {
            let mut coder = at.coder;
            if coder.decode(&self.bytes).timestamp >= timestamp {
                return at;
            }
            at = Cursor { index: at.index + 1, coder };
        }
    }

    /// The sample after `at`.
    pub(super) fn sample_at(&self, mut at: Cursor) -> Option<Sample> {
        (at.index < self.end.index).then(|| match self.encoding {
            _ if at.index == 0 => self.first,
            Encoding::Compressed => at.coder.decode(&self.bytes),
            Encoding::Uncompressed => sample_of(&self.uncompressed()[at.index as usize]),
        })
    }

    /// Adds up to `limit` samples after `at` to `out`, and moves `at` past them.
    pub(super) fn read(&self, at: &mut Cursor, limit: usize, out: &mut Vec<Sample>) {
        let start = at.index as usize;
        let mut count = limit.min(self.len() - start);
        if count == 0 {
            return;
        }
        if self.encoding == Encoding::Uncompressed {
            out.extend(self.uncompressed()[start..start + count].iter().map(sample_of));
            *at = Cursor::after_uncompressed(start + count, out[out.len() - 1]);
            return;
        }
        out.reserve(count);
        at.index += count as u32;
        if start == 0 {
            out.push(self.first);
            (at.coder, count) = (Coder::after_first(self.first), count - 1);
        }
        let filled = out.len();
        out.resize(filled + count, Sample::default());
        // A local copy stays in registers.
        let (mut coder, bytes) = (at.coder, &self.bytes[..]);
        for sample in &mut out[filled..] {
            *sample = coder.decode(bytes);
        }
        at.coder = coder;
    }

    fn uncompressed(&self) -> &[[u8; SAMPLE_BYTES]] {
        self.bytes.as_chunks().0
    }

    /// Writes its fields. The bytes fill the capacity, since Redis appends in place.
    pub(super) fn save(&self, out: &mut dyn Output) {
        let (capacity, len, coder) = (self.capacity.into(), self.end.index.into(), self.end.coder);
        let fields: &[u64] = match self.encoding {
            Encoding::Uncompressed => &[self.start(), len, capacity],
            Encoding::Compressed => &[
                capacity,
                len,
                coder.offset.into(),
                self.first.value.to_bits(),
                self.start(),
                coder.timestamp,
                coder.delta,
                coder.value_bits,
                coder.window.leading().into(),
                coder.window.trailing.into(),
            ],
        };
        fields.iter().for_each(|&field| out.unsigned(field));
        if self.bytes.len() == self.capacity() {
            out.string(&self.bytes);
        } else {
            let mut padded = vec![0; self.capacity()];
            padded[..self.bytes.len()].copy_from_slice(&self.bytes);
            out.string(&padded);
        }
    }

    /// Reads what [`save`](Self::save) wrote, and tells whether the samples are in order. If they are
    /// not, the chunk is only good to [`read`](Self::read) from its start.
    pub(super) fn load(
        input: &mut dyn Input,
        encoding: Encoding,
    ) -> Result<(Self, bool), LoadError> {
        const DAMAGED: LoadError = LoadError::new("a chunk of a time series is damaged");

        let (capacity, len, bits, first);
        if encoding == Encoding::Uncompressed {
            [_, len, capacity] = numbers(input)?;
            (bits, first) = (len.saturating_mul(SAMPLE_BYTES as u64 * 8), None);
        } else {
            // The rest of the fields are the state at the end, which decoding yields.
            let (value_bits, timestamp);
            [capacity, len, bits, value_bits, timestamp, _, _, _, _, _] = numbers(input)?;
            first = Some(Sample { timestamp, value: f64::from_bits(value_bits) });
        }
        let mut bytes = input.string()?;
        let fits = bits <= bytes.len() as u64 * 8 && len <= bits / 2 + 1;
        if capacity != bytes.len() as u64 || bytes.len() > MOST_LOADED_BYTES || !fits {
            return Err(DAMAGED);
        }
        bytes.resize(bytes.len().next_multiple_of(8), 0);
        let first = first.or_else(|| bytes.first_chunk().map(sample_of)).unwrap_or_default();
        let end = Cursor { index: len as u32, ..Cursor::START };
        let mut chunk = Self { capacity: bytes.len() as u32, bytes, first, end, encoding };

        let (mut at, mut batch, mut is_ordered) = (Cursor::START, Vec::new(), true);
        while at.index < end.index && u64::from(at.coder.offset) <= bits {
            batch.clear();
            batch.extend(at.previous());
            chunk.read(&mut at, super::BATCH_SAMPLES, &mut batch);
            is_ordered &= batch.is_sorted_by(|a, b| a.timestamp < b.timestamp);
        }
        let Window { width, trailing } = at.coder.window;
        if u64::from(at.coder.offset) != bits || width + trailing > 64 {
            return Err(DAMAGED);
        }
        chunk.truncate(at);
        chunk.bytes.shrink_to_fit();
        Ok((chunk, is_ordered))
    }
}

fn numbers<const N: usize>(input: &mut dyn Input) -> Result<[u64; N], LoadError> {
    let mut numbers = [0; N];
    for number in &mut numbers {
        *number = input.unsigned()?;
    }
    Ok(numbers)
}

#[inline]
fn sample_of(bytes: &[u8; SAMPLE_BYTES]) -> Sample {
    let both = u128::from_le_bytes(*bytes);
    Sample { timestamp: both as u64, value: f64::from_bits((both >> 64) as u64) }
}
