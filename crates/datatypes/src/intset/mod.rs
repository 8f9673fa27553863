//! A sorted array of integers, all stored at the width of the widest.
//!
//! ```text
//! | width: u32 | count: u32 | count little-endian integers of 2, 4 or 8 bytes |
//! ```
//!
//! These are Redis's bytes, and the form in which RDB stores a small set of integers. An insert is O(n).
//!
//! ```
//! use ruddle_datatypes::intset::Intset;
//!
//! let mut ids: Intset = [7, -1].into_iter().collect();
//! assert!(ids.insert(70_000) && !ids.insert(7));
//! assert!(ids.iter().eq([-1, 7, 70_000]));
//! ```

mod buffer;

use std::fmt;
use std::iter::FusedIterator;
use std::slice::ChunksExact;

use buffer::Buffer;

use crate::defrag::{Defragment, Mover};

const HEADER_BYTES: usize = 8;

/// The bytes are not an intset.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the intset is damaged")]
#[non_exhaustive]
pub struct InvalidIntset;

/// An intset behind a single pointer. An empty one allocates nothing.
pub struct Intset(Buffer);

impl Intset {
    /// An empty intset.
    #[must_use]
    pub const fn new() -> Self {
        Self(Buffer::new())
    }

    /// Copies an intset in.
    ///
    /// # Errors
    /// If the header is wrong or the integers do not ascend.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, InvalidIntset> {
        let &[width @ (2 | 4 | 8), 0, 0, 0, a, b, c, d, ref body @ ..] = bytes else {
            return Err(InvalidIntset);
        };
        let count = u64::from(u32::from_le_bytes([a, b, c, d]));
        let valid = count * u64::from(width) == body.len() as u64
            && match width {
                2 => ascends(body, i16::from_le_bytes),
                4 => ascends(body, i32::from_le_bytes),
                _ => ascends(body, i64::from_le_bytes),
            };
        valid.then(|| Self::from_body(width.into(), body)).ok_or(InvalidIntset)
    }

    fn from_body(width: usize, body: &[u8]) -> Self {
        let mut set = Self::new();
        set.0.reshape(width, body.len() / width);
        set.0.body_mut().copy_from_slice(body);
        set
    }

    /// The whole intset, as RDB stores it.
    #[inline]
    #[must_use]
    pub fn as_bytes(&self) -> &[u8] {
        self.0.bytes()
    }

    /// The number of integers.
    #[inline]
    #[must_use]
    pub fn len(&self) -> usize {
        self.0.shape().1
    }

    /// Whether there are no integers.
    #[inline]
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The heap memory held.
    #[inline]
    #[must_use]
    pub fn heap_bytes(&self) -> usize {
        self.0.heap_bytes()
    }

    /// Starts loading the first integers into the cache.
    #[doc(hidden)]
    #[inline]
    pub fn prefetch(&self) {
        crate::memory::prefetch(self.0.as_ptr());
    }

    /// The integers, ascending.
    #[inline]
    #[must_use]
    pub fn iter(&self) -> Iter<'_> {
        Iter(self.body().chunks_exact(self.width()))
    }

    /// All the integers, with one loop for each width so that it can use vector instructions.
    pub(crate) fn to_vec(&self) -> Vec<i64> {
        fn widen<const N: usize>(body: &[u8]) -> Vec<i64> {
            body.as_chunks::<N>().0.iter().map(|bytes| read(bytes)).collect()
        }
        match self.width() {
            2 => widen::<2>(self.body()),
            4 => widen::<4>(self.body()),
            _ => widen::<8>(self.body()),
        }
    }

    /// The integer that has `index` smaller ones.
    #[inline]
    #[must_use]
    pub fn get(&self, index: usize) -> Option<i64> {
        self.iter().nth(index)
    }

    /// Whether `integer` is a member.
    #[inline]
    #[must_use]
    pub fn contains(&self, integer: i64) -> bool {
        self.search(integer).is_ok()
    }

    /// Adds `integer`, and says whether it is new.
    pub fn insert(&mut self, integer: i64) -> bool {
        let Err(index) = self.search(integer) else { return false };
        let (old_width, count) = self.0.shape();
        let width = old_width.max(width_of(integer));
        self.0.reshape(width, count + 1);
        let body = self.0.body_mut();
        if width > old_width {
            for at in (0..count).rev() {
                let moved = read(&body[at * old_width..][..old_width]);
                write(&mut body[at * width..][..width], moved);
            }
        }
        body.copy_within(index * width..count * width, (index + 1) * width);
        write(&mut body[index * width..][..width], integer);
        true
    }

    /// Removes `integer`, and says whether it was there.
    pub fn remove(&mut self, integer: i64) -> bool {
        let Ok(index) = self.search(integer) else { return false };
        let (width, count) = self.0.shape();
        self.0.body_mut().copy_within((index + 1) * width.., index * width);
        self.0.reshape(width, count - 1);
        true
    }

    /// Keeps the integers that `keep` accepts, in one ascending pass.
    pub fn retain(&mut self, mut keep: impl FnMut(i64) -> bool) {
        let (width, count) = self.0.shape();
        let body = self.0.body_mut();
        let mut kept = 0;
        for start in (0..count * width).step_by(width) {
            if keep(read(&body[start..][..width])) {
                body.copy_within(start..start + width, kept * width);
                kept += 1;
            }
        }
        self.0.reshape(width, kept);
    }

    #[inline]
    pub(crate) fn width(&self) -> usize {
        self.0.shape().0
    }

    #[inline]
    fn body(&self) -> &[u8] {
        &self.as_bytes()[HEADER_BYTES..]
    }

    #[inline]
    fn search(&self, integer: i64) -> Result<usize, usize> {
        let body = self.body();
        match self.width() {
            2 => body.as_chunks::<2>().0.binary_search_by_key(&integer, |bytes| read(bytes)),
            4 => body.as_chunks::<4>().0.binary_search_by_key(&integer, |bytes| read(bytes)),
            _ => body.as_chunks::<8>().0.binary_search_by_key(&integer, |bytes| read(bytes)),
        }
    }
}

/// Adds to `out` the intset of `integers`, which ascend and fit `width`.
pub(crate) fn write_all(
    width: usize,
    integers: impl ExactSizeIterator<Item = i64>,
    out: &mut Vec<u8>,
) {
    let start = out.len();
    let end = start + HEADER_BYTES + width * integers.len();
    // Each integer is written as a whole word, which spills into the next or past the end.
    out.resize(end + size_of::<i64>(), 0);
    let (header, body) = out[start..].split_at_mut(HEADER_BYTES);
    header.copy_from_slice(&(width as u64 | (integers.len() as u64) << 32).to_le_bytes());
    for (index, integer) in integers.enumerate() {
        body[index * width..][..size_of::<i64>()].copy_from_slice(&integer.to_le_bytes());
    }
    out.truncate(end);
}

/// Has no early exit, so that it can use vector instructions.
fn ascends<const N: usize, T: Ord>(body: &[u8], read: impl Fn([u8; N]) -> T) -> bool {
    let (integers, _) = body.as_chunks();
    let pairs = integers.iter().zip(integers.get(1..).unwrap_or_default());
    pairs.fold(true, |ascends, (&a, &b)| ascends & (read(a) < read(b)))
}

#[inline]
pub(crate) fn width_of(integer: i64) -> usize {
    match (i16::try_from(integer), i32::try_from(integer)) {
        (Ok(_), _) => 2,
        (_, Ok(_)) => 4,
        _ => 8,
    }
}

#[inline(always)]
fn read(bytes: &[u8]) -> i64 {
    match *bytes {
        [a, b] => i16::from_le_bytes([a, b]).into(),
        [a, b, c, d] => i32::from_le_bytes([a, b, c, d]).into(),
        _ => i64::from_le_bytes(bytes.try_into().expect("the width is 2, 4 or 8")),
    }
}

fn write(bytes: &mut [u8], integer: i64) {
    bytes.copy_from_slice(&integer.to_le_bytes()[..bytes.len()]);
}

/// The integers of an intset, ascending.
#[derive(Clone, Debug)]
pub struct Iter<'a>(ChunksExact<'a, u8>);

impl Iterator for Iter<'_> {
    type Item = i64;

    #[inline]
    fn next(&mut self) -> Option<i64> {
        self.0.next().map(read)
    }

    #[inline]
    fn nth(&mut self, skipped: usize) -> Option<i64> {
        self.0.nth(skipped).map(read)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.0.size_hint()
    }
}

impl ExactSizeIterator for Iter<'_> {}

impl FusedIterator for Iter<'_> {}

impl Default for Intset {
    fn default() -> Self {
        Self::new()
    }
}

impl Clone for Intset {
    fn clone(&self) -> Self {
        Self::from_body(self.width(), self.body())
    }
}

impl fmt::Debug for Intset {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self).finish()
    }
}

impl<'a> IntoIterator for &'a Intset {
    type Item = i64;
    type IntoIter = Iter<'a>;

    fn into_iter(self) -> Iter<'a> {
        self.iter()
    }
}

impl FromIterator<i64> for Intset {
    fn from_iter<I: IntoIterator<Item = i64>>(integers: I) -> Self {
        let mut integers: Vec<i64> = integers.into_iter().collect();
        integers.sort_unstable();
        integers.dedup();
        let width = integers.iter().map(|&integer| width_of(integer)).max().unwrap_or(2);
        let mut set = Self::new();
        set.0.reshape(width, integers.len());
        for (bytes, integer) in set.0.body_mut().chunks_exact_mut(width).zip(integers) {
            write(bytes, integer);
        }
        set
    }
}

impl Defragment for Intset {
    fn defragment(&mut self, _: u64, mover: &mut dyn Mover) -> u64 {
        self.0.offer(mover);
        0
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn agrees_with_a_btree_set() {
        for seed in 0..60 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut set, mut model) = (Intset::new(), BTreeSet::new());
            for _ in 0..150 {
                let integer = match rng.u8(..40) {
                    0 => [i64::MIN, i64::MAX, 1 << 31, -(1 << 31) - 1][rng.usize(..4)],
                    1 => [1 << 15, -(1 << 15) - 1, (1 << 31) - 1, -(1 << 15)][rng.usize(..4)],
                    _ => rng.i64(-20..20),
                };
                match rng.u8(..30) {
                    0 => {
                        set.retain(|member| member > integer);
                        model.retain(|&member| member > integer);
                    }
                    1 => set = model.iter().rev().chain(&model).copied().collect(),
                    2 => set = Intset::from_bytes(set.clone().as_bytes()).unwrap(),
                    3..12 => assert_eq!(set.remove(integer), model.remove(&integer)),
                    _ => assert_eq!(set.insert(integer), model.insert(integer)),
                }
                assert_eq!(set.contains(integer), model.contains(&integer));
                assert!(set.iter().eq(model.iter().copied()), "seed {seed}");
                assert_eq!((set.len(), set.get(3)), (model.len(), model.iter().nth(3).copied()));
                assert_eq!(set.heap_bytes() == 0, model.is_empty());
            }
        }
    }

    #[test]
    fn a_wide_integer_widens_the_rest() {
        let mut set: Intset = [1, -2].into_iter().collect();
        assert_eq!(set.as_bytes(), b"\x02\0\0\0\x02\0\0\0\xfe\xff\x01\0");
        set.insert(65536);
        assert_eq!(set.as_bytes(), b"\x04\0\0\0\x03\0\0\0\xfe\xff\xff\xff\x01\0\0\0\0\0\x01\0");
    }

    #[test]
    fn damaged_bytes_are_refused() {
        let damaged: [&[u8]; 6] = [
            b"\x02\0\0\0\0\0\0",
            b"\x03\0\0\0\x01\0\0\0abc",
            b"\x02\0\0\0\x01\0\0\0abc",
            b"\x08\0\0\0\xff\xff\xff\xff",
            b"\x02\0\0\0\x02\0\0\0\x01\0\x01\0",
            b"\x02\0\0\0\x02\0\0\0\x02\0\x01\0",
        ];
        for bytes in damaged {
            assert_eq!(Intset::from_bytes(bytes).err(), Some(InvalidIntset), "{bytes:?}");
        }
    }
}
