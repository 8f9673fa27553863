//! Valkey's commands for atomic slot migration. They are sent to the source, which has the target import.

use ruddle_cluster::{NodeId, Operation, Slot, SlotSet, State, Task};
use ruddle_resp::Writer;

use super::slot;
use crate::prelude::*;

command! {
    name: "cluster|migrateslots", arity: -4, flags: [ADMIN, STALE, NO_ASYNC_LOADING], acl: [],
    syntax: "SLOTSRANGE start-slot end-slot [start-slot end-slot ...] NODE node-id [SLOTSRANGE ...]",
    summary: "Moves slots of this node to other Ruddle nodes with their keys, each list all at once.",
    run: migrate_slots,
}

fn migrate_slots(cx: &mut Engine, mut args: Args) -> Outcome {
    cx.member()?;
    let mut exports = Vec::new();
    while !args.is_empty() {
        if !args.flag("SLOTSRANGE") {
            return Err(Error::Syntax);
        }
        let slots = ranges_before_node(&mut args)?;
        let name = args.bytes()?;
        let target = NodeId::parse(name).ok_or_else(|| Error::InvalidNodeName(name.to_vec()))?;
        exports.push((slots, target));
        // One more than there are slots is enough to be refused as a repeat.
        if exports.len() > Slot::COUNT {
            break;
        }
    }
    cx.member()?.view.queue_exports(exports).map_err(refused)?;
    cx.reply.ok();
    Ok(())
}

fn ranges_before_node(args: &mut Args) -> Result<SlotSet, Error> {
    let (mut slots, mut ranges) = (SlotSet::EMPTY, Vec::new());
    while ranges.is_empty() || !args.flag("NODE") {
        let (first, last) = (slot(args.bytes()?)?.index(), slot(args.bytes()?)?.index());
        if first > last {
            return Err(Error::BackwardMigrationRange(first, last));
        }
        if !(first..=last).filter_map(Slot::new).all(|slot| slots.insert(slot))
            && let Some((start, end)) =
                ranges.iter().find(|&&(start, end)| start <= last && first <= end)
        {
            return Err(Error::MigrationRangesOverlap(
                format!("{first}-{last}"),
                format!("{start}-{end}"),
            ));
        }
        ranges.push((first, last));
    }
    Ok(slots)
}

command! {
    name: "cluster|getslotmigrations", arity: 2, flags: [ADMIN, STALE, NO_ASYNC_LOADING], acl: [],
    syntax: "",
    summary: "Lists this node's atomic slot migrations, as Valkey does.",
    run: get_slot_migrations,
}

fn get_slot_migrations(cx: &mut Engine, _: Args) -> Outcome {
    cx.member()?;
    let unsent_bytes = cx.export_buffer_bytes();
    let tasks: Vec<_> = cx.cluster.iter().flat_map(|member| member.view.tasks()).collect();
    cx.reply.array(tasks.len());
    for task in tasks {
        let is_running = task.started.is_some() && task.ended.is_none();
        describe(task, if is_running { unsent_bytes } else { 0 }, &mut cx.reply);
    }
    Ok(())
}

fn describe(task: &Task, unsent_bytes: usize, reply: &mut Writer) {
    let operation = if task.operation == Operation::Import { "IMPORT" } else { "EXPORT" };
    let state = match task.state {
        State::Completed => "success",
        State::Canceled => "cancelled",
        state => state.name(),
    };
    reply.map(12);
    reply.bulk("name");
    reply.bulk(task.id);
    let (slots, target, source) =
        (task.slots.to_ranges(" "), task.target.to_string(), task.source.to_string());
    for word in [
        "operation",
        operation,
        "slot_ranges",
        &slots,
        "target_node",
        &target,
        "source_node",
        &source,
    ] {
        reply.bulk(word);
    }
    let times = [
        ("create_time", task.created),
        ("last_update_time", task.updated),
        ("last_ack_time", task.heard),
    ];
    for (name, time_ms) in times {
        reply.bulk(name);
        reply.integer(time_ms / 1000);
    }
    ["state", state, "message", &task.last_error].into_iter().for_each(|word| reply.bulk(word));
    // There is no fork to copy pages for.
    for (name, bytes) in [("cow_size", 0), ("remaining_repl_size", unsent_bytes)] {
        reply.bulk(name);
        reply.count(bytes);
    }
}

command! {
    name: "cluster|cancelslotmigrations", arity: 2, flags: [ADMIN, STALE, NO_ASYNC_LOADING], acl: [],
    syntax: "",
    summary: "Cancels the atomic migrations of this node's slots to others.",
    run: cancel_slot_migrations,
}

fn cancel_slot_migrations(cx: &mut Engine, _: Args) -> Outcome {
    let is_export = |task: &Task| task.operation == Operation::Export;
    if cx.member()?.view.cancel_tasks("user request", is_export) == 0 {
        return Err(Error::NoMigrations);
    }
    cx.reply.ok();
    Ok(())
}
