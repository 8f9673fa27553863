//! The `TOPK.*` commands.

use ruddle_datatypes::number::parse_double;
use ruddle_dispatch::prelude::*;
use ruddle_keyspace::Keyspace;

use super::{TopK, TopKOptions, is_decay};
use crate::CHANGED;
use crate::FamilyError::*;
use crate::arguments::integer_in;
use crate::budget::Budget;

/// An increment takes time in proportion to its size.
const MAX_INCREMENT: i64 = 100_000;
/// An increment can take a random draw for each unit and row, while no other command runs.
const MAX_DRAWS: i64 = 1 << 26;

fn existing<'a>(db: &'a Keyspace, key: &[u8]) -> Result<&'a TopK, Error> {
    Ok(db.read_extension(key)?.ok_or(NoTopK)?)
}

command! {
    name: "topk.reserve", arity: -3, flags: [WRITE, DENYOOM, MODULE], acl: [FAST], keys: [at(1, RW | INSERT)],
    syntax: "key topk [width depth decay]",
    summary: "Makes an empty list of the most frequent items.",
    run: reserve,
}

fn reserve(cx: &mut Context, mut args: Args) -> Outcome {
    if !matches!(args.len(), 2 | 5) {
        return Err(args.wrong_arity());
    }
    let (key, budget) = (args.key()?, Budget::of(cx));
    if cx.db.peek(key).is_some() {
        return Err(TopKExists.into());
    }
    let size = |text, name| {
        integer_in(text, 1..=u32::MAX.into()).map(|size| size as u32).ok_or(TopKInvalid(name))
    };
    let mut options = TopKOptions::new(size(args.bytes()?, "k")?);
    if let [width, depth, decay] = args.rest() {
        (options.width, options.depth) = (size(width, "width")?, size(depth, "depth")?);
        let decay = parse_double(decay).filter(|decay| is_decay(*decay));
        options.decay = decay.ok_or(TopKInvalid("decay value. must be '<= 1' & '> 0'"))?;
    }
    let top = TopK::new_within(options, |bytes| budget.allows(bytes)).map_err(|_| TopKTooLarge)?;
    cx.db.store_extension(key, top, CHANGED);
    cx.reply.ok();
    Ok(())
}

command! {
    name: "topk.add", arity: -3, flags: [WRITE, DENYOOM, MODULE], acl: [], keys: [at(1, RW | ACCESS | UPDATE)],
    syntax: "key item [item ...]",
    summary: "Counts items in a Top-K, and gives those that they push off its list.",
    run: |cx, mut args| {
        let mut top = cx.db.write_extension::<TopK>(args.key()?)?.ok_or(NoTopK)?;
        cx.reply.array(args.len());
        args.rest().iter().for_each(|item| cx.reply.bulk_or_null(top.add(item, 1)));
        top.commit(CHANGED);
        Ok(())
    },
}

command! {
    name: "topk.incrby", arity: -4, flags: [WRITE, DENYOOM, MODULE], acl: [], keys: [at(1, RW | ACCESS | UPDATE)],
    syntax: "key item increment [item increment ...]",
    summary: "Counts items several times in a Top-K, and gives those that they push off its list.",
    run: incrby,
}

/// As in Redis, a bad increment ends the command, and the reply with an error.
fn incrby(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, pairs) = (args.key()?, args.pairs()?);
    let most_draws = if cx.is_replaying() { i64::MAX } else { MAX_DRAWS };
    let mut top = cx.db.write_extension::<TopK>(key)?.ok_or(NoTopK)?;
    let most = MAX_INCREMENT.min(most_draws / top.grid.depth as i64).max(1);
    let (array, mut added) = (cx.reply.defer(), 0);
    for [item, increment] in pairs {
        let Some(times) = integer_in(increment, 0..=most) else {
            cx.reply.error(TopKIncrement.text());
            break;
        };
        cx.reply.bulk_or_null(top.add(item, times as u32));
        added += 1;
    }
    cx.reply.finish_array(array, pairs.len().min(added + 1));
    top.commit_many(CHANGED, added);
    Ok(())
}

command! {
    name: "topk.query", arity: -3, flags: [READONLY, MODULE], acl: [], keys: [at(1, RO | ACCESS)],
    syntax: "key item [item ...]",
    summary: "Tells of each item whether it is on a Top-K's list.",
    run: |cx, mut args| {
        let top = existing(cx.db, args.key()?)?;
        cx.reply.array(args.len());
        args.rest().iter().for_each(|item| cx.reply.boolean(top.contains(item)));
        Ok(())
    },
}

command! {
    name: "topk.count", arity: -3, flags: [READONLY, MODULE], acl: [], keys: [at(1, RO | ACCESS)],
    syntax: "key item [item ...]",
    summary: "Estimates the counts of items in a Top-K.",
    run: |cx, mut args| {
        let top = existing(cx.db, args.key()?)?;
        cx.reply.array(args.len());
        args.rest().iter().for_each(|item| cx.reply.integer(top.count(item).into()));
        Ok(())
    },
}

command! {
    name: "topk.list", arity: -2, flags: [READONLY, MODULE], acl: [], keys: [at(1, RO | ACCESS)],
    syntax: "key [WITHCOUNT]",
    summary: "Lists the most frequent items of a Top-K, highest first.",
    run: list,
}

fn list(cx: &mut Context, mut args: Args) -> Outcome {
    let key = args.key()?;
    let has_counts = match args.rest() {
        [] => false,
        // Redis takes any abbreviation.
        [word]
            if b"WITHCOUNT".get(..word.len()).is_some_and(|it| it.eq_ignore_ascii_case(word)) =>
        {
            true
        }
        [_] => return Err(TopKKeyword.into()),
        _ => return Err(args.wrong_arity()),
    };
    let list = existing(cx.db, key)?.list();
    cx.reply.array(list.len() * (1 + usize::from(has_counts)));
    for (item, count) in list {
        cx.reply.bulk(item);
        if has_counts {
            cx.reply.integer(count.into());
        }
    }
    Ok(())
}

command! {
    name: "topk.info", arity: 2, flags: [READONLY, MODULE], acl: [FAST], keys: [at(1, RO)],
    syntax: "key",
    summary: "Gives the parameters of a Top-K.",
    run: info,
}

fn info(cx: &mut Context, mut args: Args) -> Outcome {
    let TopK { heap, grid, decay, .. } = existing(cx.db, args.key()?)?;
    cx.reply.map(4);
    for (name, size) in [("k", heap.len() as u64), ("width", grid.width), ("depth", grid.depth)] {
        cx.reply.status(name);
        cx.reply.integer(size.cast_signed());
    }
    cx.reply.status("decay");
    cx.reply.double(*decay);
    Ok(())
}
