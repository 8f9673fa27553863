//! `FUNCTION DUMP` and `FUNCTION RESTORE`: all function libraries as bytes, and back.

use ruddle_persistence::rdb::payload;
use ruddle_scripting::Existing;

use crate::prelude::*;

command! {
    name: "function|dump", arity: 2, flags: [NOSCRIPT], acl: [SCRIPTING],
    syntax: "",
    summary: "Returns all libraries in the form that FUNCTION RESTORE takes.",
    run: dump,
}

fn dump(cx: &mut Engine, _: Args) -> Outcome {
    cx.check_read_on_follower()?;
    cx.reply.bulk(payload::of_libraries(cx.scripting.library_sources(), cx.rdb_compression()));
    Ok(())
}

command! {
    name: "function|restore", arity: -3, flags: [WRITE, DENYOOM, NOSCRIPT], acl: [SCRIPTING],
    tips: ["request_policy:all_shards", "response_policy:all_succeeded"],
    syntax: "payload [FLUSH|APPEND|REPLACE]",
    summary: "Loads the libraries that FUNCTION DUMP returned.",
    run: restore,
}

fn restore(cx: &mut Engine, mut args: Args) -> Outcome {
    let payload = args.bytes()?;
    if args.len() > 1 {
        return Err(args.wrong_subcommand_use());
    }
    let existing = match args.option().as_deref() {
        None | Some(b"APPEND") => Some(Existing::Refuse),
        Some(b"REPLACE") => Some(Existing::Replace),
        Some(b"FLUSH") => None,
        Some(_) => return Err(Error::RestorePolicy),
    };
    let opened = cx.open_payload(payload)?;
    let sources = opened.libraries();
    let sources = sources.map_err(|cause| Error::ScriptNotLoaded(cause.to_string()))?;
    let sources: Vec<_> = sources.iter().map(Vec::as_slice).collect();
    match existing {
        Some(existing) => match cx.add_libraries(&sources, existing) {
            Err(Error::LibraryExists(name)) => return Err(Error::RestoredLibraryExists(name)),
            outcome => drop(outcome?),
        },
        None => cx.replace_libraries(&sources)?,
    }
    if !opened.suits_older_replicas() {
        let rewritten = payload::of_libraries(sources.iter().copied(), cx.rdb_compression());
        let request = args.request();
        cx.effects.command(request[0]).arg(request[1]).arg(&rewritten[..]).args(&request[3..]);
    }
    cx.db.count_changes(1);
    cx.reply.ok();
    Ok(())
}
