//! Other names for an index.

use ruddle_dispatch::prelude::*;

use super::{find, is_idempotent, on_every_shard, propagate_as};
use crate::error::IndexError;
use crate::{IndexId, Search};

command! {
    name: "ft.aliasadd", arity: 3, flags: [WRITE, DENYOOM, MODULE], acl: [],
    syntax: "alias index",
    summary: "Gives an index another name.",
    run_or_block: |cx, args| on_every_shard(cx, args, add),
}

command! {
    name: "ft._aliasaddifnx", arity: 3, flags: [WRITE, DENYOOM, MODULE], acl: [],
    syntax: "alias index",
    summary: "Gives an index another name, unless it has that name.",
    run_or_block: |cx, args| on_every_shard(cx, args, add),
}

command! {
    name: "_ft._aliasaddifnx", arity: 3, flags: [WRITE, DENYOOM, MODULE], acl: [],
    syntax: "alias index",
    summary: "The form in which FT.ALIASADD is propagated.",
    run_or_block: |cx, args| on_every_shard(cx, args, add),
}

fn add(cx: &mut Context, mut args: Args) -> Outcome {
    let (alias, id) = (args.bytes()?, target(cx, args.bytes()?)?);
    let search = cx.states.get::<Search>();
    match search.find(alias) {
        _ if search.is_index(alias) => return Err(IndexError::AliasIsIndex.into()),
        Some(other) if other == id && is_idempotent(&args) => return Ok(()),
        Some(_) => return Err(IndexError::AliasExists.into()),
        None => search.set_alias(alias, Some(id)),
    }
    propagate_as(cx, "_FT._ALIASADDIFNX", args);
    Ok(())
}

command! {
    name: "ft.aliasupdate", arity: 3, flags: [WRITE, DENYOOM, MODULE], acl: [],
    syntax: "alias index",
    summary: "Gives an index another name, which it may take from another index.",
    run_or_block: |cx, args| on_every_shard(cx, args, update),
}

command! {
    name: "_ft.aliasupdate", arity: 3, flags: [WRITE, DENYOOM, MODULE], acl: [],
    syntax: "alias index",
    summary: "The form in which FT.ALIASUPDATE is propagated.",
    run_or_block: |cx, args| on_every_shard(cx, args, update),
}

fn update(cx: &mut Context, mut args: Args) -> Outcome {
    let (alias, id) = (args.bytes()?, target(cx, args.bytes()?)?);
    is_alias(cx, alias)?;
    cx.states.get::<Search>().set_alias(alias, Some(id));
    propagate_as(cx, "_FT.ALIASUPDATE", args);
    Ok(())
}

command! {
    name: "ft.aliasdel", arity: 2, flags: [WRITE, MODULE], acl: [],
    syntax: "alias",
    summary: "Removes an alias.",
    run_or_block: |cx, args| on_every_shard(cx, args, delete),
}

command! {
    name: "ft._aliasdelifx", arity: 2, flags: [WRITE, MODULE], acl: [],
    syntax: "alias",
    summary: "Removes an alias, if there is one of that name.",
    run_or_block: |cx, args| on_every_shard(cx, args, delete),
}

command! {
    name: "_ft._aliasdelifx", arity: 2, flags: [WRITE, MODULE], acl: [],
    syntax: "alias",
    summary: "The form in which FT.ALIASDEL is propagated.",
    run_or_block: |cx, args| on_every_shard(cx, args, delete),
}

fn delete(cx: &mut Context, mut args: Args) -> Outcome {
    let alias = args.bytes()?;
    if !is_alias(cx, alias)? {
        return if is_idempotent(&args) { Ok(()) } else { Err(IndexError::NoSuchAlias.into()) };
    }
    cx.states.get::<Search>().set_alias(alias, None);
    propagate_as(cx, "_FT._ALIASDELIFX", args);
    Ok(())
}

/// The index that an alias is to name.
fn target(cx: &mut Context, name: &[u8]) -> Result<IndexId, Error> {
    let id = find(cx, name)?;
    if cx.states.get::<Search>().is_index(name) {
        Ok(id)
    } else {
        Err(IndexError::AliasOfAlias.into())
    }
}

/// Fails if the name is an index's own, or is that of an index that the caller may not read.
fn is_alias(cx: &mut Context, name: &[u8]) -> Result<bool, Error> {
    let search = cx.states.get::<Search>();
    match search.find(name) {
        None => Ok(false),
        Some(_) if search.is_index(name) => Err(IndexError::IndexIsNoAlias.into()),
        Some(_) => find(cx, name).map(|_| true),
    }
}
