//! Members by name.

use ruddle_datatypes::SortedSet;
use ruddle_datatypes::sorted_set::Direction;
use ruddle_dispatch::prelude::*;

use super::score_or_null;

command! {
    name: "zcard", arity: 2, flags: [READONLY, FAST], acl: [SORTEDSET], keys: [at(1, RO)],
    syntax: "key",
    summary: "Counts the members of a sorted set.",
    run: zcard,
}

fn zcard(cx: &mut Context, mut args: Args) -> Outcome {
    cx.reply.count(cx.db.read::<SortedSet>(args.key()?)?.map_or(0, SortedSet::len));
    Ok(())
}

command! {
    name: "zscore", arity: 3, flags: [READONLY, FAST], acl: [SORTEDSET], keys: [at(1, RO | ACCESS)], member: 2,
    syntax: "key member",
    summary: "Gets a member's score.",
    run: zscore,
}

fn zscore(cx: &mut Context, mut args: Args) -> Outcome {
    let (set, member) = (cx.db.read::<SortedSet>(args.key()?)?, args.bytes()?);
    score_or_null(cx.reply, set.and_then(|set| set.score(member)));
    Ok(())
}

command! {
    name: "zmscore", arity: -3, flags: [READONLY, FAST], acl: [SORTEDSET], keys: [at(1, RO | ACCESS)], member: 2,
    syntax: "key member [member ...]",
    summary: "Gets the scores of several members.",
    run: zmscore,
}

fn zmscore(cx: &mut Context, mut args: Args) -> Outcome {
    let set = cx.db.read::<SortedSet>(args.key()?)?;
    cx.reply.array(args.len());
    for member in args.rest() {
        score_or_null(cx.reply, set.and_then(|set| set.score(member)));
    }
    Ok(())
}

command! {
    name: "zrank", arity: -3, flags: [READONLY, FAST], acl: [SORTEDSET], keys: [at(1, RO | ACCESS)], member: 2,
    syntax: "key member [WITHSCORE]",
    summary: "Gets a member's position, counting from the lowest score.",
    run: |cx, args| rank(cx, args, Direction::Ascending),
}

command! {
    name: "zrevrank", arity: -3, flags: [READONLY, FAST], acl: [SORTEDSET], keys: [at(1, RO | ACCESS)], member: 2,
    syntax: "key member [WITHSCORE]",
    summary: "Gets a member's position, counting from the highest score.",
    run: |cx, args| rank(cx, args, Direction::Descending),
}

fn rank(cx: &mut Context, mut args: Args, direction: Direction) -> Outcome {
    let (key, member) = (args.key()?, args.bytes()?);
    if args.len() > 1 {
        return Err(args.wrong_arity());
    }
    let with_score = args.flag("WITHSCORE");
    args.finish()?;

    let found = cx.db.read::<SortedSet>(key)?.and_then(|set| {
        let (rank, score) = set.rank(member)?;
        Some((if direction == Direction::Ascending { rank } else { set.len() - 1 - rank }, score))
    });
    match (found, with_score) {
        (None, false) => cx.reply.null(),
        (None, true) => cx.reply.null_array(),
        (Some((rank, _)), false) => cx.reply.count(rank),
        (Some((rank, score)), true) => {
            cx.reply.array(2);
            cx.reply.count(rank);
            cx.reply.double(score);
        }
    }
    Ok(())
}

command! {
    name: "zrem", arity: -3, flags: [WRITE, FAST], acl: [SORTEDSET], keys: [at(1, RW | DELETE)], member: 2,
    syntax: "key member [member ...]",
    summary: "Takes members out of a sorted set.",
    run: zrem,
}

fn zrem(cx: &mut Context, mut args: Args) -> Outcome {
    let mut set = cx.db.write_or_create::<SortedSet>(args.key()?)?;
    let removed = args.rest().iter().filter_map(|member| set.remove(member)).count();
    set.commit_many(Event::ZRem, removed);
    cx.reply.count(removed);
    Ok(())
}
