//! A power-of-two array of buckets, held in segments.
//!
//! A segment is allocated when its first item arrives and freed when a rehash has passed it, so a
//! resize never zeroes or frees more than 256 KB at once and never holds two whole tables.

use std::ops::{Deref, DerefMut};
use std::slice;

use super::bucket::Bucket;
use super::deadlines::{Deadlines, STRETCH_BUCKETS};
use crate::defrag::Mover;
use crate::memory::size_class;

/// One past the last position. A position is the top 32 bits of a hash.
pub(super) const END: u64 = 1 << 32;

const SEGMENT_BITS: u32 = 12;
const SEGMENT_MASK: usize = (1 << SEGMENT_BITS) - 1;

#[derive(Default)]
struct Segment {
    /// Empty until needed.
    buckets: Box<[Bucket]>,
    /// From the first item that has a deadline.
    deadlines: Option<Box<Deadlines>>,
}

impl Segment {
    /// Its memory, in units of a bucket.
    fn lines(&self) -> u32 {
        let index_bytes = self.deadlines.as_ref().map_or(0, |it| it.heap_bytes());
        (self.buckets.len() + index_bytes.div_ceil(size_of::<Bucket>())) as u32
    }
}

/// A lone segment lies in the table itself, which spares the lookups of a small dict a cache miss.
enum Segments {
    One(Segment),
    Many(Box<[Segment]>),
}

impl Deref for Segments {
    type Target = [Segment];

    #[inline]
    fn deref(&self) -> &[Segment] {
        match self {
            Self::One(segment) => slice::from_ref(segment),
            Self::Many(segments) => segments,
        }
    }
}

impl DerefMut for Segments {
    #[inline]
    fn deref_mut(&mut self) -> &mut [Segment] {
        match self {
            Self::One(segment) => slice::from_mut(segment),
            Self::Many(segments) => segments,
        }
    }
}

/// Bucket `i` of `2^bits` holds the positions whose top bits are `i`.
pub(super) struct Table {
    segments: Segments,
    bits: u32,
    /// The sum of [`Segment::lines`].
    allocated: u32,
}

impl Table {
    pub(super) const MAX_BITS: u32 = 31;

    pub(super) fn new(bits: u32) -> Self {
        let segments = match 1usize << bits.saturating_sub(SEGMENT_BITS) {
            1 => Segments::One(Segment::default()),
            count => Segments::Many((0..count).map(|_| Segment::default()).collect()),
        };
        Self { segments, bits, allocated: 0 }
    }

    #[inline]
    pub(super) fn bits(&self) -> u32 {
        self.bits
    }

    #[inline]
    pub(super) fn buckets(&self) -> usize {
        1 << self.bits
    }

    /// The number of positions in one bucket.
    #[inline]
    pub(super) fn width(&self) -> u64 {
        END >> self.bits
    }

    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        let directory = match &self.segments {
            Segments::One(_) => 0,
            Segments::Many(segments) => size_class(size_of_val(&**segments)),
        };
        directory + self.allocated as usize * size_of::<Bucket>()
    }

    #[inline]
    fn index(&self, position: u64) -> usize {
        (position >> (32 - self.bits)) as usize
    }

    /// The first position after the bucket that holds `position`.
    #[inline]
    pub(super) fn bucket_end(&self, position: u64) -> u64 {
        (position | (self.width() - 1)) + 1
    }

    /// The first position after the segment that holds `position`.
    #[inline]
    pub(super) fn segment_end(&self, position: u64) -> u64 {
        ((position | ((self.width() << SEGMENT_BITS) - 1)) + 1).min(END)
    }

    /// The deadlines of the segment that holds `position`, if one of its items has one.
    #[inline]
    pub(super) fn deadlines(&self, position: u64) -> Option<&Deadlines> {
        let segment = self.segments.get(self.index(position) >> SEGMENT_BITS)?;
        segment.deadlines.as_deref().filter(|deadlines| deadlines.items > 0)
    }

    /// The deadlines of the segment that holds `position`, which must be allocated.
    #[inline]
    pub(super) fn deadlines_mut(&mut self, position: u64) -> &mut Deadlines {
        #[cold]
        fn start(buckets: usize, allocated: &mut u32) -> Box<Deadlines> {
            let deadlines = Box::new(Deadlines::new(buckets));
            *allocated += deadlines.heap_bytes().div_ceil(size_of::<Bucket>()) as u32;
            deadlines
        }
        let index = self.index(position);
        let Segment { buckets, deadlines } = &mut self.segments[index >> SEGMENT_BITS];
        deadlines.get_or_insert_with(|| start(buckets.len(), &mut self.allocated))
    }

    /// Counts the deadline of an item that has been stored at `position`.
    #[inline]
    pub(super) fn add_deadline(&mut self, position: u64, deadline: i64) {
        let stretch = self.stretch_of(position);
        let deadlines = self.deadlines_mut(position);
        deadlines.items += 1;
        deadlines.lower(stretch, deadline);
    }

    /// Undoes [`add_deadline`](Self::add_deadline), but leaves the bounds as early as they are.
    #[inline]
    pub(super) fn remove_deadline(&mut self, position: u64) {
        self.deadlines_mut(position).items -= 1;
    }

    /// The number, within its segment, of the stretch that holds `position`.
    #[inline]
    pub(super) fn stretch_of(&self, position: u64) -> usize {
        (self.index(position) & SEGMENT_MASK) / STRETCH_BUCKETS
    }

    /// The buckets of a stretch of the segment that holds `position`, and the first position after them.
    pub(super) fn stretch(&self, position: u64, stretch: usize) -> (&[Bucket], u64) {
        let index = self.index(position);
        let buckets = &self.segments[index >> SEGMENT_BITS].buckets;
        let start = stretch * STRETCH_BUCKETS;
        let end = buckets.len().min(start + STRETCH_BUCKETS);
        (&buckets[start..end], ((index & !SEGMENT_MASK) + end) as u64 * self.width())
    }

    /// The bucket for `position`, unless its segment is still unallocated.
    #[inline]
    pub(super) fn bucket(&self, position: u64) -> Option<&Bucket> {
        let index = self.index(position);
        match &self.segments {
            Segments::One(segment) => segment.buckets.get(index),
            Segments::Many(all) => {
                all.get(index >> SEGMENT_BITS)?.buckets.get(index & SEGMENT_MASK)
            }
        }
    }

    /// The bucket for `position`.
    #[inline]
    pub(super) fn bucket_mut(&mut self, position: u64) -> &mut Bucket {
        if self.bucket(position).is_none() {
            self.allocate(position);
        }
        let index = self.index(position);
        &mut self.segments[index >> SEGMENT_BITS].buckets[index & SEGMENT_MASK]
    }

    #[cold]
    fn allocate(&mut self, position: u64) {
        let (index, count) = (self.index(position), 1 << self.bits.min(SEGMENT_BITS));
        self.segments[index >> SEGMENT_BITS].buckets =
            (0..count).map(|_| Bucket::default()).collect();
        self.allocated += count;
    }

    /// Frees the segment that holds `position`, which must be drained.
    pub(super) fn release(&mut self, position: u64) {
        let index = self.index(position);
        if let Some(segment) = self.segments.get_mut(index >> SEGMENT_BITS) {
            self.allocated -= std::mem::take(segment).lines();
        }
    }

    /// Offers the chain at `position`, which must have a bucket, and with the first chain its segment.
    pub(super) fn offer_chain(&mut self, position: u64, mover: &mut dyn Mover) {
        if self.index(position) == 0 {
            let segment = &mut self.segments[0];
            mover.offer_slice(&mut segment.buckets);
            if let Some(deadlines) = &mut segment.deadlines {
                mover.offer_box(deadlines);
                deadlines.offer(mover);
            }
        }
        self.bucket_mut(position).offer_links(mover);
    }

    pub(super) fn segments_mut(&mut self) -> impl Iterator<Item = &mut [Bucket]> {
        self.segments.iter_mut().map(|segment| &mut *segment.buckets)
    }
}
