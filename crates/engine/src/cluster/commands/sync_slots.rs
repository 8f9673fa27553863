//! `CLUSTER SYNCSLOTS`: what the two ends of a slot migration say to each other, and what Redis and Valkey
//! tell their replicas of one.

use ruddle_cluster::{CAPABILITY, INTERNAL_USER, NodeId, SlotSet, TaskId};

use super::migration::import;
use super::slot_ranges;
use crate::engine::Nesting;
use crate::prelude::*;

command! {
    name: "cluster|syncslots", arity: -3, flags: [ADMIN, STALE, NO_ASYNC_LOADING], acl: [],
    tips: ["nondeterministic_output"],
    syntax: "CONF|SYNC|RDBCHANNEL|SNAPSHOT-EOF|STREAM-EOF|ACK|FAIL [argument ...]",
    summary: "Takes a step of an atomic slot migration. Only nodes send it.",
    run: sync_slots,
}

fn sync_slots(cx: &mut Engine, mut args: Args) -> Outcome {
    if cx.is_replaying() {
        // The keys come and go by commands of their own, and the bus tells who owns the slots.
        if args.flag("CONF") && args.flag("ASM-TASK") {
            cx.apply_redis_task(args.bytes()?);
        }
        cx.reply.ok();
        return Ok(());
    }
    admit_node(cx, args.rest())?;
    if cx.nesting != Nesting::None {
        return Err(Error::SyncSlotsOutOfTurn);
    }
    let step = args.keyword()?;
    if &*step != b"ACK" && cx.is_export_channel() {
        return Err(Error::SyncSlotsOutOfTurn);
    }
    match &*step {
        b"CONF" => configure(cx, args)?,
        b"SYNC" => return sync(cx, args),
        b"RDBCHANNEL" => {
            let id = task_id(&mut args)?;
            args.finish()?;
            cx.member()?.view.snapshot_requested(id).map_err(refused)?;
            cx.await_export_snapshot();
        }
        b"ACK" => {
            let (state, applied) = (args.bytes()?, args.integer_in(0..=i64::MAX)?);
            cx.export_acknowledged(state, applied.unsigned_abs());
        }
        // Ruddle's own: a source that was sent `CLUSTER MIGRATESLOTS` passes it on.
        b"IMPORT" => {
            let (id, slots) = task(args)?;
            import(cx, slots, Some(id))?;
        }
        _ => return Err(Error::Syntax),
    }
    cx.reply.ok();
    Ok(())
}

/// A Redis node has logged in as one. A Ruddle node says that it is one, which its user must allow.
fn admit_node(cx: &mut Engine, argv: &[&[u8]]) -> Outcome {
    cx.member()?;
    let is_ruddle = argv == [&b"CONF"[..], b"CAPA", CAPABILITY.as_bytes()];
    let is_node = is_ruddle || cx.client().username() == INTERNAL_USER;
    let peers = &mut cx.cluster.as_mut().ok_or(Error::ClusterDisabled)?.migration.peers;
    if !peers.contains_key(&cx.caller) {
        if !is_node {
            return Err(Error::SyncSlotsFromClient);
        }
        peers.retain(|&id, _| cx.clients.get(id).is_some());
        peers.insert(cx.caller, None);
    }
    Ok(())
}

fn configure(cx: &mut Engine, args: Args) -> Outcome {
    let (caller, member) = (cx.caller, cx.member()?);
    for [name, value] in args.pairs().map_err(|_| Error::Syntax)? {
        match &*name.to_ascii_uppercase() {
            b"CAPA" => {}
            b"NODE-ID" if value.len() != NodeId::LEN => {
                return Err(Error::InvalidNodeIdLength(value.len()));
            }
            b"NODE-ID" => {
                let node = member
                    .view
                    .named(value)
                    .map_err(|_| Error::NodeNotInCluster(value.to_vec()))?;
                member.migration.peers.insert(caller, Some(node.id()));
            }
            _ => return Err(Error::UnknownSyncSlotsOption(name.to_vec())),
        }
    }
    Ok(())
}

fn sync(cx: &mut Engine, args: Args) -> Outcome {
    let ((id, slots), caller) = (task(args)?, cx.caller);
    if cx.cluster_awaits_replicas() {
        return Err(Error::ClusterDown);
    }
    let member = cx.member()?;
    let target = member.migration.peers.get(&caller).copied().flatten();
    let target = target.ok_or(Error::SyncSlotsOutOfTurn)?;
    member.view.export(id, target, slots.clone()).map_err(refused)?;
    // What is left of an earlier task goes first.
    cx.flush_cluster();
    cx.start_export(slots);
    Ok(())
}

fn task_id(args: &mut Args) -> Result<TaskId, Error> {
    TaskId::parse(args.bytes()?).ok_or(Error::InvalidTaskId)
}

/// `task-id first last [first last ...]`
fn task(mut args: Args) -> Result<(TaskId, SlotSet), Error> {
    let id = task_id(&mut args)?;
    let pairs = args.pairs().ok().filter(|pairs| !pairs.is_empty());
    Ok((id, slot_ranges(pairs.ok_or(Error::Syntax)?)?))
}
