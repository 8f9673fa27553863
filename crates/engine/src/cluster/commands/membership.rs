//! Joining and leaving a cluster, and changing roles in it.

use ruddle_cluster::{Failover, Reset};
use ruddle_datatypes::number::parse_integer;
use ruddle_keyspace::Flush;

use super::{change, commit};
use crate::prelude::*;

command! {
    name: "cluster|meet", arity: -4, flags: [ADMIN, STALE, NO_ASYNC_LOADING], acl: [],
    syntax: "ip port [cluster-bus-port]",
    summary: "Joins the cluster of another node.",
    run: meet,
}

fn meet(cx: &mut Engine, args: Args) -> Outcome {
    cx.member()?;
    let (ip, port_text, bus_port) = match *args.rest() {
        [ip, port] => (ip, port, None),
        [ip, port, bus_port] => (ip, port, Some(bus_port)),
        _ => return Err(args.wrong_subcommand_use()),
    };
    let number = |text: &[u8], which| {
        parse_integer(text).ok_or_else(|| Error::InvalidPort(which, text.into()))
    };
    let port = number(port_text, "base")?;
    let bus_port = bus_port.map_or(Ok(port.saturating_add(10_000)), |text| number(text, "bus"))?;
    let valid = |port: i64| u16::try_from(port).ok().filter(|&port| port != 0);
    let (Ok(parsed), Some(port), Some(bus_port)) =
        (String::from_utf8_lossy(ip).parse(), valid(port), valid(bus_port))
    else {
        return Err(Error::InvalidNodeAddress(ip.into(), port_text.into()));
    };
    change(cx, |cluster| {
        cluster.meet(parsed, port, bus_port);
        Ok(())
    })
}

command! {
    name: "cluster|forget", arity: 3, flags: [ADMIN, STALE, NO_ASYNC_LOADING], acl: [],
    syntax: "node-id",
    summary: "Removes a node from the cluster.",
    run: |cx, args| change(cx, |cluster| cluster.forget(args.rest()[0])),
}

command! {
    name: "cluster|replicate", arity: 3, flags: [ADMIN, STALE, NO_ASYNC_LOADING], acl: [],
    syntax: "node-id",
    summary: "Makes this node a replica of another.",
    run: replicate,
}

fn replicate(cx: &mut Engine, mut args: Args) -> Outcome {
    let (name, keys) = (args.bytes()?, cx.db.current().len());
    let is_same = cx.member()?.view.myself().primary().is_some_and(|id| id.as_ref() == name);
    change(cx, |cluster| cluster.replicate(name, keys))?;
    // As `REPLICAOF` does outside a cluster, this mends a replica that has diverged.
    if is_same {
        cx.drive(|node, now| node.resync(now));
    }
    Ok(())
}

command! {
    name: "cluster|failover", arity: -2, flags: [ADMIN, STALE, NO_ASYNC_LOADING], acl: [],
    syntax: "[FORCE | TAKEOVER]",
    summary: "Makes this replica take the place of its primary.",
    run: failover,
}

fn failover(cx: &mut Engine, args: Args) -> Outcome {
    cx.member()?;
    let how = match sole_option(args)?.as_deref() {
        None => Failover::Agreed,
        Some(b"FORCE") => Failover::Force,
        Some(b"TAKEOVER") => Failover::Takeover,
        Some(_) => return Err(Error::Syntax),
    };
    change(cx, |cluster| cluster.fail_over(how))
}

fn sole_option(mut args: Args) -> Result<Option<ruddle_dispatch::Keyword>, Error> {
    let option = args.option();
    if args.is_empty() { Ok(option) } else { Err(args.wrong_subcommand_use()) }
}

command! {
    name: "cluster|reset", arity: -2, flags: [ADMIN, NOSCRIPT, STALE], acl: [],
    syntax: "[HARD | SOFT]",
    summary: "Leaves the cluster. HARD also takes a new id.",
    run: reset,
}

fn reset(cx: &mut Engine, args: Args) -> Outcome {
    let is_replica = cx.member()?.view.myself().is_replica();
    let reset = match sole_option(args)?.as_deref() {
        None | Some(b"SOFT") => Reset::Soft,
        Some(b"HARD") => Reset::Hard,
        Some(_) => return Err(Error::Syntax),
    };
    if !is_replica && !cx.db.current().is_empty() {
        return Err(Error::ResetWithKeys);
    }
    let outcome = change(cx, |cluster| {
        cluster.reset(reset);
        Ok(())
    });
    if is_replica {
        cx.drive(|node, _| node.forget_history());
        cx.db.flush(cx.db.selected(), Flush::Later);
        cx.effects.command("FLUSHALL");
    }
    outcome
}

command! {
    name: "cluster|set-config-epoch", arity: 3, flags: [ADMIN, STALE, NO_ASYNC_LOADING], acl: [],
    syntax: "config-epoch",
    summary: "Gives a new node its first epoch.",
    run: set_config_epoch,
}

fn set_config_epoch(cx: &mut Engine, mut args: Args) -> Outcome {
    cx.member()?;
    let epoch = args.integer()?;
    let epoch = u64::try_from(epoch).map_err(|_| Error::InvalidEpoch(epoch))?;
    change(cx, |cluster| cluster.set_epoch(epoch))
}

command! {
    name: "cluster|bumpepoch", arity: 2, flags: [ADMIN, STALE, NO_ASYNC_LOADING], acl: [],
    tips: ["nondeterministic_output"],
    syntax: "",
    summary: "Takes the latest epoch without a vote, so that this node's claims win.",
    run: bump_epoch,
}

fn bump_epoch(cx: &mut Engine, _: Args) -> Outcome {
    let view = &mut cx.member()?.view;
    let outcome = if view.bump_epoch() { "BUMPED" } else { "STILL" };
    let status = format!("{outcome} {}", view.myself().epoch());
    commit(cx)?;
    cx.reply.status(status);
    Ok(())
}

command! {
    name: "cluster|saveconfig", arity: 2, flags: [ADMIN, STALE, NO_ASYNC_LOADING], acl: [],
    syntax: "",
    summary: "Writes the node's file now.",
    run: save_config,
}

fn save_config(cx: &mut Engine, _: Args) -> Outcome {
    let member = cx.member()?;
    member.store.save(&mut member.view).map_err(|error| Error::NodesNotSaved(error.to_string()))?;
    cx.reply.ok();
    Ok(())
}
