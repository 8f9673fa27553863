//! CLUSTER, and the commands with which a client steers its own routing.

mod debug;
mod membership;
mod migration;
mod scan;
mod slot_stats;
mod slots;
mod sync_slots;
mod topology;
mod trim;
mod valkey_migration;

use ruddle_cluster::{Cluster, Refusal, Slot, SlotSet, Urgency};
use ruddle_datatypes::number::parse_integer;
use ruddle_dispatch::{container, help};

pub(crate) use self::debug::{drop_packets, kill_links};
pub(crate) use self::slots::apply_slot_step;
use crate::clients::ClientFlags;
use crate::prelude::*;

command! {
    name: "cluster", arity: -2, flags: [], acl: [],
    syntax: "subcommand [argument ...]",
    summary: "Shows and changes this node's part in a cluster.",
    run_on_data: container,
}

command! {
    name: "cluster|help", arity: 2, flags: [LOADING, STALE], acl: [],
    syntax: "",
    summary: "Lists the subcommands.",
    run: |cx, args| {
        cx.member()?;
        cx.lend(|data| help(data, args))
    },
}

command! {
    name: "asking", arity: 1, flags: [FAST], acl: [CONNECTION],
    syntax: "",
    summary: "Lets the next command use a slot that this node is importing.",
    run: |cx, _| set_flag(cx, ClientFlags::ASKING, true),
}

command! {
    name: "readonly", arity: 1, flags: [LOADING, STALE, FAST], acl: [CONNECTION],
    syntax: "",
    summary: "Lets this connection read from a replica that would redirect it.",
    run: |cx, _| set_flag(cx, ClientFlags::READONLY, true),
}

command! {
    name: "readwrite", arity: 1, flags: [LOADING, STALE, FAST], acl: [CONNECTION],
    syntax: "",
    summary: "Undoes READONLY.",
    run: |cx, _| set_flag(cx, ClientFlags::READONLY, false),
}

fn set_flag(cx: &mut Engine, flag: ClientFlags, is_set: bool) -> Outcome {
    if !(flag == ClientFlags::READONLY && (cx.client().follows_redirects || cx.quorum.is_some())) {
        cx.member()?;
    }
    cx.client_mut().flags.set(flag, is_set);
    cx.reply.ok();
    Ok(())
}

/// Changes the node's configuration, and replies OK once that is stored. If it cannot be, the change
/// stands, and reaches the disk and the other nodes when saving works again.
fn change(cx: &mut Engine, change: impl FnOnce(&mut Cluster) -> Result<(), Refusal>) -> Outcome {
    change(&mut cx.member()?.view).map_err(refused)?;
    commit(cx)?;
    cx.reply.ok();
    Ok(())
}

fn commit(cx: &mut Engine) -> Outcome {
    cx.flush_cluster();
    let member = cx.member()?;
    match member.store.fault().filter(|_| member.view.unsaved() == Some(Urgency::Now)) {
        Some(cause) => Err(Error::NodesNotSaved(cause.to_string())),
        None => Ok(()),
    }
}

fn slot(text: &[u8]) -> Result<Slot, Error> {
    parse_integer(text).and_then(Slot::new).ok_or(Error::SlotOutOfRange)
}

/// The slots of some ranges, which may not overlap.
fn slot_ranges(pairs: &[[&[u8]; 2]]) -> Result<SlotSet, Error> {
    let mut set = SlotSet::EMPTY;
    for [first, last] in pairs {
        for slot in slots::range(first, last, "start")?.filter_map(Slot::new) {
            if !set.insert(slot) {
                return Err(refused(Refusal::SlotRepeated(slot)));
            }
        }
    }
    Ok(set)
}
