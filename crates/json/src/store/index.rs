//! Finds a member of a large object by its name.
//!
//! This is a trie over a randomly keyed hash of the name, four bits to a level. A leaf is a sorted
//! array of *marks*, each a hash above a member's position. It never rehashes, and a copy shares
//! all of its nodes.

use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::quality::RandomState;
use ruddle_datatypes::memory::size_class;

use super::arc_bytes;

/// An object with fewer members is searched from its start.
pub(super) const MIN_INDEXED_LEN: usize = 32;

const POSITION_BITS: u32 = 36;
const POSITION_MASK: u64 = (1 << POSITION_BITS) - 1;
const LEVEL_BITS: u32 = 4;
const FANOUT: usize = 1 << LEVEL_BITS;
const MAX_LEAF_MARKS: usize = 256;

#[derive(Clone)]
pub(crate) struct Index {
    hasher: RandomState,
    root: Node,
    node_bytes: usize,
}

#[derive(Clone)]
enum Node {
    Leaf(Arc<[u64]>),
    Branch(Arc<[Node; FANOUT]>),
}

/// The hashes of an object's names, sorted.
pub(super) struct Marks {
    hasher: RandomState,
    sorted: Vec<u64>,
}

fn mark(hasher: &RandomState, name: &[u8], position: usize) -> u64 {
    hasher.hash_one(name) & !POSITION_MASK | position as u64
}

fn position(mark: u64) -> usize {
    (mark & POSITION_MASK) as usize
}

/// Which child has `mark`, below `used_bits` of it.
fn child_of(mark: u64, used_bits: u32) -> usize {
    (mark << used_bits >> (64 - LEVEL_BITS)) as usize
}

impl Marks {
    pub(super) fn new<'a>(names: impl Iterator<Item = &'a [u8]>) -> Self {
        let hasher = RandomState::default();
        let mut sorted: Vec<_> =
            names.enumerate().map(|(at, name)| mark(&hasher, name, at)).collect();
        sorted.sort_unstable();
        Self { hasher, sorted }
    }

    /// Whether two positions have the same name.
    pub(super) fn has_duplicates<'a>(&self, name_at: impl Fn(usize) -> &'a [u8]) -> bool {
        self.sorted.chunk_by(|a, b| (a ^ b) <= POSITION_MASK).any(|alike| {
            let name = |index: usize| name_at(position(alike[index]));
            (1..alike.len()).any(|later| (0..later).any(|earlier| name(earlier) == name(later)))
        })
    }

    /// The index, if there are enough names for one.
    pub(super) fn into_index(self) -> Option<Box<Index>> {
        (self.sorted.len() >= MIN_INDEXED_LEN).then(|| {
            let root = Node::new(&self.sorted, 0);
            Box::new(Index { hasher: self.hasher, node_bytes: root.heap_bytes(), root })
        })
    }
}

impl Index {
    pub(super) fn heap_bytes(&self) -> usize {
        size_class(size_of::<Self>()) + self.node_bytes
    }

    /// The positions whose names have the hash of `name`.
    #[inline]
    pub(super) fn candidates(&self, name: &[u8]) -> impl Iterator<Item = usize> {
        let (lowest, mut node, mut used_bits) = (mark(&self.hasher, name, 0), &self.root, 0);
        let marks = loop {
            match node {
                Node::Leaf(marks) => break marks,
                Node::Branch(children) => node = &children[child_of(lowest, used_bits)],
            }
            used_bits += LEVEL_BITS;
        };
        let from = marks[marks.partition_point(|&mark| mark < lowest)..].iter().copied();
        from.take_while(move |mark| mark ^ lowest <= POSITION_MASK).map(position)
    }

    /// Adds a name's position, or removes it if it is there.
    pub(super) fn toggle(&mut self, name: &[u8], position: usize) {
        self.root.toggle(mark(&self.hasher, name, position), 0, &mut self.node_bytes);
    }
}

impl Node {
    fn new(sorted: &[u64], used_bits: u32) -> Self {
        if sorted.len() <= MAX_LEAF_MARKS || used_bits == 64 - POSITION_BITS {
            return Self::Leaf(sorted.into());
        }
        let start = |child| sorted.partition_point(|&mark| child_of(mark, used_bits) < child);
        let child =
            |child| Self::new(&sorted[start(child)..start(child + 1)], used_bits + LEVEL_BITS);
        Self::Branch(Arc::new(std::array::from_fn(child)))
    }

    /// Walks all below it.
    fn heap_bytes(&self) -> usize {
        match self {
            Self::Leaf(marks) => arc_bytes(size_of_val(&**marks)),
            Self::Branch(children) => {
                arc_bytes(size_of_val(&**children))
                    + children.iter().map(Self::heap_bytes).sum::<usize>()
            }
        }
    }

    fn marks(&self) -> Option<&[u64]> {
        if let Self::Leaf(marks) = self { Some(marks) } else { None }
    }

    fn toggle(&mut self, mark: u64, used_bits: u32, total_bytes: &mut usize) {
        let marks = match self {
            Self::Leaf(marks) => match marks.binary_search(&mark) {
                Ok(at) => [&marks[..at], &marks[at + 1..]].concat(),
                Err(at) => [&marks[..at], &[mark], &marks[at..]].concat(),
            },
            Self::Branch(children) => {
                let child = &mut Arc::make_mut(children)[child_of(mark, used_bits)];
                child.toggle(mark, used_bits + LEVEL_BITS, total_bytes);
                let len: Option<usize> =
                    children.iter().map(|child| Some(child.marks()?.len())).sum();
                if len.is_none_or(|len| len > MAX_LEAF_MARKS / 2) {
                    return;
                }
                children.iter().filter_map(Self::marks).flatten().copied().collect()
            }
        };
        *total_bytes -= self.heap_bytes();
        *self = Self::new(&marks, used_bits);
        *total_bytes += self.heap_bytes();
    }
}
