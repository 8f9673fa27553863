//! SLOWLOG and MONITOR: the slow commands, and all of them.

use ruddle_dispatch::{container, help};

use crate::clients::ClientFlags;
use crate::prelude::*;

command! {
    name: "slowlog", arity: -2, flags: [], acl: [],
    syntax: "subcommand [argument ...]",
    summary: "Shows the commands that ran for slowlog-log-slower-than or longer.",
    run_on_data: container,
}

command! {
    name: "slowlog|help", arity: 2, flags: [LOADING, STALE], acl: [],
    syntax: "",
    summary: "Lists the subcommands.",
    run_on_data: help,
}

command! {
    name: "slowlog|get", arity: -2, flags: [ADMIN, LOADING, STALE], acl: [],
    tips: ["request_policy:all_nodes", "nondeterministic_output"],
    syntax: "[count]",
    summary: "Returns the newest entries: 10 by default, all for -1.",
    run: get,
}

fn get(cx: &mut Engine, mut args: Args) -> Outcome {
    let count = match args.len() {
        0 => 10,
        1 => usize::try_from(args.integer_or(-1..=i64::MAX, Error::SlowlogCount)?)
            .unwrap_or(usize::MAX),
        _ => return Err(args.wrong_subcommand_use()),
    };
    let entries = cx.monitoring.slowlog.entries.iter().take(count);
    cx.reply.array(entries.len());
    for entry in entries {
        cx.reply.array(6);
        cx.reply.integer(entry.number as i64);
        cx.reply.integer(entry.unix_secs);
        cx.reply.integer(entry.took.as_micros() as i64);
        cx.reply.bulks(&entry.argv);
        cx.reply.bulk(&*entry.client_address);
        cx.reply.bulk(&entry.client_name);
    }
    Ok(())
}

command! {
    name: "slowlog|len", arity: 2, flags: [ADMIN, LOADING, STALE], acl: [],
    tips: ["request_policy:all_nodes", "response_policy:agg_sum", "nondeterministic_output"],
    syntax: "",
    summary: "Counts the entries.",
    run: len,
}

fn len(cx: &mut Engine, _: Args) -> Outcome {
    cx.reply.count(cx.monitoring.slowlog.entries.len());
    Ok(())
}

command! {
    name: "slowlog|reset", arity: 2, flags: [ADMIN, LOADING, STALE], acl: [],
    tips: ["request_policy:all_nodes", "response_policy:all_succeeded"],
    syntax: "",
    summary: "Empties the log.",
    run: reset,
}

fn reset(cx: &mut Engine, _: Args) -> Outcome {
    cx.monitoring.slowlog.entries.clear();
    cx.reply.ok();
    Ok(())
}

command! {
    name: "monitor", arity: 1, flags: [ADMIN, NOSCRIPT, LOADING, STALE], acl: [],
    syntax: "",
    summary: "Streams every command that the server runs, but for those of administration.",
    run: monitor,
}

fn monitor(cx: &mut Engine, _: Args) -> Outcome {
    if !cx.may_block() {
        return Err(Error::MonitorDenied);
    }
    if !cx.client().flags.intersects(ClientFlags::MONITOR | ClientFlags::REPLICA) {
        cx.start_monitor(cx.caller);
        cx.reply.ok();
    }
    Ok(())
}
