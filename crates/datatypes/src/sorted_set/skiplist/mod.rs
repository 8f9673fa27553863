//! The order of a large sorted set: a skiplist of wide nodes, over records that a dict owns.
//!
//! ```text
//! express   [ a:150                     | m:97          ]      first member : rank span
//! express   [ a:48  | d:61  | h:41  ]   [ m:55  | t:42  ]
//! members   [a....] [d....] [h....]     [m....] [t....]        8 bytes each
//! ```
//!
//! A classic skiplist gives each member a node and a random height, and pays a cache miss for every
//! step. Here a node holds dozens of members, and one is promoted to the lane above exactly when
//! its node splits. A search then enters one node in each lane and never moves sideways, so nodes
//! need no forward pointers, the worst case is O(log n), and the shape is that of a counted B+tree.
//! With a million members only the bottom node is out of cache, and the whole costs 13 bytes each.
#![allow(unsafe_code)]

mod express;
mod iter;
mod leaf;
mod member;
mod probe;

use std::ops::Range;
use std::ptr::NonNull;

use express::Express;
pub(super) use iter::Iter;
use leaf::Leaf;
use member::Member;
pub(super) use probe::Probe;

use crate::defrag::Mover;
use crate::dict::RecordRef;
use crate::memory::size_class;

/// Offers a record, and returns its address from then on.
type OfferRecord<'a> = dyn FnMut(RecordRef<'_, f64>, &mut dyn Mover) -> NonNull<u8> + 'a;

pub(super) struct Skiplist {
    top: Node,
    len: usize,
    node_bytes: usize,
}

/// Only the top node is ever empty.
enum Node {
    Leaf(Box<Leaf>),
    Express(Box<Express>),
}

/// Whether a node is at either end of its lane. A node that overflows at the very end of the set
/// stays full instead of halving, so that sorted input, in either direction, wastes no room.
#[derive(Clone, Copy)]
struct Edges {
    first: bool,
    last: bool,
}

impl Skiplist {
    pub(super) fn new() -> Self {
        let top = Node::Leaf(Leaf::new());
        Self { node_bytes: top.own_bytes(), top, len: 0 }
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.node_bytes
    }

    /// Adds a record whose member is not here yet.
    ///
    /// # Safety
    ///
    /// The record must stay alive and unchanged for as long as it is in the list and the list is
    /// used. Dropping the list reads no record.
    pub(super) unsafe fn insert(&mut self, record: RecordRef<'_, f64>) {
        let edges = Edges { first: true, last: true };
        self.len += 1;
        if let Some(split) = self.top.insert(record, edges, &mut self.node_bytes) {
            let old_top = std::mem::replace(&mut self.top, Node::Express(Express::new()));
            self.node_bytes += self.top.own_bytes();
            if let Node::Express(top) = &mut self.top {
                top.link(0, old_top);
                top.link(1, split);
            }
        }
    }

    /// Takes out a record that is in the list.
    pub(super) fn remove(&mut self, record: RecordRef<'_, f64>) {
        self.top.remove(record, &mut self.node_bytes);
        self.shrink_by(1);
    }

    /// Takes out the records at `ranks`, and hands each to `release` once the list is done with it.
    pub(super) fn remove_ranks(
        &mut self,
        mut ranks: Range<usize>,
        mut release: impl FnMut(RecordRef<'_, f64>),
    ) {
        let mut removed = [Member::NONE; leaf::WIDTH];
        while !ranks.is_empty() {
            let room = &mut removed[..ranks.len().min(leaf::WIDTH)];
            let count = self.top.remove_run(ranks.start, room, &mut self.node_bytes);
            self.shrink_by(count);
            ranks.end -= count;
            removed[..count].iter().for_each(Member::prefetch);
            removed[..count].iter().for_each(|member| release(member.record()));
        }
    }

    /// Offers the leaf that holds `rank` and the nodes that begin with it, and has `offer_record` offer
    /// its records. Returns the first rank of the next leaf.
    ///
    /// # Safety
    ///
    /// `offer_record` returns where the record now is, and it stays there as `insert` requires.
    pub(super) unsafe fn defragment(
        &mut self,
        rank: usize,
        mover: &mut dyn Mover,
        mut offer_record: impl FnMut(RecordRef<'_, f64>, &mut dyn Mover) -> NonNull<u8>,
    ) -> Option<usize> {
        let passed =
            (rank < self.len).then(|| self.top.defragment(rank, mover, &mut offer_record))?;
        Some(rank + passed).filter(|&next| next < self.len)
    }

    /// The number of members before `probe`.
    pub(super) fn rank(&self, probe: Probe<'_>) -> usize {
        self.rank_by(probe, |leaf| leaf.rank(probe))
    }

    /// The rank of a record that is in the list.
    pub(super) fn rank_of(&self, record: RecordRef<'_, f64>) -> usize {
        self.rank_by(Probe::after(record), |leaf| leaf.index_of(record))
    }

    /// The records at `ranks`, which must exist.
    pub(super) fn range(&self, ranks: Range<usize>) -> Iter<'_> {
        Iter::new(self, ranks)
    }

    #[inline]
    fn rank_by(&self, probe: Probe<'_>, in_leaf: impl FnOnce(&Leaf) -> usize) -> usize {
        let (mut node, mut rank) = (&self.top, 0);
        loop {
            match node {
                Node::Leaf(leaf) => return rank + in_leaf(leaf),
                Node::Express(express) => {
                    let index = express.route(probe);
                    rank += express.span_before(index);
                    node = express.node(index);
                }
            }
        }
    }

    /// The members of the node that holds `rank`, and its index among them.
    fn locate(&self, mut rank: usize) -> (&[Member], usize) {
        let mut node = &self.top;
        loop {
            match node {
                Node::Leaf(leaf) => return (leaf.members(), rank),
                Node::Express(express) => {
                    let index;
                    (index, rank) = express.route_rank(rank);
                    node = express.node(index);
                }
            }
        }
    }

    fn shrink_by(&mut self, removed: usize) {
        self.len -= removed;
        while let Node::Express(top) = &mut self.top
            && top.len() == 1
        {
            let below = top.unlink(0);
            self.node_bytes -= std::mem::replace(&mut self.top, below).own_bytes();
        }
    }
}

impl Node {
    /// Returns the node's new right neighbour, if it had to split.
    fn insert(
        &mut self,
        record: RecordRef<'_, f64>,
        edges: Edges,
        bytes: &mut usize,
    ) -> Option<Self> {
        let split = match self {
            Self::Leaf(leaf) => Self::Leaf(leaf.insert(record, edges)?),
            Self::Express(express) => Self::Express(express.insert(record, edges, bytes)?),
        };
        *bytes += split.own_bytes();
        Some(split)
    }

    fn remove(&mut self, record: RecordRef<'_, f64>, bytes: &mut usize) {
        match self {
            Self::Leaf(leaf) => {
                leaf.remove_run(leaf.index_of(record), &mut [Member::NONE]);
            }
            Self::Express(express) => {
                let index = express.route(Probe::after(record));
                express.node_mut(index).remove(record, bytes);
                express.note_removal(index, 1, bytes);
            }
        }
    }

    /// Moves members from `rank` on into `removed`, until that is full or their leaf ends.
    fn remove_run(&mut self, rank: usize, removed: &mut [Member], bytes: &mut usize) -> usize {
        match self {
            Self::Leaf(leaf) => leaf.remove_run(rank, removed),
            Self::Express(express) => {
                let (index, rank) = express.route_rank(rank);
                let count = express.node_mut(index).remove_run(rank, removed, bytes);
                express.note_removal(index, count, bytes);
                count
            }
        }
    }

    /// Returns the number of members from `rank` to the end of its leaf.
    fn defragment(
        &mut self,
        rank: usize,
        mover: &mut dyn Mover,
        offer: &mut OfferRecord<'_>,
    ) -> usize {
        match self {
            Self::Leaf(leaf) => {
                mover.offer_box(leaf);
                leaf.readdress(|record| offer(record, mover));
                leaf.members().len() - rank
            }
            Self::Express(express) => {
                if rank == 0 {
                    mover.offer_box(express);
                }
                express.defragment(rank, mover, offer)
            }
        }
    }

    /// Takes over the contents of its right neighbour.
    fn absorb(&mut self, right: Self) {
        match (self, right) {
            (Self::Leaf(left), Self::Leaf(right)) => left.absorb(&right),
            (Self::Express(left), Self::Express(mut right)) => right.move_tail(0, left),
            _ => unreachable!("neighbours are in the same lane"),
        }
    }

    fn first(&self) -> Member {
        match self {
            Self::Leaf(leaf) => leaf.members()[0],
            Self::Express(express) => express.first(),
        }
    }

    /// The number of members below this node.
    fn span(&self) -> usize {
        match self {
            Self::Leaf(leaf) => leaf.members().len(),
            Self::Express(express) => express.span_before(express.len()),
        }
    }

    fn own_bytes(&self) -> usize {
        match self {
            Self::Leaf(_) => size_class(size_of::<Leaf>()),
            Self::Express(_) => size_class(size_of::<Express>()),
        }
    }

    /// Starts loading all that a search reads, so that it waits for memory once.
    #[inline]
    fn prefetch(&self) {
        match self {
            Self::Leaf(leaf) => prefetch_all(&**leaf),
            Self::Express(express) => prefetch_all(&**express),
        }
    }
}

#[inline]
fn prefetch_all<T>(node: &T) {
    for offset in (0..size_of::<T>()).step_by(64) {
        crate::memory::prefetch(std::ptr::from_ref(node).wrapping_byte_add(offset));
    }
}
