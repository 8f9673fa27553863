//! Finding the best entries for a prefix.

use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;
use std::ops::Range;

use super::{Entry, Leaf, Position, Suggestions, is_continuation};
use crate::text::fold_case;

/// The rank of the entry that is the prefix itself.
const WHOLE_MATCH: f32 = i32::MAX as f32;

/// How an entry must start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Matching {
    /// With the prefix, in any case.
    Exact,
    /// With something that is within one edit of it.
    Fuzzy,
}

/// An entry's rank, or the most that the entries from a place on can rank. The earlier place wins a tie.
#[derive(Clone, Copy, PartialEq)]
struct Ranked(f32, Position);

impl Eq for Ranked {}

impl Ord for Ranked {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.total_cmp(&other.0).then(other.1.cmp(&self.1))
    }
}

impl PartialOrd for Ranked {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// A score, less for an edit and for each character by which the lengths differ.
fn rank(score: f32, is_edited: bool, length_gap: usize) -> f32 {
    let score = if is_edited { (f64::from(score) * (-2_f64).exp()) as f32 } else { score };
    (f64::from(score) / ((1 + length_gap) as f64).sqrt()) as f32
}

impl Suggestions {
    /// The `count` best entries for a prefix with their ranks, the best first.
    #[must_use]
    pub fn complete(&self, prefix: &[u8], matching: Matching, count: usize) -> Vec<(&Entry, f32)> {
        let folded = fold_case(prefix);
        let exact = self.starting_with(self.all(), &folded);
        let ranges = match matching {
            Matching::Exact => vec![exact.clone()],
            Matching::Fuzzy => self.within_one_edit(&folded),
        };
        // Each run of entries in one leaf, by the most that it can rank.
        let mut runs = Vec::new();
        for Range { start, end } in ranges {
            for (number, leaf) in self.leaves.iter().enumerate().take(end.0 + 1).skip(start.0) {
                let run = start.max((number, 0))..end.min((number, leaf.entries.len()));
                let is_edited = run.end <= exact.start || run.start >= exact.end;
                let gap = usize::from(leaf.fewest_characters).saturating_sub(prefix.len());
                let may_be_whole = (run.start..run.end).contains(&exact.start)
                    || !is_edited
                        && self.entry(run.start).is_some_and(|first| first.folded() == &*folded);
                let bound = if may_be_whole {
                    f32::INFINITY
                } else {
                    rank(leaf.best_score.max(0.0), is_edited, gap)
                };
                runs.push((Ranked(bound, run.start), run.end.1));
            }
        }
        let (mut runs, mut best) = (BinaryHeap::from(runs), BinaryHeap::<Reverse<Ranked>>::new());
        let enters = |best: &BinaryHeap<Reverse<Ranked>>, ranked: Ranked| {
            best.len() < count || best.peek().is_some_and(|worst| ranked > worst.0)
        };
        while let Some((Ranked(_, (leaf, from)), to)) =
            runs.pop().filter(|&(bound, _)| enters(&best, bound))
        {
            let Leaf { entries, fewest_characters, .. } = &self.leaves[leaf];
            let least_gap = usize::from(*fewest_characters).saturating_sub(prefix.len());
            for (at, entry) in entries.iter().enumerate().take(to).skip(from) {
                let is_edited = !exact.contains(&(leaf, at));
                // Its score alone may rule it out, which saves reading its text.
                let most = || Ranked(rank(entry.score.max(0.0), true, least_gap), (leaf, at));
                if is_edited && !enters(&best, most()) {
                    continue;
                }
                let score = if entry.text() == &*folded { WHOLE_MATCH } else { entry.score };
                let gap = usize::from(entry.characters()).abs_diff(prefix.len());
                let ranked = Ranked(rank(score, is_edited, gap), (leaf, at));
                if enters(&best, ranked) {
                    best.push(Reverse(ranked));
                    if best.len() > count {
                        best.pop();
                    }
                }
            }
        }
        let found = best.into_sorted_vec().into_iter();
        found.filter_map(|Reverse(Ranked(rank, place))| Some((self.entry(place)?, rank))).collect()
    }

    fn starting_with(&self, within: Range<Position>, prefix: &[u8]) -> Range<Position> {
        let start = self.partition_point(within.clone(), |entry| entry.folded() < prefix);
        if start == within.end
            || !self.entry(start).is_some_and(|entry| entry.folded().starts_with(prefix))
        {
            return start..start;
        }
        start..self.partition_point(start..within.end, |entry| entry.folded().starts_with(prefix))
    }

    /// The entries that start within one edit of `word`, as ranges in order that do not overlap. An
    /// edit is tried only with the characters that some entry has in its place.
    fn within_one_edit(&self, word: &[u8]) -> Vec<Range<Position>> {
        let character_len =
            |text: &[u8]| 1 + text[1..].iter().take_while(|&&byte| is_continuation(byte)).count();
        let (mut ranges, mut scope, mut at) = (Vec::new(), self.all(), 0);
        let mut edited = Vec::with_capacity(word.len() + 4);
        while at < word.len() && !scope.is_empty() {
            let (head, rest) = word.split_at(at);
            let tail = &rest[character_len(rest)..];
            if tail.is_empty() {
                break;
            }
            let mut try_within = |within: &Range<Position>, parts: [&[u8]; 2]| {
                edited.clear();
                parts.iter().for_each(|part| edited.extend_from_slice(part));
                ranges.push(self.starting_with(within.clone(), &edited));
            };
            try_within(&scope, [head, tail]);
            let mut next = self.partition_point(scope.clone(), |entry| entry.folded() == head);
            while let Some(first) = self.entry(next).filter(|_| next < scope.end).map(Entry::folded)
            {
                let start = &first[..at + character_len(&first[at..])];
                let branch = next..self
                    .partition_point(next..scope.end, |entry| entry.folded().starts_with(start));
                try_within(&branch, [start, tail]);
                try_within(&branch, [start, rest]);
                next = branch.end;
            }
            at = word.len() - tail.len();
            scope = self.starting_with(scope, &word[..at]);
        }
        // These need only the last character left out.
        ranges.push(scope);
        ranges.retain(|range| !range.is_empty());
        ranges.sort_unstable_by_key(|range| range.start);
        ranges.dedup_by(|later, earlier| {
            let overlaps = later.start <= earlier.end;
            earlier.end = if overlaps { earlier.end.max(later.end) } else { earlier.end };
            overlaps
        });
        ranges
    }
}
