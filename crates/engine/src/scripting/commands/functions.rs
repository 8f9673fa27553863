//! `FCALL` and `FUNCTION`. Libraries are data: they are saved and propagated.

use ruddle_datatypes::glob;
use ruddle_dispatch::{container, help};
use ruddle_keyspace::Flush;
use ruddle_resp::Writer;
use ruddle_scripting::{Existing, Library};

use super::run::{Invocation, run, split_keys};
use super::{flushes_later, kill};
use crate::prelude::*;
use crate::scripting::Kind;

const ENGINE: &str = "LUA";

command! {
    name: "fcall", arity: -3, flags: [NOSCRIPT, STALE, SKIP_MONITOR, NO_MANDATORY_KEYS, MAY_REPLICATE, NESTING],
    acl: [SCRIPTING],
    keys: [counted(2, RW | ACCESS | UPDATE)],
    syntax: "function numkeys [key ...] [arg ...]",
    summary: "Calls a function of a loaded library atomically.",
    run: fcall,
}

command! {
    name: "fcall_ro", arity: -3, flags: [READONLY, NOSCRIPT, STALE, SKIP_MONITOR, NO_MANDATORY_KEYS, NESTING],
    acl: [SCRIPTING],
    keys: [counted(2, RO | ACCESS)],
    syntax: "function numkeys [key ...] [arg ...]",
    summary: "Calls a function that is flagged no-writes.",
    run: fcall,
}

fn fcall(cx: &mut Engine, mut args: Args) -> Outcome {
    cx.feed_monitors(args.command(), args.request());
    cx.with_functions(|cx, functions| {
        let name = args.bytes()?;
        let mut function = functions.get(name).ok_or(Error::NoSuchFunction)?;
        let key_count = args.integer().map_err(|_| Error::BadKeyCount)?;
        let [keys, arguments] = split_keys(key_count, args.rest())?;
        let invocation = Invocation::new(Kind::Function, name, Some(function.info().flags), &args);
        run(cx, &invocation, |host, reply| function.run(host, keys, arguments, reply))
    })
}

command! {
    name: "function", arity: -2, flags: [], acl: [],
    syntax: "subcommand [argument ...]",
    summary: "Manages libraries of Lua functions.",
    run_on_data: container,
}

command! {
    name: "function|help", arity: 2, flags: [LOADING, STALE], acl: [SCRIPTING],
    syntax: "",
    summary: "Lists the subcommands.",
    run_on_data: help,
}

command! {
    name: "function|load", arity: -3, flags: [WRITE, DENYOOM, NOSCRIPT], acl: [SCRIPTING],
    tips: ["request_policy:all_shards", "response_policy:all_succeeded"],
    syntax: "[REPLACE] source",
    summary: "Loads a library and returns its name.",
    run: load,
}

fn load(cx: &mut Engine, mut args: Args) -> Outcome {
    let mut existing = Existing::Refuse;
    while args.len() > 1 {
        if !args.flag("REPLACE") {
            return Err(Error::UnknownLoadOption(args.bytes()?.to_vec()));
        }
        existing = Existing::Replace;
    }
    for name in cx.add_libraries(args.rest(), existing)? {
        cx.reply.bulk(name);
    }
    cx.db.count_changes(1);
    Ok(())
}

command! {
    name: "function|delete", arity: 3, flags: [WRITE, NOSCRIPT], acl: [SCRIPTING],
    tips: ["request_policy:all_shards", "response_policy:all_succeeded"],
    syntax: "library",
    summary: "Removes a library and its functions.",
    run: delete,
}

fn delete(cx: &mut Engine, mut args: Args) -> Outcome {
    let name = args.bytes()?;
    if !cx.with_functions(|_, functions| functions.delete(name)) {
        return Err(Error::NoSuchLibrary);
    }
    cx.db.count_changes(1);
    cx.reply.ok();
    Ok(())
}

command! {
    name: "function|flush", arity: -2, flags: [WRITE, NOSCRIPT], acl: [SCRIPTING],
    tips: ["request_policy:all_shards", "response_policy:all_succeeded"],
    syntax: "[ASYNC|SYNC]",
    summary: "Removes every library.",
    run: flush,
}

fn flush(cx: &mut Engine, args: Args) -> Outcome {
    if args.len() > 1 {
        return Err(args.wrong_subcommand_use());
    }
    let is_later = flushes_later(cx, args, Error::FunctionFlushOption)?;
    cx.flush_libraries(if is_later { Flush::Later } else { Flush::Now });
    cx.db.count_changes(1);
    cx.reply.ok();
    Ok(())
}

command! {
    name: "function|list", arity: -2, flags: [NOSCRIPT], acl: [SCRIPTING],
    tips: ["nondeterministic_output_order"],
    syntax: "[LIBRARYNAME pattern] [WITHCODE]",
    summary: "Describes the libraries and their functions.",
    run: list,
}

fn list(cx: &mut Engine, mut args: Args) -> Outcome {
    cx.check_read_on_follower()?;
    let (mut pattern, mut with_code) = (None, false);
    while !args.is_empty() {
        if !with_code && args.flag("WITHCODE") {
            with_code = true;
        } else if pattern.is_none() && args.flag("LIBRARYNAME") {
            pattern = Some(args.optional().ok_or(Error::LibraryNameMissing)?);
        } else {
            return Err(Error::UnknownListOption(args.bytes()?.to_vec()));
        }
    }
    let is_wanted = |library: &&Library| {
        pattern.is_none_or(|pattern| glob::matches_ignoring_case(pattern, library.name.as_bytes()))
    };
    cx.with_functions(|cx, functions| {
        cx.reply.array(functions.libraries().filter(is_wanted).count());
        for library in functions.libraries().filter(is_wanted) {
            cx.reply.map(3 + usize::from(with_code));
            describe(&mut cx.reply, library);
            if with_code {
                cx.reply.field("library_code").bulk(&library.source);
            }
        }
    });
    Ok(())
}

fn describe(reply: &mut Writer, library: &Library) {
    reply.field("library_name").bulk(&library.name);
    reply.field("engine").bulk(ENGINE);
    reply.field("functions").array(library.functions.len());
    for function in &library.functions {
        reply.map(3);
        reply.field("name").bulk(&function.name);
        reply.field("description").bulk_or_null(function.description.as_ref());
        reply.field("flags").set(function.flags.words().count());
        function.flags.words().for_each(|word| reply.status(word));
    }
}

command! {
    name: "function|stats", arity: 2, flags: [NOSCRIPT, ALLOW_BUSY], acl: [SCRIPTING],
    tips: ["nondeterministic_output", "request_policy:all_shards", "response_policy:special"],
    syntax: "",
    summary: "Shows the busy function, if any, and counts what is loaded.",
    run: stats,
}

fn stats(cx: &mut Engine, _: Args) -> Outcome {
    let (reply, scripting) = (&mut cx.reply, &cx.scripting);
    reply.map(2);
    reply.field("running_script");
    match &scripting.busy {
        None => reply.null(),
        Some(busy) if busy.kind == Kind::Script => return scripting.refuse_if_busy(),
        Some(busy) => {
            reply.map(3);
            reply.field("name").bulk(&busy.name);
            reply.field("command").bulks(busy.request.argv());
            reply.field("duration_ms").count(busy.started.elapsed().as_millis() as usize);
        }
    }
    reply.field("engines").map(1);
    reply.field(ENGINE).map(2);
    reply.field("libraries_count").count(scripting.library_count);
    reply.field("functions_count").count(scripting.function_usage.count);
    Ok(())
}

command! {
    name: "function|kill", arity: 2, flags: [NOSCRIPT, ALLOW_BUSY], acl: [SCRIPTING],
    tips: ["request_policy:all_shards", "response_policy:one_succeeded"],
    syntax: "",
    summary: "Stops the busy function, unless it has written.",
    run: |cx, _| kill(cx, Kind::Function),
}
