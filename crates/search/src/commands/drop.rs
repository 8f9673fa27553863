//! FT.DROPINDEX, and FT.DROP, which it replaces.

use ruddle_dispatch::Access;
use ruddle_dispatch::effects::Targets;
use ruddle_dispatch::prelude::*;

use super::{find, is_idempotent, on_every_shard};
use crate::Search;
use crate::error::IndexError;

command! {
    name: "ft.dropindex", arity: -2, flags: [WRITE, MODULE], acl: [DANGEROUS],
    syntax: "index [DD]",
    summary: "Drops an index, and with DD deletes its documents.",
    run_or_block: |cx, args| on_every_shard(cx, args, drop_index),
}

command! {
    name: "ft._dropindexifx", arity: -2, flags: [WRITE, MODULE], acl: [DANGEROUS],
    syntax: "index [DD]",
    summary: "Drops an index, if there is one of that name.",
    run_or_block: |cx, args| on_every_shard(cx, args, drop_index),
}

command! {
    name: "_ft._dropindexifx", arity: -2, flags: [WRITE, MODULE], acl: [DANGEROUS],
    syntax: "index [DD]",
    summary: "The form in which FT.DROPINDEX is propagated.",
    run_or_block: |cx, args| on_every_shard(cx, args, drop_index),
}

command! {
    name: "ft.drop", arity: -2, flags: [WRITE, MODULE], acl: [DANGEROUS],
    syntax: "index [KEEPDOCS]",
    summary: "Drops an index and deletes its documents. FT.DROPINDEX replaces it.",
    run_or_block: |cx, args| on_every_shard(cx, args, drop_index),
}

command! {
    name: "ft._dropifx", arity: -2, flags: [WRITE, MODULE], acl: [DANGEROUS],
    syntax: "index [KEEPDOCS]",
    summary: "Drops an index and deletes its documents, if there is one of that name.",
    run_or_block: |cx, args| on_every_shard(cx, args, drop_index),
}

fn drop_index(cx: &mut Context, mut args: Args) -> Outcome {
    if args.len() > 2 {
        return Err(args.wrong_arity());
    }
    let name = args.bytes()?;
    if cx.states.get::<Search>().find(name).is_none() {
        return if is_idempotent(&args) { Ok(()) } else { Err(IndexError::NothingToDrop.into()) };
    }
    let id = find(cx, name)?;
    let search = cx.states.get::<Search>();
    let (schema, is_old_spelling) = (search[id].schema(), !args.command().contains("dropindex"));
    let deletes = match args.option().as_deref() {
        None => is_old_spelling || schema.idle_limit_ms.is_some(),
        Some(b"DD") if !is_old_spelling => true,
        // Clients send an empty argument in place of an option that they leave out.
        Some(b"") if args.request()[2].is_empty() => {
            is_old_spelling || schema.idle_limit_ms.is_some()
        }
        Some(b"KEEPDOCS") if is_old_spelling => false,
        Some(b"_FORCEKEEPDOCS") => false,
        Some(_) => return Err(IndexError::UnknownArgument.into()),
    };
    if deletes {
        schema.check_access(cx.caller, Access::Write)?;
        let targets = Targets::all() - cx.effects.batch.muted;
        search.delete_documents(id, cx.db, cx.config, cx.effects, targets);
    }
    search.drop_index(id, cx.db, |request| {
        cx.effects.command(request[0]).args(&request[1..]);
    });
    Ok(())
}
