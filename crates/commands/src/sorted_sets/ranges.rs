//! Reading, copying, counting and removing runs of members.

use std::ops::Range;

use ruddle_datatypes::SortedSet;
use ruddle_datatypes::sorted_set::Direction::{self, Ascending, Descending};
use ruddle_dispatch::limits;
use ruddle_dispatch::prelude::*;

use super::bounds::{Bounds, By, page};
use super::{Layout, for_each};

/// The arguments that ZRANGE and its older forms take after the key.
struct Query<'a> {
    bounds: Bounds<'a>,
    direction: Direction,
    skip: usize,
    count: usize,
    with_scores: bool,
}

/// Where the members that a query finds go.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Sink {
    Reply,
    Key,
}

impl<'a> Query<'a> {
    /// The older commands have `by` and `direction` in their names, and refuse them as options.
    fn read(mut args: Args<'a>, named: Option<(By, Direction)>, sink: Sink) -> Result<Self, Error> {
        let ends = [args.bytes()?, args.bytes()?];
        let (mut by, mut direction) = named.unzip();
        let (mut skip, mut count, mut with_scores) = (0, -1, false);
        while let Some(option) = args.option() {
            match &*option {
                b"WITHSCORES" if sink == Sink::Reply => with_scores = true,
                b"LIMIT" if args.len() >= 2 => (skip, count) = (args.integer()?, args.integer()?),
                b"REV" if direction.is_none() => direction = Some(Descending),
                b"BYSCORE" if by.is_none() => by = Some(By::Score),
                b"BYLEX" if by.is_none() => by = Some(By::Name),
                _ => return Err(Error::Syntax),
            }
        }
        let (by, direction) = (by.unwrap_or(By::Rank), direction.unwrap_or(Ascending));
        match by {
            By::Rank if count != -1 => return Err(Error::LimitWithRanks),
            By::Rank => skip = 0,
            By::Name if with_scores => return Err(Error::ScoresWithNames),
            By::Name | By::Score => {}
        }
        // A negative offset passes every member, and a negative count keeps every one.
        let [skip, count] =
            [skip, count].map(|number| usize::try_from(number).unwrap_or(usize::MAX));
        Ok(Self {
            bounds: Bounds::parse(by, ends, direction)?,
            direction,
            skip,
            count,
            with_scores,
        })
    }

    fn ranks(&self, set: &SortedSet) -> Range<usize> {
        page(self.bounds.ranks(set, self.direction), self.direction, self.skip, self.count)
    }
}

command! {
    name: "zrange", arity: -4, flags: [READONLY], acl: [SORTEDSET], keys: [at(1, RO | ACCESS)],
    syntax: "key start stop [BYSCORE | BYLEX] [REV] [LIMIT offset count] [WITHSCORES]",
    summary: "Lists the members between two ranks, scores or names.",
    run: |cx, args| range(cx, args, None),
}

command! {
    name: "zrevrange", arity: -4, flags: [READONLY], acl: [SORTEDSET], keys: [at(1, RO | ACCESS)],
    syntax: "key start stop [WITHSCORES]",
    summary: "Lists the members between two ranks, from the highest score down.",
    run: |cx, args| range(cx, args, Some((By::Rank, Descending))),
}

command! {
    name: "zrangebyscore", arity: -4, flags: [READONLY], acl: [SORTEDSET], keys: [at(1, RO | ACCESS)],
    syntax: "key min max [WITHSCORES] [LIMIT offset count]",
    summary: "Lists the members between two scores, from the lowest up.",
    run: |cx, args| range(cx, args, Some((By::Score, Ascending))),
}

command! {
    name: "zrevrangebyscore", arity: -4, flags: [READONLY], acl: [SORTEDSET], keys: [at(1, RO | ACCESS)],
    syntax: "key max min [WITHSCORES] [LIMIT offset count]",
    summary: "Lists the members between two scores, from the highest down.",
    run: |cx, args| range(cx, args, Some((By::Score, Descending))),
}

command! {
    name: "zrangebylex", arity: -4, flags: [READONLY], acl: [SORTEDSET], keys: [at(1, RO | ACCESS)],
    syntax: "key min max [LIMIT offset count]",
    summary: "Lists the members between two names, where all scores are equal.",
    run: |cx, args| range(cx, args, Some((By::Name, Ascending))),
}

command! {
    name: "zrevrangebylex", arity: -4, flags: [READONLY], acl: [SORTEDSET], keys: [at(1, RO | ACCESS)],
    syntax: "key max min [LIMIT offset count]",
    summary: "Lists the members between two names backwards, where all scores are equal.",
    run: |cx, args| range(cx, args, Some((By::Name, Descending))),
}

fn range(cx: &mut Context, mut args: Args, named: Option<(By, Direction)>) -> Outcome {
    let key = args.key()?;
    let query = Query::read(args, named, Sink::Reply)?;
    let layout = Layout::of(query.with_scores, cx.reply);
    match cx.db.read::<SortedSet>(key)? {
        Some(set) => layout.write_all(cx.reply, set.range(query.ranks(set)), query.direction),
        None => cx.reply.array(0),
    }
    Ok(())
}

command! {
    name: "zrangestore", arity: -5, flags: [WRITE, DENYOOM], acl: [SORTEDSET],
    keys: [at(1, OW | UPDATE), at(2, RO | ACCESS)],
    syntax: "destination source start stop [BYSCORE | BYLEX] [REV] [LIMIT offset count]",
    summary: "Copies the members between two ranks, scores or names to a key.",
    run: zrangestore,
}

fn zrangestore(cx: &mut Context, mut args: Args) -> Outcome {
    let (destination, source) = (args.key()?, args.key()?);
    let query = Query::read(args, None, Sink::Key)?;
    let (mut copy, limits) = (SortedSet::new(), limits::sorted_set(cx.config));
    if let Some(set) = cx.db.read::<SortedSet>(source)? {
        let entries = set.range(query.ranks(set));
        // Otherwise Redis starts with a listpack, which turns a score of -0 into 0.
        if matches!(query.bounds, Bounds::Ranks(..)) {
            copy.expect_len(entries.len(), limits);
        }
        for_each(entries, query.direction, |entry| {
            copy.insert(&entry.member().text(), entry.score(), limits);
        });
    }
    cx.reply.count(copy.len());
    cx.db.store(destination, copy, Event::ZRangeStore);
    Ok(())
}

command! {
    name: "zcount", arity: 4, flags: [READONLY, FAST], acl: [SORTEDSET], keys: [at(1, RO | ACCESS)],
    syntax: "key min max",
    summary: "Counts the members between two scores.",
    run: |cx, args| count(cx, args, By::Score),
}

command! {
    name: "zlexcount", arity: 4, flags: [READONLY, FAST], acl: [SORTEDSET], keys: [at(1, RO | ACCESS)],
    syntax: "key min max",
    summary: "Counts the members between two names, where all scores are equal.",
    run: |cx, args| count(cx, args, By::Name),
}

fn count(cx: &mut Context, mut args: Args, by: By) -> Outcome {
    let (key, bounds) =
        (args.key()?, Bounds::parse(by, [args.bytes()?, args.bytes()?], Ascending)?);
    cx.reply
        .count(cx.db.read::<SortedSet>(key)?.map_or(0, |set| bounds.ranks(set, Ascending).len()));
    Ok(())
}

command! {
    name: "zremrangebyrank", arity: 4, flags: [WRITE], acl: [SORTEDSET], keys: [at(1, RW | DELETE)],
    syntax: "key start stop",
    summary: "Takes out the members between two ranks.",
    run: |cx, args| remove(cx, args, By::Rank, Event::ZRemRangeByRank),
}

command! {
    name: "zremrangebyscore", arity: 4, flags: [WRITE], acl: [SORTEDSET], keys: [at(1, RW | DELETE)],
    syntax: "key min max",
    summary: "Takes out the members between two scores.",
    run: |cx, args| remove(cx, args, By::Score, Event::ZRemRangeByScore),
}

command! {
    name: "zremrangebylex", arity: 4, flags: [WRITE], acl: [SORTEDSET], keys: [at(1, RW | DELETE)],
    syntax: "key min max",
    summary: "Takes out the members between two names, where all scores are equal.",
    run: |cx, args| remove(cx, args, By::Name, Event::ZRemRangeByLex),
}

fn remove(cx: &mut Context, mut args: Args, by: By, event: Event) -> Outcome {
    let (key, bounds) =
        (args.key()?, Bounds::parse(by, [args.bytes()?, args.bytes()?], Ascending)?);
    let mut set = cx.db.write_or_create::<SortedSet>(key)?;
    let ranks = bounds.ranks(&set, Ascending);
    let removed = set.remove_range(ranks);
    set.commit_many(event, removed);
    cx.reply.count(removed);
    Ok(())
}
