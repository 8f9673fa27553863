//! Deleting entries by ID.

use ruddle_datatypes::stream::{References, Stream, StreamId};
use ruddle_dispatch::prelude::*;

use super::{id, references_named};

/// What XDELEX and XACKDEL answer for each ID.
const NOT_FOUND: i64 = -1;
const DELETED: i64 = 1;
const STILL_NEEDED: i64 = 2;

command! {
    name: "xdel", arity: -3, flags: [WRITE, FAST], acl: [STREAM], keys: [at(1, RW | DELETE)],
    syntax: "key id [id ...]",
    summary: "Deletes entries of a stream.",
    run: xdel,
}

fn xdel(cx: &mut Context, mut args: Args) -> Outcome {
    let mut deleted = 0;
    if let Some(mut stream) = cx.db.write::<Stream>(args.key()?)? {
        deleted = id::all_exact(args.rest())?.filter(|&id| stream.remove(id)).count();
        stream.commit_many(Event::XDel, deleted);
    }
    cx.reply.count(deleted);
    Ok(())
}

command! {
    name: "xdelex", arity: -5, flags: [WRITE, FAST], acl: [STREAM], keys: [at(1, RW | DELETE)],
    syntax: "key [KEEPREF|DELREF|ACKED] IDS numids id [id ...]",
    summary: "Deletes entries, with a say over the groups that refer to them.",
    run: xdelex,
}

fn xdelex(cx: &mut Context, mut args: Args) -> Outcome {
    let stream = cx.db.write::<Stream>(args.key()?)?;
    let (references, ids) = parse_options(args)?;
    cx.reply.array(ids.len());
    let Some(mut stream) = stream else {
        ids.iter().for_each(|_| cx.reply.integer(NOT_FOUND));
        return Ok(());
    };
    let (mut deleted, mut only_released) = (0, 0);
    for id in id::all_exact(ids)? {
        let outcome = delete(&mut stream, id, references);
        deleted += usize::from(outcome == Deletion::Done);
        only_released += usize::from(outcome == Deletion::OnlyReferences);
        cx.reply.integer(match outcome {
            Deletion::Done => DELETED,
            Deletion::Refused => STILL_NEEDED,
            Deletion::OnlyReferences | Deletion::Nothing => NOT_FOUND,
        });
    }
    stream.commit_many(Event::XDel, deleted);
    stream.commit_quietly(only_released);
    Ok(())
}

command! {
    name: "xackdel", arity: -6, flags: [WRITE, FAST], acl: [STREAM], keys: [at(1, RW | UPDATE | DELETE)],
    syntax: "key group [KEEPREF|DELREF|ACKED] IDS numids id [id ...]",
    summary: "Acknowledges entries for a group and deletes them.",
    run: xackdel,
}

fn xackdel(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, group) = (args.key()?, args.bytes()?);
    let stream = cx.db.read_to_write::<Stream>(key)?;
    let (references, ids) = parse_options(args)?;
    cx.reply.array(ids.len());
    let Some(mut stream) = stream.filter(|stream| stream.group(group).is_some()) else {
        ids.iter().for_each(|_| cx.reply.integer(NOT_FOUND));
        return Ok(());
    };
    let old_len = stream.len();
    for id in id::all_exact(ids)? {
        if stream.group_mut(group).is_some_and(|mut group| group.acknowledge(id)) {
            stream.commit_quietly(1);
            let is_refused = delete(&mut stream, id, references) == Deletion::Refused;
            cx.reply.integer(if is_refused { STILL_NEEDED } else { DELETED });
        } else {
            cx.reply.integer(NOT_FOUND);
        }
    }
    if stream.len() < old_len {
        stream.announce(Event::XDel);
    }
    Ok(())
}

fn parse_options(mut args: Args<'_>) -> Result<(References, &[&[u8]]), Error> {
    let (mut references, mut ids) = (None, None);
    while let Some(option) = args.option() {
        match references_named(&option) {
            Some(named) if references.is_none() => references = Some(named),
            None if &*option == b"IDS" => {
                let count = args.integer_or(1..=i64::MAX, Error::IdCountNotPositive)?;
                ids = Some(args.take(count as usize).or(Err(Error::IdCountMismatch))?);
            }
            _ => return Err(Error::Syntax),
        }
    }
    Ok((references.unwrap_or_default(), ids.ok_or(Error::Syntax)?))
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Deletion {
    Done,
    Refused,
    /// The entry was gone already, but its ID was still pending.
    OnlyReferences,
    Nothing,
}

fn delete(stream: &mut Stream, id: StreamId, references: References) -> Deletion {
    if references == References::Respect && stream.is_needed(id) {
        return Deletion::Refused;
    }
    let was_pending = references == References::Delete && stream.acknowledge_everywhere(id);
    match (stream.remove(id), was_pending) {
        (true, _) => Deletion::Done,
        (false, true) => Deletion::OnlyReferences,
        (false, false) => Deletion::Nothing,
    }
}
