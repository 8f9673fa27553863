//! A node of the bottom lane.
//!
//! Copying scores here would double its size, and following pointers to them costs a cache miss
//! each. So each pointer carries a 16-bit *hint*: where its score lies on a scale that spans this
//! one node. A greater hint means a greater score, and only members with the same hint as the
//! score sought have their records read. A scale that no longer fits is slow, never wrong.

use std::ptr::NonNull;

use super::{Edges, Member, Probe};
use crate::dict::RecordRef;

/// Makes a node eight cache lines.
pub(super) const WIDTH: usize = 62;

/// A node whose hints lie closer together than this gets a new scale when it splits.
const MIN_HINT_SPREAD: u16 = 2048;

pub(super) struct Leaf {
    /// The [`ordinal`] that has hint 0.
    origin: u64,
    /// The low bits of an ordinal that a hint leaves out.
    shift: u32,
    len: u32,
    members: [Member; WIDTH],
}

impl Leaf {
    pub(super) fn new() -> Box<Self> {
        Box::new(Self { origin: 0, shift: 48, len: 0, members: [Member::NONE; WIDTH] })
    }

    #[inline]
    pub(super) fn members(&self) -> &[Member] {
        &self.members[..self.len as usize]
    }

    /// The number of members before `probe`.
    #[inline]
    pub(super) fn rank(&self, probe: Probe<'_>) -> usize {
        let members = self.members();
        let (Probe::BeforeScore(score) | Probe::After(score, _)) = probe else {
            return probe.rank_among(members);
        };
        let hint = self.hint(score);
        let lower = members.partition_point(|member| member.hint() < hint);
        let tied = members[lower..].iter().take_while(|member| member.hint() == hint).count();
        lower + probe.rank_among(&members[lower..lower + tied])
    }

    #[inline]
    pub(super) fn index_of(&self, record: RecordRef<'_, f64>) -> usize {
        let wanted = Member::new(record, 0);
        let index = self.members().iter().position(|member| member.is_same(wanted));
        index.expect("the skiplist has every member of the dict")
    }

    /// Returns the node's new right neighbour, if it had to split.
    #[inline]
    pub(super) fn insert(&mut self, record: RecordRef<'_, f64>, edges: Edges) -> Option<Box<Self>> {
        let probe = Probe::after(record);
        let index = match self.members() {
            [.., last] if edges.last && probe.follows(last) => self.members().len(),
            [first, ..] if edges.first && !probe.follows(first) => 0,
            _ => self.rank(probe),
        };
        if self.members().len() == WIDTH {
            return Some(self.split(index, record, edges));
        }
        self.insert_at(index, record);
        None
    }

    /// Moves members from `index` on into `removed`, until that is full or they end.
    #[inline]
    pub(super) fn remove_run(&mut self, index: usize, removed: &mut [Member]) -> usize {
        let tail = &mut self.members[index..self.len as usize];
        let count = removed.len().min(tail.len());
        removed[..count].copy_from_slice(&tail[..count]);
        tail.copy_within(count.., 0);
        self.len -= count as u32;
        count
    }

    /// Points each member at the address that `moved` gives for its record.
    pub(super) fn readdress(&mut self, mut moved: impl FnMut(RecordRef<'_, f64>) -> NonNull<u8>) {
        self.members().iter().for_each(Member::prefetch);
        for member in &mut self.members[..self.len as usize] {
            *member = Member::at(moved(member.record()), member.hint());
        }
    }

    pub(super) fn absorb(&mut self, right: &Self) {
        self.append(right.members());
        self.rescale();
    }

    #[inline]
    fn hint(&self, score: f64) -> u16 {
        u16::try_from(ordinal(score).saturating_sub(self.origin) >> self.shift).unwrap_or(u16::MAX)
    }

    #[inline]
    fn insert_at(&mut self, index: usize, record: RecordRef<'_, f64>) {
        self.members.copy_within(index..self.len as usize, index + 1);
        self.members[index] = Member::new(record, self.hint(record.meta()));
        self.len += 1;
    }

    fn append(&mut self, members: &[Member]) {
        self.members[self.len as usize..][..members.len()].copy_from_slice(members);
        self.len += members.len() as u32;
    }

    #[cold]
    fn split(&mut self, index: usize, record: RecordRef<'_, f64>, edges: Edges) -> Box<Self> {
        let kept = match index {
            0 if edges.first => 0,
            WIDTH if edges.last => WIDTH,
            _ => WIDTH / 2,
        };
        let mut right = Box::new(Self { len: 0, ..*self });
        right.append(&self.members[kept..]);
        self.len = kept as u32;
        if index <= kept && kept < WIDTH {
            self.insert_at(index, record);
        } else {
            right.insert_at(index - kept, record);
        }
        for half in [self, &mut *right] {
            if half.needs_new_scale() {
                half.rescale();
            }
        }
        right
    }

    fn needs_new_scale(&self) -> bool {
        let [first, second, .., last] = self.members() else { return false };
        let off_scale = second.hint() == 0 || last.hint() == u16::MAX;
        (off_scale || last.hint() - first.hint() < MIN_HINT_SPREAD)
            && first.record().meta() != last.record().meta()
    }

    /// Spreads the members over the lower half of the hints, which leaves room for those to come.
    fn rescale(&mut self) {
        let [first, .., last] = self.members() else { return };
        self.members().iter().for_each(Member::prefetch);
        let (low, high) = (ordinal(first.record().meta()), ordinal(last.record().meta()));
        self.origin = low;
        self.shift = (high - low).checked_ilog2().unwrap_or(0).saturating_sub(14);
        for index in 0..self.len as usize {
            let record = self.members[index].record();
            self.members[index] = Member::new(record, self.hint(record.meta()));
        }
    }
}

/// An integer that orders as `score` does, with both zeros the same.
#[inline]
fn ordinal(score: f64) -> u64 {
    let bits = (score + 0.0).to_bits();
    bits ^ ((bits as i64 >> 63) as u64 | 1 << 63)
}
