//! Questions about an array as a whole.

use ruddle_datatypes::Array;
use ruddle_datatypes::array::MAX_SLICE_LEN;
use ruddle_dispatch::prelude::*;

use super::reply_index;

command! {
    name: "arlen", arity: 2, flags: [READONLY, FAST], acl: [ARRAY], keys: [at(1, RO | ACCESS)],
    syntax: "key",
    summary: "Returns the highest index in use in an array, plus one.",
    run: arlen,
}

fn arlen(cx: &mut Context, mut args: Args) -> Outcome {
    reply_index(cx.reply, cx.db.read::<Array>(args.key()?)?.map_or(0, Array::len));
    Ok(())
}

command! {
    name: "arcount", arity: 2, flags: [READONLY, FAST], acl: [ARRAY], keys: [at(1, RO | ACCESS)],
    syntax: "key",
    summary: "Counts the elements of an array.",
    run: arcount,
}

fn arcount(cx: &mut Context, mut args: Args) -> Outcome {
    cx.reply.count(cx.db.read::<Array>(args.key()?)?.map_or(0, Array::count));
    Ok(())
}

command! {
    name: "arnext", arity: 2, flags: [READONLY, FAST], acl: [ARRAY], keys: [at(1, RO | ACCESS)],
    syntax: "key",
    summary: "Returns an array's cursor, or null if it is past the last index.",
    run: arnext,
}

fn arnext(cx: &mut Context, mut args: Args) -> Outcome {
    match cx.db.read::<Array>(args.key()?)?.map_or(0, Array::next_index) {
        u64::MAX => cx.reply.null(),
        index => reply_index(cx.reply, index),
    }
    Ok(())
}

command! {
    name: "arinfo", arity: -2, flags: [READONLY], acl: [ARRAY], keys: [at(1, RO | ACCESS)],
    syntax: "key [FULL]",
    summary: "Describes an array, and how it is stored.",
    run: arinfo,
}

fn arinfo(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, is_full) = (args.key()?, args.flag("FULL"));
    args.finish()?;
    let array = cx.db.read::<Array>(key)?.ok_or(Error::NoSuchKey)?;
    let reply = &mut *cx.reply;
    reply.map(if is_full { 12 } else { 7 });
    reply.field("count").count(array.count());
    reply_index(reply.field("len"), array.len());
    // Redis shows a cursor that is past the last index as zero.
    reply_index(reply.field("next-insert-index"), array.next_index() % u64::MAX);
    reply.field("slices").count(array.slice_count());
    reply.field("directory-size").count(array.slice_count());
    reply.field("super-dir-entries").count(0);
    reply.field("slice-size").count(MAX_SLICE_LEN);
    if is_full {
        let (mut dense, mut sparse) = (Tally::default(), Tally::default());
        for slice in array.slices() {
            let tally = if slice.is_dense { &mut dense } else { &mut sparse };
            tally.slices += 1;
            tally.elements += slice.count;
        }
        reply.field("dense-slices").count(dense.slices);
        reply.field("sparse-slices").count(sparse.slices);
        reply.field("avg-dense-size").double(dense.average());
        // A dense slice has no gaps.
        reply.field("avg-dense-fill").double(dense.slices.min(1) as f64);
        reply.field("avg-sparse-size").double(sparse.average());
    }
    Ok(())
}

#[derive(Default)]
struct Tally {
    slices: usize,
    elements: usize,
}

impl Tally {
    fn average(&self) -> f64 {
        self.elements as f64 / self.slices.max(1) as f64
    }
}
