//! CLIENT PAUSE and UNPAUSE.

use ruddle_dispatch::Timeout;

use super::{Purpose, Scope};
use crate::prelude::*;

command! {
    name: "client|pause", arity: -3, flags: [ADMIN, NOSCRIPT, LOADING, STALE], acl: [CONNECTION],
    syntax: "milliseconds [WRITE|ALL]",
    summary: "Makes all commands, or only writes, wait for a time.",
    run: pause,
}

fn pause(cx: &mut Engine, mut args: Args) -> Outcome {
    let timeout = args.bytes()?;
    let scope = match args.option().as_deref() {
        _ if !args.is_empty() => return Err(args.wrong_subcommand_use()),
        None | Some(b"ALL") => Scope::All,
        Some(b"WRITE") => Scope::Writes,
        Some(_) => return Err(Error::PauseMode),
    };
    let until = Timeout::millis(timeout, cx.now())?.deadline().unwrap_or(cx.now());
    cx.pause_clients(Purpose::Command, scope, until);
    cx.reply.ok();
    Ok(())
}

command! {
    name: "client|unpause", arity: 2, flags: [ADMIN, NOSCRIPT, LOADING, STALE], acl: [CONNECTION],
    syntax: "",
    summary: "Ends the pause that CLIENT PAUSE began.",
    run: unpause,
}

fn unpause(cx: &mut Engine, _: Args) -> Outcome {
    cx.unpause_clients(Purpose::Command);
    cx.reply.ok();
    Ok(())
}
