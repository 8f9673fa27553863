//! Removing values: `JSON.DEL` and `JSON.CLEAR`.

use std::cmp::Reverse;

use ruddle_dispatch::prelude::*;

use super::workspace::{Limits, Workspace};
use super::{next_path, write};
use crate::FamilyError::*;
use crate::store::names::Names;
use crate::store::number::Number;
use crate::store::value::Value;
use crate::store::view::Shape;
use crate::{CLEAR, DEL};

command! {
    name: "json.del", arity: -2, flags: [WRITE, MODULE], acl: [], keys: [at(1, RW | DELETE)], member: 1,
    syntax: "key [path]",
    summary: "Removes the values at a path, and the key if nothing is left.",
    run: del,
}

command! {
    name: "json.forget", arity: -2, flags: [WRITE, MODULE], acl: [], keys: [at(1, RW | DELETE)], member: 1,
    syntax: "key [path]",
    summary: "The same as JSON.DEL.",
    run: del,
}

fn del(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, text) = (args.key()?, next_path(&mut args)?);
    let (limits, Workspace { path, found, .. }) = (Limits::of(cx), cx.states.get());
    let Some(mut document) = write(cx.db, key)? else {
        cx.reply.count(0);
        return Ok(());
    };
    path.read(text)?;
    path.locate(document.root(), &mut limits.budget(document.root()), found)?;
    let doomed = found.outermost();
    // Deeper containers come first, since a removal moves only what lies within its own.
    let mut entries: Vec<_> = doomed.iter().filter_map(|location| location.split_last()).collect();
    entries.sort_unstable_by_key(|&(position, parent)| (Reverse(parent.len()), parent, position));
    for siblings in entries.chunk_by(|left, right| left.1 == right.1) {
        let positions: Vec<_> = siblings.iter().map(|(position, _)| **position).collect();
        document.update(siblings[0].1, |parent, names| remove_entries(parent, &positions, names));
    }
    cx.reply.count(doomed.len());
    if doomed.is_empty() {
        return Ok(());
    }
    if path.is_root() || document.root().container().is_some_and(|root| root.len() == 0) {
        drop(document);
        cx.db.open(key).remove(DEL);
    } else {
        document.commit(DEL);
    }
    Ok(())
}

/// Removes the entries at `positions`, which ascend.
fn remove_entries(container: &mut Value, positions: &[usize], names: Names<'_>) {
    let Some(object) = container.with(names).object() else {
        for run in positions.chunk_by(|left, right| left + 1 == *right).rev() {
            container.splice(run[0]..run[0] + run.len(), &[]);
        }
        return;
    };
    if let [only] = positions {
        return container.remove_member(*only, names);
    }
    // The order of the removals decides that of the members that stay, and Redis goes by name.
    let mut doomed: Vec<_> =
        positions.iter().map(|&at| object.entry(at).0.text(names).to_vec()).collect();
    doomed.sort_unstable();
    for name in doomed {
        if let Some((position, _)) =
            container.with(names).object().and_then(|object| object.find(&name))
        {
            container.remove_member(position, names);
        }
    }
}

command! {
    name: "json.clear", arity: -2, flags: [WRITE, MODULE], acl: [], keys: [at(1, RW | DELETE)], member: 1,
    syntax: "key [path]",
    summary: "Empties the arrays and objects at a path, and sets the numbers to 0.",
    run: clear,
}

fn clear(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, text) = (args.key()?, next_path(&mut args)?);
    if !args.is_empty() {
        return Err(args.wrong_arity());
    }
    let (limits, Workspace { path, found, .. }) = (Limits::of(cx), cx.states.get());
    let mut document = write(cx.db, key)?.ok_or(NoKey)?;
    path.read(text)?;
    path.locate(document.root(), &mut limits.budget(document.root()), found)?;
    let mut count = 0;
    for location in found.outermost() {
        let cleared = match document.root().at(location).shape() {
            Shape::Array(container) | Shape::Object(container) if container.len() > 0 => {
                Value::empty(container.kind)
            }
            Shape::Number(number) if number.to_f64() != 0.0 => Value::number(Number::Integer(0)),
            _ => continue,
        };
        document.value.replace(location, &cleared);
        count += 1;
    }
    if count > 0 {
        document.commit(CLEAR);
    }
    cx.reply.count(count);
    Ok(())
}
