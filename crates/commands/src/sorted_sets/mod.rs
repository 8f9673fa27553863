//! Sorted sets.

mod add;
mod algebra;
mod bounds;
mod members;
mod pop;
mod random;
mod ranges;
mod scan;

use std::cmp::Ordering;

use ruddle_datatypes::listpack::Element;
use ruddle_datatypes::sorted_set::{Direction, Entry, Iter};
use ruddle_dispatch::effects::Effects;
use ruddle_dispatch::prelude::*;
use ruddle_resp::{Protocol, Writer};

pub(crate) use self::add::{AddOptions, add};

/// A score and its member, on their way into a reply or a new set.
pub(crate) type Scored<'a> = (f64, Element<'a>);

/// Puts members in the order that a sorted set has them.
pub(crate) fn sort(members: &mut [Scored<'_>]) {
    members.sort_unstable_by(|(score, member), (other_score, other)| {
        let by_score = score.partial_cmp(other_score).unwrap_or(Ordering::Equal);
        by_score.then_with(|| member.text().cmp(&other.text()))
    });
}

/// Propagates a stored result itself, in place of a request that Redis 8.2 could not follow.
pub(crate) fn propagate_members(effects: &mut Effects, key: &[u8], members: &[Scored<'_>]) {
    const MEMBERS_PER_COMMAND: usize = 1024;
    if !effects.is_on() {
        return;
    }
    effects.command("DEL").arg(key);
    for chunk in members.chunks(MEMBERS_PER_COMMAND) {
        let mut effect = effects.command("ZADD");
        effect.arg(key);
        chunk.iter().for_each(|(score, member)| _ = effect.arg(score).arg(member));
    }
}

#[inline]
fn for_each<'a>(entries: Iter<'a>, direction: Direction, visit: impl FnMut(Entry<'a>)) {
    match direction {
        Direction::Ascending => entries.for_each(visit),
        Direction::Descending => entries.rev().for_each(visit),
    }
}

/// How a reply lists members.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Layout {
    Members,
    /// Each member is followed by its score.
    Flat,
    /// Each member is in an array with its score.
    Pairs,
}

impl Layout {
    /// The layout of commands that take WITHSCORES.
    fn of(with_scores: bool, reply: &Writer) -> Self {
        match (with_scores, reply.protocol()) {
            (false, _) => Self::Members,
            (true, Protocol::Resp2) => Self::Flat,
            (true, Protocol::Resp3) => Self::Pairs,
        }
    }

    fn begin(self, reply: &mut Writer, members: usize) {
        reply.array(if self == Self::Flat { 2 * members } else { members });
    }

    #[inline]
    fn write(self, reply: &mut Writer, member: Element<'_>, score: impl FnOnce() -> f64) {
        if self == Self::Pairs {
            reply.array(2);
        }
        reply.element(member);
        if self != Self::Members {
            reply.double(score());
        }
    }

    #[inline]
    fn write_entry(self, reply: &mut Writer, entry: Entry<'_>) {
        self.write(reply, entry.member(), || entry.score());
    }

    fn write_all(self, reply: &mut Writer, entries: Iter<'_>, direction: Direction) {
        self.begin(reply, entries.len());
        for_each(entries, direction, |entry| self.write_entry(reply, entry));
    }
}

fn score_or_null(reply: &mut Writer, score: Option<f64>) {
    match score {
        Some(score) => reply.double(score),
        None => reply.null(),
    }
}
