//! What a search looks for, and how it settles what the nodes alone cannot tell.

use super::Member;
use crate::dict::RecordRef;

/// A gap between two members.
#[derive(Clone, Copy)]
pub(in crate::sorted_set) enum Probe<'a> {
    /// Before every member that has this score or more.
    BeforeScore(f64),
    /// After this score and name.
    After(f64, &'a [u8]),
    /// Before this name, in a set whose scores are all the same.
    BeforeName(&'a [u8]),
    /// After this name, in a set whose scores are all the same.
    AfterName(&'a [u8]),
}

impl<'a> Probe<'a> {
    #[inline]
    pub(super) fn after(record: RecordRef<'a, f64>) -> Self {
        Self::After(record.meta(), record.key())
    }

    #[inline]
    pub(super) fn follows(self, member: &Member) -> bool {
        let record = member.record();
        match self {
            Self::BeforeScore(score) => record.meta() < score,
            Self::After(score, name) => (record.meta(), record.key()) <= (score, name),
            Self::BeforeName(name) => record.key() < name,
            Self::AfterName(name) => record.key() <= name,
        }
    }

    /// How many of `members` come before this gap, by reading their records.
    ///
    /// Halving would wait for six cache misses in turn. This loads every eighth record at once, and
    /// then the seven in between.
    #[inline]
    pub(super) fn rank_among(self, members: &[Member]) -> usize {
        if members.is_empty() {
            return 0;
        }
        let (groups, _) = members.as_chunks::<8>();
        groups.iter().for_each(|group| group[7].prefetch());
        let start = 8 * groups.partition_point(|group| self.follows(&group[7]));
        let between = &members[start..members.len().min(start + 7)];
        between.iter().for_each(Member::prefetch);
        start + between.partition_point(|member| self.follows(member))
    }
}
