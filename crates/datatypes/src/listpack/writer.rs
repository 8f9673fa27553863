//! Writing a listpack from the first element to the last.

use super::entry::{self, Encoded, SHORT_STRING_LIMIT};
use super::{END, Element, HEADER_BYTES, stored_count};

/// Adds one listpack to a vector.
pub(crate) struct Writer<'a> {
    out: &'a mut Vec<u8>,
    start: usize,
    /// Where the next entry goes. What `out` has from here on is spare room.
    end: usize,
    count: usize,
}

impl<'a> Writer<'a> {
    #[inline]
    pub(crate) fn new(out: &'a mut Vec<u8>) -> Self {
        Self::with_capacity(out, 0)
    }

    /// Makes room at once for a listpack of about `bytes`.
    #[inline]
    pub(crate) fn with_capacity(out: &'a mut Vec<u8>, bytes: usize) -> Self {
        let start = out.len();
        grow(out, start, start + HEADER_BYTES, bytes);
        Self { out, start, end: start + HEADER_BYTES, count: 0 }
    }

    #[inline(always)]
    fn room(&mut self, bytes: usize) -> &mut [u8] {
        if self.end + bytes > self.out.len() {
            grow(self.out, self.start, self.end, bytes);
        }
        &mut self.out[self.end..][..bytes]
    }

    /// Adds a whole listpack of `elements`.
    pub(crate) fn write_all<'e>(out: &'a mut Vec<u8>, elements: impl Iterator<Item = Element<'e>>) {
        let mut writer = Self::new(out);
        elements.for_each(|element| writer.push(element));
        writer.finish();
    }

    #[inline(always)]
    pub(crate) fn push(&mut self, element: Element<'_>) {
        let entry = Encoded::new(element);
        self.end += entry.write_padded(self.room(entry.padded_size()));
        self.count += 1;
    }

    /// As [`push`](Self::push), for an element of a pack, whose strings spell no integer.
    #[inline(always)]
    pub(crate) fn push_canonical(&mut self, element: Element<'_>) {
        match element {
            Element::Bytes(text) if text.len() < SHORT_STRING_LIMIT => self.push_joined(&[], text),
            other => self.push(other),
        }
    }

    /// Adds the string that is `start` followed by `rest`, as a string whatever it spells.
    #[inline(always)]
    pub(crate) fn push_joined(&mut self, start: &[u8], rest: &[u8]) {
        if start.len() + rest.len() < SHORT_STRING_LIMIT {
            self.end += entry::write_short(start, rest, self.room(start.len() + rest.len() + 2));
            self.count += 1;
        } else {
            self.push(Element::Bytes(&[start, rest].concat()));
        }
    }

    #[inline]
    pub(crate) fn finish(self) {
        self.out.truncate(self.end);
        self.out.push(END);
        let listpack = &mut self.out[self.start..];
        let size = u32::try_from(listpack.len()).expect("a listpack holds less than 4 GiB");
        listpack[..4].copy_from_slice(&size.to_le_bytes());
        listpack[4..HEADER_BYTES].copy_from_slice(&stored_count(self.count).to_le_bytes());
    }
}

/// Makes room for `bytes` after the listpack at `start..end`, and for that to double.
#[inline(never)]
fn grow(out: &mut Vec<u8>, start: usize, end: usize, bytes: usize) {
    const SPARE_BYTES: std::ops::Range<usize> = 128..1 << 16;
    out.resize(end + bytes + (end - start).clamp(SPARE_BYTES.start, SPARE_BYTES.end), 0);
}
