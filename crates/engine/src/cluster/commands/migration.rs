//! `CLUSTER MIGRATION`: starting, watching and cancelling atomic slot migrations.

use ruddle_cluster::{Operation, SlotSet, Task, TaskId};
use ruddle_resp::Writer;

use super::slot_ranges;
use crate::prelude::*;

command! {
    name: "cluster|migration", arity: -4, flags: [ADMIN, STALE, NO_ASYNC_LOADING], acl: [],
    syntax: "<IMPORT start-slot end-slot [start-slot end-slot ...] | CANCEL <ID task-id | ALL> | STATUS <ID task-id | ALL>>",
    summary: "Moves slots to this node with their keys, all at once; shows or cancels such moves.",
    run: migration,
}

fn migration(cx: &mut Engine, mut args: Args) -> Outcome {
    cx.member()?;
    if args.flag("IMPORT") {
        let slots = slot_ranges(args.pairs().map_err(|_| args.wrong_arity())?)?;
        let id = import(cx, slots, None)?;
        cx.reply.bulk(id);
    } else if args.flag("CANCEL") {
        let is_meant = selection(args)?;
        let count = cx.member()?.view.cancel_tasks("user request", is_meant);
        cx.reply.count(count);
    } else if args.flag("STATUS") {
        let is_meant = selection(args)?;
        let tasks = cx.cluster.iter().flat_map(|member| member.view.tasks());
        let tasks: Vec<_> = tasks.filter(|task| is_meant(task)).collect();
        cx.reply.array(tasks.len());
        tasks.into_iter().for_each(|task| describe(task, &mut cx.reply));
    } else {
        return Err(Error::UnknownMigrationArgument);
    }
    Ok(())
}

/// Stray keys would be mixed with those that arrive, and may have no other copy.
pub(super) fn import(cx: &mut Engine, slots: SlotSet, id: Option<TaskId>) -> Result<TaskId, Error> {
    let filled: SlotSet = cx.db.current().filled_slots().collect();
    let view = &mut cx.member()?.view;
    let strays = &(&(&filled & &slots) - view.shard_slots()) - view.foreign_slots();
    match strays.iter().find(|&slot| view.transfer(slot).is_none()) {
        Some(slot) => Err(Error::StrayKeys(slot.index())),
        None => view.import(slots, id).map_err(refused),
    }
}

/// `ID task-id` or `ALL`.
fn selection<'a>(mut args: Args<'a>) -> Result<impl Fn(&Task) -> bool + 'a, Error> {
    let id = if args.flag("ID") {
        Some(args.optional().ok_or_else(|| args.wrong_arity())?)
    } else if args.flag("ALL") {
        None
    } else {
        return Err(Error::UnknownMigrationArgument);
    };
    args.finish().map_err(|_| args.wrong_arity())?;
    Ok(move |task: &Task| id.is_none_or(|id| id == task.id.as_ref()))
}

fn describe(task: &Task, reply: &mut Writer) {
    let operation = if task.operation == Operation::Import { "import" } else { "migrate" };
    let texts = [
        ("id", task.id.to_string()),
        ("slots", task.slots.to_ranges(" ")),
        ("source", task.source.to_string()),
        ("dest", task.target.to_string()),
        ("operation", operation.into()),
        ("state", task.state.name().into()),
        ("last_error", task.last_error.clone()),
    ];
    let numbers = [
        ("retries", task.retries.into()),
        ("create_time", task.created),
        ("start_time", task.started.unwrap_or(-1)),
        ("end_time", task.ended.unwrap_or(-1)),
        ("write_pause_ms", task.write_pause_ms),
    ];
    write_fields(&texts, &numbers, reply);
}

fn write_fields(texts: &[(&str, String)], numbers: &[(&str, i64)], reply: &mut Writer) {
    reply.map(texts.len() + numbers.len());
    for (name, text) in texts {
        reply.bulk(name);
        reply.bulk(text);
    }
    for &(name, number) in numbers {
        reply.bulk(name);
        reply.integer(number);
    }
}
