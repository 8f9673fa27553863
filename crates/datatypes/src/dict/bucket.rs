//! One cache line of a table, and the chain that hangs from it when it is full.
//!
//! ```text
//! | 9 tags | state | 9 slots of 6 bytes |
//! ```
//!
//! A tag is one byte of the item's hash, so a lookup follows a wrong pointer about once in forty
//! times. The state holds the number of items, which always fill the first slots, and whether the
//! ninth slot is a link to another bucket. Every bucket of a chain but the last holds eight items,
//! and a linked bucket holds at least two.
#![allow(unsafe_code)]

use std::alloc::Layout;
use std::hint::select_unpredictable;
use std::ptr::{self, NonNull};

use crate::defrag::Mover;

const SLOTS: usize = 9;
const LINK_SLOT: usize = SLOTS - 1;
const LINKED: u8 = 0x80;

/// A 48-bit address, with the item's flag in its lowest bit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Slot(u64);

impl Slot {
    #[inline]
    pub(super) fn new(address: NonNull<u8>, flagged: bool) -> Self {
        let bits = address.as_ptr().expose_provenance() as u64;
        assert!(
            bits & !0xffff_ffff_fffe == 0,
            "the allocator gave an address that does not fit a dict slot"
        );
        Self(bits | u64::from(flagged))
    }

    #[inline]
    pub(super) fn address(self) -> NonNull<u8> {
        // SAFETY: only slots made by `new` are read, and it was given an even, non-null address.
        unsafe { NonNull::new_unchecked(ptr::with_exposed_provenance_mut((self.0 & !1) as usize)) }
    }

    #[inline]
    pub(super) fn is_flagged(self) -> bool {
        self.0 & 1 != 0
    }
}

/// All zeroes is the empty bucket. A bucket owns its chain, but frees it only in `drain`.
#[derive(Default)]
#[repr(C, align(64))]
pub(super) struct Bucket {
    tags: [u8; SLOTS],
    state: u8,
    slots: [[u8; 6]; SLOTS],
}

/// Where in a chain an item is. It holds until the chain next changes shape.
#[derive(Clone, Copy)]
pub(super) struct Place {
    depth: u32,
    index: u32,
}

impl Bucket {
    pub(super) const EMPTY: Self = Self { tags: [0; SLOTS], state: 0, slots: [[0; 6]; SLOTS] };

    #[inline]
    pub(super) fn len(&self) -> usize {
        usize::from(self.state & !LINKED)
    }

    #[inline]
    pub(super) fn slot(&self, index: usize) -> Slot {
        let [a, b, c, d, e, f] = self.slots[index];
        Slot(
            u64::from(u32::from_le_bytes([a, b, c, d]))
                | u64::from(u16::from_le_bytes([e, f])) << 32,
        )
    }

    #[inline]
    pub(super) fn tag(&self, index: usize) -> u8 {
        self.tags[index]
    }

    #[inline]
    fn set_slot(&mut self, index: usize, slot: Slot) {
        self.slots[index].copy_from_slice(&slot.0.to_le_bytes()[..6]);
    }

    #[inline]
    fn put(&mut self, index: usize, tag: u8, slot: Slot) {
        self.tags[index] = tag;
        self.set_slot(index, slot);
    }

    /// The address of the next bucket of the chain, which this does not touch.
    #[inline]
    pub(super) fn link(&self) -> Option<NonNull<Self>> {
        (self.state & LINKED != 0).then(|| self.slot(LINK_SLOT).address().cast())
    }

    #[inline]
    pub(super) fn next(&self) -> Option<&Self> {
        // SAFETY: a link is a leaked box that this bucket alone owns.
        self.link().map(|link| unsafe { link.as_ref() })
    }

    /// The next bucket, or this one at the end of the chain, without a branch.
    #[inline]
    pub(super) fn next_or_self(&self) -> &Self {
        let link = self.address_in(LINK_SLOT as u32).cast();
        // SAFETY: a link is a leaked box that this bucket alone owns.
        unsafe { &*select_unpredictable(self.state & LINKED != 0, link, ptr::from_ref(self)) }
    }

    /// What a slot would point to if it were in use, or the last one for an index past the end.
    #[inline]
    pub(super) fn address_in(&self, index: u32) -> *const u8 {
        ptr::with_exposed_provenance(self.slot((index as usize).min(LINK_SLOT)).0 as usize)
    }

    #[inline]
    fn next_mut(&mut self) -> Option<&mut Self> {
        // SAFETY: a link is a leaked box that this bucket alone owns.
        self.link().map(|mut link| unsafe { link.as_mut() })
    }

    #[inline]
    fn unlink(&mut self) -> Option<Box<Self>> {
        let link = self.link()?;
        self.state &= !LINKED;
        // SAFETY: the link is a leaked box, and the bucket has just given it up.
        Some(unsafe { Box::from_raw(link.as_ptr()) })
    }

    #[inline]
    fn at_depth(&mut self, depth: u32) -> &mut Self {
        (0..depth).fold(self, |bucket, _| bucket.next_mut().expect("the chain is this deep"))
    }

    /// One bit for each item of this bucket that carries `tag`.
    #[inline]
    pub(super) fn tagged(&self, tag: u8) -> u32 {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: the load covers the first 16 bytes of an aligned bucket, and SSE2 is part of x86-64.
        let equal = unsafe {
            use std::arch::x86_64::{
                _mm_cmpeq_epi8, _mm_load_si128, _mm_movemask_epi8, _mm_set1_epi8,
            };
            let tags = _mm_load_si128(ptr::from_ref(self).cast());
            _mm_movemask_epi8(_mm_cmpeq_epi8(tags, _mm_set1_epi8(tag as i8))) as u32
        };
        #[cfg(not(target_arch = "x86_64"))]
        let equal =
            (0..SLOTS).fold(0, |mask, index| mask | u32::from(self.tags[index] == tag) << index);
        // SAFETY: it is a field of a borrowed bucket. Volatile, or the compiler picks the byte out of
        // the vector by way of the stack, which every lookup then waits for.
        let state = unsafe { ptr::from_ref(&self.state).read_volatile() };
        equal & ((1 << (state & !LINKED)) - 1)
    }

    /// The first item of the chain that carries `tag` and that `accept` takes.
    #[inline(always)]
    pub(super) fn find(
        &self,
        tag: u8,
        mut accept: impl FnMut(Slot) -> bool,
    ) -> Option<(Place, Slot)> {
        let (mut bucket, mut depth) = (self, 0);
        loop {
            let mut candidates = bucket.tagged(tag);
            while candidates != 0 {
                let index = candidates.trailing_zeros();
                let slot = bucket.slot(index as usize);
                if accept(slot) {
                    return Some((Place { depth, index }, slot));
                }
                candidates &= candidates - 1;
            }
            bucket = bucket.next()?;
            depth += 1;
        }
    }

    /// The items of this bucket alone.
    #[inline]
    pub(super) fn own_slots(&self) -> impl Iterator<Item = Slot> {
        (0..self.len()).map(|index| self.slot(index))
    }

    /// This bucket and those that hang from it.
    #[inline]
    pub(super) fn chain(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |bucket| bucket.next())
    }

    /// The item at `rank` in the chain.
    pub(super) fn nth(&self, rank: usize) -> Option<(Place, Slot)> {
        let mut index = rank;
        self.chain().zip(0..).find_map(|(bucket, depth)| match index.checked_sub(bucket.len()) {
            Some(rest) => {
                index = rest;
                None
            }
            None => Some((Place { depth, index: index as u32 }, bucket.slot(index))),
        })
    }

    /// Offers the buckets that hang from this one.
    pub(super) fn offer_links(&mut self, mover: &mut dyn Mover) {
        let mut bucket = self;
        while let Some(link) = bucket.link() {
            // SAFETY: a link is a leaked box that this bucket alone owns.
            let link = unsafe { mover.offer(link, Layout::new::<Self>()) };
            bucket.set_slot(LINK_SLOT, Slot::new(link.cast(), false));
            bucket = bucket.at_depth(1);
        }
    }

    #[inline]
    pub(super) fn replace(&mut self, place: Place, slot: Slot) {
        self.at_depth(place.depth).set_slot(place.index as usize, slot);
    }

    /// Adds an item to the chain, counting a new bucket in `links`.
    #[inline]
    pub(super) fn push(&mut self, tag: u8, slot: Slot, links: &mut usize) -> Place {
        let (mut last, mut depth) = (self, 0);
        while last.state & LINKED != 0 {
            last = last.at_depth(1);
            depth += 1;
        }
        let index = last.len();
        if index < SLOTS {
            last.put(index, tag, slot);
            last.state += 1;
            return Place { depth, index: index as u32 };
        }
        let mut added = Box::new(Self { state: 2, ..Self::default() });
        added.put(0, last.tags[LINK_SLOT], last.slot(LINK_SLOT));
        added.put(1, tag, slot);
        last.set_slot(LINK_SLOT, Slot::new(NonNull::from(Box::leak(added)).cast(), false));
        last.state = LINK_SLOT as u8 | LINKED;
        *links += 1;
        Place { depth: depth + 1, index: 1 }
    }

    /// Takes an item out of the chain by moving the last one over it.
    #[inline]
    pub(super) fn remove(&mut self, place: Place, links: &mut usize) {
        let depth = self.chain().count() as u32 - 1;
        let last = self.at_depth(depth);
        last.state -= 1;
        let left = last.len();
        let (tag, slot) = (last.tags[left], last.slot(left));
        self.at_depth(place.depth).put(place.index as usize, tag, slot);
        if depth > 0 && left == 1 {
            let parent = self.at_depth(depth - 1);
            let last = parent.unlink().expect("the chain is this deep");
            parent.put(LINK_SLOT, last.tags[0], last.slot(0));
            parent.state = SLOTS as u8;
            *links -= 1;
        }
    }

    /// Empties the chain into `take`, and returns the number of linked buckets that it freed.
    pub(super) fn drain(&mut self, mut take: impl FnMut(Slot)) -> usize {
        let mut bucket = std::mem::take(self);
        let mut freed = 0;
        loop {
            bucket.own_slots().for_each(&mut take);
            let Some(next) = bucket.unlink() else { return freed };
            bucket = *next;
            freed += 1;
        }
    }
}
