//! The small form: the members as in a [`Pack`], and then their scores as a [`Column`], both in order.
//!
//! ```text
//! | members' bodies | members' heads | scores |
//! ```
//!
//! A score is found by binary search, and a rank by adding up heads. The column's note is its
//! [`Scale`]. As in Redis's listpack, a score of `-0` that is set here loses its sign.

use std::ops::{Bound, Range};

use super::score::{self, Scale};
use super::{Direction, Entry, InvalidSortedSet};
use crate::listpack::{self, Element, Listpack};
use crate::pack::{self, Buffer, Builder, Cell, Column, Elements, Encoded, Pack};

#[derive(Clone)]
pub(super) struct Packed(pub(super) Buffer);

impl Packed {
    pub(super) const fn new() -> Self {
        Self(Buffer::new())
    }

    /// Packs members that are in order.
    pub(super) fn of<'a>(members: impl Iterator<Item = (f64, Element<'a>)> + Clone) -> Self {
        let Pack(mut buffer) = members.clone().map(|(_, member)| member).collect();
        let (scale, integers) = Scale::fitting(members.map(|(score, _)| score));
        let start = buffer.len();
        Column::write(&mut buffer, start, &integers, None, scale.0);
        Self(buffer)
    }

    /// Packs an untrusted listpack of members and scores.
    pub(super) fn of_listpack(pack: &Listpack) -> Result<Self, InvalidSortedSet> {
        let len = pack.len() / 2;
        let (mut members, mut scores) =
            (Builder::new(len, pack.as_bytes().len()), Vec::with_capacity(len));
        read_listpack(pack, |score, member| {
            members.push(Encoded::new(member));
            scores.push(score);
        })?;
        let members = members.elements();
        if members.has_duplicates() {
            return Err(InvalidSortedSet::Duplicate);
        }
        let ((scale, integers), mut buffer) =
            (Scale::fitting(scores.iter().copied()), Buffer::new());
        Column::write(&mut buffer, members.size(), &integers, None, scale.0);
        members.write(buffer.bytes_mut());
        Ok(Self(buffer))
    }

    pub(super) fn write_listpack(&self, out: &mut Vec<u8>) {
        let (column, mut text) = (self.column(), Vec::new());
        let mut listpack = listpack::Writer::with_capacity(out, self.0.len() + 3 * self.len());
        for (member, integer) in self.members().zip(column.iter()) {
            listpack.push_canonical(member);
            listpack.push(Scale(column.note()).to_element(integer, &mut text));
        }
        listpack.finish();
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.0.count()
    }

    #[inline]
    fn column(&self) -> Column<'_> {
        Column::of(&self.0)
    }

    #[inline]
    fn heads_end(&self) -> usize {
        self.0.len() - self.column().size()
    }

    #[inline]
    pub(super) fn members(&self) -> Elements<'_> {
        Elements::new(&self.0.bytes()[..self.heads_end()], self.len())
    }

    /// The rank of `member`, and its score.
    #[inline]
    pub(super) fn find(&self, member: &[u8]) -> Option<(usize, f64)> {
        self.members().index_of(member).map(|rank| (rank, score_at(self.column(), rank)))
    }

    #[inline]
    pub(super) fn range(&self, ranks: Range<usize>) -> Iter<'_> {
        Iter { members: self.members().slice(ranks.clone()), column: self.column(), ranks }
    }

    /// The ranks of the scores from `low` to `high`, both included.
    #[inline]
    pub(super) fn ranks_by_score(&self, low: f64, high: f64) -> Range<usize> {
        let (column, scale) = (self.column(), Scale(self.column().note()));
        let start = column.partition_point(|it| scale.decode(it) < low);
        if start == column.len() || score_at(column, start) > high {
            return start..start;
        }
        start..column.partition_point(|it| scale.decode(it) <= high)
    }

    /// How many members come before `member` if it has `score`.
    #[inline]
    fn rank_for(&self, member: &[u8], score: f64) -> usize {
        let mut ties = self.ranks_by_score(score, score);
        while !ties.is_empty() {
            let middle = ties.start.midpoint(ties.end);
            if *self.members().get(middle).text() < *member {
                ties.start = middle + 1;
            } else {
                ties.end = middle;
            }
        }
        ties.start
    }

    /// The stored form of `score`, after making the column fit it.
    #[inline]
    fn cell_for(&mut self, score: f64) -> Cell {
        let (column, score) = (self.column(), score + 0.0);
        let cell = Scale(column.note()).encode(score).and_then(|integer| column.cell(integer));
        cell.unwrap_or_else(|| self.refit(score))
    }

    #[cold]
    fn refit(&mut self, score: f64) -> Cell {
        let (column, start) = (self.column(), self.heads_end());
        let scores = (0..column.len()).map(|rank| score_at(column, rank));
        let (scale, mut integers) = Scale::fitting(scores.chain([score]));
        let new = integers.pop();
        Column::write(&mut self.0, start, &integers, new, scale.0);
        new.and_then(|integer| self.column().cell(integer)).expect("the column was made to fit it")
    }

    /// Adds a member that is not there yet.
    pub(super) fn insert(&mut self, member: &[u8], score: f64) {
        if self.len() == 0 {
            let ((scale, integer), mut pack) = (Scale::WHOLE.widened_for(score + 0.0), Pack::new());
            pack.insert_one(0, member);
            let start = pack.0.len();
            Column::write(&mut pack.0, start, &[integer], None, scale.0);
            self.0 = pack.0;
            return;
        }
        let (len, rank, cell) = (self.len(), self.rank_for(member, score), self.cell_for(score));
        let (member, heads_end) = (Encoded::new(member), self.heads_end());
        let (body_at, head_at) = (self.members().offset(rank), heads_end - len + rank);
        let score_at = heads_end + rank * cell.width;
        self.0.open([(body_at, member.size), (head_at, 1), (score_at, cell.width)]);
        self.0.set_count(len + 1);
        pack::write(self.0.bytes_mut(), body_at, head_at + member.size, [member].into_iter());
        cell.write(&mut self.0.bytes_mut()[score_at + member.size + 1..]);
    }

    /// Gives `member`, which is at `rank`, another score. Only the members that it passes move.
    pub(super) fn rescore(&mut self, rank: usize, member: &[u8], score: f64) {
        let (place, cell) = (self.rank_for(member, score), self.cell_for(score));
        let (member, heads_end) = (Encoded::new(member), self.heads_end());
        let heads_start = heads_end - self.len();
        let (moved, new_rank) =
            if place > rank { (rank..place, place - 1) } else { (place..rank + 1, place) };
        if new_rank != rank {
            let bodies = self.members().span(moved.clone());
            let bytes = self.0.bytes_mut();
            // Shifts the others over the member's old place, and says where its new one is.
            let mut shift = |span: Range<usize>, size: usize| {
                if new_rank > rank {
                    bytes.copy_within(span.start + size..span.end, span.start);
                    span.end - size
                } else {
                    bytes.copy_within(span.start..span.end - size, span.start + size);
                    span.start
                }
            };
            let body_at = shift(bodies, member.size);
            let head_at = shift(heads_start + moved.start..heads_start + moved.end, 1);
            let [start, end] = [moved.start, moved.end].map(|it| heads_end + it * cell.width);
            shift(start..end, cell.width);
            pack::write(bytes, body_at, head_at, [member].into_iter());
        }
        cell.write(&mut self.0.bytes_mut()[heads_end + new_rank * cell.width..]);
    }

    pub(super) fn remove(&mut self, ranks: Range<usize>) {
        let (left, heads_start) = (self.len() - ranks.len(), self.heads_end() - self.len());
        if left == 0 {
            *self = Self::new();
            return;
        }
        let heads = heads_start + ranks.start..heads_start + ranks.end;
        let scores = self.column().span(self.0.len(), ranks.clone());
        self.0.close([self.members().span(ranks), heads, scores]);
        self.0.set_count(left);
    }

    /// The first unbroken run of names within the bounds that a walk in `direction` meets.
    pub(super) fn ranks_by_name(
        &self,
        (low, high): (Bound<&[u8]>, Bound<&[u8]>),
        direction: Direction,
    ) -> Range<usize> {
        let within = |bounds: (Bound<&[u8]>, Bound<&[u8]>), name: &Element<'_>| {
            std::ops::RangeBounds::<[u8]>::contains(&bounds, &*name.text())
        };
        let above_low = |name: &Element<'_>| within((low, Bound::Unbounded), name);
        let below_high = |name: &Element<'_>| within((Bound::Unbounded, high), name);
        if !self.members().next().is_some_and(|first| below_high(&first))
            || !self.members().next_back().is_some_and(|last| above_low(&last))
        {
            return 0..0;
        }
        match direction {
            Direction::Ascending => first_run(self.members(), above_low, below_high),
            Direction::Descending => {
                let run = first_run(self.members().rev(), below_high, above_low);
                self.len() - run.end..self.len() - run.start
            }
        }
    }
}

#[inline(always)]
fn score_at(column: Column<'_>, rank: usize) -> f64 {
    Scale(column.note()).decode(column.get(rank))
}

fn first_run<T>(
    items: impl Iterator<Item = T>,
    starts: impl Fn(&T) -> bool,
    continues: impl Fn(&T) -> bool,
) -> Range<usize> {
    let mut items = items.peekable();
    let start = std::iter::from_fn(|| items.next_if(|item| !starts(item))).count();
    start..start + items.take_while(continues).count()
}

/// Visits the scores and members of an untrusted listpack while they are in order. Members may yet repeat.
#[inline]
pub(super) fn read_listpack<'a>(
    pack: &'a Listpack,
    mut visit: impl FnMut(f64, Element<'a>),
) -> Result<(), InvalidSortedSet> {
    if !pack.len().is_multiple_of(2) {
        return Err(InvalidSortedSet::Score);
    }
    let (mut last_score, mut last) = (f64::NEG_INFINITY, Element::Bytes(&[]));
    for (member, score) in pack.iter().pairs() {
        let score = score::from_element(score).ok_or(InvalidSortedSet::Score)?;
        if last_score > score || (last_score == score && *last.text() > *member.text()) {
            return Err(InvalidSortedSet::Order);
        }
        visit(score, member);
        (last_score, last) = (score, member);
    }
    Ok(())
}

#[derive(Clone)]
pub(super) struct Iter<'a> {
    members: Elements<'a>,
    column: Column<'a>,
    ranks: Range<usize>,
}

impl<'a> Iter<'a> {
    #[inline(always)]
    pub(super) fn next(&mut self) -> Option<Entry<'a>> {
        Some(Entry::new(self.members.next()?, score_at(self.column, self.ranks.next()?)))
    }

    #[inline(always)]
    pub(super) fn next_back(&mut self) -> Option<Entry<'a>> {
        Some(Entry::new(self.members.next_back()?, score_at(self.column, self.ranks.next_back()?)))
    }
}
