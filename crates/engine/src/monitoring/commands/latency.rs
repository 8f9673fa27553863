//! LATENCY.

use std::fmt::Write;

use hdrhistogram::Histogram;
use ruddle_dispatch::{container, help};
use ruddle_resp::Writer;

use crate::monitoring::latency::History;
use crate::prelude::*;

command! {
    name: "latency", arity: -2, flags: [], acl: [],
    syntax: "subcommand [argument ...]",
    summary: "Shows what has held the server up, and how long commands take.",
    run_on_data: container,
}

command! {
    name: "latency|help", arity: 2, flags: [LOADING, STALE], acl: [],
    syntax: "",
    summary: "Lists the subcommands.",
    run_on_data: help,
}

command! {
    name: "latency|latest", arity: 2, flags: [ADMIN, NOSCRIPT, LOADING, STALE], acl: [],
    tips: ["nondeterministic_output", "request_policy:all_nodes", "response_policy:special"],
    syntax: "",
    summary: "Returns each event with the time and length of its last spike, and its worst.",
    run: latest,
}

fn latest(cx: &mut Engine, _: Args) -> Outcome {
    let events = &cx.monitoring.latency.events;
    cx.reply.array(events.len());
    for (event, History { spikes, worst_ms }) in events {
        let last = spikes[spikes.len() - 1];
        cx.reply.array(4);
        cx.reply.bulk(event);
        cx.reply.integer(last.unix_secs);
        cx.reply.integer(last.millis as i64);
        cx.reply.integer(*worst_ms as i64);
    }
    Ok(())
}

command! {
    name: "latency|history", arity: 3, flags: [ADMIN, NOSCRIPT, LOADING, STALE], acl: [],
    tips: ["nondeterministic_output", "request_policy:all_nodes", "response_policy:special"],
    syntax: "event",
    summary: "Returns the times and lengths of an event's recent spikes.",
    run: history,
}

fn history(cx: &mut Engine, mut args: Args) -> Outcome {
    let history = cx.monitoring.latency.history(args.bytes()?);
    let spikes = history.map(|history| history.spikes.iter()).unwrap_or_default();
    cx.reply.array(spikes.len());
    for spike in spikes {
        cx.reply.array(2);
        cx.reply.integer(spike.unix_secs);
        cx.reply.integer(spike.millis as i64);
    }
    Ok(())
}

command! {
    name: "latency|reset", arity: -2, flags: [ADMIN, NOSCRIPT, LOADING, STALE], acl: [],
    tips: ["request_policy:all_nodes", "response_policy:agg_sum"],
    syntax: "[event ...]",
    summary: "Forgets the spikes of some events, or of all.",
    run: reset,
}

fn reset(cx: &mut Engine, args: Args) -> Outcome {
    let is_named = |event: &str| {
        args.is_empty() || args.rest().iter().any(|it| it.eq_ignore_ascii_case(event.as_bytes()))
    };
    let forgotten = cx.monitoring.latency.events.extract_if(.., |event, _| is_named(event)).count();
    cx.reply.count(forgotten);
    Ok(())
}

command! {
    name: "latency|graph", arity: 3, flags: [ADMIN, NOSCRIPT, LOADING, STALE], acl: [],
    tips: ["nondeterministic_output", "request_policy:all_nodes", "response_policy:special"],
    syntax: "event",
    summary: "Draws an event's recent spikes.",
    run: graph,
}

fn graph(cx: &mut Engine, mut args: Args) -> Outcome {
    const BAR_COLUMNS: u64 = 56;
    let event = args.bytes()?;
    let History { spikes, worst_ms } =
        cx.monitoring.latency.history(event).ok_or_else(|| Error::NoSpikes(event.to_vec()))?;
    let lengths = spikes.iter().map(|spike| spike.millis);
    let (high, low) = (lengths.clone().max().unwrap_or(1), lengths.min().unwrap_or(1));
    let mut text = format!(
        "{} - high {high} ms, low {low} ms (all time high {worst_ms} ms)\n{:-<80}\n",
        event.escape_ascii(),
        ""
    );
    for spike in spikes {
        let bar = "#".repeat((spike.millis * BAR_COLUMNS).div_ceil(high) as usize);
        let age = span(cx.now() / 1000 - spike.unix_secs);
        let _ = writeln!(text, "{age:>4} ago {:>8} ms  {bar}", spike.millis);
    }
    cx.reply.verbatim(text);
    Ok(())
}

/// A time in its largest whole unit.
fn span(seconds: i64) -> String {
    let units = [(86_400, 'd'), (3600, 'h'), (60, 'm')];
    let (size, unit) = units.into_iter().find(|&(size, _)| seconds >= size).unwrap_or((1, 's'));
    format!("{}{unit}", seconds.max(0) / size)
}

command! {
    name: "latency|doctor", arity: 2, flags: [ADMIN, NOSCRIPT, LOADING, STALE], acl: [],
    tips: ["nondeterministic_output", "request_policy:all_nodes", "response_policy:special"],
    syntax: "",
    summary: "Sums up the spikes, and says what to try.",
    run: doctor,
}

fn doctor(cx: &mut Engine, _: Args) -> Outcome {
    let mut text = String::new();
    for (event, History { spikes, worst_ms }) in &cx.monitoring.latency.events {
        let mean_ms = spikes.iter().map(|spike| spike.millis).sum::<u64>() / spikes.len() as u64;
        let (count, age) = (spikes.len(), span(cx.now() / 1000 - spikes[0].unix_secs));
        let _ = writeln!(
            text,
            "{event}: {count} in the last {age}, {mean_ms} ms on average and {worst_ms} ms at worst.\n    {}",
            advice(event)
        );
    }
    match cx.config.monitoring.latency_monitor_threshold_ms {
        0 => {
            text += "Latency monitoring is disabled. CONFIG SET latency-monitor-threshold 10 records delays from 10 ms.\n"
        }
        threshold_ms if text.is_empty() => {
            text = format!("No delay has reached {threshold_ms} ms.\n")
        }
        _ => {}
    }
    cx.reply.verbatim(text);
    Ok(())
}

fn advice(event: &str) -> &'static str {
    match event {
        "command" => {
            "SLOWLOG GET names the commands. Take large values in pieces, as SCAN and its kin do."
        }
        "active-defrag-cycle" => "Lower active-defrag-cycle-us.",
        "eviction-cycle" => "Lower maxmemory-eviction-tenacity, or raise maxmemory.",
        _ if event.starts_with("aof-") => {
            "The disk is slow. Give the AOF a faster one, or relax appendfsync."
        }
        _ => {
            "This work is short by design, so the process was kept waiting: look for swapping or a shared CPU."
        }
    }
}

command! {
    name: "latency|histogram", arity: -2, flags: [ADMIN, NOSCRIPT, LOADING, STALE], acl: [],
    tips: ["nondeterministic_output", "request_policy:all_nodes", "response_policy:special"],
    syntax: "[command ...]",
    summary: "Returns how many calls of some commands, or of all, took up to each doubling of time.",
    run: histogram,
}

fn histogram(cx: &mut Engine, args: Args) -> Outcome {
    let table = &cx.table;
    let named = args.rest().iter().filter_map(|name| table.by_full_name(name));
    let named = named.flat_map(|it| [it].into_iter().chain(table.subcommands(it).iter().copied()));
    let all = table.all().iter().copied().filter(|_| args.is_empty());
    let (map, mut count) = (cx.reply.defer(), 0);
    for command in all.chain(named) {
        if let Some(histogram) = cx.stats.commands()[command.id.index()].latency.histogram() {
            write_histogram(cx.reply.field(command.name), &histogram);
            count += 1;
        }
    }
    cx.reply.finish_map(map, count);
    Ok(())
}

fn write_histogram(reply: &mut Writer, histogram: &Histogram<u64>) {
    reply.map(2);
    reply.field("calls").integer(histogram.len() as i64);
    let map = reply.field("histogram_usec").defer();
    let (mut buckets, mut calls) = (0, 0);
    for step in histogram.iter_log(1024, 2.0).filter(|step| step.count_since_last_iteration() > 0) {
        calls += step.count_since_last_iteration();
        reply.integer((histogram.highest_equivalent(step.value_iterated_to() + 1) / 1000) as i64);
        reply.integer(calls as i64);
        buckets += 1;
    }
    reply.finish_map(map, buckets);
}
