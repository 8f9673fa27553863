//! The commands on documents from before indexes followed their keys. All but FT.ADD still work.

use ruddle_dispatch::prelude::*;
use ruddle_dispatch::{BlockingOutcome, Progress, Scope};
use ruddle_resp::Value;

use super::{find, gather, open};
use crate::Search;
use crate::document::Document;

ruddle_dispatch::errors! {
    enum DocumentError;
    Replaced(command: String) => "ERR ", command, " is not supported. Use HSET, which updates the indexes";
}

command! {
    name: "ft.get", arity: 3, flags: [READONLY, MODULE], acl: [], keys: [at(2, RO | ACCESS)],
    syntax: "index key",
    summary: "Returns the fields of an indexed hash. HGETALL replaces it.",
    run: |cx, mut args| write_documents(cx, args.bytes()?, args.rest()),
}

command! {
    name: "ft.mget", arity: -3, flags: [READONLY, MODULE], acl: [],
    syntax: "index key [key ...]",
    summary: "Returns the fields of indexed hashes. HGETALL replaces it.",
    run_or_block: get_many,
}

fn get_many<'a>(cx: &mut Context, mut args: Args<'a>) -> BlockingOutcome<'a> {
    let (name, keys) = (args.bytes()?, args.rest());
    let count = keys.len();
    if cx.caller.scope() == Scope::Cluster {
        return Ok(gather(args, move |cx, replies| {
            cx.reply.array(count);
            for at in 0..count {
                let mut answers = replies.iter().filter_map(|reply| reply.as_slice()?.get(at));
                cx.reply.value(answers.find(|answer| !answer.is_null()).unwrap_or(&Value::Null));
            }
            Ok(())
        }));
    }
    cx.reply.array(count);
    write_documents(cx, name, keys).map(|()| Progress::Done)
}

fn write_documents(cx: &mut Context, name: &[u8], keys: &[&[u8]]) -> Outcome {
    let id = open(cx, name)?;
    let index = &cx.states.get::<Search>()[id];
    let is_shown = index.shown(cx.db);
    for key in keys {
        let doc =
            index.find(key).filter(|&doc| is_shown.as_ref().is_none_or(|is_shown| is_shown(doc)));
        let Some(document) = doc.and_then(|_| Document::open(cx.db, key, index.schema().source))
        else {
            cx.reply.null();
            continue;
        };
        cx.reply.array(2 * document.fields().count());
        document.fields().flat_map(<[_; 2]>::from).for_each(|element| cx.reply.element(element));
    }
    Ok(())
}

command! {
    name: "ft.add", arity: -3, flags: [WRITE, DENYOOM, MODULE], acl: [], keys: [at(2, RW | UPDATE)],
    syntax: "",
    summary: "Is refused: HSET replaces it.",
    run: |_, args| refuse(args),
}

command! {
    name: "ft.safeadd", arity: -3, flags: [WRITE, DENYOOM, MODULE], acl: [], keys: [at(2, RW | UPDATE)],
    syntax: "",
    summary: "Is refused: HSET replaces it.",
    run: |_, args| refuse(args),
}

command! {
    name: "ft.del", arity: -3, flags: [WRITE, MODULE], acl: [], keys: [at(2, RM | DELETE)],
    syntax: "index key [DD]",
    summary: "Deletes a key. DEL replaces it.",
    run: delete,
}

fn delete(cx: &mut Context, mut args: Args) -> Outcome {
    let (name, key) = (args.bytes()?, args.key()?);
    if args.len() > 1 {
        return Err(args.wrong_arity());
    }
    find(cx, name)?;
    let was_there = cx.db.remove(key);
    if was_there {
        cx.effects.command("DEL").arg(key);
    }
    cx.reply.flag(was_there);
    Ok(())
}

fn refuse(args: Args) -> Outcome {
    Err(Error::OfModule(DocumentError::Replaced(args.command().to_uppercase()).text()))
}
