//! Waiting until a client's writes have reached replicas or disks.

use ruddle_dispatch::Timeout;

use crate::prelude::*;
use crate::replication::Quorum;

command! {
    name: "wait", arity: 3, flags: [BLOCKING], acl: [CONNECTION],
    tips: ["request_policy:all_shards", "response_policy:agg_min"],
    syntax: "numreplicas timeout",
    summary: "Waits until some replicas have applied the connection's writes.",
    run: wait,
}

fn wait(cx: &mut Engine, mut args: Args) -> Outcome {
    if cx.shows_as_replica() {
        return Err(Error::WaitOnReplica);
    }
    let (replicas, timeout) = (args.integer()?, Timeout::millis(args.bytes()?, cx.now())?);
    cx.await_quorum(Quorum::Applied { replicas }, timeout)
}

command! {
    name: "waitaof", arity: 4, flags: [BLOCKING], acl: [CONNECTION],
    tips: ["request_policy:all_shards", "response_policy:agg_min"],
    syntax: "numlocal numreplicas timeout",
    summary: "Waits until the connection's writes are in the synced AOF here and on some replicas.",
    run: waitaof,
}

fn waitaof(cx: &mut Engine, mut args: Args) -> Outcome {
    let (is_local, replicas) = (args.integer_in(0..=1)? == 1, args.count()? as i64);
    let timeout = Timeout::millis(args.bytes()?, cx.now())?;
    if cx.shows_as_replica() {
        return Err(Error::WaitAofOnReplica);
    } else if is_local && !cx.config.aof.appendonly && !cx.is_leader() {
        return Err(Error::WaitAofWithoutAof);
    }
    cx.await_quorum(Quorum::Durable { is_local, replicas }, timeout)
}
