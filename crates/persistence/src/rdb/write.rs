//! Writing the lengths, strings and numbers that records are made of.
//!
//! The executor only copies: it writes strings as they are and notes where the long ones lie. A
//! [`Packer`], on another thread, compresses those on their way out.

use std::ops::Range;

use ruddle_datatypes::listpack::Element;
use ruddle_datatypes::lzf::{Compressor, push_literals};
use ruddle_datatypes::number::parse_integer;
use ruddle_keyspace::StringRef;

use super::format::prefix;

/// Shorter strings never shrink by enough.
const MIN_COMPRESSIBLE_BYTES: usize = 21;

/// A run of encoded bytes whose strings are not compressed yet.
#[derive(Default)]
pub(crate) struct Output {
    bytes: Vec<u8>,
    /// The contents of the strings worth compressing. Each follows its length.
    strings: Vec<Range<usize>>,
    fragment: Option<Fragment>,
    /// Where a compact value is put into its stored form.
    scratch: Vec<u8>,
}

/// The last bytes of an [`Output`] are a part of a string that is too long to copy at once.
struct Fragment {
    /// Which part of the string they are.
    range: Range<usize>,
    string_len: usize,
}

impl Output {
    pub(crate) fn with_capacity(bytes: usize) -> Self {
        Self { bytes: Vec::with_capacity(bytes), ..Self::default() }
    }

    /// Adds a part of `string`, after which nothing more may be added. The next output in the same
    /// lane goes on with the next part.
    pub(crate) fn fragment(&mut self, string: StringRef<'_>, range: Range<usize>) {
        self.raw_part(string, range.clone());
        self.fragment = Some(Fragment { range, string_len: string.len() });
    }

    pub(crate) fn has_fragment(&self) -> bool {
        self.fragment.is_some()
    }

    pub(crate) fn uncompressed(&self) -> &[u8] {
        &self.bytes
    }

    pub(crate) fn len(&self) -> usize {
        self.bytes.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    pub(crate) fn capacity(&self) -> usize {
        self.bytes.capacity()
    }

    pub(crate) fn clear(&mut self) {
        self.bytes.clear();
        self.strings.clear();
        self.fragment = None;
    }

    #[inline]
    pub(crate) fn byte(&mut self, byte: u8) {
        self.bytes.push(byte);
    }

    #[inline]
    pub(crate) fn raw(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    pub(crate) fn raw_part(&mut self, string: StringRef<'_>, range: Range<usize>) {
        string.copy_to(range, &mut self.bytes);
    }

    #[inline]
    pub(crate) fn length(&mut self, length: u64) {
        push_length(length, &mut self.bytes);
    }

    #[inline]
    pub(crate) fn count(&mut self, count: usize) {
        self.length(count as u64);
    }

    pub(crate) fn time_ms(&mut self, time_ms: i64) {
        self.raw(&time_ms.to_le_bytes());
    }

    #[inline]
    pub(crate) fn string(&mut self, string: &[u8]) {
        if let [b'-' | b'0'..=b'9', ..] = string
            && string.len() <= "-2147483648".len()
            && let Some(integer) = parse_integer(string)
        {
            return self.integer(integer);
        }
        self.count(string.len());
        if string.len() >= MIN_COMPRESSIBLE_BYTES {
            self.strings.push(self.len()..self.len() + string.len());
        }
        self.raw(string);
    }

    /// Lends `work` an empty vector, whose allocation is kept for the next value.
    #[inline]
    pub(crate) fn with_scratch<R>(&mut self, work: impl FnOnce(&mut Self, &mut Vec<u8>) -> R) -> R {
        const FIRST_BYTES: usize = 1024;
        let mut scratch = std::mem::take(&mut self.scratch);
        scratch.clear();
        scratch.reserve(FIRST_BYTES);
        let result = work(self, &mut scratch);
        self.scratch = scratch;
        result
    }

    /// The string that `write` adds to a vector, if it says that it added one.
    #[inline]
    pub(crate) fn string_written_by(&mut self, write: impl FnOnce(&mut Vec<u8>) -> bool) -> bool {
        self.with_scratch(|out, scratch| write(scratch).then(|| out.string(scratch)).is_some())
    }

    /// A string that spells `integer`.
    pub(crate) fn integer(&mut self, integer: i64) {
        let [a, b, c, d, ..] = integer.to_le_bytes();
        if i8::try_from(integer).is_ok() {
            self.raw(&[prefix::INT_8, a]);
        } else if i16::try_from(integer).is_ok() {
            self.raw(&[prefix::INT_16, a, b]);
        } else if i32::try_from(integer).is_ok() {
            self.raw(&[prefix::INT_32, a, b, c, d]);
        } else {
            let mut digits = itoa::Buffer::new();
            let digits = digits.format(integer).as_bytes();
            self.count(digits.len());
            self.raw(digits);
        }
    }

    #[inline]
    pub(crate) fn element(&mut self, element: Element<'_>) {
        match element {
            Element::Bytes(bytes) => self.string(bytes),
            Element::Integer(integer) => self.integer(integer),
        }
    }
}

#[inline(always)]
fn push_length(length: u64, out: &mut Vec<u8>) {
    match length {
        0..0x40 => out.push(length as u8),
        0x40..0x4000 => out.extend_from_slice(&(length as u16 | 0x4000).to_be_bytes()),
        0x4000..=0xffff_ffff => {
            out.push(prefix::LENGTH_32);
            out.extend_from_slice(&(length as u32).to_be_bytes());
        }
        _ => {
            out.push(prefix::LENGTH_64);
            out.extend_from_slice(&length.to_be_bytes());
        }
    }
}

fn length_bytes(length: usize) -> usize {
    match length as u64 {
        0..0x40 => 1,
        0x40..0x4000 => 2,
        0x4000..=0xffff_ffff => 5,
        _ => 9,
    }
}

/// Whether strings are compressed (`rdbcompression`).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    /// They are stored as they are.
    Off,
    /// They are compressed where that makes them shorter.
    Lzf,
}

/// Turns [`Output`]s into their final bytes.
pub(crate) struct Packer {
    compression: Compression,
    /// Made at the first long string: most `DUMP`s have none.
    compressor: Option<Compressor>,
    compressed: Vec<u8>,
    packed: Vec<u8>,
    /// The compressed fragments of a long string, held back because their size goes before them.
    held: Option<Vec<u8>>,
}

impl Packer {
    pub(crate) fn new(compression: Compression) -> Self {
        Self {
            compression,
            compressor: None,
            compressed: Vec::new(),
            packed: Vec::new(),
            held: None,
        }
    }

    pub(crate) fn pack<'a>(&'a mut self, output: &'a Output) -> &'a [u8] {
        self.packed.clear();
        let mut copied = 0;
        for string in &output.strings {
            if self.compress(&output.bytes[string.clone()]) {
                let start = string.start - length_bytes(string.len());
                self.packed.extend_from_slice(&output.bytes[copied..start]);
                push_compressed(&self.compressed, string.len(), &mut self.packed);
                copied = string.end;
            }
        }
        let rest = &output.bytes[copied..];
        match &output.fragment {
            None if copied == 0 => return rest,
            None => self.packed.extend_from_slice(rest),
            Some(fragment) => {
                let (before, bytes) = rest.split_at(rest.len() - fragment.range.len());
                self.packed.extend_from_slice(before);
                self.pack_fragment(bytes, fragment);
            }
        }
        &self.packed
    }

    /// As [`pack`](Self::pack), without a copy of the result.
    pub(crate) fn into_packed(mut self, output: Output) -> Vec<u8> {
        if !output.strings.is_empty() {
            self.packed.reserve(output.len().min(1 << 20));
        }
        let is_unchanged = self.pack(&output).as_ptr() == output.bytes.as_ptr();
        if is_unchanged { output.bytes } else { self.packed }
    }

    fn compress(&mut self, text: &[u8]) -> bool {
        self.compression == Compression::Lzf
            && self.compressor.get_or_insert_default().compress(text, &mut self.compressed)
    }

    /// A string is compressed only if its start halves, so that what is held back is likely small.
    fn pack_fragment(&mut self, bytes: &[u8], Fragment { range, string_len }: &Fragment) {
        let is_compressed = (range.start == 0 || self.held.is_some()) && self.compress(bytes);
        if range.start == 0 {
            if is_compressed && self.compressed.len() <= bytes.len() / 2 {
                self.held = Some(Vec::new());
            } else {
                push_length(*string_len as u64, &mut self.packed);
            }
        }
        match &mut self.held {
            None => self.packed.extend_from_slice(bytes),
            Some(held) if is_compressed => held.extend_from_slice(&self.compressed),
            Some(held) => push_literals(bytes, held),
        }
        if let Some(held) = self.held.take_if(|_| range.end == *string_len) {
            push_compressed(&held, *string_len, &mut self.packed);
        }
    }
}

fn push_compressed(compressed: &[u8], len: usize, out: &mut Vec<u8>) {
    out.push(prefix::LZF);
    push_length(compressed.len() as u64, out);
    push_length(len as u64, out);
    out.extend_from_slice(compressed);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{AnyInput, Input};

    #[test]
    fn lengths_and_strings_come_back() {
        let lengths = [0, 63, 64, 16_383, 16_384, u32::MAX.into(), 1 << 32, u64::MAX];
        let short = ["", "0", "-128", "128", "32768", "-2147483648", "2147483648", "007", "-0"];
        let mut strings = short.map(String::from).to_vec();
        strings.extend([21, 63, 64, 20_000].map(|len| "x".repeat(len)));
        strings.push("nothing in here repeats".into());
        let mut output = Output::default();
        lengths.into_iter().for_each(|length| output.length(length));
        strings.iter().for_each(|string| output.string(string.as_bytes()));

        for (compression, sizes) in [(Compression::Off, 20_000..21_000), (Compression::Lzf, 0..400)]
        {
            let mut packer = Packer::new(compression);
            let packed = packer.pack(&output);
            assert!(sizes.contains(&packed.len()));
            let input: &mut AnyInput = &mut Input::new(packed, None);
            assert_eq!(lengths.map(|_| input.length().unwrap()), lengths);
            for string in &strings {
                assert_eq!(input.string(&mut Vec::new()).unwrap(), string.as_bytes());
            }
            assert!(input.is_at_end().unwrap());
        }
    }
}
