//! Distinct members in the order of their scores, and of their bytes where scores are equal.
//!
//! A small set is one allocation. One that outgrows its [`SortedSetLimits`] becomes a dict beside a
//! skiplist, which finds a score in O(1) and a rank in O(log n), in about 42 bytes more than each
//! member's own.
//!
//! Every kind of range is first turned into *ranks*, the positions in that order. Counting,
//! paging, reading and removing then need only one form each.
//!
//! ```
//! use ruddle_datatypes::{SortedSet, SortedSetLimits};
//!
//! let mut board = SortedSet::new();
//! for (player, points) in [("ann", 31.0), ("bob", 12.5), ("eve", 20.0)] {
//!     board.insert(player.as_bytes(), points, SortedSetLimits::default());
//! }
//! let ranks = board.ranks_by_score(20.0..);
//! assert_eq!(ranks, 1..3);
//! assert_eq!(board.range(ranks).next_back().unwrap().member().to_vec(), b"ann");
//! ```

mod frozen;
mod indexed;
mod iter;
mod packed;
mod score;
mod skiplist;
#[cfg(test)]
mod tests;

use std::fmt;
use std::ops::{Bound, Range, RangeBounds};

use indexed::Indexed;
use iter::Source;
pub use iter::{Entry, Iter};
use packed::Packed;
use skiplist::Probe;

use crate::defrag::{Defragment, Mover};
use crate::dict::KeyHash;
use crate::freeze::{Demand, Freeze, FrozenSummary};
use crate::listpack::{Element, Listpack};
use crate::{Encoding, pack, sample};

/// How large a sorted set may be and stay a listpack.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SortedSetLimits {
    /// The most members: `zset-max-listpack-entries`.
    pub max_listpack_entries: usize,
    /// The longest member, in bytes: `zset-max-listpack-value`.
    pub max_listpack_value: usize,
}

impl Default for SortedSetLimits {
    fn default() -> Self {
        Self { max_listpack_entries: 128, max_listpack_value: 64 }
    }
}

/// Why a listpack is not a sorted set.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum InvalidSortedSet {
    /// A score is missing or is not a number.
    #[error("a member of the sorted set has no valid score")]
    Score,
    /// The members are not in order.
    #[error("the sorted set is out of order")]
    Order,
    /// A member is there twice.
    #[error("the sorted set has a member twice")]
    Duplicate,
}

/// The way in which a set is read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From the lowest score up.
    Ascending,
    /// From the highest score down.
    Descending,
}

/// A sorted set. See the [module](self) for the design.
#[derive(Default)]
pub struct SortedSet(Form);

enum Form {
    Packed(Packed),
    Indexed(Box<Indexed>),
}

impl Default for Form {
    fn default() -> Self {
        Self::Packed(Packed::new())
    }
}

impl SortedSet {
    /// An empty set, which holds no memory.
    #[must_use]
    pub fn new() -> Self {
        Self::default()
    }

    /// An empty set in the form that `members` will need. Do not pass a count that nothing vouches
    /// for. Filling it is fastest, and packs it tightest, in ascending or descending order.
    #[must_use]
    pub fn with_capacity(members: usize, limits: SortedSetLimits) -> Self {
        let mut set = Self::new();
        set.expect_len(members, limits);
        set
    }

    /// A set of `members`, in the smallest form that holds them. They must be distinct and in
    /// order; if not, the set gives wrong answers but stays memory-safe.
    ///
    /// # Panics
    /// If a score is NaN.
    #[must_use]
    pub fn from_sorted(members: &[(f64, Element<'_>)], limits: SortedSetLimits) -> Self {
        assert!(members.iter().all(|(score, _)| !score.is_nan()), "a score is a number");
        let lengths = || members.iter().map(|(_, member)| member.text().len());
        if members.len() <= limits.max_listpack_entries
            && lengths().all(|len| len <= limits.max_listpack_value)
            && pack::can_hold(lengths().sum(), members.len())
        {
            // Adding zero drops the sign of -0, as a listpack does.
            let members = members.iter().map(|&(score, member)| (score + 0.0, member));
            return Self(Form::Packed(Packed::of(members)));
        }
        Self(Form::Indexed(Indexed::of(members.iter().copied(), members.len())))
    }

    /// Reads a listpack of members and scores, as RDB stores a small set. As in Redis, only
    /// their number decides whether it stays small.
    ///
    /// # Errors
    /// If a score is not a number, or the members are out of order or not distinct.
    pub fn from_listpack(
        pack: Listpack,
        limits: SortedSetLimits,
    ) -> Result<Self, InvalidSortedSet> {
        let len = pack.len() / 2;
        if len <= limits.max_listpack_entries && pack::can_hold(pack.as_bytes().len(), len) {
            return Packed::of_listpack(&pack).map(Form::Packed).map(Self);
        }
        let mut members = Vec::with_capacity(len);
        packed::read_listpack(&pack, |score, member| members.push((score, member)))?;
        if pack.has_duplicates(2) {
            return Err(InvalidSortedSet::Duplicate);
        }
        Ok(Self(Form::Indexed(Indexed::of(members.iter().copied(), len))))
    }

    /// The set as RDB stores it, if its encoding is `listpack`.
    #[must_use]
    pub fn to_listpack(&self) -> Option<Listpack> {
        Listpack::written_by(|out| self.write_listpack(out))
    }

    /// Adds the bytes of [`to_listpack`](Self::to_listpack) to `out`, and says whether there are any.
    #[doc(hidden)]
    pub fn write_listpack(&self, out: &mut Vec<u8>) -> bool {
        let Form::Packed(packed) = &self.0 else { return false };
        packed.write_listpack(out);
        true
    }

    /// The number of members.
    #[inline]
    #[must_use]
    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Packed(packed) => packed.len(),
            Form::Indexed(set) => set.records().len(),
        }
    }

    /// Whether there are no members.
    #[inline]
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The heap memory held.
    #[inline]
    #[must_use]
    pub fn heap_bytes(&self) -> usize {
        match &self.0 {
            Form::Packed(packed) => packed.0.heap_bytes(),
            Form::Indexed(set) => set.heap_bytes(),
        }
    }

    /// The form that the set has now.
    #[must_use]
    pub fn encoding(&self) -> Encoding {
        match self.0 {
            Form::Packed(_) => Encoding::Listpack,
            Form::Indexed(_) => Encoding::Skiplist,
        }
    }

    /// The score of `member`.
    #[inline]
    #[must_use]
    pub fn score(&self, member: &[u8]) -> Option<f64> {
        match &self.0 {
            Form::Packed(packed) => packed.find(member).map(|(_, score)| score),
            Form::Indexed(set) => set.records().get(member).map(|record| record.meta()),
        }
    }

    /// How many members come before `member`, and its score.
    #[must_use]
    pub fn rank(&self, member: &[u8]) -> Option<(usize, f64)> {
        match &self.0 {
            Form::Packed(packed) => packed.find(member),
            Form::Indexed(set) => {
                set.records().get(member).map(|record| (set.order().rank_of(record), record.meta()))
            }
        }
    }

    /// Gives `member` this score, and returns the one it had.
    ///
    /// # Panics
    /// If `score` is NaN.
    #[inline]
    pub fn insert(&mut self, member: &[u8], score: f64, limits: SortedSetLimits) -> Option<f64> {
        self.update(member, limits, |_| Some(score))
    }

    /// Shows `decide` the score of `member`, and stores the score that it returns, if any, with one
    /// lookup. Returns the score that the member had.
    ///
    /// # Panics
    /// If `decide` returns NaN.
    #[inline]
    pub fn update(
        &mut self,
        member: &[u8],
        limits: SortedSetLimits,
        decide: impl FnOnce(Option<f64>) -> Option<f64>,
    ) -> Option<f64> {
        let decide = |old| decide(old).inspect(|new| assert!(!new.is_nan(), "a score is a number"));
        let packed = match &mut self.0 {
            Form::Packed(packed) => packed,
            Form::Indexed(set) => return set.update(member, decide),
        };
        if let Some((rank, old)) = packed.find(member) {
            if let Some(new) = decide(Some(old)).filter(|&new| new != old) {
                packed.rescore(rank, member, new);
            }
            return Some(old);
        }
        let (score, len) = (decide(None)?, packed.len());
        if len < limits.max_listpack_entries
            && member.len() <= limits.max_listpack_value
            && packed.0.has_room_for(1, member.len())
        {
            packed.insert(member, score);
        } else {
            let mut set = self.to_indexed(len + 1);
            set.update(member, |_| Some(score));
            self.0 = Form::Indexed(set);
        }
        None
    }

    /// Leaves the listpack form now if a set of `members` could not keep it.
    pub fn expect_len(&mut self, members: usize, limits: SortedSetLimits) {
        if members > limits.max_listpack_entries && matches!(self.0, Form::Packed(_)) {
            self.0 = Form::Indexed(self.to_indexed(members));
        }
    }

    /// Takes `member` out, and returns its score.
    pub fn remove(&mut self, member: &[u8]) -> Option<f64> {
        match &mut self.0 {
            Form::Packed(packed) => {
                let (rank, score) = packed.find(member)?;
                packed.remove(rank..rank + 1);
                Some(score)
            }
            Form::Indexed(set) => set.remove(member),
        }
    }

    /// Takes out the members at those of `ranks` that exist, and returns how many that was.
    pub fn remove_range(&mut self, ranks: Range<usize>) -> usize {
        let ranks = self.existing(ranks);
        match &mut self.0 {
            Form::Packed(packed) => packed.remove(ranks.clone()),
            Form::Indexed(set) => set.remove_ranks(ranks.clone()),
        }
        ranks.len()
    }

    /// All members, in order.
    #[must_use]
    pub fn iter(&self) -> Iter<'_> {
        self.range(0..usize::MAX)
    }

    /// The members at those of `ranks` that exist. A large set finds either end in O(log n), so a
    /// rank serves as a cursor for reading it in pieces.
    #[must_use]
    pub fn range(&self, ranks: Range<usize>) -> Iter<'_> {
        let ranks = self.existing(ranks);
        let left = ranks.len();
        let source = match &self.0 {
            Form::Packed(packed) => Source::Packed(packed.range(ranks)),
            Form::Indexed(set) => Source::Indexed(set.order().range(ranks)),
        };
        Iter { source, left }
    }

    /// The member at `rank`.
    #[must_use]
    pub fn get(&self, rank: usize) -> Option<Entry<'_>> {
        self.range(rank..rank.saturating_add(1)).next()
    }

    /// The ranks of the members that have one of `scores`.
    #[must_use]
    pub fn ranks_by_score(&self, scores: impl RangeBounds<f64>) -> Range<usize> {
        let low = match scores.start_bound() {
            Bound::Unbounded => f64::NEG_INFINITY,
            Bound::Included(&low) => low,
            Bound::Excluded(&f64::INFINITY) => return 0..0,
            Bound::Excluded(low) => low.next_up(),
        };
        let high = match scores.end_bound() {
            Bound::Unbounded => f64::INFINITY,
            Bound::Included(&high) => high,
            Bound::Excluded(&f64::NEG_INFINITY) => return 0..0,
            Bound::Excluded(high) => high.next_down(),
        };
        if low > high || low.is_nan() || high.is_nan() {
            return 0..0;
        }
        match &self.0 {
            Form::Packed(packed) => packed.ranks_by_score(low, high),
            Form::Indexed(set) => {
                let before = |score| set.order().rank(Probe::BeforeScore(score));
                before(low)..if high == f64::INFINITY { self.len() } else { before(high.next_up()) }
            }
        }
    }

    /// The ranks of the members whose bytes lie within `names`, in a set whose scores are all the
    /// same. In any other set this is some range of ranks, which may depend on `direction`.
    #[must_use]
    pub fn ranks_by_name(
        &self,
        names: (Bound<&[u8]>, Bound<&[u8]>),
        direction: Direction,
    ) -> Range<usize> {
        let order = match &self.0 {
            Form::Packed(packed) => return packed.ranks_by_name(names, direction),
            Form::Indexed(set) => set.order(),
        };
        let start = match names.0 {
            Bound::Unbounded => 0,
            Bound::Included(name) => order.rank(Probe::BeforeName(name)),
            Bound::Excluded(name) => order.rank(Probe::AfterName(name)),
        };
        let end = match names.1 {
            Bound::Unbounded => self.len(),
            Bound::Included(name) => order.rank(Probe::AfterName(name)),
            Bound::Excluded(name) => order.rank(Probe::BeforeName(name)),
        };
        start..end.max(start)
    }

    /// Visits the few members at `cursor`, or all of a listpack, and returns the next cursor. A scan
    /// starts and ends at 0, and visits every member that is in the set throughout.
    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(Entry<'a>)) -> u64 {
        match &self.0 {
            Form::Packed(_) => {
                self.iter().for_each(visit);
                0
            }
            Form::Indexed(set) => {
                set.records().scan(cursor, |record| visit(Entry::of_record(record)))
            }
        }
    }

    /// One member at random.
    #[must_use]
    pub fn random(&self) -> Option<Entry<'_>> {
        match &self.0 {
            Form::Packed(_) => self.get(fastrand::usize(..self.len().max(1))),
            Form::Indexed(set) => set.records().random().map(Entry::of_record),
        }
    }

    /// Members at random, without end and with repeats. An empty set gives none.
    pub fn draws(&self) -> impl Iterator<Item = Entry<'_>> {
        sample::repeating(|| self.random(), matches!(self.0, Form::Packed(_)).then(|| self.iter()))
    }

    /// Up to `count` different members at random.
    #[must_use]
    pub fn sample(&self, count: usize) -> Vec<Entry<'_>> {
        match &self.0 {
            Form::Packed(_) => sample::from_walk(self.iter(), count),
            Form::Indexed(set) => {
                sample::from_dict(set.records(), count).into_iter().map(Entry::of_record).collect()
            }
        }
    }

    /// The first step in loading what a lookup of `member` will read. Take it for a whole batch of
    /// members before the second, so that their cache misses overlap.
    #[doc(hidden)]
    #[inline]
    pub fn prefetch_bucket(&self, member: &[u8]) -> KeyHash {
        match &self.0 {
            Form::Packed(packed) => {
                packed.0.prefetch();
                KeyHash::default()
            }
            Form::Indexed(set) => {
                let hash = set.records().hash(member);
                set.records().prefetch_bucket(hash);
                hash
            }
        }
    }

    /// The second step, after [`prefetch_bucket`](Self::prefetch_bucket).
    #[doc(hidden)]
    #[inline]
    pub fn prefetch_item(&self, hash: KeyHash) {
        if let Form::Indexed(set) = &self.0 {
            set.records().prefetch_item(hash);
        }
    }

    fn existing(&self, ranks: Range<usize>) -> Range<usize> {
        let end = ranks.end.min(self.len());
        ranks.start.min(end)..end
    }

    fn to_indexed(&self, capacity: usize) -> Box<Indexed> {
        Indexed::of(self.iter().map(|entry| (entry.score(), entry.member())), capacity)
    }
}

impl Clone for SortedSet {
    fn clone(&self) -> Self {
        Self(match &self.0 {
            Form::Packed(packed) => Form::Packed(packed.clone()),
            Form::Indexed(_) => Form::Indexed(self.to_indexed(self.len())),
        })
    }
}

impl fmt::Debug for SortedSet {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let entries = self.iter().map(|entry| (entry.member().text(), entry.score()));
        formatter.debug_map().entries(entries).finish()
    }
}

impl<'a> IntoIterator for &'a SortedSet {
    type Item = Entry<'a>;
    type IntoIter = Iter<'a>;

    fn into_iter(self) -> Iter<'a> {
        self.iter()
    }
}

impl Freeze for SortedSet {
    type Member<'a> = Entry<'a>;

    fn freeze(&mut self) -> bool {
        let Form::Indexed(large) = &mut self.0 else { return false };
        large.freeze();
        true
    }

    #[inline]
    fn frozen(&self) -> Option<FrozenSummary> {
        if let Form::Indexed(large) = &self.0 { large.frozen() } else { None }
    }

    /// From the highest score down.
    #[inline]
    fn read_frozen(&mut self, visit: impl FnMut(Self::Member<'_>) -> Demand) -> bool {
        if let Form::Indexed(large) = &mut self.0 { large.read_frozen(visit) } else { false }
    }

    fn thaw(&mut self) -> Option<Box<dyn Send>> {
        if let Form::Indexed(large) = &mut self.0 { large.thaw() } else { None }
    }
}

impl Defragment for SortedSet {
    fn defragment(&mut self, cursor: u64, mover: &mut dyn Mover) -> u64 {
        match &mut self.0 {
            Form::Packed(packed) => {
                packed.0.offer(mover);
                0
            }
            Form::Indexed(indexed) => {
                if cursor == 0 {
                    mover.offer_box(indexed);
                }
                indexed.defragment(cursor, mover)
            }
        }
    }
}
