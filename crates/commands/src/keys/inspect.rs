//! Questions about keys.

use ruddle_dispatch::prelude::*;
use ruddle_dispatch::{container, help};
use ruddle_keyspace::{EntryRef, Keyspace};

command! {
    name: "exists", arity: -2, flags: [READONLY, FAST], acl: [KEYSPACE], keys: [range(1, -1, 1, RO)],
    tips: ["request_policy:multi_shard", "response_policy:agg_sum"],
    syntax: "key [key ...]",
    summary: "Counts the given keys that exist.",
    run: |cx, args| count_keys(cx, args, |db, key| db.inspect(key).is_some()),
}

command! {
    name: "touch", arity: -2, flags: [READONLY, FAST], acl: [KEYSPACE], keys: [range(1, -1, 1, RO)],
    tips: ["request_policy:multi_shard", "response_policy:agg_sum"],
    syntax: "key [key ...]",
    summary: "Marks keys as just used, and counts those that exist.",
    run: |cx, args| count_keys(cx, args, |db, key| db.touch(key)),
}

/// Replies with the number of keys for which `act` says yes.
pub(super) fn count_keys(
    cx: &mut Context,
    args: Args,
    act: impl Fn(&mut Keyspace, &[u8]) -> bool,
) -> Outcome {
    let mut count = 0;
    cx.db.for_each_prefetched(args.rest(), |key| key, |db, key| count += usize::from(act(db, key)));
    cx.reply.count(count);
    Ok(())
}

command! {
    name: "type", arity: 2, flags: [READONLY, FAST], acl: [KEYSPACE], keys: [at(1, RO)],
    syntax: "key",
    summary: "Names the type of a key's value.",
    run: type_of,
}

fn type_of(cx: &mut Context, mut args: Args) -> Outcome {
    cx.reply.status(cx.db.inspect(args.key()?).map_or("none", |entry| entry.value_type().name()));
    Ok(())
}

command! {
    name: "object", arity: -2, flags: [], acl: [],
    syntax: "subcommand [argument ...]",
    summary: "Shows how a key is stored and used.",
    run: container,
}

command! {
    name: "object|help", arity: 2, flags: [LOADING, STALE], acl: [KEYSPACE],
    syntax: "",
    summary: "Lists the subcommands.",
    run: help,
}

command! {
    name: "object|encoding", arity: 3, flags: [READONLY], acl: [KEYSPACE], keys: [at(2, RO)],
    tips: ["nondeterministic_output"],
    syntax: "key",
    summary: "Names the form that a value has in memory.",
    run: encoding,
}

fn encoding(cx: &mut Context, mut args: Args) -> Outcome {
    cx.reply.bulk_or_null(cx.db.peek(args.key()?).map(|entry| entry.encoding_name()));
    Ok(())
}

command! {
    name: "object|refcount", arity: 3, flags: [READONLY], acl: [KEYSPACE], keys: [at(2, RO)],
    tips: ["nondeterministic_output"],
    syntax: "key",
    summary: "Counts the keys that share a value, which is always one.",
    run: |cx, args| measure(cx, args, |_, _| Ok(1)),
}

command! {
    name: "object|idletime", arity: 3, flags: [READONLY], acl: [KEYSPACE], keys: [at(2, RO)],
    tips: ["nondeterministic_output"],
    syntax: "key",
    summary: "Returns the seconds since a key was used, unless the eviction policy is LFU.",
    run: |cx, args| measure(cx, args, |db, entry| db.usage().idle_seconds(entry, db.now()).ok_or(Error::IdleTimeUntracked)),
}

command! {
    name: "object|freq", arity: 3, flags: [READONLY], acl: [KEYSPACE], keys: [at(2, RO)],
    tips: ["nondeterministic_output"],
    syntax: "key",
    summary: "Returns a key's logarithmic use counter, under an LFU eviction policy.",
    run: |cx, args| {
        measure(cx, args, |db, entry| db.usage().frequency(entry, db.now()).map(u32::from).ok_or(Error::FrequencyUntracked))
    },
}

fn measure(
    cx: &mut Context,
    mut args: Args,
    of: fn(&Keyspace, EntryRef) -> Result<u32, Error>,
) -> Outcome {
    match cx.db.peek(args.key()?) {
        Some(entry) => cx.reply.integer(of(cx.db, entry)?.into()),
        None => cx.reply.null(),
    }
    Ok(())
}

command! {
    name: "dbsize", arity: 1, flags: [READONLY, FAST], acl: [KEYSPACE],
    tips: ["request_policy:all_shards", "response_policy:agg_sum"],
    syntax: "",
    summary: "Counts the keys of the database.",
    run: dbsize,
}

fn dbsize(cx: &mut Context, _: Args) -> Outcome {
    cx.reply.count(cx.db.current().visible_len());
    Ok(())
}
