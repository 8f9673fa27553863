//! Publishing and subscribing.

use ruddle_datatypes::glob;
use ruddle_dispatch::effects::Targets;
use ruddle_dispatch::{container, help};

use super::Topic;
use crate::prelude::*;

command! {
    name: "subscribe", arity: -2, flags: [DENYOOM, PUBSUB, NOSCRIPT, LOADING, STALE, WHILE_SUBSCRIBED], acl: [],
    syntax: "channel [channel ...]",
    summary: "Receives the messages of some channels.",
    run: |cx, args| subscribe(cx, args, Topic::Channel),
}

command! {
    name: "psubscribe", arity: -2, flags: [DENYOOM, PUBSUB, NOSCRIPT, LOADING, STALE, WHILE_SUBSCRIBED], acl: [],
    syntax: "pattern [pattern ...]",
    summary: "Receives the messages of all channels that match some patterns.",
    run: |cx, args| subscribe(cx, args, Topic::Pattern),
}

command! {
    name: "ssubscribe", arity: -2, flags: [DENYOOM, PUBSUB, NOSCRIPT, LOADING, STALE, WHILE_SUBSCRIBED], acl: [],
    keys: [range(1, -1, 1, NOT_KEY)],
    syntax: "shardchannel [shardchannel ...]",
    summary: "Receives the messages of some shard channels.",
    run: |cx, args| subscribe(cx, args, Topic::ShardChannel),
}

fn subscribe(cx: &mut Engine, args: Args, topic: Topic) -> Outcome {
    if topic == Topic::ShardChannel && !cx.may_block() {
        return Err(Error::ShardSubscribeDenied);
    }
    for name in args.rest() {
        cx.pubsub.subscribe(&mut cx.clients[cx.caller], topic, name);
        confirm(cx, args, topic, Some(name));
        if !cx.enforce_held_limits(0) {
            break;
        }
    }
    Ok(())
}

command! {
    name: "unsubscribe", arity: -1, flags: [PUBSUB, NOSCRIPT, LOADING, STALE, WHILE_SUBSCRIBED], acl: [],
    syntax: "[channel ...]",
    summary: "Leaves some channels, or all.",
    run: |cx, args| unsubscribe(cx, args, Topic::Channel),
}

command! {
    name: "punsubscribe", arity: -1, flags: [PUBSUB, NOSCRIPT, LOADING, STALE, WHILE_SUBSCRIBED], acl: [],
    syntax: "[pattern ...]",
    summary: "Leaves some patterns, or all.",
    run: |cx, args| unsubscribe(cx, args, Topic::Pattern),
}

command! {
    name: "sunsubscribe", arity: -1, flags: [PUBSUB, NOSCRIPT, LOADING, STALE, WHILE_SUBSCRIBED], acl: [],
    keys: [range(1, -1, 1, NOT_KEY)],
    syntax: "[shardchannel ...]",
    summary: "Leaves some shard channels, or all.",
    run: |cx, args| unsubscribe(cx, args, Topic::ShardChannel),
}

fn unsubscribe(cx: &mut Engine, args: Args, topic: Topic) -> Outcome {
    let names: Vec<Box<[u8]>> = match args.rest() {
        [] => cx.client().subscribed(topic).map(Box::from).collect(),
        names => names.iter().map(|&name| name.into()).collect(),
    };
    for name in &names {
        cx.pubsub.unsubscribe(&mut cx.clients[cx.caller], topic, name);
        confirm(cx, args, topic, Some(name));
    }
    if names.is_empty() {
        confirm(cx, args, topic, None);
    }
    Ok(())
}

/// Tells the caller of one change to its subscriptions. Shard channels are counted apart from the rest.
fn confirm(cx: &mut Engine, args: Args, topic: Topic, name: Option<&[u8]>) {
    let counted = Topic::ALL
        .into_iter()
        .filter(|&other| (other == Topic::ShardChannel) == (topic == Topic::ShardChannel));
    let count = counted.map(|topic| cx.client().subscribed(topic).len()).sum();
    cx.update_reply_limit();
    let output = cx.push_output();
    output.push(3);
    output.bulk(args.command());
    output.bulk_or_null(name);
    output.count(count);
}

command! {
    name: "publish", arity: 3, flags: [PUBSUB, LOADING, STALE, FAST, MAY_REPLICATE], acl: [],
    syntax: "channel message",
    summary: "Sends a message to the subscribers of a channel.",
    run: |cx, args| publish(cx, args, Topic::Channel),
}

command! {
    name: "spublish", arity: 3, flags: [PUBSUB, LOADING, STALE, FAST, MAY_REPLICATE], acl: [], keys: [at(1, NOT_KEY)],
    syntax: "shardchannel message",
    summary: "Sends a message to the subscribers of a shard channel.",
    run: |cx, args| publish(cx, args, Topic::ShardChannel),
}

fn publish(cx: &mut Engine, mut args: Args, topic: Topic) -> Outcome {
    let (channel, message) = (args.bytes()?, args.bytes()?);
    let receivers = cx.deliver(topic, channel, message);
    if cx.cluster.is_some() {
        cx.publish_on_bus(topic, channel, message, receivers);
    } else {
        cx.effects.record(
            cx.db.selected(),
            Targets::REPLICAS - cx.effects.batch.muted,
            args.request(),
        );
    }
    cx.reply.count(receivers);
    Ok(())
}

command! {
    name: "pubsub", arity: -2, flags: [], acl: [],
    syntax: "subcommand [argument ...]",
    summary: "Shows who is subscribed to what.",
    run_on_data: container,
}

command! {
    name: "pubsub|help", arity: 2, flags: [LOADING, STALE], acl: [],
    syntax: "",
    summary: "Lists the subcommands.",
    run_on_data: help,
}

command! {
    name: "pubsub|channels", arity: -2, flags: [PUBSUB, LOADING, STALE], acl: [],
    syntax: "[pattern]",
    summary: "Lists the channels that have a subscriber.",
    run: |cx, args| channels(cx, args, Topic::Channel),
}

command! {
    name: "pubsub|shardchannels", arity: -2, flags: [PUBSUB, LOADING, STALE], acl: [],
    syntax: "[pattern]",
    summary: "Lists the shard channels that have a subscriber.",
    run: |cx, args| channels(cx, args, Topic::ShardChannel),
}

fn channels(cx: &mut Engine, mut args: Args, topic: Topic) -> Outcome {
    let pattern = args.optional();
    args.finish().map_err(|_| args.wrong_subcommand_use())?;
    let is_wanted = |name: &[u8]| {
        pattern.is_none_or(|pattern| glob::matches(pattern, name))
            && super::notifications::may_list(cx.client(), name)
    };
    let names: Vec<_> = cx.pubsub.names(topic).filter(|name| is_wanted(name)).collect();
    cx.reply.bulks(names);
    Ok(())
}

command! {
    name: "pubsub|numsub", arity: -2, flags: [PUBSUB, LOADING, STALE], acl: [],
    syntax: "[channel ...]",
    summary: "Counts the subscribers of some channels.",
    run: |cx, args| count_subscribers(cx, args, Topic::Channel),
}

command! {
    name: "pubsub|shardnumsub", arity: -2, flags: [PUBSUB, LOADING, STALE], acl: [],
    syntax: "[shardchannel ...]",
    summary: "Counts the subscribers of some shard channels.",
    run: |cx, args| count_subscribers(cx, args, Topic::ShardChannel),
}

fn count_subscribers(cx: &mut Engine, args: Args, topic: Topic) -> Outcome {
    cx.reply.array(args.len() * 2);
    for name in args.rest() {
        cx.reply.bulk(name);
        cx.reply.count(cx.pubsub.subscribers(topic, name).len());
    }
    Ok(())
}

command! {
    name: "pubsub|numpat", arity: 2, flags: [PUBSUB, LOADING, STALE], acl: [],
    syntax: "",
    summary: "Counts the patterns that have a subscriber.",
    run: numpat,
}

fn numpat(cx: &mut Engine, _: Args) -> Outcome {
    cx.reply.count(cx.pubsub.names(Topic::Pattern).len());
    Ok(())
}
