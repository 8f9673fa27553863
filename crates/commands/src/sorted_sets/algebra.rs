//! Unions, intersections and differences. A plain set counts as one whose scores are all 1.
//!
//! Results borrow their members from the sources, and are sorted once at the end.

use std::collections::hash_map;

use foldhash::{HashMap, HashMapExt, HashSet};
use ruddle_datatypes::listpack::Element;
use ruddle_datatypes::number::parse_double;
use ruddle_datatypes::{Set, SortedSet};
use ruddle_dispatch::limits;
use ruddle_dispatch::prelude::*;
use ruddle_keyspace::Keyspace;

use super::{Layout, Scored, propagate_members, sort};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operation {
    Union,
    Intersection,
    Difference,
}

/// What becomes of a result, which decides the options that may be given.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Sink {
    Reply,
    Key,
    Count,
}

command! {
    name: "zunion", arity: -3, flags: [READONLY], acl: [SORTEDSET], keys: [counted(1, RO | ACCESS)],
    syntax: "numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE SUM | MIN | MAX | COUNT] [WITHSCORES]",
    summary: "Lists by score the members that are in any of the sets.",
    run: |cx, args| list(cx, args, Operation::Union),
}

command! {
    name: "zinter", arity: -3, flags: [READONLY], acl: [SORTEDSET], keys: [counted(1, RO | ACCESS)],
    syntax: "numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE SUM | MIN | MAX | COUNT] [WITHSCORES]",
    summary: "Lists by score the members that are in all of the sets.",
    run: |cx, args| list(cx, args, Operation::Intersection),
}

command! {
    name: "zdiff", arity: -3, flags: [READONLY], acl: [SORTEDSET], keys: [counted(1, RO | ACCESS)],
    syntax: "numkeys key [key ...] [WITHSCORES]",
    summary: "Lists by score the members of the first set that are in no other.",
    run: |cx, args| list(cx, args, Operation::Difference),
}

fn list(cx: &mut Context, args: Args, operation: Operation) -> Outcome {
    let query = Query::read(cx.db, args, operation, Sink::Reply)?;
    let (members, layout) = (query.result(), Layout::of(query.with_scores, cx.reply));
    layout.begin(cx.reply, members.len());
    for (score, member) in members {
        layout.write(cx.reply, member, || score);
    }
    Ok(())
}

command! {
    name: "zunionstore", arity: -4, flags: [WRITE, DENYOOM], acl: [SORTEDSET],
    keys: [at(1, OW | UPDATE), counted(2, RO | ACCESS)],
    syntax: "destination numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE SUM | MIN | MAX | COUNT]",
    summary: "Makes a sorted set of the members that are in any of the sets.",
    run: |cx, args| store(cx, args, Operation::Union, Event::ZUnionStore),
}

command! {
    name: "zinterstore", arity: -4, flags: [WRITE, DENYOOM], acl: [SORTEDSET],
    keys: [at(1, OW | UPDATE), counted(2, RO | ACCESS)],
    syntax: "destination numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE SUM | MIN | MAX | COUNT]",
    summary: "Makes a sorted set of the members that are in all of the sets.",
    run: |cx, args| store(cx, args, Operation::Intersection, Event::ZInterStore),
}

command! {
    name: "zdiffstore", arity: -4, flags: [WRITE, DENYOOM], acl: [SORTEDSET],
    keys: [at(1, OW | UPDATE), counted(2, RO | ACCESS)],
    syntax: "destination numkeys key [key ...]",
    summary: "Makes a sorted set of the members of the first set that are in no other.",
    run: |cx, args| store(cx, args, Operation::Difference, Event::ZDiffStore),
}

fn store(cx: &mut Context, mut args: Args, operation: Operation, event: Event) -> Outcome {
    let destination = args.key()?;
    let query = Query::read(cx.db, args, operation, Sink::Key)?;
    let members = query.result();
    if query.names_count {
        propagate_members(cx.effects, destination, &members);
    }
    let set = SortedSet::from_sorted(&members, limits::sorted_set(cx.config));
    cx.reply.count(set.len());
    cx.db.store(destination, set, event);
    Ok(())
}

command! {
    name: "zintercard", arity: -3, flags: [READONLY], acl: [SORTEDSET], keys: [counted(1, RO | ACCESS)],
    syntax: "numkeys key [key ...] [LIMIT limit]",
    summary: "Counts the members that are in all of the sets.",
    run: zintercard,
}

fn zintercard(cx: &mut Context, args: Args) -> Outcome {
    let query = Query::read(cx.db, args, Operation::Intersection, Sink::Count)?;
    cx.reply.count(query.intersection().take(query.limit).count());
    Ok(())
}

struct Query<'a> {
    operation: Operation,
    /// Never empty. But for a difference, the smallest comes first.
    sources: Vec<Source<'a>>,
    aggregate: Aggregate,
    /// The request has `AGGREGATE COUNT`, even if a later `AGGREGATE` overrides it.
    names_count: bool,
    with_scores: bool,
    limit: usize,
}

impl<'a> Query<'a> {
    fn read(
        db: &'a Keyspace,
        mut args: Args,
        operation: Operation,
        sink: Sink,
    ) -> Result<Self, Error> {
        let count @ 1.. = args.integer()? else { return Err(Error::NoInputKeys(args.command())) };
        let sources = args.take(count as usize)?.iter().map(|key| Source::find(db, key));
        let sources = sources.collect::<Result<_, _>>()?;
        let mut query = Self {
            operation,
            sources,
            aggregate: Aggregate::Sum,
            names_count: false,
            with_scores: false,
            limit: usize::MAX,
        };

        let combines_scores = operation != Operation::Difference && sink != Sink::Count;
        while let Some(option) = args.option() {
            match &*option {
                b"WEIGHTS" if combines_scores => {
                    for (source, weight) in query.sources.iter_mut().zip(args.take(count as usize)?)
                    {
                        source.weight = parse_double(weight).ok_or(Error::WeightNotFloat)?;
                    }
                }
                b"AGGREGATE" if combines_scores => {
                    query.aggregate = Aggregate::read(&mut args)?;
                    query.names_count |= query.aggregate == Aggregate::Count;
                }
                b"WITHSCORES" if sink == Sink::Reply => query.with_scores = true,
                b"LIMIT" if sink == Sink::Count => {
                    let limit = args.integer_or(0..=i64::MAX, Error::NegativeLimit)?;
                    query.limit = if limit == 0 { usize::MAX } else { limit as usize };
                }
                _ => return Err(Error::Syntax),
            }
        }
        if operation != Operation::Difference {
            // Sums of doubles depend on their order, so this must be stable to agree with Redis.
            query.sources.sort_by_key(Source::len);
        }
        Ok(query)
    }

    fn result(&self) -> Vec<Scored<'a>> {
        let mut members = match self.operation {
            Operation::Union => self.union(),
            Operation::Intersection => self.intersection().collect(),
            Operation::Difference => self.difference(),
        };
        sort(&mut members);
        members
    }

    /// What a member with this score in `source` brings to the aggregate.
    fn weighted(&self, score: f64, source: &Source<'_>) -> f64 {
        if self.aggregate == Aggregate::Count { source.weight } else { score * source.weight }
    }

    fn union(&self) -> Vec<Scored<'a>> {
        let largest = self.sources.last().map_or(0, Source::len);
        let (mut members, mut places) =
            (Vec::with_capacity(largest), HashMap::with_capacity(largest));
        for source in &self.sources {
            for (score, member) in source.iter() {
                let score = zero_if_nan(self.weighted(score, source));
                match places.entry(Name::of(member)) {
                    hash_map::Entry::Vacant(vacant) => {
                        vacant.insert(members.len());
                        members.push((score, member));
                    }
                    hash_map::Entry::Occupied(place) => {
                        let (total, _) = &mut members[*place.get()];
                        *total = self.aggregate.apply(*total, score);
                    }
                }
            }
        }
        members
    }

    fn intersection(&self) -> impl Iterator<Item = Scored<'a>> {
        let (first, others) = (&self.sources[0], &self.sources[1..]);
        first.iter().filter_map(move |(score, member)| {
            let name = member.text();
            let start = zero_if_nan(self.weighted(score, first));
            let total = others.iter().try_fold(start, |total, other| {
                Some(self.aggregate.apply(total, self.weighted(other.score(&name)?, other)))
            });
            Some((total?, member))
        })
    }

    fn difference(&self) -> Vec<Scored<'a>> {
        let (first, others) = (&self.sources[0], &self.sources[1..]);
        // Asking each of many small sets about every member would cost more than pooling them.
        if first.len().saturating_mul(others.len()) / 2
            > first.len() + others.iter().map(Source::len).sum::<usize>()
        {
            let pool: HashSet<_> =
                others.iter().flat_map(Source::iter).map(|(_, member)| Name::of(member)).collect();
            return first.iter().filter(|&(_, member)| !pool.contains(&Name::of(member))).collect();
        }
        first
            .iter()
            .filter(|(_, member)| others.iter().all(|other| other.score(&member.text()).is_none()))
            .collect()
    }
}

/// One input. A key that does not exist has neither kind of set.
struct Source<'a> {
    sorted: Option<&'a SortedSet>,
    plain: Option<&'a Set>,
    weight: f64,
}

impl<'a> Source<'a> {
    fn find(db: &'a Keyspace, key: &[u8]) -> Result<Self, Error> {
        let entry = db.find(key);
        let (sorted, plain) = entry.map_or((None, None), |entry| (entry.stored(), entry.stored()));
        if entry.is_some() && sorted.is_none() && plain.is_none() {
            return Err(Error::WrongType);
        }
        Ok(Self { sorted, plain, weight: 1.0 })
    }

    fn len(&self) -> usize {
        self.sorted.map(SortedSet::len).or(self.plain.map(Set::len)).unwrap_or(0)
    }

    fn score(&self, member: &[u8]) -> Option<f64> {
        match self.sorted {
            Some(sorted) => sorted.score(member),
            None => self.plain?.contains(member).then_some(1.0),
        }
    }

    fn iter(&self) -> impl Iterator<Item = Scored<'a>> + use<'a> {
        let sorted = self.sorted.into_iter().flatten().map(|entry| (entry.score(), entry.member()));
        sorted.chain(self.plain.into_iter().flat_map(Set::iter).map(|member| (1.0, member)))
    }
}

/// A member in one form, whichever way its set stores numbers.
#[derive(PartialEq, Eq, Hash)]
enum Name<'a> {
    Number(i64),
    Text(&'a [u8]),
}

impl<'a> Name<'a> {
    fn of(member: Element<'a>) -> Self {
        match member {
            Element::Integer(number) => Self::Number(number),
            Element::Bytes(text) => member.integer().map_or(Self::Text(text), Self::Number),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Aggregate {
    Sum,
    /// The sum, with every score taken as 1.
    Count,
    Min,
    Max,
}

impl Aggregate {
    fn read(args: &mut Args) -> Result<Self, Error> {
        match &*args.keyword()? {
            b"SUM" => Ok(Self::Sum),
            b"COUNT" => Ok(Self::Count),
            b"MIN" => Ok(Self::Min),
            b"MAX" => Ok(Self::Max),
            _ => Err(Error::Syntax),
        }
    }

    /// `score` may be NaN, from infinity times a weight of zero. The result never is.
    fn apply(self, total: f64, score: f64) -> f64 {
        match self {
            Self::Sum | Self::Count => zero_if_nan(total + score),
            Self::Min if score < total => score,
            Self::Max if score > total => score,
            Self::Min | Self::Max => total,
        }
    }
}

fn zero_if_nan(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}
