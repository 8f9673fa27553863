//! The commands on whole databases, such as FLUSHALL and SWAPDB.

use ruddle_datatypes::number::parse_integer;
use ruddle_keyspace::Flush;

use crate::monitoring::Flushed;
use crate::prelude::*;

/// Freeing this much takes about a millisecond. More is freed in the background, unless `SYNC` is given.
const LARGE_DATABASE_BYTES: usize = 4 << 20;

command! {
    name: "select", arity: 2, flags: [LOADING, STALE, FAST], acl: [CONNECTION],
    syntax: "db",
    summary: "Chooses the database that the connection works in.",
    run: select,
}

fn select(cx: &mut Engine, mut args: Args) -> Outcome {
    let index = match cx.lend(|data| data.database(&mut args)) {
        Err(Error::NoSuchDatabase) if cx.config.cluster.cluster_enabled => {
            Err(Error::NotInCluster("SELECT"))
        }
        other => other,
    }?;
    cx.compatibility.note(index.get() != 0);
    cx.select(index);
    cx.reply.ok();
    Ok(())
}

command! {
    name: "swapdb", arity: 3, flags: [WRITE, FAST], acl: [KEYSPACE, DANGEROUS],
    syntax: "db1 db2",
    summary: "Exchanges the contents of two databases.",
    run: swapdb,
}

fn swapdb(cx: &mut Engine, mut args: Args) -> Outcome {
    if cx.config.cluster.cluster_enabled {
        return Err(Error::NotInCluster("SWAPDB"));
    }
    cx.compatibility.note(true);
    let mut number = |which| {
        let number = parse_integer(args.bytes()?).and_then(|number| i32::try_from(number).ok());
        number.ok_or(Error::InvalidDatabase(which))
    };
    let (first, second) = (number("first")?, number("second")?);
    let (first, second) =
        cx.db.index(first).zip(cx.db.index(second)).ok_or(Error::NoSuchDatabase)?;
    cx.db.swap(first, second);
    cx.reply.ok();
    Ok(())
}

command! {
    name: "flushdb", arity: -1, flags: [WRITE], acl: [KEYSPACE, DANGEROUS],
    tips: ["request_policy:all_shards", "response_policy:all_succeeded"],
    syntax: "[ASYNC|SYNC]",
    summary: "Deletes every key of the database.",
    run: |cx, args| flush(cx, args, Flushed::Database(cx.db.selected())),
}

command! {
    name: "flushall", arity: -1, flags: [WRITE], acl: [KEYSPACE, DANGEROUS],
    tips: ["request_policy:all_shards", "response_policy:all_succeeded"],
    syntax: "[ASYNC|SYNC]",
    summary: "Deletes every key of every database.",
    run: flushall,
}

fn flushall(cx: &mut Engine, args: Args) -> Outcome {
    flush(cx, args, Flushed::Everything)?;
    cx.forget_saved_data();
    cx.note_flushall();
    Ok(())
}

fn flush(cx: &mut Engine, mut args: Args, what: Flushed) -> Outcome {
    let is_async = args.flag("ASYNC");
    let is_sync = !is_async && args.flag("SYNC");
    args.finish()?;
    cx.log_flush(what);
    let databases = match what {
        Flushed::Everything => cx.db.databases().map(|(index, _)| index).collect(),
        Flushed::Database(index) => vec![index],
    };
    for index in databases {
        let is_large = cx.db.database(index).heap_bytes() >= LARGE_DATABASE_BYTES;
        let is_lazy =
            is_async || !is_sync && (is_large || cx.config.memory.lazyfree_lazy_user_flush);
        cx.db.flush(index, if is_lazy { Flush::Later } else { Flush::Now });
    }
    cx.effects.verbatim(args.request());
    cx.reply.ok();
    Ok(())
}
