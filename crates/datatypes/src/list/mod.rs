//! A list of strings, cheap to change at both ends.
//!
//! A short list is one allocation. Past `list-max-listpack-size` it becomes a quicklist, a ring of
//! listpacks of that size, in which an element too large for a node gets one to itself and the nodes
//! away from the ends are stored more tightly, or compressed. At half the limit it becomes short again.
//!
//! The elements of such a node exist only while it is being read. So [`List::iter`] copies
//! them, and [`List::scan`] and [`List::for_each`] lend them to a closure.
//!
//! ```
//! use ruddle_datatypes::list::{End, List, ListLimits};
//!
//! let (mut jobs, limits) = (List::new(), ListLimits::default());
//! jobs.push(End::Back, &[b"resize", b"upload"], limits);
//! let mut taken = Vec::new();
//! jobs.pop(End::Front, 1, limits, |job| taken = job.to_vec());
//! assert_eq!((&taken[..], jobs.len()), (&b"resize"[..], 1));
//! ```

mod iter;
mod limits;
mod node;
mod packed;
mod quicklist;
mod sealed;
mod stored;
#[cfg(test)]
mod tests;
mod window;

use std::fmt;
use std::ops::{ControlFlow, Range};

pub use iter::Iter;
pub use limits::ListLimits;
use node::Node;
use packed::Packed;
use quicklist::Quicklist;
#[doc(hidden)]
pub use stored::{ListBuilder, NodeBytes, NodeKind};
use window::Window;

use crate::defrag::{Defragment, Mover};
use crate::listpack::{self, Element, HEADER_BYTES, Position};
use crate::{Encoding, pack};

/// One end of a list, or the side of an element that faces it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    /// Where index 0 is: Redis's `LEFT`.
    Front,
    /// Redis's `RIGHT`.
    Back,
}

impl End {
    /// The indexes that a walk from this end has yet to visit when it arrives at `index`.
    #[inline]
    fn onward(self, index: usize, len: usize) -> Range<usize> {
        match self {
            Self::Front => index..len,
            Self::Back => 0..index + 1,
        }
    }
}

/// A list of strings.
///
/// Cloning a long list takes O(1): the two share their nodes, and a write copies the node that it
/// changes. Each counts what they share in its `heap_bytes`.
#[derive(Clone, Default)]
pub struct List(Repr);

#[derive(Clone)]
enum Repr {
    Packed(Packed),
    Quick(Box<Quicklist>),
}

impl Default for Repr {
    fn default() -> Self {
        Self::Packed(Packed::new())
    }
}

impl List {
    /// An empty list, which allocates nothing.
    #[must_use]
    pub const fn new() -> Self {
        Self(Repr::Packed(Packed::new()))
    }

    /// The number of elements.
    #[inline]
    #[must_use]
    pub fn len(&self) -> usize {
        match &self.0 {
            Repr::Packed(pack) => pack.len(),
            Repr::Quick(quick) => quick.len(),
        }
    }

    /// Whether there are no elements.
    #[inline]
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Starts loading the list into the cache.
    #[doc(hidden)]
    #[inline]
    pub fn prefetch(&self) {
        match &self.0 {
            Repr::Packed(packed) => packed.prefetch(),
            Repr::Quick(nodes) => crate::memory::prefetch(&raw const **nodes),
        }
    }

    /// The heap memory held.
    #[inline]
    #[must_use]
    pub fn heap_bytes(&self) -> usize {
        match &self.0 {
            Repr::Packed(pack) => pack.heap_bytes(),
            Repr::Quick(quick) => quick.heap_bytes(),
        }
    }

    /// The list as it is now, in O(1). The two share their nodes, and a write to either copies only
    /// the node that it changes. Each counts what they share in its `heap_bytes`. A clone is the same.
    #[doc(hidden)]
    #[must_use]
    pub fn snapshot(&self) -> Self {
        self.clone()
    }

    /// The form that the list has now.
    #[must_use]
    pub fn encoding(&self) -> Encoding {
        match &self.0 {
            Repr::Packed(_) => Encoding::Listpack,
            Repr::Quick(_) => Encoding::Quicklist,
        }
    }

    /// Walks from one end, leaving out the first `skip` elements, until `visit` breaks.
    #[inline]
    pub fn scan<B>(
        &self,
        from: End,
        skip: usize,
        mut visit: impl FnMut(Element<'_>) -> ControlFlow<B>,
    ) -> Option<B> {
        let len = self.len();
        let from_back = len.checked_sub(skip)?.checked_sub(1)?;
        let index = if from == End::Front { skip } else { from_back };
        let flow = match &self.0 {
            Repr::Packed(pack) => {
                visit_from(pack.iter().slice(from.onward(index, len)), from, &mut visit)
            }
            Repr::Quick(quick) => quick.scan(from, index, &mut visit),
        };
        flow.break_value()
    }

    /// Visits the elements numbered `range`, counting from the end `from`, as far as they exist.
    #[inline]
    pub fn for_each_in(&self, from: End, range: Range<usize>, mut visit: impl FnMut(Element<'_>)) {
        let mut left = range.len();
        if left > 0 {
            self.scan(from, range.start, |element| {
                visit(element);
                left -= 1;
                if left == 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            });
        }
    }

    /// Visits every element, front to back.
    pub fn for_each(&self, visit: impl FnMut(Element<'_>)) {
        self.for_each_in(End::Front, 0..usize::MAX, visit);
    }

    /// A copy of the element at one end.
    #[must_use]
    pub fn peek(&self, end: End) -> Option<Vec<u8>> {
        self.scan(end, 0, |element| ControlFlow::Break(element.to_vec()))
    }

    /// The index of the first element that equals `element`.
    #[must_use]
    pub fn index_of(&self, element: &[u8]) -> Option<usize> {
        let (needle, mut index) = (Element::parse(element), 0);
        self.scan(End::Front, 0, |candidate| {
            index += 1;
            if candidate == needle {
                ControlFlow::Break(index - 1)
            } else {
                ControlFlow::Continue(())
            }
        })
    }

    /// Adds `elements` to one end, one after the other.
    #[inline]
    pub fn push(&mut self, end: End, elements: &[&[u8]], limits: ListLimits) {
        self.make_room(elements, limits);
        match &mut self.0 {
            Repr::Packed(pack) => pack.push(end, elements),
            Repr::Quick(quick) => {
                elements.iter().for_each(|element| quick.push(end, element, limits));
            }
        }
    }

    /// Removes up to `count` elements from one end, showing each to `visit`, outermost first.
    #[inline]
    pub fn pop(
        &mut self,
        end: End,
        count: usize,
        limits: ListLimits,
        visit: impl FnMut(Element<'_>),
    ) {
        self.for_each_in(end, 0..count, visit);
        self.discard(end, count, limits);
        self.pack_if_small(limits);
    }

    /// Takes the element at one end, if there is one, and adds it to `to`.
    pub fn rotate(&mut self, from: End, to: End, limits: ListLimits) {
        let Some(element) = self.peek(from) else { return };
        self.discard(from, 1, limits);
        self.push(to, &[&element], limits);
        self.pack_if_small(limits);
    }

    /// Removes all but the elements numbered `range`.
    pub fn trim(&mut self, range: Range<usize>, limits: ListLimits) {
        self.discard(End::Back, self.len().saturating_sub(range.end), limits);
        self.discard(End::Front, range.start, limits);
        self.pack_if_small(limits);
    }

    /// Adds `element` next to element number `index`, on the side that faces `side`.
    ///
    /// # Panics
    /// If there is no such element.
    pub fn insert(&mut self, index: usize, side: End, element: &[u8], limits: ListLimits) {
        assert!(index < self.len(), "the index is past the end of the list");
        self.make_room(&[element], limits);
        match &mut self.0 {
            Repr::Packed(pack) => {
                let index = index + usize::from(side == End::Back);
                pack.insert(index, std::iter::once(element.into()));
            }
            Repr::Quick(quick) => quick.insert(index, side, element, limits),
        }
    }

    /// Overwrites element number `index`.
    ///
    /// # Panics
    /// If there is no such element.
    pub fn set(&mut self, index: usize, element: &[u8], limits: ListLimits) {
        assert!(index < self.len(), "the index is past the end of the list");
        self.make_room(&[element], limits);
        match &mut self.0 {
            Repr::Packed(pack) => pack.replace(index, element),
            Repr::Quick(quick) => quick.set(index, element, limits),
        }
        self.pack_if_small(limits);
    }

    /// Removes the first `limit` elements that equal `element`, seen from one end, and says how
    /// many it found.
    pub fn remove(&mut self, from: End, element: &[u8], limit: usize, limits: ListLimits) -> usize {
        let removed = match &mut self.0 {
            Repr::Packed(pack) => pack.remove_equal(from, element, limit),
            Repr::Quick(quick) => quick.remove(from, element, limit, limits),
        };
        if removed > 0 {
            self.pack_if_small(limits);
        }
        removed
    }

    #[inline]
    fn discard(&mut self, end: End, count: usize, limits: ListLimits) {
        let len = self.len();
        let count = count.min(len);
        match (&mut self.0, end) {
            (Repr::Packed(pack), End::Front) => pack.remove(0..count),
            (Repr::Packed(pack), End::Back) => pack.remove(len - count..len),
            (Repr::Quick(quick), _) => quick.discard(end, count, limits),
        }
    }

    /// Becomes a quicklist if `elements` would not fit in the listpack. Every method that adds does
    /// this by itself; Redis does it even before it knows whether there is a place for them.
    #[doc(hidden)]
    #[inline]
    pub fn make_room(&mut self, elements: &[&[u8]], limits: ListLimits) {
        let Repr::Packed(pack) = &self.0 else { return };
        let added_bytes: usize = elements.iter().map(|element| element.len()).sum();
        let (bytes, count) = (pack.listpack_bytes() + added_bytes, pack.len() + elements.len());
        if !limits.fits(bytes, count) || count > pack::MAX_COUNT {
            let mut quick = Box::<Quicklist>::default();
            if pack.len() > 0 {
                let mut listpack = Vec::with_capacity(pack.listpack_bytes());
                listpack::Writer::write_all(&mut listpack, pack.iter());
                quick.push_node(Node::Packed(Window::of_listpack(&listpack, pack.len())), limits);
            }
            self.0 = Repr::Quick(quick);
        }
    }

    #[inline]
    fn pack_if_small(&mut self, limits: ListLimits) {
        self.pack_if(|bytes, count| limits.fits_after_shrinking(bytes, count));
    }

    #[inline]
    fn pack_if(&mut self, fits: impl Fn(usize, usize) -> bool) {
        let Repr::Quick(quick) = &self.0 else { return };
        let window = match (quick.nodes().get(0), quick.nodes().len()) {
            (None, _) => return *self = Self::new(),
            (Some(only @ (Node::Packed(_) | Node::Sealed(_))), 1)
                if only.packed_bytes().is_some_and(|bytes| {
                    fits(bytes, only.len()) && pack::can_hold(bytes, only.len())
                }) =>
            {
                only.opened()
            }
            _ => return,
        };
        let Node::Packed(window) = &*window else { unreachable!("the node was opened") };
        self.0 = Repr::Packed(Packed::of(window.len(), window.iter()));
    }
}

#[inline]
fn visit_from<'a, B>(
    mut elements: impl DoubleEndedIterator<Item = Element<'a>>,
    from: End,
    visit: &mut impl FnMut(Element<'_>) -> ControlFlow<B>,
) -> ControlFlow<B> {
    match from {
        End::Front => elements.try_for_each(visit),
        End::Back => elements.rev().try_for_each(visit),
    }
}

/// `entries` less the first `limit` that equal `element` and how many that was, if it was any.
fn without(entries: &[u8], from: End, element: &[u8], limit: usize) -> Option<(Vec<u8>, usize)> {
    let (needle, mut iter) =
        (Element::parse(element), listpack::Iter::new(entries, Position::START));
    let mut matches = Vec::new();
    while matches.len() < limit {
        let before = iter.span();
        let next = if from == End::Front { iter.next() } else { iter.next_back() };
        let Some(candidate) = next else { break };
        if candidate == needle {
            let after = iter.span();
            matches.push(match from {
                End::Front => before.start..after.start,
                End::Back => after.end..before.end,
            });
        }
    }
    if matches.is_empty() {
        return None;
    }
    if from == End::Back {
        matches.reverse();
    }
    let (mut kept, mut start) = (Vec::with_capacity(entries.len()), 0);
    for span in &matches {
        kept.extend_from_slice(&entries[start..span.start - HEADER_BYTES]);
        start = span.end - HEADER_BYTES;
    }
    kept.extend_from_slice(&entries[start..]);
    Some((kept, matches.len()))
}

impl fmt::Debug for List {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut list = f.debug_list();
        self.for_each(|element| {
            list.entry(&element.text());
        });
        list.finish()
    }
}

impl Defragment for List {
    fn defragment(&mut self, cursor: u64, mover: &mut dyn Mover) -> u64 {
        match &mut self.0 {
            Repr::Packed(pack) => {
                pack.offer(mover);
                0
            }
            Repr::Quick(quick) => {
                if cursor == 0 {
                    mover.offer_box(quick);
                }
                quick.defragment(cursor, mover)
            }
        }
    }
}
