//! HOTKEYS.

use std::mem;

use ruddle_cluster::SlotSet;
use ruddle_dispatch::{container, help};
use ruddle_keyspace::Slot;

use super::top_keys::MAX_SHOWN;
use super::{HotKeys, Moment, Options, Sampler, Session};
use crate::prelude::*;

const DEFAULT_COUNT: usize = 10;
const MAX_DURATION_SECS: i64 = 1_000_000;

command! {
    name: "hotkeys", arity: -2, flags: [], acl: [],
    syntax: "subcommand [argument ...]",
    summary: "Finds the keys that take the most CPU time and traffic.",
    run_on_data: container,
}

command! {
    name: "hotkeys|help", arity: 2, flags: [LOADING, STALE], acl: [],
    syntax: "",
    summary: "Lists the subcommands.",
    run_on_data: help,
}

command! {
    name: "hotkeys|start", arity: -2, flags: [ADMIN, NOSCRIPT], acl: [],
    tips: ["request_policy:special"],
    syntax: "METRICS count [CPU] [NET] [COUNT k] [DURATION seconds] [SAMPLE ratio] [SLOTS count slot [slot ...]]",
    summary: "Starts tracking keys, in place of any earlier results.",
    run: start,
}

fn start(cx: &mut Engine, args: Args) -> Outcome {
    if cx.hot_keys.is_tracking() {
        return Err(Error::HotKeysStarted);
    }
    let session = Session::new(Options::parse(cx, args)?, Moment::now(cx));
    let sampler = Sampler::new(fastrand::Rng::new());
    cx.hot_keys = HotKeys { sampler: Some(sampler), session: Some(Box::new(session)) };
    cx.reply.ok();
    Ok(())
}

impl Options {
    fn parse(cx: &Engine, mut args: Args) -> Result<Self, Error> {
        let mut options = Self::with_metrics(&mut args)?;
        while let Some(option) = args.option() {
            if args.is_empty() {
                return Err(Error::Syntax);
            }
            let mut up_to = |name, most| args.integer_or(1..=most, Error::HotKeysRange(name, most));
            match &*option {
                b"COUNT" => options.count = up_to("COUNT", MAX_SHOWN as i64)? as usize,
                b"DURATION" => {
                    options.duration_ms = Some(up_to("DURATION", MAX_DURATION_SECS)? * 1000);
                }
                b"SAMPLE" => {
                    let ratio = args.integer_or(1..=i32::MAX.into(), Error::HotKeysSampleRatio)?;
                    options.sample_ratio = ratio as u32;
                }
                b"SLOTS" => {
                    let served = cx.shard_slots().ok_or(Error::HotKeysSlotsWithoutCluster)?;
                    if options.slots.is_some() {
                        return Err(Error::HotKeysSlotsRepeated);
                    }
                    options.slots = Some(parse_slots(&mut args, served)?);
                }
                _ => return Err(Error::Syntax),
            }
        }
        Ok(options)
    }

    /// Reads `METRICS count name...`. As in Redis, an unknown name beside a known one is passed over.
    fn with_metrics(args: &mut Args) -> Result<Self, Error> {
        if !args.flag("METRICS") || args.is_empty() {
            return Err(Error::HotKeysMetrics("parameter is required"));
        }
        let count = args.integer_or(1..=2, Error::HotKeysMetrics("count must be > 0 and <= 2"))?;
        let miscounted =
            Error::HotKeysMetrics("count does not match number of metric types provided");
        let (mut tracks_cpu, mut tracks_net) = (false, false);
        for name in args.take(count as usize).map_err(|_| miscounted)? {
            if name.eq_ignore_ascii_case(b"CPU") && mem::replace(&mut tracks_cpu, true) {
                return Err(Error::HotKeysMetrics("CPU defined more than once!"));
            }
            if name.eq_ignore_ascii_case(b"NET") && mem::replace(&mut tracks_net, true) {
                return Err(Error::HotKeysMetrics("NET defined more than once!"));
            }
        }
        if !tracks_cpu && !tracks_net {
            return Err(Error::HotKeysMetrics("no valid metrics passed. Supported: CPU|NET"));
        }
        let count = DEFAULT_COUNT;
        Ok(Self { tracks_cpu, tracks_net, count, duration_ms: None, sample_ratio: 1, slots: None })
    }
}

fn parse_slots(args: &mut Args, served: &SlotSet) -> Result<SlotSet, Error> {
    let most = Slot::COUNT as i64;
    let count = args.integer_or(1..=most, Error::HotKeysRange("SLOTS count", most))?;
    let mut slots = SlotSet::EMPTY;
    for word in args.take(count as usize).map_err(|_| Error::HotKeysTooFewSlots)? {
        let slot = ruddle_dispatch::integer(word).ok().and_then(Slot::new);
        let slot = slot.ok_or(Error::SlotOutOfRange)?;
        if !served.contains(slot) {
            return Err(Error::HotKeysForeignSlot(slot.index()));
        }
        if !slots.insert(slot) {
            return Err(Error::HotKeysDuplicateSlot);
        }
    }
    Ok(slots)
}

command! {
    name: "hotkeys|stop", arity: 2, flags: [ADMIN, NOSCRIPT], acl: [],
    tips: ["request_policy:special"],
    syntax: "",
    summary: "Stops tracking keys, and keeps the results.",
    run: stop,
}

fn stop(cx: &mut Engine, _: Args) -> Outcome {
    if cx.hot_keys.is_tracking() {
        cx.stop_hot_keys();
        cx.reply.ok();
    } else {
        cx.reply.null();
    }
    Ok(())
}

command! {
    name: "hotkeys|reset", arity: 2, flags: [ADMIN, NOSCRIPT], acl: [],
    tips: ["request_policy:special"],
    syntax: "",
    summary: "Drops the results, once tracking has stopped.",
    run: reset,
}

fn reset(cx: &mut Engine, _: Args) -> Outcome {
    if cx.hot_keys.is_tracking() {
        return Err(Error::HotKeysNotStopped);
    }
    cx.hot_keys.session = None;
    cx.reply.ok();
    Ok(())
}

command! {
    name: "hotkeys|get", arity: 2, flags: [ADMIN, NOSCRIPT], acl: [],
    tips: ["nondeterministic_output", "request_policy:special", "response_policy:special"],
    syntax: "",
    summary: "Shows the hottest keys of the running or last session.",
    run: get,
}

fn get(cx: &mut Engine, _: Args) -> Outcome {
    let Some(session) = cx.hot_keys.session.as_deref() else {
        cx.reply.null();
        return Ok(());
    };
    let options = &session.options;
    let totals = session.totals(session.stopped.unwrap_or_else(|| Moment::now(cx)));
    let ranges: Vec<_> = match options.slots.as_ref().or(cx.shard_slots()) {
        Some(slots) => slots.ranges().collect(),
        None => std::iter::once(0..=Slot::COUNT - 1).collect(),
    };
    let (caller, reply) = (&cx.clients[cx.caller], &mut cx.reply);
    reply.array(1);
    reply.map(3 + totals.len() + usize::from(options.tracks_cpu) + usize::from(options.tracks_net));
    reply.field("tracking-active").flag(session.stopped.is_none());
    reply.field("sample-ratio").integer(options.sample_ratio.into());
    reply.field("selected-slots").array(ranges.len());
    for range in ranges {
        let ends = [*range.start(), *range.end()];
        let ends = if ends[0] == ends[1] { &ends[..1] } else { &ends };
        reply.array(ends.len());
        ends.iter().for_each(|&end| reply.count(end));
    }
    totals.into_iter().for_each(|(name, total)| reply.field(name).integer(total as i64));
    let rankings = [
        options.tracks_cpu.then_some(("by-cpu-time-us", &session.by_nanos, 1000)),
        options.tracks_net.then_some(("by-net-bytes", &session.by_bytes, 1)),
    ];
    for (name, keys, unit) in rankings.into_iter().flatten() {
        let top = keys.top(options.count, |db, key| caller.may_see_key(db.get(), key));
        reply.field(name).array(2 * top.len());
        for (key, amount) in top {
            reply.bulk(key);
            reply.integer(amount.div_ceil(unit) as i64);
        }
    }
    Ok(())
}

impl Session {
    /// The figures that its options call for, up to `end`.
    fn totals(&self, end: Moment) -> Vec<(&'static str, u64)> {
        let Self { options, started, all, selected, sampled, .. } = self;
        let has_slots = options.slots.is_some();
        let is_sampled = has_slots && options.sample_ratio > 1;
        let user_ms = end.cpu.user.saturating_sub(started.cpu.user).as_millis() as u64;
        let system_ms = end.cpu.system.saturating_sub(started.cpu.system).as_millis() as u64;
        let totals = [
            (is_sampled, "sampled-commands-selected-slots-us", sampled.nanos.div_ceil(1000)),
            (has_slots, "all-commands-selected-slots-us", selected.nanos.div_ceil(1000)),
            (true, "all-commands-all-slots-us", all.nanos.div_ceil(1000)),
            (is_sampled, "net-bytes-sampled-commands-selected-slots", sampled.bytes),
            (has_slots, "net-bytes-all-commands-selected-slots", selected.bytes),
            (true, "net-bytes-all-commands-all-slots", all.bytes),
            (true, "collection-start-time-unix-ms", started.unix_ms as u64),
            (true, "collection-duration-ms", (end.unix_ms - started.unix_ms).max(0) as u64),
            (options.tracks_cpu, "total-cpu-time-user-ms", user_ms),
            (options.tracks_cpu, "total-cpu-time-sys-ms", system_ms),
            (options.tracks_net, "total-net-bytes", sampled.bytes),
        ];
        let shown = totals.into_iter().filter(|&(is_shown, ..)| is_shown);
        shown.map(|(_, name, total)| (name, total)).collect()
    }
}
