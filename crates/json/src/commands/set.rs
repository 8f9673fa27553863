//! Storing values: `JSON.SET`, `JSON.MSET` and `JSON.MERGE`.

use std::collections::HashMap;

use ruddle_dispatch::Keyword;
use ruddle_dispatch::prelude::*;
use ruddle_keyspace::{Keyspace, WriteExtension};

use super::workspace::{Fragment, Limits, Workspace, check_depth};
use super::{next_path, next_text, option_value, utf8};
use crate::FamilyError::*;
use crate::path::Target;
use crate::store::number::Narrow;
use crate::store::value::Value;
use crate::text::Precision;
use crate::{Document, MERGE, MSET, SET};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Condition {
    Always,
    IfAbsent,
    IfPresent,
}

/// What is done to the locations in the workspace.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Plan {
    Nothing,
    /// They are the path's matches.
    Change,
    /// There is one, an object that lacks the path's last name.
    AddMember,
}

#[inline]
fn is_root(path: &[u8]) -> bool {
    matches!(path, b"$" | b".")
}

/// The document under `key`. If there is none, one that is stored only if it is committed.
#[inline]
fn open<'a>(db: &'a mut Keyspace, key: &'a [u8]) -> Result<WriteExtension<'a, Document>, Error> {
    Ok(db.write_or_create_extension(key, Document::placeholder).map_err(|_| NotDocument)?)
}

command! {
    name: "json.set", arity: -4, flags: [WRITE, DENYOOM, MODULE], acl: [], keys: [at(1, RW | UPDATE)], member: 2,
    syntax: "key path json [NX | XX] [FPHA <BF16 | FP16 | FP32 | FP64>] [FORMAT <STRING | JSON>]",
    summary: "Stores a JSON document, or a value within one.",
    run: set,
}

fn set(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, path, text) = (args.key()?, next_path(&mut args)?, next_text(&mut args)?);
    let (mut condition, mut precision) = (Condition::Always, Precision::AsWritten);
    while let Some(option) = args.option() {
        match &*option {
            b"NX" if condition == Condition::Always => condition = Condition::IfAbsent,
            b"XX" if condition == Condition::Always => condition = Condition::IfPresent,
            b"FPHA" => precision = read_precision(&mut args)?,
            b"FORMAT" => check_format(&mut args)?,
            _ => return utf8(option.sent).and(Err(Error::Syntax)),
        }
    }
    let (limits, workspace) = (Limits::of(cx), cx.states.get::<Workspace>());
    let mut document = open(cx.db, key)?;
    let is_set = if is_root(path) || document.is_new() {
        let new = workspace.values.document(text, precision)?;
        let is_wanted =
            condition != if document.is_new() { Condition::IfPresent } else { Condition::IfAbsent };
        if is_wanted && !is_root(path) {
            return Err(NotAtRoot.into());
        }
        is_wanted.then(|| *document = new).is_some()
    } else {
        let fragment = workspace.values.fragment(text, precision, &mut document)?;
        let plan = workspace.plan(&document, path, condition, limits)?;
        workspace.store(&mut document, plan, &fragment, text.len(), limits)?;
        plan != Plan::Nothing
    };
    if is_set {
        document.commit(SET);
        cx.reply.ok();
    } else {
        cx.reply.null();
    }
    Ok(())
}

fn read_precision(args: &mut Args) -> Result<Precision, Error> {
    Ok(match &*Keyword::new(option_value(args)?.as_bytes()) {
        b"BF16" => Precision::Narrow(Narrow::BrainFloat),
        b"FP16" => Precision::Narrow(Narrow::Half),
        b"FP32" => Precision::Narrow(Narrow::Single),
        b"FP64" => Precision::Double,
        _ => return Err(UnknownPrecision.into()),
    })
}

fn check_format(args: &mut Args) -> Outcome {
    match option_value(args)?.as_bytes() {
        b"JSON" | b"STRING" => Ok(()),
        b"BSON" => Err(Bson.into()),
        _ => Err(UnknownFormat.into()),
    }
}

command! {
    name: "json.mset", arity: -4, flags: [WRITE, DENYOOM, MODULE], acl: [], keys: [range(1, -1, 3, RW | UPDATE)],
    syntax: "key path json [key path json ...]",
    summary: "Stores several JSON documents or values within them, or none.",
    run: mset,
}

/// Works on copies, which share their pieces with the originals, and stores those if all went well.
fn mset(cx: &mut Context, args: Args) -> Outcome {
    let (triples, []) = args.rest().as_chunks() else { return Err(args.wrong_arity()) };
    let (limits, workspace) = (Limits::of(cx), cx.states.get::<Workspace>());
    let mut staged = HashMap::<_, _, foldhash::fast::RandomState>::default();
    let mut done = Vec::with_capacity(triples.len());
    for triple @ &[key, path, text] in triples {
        let text = utf8(text)?;
        let stored = cx.db.peek(key).map(|entry| entry.extension::<Document>());
        let stored = stored.transpose().map_err(|_| NotDocument)?;
        if is_root(path) {
            staged.insert(key, workspace.values.document(text, Precision::AsWritten)?);
        } else {
            let mut document = staged.remove(key).or_else(|| stored.cloned()).ok_or(NotAtRoot)?;
            let plan = workspace.plan(&document, path, Condition::Always, limits)?;
            let fragment = workspace.values.fragment(text, Precision::AsWritten, &mut document)?;
            workspace.store(&mut document, plan, &fragment, text.len(), limits)?;
            staged.insert(key, document);
            if plan == Plan::Nothing {
                continue;
            }
        }
        done.push(triple);
    }
    let repeats_key = staged.len() < triples.len();
    for &[key, path, text] in done {
        let mut document = open(cx.db, key)?;
        if let Some(new) = staged.remove(key) {
            *document = new;
        }
        document.commit(MSET);
        if repeats_key {
            // A Redis replica would look for every path before it stores the first value.
            cx.effects.command("JSON.MSET").arg(key).arg(path).arg(text);
        }
    }
    cx.reply.ok();
    Ok(())
}

command! {
    name: "json.merge", arity: -4, flags: [WRITE, DENYOOM, MODULE], acl: [], keys: [at(1, RW | UPDATE)], member: 2,
    syntax: "key path json [FORMAT <STRING | JSON>]",
    summary: "Applies a JSON merge patch to the values at a path.",
    run: merge,
}

fn merge(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, path, text) = (args.key()?, next_path(&mut args)?, next_text(&mut args)?);
    while args.flag("FORMAT") {
        check_format(&mut args)?;
    }
    if let Some(other) = args.optional() {
        return utf8(other).and(Err(Error::Syntax));
    }
    let (limits, workspace) = (Limits::of(cx), cx.states.get::<Workspace>());
    let mut document = open(cx.db, key)?;
    if document.is_new() {
        let new = workspace.values.document(text, Precision::AsWritten)?;
        *document = if is_root(path) { new } else { return Err(NotAtRoot.into()) };
    } else {
        let patch = workspace.values.fragment(text, Precision::AsWritten, &mut document)?;
        match workspace.plan(&document, path, Condition::Always, limits)? {
            Plan::Nothing => {
                cx.reply.null();
                return Ok(());
            }
            Plan::AddMember => {
                workspace.store(&mut document, Plan::AddMember, &patch, text.len(), limits)?
            }
            Plan::Change => {
                workspace.check_room(&patch, text.len(), limits)?;
                workspace.merge(&mut document, &patch.value);
            }
        }
    }
    document.commit(MERGE);
    cx.reply.ok();
    Ok(())
}

impl Workspace {
    /// Finds where a value for `path` goes.
    #[inline]
    fn plan(
        &mut self,
        document: &Document,
        path: &[u8],
        condition: Condition,
        limits: Limits,
    ) -> Result<Plan, Error> {
        self.path.read(path)?;
        let root = document.root();
        let mut budget = limits.budget(root);
        self.path.locate(root, &mut budget, &mut self.found)?;
        let exists = !self.found.is_empty();
        match condition {
            Condition::Always | Condition::IfPresent if exists => return Ok(Plan::Change),
            Condition::IfPresent => return Ok(Plan::Nothing),
            _ => {}
        }
        match self.path.target().ok_or(NotStatic)? {
            _ if exists => Ok(Plan::Nothing),
            Target::Other => Err(NoSuchElement.into()),
            Target::Member(_) => {
                self.path.locate_parents(root, &mut budget, &mut self.found)?;
                let has_parent = self.found.iter().any(|parent| root.at(parent).object().is_some());
                Ok(if has_parent { Plan::AddMember } else { Plan::Nothing })
            }
        }
    }

    #[inline]
    fn check_room(&self, fragment: &Fragment, text_bytes: usize, limits: Limits) -> Outcome {
        limits.check_copies(text_bytes, self.found.len())?;
        self.found.iter().try_for_each(|location| check_depth(location.len(), fragment.depth))
    }

    #[inline]
    fn store(
        &mut self,
        document: &mut Document,
        plan: Plan,
        fragment: &Fragment,
        text_bytes: usize,
        limits: Limits,
    ) -> Outcome {
        let value = &fragment.value;
        if plan == Plan::Change {
            self.check_room(fragment, text_bytes, limits)?;
            match self.found.len() {
                1 => document.value.replace(self.found.get(0), value),
                _ => self
                    .found
                    .outermost()
                    .into_iter()
                    .for_each(|at| document.value.replace(at, value)),
            }
        } else if let (Plan::AddMember, Some(Target::Member(name))) = (plan, self.path.target()) {
            let parent = self.found.get(0);
            check_depth(parent.len() + 1, fragment.depth)?;
            let name = self.values.name(name, document);
            document.update(parent, |object, names| object.add_member(name, value, names));
        }
        Ok(())
    }

    /// One match may lie within another, whose patch moves or removes it. So each is found again by its names.
    fn merge(&self, document: &mut Document, patch: &Value) {
        let apply = |document: &mut Document, location: &[usize]| {
            document.update(location, |value, names| value.merge(patch.with(names)));
        };
        if self.found.len() == 1 {
            return apply(document, self.found.get(0));
        }
        let before = document.clone();
        for location in self.found.iter() {
            if let Some(location) = document.root().relocate(before.root(), location) {
                apply(document, &location);
            }
        }
    }
}
