//! `EVAL`, `EVALSHA` and `SCRIPT`. The cache is local: only a script's effects are propagated.

use ruddle_dispatch::{container, help};
use ruddle_scripting::{Digest, Script};

use super::run::{Invocation, run, split_keys};
use super::{flushes_later, kill, note_debug_request};
use crate::clients::ClientFlags;
use crate::prelude::*;
use crate::scripting::Kind;

command! {
    name: "eval", arity: -3, flags: [NOSCRIPT, STALE, SKIP_MONITOR, NO_MANDATORY_KEYS, MAY_REPLICATE, NESTING],
    acl: [SCRIPTING],
    keys: [counted(2, RW | ACCESS | UPDATE)],
    syntax: "script numkeys [key ...] [arg ...]",
    summary: "Runs a Lua script atomically.",
    run: eval,
}

command! {
    name: "eval_ro", arity: -3, flags: [READONLY, NOSCRIPT, STALE, SKIP_MONITOR, NO_MANDATORY_KEYS, NESTING],
    acl: [SCRIPTING],
    keys: [counted(2, RO | ACCESS)],
    syntax: "script numkeys [key ...] [arg ...]",
    summary: "Runs a Lua script that may not write.",
    run: eval,
}

fn eval(cx: &mut Engine, mut args: Args) -> Outcome {
    cx.feed_monitors(args.command(), args.request());
    let source = args.bytes()?;
    let argv = split_keys(args.integer()?, args.rest())?;
    cx.with_scripts(|cx, scripts| {
        run_script(cx, scripts.compile(source).map_err(refused)?, &args, argv)
    })
}

command! {
    name: "evalsha", arity: -3, flags: [NOSCRIPT, STALE, SKIP_MONITOR, NO_MANDATORY_KEYS, MAY_REPLICATE, NESTING],
    acl: [SCRIPTING],
    keys: [counted(2, RW | ACCESS | UPDATE)],
    syntax: "sha1 numkeys [key ...] [arg ...]",
    summary: "Runs a cached Lua script, named by its digest.",
    run: evalsha,
}

command! {
    name: "evalsha_ro", arity: -3, flags: [READONLY, NOSCRIPT, STALE, SKIP_MONITOR, NO_MANDATORY_KEYS, NESTING],
    acl: [SCRIPTING],
    keys: [counted(2, RO | ACCESS)],
    syntax: "sha1 numkeys [key ...] [arg ...]",
    summary: "Runs a cached Lua script that may not write.",
    run: evalsha,
}

fn evalsha(cx: &mut Engine, mut args: Args) -> Outcome {
    cx.feed_monitors(args.command(), args.request());
    let Some(digest) = Digest::parse(args.bytes()?) else { return Err(Error::NoScript) };
    let argv = split_keys(args.integer()?, args.rest())?;
    cx.with_scripts(|cx, scripts| {
        let Some(script) = scripts.get(digest) else { return Err(Error::NoScript) };
        run_script(cx, script, &args, argv)
    })
}

#[inline]
fn run_script(
    cx: &mut Engine,
    mut script: Script,
    args: &Args,
    [keys, arguments]: [&[&[u8]]; 2],
) -> Outcome {
    let digest = script.digest();
    let invocation = Invocation::new(Kind::Script, digest.as_ref(), script.flags(), args);
    run(cx, &invocation, |host, reply| script.run(host, keys, arguments, reply))
}

command! {
    name: "script", arity: -2, flags: [], acl: [],
    syntax: "subcommand [argument ...]",
    summary: "Manages the cache of Lua scripts.",
    run_on_data: container,
}

command! {
    name: "script|help", arity: 2, flags: [LOADING, STALE], acl: [SCRIPTING],
    syntax: "",
    summary: "Lists the subcommands.",
    run_on_data: help,
}

command! {
    name: "script|load", arity: 3, flags: [NOSCRIPT, STALE], acl: [SCRIPTING],
    tips: ["request_policy:all_nodes", "response_policy:all_succeeded"],
    syntax: "script",
    summary: "Compiles a script, keeps it until the next flush, and returns its digest.",
    run: load,
}

fn load(cx: &mut Engine, mut args: Args) -> Outcome {
    let source = args.bytes()?;
    let digest = cx.with_scripts(|_, scripts| scripts.load(source)).map_err(refused)?;
    cx.reply.bulk(digest);
    Ok(())
}

command! {
    name: "script|exists", arity: -3, flags: [NOSCRIPT], acl: [SCRIPTING],
    tips: ["request_policy:all_shards", "response_policy:agg_logical_and"],
    syntax: "sha1 [sha1 ...]",
    summary: "Tells which scripts are cached.",
    run: exists,
}

fn exists(cx: &mut Engine, args: Args) -> Outcome {
    cx.reply.array(args.len());
    cx.with_scripts(|cx, scripts| {
        for text in args.rest() {
            cx.reply.flag(Digest::parse(text).is_some_and(|digest| scripts.contains(digest)));
        }
    });
    Ok(())
}

command! {
    name: "script|show", arity: 3, flags: [NOSCRIPT, STALE], acl: [SCRIPTING],
    syntax: "sha1",
    summary: "Returns the source of a cached script.",
    run: show,
}

fn show(cx: &mut Engine, mut args: Args) -> Outcome {
    let digest = Digest::parse(args.bytes()?).ok_or(Error::NoScriptToShow)?;
    cx.with_scripts(|cx, scripts| {
        scripts.source(digest).map(|source| cx.reply.bulk(source)).ok_or(Error::NoScriptToShow)
    })
}

command! {
    name: "script|flush", arity: -2, flags: [NOSCRIPT], acl: [SCRIPTING],
    tips: ["request_policy:all_nodes", "response_policy:all_succeeded"],
    syntax: "[ASYNC|SYNC]",
    summary: "Empties the script cache.",
    run: flush,
}

fn flush(cx: &mut Engine, args: Args) -> Outcome {
    let is_later = flushes_later(cx, args, Error::ScriptFlushOption)?;
    if let Some(scripts) = cx.scripting.take_scripts().filter(|_| is_later) {
        cx.db.free_later(scripts);
    }
    cx.reply.ok();
    Ok(())
}

command! {
    name: "script|kill", arity: 2, flags: [NOSCRIPT, ALLOW_BUSY], acl: [SCRIPTING],
    tips: ["request_policy:all_shards", "response_policy:one_succeeded"],
    syntax: "",
    summary: "Stops the busy script, unless it has written.",
    run: |cx, _| kill(cx, Kind::Script),
}

command! {
    name: "script|debug", arity: 3, flags: [NOSCRIPT], acl: [SCRIPTING],
    syntax: "NO|YES|SYNC",
    summary: "Confirms that scripts run without a debugger. There is none, so YES and SYNC are refused.",
    run: debug,
}

fn debug(cx: &mut Engine, mut args: Args) -> Outcome {
    note_debug_request(cx, args.request());
    match &*args.keyword()? {
        b"NO" => cx.client_mut().flags.remove(ClientFlags::WANTS_DEBUGGER),
        b"YES" | b"SYNC" => return Err(Error::NoScriptDebugger),
        _ => return Err(Error::ScriptDebugOption),
    }
    cx.reply.ok();
    Ok(())
}
