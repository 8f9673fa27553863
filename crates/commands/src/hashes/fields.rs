//! Setting and deleting fields.

use ruddle_datatypes::Hash;
use ruddle_datatypes::hash::Expiry;
use ruddle_dispatch::limits;
use ruddle_dispatch::prelude::*;
use ruddle_keyspace::Write;

use super::{field_names, write, write_or_create};

command! {
    name: "hset", arity: -4, flags: [WRITE, DENYOOM, FAST], acl: [HASH],
    keys: [at(1, RW | UPDATE)], member: 2,
    syntax: "key field value [field value ...]",
    summary: "Sets fields of a hash, and counts those that are new.",
    run: hset,
}

fn hset(cx: &mut Context, args: Args) -> Outcome {
    let added = set_fields(cx, args)?;
    cx.reply.count(added);
    Ok(())
}

command! {
    name: "hmset", arity: -4, flags: [WRITE, DENYOOM, FAST], acl: [HASH],
    keys: [at(1, RW | UPDATE)], member: 2,
    syntax: "key field value [field value ...]",
    summary: "An older HSET that replies with OK.",
    run: hmset,
}

fn hmset(cx: &mut Context, args: Args) -> Outcome {
    set_fields(cx, args)?;
    cx.reply.ok();
    Ok(())
}

#[inline]
fn set_fields(cx: &mut Context, mut args: Args) -> Result<usize, Error> {
    let (key, pairs) = (args.key()?, args.pairs()?);
    let mut hash = write_or_create(cx.db, key, pairs.iter().map(|&[name, _]| name))?;
    let added = hash.insert_all(pairs, Expiry::Never, limits::hash(cx.config));
    hash.note_fields(pairs.iter().map(|&[name, _]| name));
    hash.commit_fields(Event::HSet, pairs.len());
    Ok(added)
}

command! {
    name: "hsetnx", arity: 4, flags: [WRITE, DENYOOM, FAST], acl: [HASH],
    keys: [at(1, RW | INSERT)], member: 2,
    syntax: "key field value",
    summary: "Sets a field unless the hash has it already.",
    run: hsetnx,
}

fn hsetnx(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, name, value) = (args.key()?, args.bytes()?, args.bytes()?);
    let mut hash = write_or_create(cx.db, key, [name])?;
    let is_new = !hash.contains(name);
    if is_new {
        hash.insert(name, value, limits::hash(cx.config));
        hash.note_fields([name]);
        hash.commit_fields(Event::HSet, 1);
    }
    cx.reply.flag(is_new);
    Ok(())
}

command! {
    name: "hdel", arity: -3, flags: [WRITE, FAST], acl: [HASH],
    keys: [at(1, RW | DELETE)], member: 2,
    syntax: "key field [field ...]",
    summary: "Removes fields from a hash, and counts those that it had.",
    run: hdel,
}

fn hdel(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, names) = (args.key()?, args.rest());
    let mut removed = 0;
    if let Some(mut hash) = write(cx.db, key, names)? {
        removed = names.iter().filter(|name| remove(&mut hash, name)).count();
        hash.commit_fields(Event::HDel, removed);
    }
    cx.reply.count(removed);
    Ok(())
}

/// Removes a field and notes that, if the hash has it.
#[inline]
fn remove(hash: &mut Write<Hash>, name: &[u8]) -> bool {
    let existed = hash.remove(name);
    hash.note_fields(existed.then_some(name));
    existed
}

command! {
    name: "hgetdel", arity: -5, flags: [WRITE, FAST], acl: [HASH],
    keys: [at(1, RW | ACCESS | DELETE)], member: 4,
    syntax: "key FIELDS numfields field [field ...]",
    summary: "Removes fields from a hash, and replies with what they held.",
    run: hgetdel,
}

fn hgetdel(cx: &mut Context, mut args: Args) -> Outcome {
    let key = args.key()?;
    cx.db.peek_as::<Hash>(key)?;
    let names = field_names(cx, args, Error::FieldCountNotPositive)?;
    cx.reply.array(names.len());
    let Some(mut hash) = write(cx.db, key, names)? else {
        names.iter().for_each(|_| cx.reply.null());
        return Ok(());
    };
    let mut removed = 0;
    for name in names {
        cx.reply.element_or_null(hash.get(name));
        removed += usize::from(remove(&mut hash, name));
    }
    if removed > 0 {
        hash.commit_fields(Event::HDel, removed);
        cx.effects.command("HDEL").arg(key).args(names);
    }
    Ok(())
}
