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
use crate::pack::{Builder, Elements, Encoded};
use crate::shared::Shared;

#[derive(Clone)]
pub(super) struct Sealed {
    bytes: Shared<Box<[u8]>>,
    count: u32,
    listpack_bytes: u32,
    prefix_len: u16,
}

/// What all the elements so far start with. Integers have nothing in common.
#[derive(Default)]
pub(super) struct CommonPrefix<'a>(Option<&'a [u8]>);

impl<'a> CommonPrefix<'a> {
    #[inline(always)]
    pub(super) fn add(&mut self, element: Element<'a>) {
        self.0 = Some(match (self.0, element) {
            (_, Element::Integer(_)) => &[],
            (None, Element::Bytes(first)) => &first[..first.len().min(u16::MAX.into())],
            (Some(prefix), Element::Bytes(text)) if starts_with(text, prefix) => return,
            (Some(prefix), Element::Bytes(text)) => {
                &prefix[..prefix.iter().zip(text).take_while(|(a, b)| a == b).count()]
            }
        });
    }
}

/// As the slice's method, but with no call for a short prefix.
#[inline(always)]
fn starts_with(text: &[u8], prefix: &[u8]) -> bool {
    let Some(start) = text.get(..prefix.len()) else { return false };
    match prefix.len() {
        ..8 => start.iter().zip(prefix).all(|(a, b)| a == b),
        8..=16 => {
            start.first_chunk::<8>() == prefix.first_chunk()
                && start.last_chunk::<8>() == prefix.last_chunk()
        }
        _ => start == prefix,
    }
}

impl Sealed {
    /// The elements of `window`, if they take less memory this way.
    pub(super) fn new(window: &Window) -> Option<Self> {
        let mut prefix = CommonPrefix::default();
        for element in window.iter() {
            prefix.add(element);
            if prefix.0.is_some_and(<[u8]>::is_empty) {
                break;
            }
        }
        Self::of_entries(window.entries(), window.len(), &prefix, window.heap_bytes())
    }

    /// The `count` valid `entries` of a listpack, if they take less than `open_bytes` this way.
    pub(super) fn of_entries(
        entries: &[u8],
        count: usize,
        prefix: &CommonPrefix<'_>,
        open_bytes: usize,
    ) -> Option<Self> {
        let prefix = prefix.0.unwrap_or_default();
        let is_smaller = |size| size_class(size) < open_bytes;
        let estimate = entries.len() + prefix.len() - count * (prefix.len() + 1);
        if !is_smaller(estimate) {
            return None;
        }
        let mut rests = Builder::new(count, estimate);
        for element in listpack::Iter::new(entries, listpack::Position::START) {
            match element {
                Element::Bytes(text) if !prefix.is_empty() => {
                    rests.push(Encoded::verbatim(Element::Bytes(&text[prefix.len()..])));
                }
                whole => rests.push(Encoded::new(whole)),
            }
        }
        let rests = rests.elements();
        is_smaller(prefix.len() + rests.size()).then(|| {
            let mut bytes = vec![0; prefix.len() + rests.size()];
            bytes[..prefix.len()].copy_from_slice(prefix);
            rests.write(&mut bytes[prefix.len()..]);
            Self {
                bytes: Shared::new(bytes.into()),
                count: count as u32,
                listpack_bytes: (entries.len() + listpack::OVERHEAD_BYTES) as u32,
                prefix_len: prefix.len() as u16,
            }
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
        let (prefix, rests) = self.parts();
        let mut listpack = listpack::Writer::with_capacity(out, self.listpack_bytes());
        for element in rests {
            match element {
                Element::Bytes(rest) if !prefix.is_empty() => listpack.push_joined(prefix, rest),
                whole => listpack.push(whole),
            }
        }
        listpack.finish();
    }
}
