//! Parts of a string.

use ruddle_dispatch::prelude::*;
use ruddle_keyspace::RawString;

/// The length of a string that is about to be written to.
fn length_of(cx: &Context, key: &[u8]) -> Result<Option<usize>, Error> {
    Ok(cx.db.peek(key).map(|entry| entry.string()).transpose()?.map(|string| string.text().len()))
}

command! {
    name: "strlen", arity: 2, flags: [READONLY, FAST], acl: [STRING], keys: [at(1, RO)],
    syntax: "key",
    summary: "Returns the length of a string in bytes.",
    run: strlen,
}

fn strlen(cx: &mut Context, mut args: Args) -> Outcome {
    cx.reply.count(cx.db.read_string(args.key()?)?.map_or(0, |string| string.text().len()));
    Ok(())
}

command! {
    name: "append", arity: 3, flags: [WRITE, DENYOOM, FAST], acl: [STRING], keys: [at(1, RW | INSERT)],
    syntax: "key value",
    summary: "Adds bytes to the end of a string.",
    run: append,
}

fn append(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, tail) = (args.key()?, args.bytes()?);
    let Some(length) = length_of(cx, key)? else {
        cx.db.open(key).set_string(tail, None, Event::Append);
        cx.reply.count(tail.len());
        return Ok(());
    };
    cx.check_string_length(length + tail.len())?;
    let mut string = cx.db.write_or_create::<RawString>(key)?;
    string.append(tail);
    string.commit(Event::Append);
    cx.reply.count(string.len());
    Ok(())
}

command! {
    name: "setrange", arity: 4, flags: [WRITE, DENYOOM], acl: [STRING], keys: [at(1, RW | UPDATE)],
    syntax: "key offset value",
    summary: "Writes bytes into a string at an offset, padding with zeroes up to it.",
    run: setrange,
}

fn setrange(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, offset, patch) = (args.key()?, args.integer()?, args.bytes()?);
    let offset = usize::try_from(offset).map_err(|_| Error::OffsetOutOfRange)?;
    let length = length_of(cx, key)?.unwrap_or(0);
    if patch.is_empty() {
        cx.reply.count(length);
        return Ok(());
    }
    let end = offset.saturating_add(patch.len());
    cx.check_string_length(end)?;
    let mut string = cx.db.write_or_create::<RawString>(key)?;
    string.range_mut(offset..end).copy_from_slice(patch);
    string.commit(Event::SetRange);
    cx.reply.count(string.len());
    Ok(())
}

command! {
    name: "getrange", arity: 4, flags: [READONLY], acl: [STRING], keys: [at(1, RO | ACCESS)],
    syntax: "key start end",
    summary: "Reads the bytes of a string between two offsets.",
    run: getrange,
}

command! {
    name: "substr", arity: 4, flags: [READONLY], acl: [STRING], keys: [at(1, RO | ACCESS)],
    syntax: "key start end",
    summary: "The older name of GETRANGE.",
    run: getrange,
}

fn getrange(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, start, end) = (args.key()?, args.integer()?, args.integer()?);
    let text = cx.db.read_string(key)?.map(|string| string.text());
    let text = text.as_deref().unwrap_or_default();
    // An offset from the end that overshoots means the first byte, unless both do so in the wrong order.
    let resolve = |offset: i64| if offset < 0 { (offset + text.len() as i64).max(0) } else { offset } as usize;
    let is_backwards = end < start && start < 0;
    let part = text.get(resolve(start)..text.len().min(resolve(end) + 1)).filter(|_| !is_backwards);
    cx.reply.bulk(part.unwrap_or_default());
    Ok(())
}
