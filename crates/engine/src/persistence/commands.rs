//! Saving on request, and the `DEBUG` subcommands that load.

use std::io;

use super::{Overlap, Purpose};
use crate::engine::Nesting;
use crate::prelude::*;

fn not_saved(error: io::Error) -> Error {
    Error::NotSaved(error.to_string())
}

fn refuse_while_saving(cx: &Engine) -> Outcome {
    match cx.snapshot_purpose() {
        Some(Purpose::Save | Purpose::Replica | Purpose::Migration) => Err(Error::SaveInProgress),
        None if cx.persistence.saves.is_starting() => Err(Error::SaveInProgress),
        Some(Purpose::Rewrite | Purpose::Quorum) | None => Ok(()),
    }
}

command! {
    name: "save", arity: 1, flags: [ADMIN, NOSCRIPT, NO_ASYNC_LOADING, NO_MULTI], acl: [],
    syntax: "",
    summary: "Writes the RDB file while all clients wait.",
    run: save,
}

fn save(cx: &mut Engine, _: Args) -> Outcome {
    refuse_while_saving(cx)?;
    cx.save_now().map_err(not_saved)?;
    cx.reply.ok();
    Ok(())
}

command! {
    name: "bgsave", arity: -1, flags: [ADMIN, NOSCRIPT, NO_ASYNC_LOADING], acl: [],
    syntax: "[SCHEDULE|CANCEL]",
    summary: "Writes the RDB file while clients go on.",
    run: bgsave,
}

fn bgsave(cx: &mut Engine, mut args: Args) -> Outcome {
    if args.len() == 1 && args.flag("CANCEL") {
        return cancel_bgsave(cx);
    }
    let may_wait = args.flag("SCHEDULE") || cx.nesting != Nesting::None;
    args.finish()?;
    refuse_while_saving(cx)?;
    if cx.is_snapshot_free_after_walk() {
        cx.start_save().map_err(not_saved)?;
        cx.reply.status("Background saving started");
    } else if may_wait {
        cx.persistence.saves.is_scheduled = true;
        cx.reply.status("Background saving scheduled");
    } else {
        return Err(Error::SaveBehindRewrite);
    }
    Ok(())
}

fn cancel_bgsave(cx: &mut Engine) -> Outcome {
    let is_running =
        cx.snapshot_purpose() == Some(Purpose::Save) || cx.persistence.saves.is_starting();
    if is_running {
        cx.cancel_save();
        cx.reply.status("Background saving cancelled");
    } else if std::mem::take(&mut cx.persistence.saves.is_scheduled) {
        cx.reply.status("Scheduled background saving cancelled");
    } else {
        return Err(Error::NoSaveToCancel);
    }
    Ok(())
}

command! {
    name: "lastsave", arity: 1, flags: [LOADING, STALE, FAST], acl: [ADMIN, DANGEROUS],
    tips: ["nondeterministic_output"],
    syntax: "",
    summary: "Returns the Unix time of the last successful save.",
    run: lastsave,
}

fn lastsave(cx: &mut Engine, _: Args) -> Outcome {
    cx.reply.integer(cx.persistence.saves.last_ms / 1000);
    Ok(())
}

command! {
    name: "bgrewriteaof", arity: 1, flags: [ADMIN, NOSCRIPT, NO_ASYNC_LOADING], acl: [],
    syntax: "",
    summary: "Replaces the append-only file with a snapshot of the data, while clients go on.",
    run: bgrewriteaof,
}

fn bgrewriteaof(cx: &mut Engine, _: Args) -> Outcome {
    if cx.persistence.aof.is_rewriting() {
        return Err(Error::RewriteInProgress);
    }
    if cx.quorum.is_some() {
        cx.request_compaction();
        cx.reply.status("Background append only file rewriting scheduled");
    } else if cx.is_snapshot_free() {
        cx.start_rewrite().map_err(|_| Error::RewriteNotStarted)?;
        cx.reply.status("Background append only file rewriting started");
    } else {
        cx.persistence.aof.is_rewrite_scheduled = true;
        cx.reply.status("Background append only file rewriting scheduled");
    }
    Ok(())
}

pub(crate) fn debug_reload(cx: &mut Engine, mut args: Args) -> Outcome {
    cx.refuse_in_quorum("DEBUG RELOAD")?;
    let (mut saves, mut flushes, mut merges) = (true, true, false);
    while let Some(option) = args.option() {
        match &*option {
            b"NOSAVE" => saves = false,
            b"NOFLUSH" => flushes = false,
            b"MERGE" => merges = true,
            _ => return Err(Error::ReloadOption),
        }
    }
    if cx.persistence.loading.is_some() {
        return Err(Error::Loading);
    }
    if saves {
        cx.save_now().map_err(not_saved)?;
    }
    let overlap = match (flushes, merges) {
        (true, _) => Overlap::Flush,
        (false, true) => Overlap::Merge,
        (false, false) => Overlap::Refuse,
    };
    cx.reload_dump(overlap).map_err(|error| {
        tracing::warn!("DEBUG RELOAD: {error}");
        Error::DumpNotLoaded
    })?;
    cx.reply.ok();
    Ok(())
}

pub(crate) fn debug_loadaof(cx: &mut Engine, _: Args) -> Outcome {
    cx.refuse_in_quorum("DEBUG LOADAOF")?;
    if cx.persistence.loading.is_some() {
        return Err(Error::Loading);
    }
    cx.reload_aof().map_err(|error| {
        tracing::warn!("DEBUG LOADAOF: {error}");
        Error::AofNotLoaded
    })?;
    cx.reply.ok();
    Ok(())
}

pub(crate) fn debug_skip_checksums(cx: &mut Engine, mut args: Args) -> Outcome {
    cx.persistence.skips_checksums = args.integer()? != 0;
    cx.reply.ok();
    Ok(())
}
