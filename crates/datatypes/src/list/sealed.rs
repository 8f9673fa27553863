//! A full node of a quicklist, stored for reading.
//!
//! ```text
//! | the prefix that all elements have | the rest of each, as in a pack |
//! ```
//!
//! The middle of a long list is seldom written, and its elements tend to start alike: ids, keys, or
//! the JSON of one kind of job. A sealed node is read where it lies. A write opens it for good.

use std::ops::{ControlFlow, Range};

use super::window::Window;
use super::{End, visit_from};
use crate::defrag::Mover;
use crate::listpack::{self, Element};
use crate::memory::size_class;
use crate::pack::{Elements, Encoded};
use crate::shared::Shared;

#[derive(Clone)]
pub(super) struct Sealed {
    bytes: Shared<Box<[u8]>>,
    count: u32,
    listpack_bytes: u32,
    prefix_len: u16,
}

/// What all the elements start with. Integers have nothing in common.
fn common_prefix(mut elements: listpack::Iter<'_>) -> &[u8] {
    let Some(Element::Bytes(first)) = elements.next() else { return &[] };
    let longest = &first[..first.len().min(u16::MAX.into())];
    let shorten = |prefix: &[u8], element| match element {
        Element::Bytes(text) if text.starts_with(prefix) => prefix.len(),
        Element::Bytes(text) => prefix.iter().zip(text).take_while(|(a, b)| a == b).count(),
        Element::Integer(_) => 0,
    };
    elements
        .try_fold(longest, |prefix, element| {
            Some(&prefix[..shorten(prefix, element)]).filter(|prefix| !prefix.is_empty())
        })
        .unwrap_or_default()
}

impl Sealed {
    /// The elements of `window`, if they take less memory this way.
    pub(super) fn new(window: &Window) -> Option<Self> {
        let (prefix, count) = (common_prefix(window.iter()), window.len());
        let is_smaller = |size| size_class(size) < window.heap_bytes();
        let estimate = window.entries().len() + prefix.len() - count * (prefix.len() + 1);
        if !is_smaller(estimate) {
            return None;
        }
        let (mut bytes, mut heads) = (Vec::with_capacity(estimate), Vec::with_capacity(count));
        bytes.extend_from_slice(prefix);
        for element in window.iter() {
            let rest = match element {
                Element::Bytes(text) if !prefix.is_empty() => {
                    Encoded::verbatim(Element::Bytes(&text[prefix.len()..]))
                }
                whole => Encoded::new(whole),
            };
            rest.append_to(&mut bytes);
            heads.push(rest.head);
        }
        bytes.reserve_exact(count);
        bytes.extend_from_slice(&heads);
        is_smaller(bytes.len()).then(|| Self {
            bytes: Shared::new(bytes.into()),
            count: count as u32,
            listpack_bytes: window.as_bytes().len() as u32,
            prefix_len: prefix.len() as u16,
        })
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.count as usize
    }

    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        size_class(self.bytes.len())
    }

    #[inline]
    pub(super) fn listpack_bytes(&self) -> usize {
        self.listpack_bytes as usize
    }

    #[cfg(test)]
    pub(super) fn as_ptr(&self) -> *const u8 {
        self.bytes.as_ptr()
    }

    pub(super) fn offer(&mut self, mover: &mut dyn Mover) {
        if let Some(bytes) = self.bytes.get_mut() {
            mover.offer_slice(bytes);
        }
    }

    #[inline]
    fn parts(&self) -> (&[u8], Elements<'_>) {
        let (prefix, rests) = self.bytes.split_at(self.prefix_len.into());
        (prefix, Elements::new(rests, self.len()))
    }

    pub(super) fn contains(&self, element: &[u8]) -> bool {
        let (prefix, rests) = self.parts();
        let rest = match element.strip_prefix(prefix) {
            Some(whole) if prefix.is_empty() => Encoded::new(whole),
            Some(rest) => Encoded::verbatim(rest.into()),
            None => return false,
        };
        rests.index_among(self.len(), rest).is_some()
    }

    /// Visits the elements numbered `range`, starting at the end `from`.
    #[inline]
    pub(super) fn scan<B>(
        &self,
        range: Range<usize>,
        from: End,
        visit: &mut impl FnMut(Element<'_>) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        let (prefix, rests) = self.parts();
        let mut text = Vec::with_capacity(if prefix.is_empty() { 0 } else { prefix.len() + 64 });
        text.extend_from_slice(prefix);
        visit_from(rests.slice(range), from, &mut |element| {
            visit(match element {
                Element::Bytes(rest) if !prefix.is_empty() => {
                    text.truncate(prefix.len());
                    text.extend_from_slice(rest);
                    Element::Bytes(&text)
                }
                whole => whole,
            })
        })
    }

    pub(super) fn write_listpack(&self, out: &mut Vec<u8>) {
        out.reserve(self.listpack_bytes());
        let ((prefix, rests), mut listpack) = (self.parts(), listpack::Writer::new(out));
        for element in rests {
            match element {
                Element::Bytes(rest) if !prefix.is_empty() => listpack.push_joined(prefix, rest),
                whole => listpack.push(whole),
            }
        }
        listpack.finish();
    }
}
