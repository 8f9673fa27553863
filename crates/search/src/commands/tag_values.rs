//! FT.TAGVALS.

use std::collections::BTreeSet;

use ruddle_dispatch::prelude::*;
use ruddle_dispatch::{BlockingOutcome, Progress, Scope};
use ruddle_resp::{Value, Writer};

use super::{find, gather};
use crate::Search;
use crate::error::IndexError;

command! {
    name: "ft.tagvals", arity: 3, flags: [READONLY, MODULE], acl: [DANGEROUS],
    syntax: "index field",
    summary: "Returns every tag that a field has in some document.",
    run_or_block: tag_values,
}

fn tag_values<'a>(cx: &mut Context, mut args: Args<'a>) -> BlockingOutcome<'a> {
    if cx.caller.scope() == Scope::Cluster {
        return Ok(gather(args, |cx, replies| {
            let tags = replies.iter().filter_map(Value::as_slice).flatten();
            write_tags(cx.reply, BTreeSet::from_iter(tags.filter_map(Value::as_bytes)));
            Ok(())
        }));
    }
    let (name, field) = (args.bytes()?, args.bytes()?);
    find(cx, name)?;
    let index = cx.states.get::<Search>().open(name, cx.db)?;
    let field = index.schema().field(field).ok_or(IndexError::NoSuchField)?;
    let tags = index.tags(field.id).ok_or(IndexError::NotTagField)?.tags_from(b"");
    let shown = index.shown(cx.db);
    let tags = tags.filter(|(_, docs)| shown.as_ref().is_none_or(|shown| docs.iter().any(shown)));
    write_tags(cx.reply, tags.map(|(tag, _)| tag));
    Ok(Progress::Done)
}

fn write_tags<'a>(reply: &mut Writer, tags: impl IntoIterator<Item = &'a [u8]>) {
    let set = reply.defer();
    let count = tags.into_iter().map(|tag| reply.bulk(tag)).count();
    reply.finish_set(set, count);
}
