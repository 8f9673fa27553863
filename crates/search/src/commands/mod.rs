//! The commands that define, inspect, query and drop indexes.
//!
//! A change to a definition is propagated as Redis propagates it, in a form that starts with `_FT.`
//! and does not fail if it was already made. Only a primary or an AOF may send those.

mod aliases;
mod config;
mod define;
mod documents;
mod drop;
mod explain;
mod info;
pub(crate) mod profile;
pub(crate) mod search;
mod statistics;
mod synonyms;
mod tag_values;

use ruddle_dispatch::prelude::*;
use ruddle_dispatch::{Access, BlockingOutcome, Gather, Merge, Progress, Scope};
use ruddle_resp::Value;

use crate::error::IndexError;
use crate::{IndexId, Search};

/// Runs a change to the definitions here, or in a cluster on every shard. It replies with `OK`.
fn on_every_shard<'a>(
    cx: &mut Context,
    args: Args<'a>,
    change: fn(&mut Context, Args) -> Outcome,
) -> BlockingOutcome<'a> {
    if args.command().starts_with('_') && !cx.is_replaying() {
        return Err(IndexError::NotReplayed.into());
    }
    if cx.caller.scope() == Scope::Cluster {
        return Ok(gather(args, |cx, _| {
            cx.reply.ok();
            Ok(())
        }));
    }
    change(cx, args)?;
    cx.reply.ok();
    Ok(Progress::Done)
}

/// Sends a request to every shard, and gives `merge` their replies unless one is an error.
pub(crate) fn gather<'a>(
    args: Args<'_>,
    merge: impl FnOnce(&mut Context, Vec<Value>) -> Outcome + 'static,
) -> Progress<'a> {
    let merge: Merge = Box::new(|cx, replies| {
        match replies.iter().find(|reply| matches!(reply, Value::Error(_))) {
            Some(Value::Error(text)) => Err(Error::OfModule(text.clone())),
            _ => merge(cx, replies),
        }
    });
    let request = args.request().iter().map(|argument| argument.to_vec()).collect();
    Progress::Gathering(Gather { request, merge })
}

/// Whether this is the form of a command that succeeds if its change was already made.
fn is_idempotent(args: &Args<'_>) -> bool {
    args.command().ends_with("ifnx") || args.command().ends_with("ifx")
}

/// Counts a change to the definitions, and propagates the request under `name`.
fn propagate_as(cx: &mut Context, name: &str, args: Args<'_>) {
    cx.db.count_changes(1);
    cx.effects.command(name).args(&args.request()[1..]);
}

/// The index with this name or alias, if the caller may read it.
pub(crate) fn find(cx: &mut Context, name: &[u8]) -> Result<IndexId, Error> {
    let search = cx.states.get::<Search>();
    let id = search.find(name).ok_or_else(|| IndexError::NoSuchIndex(name.to_vec()))?;
    search[id].schema().check_access(cx.caller, Access::Read)?;
    Ok(id)
}

/// As [`find`], for an index whose documents are about to be read.
pub(crate) fn open(cx: &mut Context, name: &[u8]) -> Result<IndexId, Error> {
    let id = find(cx, name)?;
    cx.states.get::<Search>().open(name, cx.db)?;
    Ok(id)
}

/// A name as a simple string, as Redis sends it, with its line breaks spelled out.
fn word(name: impl AsRef<[u8]>) -> Value {
    let spelled = name.as_ref().iter().flat_map(|byte| match byte {
        b'\r' => b"\\r",
        b'\n' => b"\\n",
        _ => std::slice::from_ref(byte),
    });
    Value::Status(spelled.copied().collect())
}
