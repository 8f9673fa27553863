//! Writing a listpack from the first element to the last.

use super::entry::{self, Encoded, SHORT_STRING_LIMIT};
use super::{END, Element, HEADER_BYTES, stored_count};

/// Adds one listpack to a vector.
pub(crate) struct Writer<'a> {
    out: &'a mut Vec<u8>,
    start: usize,
    count: usize,
}

impl<'a> Writer<'a> {
    #[inline]
    pub(crate) fn new(out: &'a mut Vec<u8>) -> Self {
        let start = out.len();
        out.extend_from_slice(&[0; HEADER_BYTES]);
        Self { out, start, count: 0 }
    }

    /// Adds a whole listpack of `elements`.
    pub(crate) fn write_all<'e>(out: &'a mut Vec<u8>, elements: impl Iterator<Item = Element<'e>>) {
        let mut writer = Self::new(out);
        elements.for_each(|element| writer.push(element));
        writer.finish();
    }

    #[inline(always)]
    pub(crate) fn push(&mut self, element: Element<'_>) {
        Encoded::new(element).append_to(self.out);
        self.count += 1;
    }

    /// Adds the string that is `start` followed by `rest`, as a string whatever it spells.
    #[inline]
    pub(crate) fn push_joined(&mut self, start: &[u8], rest: &[u8]) {
        if start.len() + rest.len() < SHORT_STRING_LIMIT {
            entry::append_short([start, rest], self.out);
            self.count += 1;
        } else {
            self.push(Element::Bytes(&[start, rest].concat()));
        }
    }

    #[inline]
    pub(crate) fn finish(self) {
        self.out.push(END);
        let listpack = &mut self.out[self.start..];
        let size = u32::try_from(listpack.len()).expect("a listpack holds less than 4 GiB");
        listpack[..4].copy_from_slice(&size.to_le_bytes());
        listpack[4..HEADER_BYTES].copy_from_slice(&stored_count(self.count).to_le_bytes());
    }
}
