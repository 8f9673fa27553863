//! Loading what a batch of lookups will read, before they run.

use std::hint::select_unpredictable;
use std::ptr;

use super::bucket::Bucket;
use super::{Dict, Item, KeyHash, prefetch_item_at};
use crate::memory::prefetch;

/// The way to one key of a dict. The default leads nowhere.
///
/// A lookup in a large dict is two cache misses, one after the other. Taking each step for a whole
/// batch before the next lets the misses overlap. None of this changes any result.
///
/// ```
/// use ruddle_datatypes::dict::{Dict, Lookahead, Record};
///
/// let dict = Dict::from_iter([Record::new((), b"ada", b"London")]);
/// let keys: [&[u8]; 2] = [b"ada", b"alan"];
/// Lookahead::load(&mut keys.map(|key| dict.lookahead(key)));
/// assert_eq!(keys.map(|key| dict.contains(key)), [true, false]);
/// ```
#[doc(hidden)]
#[derive(Clone, Copy)]
pub struct Lookahead<'a> {
    bucket: &'a Bucket,
    tag: u8,
}

impl<T: Item> Dict<T> {
    /// The way to `key`, for [`Lookahead::load`]. It reads no bucket yet.
    #[doc(hidden)]
    #[inline(always)]
    #[must_use]
    pub fn lookahead(&self, key: &[u8]) -> Lookahead<'_> {
        self.lookahead_by(self.hash(key))
    }

    #[inline(always)]
    pub(super) fn lookahead_by(&self, hash: KeyHash) -> Lookahead<'_> {
        Lookahead {
            bucket: self.bucket(hash.position()).unwrap_or(&Bucket::EMPTY),
            tag: hash.tag(),
        }
    }
}

impl Default for Lookahead<'_> {
    #[inline]
    fn default() -> Self {
        Self { bucket: &Bucket::EMPTY, tag: 0 }
    }
}

impl Lookahead<'_> {
    /// Starts loading the buckets and items of a batch, and leaves `batch` in no useful order.
    #[inline]
    pub fn load(mut batch: &mut [Self]) {
        // A prefetch holds up the CPU while the page tables are walked, and only those that are close
        // together overlap. So these have a loop of their own.
        batch.iter().for_each(|it| prefetch(it.bucket));
        if batch.len() == 1 {
            return;
        }
        while !batch.is_empty() {
            let mut unfinished = 0;
            for index in 0..batch.len() {
                let is_further;
                (batch[unfinished], is_further) = batch[index].step();
                unfinished += usize::from(is_further);
            }
            batch = &mut batch[..unfinished];
        }
    }

    /// Starts loading the bucket's likely item and the next bucket. Also returns whether the key may
    /// lie in that one, as about one in ten does in a full table.
    ///
    /// What a bucket holds cannot be predicted, and a wrong guess would stop the loads that follow.
    /// So the usual cases take no branch; what is not needed loads the bucket itself again.
    #[inline(always)]
    pub(super) fn step(self) -> (Self, bool) {
        let Self { bucket, tag } = self;
        let (tagged, next) = (bucket.tagged(tag), bucket.next_or_self());
        let first = bucket.address_in(tagged.trailing_zeros());
        prefetch_item_at(select_unpredictable(tagged != 0, first, ptr::from_ref(bucket).cast()));
        let others = tagged & tagged.wrapping_sub(1);
        if others != 0 {
            prefetch_item_at(bucket.address_in(others.trailing_zeros()));
        }
        prefetch(next);
        (Self { bucket: next, tag }, (tagged == 0) & !ptr::eq(next, bucket))
    }
}
