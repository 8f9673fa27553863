//! MULTI, EXEC and WATCH.

use ruddle_dispatch::Flags;

use super::watches::Watches;
use crate::clients::ClientFlags;
use crate::engine::Nesting;
use crate::pipeline::Checks;
use crate::prelude::*;

command! {
    name: "multi", arity: 1, flags: [NOSCRIPT, LOADING, STALE, FAST, ALLOW_BUSY, UNQUEUED], acl: [TRANSACTION],
    syntax: "",
    summary: "Starts queueing commands, to run as one step.",
    run: multi,
}

fn multi(cx: &mut Engine, _: Args) -> Outcome {
    if cx.client().transaction.is_some() {
        return Err(Error::NestedTransaction);
    }
    cx.client_mut().transaction = Some(Box::default());
    cx.reply.ok();
    Ok(())
}

command! {
    name: "discard", arity: 1, flags: [NOSCRIPT, LOADING, STALE, FAST, ALLOW_BUSY, UNQUEUED], acl: [TRANSACTION],
    syntax: "",
    summary: "Drops the queued commands and stops watching keys.",
    run: discard,
}

fn discard(cx: &mut Engine, args: Args) -> Outcome {
    cx.client_mut().transaction.take().ok_or(Error::NoTransaction("DISCARD"))?;
    unwatch(cx, args)
}

command! {
    name: "exec", arity: 1, flags: [NOSCRIPT, LOADING, STALE, SKIP_SLOWLOG, UNQUEUED, NESTING], acl: [TRANSACTION],
    syntax: "",
    summary: "Runs the queued commands, unless a watched key has changed.",
    run: exec,
}

fn exec(cx: &mut Engine, _: Args) -> Outcome {
    let client = &mut cx.clients[cx.caller];
    let transaction = client.transaction.take().ok_or(Error::NoTransaction("EXEC"))?;
    let are_intact = Watches::are_intact(client, cx.db.now());
    cx.watches.unwatch_all(client);
    if transaction.is_aborted {
        return Err(Error::ExecAborted);
    }
    if !are_intact {
        cx.reply.null_array();
        return Ok(());
    }
    cx.reply.array(transaction.len());
    cx.nesting = Nesting::Transaction;
    let checks = |cx: &Engine| cx.armed_checks() & Checks::PERMISSIONS;
    cx.with_large_arguments(transaction.large_arguments(), |cx| {
        for (command, argv) in transaction.iter() {
            // The user's rules may have changed since the command was queued.
            match cx.admit(checks(cx), command, &argv, Flags::empty()) {
                Ok(()) => cx.call_nested(command, &argv),
                Err(error) => cx.reply_error(&error),
            }
        }
    });
    cx.nesting = Nesting::None;
    cx.follow_pause_in_expiry();
    Ok(())
}

command! {
    name: "watch", arity: -2, flags: [NOSCRIPT, LOADING, STALE, FAST, ALLOW_BUSY, UNQUEUED], acl: [TRANSACTION],
    keys: [range(1, -1, 1, RO)],
    syntax: "key [key ...]",
    summary: "Makes the next transaction depend on some keys staying unchanged.",
    run: watch,
}

fn watch(cx: &mut Engine, args: Args) -> Outcome {
    let client = &mut cx.clients[cx.caller];
    if client.transaction.is_some() {
        return Err(Error::WatchInTransaction);
    }
    if !client.flags.contains(ClientFlags::WATCH_BROKEN) {
        for key in args.rest() {
            cx.watches.watch(&mut cx.clients[cx.caller], &mut cx.db, key);
            if !cx.enforce_held_limits(0) {
                break;
            }
        }
    }
    cx.reply.ok();
    Ok(())
}

command! {
    name: "unwatch", arity: 1, flags: [NOSCRIPT, LOADING, STALE, FAST, ALLOW_BUSY], acl: [TRANSACTION],
    syntax: "",
    summary: "Stops watching keys.",
    run: unwatch,
}

fn unwatch(cx: &mut Engine, _: Args) -> Outcome {
    cx.watches.unwatch_all(&mut cx.clients[cx.caller]);
    cx.reply.ok();
    Ok(())
}
