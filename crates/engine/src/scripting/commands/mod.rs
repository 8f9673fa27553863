//! Lua scripts and functions. The sandbox is `ruddle-scripting`; `run` is its host.

mod eval;
mod functions;
mod libraries;
mod run;
mod transfer;

use ruddle_dispatch::{Flags, Listed};
use ruddle_scripting::{Digest, Flags as ScriptFlags};

use super::{Kind, Stop};
use crate::clients::ClientFlags;
use crate::prelude::*;

/// Whether this is `EVAL`, `EVALSHA`, `FCALL` or one of their `_RO` forms.
#[cold]
pub(crate) fn runs_script(command: Listed) -> bool {
    matches!(command.name.trim_end_matches("_ro"), "eval" | "evalsha" | "fcall")
}

/// Remembers a request for the debugger, whatever it is refused for. `redis-cli --ldb` ignores the
/// reply to `SCRIPT DEBUG` and sends the script, whose writes its user expects to be rolled back.
#[cold]
pub(crate) fn note_debug_request(cx: &mut Engine, argv: &[&[u8]]) {
    let is = |word: &[u8], name: &str| word.eq_ignore_ascii_case(name.as_bytes());
    if let [script, debug, mode] = argv
        && is(script, "SCRIPT")
        && is(debug, "DEBUG")
        && (is(mode, "YES") || is(mode, "SYNC"))
    {
        cx.client_mut().flags.insert(ClientFlags::WANTS_DEBUGGER);
    }
}

/// The flags that the script or function of an admitted request declares, if it is one and does.
pub(crate) fn script_flags(
    cx: &mut Engine,
    command: Listed,
    argv: &[&[u8]],
) -> Option<ScriptFlags> {
    match command.name.trim_end_matches("_ro") {
        "eval" if argv[1].starts_with(b"#!") => {
            cx.with_scripts(|_, scripts| scripts.compile(argv[1]).ok()?.flags())
        }
        "evalsha" => cx.with_scripts(|_, scripts| scripts.get(Digest::parse(argv[1])?)?.flags()),
        "fcall" => cx.with_functions(|_, functions| Some(functions.get(argv[1])?.info().flags)),
        _ => None,
    }
}

/// The flags of a request that runs a script, as the script's own declaration amends them.
pub(crate) fn declared_flags(cx: &mut Engine, command: Listed, argv: &[&[u8]]) -> Option<Flags> {
    if !command.flags.contains(Flags::NESTING) || cx.nested_loop.is_active() {
        return None;
    }
    Some((command.flags - Flags::STALE) | as_command(script_flags(cx, command, argv)?))
}

/// The flags that a command would have if it did what a script declares.
fn as_command(declared: ScriptFlags) -> Flags {
    let (writes, mut flags) = (!declared.contains(ScriptFlags::NO_WRITES), Flags::empty());
    flags.set(Flags::WRITE, writes);
    flags.set(Flags::DENYOOM, writes && !declared.contains(ScriptFlags::ALLOW_OOM));
    flags.set(Flags::STALE, declared.contains(ScriptFlags::ALLOW_STALE));
    flags
}

/// `SCRIPT KILL` and `FUNCTION KILL`.
fn kill(cx: &mut Engine, kind: Kind) -> Outcome {
    let busy = cx.scripting.busy.as_mut().ok_or(Error::NotBusy)?;
    if busy.is_replayed {
        return Err(Error::UnkillableReplay);
    }
    if busy.has_written {
        return Err(Error::UnkillableWrite);
    }
    if busy.kind != kind {
        return Err(Error::Busy(busy.kind.kill_command()));
    }
    busy.stop.get_or_insert(Stop::Killed);
    cx.reply.ok();
    Ok(())
}

/// Reads `[ASYNC|SYNC]`, and tells whether to free in the background.
fn flushes_later(cx: &Engine, mut args: Args, otherwise: Error) -> Result<bool, Error> {
    let is_async =
        args.flag("ASYNC") || (!args.flag("SYNC") && cx.config.memory.lazyfree_lazy_user_flush);
    if args.is_empty() { Ok(is_async) } else { Err(otherwise) }
}
