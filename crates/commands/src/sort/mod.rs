//! Sorting the members of a list, a set or a sorted set.
//!
//! Text is ordered by its bytes. The order is total, so a replica that replays `SORT ... STORE`
//! stores the same list, however its own copy of a set happens to be laid out.

mod options;
mod order;
mod pattern;

use std::cell::LazyCell;
use std::cmp::Ordering;
use std::ops::Range;

use options::Options;
use order::{Texts, number_key, order};
use pattern::Pattern;
use ruddle_datatypes::List;
use ruddle_datatypes::list::End;
use ruddle_datatypes::listpack::Element;
use ruddle_datatypes::number::{parse_double, parse_double_lax};
use ruddle_dispatch::limits;
use ruddle_dispatch::prelude::*;
use ruddle_keyspace::{Keyspace, ValueRef};

command! {
    name: "sort", arity: -2, flags: [WRITE, DENYOOM], acl: [SET, SORTEDSET, LIST, DANGEROUS],
    keys: [at(1, RO | ACCESS), unknown(RO | ACCESS), unknown(OW | UPDATE)],
    find_keys: options::find_keys,
    syntax: "key [BY pattern] [LIMIT offset count] [GET pattern ...] [ASC | DESC] [ALPHA] [STORE destination]",
    summary: "Orders the members of a list, set or sorted set, and can store them as a list.",
    run: sort,
}

command! {
    name: "sort_ro", arity: -2, flags: [READONLY], acl: [SET, SORTEDSET, LIST, DANGEROUS],
    keys: [at(1, RO | ACCESS), unknown(RO | ACCESS)],
    syntax: "key [BY pattern] [LIMIT offset count] [GET pattern ...] [ASC | DESC] [ALPHA]",
    summary: "SORT without STORE, which a replica can run.",
    run: sort,
}

/// How many results are pushed to the destination at once.
const STORE_BATCH: usize = 256;

fn sort(cx: &mut Context, mut args: Args) -> Outcome {
    let key = args.key()?;
    let mut options = Options::parse(cx, key, args)?;
    let value = cx.db.find(key).map(|entry| entry.value());
    let is_set = matches!(value, Some(ValueRef::Set(_)));
    // A set has no order of its own, and what a script sees or a store keeps must not vary.
    if is_set && options.is_unsorted && (options.store.is_some() || cx.caller.is_script()) {
        (options.is_unsorted, options.is_alpha, options.by) = (false, true, None);
    }
    let mut copies = Copies::default();
    let mut members = members(value, &options, &mut copies)?;
    if !options.is_unsorted {
        // Older primaries take more for a number, such as an empty string, and store the result.
        let parse = if cx.is_replaying() { parse_double_lax } else { parse_double };
        members = sorted(cx.db, members, &options, is_set, parse)?;
    }

    let (db, mut scratch) = (&*cx.db, Vec::new());
    let results =
        members.iter().flat_map(|&member| options.gets.iter().map(move |get| (get, member)));
    let results = results.map(|(get, member)| get.resolve(db, member, &mut scratch));
    let Some(destination) = options.store else {
        cx.reply.array(members.len() * options.gets.len());
        results.for_each(|result| cx.reply.element_or_null(result));
        return Ok(());
    };
    let limits = limits::list(cx.config);
    let mut list = List::default();
    let mut texts = results.map(|result| result.unwrap_or(Element::Bytes(b"")).text());
    while let batch @ [_, ..] = &Vec::from_iter(texts.by_ref().take(STORE_BATCH))[..] {
        list.push(End::Back, &Vec::from_iter(batch.iter().map(|text| &**text)), limits);
    }
    // A replica, or a replay of the AOF, would still see the fields that have expired here.
    if cx.effects.is_on()
        && cx.db.current().hashes_with_expiring_fields() > 0
        && options.by.iter().chain(&options.gets).any(Pattern::names_a_field)
    {
        cx.effects.command("DEL").arg(destination);
        if !list.is_empty() {
            let mut push = cx.effects.command("RPUSH");
            push.arg(destination);
            list.for_each_in(End::Front, 0..list.len(), |item| _ = push.arg(&*item.text()));
        }
    }
    cx.reply.count(list.len());
    cx.db.count_changes(list.len().saturating_sub(1) as u64);
    cx.db.store(destination, list, Event::SortStore);
    Ok(())
}

/// The members of a list, which can lend only one at a time, as it may have to decompress them.
#[derive(Default)]
struct Copies {
    bytes: Vec<u8>,
    members: Vec<Copied>,
}

enum Copied {
    Bytes(Range<usize>),
    Integer(i64),
}

impl Copies {
    fn push(&mut self, member: Element<'_>) {
        self.members.push(match member {
            Element::Bytes(bytes) => {
                self.bytes.extend_from_slice(bytes);
                Copied::Bytes(self.bytes.len() - bytes.len()..self.bytes.len())
            }
            Element::Integer(number) => Copied::Integer(number),
        });
    }

    fn iter(&self) -> impl Iterator<Item = Element<'_>> {
        self.members.iter().map(|member| match member {
            Copied::Bytes(span) => Element::Bytes(&self.bytes[span.clone()]),
            Copied::Integer(number) => Element::Integer(*number),
        })
    }
}

/// All the members, or, if they are not to be sorted, those to reply with.
fn members<'a>(
    value: Option<ValueRef<'a>>,
    options: &Options<'_>,
    copies: &'a mut Copies,
) -> Result<Vec<Element<'a>>, Error> {
    let wanted = |len| if options.is_unsorted { options.window(len) } else { 0..len };
    let is_backwards = options.is_unsorted && options.is_descending;
    Ok(match value {
        None => Vec::new(),
        Some(ValueRef::List(list)) => {
            let from = if is_backwards { End::Back } else { End::Front };
            let ranks = wanted(list.len());
            copies.members.reserve(ranks.len());
            list.for_each_in(from, ranks, |member| copies.push(member));
            copies.iter().collect()
        }
        Some(ValueRef::Set(set)) => {
            let ranks = wanted(set.len());
            set.iter().take(ranks.end).skip(ranks.start).collect()
        }
        Some(ValueRef::SortedSet(set)) => {
            let (ranks, len) = (wanted(set.len()), set.len());
            if is_backwards {
                set.range(len - ranks.end..len - ranks.start).rev().map(|it| it.member()).collect()
            } else {
                set.range(ranks).map(|it| it.member()).collect()
            }
        }
        Some(_) => return Err(Error::WrongType),
    })
}

/// The members within LIMIT, in order.
fn sorted<'a>(
    db: &Keyspace,
    members: Vec<Element<'a>>,
    options: &Options<'_>,
    is_set: bool,
    parse: fn(&[u8]) -> Option<f64>,
) -> Result<Vec<Element<'a>>, Error> {
    let mut scratch = Vec::new();
    let weights = members.iter().map(|&member| match options.by {
        Some(by) => by.resolve(db, member, &mut scratch),
        None => Some(member),
    });
    // Needed only if weights tie.
    let names = LazyCell::new(|| Texts::whole(members.iter().copied().map(Some)));
    let directed = |order: Ordering| if options.is_descending { order.reverse() } else { order };
    let directed_key = |key: u64| if options.is_descending { !key } else { key };
    let window = options.window(members.len());
    let indexes = if options.is_alpha {
        // Without STORE Redis compares C strings.
        let texts =
            if options.store.is_some() { Texts::whole(weights) } else { Texts::until_nul(weights) };
        order(texts.keys().map(directed_key).zip(0..).collect(), window, |a, b| {
            let tie = || if is_set { names.compare(a, b) } else { a.cmp(&b) };
            directed(texts.compare(a, b)).then_with(tie)
        })
    } else {
        let mut keys = Vec::with_capacity(members.len());
        for (index, weight) in weights.enumerate() {
            let score = score(weight, parse).ok_or(Error::SortScoreNotNumber)?;
            keys.push((directed_key(number_key(score)), index));
        }
        order(keys, window, |a, b| directed(names.compare(a, b)))
    };
    Ok(indexes.into_iter().map(|index| members[index]).collect())
}

/// A missing weight counts as 0.
fn score(weight: Option<Element<'_>>, parse: fn(&[u8]) -> Option<f64>) -> Option<f64> {
    let score = match weight {
        Some(Element::Integer(number)) => number as f64,
        Some(Element::Bytes(bytes)) => parse(bytes)?,
        None => 0.0,
    };
    // Adding zero turns -0 into 0, which it must tie with.
    Some(score + 0.0)
}
