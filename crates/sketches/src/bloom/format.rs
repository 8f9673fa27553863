//! A Bloom filter in a dump, and its header for `SCANDUMP`.
//!
//! ```text
//! dump    items, layers, flags, expansion, and for each layer:
//!         capacity, error rate, hashes, bits per item, bits, log2 of bits, array, items
//! header  | items: u64 | layers: u32 | flags: u32 | expansion: u32 | and for each layer:
//!         | bytes: u64 | bits: u64 | items: u64 | error rate: f64 | bits per item: f64 |
//!         | hashes: u32 | capacity: u64 | log2 of bits: u8 |
//! ```

use ruddle_datatypes::extension::{Defragmenter, ExtensionValue, Input, LoadError, Output};

use super::layer::FIRST_PROBES;
use super::{BloomFilter, Flags, ItemHash, Layer};
use crate::chunks::take;
use crate::pages::{Pages, SaveCursor};

/// A chain stops growing before this, when halving its error rate gives 0.
pub(super) const MAX_LAYERS: usize = 2048;

/// The bits to prefetch in the last layer, where a new item sets them all.
const PREFETCHED_BITS: u32 = 16;

/// A shorter layer is likely to be in the cache, so hashing an item twice would be a loss.
const PREFETCHED_FROM_BYTES: usize = 512 * 1024;

const DAMAGED: LoadError = LoadError::new("a Bloom filter's fields contradict each other");

impl BloomFilter {
    pub(super) fn header(&self) -> Vec<u8> {
        let mut header = Vec::from(self.len.to_le_bytes());
        header.extend((self.layers.len() as u32).to_le_bytes());
        header.extend(self.flags.bits().to_le_bytes());
        header.extend(self.expansion.to_le_bytes());
        for layer in &self.layers {
            header.extend((layer.array.len() as u64).to_le_bytes());
            header.extend(layer.bits.to_le_bytes());
            header.extend(layer.len.to_le_bytes());
            header.extend(layer.error_rate.to_le_bytes());
            header.extend(layer.bits_per_item.to_le_bytes());
            header.extend(layer.hashes.to_le_bytes());
            header.extend(layer.capacity.to_le_bytes());
            header.push(layer.bits_log2);
        }
        header
    }

    /// The filter that a header describes, with every bit clear.
    pub(super) fn from_header(mut header: &[u8], may_use: impl Fn(usize) -> bool) -> Option<Self> {
        let header = &mut header;
        let len = u64::from_le_bytes(take(header)?);
        let count = u32::from_le_bytes(take(header)?);
        let flags = Flags::from_bits(u32::from_le_bytes(take(header)?))?;
        let expansion = u32::from_le_bytes(take(header)?);
        let (mut layers, mut total_bytes) = (Vec::new(), 0);
        for _ in 0..MAX_LAYERS.min(count as usize) {
            let bytes = u64::from_le_bytes(take(header)?);
            let layer = Layer {
                array: Pages::new(bytes, |bytes| may_use(total_bytes + bytes)).ok()?,
                bits: u64::from_le_bytes(take(header)?),
                len: u64::from_le_bytes(take(header)?),
                error_rate: f64::from_le_bytes(take(header)?),
                bits_per_item: f64::from_le_bytes(take(header)?),
                hashes: u32::from_le_bytes(take(header)?),
                capacity: u64::from_le_bytes(take(header)?),
                bits_log2: u8::from_le_bytes(take(header)?),
            };
            total_bytes += layer.array.len();
            layers.push(layer);
        }
        let is_whole = header.is_empty() && layers.len() == count as usize;
        let filter = Self::of_layers(layers.into(), len, expansion, flags);
        (is_whole && filter.is_valid()).then_some(filter)
    }

    fn is_valid(&self) -> bool {
        let items = self.layers.iter().fold(0_u64, |sum, layer| sum.wrapping_add(layer.len));
        !self.layers.is_empty() && self.layers.iter().all(Layer::is_valid) && items == self.len
    }
}

impl ExtensionValue for BloomFilter {
    const NAME: &'static str = "MBbloom--";
    const VERSION: u16 = 4;

    #[inline]
    fn heap_bytes(&self) -> usize {
        self.heap_bytes
    }

    fn save(&self, cursor: u64, out: &mut dyn Output) -> Option<u64> {
        if cursor == 0 {
            out.unsigned(self.len);
            out.unsigned(self.layers.len() as u64);
            out.unsigned(self.flags.bits().into());
            out.unsigned(self.expansion.into());
        }
        SaveCursor::resume(cursor, self.layers.len(), out, |at, out| {
            let layer = &self.layers[at.part];
            if at.offset == 0 {
                out.unsigned(layer.capacity);
                out.double(layer.error_rate);
                out.unsigned(layer.hashes.into());
                out.double(layer.bits_per_item);
                out.unsigned(layer.bits);
                out.unsigned(layer.bits_log2.into());
            }
            let stopped_at = layer.array.save(at.offset, out);
            if stopped_at.is_none() {
                out.unsigned(layer.len);
            }
            stopped_at
        })
    }

    fn load(input: &mut dyn Input, version: u16) -> Result<Self, LoadError> {
        if version < Self::VERSION {
            return Err(LoadError::new("a Bloom filter is in an old format: save it with Redis 8"));
        }
        let (len, count) = (input.unsigned()?, input.unsigned()?);
        let flags = input.unsigned()?.try_into().ok().and_then(Flags::from_bits).ok_or(DAMAGED)?;
        let expansion = input.unsigned()?.try_into().map_err(|_| DAMAGED)?;
        if count > MAX_LAYERS as u64 {
            return Err(DAMAGED);
        }
        let layers = (0..count).map(|_| {
            Ok(Layer {
                capacity: input.unsigned()?,
                error_rate: input.double()?,
                hashes: input.unsigned()?.try_into().map_err(|_| DAMAGED)?,
                bits_per_item: input.double()?,
                bits: input.unsigned()?,
                bits_log2: input.unsigned()?.try_into().map_err(|_| DAMAGED)?,
                array: Pages::load(input)?,
                len: input.unsigned()?,
            })
        });
        let filter = Self::of_layers(layers.collect::<Result<_, _>>()?, len, expansion, flags);
        if filter.is_valid() { Ok(filter) } else { Err(DAMAGED) }
    }

    fn prefetch(&self, item: &[u8]) {
        let last = self.last();
        let is_long = |layer: &&Layer| layer.array.len() >= PREFETCHED_FROM_BYTES;
        if !is_long(&last) {
            return last.array.prefetch_if_short();
        }
        let hash = ItemHash::of(item, self.flags);
        last.prefetch(hash, PREFETCHED_BITS);
        for layer in self.layers.iter().rev().skip(1).take_while(is_long) {
            layer.prefetch(hash, FIRST_PROBES);
        }
    }

    fn defragment(&mut self, _: u64, allocator: &mut Defragmenter<'_>) -> u64 {
        allocator.offer_slice(&mut self.layers);
        self.layers.iter_mut().for_each(|layer| layer.array.defragment(allocator));
        0
    }
}
