//! Changing an array.

use std::num::NonZeroU64;

use ruddle_datatypes::Array;
use ruddle_dispatch::prelude::*;

use super::{Span, parse_all, parse_index, reply_index};
use crate::unsigned::parse_unsigned;

command! {
    name: "arset", arity: -4, flags: [WRITE, DENYOOM, FAST], acl: [ARRAY], keys: [at(1, RW | UPDATE)],
    syntax: "key index value [value ...]",
    summary: "Stores values in an array from an index on, and counts the indexes that were empty.",
    run: arset,
}

fn arset(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, start, values) = (args.key()?, parse_index(args.bytes()?)?, args.rest());
    let end = start.checked_add(values.len() as u64).ok_or(Error::ArrayIndexOverflow)?;
    let mut array = cx.db.write_or_create::<Array>(key)?;
    let added = (start..end).zip(values).filter(|(index, value)| array.set(*index, value)).count();
    array.commit_many(Event::ArSet, values.len());
    cx.reply.count(added);
    Ok(())
}

command! {
    name: "armset", arity: -4, flags: [WRITE, DENYOOM, FAST], acl: [ARRAY], keys: [at(1, RW | UPDATE)],
    syntax: "key index value [index value ...]",
    summary: "Stores each value at its own index of an array, and counts the indexes that were empty.",
    run: armset,
}

fn armset(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, pairs) = (args.key()?, args.pairs()?);
    let elements = parse_all(pairs, |&[index, value]| Ok((parse_index(index)?, value)))?;
    let mut array = cx.db.write_or_create::<Array>(key)?;
    let added = elements.filter(|&(index, value)| array.set(index, value)).count();
    array.commit_many(Event::ArMSet, pairs.len());
    cx.reply.count(added);
    Ok(())
}

command! {
    name: "ardel", arity: -3, flags: [WRITE, FAST], acl: [ARRAY], keys: [at(1, RW | DELETE)],
    syntax: "key index [index ...]",
    summary: "Empties indexes of an array. No other element moves.",
    run: ardel,
}

fn ardel(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, indexes) = (args.key()?, parse_all(args.rest(), |index| parse_index(index))?);
    let removed = cx.db.write::<Array>(key)?.map_or(0, |mut array| {
        let removed = indexes.filter(|&index| array.remove(index)).count();
        array.commit_many(Event::ArDel, removed);
        removed
    });
    cx.reply.count(removed);
    Ok(())
}

command! {
    name: "ardelrange", arity: -4, flags: [WRITE], acl: [ARRAY], keys: [at(1, RW | DELETE)],
    syntax: "key start end [start end ...]",
    summary: "Empties ranges of an array. No other element moves.",
    run: ardelrange,
}

fn ardelrange(cx: &mut Context, mut args: Args) -> Outcome {
    let span =
        |&[start, end]: &[&[u8]; 2]| Ok(Span::between(parse_index(start)?, parse_index(end)?));
    let (key, spans) = (args.key()?, parse_all(args.pairs()?, span)?);
    let removed = cx.db.write::<Array>(key)?.map_or(0, |mut array| {
        let removed = spans.map(|span| array.remove_range(span.indexes)).sum();
        array.commit_many(Event::ArDelRange, removed);
        removed
    });
    cx.reply.count(removed);
    Ok(())
}

command! {
    name: "arinsert", arity: -3, flags: [WRITE, DENYOOM, FAST], acl: [ARRAY], keys: [at(1, RW | UPDATE)],
    syntax: "key value [value ...]",
    summary: "Stores values at an array's cursor, which moves on, and returns the index of the last.",
    run: arinsert,
}

fn arinsert(cx: &mut Context, mut args: Args) -> Outcome {
    let mut array = cx.db.write_or_create::<Array>(args.key()?)?;
    let next_index = array.append(args.rest()).ok_or(Error::ArrayCursorOverflow)?;
    array.commit_many(Event::ArInsert, args.len());
    reply_index(cx.reply, next_index - 1);
    Ok(())
}

command! {
    name: "arring", arity: -4, flags: [WRITE, DENYOOM], acl: [ARRAY], keys: [at(1, RW | UPDATE)],
    syntax: "key size value [value ...]",
    summary: "As ARINSERT, in a ring buffer of a given size: the cursor goes round and overwrites the oldest.",
    run: arring,
}

fn arring(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, size) = (args.key()?, args.integer_or(i64::MIN..=i64::MAX, Error::InvalidRingSize)?);
    let size = NonZeroU64::new(size.max(0) as u64).ok_or(Error::RingSizeNotPositive)?;
    let mut array = cx.db.write_or_create::<Array>(key)?;
    let next_index = array.append_to_ring(size, args.rest());
    array.commit_many(Event::ArRing, args.len());
    reply_index(cx.reply, next_index - 1);
    Ok(())
}

command! {
    name: "arseek", arity: 3, flags: [WRITE, FAST], acl: [ARRAY], keys: [at(1, RW | UPDATE)],
    syntax: "key index",
    summary: "Moves an array's cursor, at which ARINSERT and ARRING write next.",
    run: arseek,
}

fn arseek(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, index) =
        (args.key()?, parse_unsigned(args.bytes()?).ok_or(Error::InvalidArrayIndex)?);
    let mut array = cx.db.write::<Array>(key)?;
    if let Some(array) = &mut array {
        array.seek(index);
        array.commit(Event::ArSeek);
    }
    cx.reply.flag(array.is_some());
    Ok(())
}
