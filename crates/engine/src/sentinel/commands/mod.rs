//! The commands that only a sentinel has, and those that mean something else there.

mod change;
mod inspect;

use ruddle_dispatch::{container, help};
use ruddle_sentinel::{HELLO_CHANNEL, Opinion, Sentinel, Standing};

use crate::prelude::*;

fn machine(cx: &mut Engine) -> &mut Sentinel {
    &mut cx.watcher().machine
}

command! {
    name: "sentinel", arity: -2, flags: [ADMIN], acl: [],
    syntax: "subcommand [argument ...]",
    summary: "Asks and instructs a sentinel.",
    run_on_data: container,
}

command! {
    name: "sentinel|help", arity: 2, flags: [LOADING, STALE], acl: [],
    syntax: "",
    summary: "Lists the subcommands.",
    run_on_data: help,
}

command! {
    name: "role", arity: 1, flags: [NOSCRIPT, LOADING, STALE, FAST], acl: [ADMIN, DANGEROUS],
    syntax: "",
    summary: "Says that this is a sentinel, and which primaries it watches.",
    run: role,
}

fn role(cx: &mut Engine, _: Args) -> Outcome {
    let names: Vec<_> = machine(cx).names().map(String::from).collect();
    cx.reply.array(2);
    cx.reply.bulk("sentinel");
    cx.reply.bulks(names);
    Ok(())
}

command! {
    name: "publish", arity: 3, flags: [PUBSUB, LOADING, STALE, FAST], acl: [],
    syntax: "channel message",
    summary: "Takes another sentinel's hello.",
    run: publish,
}

fn publish(cx: &mut Engine, mut args: Args) -> Outcome {
    if args.bytes()? != HELLO_CHANNEL.as_bytes() {
        return Err(Error::OnlyHellos);
    }
    match cx.stranger_address() {
        Some(from) => machine(cx).hear_hello_from(from, args.bytes()?),
        None => machine(cx).hear_hello(args.bytes()?),
    }
    cx.reply.count(1);
    Ok(())
}

command! {
    name: "sentinel|is-master-down-by-addr", arity: 6, flags: [ADMIN], acl: [],
    syntax: "host port epoch candidate|*",
    summary: "Tells another sentinel whether a primary looks down, and gives or refuses it a vote.",
    run: is_primary_down,
}

fn is_primary_down(cx: &mut Engine, mut args: Args) -> Outcome {
    let host = String::from_utf8_lossy(args.bytes()?);
    let port = args.integer()?.try_into().unwrap_or(0);
    let epoch = args.integer()?.try_into().unwrap_or(0);
    let candidate = String::from_utf8_lossy(args.bytes()?);
    let standing = match cx.stranger_address() {
        Some(from) => machine(cx).standing(from, (&host, port), epoch, &candidate),
        None => Standing::Vote,
    };
    let opinion = if standing == Standing::Nothing {
        Opinion::default()
    } else if standing == Standing::Opinion || candidate == "*" {
        Opinion { is_down: machine(cx).opinion(&host, port).is_down, ..Opinion::default() }
    } else {
        machine(cx).request_vote(&host, port, epoch, &candidate);
        cx.keep_sentinel_saved();
        machine(cx).opinion(&host, port)
    };
    cx.reply.array(3);
    cx.reply.flag(opinion.is_down);
    cx.reply.bulk(opinion.leader.as_deref().unwrap_or("*"));
    cx.reply.integer(opinion.epoch as i64);
    Ok(())
}
