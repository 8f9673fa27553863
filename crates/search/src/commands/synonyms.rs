//! Groups of words that match each other.

use ruddle_dispatch::prelude::*;

use super::{find, on_every_shard, propagate_as};
use crate::Search;
use crate::error::IndexError;

command! {
    name: "ft.synupdate", arity: -4, flags: [WRITE, DENYOOM, MODULE], acl: [],
    syntax: "index group [SKIPINITIALSCAN] word [word ...]",
    summary: "Adds words to a group of synonyms.",
    run_or_block: |cx, args| on_every_shard(cx, args, update),
}

command! {
    name: "_ft.synupdate", arity: -4, flags: [WRITE, DENYOOM, MODULE], acl: [],
    syntax: "index group [SKIPINITIALSCAN] word [word ...]",
    summary: "The form in which FT.SYNUPDATE is propagated.",
    run_or_block: |cx, args| on_every_shard(cx, args, update),
}

fn update(cx: &mut Context, mut args: Args) -> Outcome {
    let (id, group) = (find(cx, args.bytes()?)?, args.bytes()?);
    let (scans, search) = (!args.flag("SKIPINITIALSCAN"), cx.states.get::<Search>());
    search.change(id, |index| index.add_synonyms(group, args.rest()));
    if scans {
        search.fill(id, cx.db, cx.config);
    }
    propagate_as(cx, "_FT.SYNUPDATE", args);
    Ok(())
}

command! {
    name: "ft.syndump", arity: 2, flags: [READONLY, MODULE], acl: [],
    syntax: "index",
    summary: "Returns the words that have synonyms, each with its groups.",
    run: dump,
}

fn dump(cx: &mut Context, mut args: Args) -> Outcome {
    let id = find(cx, args.bytes()?)?;
    let words = cx.states.get::<Search>()[id].schema().synonyms.iter();
    cx.reply.map(words.len());
    for (word, terms) in words {
        cx.reply.bulk(word);
        cx.reply.bulks(terms.iter().map(|term| &term[1..]));
    }
    Ok(())
}

command! {
    name: "ft.synadd", arity: -1, flags: [WRITE, DENYOOM, MODULE], acl: [],
    syntax: "index word [word ...]",
    summary: "Fails, as it does in Redis. FT.SYNUPDATE replaces it.",
    run: |_, _| Err(IndexError::SynAddRetired.into()),
}
