//! Instructing a sentinel. What it is told is in its file before it answers.

use ruddle_config::Setting;
use ruddle_datatypes::glob;
use ruddle_sentinel::CrashPoints;

use super::machine;
use crate::prelude::*;

/// The one setting of the server's that `SENTINEL CONFIG` reaches.
const LOGLEVEL: &str = "loglevel";

fn save_and_agree(cx: &mut Engine) -> Outcome {
    cx.save_sentinel()?;
    cx.reply.ok();
    Ok(())
}

command! {
    name: "sentinel|monitor", arity: 6, flags: [ADMIN], acl: [],
    syntax: "name host port quorum",
    summary: "Starts to watch a primary.",
    run: monitor,
}

fn monitor(cx: &mut Engine, mut args: Args) -> Outcome {
    let (name, host, port) = (args.bytes()?, args.bytes()?, args.integer());
    let quorum = args.integer().map_err(|_| Error::SentinelNumber("quorum"))?;
    machine(cx)
        .monitor(name, host, port.map_err(|_| Error::SentinelNumber("port"))?, quorum)
        .map_err(refused)?;
    save_and_agree(cx)
}

command! {
    name: "sentinel|remove", arity: 3, flags: [ADMIN], acl: [],
    syntax: "name",
    summary: "Stops watching a primary.",
    run: remove,
}

fn remove(cx: &mut Engine, mut args: Args) -> Outcome {
    machine(cx).remove(args.bytes()?).map_err(refused)?;
    save_and_agree(cx)
}

command! {
    name: "sentinel|set", arity: -5, flags: [ADMIN], acl: [],
    syntax: "name option value [option value ...]",
    summary: "Changes how a primary is watched.",
    run: set,
}

fn set(cx: &mut Engine, mut args: Args) -> Outcome {
    machine(cx).set(args.bytes()?, args.rest()).map_err(refused)?;
    save_and_agree(cx)
}

command! {
    name: "sentinel|reset", arity: 3, flags: [ADMIN], acl: [],
    syntax: "pattern",
    summary: "Forgets the replicas and sentinels of the primaries whose names match.",
    run: reset,
}

fn reset(cx: &mut Engine, mut args: Args) -> Outcome {
    let pattern = args.bytes()?;
    let count = machine(cx).reset(|name| glob::matches(pattern, name.as_bytes()));
    cx.reply.count(count);
    Ok(())
}

command! {
    name: "sentinel|failover", arity: 3, flags: [ADMIN], acl: [],
    syntax: "name",
    summary: "Fails a primary over without asking the other sentinels.",
    run: failover,
}

fn failover(cx: &mut Engine, mut args: Args) -> Outcome {
    machine(cx).force_failover(args.bytes()?).map_err(refused)?;
    cx.reply.ok();
    Ok(())
}

command! {
    name: "sentinel|flushconfig", arity: 2, flags: [ADMIN], acl: [],
    syntax: "",
    summary: "Writes the configuration file now.",
    run: |cx, _| save_and_agree(cx),
}

command! {
    name: "sentinel|config", arity: -4, flags: [ADMIN], acl: [],
    syntax: "GET pattern [pattern ...] | SET option value [option value ...]",
    summary: "Shows or changes the options of the sentinel as a whole.",
    run: config,
}

fn config(cx: &mut Engine, mut args: Args) -> Outcome {
    match &*args.keyword()? {
        b"GET" => config_get(cx, args.rest()),
        b"SET" if args.len() >= 2 => config_set(cx, args.rest()),
        _ => Err(Error::SentinelConfigUse),
    }
}

fn all_options(cx: &mut Engine) -> Vec<(&'static str, Vec<u8>)> {
    let loglevel = (LOGLEVEL, cx.config.get(LOGLEVEL).unwrap_or_default());
    machine(cx).options().list().into_iter().chain([loglevel]).collect()
}

fn config_get(cx: &mut Engine, patterns: &[&[u8]]) -> Outcome {
    let (mut unseen, mut found) = (all_options(cx), Vec::new());
    for pattern in patterns {
        let matches = |name: &str| glob::matches_ignoring_case(pattern, name.as_bytes());
        found.extend(unseen.extract_if(.., |(name, _)| matches(name)));
    }
    cx.reply.map(found.len());
    found.iter().for_each(|(name, value)| cx.reply.field(name).bulk(value));
    Ok(())
}

/// Sets all of them or none.
fn config_set(cx: &mut Engine, argv: &[&[u8]]) -> Outcome {
    let known = all_options(cx);
    let (mut options, mut settings) = (machine(cx).options().clone(), cx.config.clone());
    let mut named = Vec::new();
    for pair in argv.chunks(2) {
        let sent = || pair[0].to_vec();
        let known = known.iter().find(|(name, _)| name.as_bytes().eq_ignore_ascii_case(pair[0]));
        let &(name, _) = known.ok_or_else(|| Error::SentinelConfigName("Invalid", sent()))?;
        if named.contains(&name) {
            return Err(Error::SentinelConfigName("Duplicate", sent()));
        }
        named.push(name);
        let value = *pair.get(1).ok_or_else(|| Error::SentinelConfigMissing(sent()))?;
        let applied = match name {
            LOGLEVEL => settings.set(name, value).ok(),
            _ => options.set(name, value),
        };
        applied.ok_or_else(|| Error::SentinelConfigValue(value.to_vec(), sent()))?;
    }
    if let Some(setting) = Setting::find(LOGLEVEL).filter(|_| named.contains(&LOGLEVEL)) {
        cx.reconfigure(settings, &[setting])
            .map_err(|error| Error::SettingRefused(error.setting.into(), error.cause))?;
    }
    machine(cx).set_options(options);
    save_and_agree(cx)
}

command! {
    name: "sentinel|debug", arity: -2, flags: [ADMIN], acl: [],
    syntax: "[timing milliseconds ...]",
    summary: "Shows or changes the protocol's periods and timeouts, for tests.",
    run: debug,
}

fn debug(cx: &mut Engine, args: Args) -> Outcome {
    if args.is_empty() {
        let timings = machine(cx).timings().list();
        cx.reply.map(timings.len());
        timings.iter().for_each(|(name, value)| cx.reply.field(name).bulk(value.to_string()));
    } else {
        machine(cx).timings().set(args.rest()).map_err(refused)?;
        cx.reply.ok();
    }
    Ok(())
}

command! {
    name: "sentinel|simulate-failure", arity: -3, flags: [ADMIN], acl: [],
    syntax: "[CRASH-AFTER-ELECTION] [CRASH-AFTER-PROMOTION] [HELP]",
    summary: "Makes this sentinel crash in the middle of the next failover that it leads, for tests.",
    run: simulate_failure,
}

fn simulate_failure(cx: &mut Engine, mut args: Args) -> Outcome {
    let points = machine(cx).crash_points();
    *points = CrashPoints::default();
    while let Some(option) = args.option() {
        match &*option {
            b"CRASH-AFTER-ELECTION" => points.after_election = true,
            b"CRASH-AFTER-PROMOTION" => points.after_promotion = true,
            b"HELP" => {
                cx.reply.bulks(["crash-after-election", "crash-after-promotion"]);
                return Ok(());
            }
            _ => return Err(Error::UnknownSimulation),
        }
    }
    cx.reply.ok();
    Ok(())
}
