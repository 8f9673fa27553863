//! The SENTINEL subcommands that report what a sentinel knows.

use std::collections::BTreeSet;

use ruddle_resp::Writer;
use ruddle_sentinel::{Fields, Sentinel};

use super::machine;
use crate::prelude::*;

fn write_fields(reply: &mut Writer, Fields(fields): &Fields) {
    reply.map(fields.len());
    fields.iter().for_each(|(name, value)| reply.field(name).bulk(value));
}

fn write_list(reply: &mut Writer, instances: &[Fields]) -> Outcome {
    reply.array(instances.len());
    instances.iter().for_each(|fields| write_fields(reply, fields));
    Ok(())
}

/// The sentinel and the reply, for writing what is borrowed from the one to the other.
fn machine_and_reply(cx: &mut Engine) -> (&Sentinel, &mut Writer) {
    machine(cx);
    (&cx.sentinel.as_ref().expect("the server is a sentinel").machine, &mut cx.reply)
}

command! {
    name: "sentinel|myid", arity: 2, flags: [ADMIN], acl: [],
    syntax: "",
    summary: "Returns this sentinel's id.",
    run: myid,
}

fn myid(cx: &mut Engine, _: Args) -> Outcome {
    let (machine, reply) = machine_and_reply(cx);
    reply.bulk(machine.id());
    Ok(())
}

command! {
    name: "sentinel|get-master-addr-by-name", arity: 3, flags: [ADMIN], acl: [],
    syntax: "name",
    summary: "Returns the host and port at which a primary now is.",
    run: primary_address,
}

fn primary_address(cx: &mut Engine, mut args: Args) -> Outcome {
    match machine(cx).primary_address(args.bytes()?) {
        Some((host, port)) => cx.reply.bulks([host, port.to_string()]),
        None => cx.reply.null_array(),
    }
    Ok(())
}

command! {
    name: "sentinel|masters", arity: 2, flags: [ADMIN], acl: [],
    syntax: "",
    summary: "Describes every primary that is watched.",
    run: primaries,
}

fn primaries(cx: &mut Engine, _: Args) -> Outcome {
    let primaries = machine(cx).primaries();
    write_list(&mut cx.reply, &primaries)
}

command! {
    name: "sentinel|master", arity: 3, flags: [ADMIN], acl: [],
    syntax: "name",
    summary: "Describes a primary.",
    run: primary,
}

fn primary(cx: &mut Engine, mut args: Args) -> Outcome {
    let fields = machine(cx).primary(args.bytes()?).map_err(refused)?;
    write_fields(&mut cx.reply, &fields);
    Ok(())
}

command! {
    name: "sentinel|replicas", arity: 3, flags: [ADMIN], acl: [],
    syntax: "name",
    summary: "Describes a primary's replicas.",
    run: replicas,
}

command! {
    name: "sentinel|slaves", arity: 3, flags: [ADMIN], acl: [],
    syntax: "name",
    summary: "The older name of SENTINEL REPLICAS.",
    run: replicas,
}

fn replicas(cx: &mut Engine, mut args: Args) -> Outcome {
    let replicas = machine(cx).replicas(args.bytes()?).map_err(refused)?;
    write_list(&mut cx.reply, &replicas)
}

command! {
    name: "sentinel|sentinels", arity: 3, flags: [ADMIN], acl: [],
    syntax: "name",
    summary: "Describes the other sentinels that watch a primary.",
    run: peers,
}

fn peers(cx: &mut Engine, mut args: Args) -> Outcome {
    let peers = machine(cx).peers(args.bytes()?).map_err(refused)?;
    write_list(&mut cx.reply, &peers)
}

command! {
    name: "sentinel|ckquorum", arity: 3, flags: [ADMIN], acl: [],
    syntax: "name",
    summary: "Checks that enough sentinels are up to fail a primary over.",
    run: check_quorum,
}

fn check_quorum(cx: &mut Engine, mut args: Args) -> Outcome {
    let usable = machine(cx).check_quorum(args.bytes()?).map_err(refused)?;
    cx.reply.status(format!(
        "OK {usable} usable Sentinels. Quorum and failover authorization can be reached"
    ));
    Ok(())
}

command! {
    name: "sentinel|info-cache", arity: -3, flags: [ADMIN], acl: [],
    syntax: "name [name ...]",
    summary: "Returns the last INFO of primaries and their replicas, each with its age.",
    run: info_cache,
}

fn info_cache(cx: &mut Engine, args: Args) -> Outcome {
    let (machine, reply) = machine_and_reply(cx);
    let names: BTreeSet<_> = args.rest().iter().collect();
    let found = names.into_iter().filter_map(|name| Some((name, machine.cached_info(name).ok()?)));
    let found: Vec<_> = found.collect();
    reply.array(2 * found.len());
    for (name, servers) in found {
        reply.bulk(name);
        reply.array(servers.len());
        for info in servers {
            reply.array(2);
            reply.integer(info.age_ms as i64);
            reply.bulk_or_null(info.text);
        }
    }
    Ok(())
}

command! {
    name: "sentinel|pending-scripts", arity: 2, flags: [ADMIN], acl: [],
    syntax: "",
    summary: "Lists the scripts that are running or waiting to.",
    run: pending_scripts,
}

fn pending_scripts(cx: &mut Engine, _: Args) -> Outcome {
    let (machine, reply) = machine_and_reply(cx);
    reply.array(machine.pending_scripts().len());
    for script in machine.pending_scripts() {
        let (state, time) = match script.pid {
            Some(_) => ("running", "run-time"),
            None => ("scheduled", "run-delay"),
        };
        reply.map(5);
        reply.field("argv").bulks(script.words);
        reply.field("flags").bulk(state);
        reply.field("pid").bulk_integer(script.pid.unwrap_or(0).into());
        reply.field(time).bulk(script.time_ms.to_string());
        reply.field("retry-num").bulk_integer(script.runs.into());
    }
    Ok(())
}
