//! Slots: their keys, and giving them to nodes.

use std::ops::RangeInclusive;

use ruddle_cluster::{Cluster, Refusal, Slot, SlotChange, SlotStep};

use super::{change, slot};
use crate::clients::ClientFlags;
use crate::prelude::*;

command! {
    name: "cluster|keyslot", arity: 3, flags: [LOADING, STALE], acl: [],
    syntax: "key",
    summary: "Gives the slot of a key.",
    run: key_slot,
}

fn key_slot(cx: &mut Engine, mut args: Args) -> Outcome {
    cx.member()?;
    cx.reply.count(Slot::of(args.key()?).index());
    Ok(())
}

command! {
    name: "cluster|countkeysinslot", arity: 3, flags: [STALE], acl: [],
    syntax: "slot",
    summary: "Counts the keys that this node has in a slot.",
    run: count_keys,
}

fn count_keys(cx: &mut Engine, mut args: Args) -> Outcome {
    cx.member()?;
    let slot = Slot::new(args.integer()?).ok_or(Error::InvalidSlot)?;
    let database = cx.db.current();
    cx.reply.count(if database.hides(slot) { 0 } else { database.slot(slot).len() });
    Ok(())
}

command! {
    name: "cluster|getkeysinslot", arity: 4, flags: [STALE], acl: [], tips: ["nondeterministic_output"],
    syntax: "slot count",
    summary: "Lists some keys that this node has in a slot.",
    run: get_keys,
}

fn get_keys(cx: &mut Engine, mut args: Args) -> Outcome {
    cx.member()?;
    let (Some(slot), Ok(most)) = (Slot::new(args.integer()?), usize::try_from(args.integer()?))
    else {
        return Err(Error::InvalidSlotOrCount);
    };
    let most = if cx.db.current().hides(slot) { 0 } else { most };
    let (visible, db) = (cx.clients[cx.caller].visible_keys(), cx.db.selected());
    let keys = cx.db.current().slot(slot).iter().map(|entry| entry.key());
    let shown = keys.filter(|key| visible.as_ref().is_none_or(|visible| visible.contains(db, key)));
    cx.reply.bulks(shown.take(most).collect::<Vec<_>>());
    Ok(())
}

command! {
    name: "cluster|addslots", arity: -3, flags: [ADMIN, STALE, NO_ASYNC_LOADING], acl: [],
    syntax: "slot [slot ...]",
    summary: "Gives this node some slots that have no owner.",
    run: |cx, args| assign(cx, args, singles, Cluster::add_slots),
}

command! {
    name: "cluster|addslotsrange", arity: -4, flags: [ADMIN, STALE, NO_ASYNC_LOADING], acl: [],
    syntax: "start-slot end-slot [start-slot end-slot ...]",
    summary: "Gives this node some ranges of slots that have no owner.",
    run: |cx, args| assign(cx, args, ranges, Cluster::add_slots),
}

command! {
    name: "cluster|delslots", arity: -3, flags: [ADMIN, STALE, NO_ASYNC_LOADING], acl: [],
    syntax: "slot [slot ...]",
    summary: "Forgets who owns some slots.",
    run: |cx, args| assign(cx, args, singles, Cluster::delete_slots),
}

command! {
    name: "cluster|delslotsrange", arity: -4, flags: [ADMIN, STALE, NO_ASYNC_LOADING], acl: [],
    syntax: "start-slot end-slot [start-slot end-slot ...]",
    summary: "Forgets who owns some ranges of slots.",
    run: |cx, args| assign(cx, args, ranges, Cluster::delete_slots),
}

fn assign(
    cx: &mut Engine,
    args: Args,
    read: fn(Args) -> Result<Vec<Slot>, Error>,
    apply: fn(&mut Cluster, Vec<Slot>) -> Result<(), Refusal>,
) -> Outcome {
    cx.member()?;
    let slots = read(args)?;
    cx.trim_now(&slots.iter().copied().collect());
    change(cx, |cluster| apply(cluster, slots))
}

fn singles(args: Args) -> Result<Vec<Slot>, Error> {
    args.rest().iter().map(|text| slot(text)).collect()
}

/// One slot more than there are is enough to be refused as a repeat.
fn ranges(args: Args) -> Result<Vec<Slot>, Error> {
    let ranges = args.pairs()?.iter().map(|[first, last]| range(first, last, "start"));
    let numbers = ranges.collect::<Result<Vec<_>, _>>()?.into_iter().flatten();
    Ok(numbers.filter_map(Slot::new).take(Slot::COUNT + 1).collect())
}

/// `word` opens the error for a range that runs backwards.
pub(super) fn range(
    first: &[u8],
    last: &[u8],
    word: &'static str,
) -> Result<RangeInclusive<usize>, Error> {
    match (slot(first)?.index(), slot(last)?.index()) {
        (first, last) if first > last => Err(Error::BackwardSlotRange(word, first, last)),
        (first, last) => Ok(first..=last),
    }
}

command! {
    name: "cluster|flushslots", arity: 2, flags: [ADMIN, STALE, NO_ASYNC_LOADING], acl: [],
    syntax: "",
    summary: "Gives up all slots of this node, which must have no keys.",
    run: flush_slots,
}

fn flush_slots(cx: &mut Engine, _: Args) -> Outcome {
    cx.member()?;
    if !cx.db.current().is_empty() {
        return Err(Error::FlushSlotsWithKeys);
    }
    change(cx, |cluster| {
        cluster.flush_slots();
        Ok(())
    })
}

command! {
    name: "cluster|setslot", arity: -4, flags: [ADMIN, STALE, NO_ASYNC_LOADING], acl: [],
    syntax: "slot <IMPORTING node-id | MIGRATING node-id | NODE node-id | STABLE>",
    summary: "Takes a step in moving a slot from one node to another.",
    run: set_slot,
}

fn set_slot(cx: &mut Engine, args: Args) -> Outcome {
    if cx.client().flags.contains(ClientFlags::PRIMARY) {
        apply_slot_step(cx, args.rest())?;
        cx.reply.ok();
        return Ok(());
    }
    if cx.member()?.view.myself().is_replica() {
        return Err(refused(Refusal::SetSlotOnReplica));
    }
    let (slot, step) = read_step(args.rest())?;
    // The keys that a replica has kept would not be counted, and so be left behind.
    if matches!(step, SlotChange::Owner(_)) && cx.member()?.view.awaits_replicas() {
        return Err(Error::ClusterDown);
    }
    cx.trim_now(&[slot].into_iter().collect());
    let keys = cx.db.current().slot(slot).len();
    change(cx, |cluster| cluster.set_slot(slot, step, keys))
}

fn read_step<'a>(argv: &[&'a [u8]]) -> Result<(Slot, SlotChange<'a>), Error> {
    let [number, action, rest @ ..] = argv else { return Err(Error::InvalidSetSlot) };
    let slot = slot(number)?;
    match (&*action.to_ascii_uppercase(), rest) {
        (b"MIGRATING", [name]) => Ok((slot, SlotChange::Migrating(name))),
        (b"IMPORTING", [name]) => Ok((slot, SlotChange::Importing(name))),
        (b"NODE", [name]) => Ok((slot, SlotChange::Owner(name))),
        (b"STABLE", []) => Ok((slot, SlotChange::Stable)),
        _ => Err(Error::InvalidSetSlot),
    }
}

/// Takes the arguments of a `CLUSTER SETSLOT` that the primary has run. It means nothing to a replica
/// outside the cluster.
pub(crate) fn apply_slot_step(cx: &mut Engine, argv: &[&[u8]]) -> Outcome {
    // Valkey passes on how long it waits for its replicas.
    let argv = match argv {
        [step @ .., option, _] if option.eq_ignore_ascii_case(b"timeout") => step,
        _ => argv,
    };
    let (slot, change) = read_step(argv)?;
    let step = SlotStep::of(change).ok_or(Error::InvalidSetSlot)?;
    if let Ok(member) = cx.member() {
        member.view.apply_slot_step(slot, step);
        member.migration.forget_partial_slot(slot);
    }
    Ok(())
}
