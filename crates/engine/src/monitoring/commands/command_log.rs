//! SLOWLOG, COMMANDLOG and MONITOR: the slow or large commands, and all of them.

use ruddle_dispatch::{container, help};

use crate::clients::ClientFlags;
use crate::monitoring::Measure;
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
    run: slowlog_get,
}

fn slowlog_get(cx: &mut Engine, mut args: Args) -> Outcome {
    let count = match args.len() {
        0 => 10,
        1 => count(&mut args)?,
        _ => return Err(args.wrong_subcommand_use()),
    };
    get(cx, count, Measure::Microseconds)
}

fn count(args: &mut Args) -> Result<usize, Error> {
    Ok(usize::try_from(args.integer_or(-1..=i64::MAX, Error::SlowlogCount)?).unwrap_or(usize::MAX))
}

fn get(cx: &mut Engine, count: usize, measure: Measure) -> Outcome {
    let entries = cx.monitoring.command_logs[measure].entries.iter().take(count);
    cx.reply.array(entries.len());
    for entry in entries {
        cx.reply.array(6);
        cx.reply.integer(entry.number as i64);
        cx.reply.integer(entry.unix_secs);
        cx.reply.integer(entry.amount as i64);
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
    run: |cx, _| len(cx, Measure::Microseconds),
}

fn len(cx: &mut Engine, measure: Measure) -> Outcome {
    cx.reply.count(cx.monitoring.command_logs[measure].entries.len());
    Ok(())
}

command! {
    name: "slowlog|reset", arity: 2, flags: [ADMIN, LOADING, STALE], acl: [],
    tips: ["request_policy:all_nodes", "response_policy:all_succeeded"],
    syntax: "",
    summary: "Empties the log.",
    run: |cx, _| reset(cx, Measure::Microseconds),
}

fn reset(cx: &mut Engine, measure: Measure) -> Outcome {
    cx.monitoring.command_logs[measure].entries.clear();
    cx.reply.ok();
    Ok(())
}

command! {
    name: "commandlog", arity: -2, flags: [], acl: [],
    syntax: "subcommand [argument ...]",
    summary: "Shows the commands that were slow, or had a large request or reply.",
    run_on_data: container,
}

command! {
    name: "commandlog|help", arity: 2, flags: [LOADING, STALE], acl: [],
    syntax: "",
    summary: "Lists the subcommands.",
    run_on_data: help,
}

command! {
    name: "commandlog|get", arity: 4, flags: [ADMIN, LOADING, STALE], acl: [],
    tips: ["request_policy:all_nodes", "nondeterministic_output"],
    syntax: "count SLOW|LARGE-REQUEST|LARGE-REPLY",
    summary: "Returns the newest entries of a log, or all for -1.",
    run: |cx, mut args| get(cx, count(&mut args)?, measure(args)?),
}

command! {
    name: "commandlog|len", arity: 3, flags: [ADMIN, LOADING, STALE], acl: [],
    tips: ["request_policy:all_nodes", "response_policy:agg_sum", "nondeterministic_output"],
    syntax: "SLOW|LARGE-REQUEST|LARGE-REPLY",
    summary: "Counts the entries of a log.",
    run: |cx, args| len(cx, measure(args)?),
}

command! {
    name: "commandlog|reset", arity: 3, flags: [ADMIN, LOADING, STALE], acl: [],
    tips: ["request_policy:all_nodes", "response_policy:all_succeeded"],
    syntax: "SLOW|LARGE-REQUEST|LARGE-REPLY",
    summary: "Empties a log.",
    run: |cx, args| reset(cx, measure(args)?),
}

fn measure(mut args: Args) -> Result<Measure, Error> {
    match &*args.keyword()? {
        b"SLOW" => Ok(Measure::Microseconds),
        b"LARGE-REQUEST" => Ok(Measure::RequestBytes),
        b"LARGE-REPLY" => Ok(Measure::ReplyBytes),
        _ => Err(Error::UnknownCommandLog),
    }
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
