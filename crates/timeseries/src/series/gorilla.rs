//! The compression of samples, after Pelkonen et al., "Gorilla" (VLDB 2015).
//!
//! Bits fill each byte from its lowest, and are shown here in that order. A sample is its timestamp and
//! then its value. This is also the form in a dump, so saving is one copy.
//!
//! The timestamp is the change in the distance between samples, as a signed number:
//!
//! | `0` | `10` | `110` | `1110` | `11110` | `111110` | `111111` |
//! |---|---|---|---|---|---|---|
//! | None | 5 bits | 8 bits | 11 bits | 15 bits | 32 bits | 64 bits |
//!
//! The value is its XOR with the one before, of which only a *window* between zeros is stored:
//!
//! | `0` | `10` | `11` |
//! |---|---|---|
//! | The same value | Bits in the last window | 5 bits of leading zeros, 6 of the width less one, bits in that window |

use std::ops::Range;

use super::{Sample, Timestamp};

const TIME_WIDTHS: [u32; 6] = [5, 8, 11, 15, 32, 64];
const WINDOW_HEADER_BITS: u32 = 11;
/// One load gives at least this many bits, wherever in a byte they start.
const LOADED_BITS: u32 = 57;
/// A window of this width comes whole in the load that has its header, and a steady timestamp before that.
const NARROW_BITS: u32 = LOADED_BITS - 3 - WINDOW_HEADER_BITS;

/// A place between two samples, with all that reading or writing the next one takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Coder {
    pub(super) timestamp: Timestamp,
    pub(super) value_bits: u64,
    pub(super) delta: u64,
    /// The bits before this place.
    pub(super) offset: u32,
    pub(super) window: Window,
}

/// The bits of a value that are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Window {
    pub(super) width: u8,
    pub(super) trailing: u8,
}

impl Window {
    pub(super) fn leading(self) -> u8 {
        64_u8.saturating_sub(self.width + self.trailing)
    }
}

/// A sample's code: pairs of bits and their number.
pub(super) struct Code {
    parts: [(u64, u32); 4],
    /// The place after it.
    pub(super) end: Coder,
}

impl Coder {
    /// The place after a chunk's first sample, which takes no bits.
    pub(super) fn after_first(Sample { timestamp, value }: Sample) -> Self {
        let window = Window { width: 0, trailing: 32 };
        Self { timestamp, value_bits: value.to_bits(), delta: 0, offset: 0, window }
    }

    /// The sample before this place.
    #[inline]
    pub(super) fn sample(&self) -> Sample {
        Sample { timestamp: self.timestamp, value: f64::from_bits(self.value_bits) }
    }

    #[inline(always)]
    pub(super) fn encode(&self, Sample { timestamp, value }: Sample) -> Code {
        let delta = timestamp.wrapping_sub(self.timestamp);
        let [time_tag, time] = encode_change(delta.wrapping_sub(self.delta));
        let ([value_tag, xor], window) = encode_xor(value.to_bits() ^ self.value_bits, self.window);
        let offset = self.offset + time_tag.1 + time.1 + value_tag.1 + xor.1;
        let end = Self { timestamp, value_bits: value.to_bits(), delta, offset, window };
        Code { parts: [time_tag, time, value_tag, xor], end }
    }

    /// Moves past the next sample. Damaged bytes give some sample, and so does reading past their end.
    #[inline(always)]
    pub(super) fn decode(&mut self, bytes: &[u8]) -> Sample {
        let mut bits = load(bytes, self.offset);
        if bits & 1 == 0 {
            (self.offset, bits) = (self.offset + 1, bits >> 1);
        } else {
            let ones = bits.trailing_ones().min(6);
            let (tag, width) = ((ones + 1).min(6), TIME_WIDTHS[ones as usize - 1]);
            let change = if width == 64 { read(bytes, self.offset + tag, 64) } else { bits >> tag };
            let change = (change << (64 - width)).cast_signed() >> (64 - width);
            self.delta = self.delta.wrapping_add_signed(change);
            self.offset += tag + width;
            bits = load(bytes, self.offset);
        }
        self.timestamp = self.timestamp.wrapping_add(self.delta);

        if bits & 1 == 0 {
            self.offset += 1;
            return self.sample();
        }
        // Which kind comes is hard to predict, so both are worked out and one is selected.
        let (leading, width) = ((bits >> 2) as u8 & 31, ((bits >> 7) as u8 & 63) + 1);
        let new = Window { width, trailing: 64_u8.wrapping_sub(leading + width) & 63 };
        let is_new = bits & 2 != 0;
        self.window = std::hint::select_unpredictable(is_new, new, self.window);
        let (header, width) =
            (2 + u32::from(is_new) * WINDOW_HEADER_BITS, u32::from(self.window.width));
        let xor = if width <= NARROW_BITS {
            (bits >> header) & ((1 << width) - 1)
        } else {
            read(bytes, self.offset + header, width)
        };
        self.value_bits ^= xor << self.window.trailing;
        self.offset += header + width;
        self.sample()
    }
}

impl Code {
    /// Writes it at `offset`, from where `bytes` must be zeros, in whole words up to its end.
    #[inline(always)]
    pub(super) fn write(&self, bytes: &mut [u8], mut offset: u32) {
        for &(bits, count) in &self.parts {
            if count > 0 {
                write(bytes, offset, bits, count);
                offset += count;
            }
        }
    }
}

/// Copies the bits of `source` in a range to `offset`, from where `bytes` must be zeros.
pub(super) fn copy_bits(source: &[u8], mut range: Range<u32>, bytes: &mut [u8], mut offset: u32) {
    while range.start < range.end {
        let count = LOADED_BITS.min(range.end - range.start);
        write(bytes, offset, read(source, range.start, count), count);
        range.start += count;
        offset += count;
    }
}

#[inline(always)]
fn write(bytes: &mut [u8], offset: u32, bits: u64, count: u32) {
    let (words, _) = bytes.as_chunks_mut::<8>();
    let (index, shift) = (offset as usize / 64, offset % 64);
    words[index] = (u64::from_le_bytes(words[index]) | bits << shift).to_le_bytes();
    if shift + count > 64 {
        words[index + 1] = (bits >> (64 - shift)).to_le_bytes();
    }
}

#[inline(always)]
fn encode_change(change: u64) -> [(u64, u32); 2] {
    if change == 0 {
        return [(0, 1), (0, 0)];
    }
    let needed = 65 - (change ^ (change.cast_signed() >> 63).cast_unsigned()).leading_zeros();
    let class = TIME_WIDTHS.iter().filter(|&&width| width < needed).count();
    let (ones, width) = (class as u32 + 1, TIME_WIDTHS[class]);
    [((1 << ones) - 1, (ones + 1).min(6)), (change & (u64::MAX >> (64 - width)), width)]
}

#[inline(always)]
fn encode_xor(xor: u64, last: Window) -> ([(u64, u32); 2], Window) {
    if xor == 0 {
        return ([(0, 1), (0, 0)], last);
    }
    let (leading, trailing) = (xor.leading_zeros().min(31) as u8, xor.trailing_zeros() as u8);
    let width = 64 - leading - trailing;
    let fits = leading >= last.leading() && trailing >= last.trailing;
    if fits && u32::from(last.width) < u32::from(width) + WINDOW_HEADER_BITS {
        return ([(0b01, 2), (xor >> last.trailing, last.width.into())], last);
    }
    let header = 0b11 | u64::from(leading) << 2 | u64::from(width - 1) << 7;
    let parts = [(header, 2 + WINDOW_HEADER_BITS), (xor >> trailing, width.into())];
    (parts, Window { width, trailing })
}

#[inline(always)]
fn read(bytes: &[u8], offset: u32, count: u32) -> u64 {
    let low = |bits: u64, count: u32| bits & ((1 << count) - 1);
    if count <= LOADED_BITS {
        low(load(bytes, offset), count)
    } else {
        low(load(bytes, offset), 32) | low(load(bytes, offset + 32), count - 32) << 32
    }
}

#[inline(always)]
fn load(bytes: &[u8], offset: u32) -> u64 {
    let start = offset as usize / 8;
    let word = match bytes.get(start..start + 8).and_then(<[u8]>::first_chunk) {
        Some(word) => u64::from_le_bytes(*word),
        None => load_near_end(bytes, start),
    };
    word >> (offset % 8)
}

#[cold]
fn load_near_end(bytes: &[u8], start: usize) -> u64 {
    let rest = bytes.get(start..).unwrap_or_default();
    rest.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte))
}
