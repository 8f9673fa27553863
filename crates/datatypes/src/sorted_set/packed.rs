//! The small form: a listpack of member, score, member, score, in order.
//!
//! A whole score is stored as an integer, which drops the sign of `-0`, and any other as text.

use std::io::Write;
use std::ops::{Bound, Range};

use super::{Direction, InvalidSortedSet};
use crate::listpack::{Element, Listpack, Position};
use crate::number::parse_double;

#[inline]
pub(super) fn score_of(element: Element<'_>) -> f64 {
    checked_score(element).expect("scores are checked on their way in")
}

#[inline]
fn checked_score(element: Element<'_>) -> Option<f64> {
    match element {
        Element::Integer(integer) => Some(integer as f64),
        Element::Bytes(text) => parse_double(text),
    }
}

/// Room for the longest double, such as `-2.2250738585072014e-308`.
type ScoreBuffer = [u8; 32];

fn encode_score(score: f64, buffer: &mut ScoreBuffer) -> Element<'_> {
    if score.abs() <= (1u64 << 62) as f64 && score as i64 as f64 == score {
        return Element::Integer(score as i64);
    }
    let mut rest = &mut buffer[..];
    write!(rest, "{score:?}").expect("a double fits the buffer");
    let unused = rest.len();
    Element::Bytes(&buffer[..buffer.len() - unused])
}

/// Where `member` is, and its score.
#[inline]
pub(super) fn find(pack: &Listpack, member: &[u8]) -> Option<(Position, f64)> {
    let mut elements = pack.iter();
    let position = elements.seek(member, 2)?;
    Some((position, score_of(elements.next()?)))
}

/// Adds a member that is not there yet.
pub(super) fn insert(pack: &mut Listpack, member: &[u8], score: f64) {
    let precedes = |(other, other_score): (Element<'_>, Element<'_>)| {
        let other_score = score_of(other_score);
        other_score < score || (other_score == score && *other.text() < *member)
    };
    let mut position = pack.end();
    if !pack.iter().pairs().next_back().is_none_or(precedes) {
        let mut elements = pack.iter();
        position = Position::START;
        while elements.next().zip(elements.next()).is_some_and(precedes) {
            position = elements.front_position();
        }
    }
    insert_at(pack, position, member.into(), score);
}

pub(super) fn insert_at(pack: &mut Listpack, position: Position, member: Element<'_>, score: f64) {
    pack.insert(position, &[member, encode_score(score, &mut ScoreBuffer::default())]);
}

pub(super) fn positions(pack: &Listpack, ranks: Range<usize>) -> Range<Position> {
    let start = pack.position_of(2 * ranks.start);
    let after = pack.len() - 2 * ranks.end;
    start..if 2 * ranks.len() < after {
        pack.skip(start, 2 * ranks.len())
    } else {
        pack.position_of(2 * ranks.end)
    }
}

/// The ranks of the scores from `low` to `high`, both included.
pub(super) fn ranks_by_score(pack: &Listpack, low: f64, high: f64) -> Range<usize> {
    let scores = pack.iter().pairs().map(|(_, score)| score_of(score));
    scores
        .take_while(|&score| score <= high)
        .fold(0..0, |ranks, score| ranks.start + usize::from(score < low)..ranks.end + 1)
}

/// The first unbroken run of names within the bounds that a walk in `direction` meets.
pub(super) fn ranks_by_name(
    pack: &Listpack,
    (low, high): (Bound<&[u8]>, Bound<&[u8]>),
    direction: Direction,
) -> Range<usize> {
    let within = |bounds: (Bound<&[u8]>, Bound<&[u8]>), name: &Element<'_>| {
        std::ops::RangeBounds::<[u8]>::contains(&bounds, &*name.text())
    };
    let above_low = |name: &Element<'_>| within((low, Bound::Unbounded), name);
    let below_high = |name: &Element<'_>| within((Bound::Unbounded, high), name);
    let names = || pack.iter().pairs().map(|(name, _)| name);
    if !names().next().is_some_and(|first| below_high(&first))
        || !names().next_back().is_some_and(|last| above_low(&last))
    {
        return 0..0;
    }
    match direction {
        Direction::Ascending => first_run(names(), above_low, below_high),
        Direction::Descending => {
            let (run, len) = (first_run(names().rev(), below_high, above_low), pack.len() / 2);
            len - run.end..len - run.start
        }
    }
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

/// Checks that an untrusted listpack is a sorted set.
pub(super) fn validate(pack: &Listpack) -> Result<(), InvalidSortedSet> {
    if !pack.len().is_multiple_of(2) {
        return Err(InvalidSortedSet::Score);
    }
    let mut previous = None;
    for (name, score) in pack.iter().pairs() {
        let (score, name) = (checked_score(score).ok_or(InvalidSortedSet::Score)?, name.text());
        if previous.replace((score, name)).is_some_and(|old| (old.0, &*old.1) > (score, &*name)) {
            return Err(InvalidSortedSet::Order);
        }
    }
    if pack.has_duplicates(2) { Err(InvalidSortedSet::Duplicate) } else { Ok(()) }
}
