//! The sequence that small collections are made of in memory.
//!
//! ```text
//! | body | body | ... | head | head | ... |
//! ```
//!
//! Each element has a [head] of one byte, which gives its type and size. A listpack puts that
//! before each element and a size after it, so it costs a byte more, and a walk must wait for one
//! element to find the next. With the heads side by side, a walk goes either way without touching a
//! body, and an element is found by its number by adding up heads, eight at a time. They come last
//! so that an append moves only them.
//!
//! A [`Column`] holds integers more tightly still, for integer sets and for scores. Listpacks and
//! intsets remain the stored forms, and give their names to `OBJECT ENCODING`.

mod buffer;
mod builder;
mod column;
mod elements;
mod head;
#[cfg(test)]
mod tests;

use std::ops::Range;

pub(crate) use buffer::{Buffer, MAX_COUNT};
pub(crate) use builder::Builder;
pub(crate) use column::{Cell, Column};
pub(crate) use elements::Elements;
pub(crate) use head::Encoded;

use crate::listpack::Element;

/// A sequence of strings and integers, and an `H` for as long as it is not empty.
#[derive(Clone)]
pub(crate) struct Pack<H: Default = ()>(pub(crate) Buffer<H>);

/// Whether a pack can hold a listpack of this size.
pub(crate) fn can_hold(bytes: usize, elements: usize) -> bool {
    bytes <= buffer::MAX_BYTES && elements <= MAX_COUNT
}

/// Writes the bodies of `elements` from `body_at` on, and their heads from `head_at` on.
#[inline]
pub(crate) fn write<'e>(
    out: &mut [u8],
    mut body_at: usize,
    head_at: usize,
    elements: impl Iterator<Item = Encoded<'e>>,
) {
    elements.enumerate().for_each(|(index, element)| {
        element.write(&mut out[body_at..][..element.size]);
        out[head_at + index] = element.head;
        body_at += element.size;
    });
}

impl<H: Default> Pack<H> {
    pub(crate) const fn new() -> Self {
        Self(Buffer::new())
    }

    pub(crate) fn of(elements: &[Encoded<'_>]) -> Self {
        let mut pack = Self::new();
        pack.insert(0, elements.iter().copied());
        pack
    }

    /// The elements of `runs`, one run after the other.
    pub(crate) fn concat(runs: &[Elements<'_>]) -> Self {
        let mut buffer = Buffer::new();
        buffer.resize(runs.iter().map(Elements::size).sum());
        buffer.set_count(runs.iter().map(Elements::len).sum());
        let mut rest = buffer.bytes_mut();
        for part in runs.iter().map(|run| run.bodies).chain(runs.iter().map(|run| run.heads)) {
            let (out, after) = rest.split_at_mut(part.len());
            out.copy_from_slice(part);
            rest = after;
        }
        Self(buffer)
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.0.count()
    }

    #[inline]
    pub(crate) fn heap_bytes(&self) -> usize {
        self.0.heap_bytes()
    }

    #[inline]
    pub(crate) fn iter(&self) -> Elements<'_> {
        Elements::new(self.0.bytes(), self.len())
    }

    #[inline]
    fn heads_start(&self) -> usize {
        self.0.len() - self.len()
    }

    /// Adds `elements` before element number `index`, or at the end. Walks them twice.
    #[inline]
    pub(crate) fn insert<'e>(
        &mut self,
        index: usize,
        elements: impl Iterator<Item = Encoded<'e>> + Clone,
    ) {
        let (added, size) =
            elements.clone().fold((0, 0), |(added, size), it| (added + 1, size + it.size));
        let (len, body_at, head_at) =
            (self.len(), self.iter().offset(index), self.heads_start() + index);
        self.0.open([(body_at, size), (head_at, added)]);
        self.0.set_count(len + added);
        write(self.0.bytes_mut(), body_at, head_at + size, elements);
    }

    #[inline]
    pub(crate) fn insert_one<'e>(&mut self, index: usize, element: impl Into<Element<'e>>) {
        self.insert(index, std::iter::once(Encoded::new(element)));
    }

    /// Adds `inner` before element number `index` and `last` at the end, moving the others once.
    #[inline]
    pub(crate) fn insert_and_append(
        &mut self,
        index: usize,
        inner: Encoded<'_>,
        last: Encoded<'_>,
    ) {
        let (len, body_at, heads) = (self.len(), self.iter().offset(index), self.heads_start());
        self.0.open([
            (body_at, inner.size),
            (heads, last.size),
            (heads + index, 1),
            (heads + len, 1),
        ]);
        self.0.set_count(len + 2);
        let (bytes, new_heads) = (self.0.bytes_mut(), heads + inner.size + last.size);
        write(bytes, body_at, new_heads + index, std::iter::once(inner));
        write(bytes, heads + inner.size, new_heads + len + 1, std::iter::once(last));
    }

    /// Removes the elements numbered `range`.
    #[inline]
    pub(crate) fn remove(&mut self, range: Range<usize>) {
        let (left, heads) = (self.len() - range.len(), self.heads_start());
        self.0.close([self.iter().span(range.clone()), heads + range.start..heads + range.end]);
        self.0.set_count(left);
    }

    /// Overwrites element number `index`. Nothing moves if the size stays the same.
    #[inline]
    pub(crate) fn replace<'e>(&mut self, index: usize, element: impl Into<Element<'e>>) {
        let (new, old) = (Encoded::new(element), self.iter().span(index..index + 1));
        if new.size > old.len() {
            self.0.open([(old.end, new.size - old.len())]);
        } else if new.size < old.len() {
            let spare = old.start + new.size..old.end;
            self.0.close([spare]);
        }
        let head_at = self.heads_start() + index;
        write(self.0.bytes_mut(), old.start, head_at, std::iter::once(new));
    }

    /// A copy without the elements at `indexes`, which ascend. It has a default `H`.
    pub(crate) fn without(&self, indexes: &[usize]) -> Self {
        let (mut rest, mut first) = (self.iter(), 0);
        let mut runs = Vec::with_capacity(indexes.len() + 1);
        for &index in indexes {
            let (run, after) = rest.split_at(index - first);
            runs.push(run);
            (rest, first) = (after, index + 1);
            rest.next();
        }
        runs.push(rest);
        Self::concat(&runs)
    }
}

impl<'e, H: Default> FromIterator<Element<'e>> for Pack<H> {
    fn from_iter<I: IntoIterator<Item = Element<'e>>>(elements: I) -> Self {
        Self::of(&elements.into_iter().map(Encoded::new).collect::<Vec<_>>())
    }
}
