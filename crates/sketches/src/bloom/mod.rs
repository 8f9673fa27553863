//! A scalable Bloom filter (Almeida and others, 2007).
//!
//! It is a chain of plain filters, here called layers. New items go into the last. When that holds
//! its capacity, a larger one follows with half its error rate. The first has half the rate that was
//! asked for, so the sum stays below that however long the chain gets.

mod commands;
mod format;
mod layer;

use bitflags::bitflags;
use ruddle_datatypes::memory::size_class;

use self::layer::{ItemHash, Layer};
use crate::SketchError;
use crate::pages::resize_with;

/// A set that may report an absent item as present, but never the reverse.
///
/// ```
/// use ruddle_sketches::{BloomFilter, BloomOptions};
///
/// let options = BloomOptions { capacity: 10, error_rate: 0.001, ..BloomOptions::default() };
/// let mut filter = BloomFilter::new(options)?;
/// for number in 0..1000_u32 {
///     filter.insert(&number.to_le_bytes())?;
/// }
/// assert!(filter.contains(&7_u32.to_le_bytes()) && filter.capacity() >= 1000);
/// # Ok::<(), ruddle_sketches::SketchError>(())
/// ```
#[derive(Clone, Debug)]
pub struct BloomFilter {
    /// Oldest first, and never empty.
    layers: Box<[Layer]>,
    heap_bytes: usize,
    len: u64,
    expansion: u32,
    flags: Flags,
}

/// The shape of a new [`BloomFilter`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct BloomOptions {
    /// The items that it holds before it grows; at least 1.
    pub capacity: u64,
    /// The share of absent items that it may report as present; between 0 and 1.
    pub error_rate: f64,
    /// How many times the capacity of the layer before each new layer has. 0 never grows.
    pub expansion: u16,
}

impl Default for BloomOptions {
    fn default() -> Self {
        Self { capacity: 100, error_rate: 0.01, expansion: 2 }
    }
}

bitflags! {
    /// As they are saved. A filter from an early version of Redis's module lacks the first two.
    #[derive(Clone, Copy, Debug)]
    struct Flags: u32 {
        /// Layers are not rounded up to a power of two.
        const EXACT_SIZE = 1;
        /// Items are hashed to 64 bits, not 32.
        const WIDE_HASH = 4;
        const NON_SCALING = 8;
    }
}

impl BloomFilter {
    /// An empty filter.
    pub fn new(options: BloomOptions) -> Result<Self, SketchError> {
        Self::new_within(options, |_| true)
    }

    fn new_within(
        BloomOptions { capacity, error_rate, expansion }: BloomOptions,
        may_use: impl FnOnce(usize) -> bool,
    ) -> Result<Self, SketchError> {
        if error_rate >= 1.0 {
            return Err(SketchError::OutOfRange);
        }
        let mut flags = Flags::EXACT_SIZE | Flags::WIDE_HASH;
        flags.set(Flags::NON_SCALING, expansion == 0);
        let error_rate = if expansion == 0 { error_rate } else { error_rate / 2.0 };
        let layer = Layer::new(capacity, error_rate, flags, may_use)?;
        Ok(Self::of_layers(Box::new([layer]), 0, expansion.into(), flags))
    }

    fn of_layers(layers: Box<[Layer]>, len: u64, expansion: u32, flags: Flags) -> Self {
        Self { heap_bytes: heap_bytes(&layers), layers, len, expansion, flags }
    }

    /// Whether `item` may have been inserted.
    #[inline]
    #[must_use]
    pub fn contains(&self, item: &[u8]) -> bool {
        let hash = ItemHash::of(item, self.flags);
        self.layers.iter().rev().any(|layer| layer.contains(hash))
    }

    /// Adds an item. Returns `false` if it seemed to be there already.
    pub fn insert(&mut self, item: &[u8]) -> Result<bool, SketchError> {
        self.insert_within(item, |_| true)
    }

    /// `may_use` is asked about the size of the whole filter before that grows.
    #[inline]
    fn insert_within(
        &mut self,
        item: &[u8],
        may_use: impl FnOnce(usize) -> bool,
    ) -> Result<bool, SketchError> {
        let hash = ItemHash::of(item, self.flags);
        let full_layers = self.layers.len() - usize::from(!self.last().is_full());
        if self.layers[..full_layers].iter().rev().any(|layer| layer.contains(hash)) {
            return Ok(false);
        }
        if full_layers == self.layers.len() {
            self.grow(may_use)?;
        }
        let is_new = self.layers[full_layers].insert(hash);
        self.len = self.len.wrapping_add(is_new.into());
        Ok(is_new)
    }

    #[cold]
    fn grow(&mut self, may_use: impl FnOnce(usize) -> bool) -> Result<(), SketchError> {
        if self.flags.contains(Flags::NON_SCALING) {
            return Err(SketchError::Full);
        }
        if self.layers.len() == format::MAX_LAYERS {
            return Err(SketchError::TooLarge);
        }
        let capacity = self.last().capacity.saturating_mul(self.expansion.into());
        let may_add = |bytes| may_use(self.array_bytes() + bytes);
        let layer = Layer::new(capacity, self.last().error_rate / 2.0, self.flags, may_add)?;
        resize_with(&mut self.layers, |layers| layers.push(layer));
        self.heap_bytes = heap_bytes(&self.layers);
        Ok(())
    }

    /// The number of insertions that returned `true`.
    #[must_use]
    pub fn len(&self) -> u64 {
        self.len
    }

    /// Whether nothing was inserted.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The items that it holds before it next grows.
    #[must_use]
    pub fn capacity(&self) -> u64 {
        self.layers.iter().fold(0, |sum, layer| sum.saturating_add(layer.capacity))
    }

    fn array_bytes(&self) -> usize {
        self.layers.iter().map(|layer| layer.array.len()).sum()
    }

    #[inline]
    fn last(&self) -> &Layer {
        &self.layers[self.layers.len() - 1]
    }
}

fn heap_bytes(layers: &[Layer]) -> usize {
    let arrays = layers.iter().map(|layer| layer.array.heap_bytes());
    size_class(size_of_val(layers)) + arrays.sum::<usize>()
}
