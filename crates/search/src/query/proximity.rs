//! How near to each other the words of an intersection stand.

use super::Deadline;
use super::matcher::Matcher;
use crate::index::DocId;

/// The positions of the children of an intersection in one document, for those that have any. Its
/// buffers serve one document after another.
#[derive(Clone, Default)]
pub(super) struct Positions {
    all: Vec<u32>,
    /// For each child, the part of `all` that is yet to be read.
    runs: Vec<std::ops::Range<usize>>,
}

impl Positions {
    fn read<'m, 'i: 'm>(&mut self, children: impl Iterator<Item = &'m Matcher<'i>>, doc: DocId) {
        self.all.clear();
        self.runs.clear();
        for child in children {
            let (start, mut terms) = (self.all.len(), 0);
            child.each_term(doc, &mut |term| {
                terms += 1;
                term.cursor.positions().for_each(|position| self.all.push(position));
            });
            if terms > 1 {
                self.all[start..].sort_unstable();
            }
            if self.all.len() > start {
                self.runs.push(start..self.all.len());
            }
        }
    }

    /// Whether one position of each child can be picked, each after the one before, with no more
    /// than `slop` others among them.
    fn has_ordered(&mut self, slop: u32) -> bool {
        let Some((first, later)) = self.runs.split_first_mut() else { return true };
        for &start in &self.all[first.clone()] {
            let mut last = start;
            for run in later.iter_mut() {
                run.start += self.all[run.clone()].iter().take_while(|&&it| it <= last).count();
                let Some(&next) = self.all[run.clone()].first() else { return false };
                last = next;
            }
            if last - start - later.len() as u32 <= slop {
                return true;
            }
        }
        false
    }

    /// The same in any order.
    fn has_unordered(&mut self, slop: u32) -> bool {
        let widest = u64::from(slop) + self.runs.len() as u64 - 1;
        loop {
            let heads = self.runs.iter().map(|run| self.all[run.start]);
            let highest = heads.clone().max().unwrap_or(0);
            let Some((child, lowest)) = heads.enumerate().min_by_key(|&(_, head)| head) else {
                return false;
            };
            if lowest < highest && u64::from(highest - lowest) <= widest {
                return true;
            }
            self.runs[child].start += 1;
            if self.runs[child].is_empty() {
                return false;
            }
        }
    }

    /// What TF-IDF divides by: the root of the summed squares of the least distances between
    /// neighbouring children.
    pub(super) fn spread<'m, 'i: 'm>(
        &mut self,
        children: impl Iterator<Item = &'m Matcher<'i>>,
        doc: DocId,
    ) -> u64 {
        let mut count = 0;
        self.read(children.inspect(|_| count += 1), doc);
        let squares = self.runs.array_windows().map(|[first, second]| {
            u64::from(least_distance(&self.all[first.clone()], &self.all[second.clone()])).pow(2)
        });
        match squares.fold(0, u64::saturating_add) {
            0 => (count - 1i64).max(1) as u64,
            sum => sum.isqrt(),
        }
    }
}

/// The search ends at neighbours.
fn least_distance(mut first: &[u32], mut second: &[u32]) -> u32 {
    let mut least = u32::MAX;
    while let ([a, first_rest @ ..], [b, second_rest @ ..], 2..) = (first, second, least) {
        least = least.min(a.abs_diff(*b));
        if b > a { first = first_rest } else { second = second_rest }
    }
    least
}

/// What a phrase, a slop or an order asks of an intersection.
#[derive(Clone)]
pub(super) struct Proximity {
    slop: u32,
    is_in_order: bool,
    positions: Positions,
}

impl Proximity {
    /// None if nothing is asked.
    pub(super) fn new(slop: Option<u32>, is_in_order: bool) -> Option<Self> {
        (slop.is_some() || is_in_order).then(|| Self {
            slop: slop.unwrap_or(u32::MAX),
            is_in_order,
            positions: Positions::default(),
        })
    }

    pub(super) fn is_in_order(&self) -> bool {
        self.is_in_order
    }

    /// Whether it holds in `doc`, on which all the children stand.
    pub(super) fn holds(
        &mut self,
        children: &[Matcher<'_>],
        doc: DocId,
        deadline: &Deadline,
    ) -> bool {
        self.positions.read(children.iter(), doc);
        match self.positions.runs.len() {
            0 | 1 => true,
            runs if deadline.is_past_after(runs * self.positions.all.len() / 8) => false,
            _ if self.is_in_order => self.positions.has_ordered(self.slop),
            _ => self.positions.has_unordered(self.slop),
        }
    }
}
