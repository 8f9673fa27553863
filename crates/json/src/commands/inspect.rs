//! The commands that report on each match, and change nothing.

use ruddle_dispatch::prelude::*;
use ruddle_resp::{Protocol, Writer};

use super::workspace::{Limits, Workspace};
use super::{bad_operand, integer, next_path, next_text, read, reply};
use crate::FamilyError::{self, *};
use crate::ValueRef;
use crate::path::{Dialect, clamp};
use crate::store::view::{Container, Shape};

/// What a command replies where it has nothing to report on.
#[derive(Clone)]
enum Missing {
    Null,
    Zero,
    EmptyArray,
    Error(FamilyError),
}

/// A command's replies in each such case. Redis's commands differ in nearly all of them.
struct Fallbacks {
    key: Missing,
    /// The rest are for a legacy path.
    legacy_key: Missing,
    path: Missing,
    wrong_type: Missing,
    /// Whether a malformed path counts as one with no match.
    forgives_syntax: bool,
}

impl Fallbacks {
    const USUAL: Self = Self {
        key: Missing::Error(NoKey),
        legacy_key: Missing::Null,
        path: Missing::Error(NoPath),
        wrong_type: Missing::Null,
        forgives_syntax: false,
    };

    const OF_OBJECTS: Self = Self { path: Missing::Null, forgives_syntax: true, ..Self::USUAL };
}

impl Missing {
    fn reply(&self, reply: &mut Writer) -> Outcome {
        match self {
            Self::Null => reply.null(),
            Self::Zero => reply.count(0),
            Self::EmptyArray => reply.array(0),
            Self::Error(error) => return Err(error.clone().into()),
        }
        Ok(())
    }
}

/// Has `report` reply for each match. It returns `None`, with no reply, for one of the wrong type.
fn inspect(
    cx: &mut Context,
    (key, text): (&[u8], &[u8]),
    fallbacks: &Fallbacks,
    mut report: impl FnMut(&mut Writer, ValueRef<'_>) -> Option<()>,
) -> Outcome {
    let (limits, Workspace { path, .. }) = (Limits::of(cx), cx.states.get());
    let is_legacy = Dialect::of(text) == Dialect::Legacy;
    let Some(document) = read(cx.db, key)? else {
        return if is_legacy { &fallbacks.legacy_key } else { &fallbacks.key }.reply(cx.reply);
    };
    match path.read(text) {
        Err(_) if is_legacy && fallbacks.forgives_syntax => return fallbacks.path.reply(cx.reply),
        result => result?,
    }
    let (root, mut budget) = (document.root(), limits.budget(document.root()));
    if is_legacy {
        let Some(value) = path.first(root, &mut budget)? else {
            return fallbacks.path.reply(cx.reply);
        };
        return report(cx.reply, value).map_or_else(|| fallbacks.wrong_type.reply(cx.reply), Ok);
    }
    let (array, mut len) = (cx.reply.defer(), 0);
    let walked = path.try_select(root, &mut budget, &mut |value| {
        report(cx.reply, value).unwrap_or_else(|| cx.reply.null());
        len += 1;
    });
    cx.reply.finish_array(array, len);
    Ok(walked?)
}

fn key_and_path<'a>(args: &mut Args<'a>) -> Result<(&'a [u8], &'a [u8]), Error> {
    Ok((args.key()?, next_path(args)?))
}

command! {
    name: "json.type", arity: -2, flags: [READONLY, MODULE], acl: [], keys: [at(1, RO)], member: 1,
    syntax: "key [path]",
    summary: "Gives the types of the values at a path.",
    run: |cx, mut args| {
        if cx.reply.protocol() == Protocol::Resp3 {
            cx.reply.array(1);
        }
        let fallbacks = Fallbacks { key: Missing::Null, ..Fallbacks::OF_OBJECTS };
        inspect(cx, key_and_path(&mut args)?, &fallbacks, |reply, value| {
            reply.bulk(type_name(value));
            Some(())
        })
    },
}

fn type_name(value: ValueRef<'_>) -> &'static str {
    match value.shape() {
        Shape::Null => "null",
        Shape::Bool(_) => "boolean",
        Shape::Number(number) if number.integer().is_some() => "integer",
        Shape::Number(_) => "number",
        Shape::String(_) => "string",
        Shape::Array(_) => "array",
        Shape::Object(_) => "object",
    }
}

command! {
    name: "json.strlen", arity: -2, flags: [READONLY, MODULE], acl: [], keys: [at(1, RO)], member: 1,
    syntax: "key [path]",
    summary: "Gives the lengths in bytes of the strings at a path.",
    run: |cx, mut args| {
        let fallbacks = Fallbacks { wrong_type: Missing::Error(WrongType("string")), ..Fallbacks::USUAL };
        inspect(cx, key_and_path(&mut args)?, &fallbacks, |reply, value| {
            value.string().map(|text| reply.count(text.len()))
        })
    },
}

command! {
    name: "json.arrlen", arity: -2, flags: [READONLY, MODULE], acl: [], keys: [at(1, RO)], member: 1,
    syntax: "key [path]",
    summary: "Gives the lengths of the arrays at a path.",
    run: |cx, mut args| {
        let fallbacks = Fallbacks { wrong_type: Missing::Error(NoPathTo("an array")), ..Fallbacks::USUAL };
        inspect(cx, key_and_path(&mut args)?, &fallbacks, |reply, value| {
            value.array().map(|array| reply.count(array.len()))
        })
    },
}

command! {
    name: "json.objlen", arity: -2, flags: [READONLY, MODULE], acl: [], keys: [at(1, RO)], member: 1,
    syntax: "key [path]",
    summary: "Counts the members of the objects at a path.",
    run: |cx, mut args| {
        let fallbacks = Fallbacks {
            key: Missing::Error(NoPathTo("an object")),
            wrong_type: Missing::Error(WrongType("object")),
            ..Fallbacks::OF_OBJECTS
        };
        inspect(cx, key_and_path(&mut args)?, &fallbacks, |reply, value| {
            value.object().map(|object| reply.count(object.len()))
        })
    },
}

command! {
    name: "json.objkeys", arity: -2, flags: [READONLY, MODULE], acl: [], keys: [at(1, RO | ACCESS)], member: 1,
    syntax: "key [path]",
    summary: "Lists the names in the objects at a path.",
    run: |cx, mut args| {
        let fallbacks = Fallbacks { wrong_type: Missing::Error(NoPathTo("an object")), ..Fallbacks::OF_OBJECTS };
        inspect(cx, key_and_path(&mut args)?, &fallbacks, |reply, value| {
            let object = value.object()?;
            reply.array(object.len());
            object.names().for_each(|name| reply.bulk(name));
            Some(())
        })
    },
}

command! {
    name: "json.resp", arity: -2, flags: [READONLY, MODULE], acl: [], keys: [at(1, RO | ACCESS)], member: 1,
    syntax: "key [path]",
    summary: "Gets the values at a path as nested arrays.",
    run: |cx, mut args| {
        let fallbacks = Fallbacks { key: Missing::Null, ..Fallbacks::USUAL };
        inspect(cx, key_and_path(&mut args)?, &fallbacks, |reply, value| {
            reply::tagged(reply, value);
            Some(())
        })
    },
}

command! {
    name: "json.arrindex", arity: -4, flags: [READONLY, MODULE], acl: [], keys: [at(1, RO | ACCESS)], member: 1,
    syntax: "key path json [start [stop]]",
    summary: "Finds a value in the arrays at a path.",
    run: arrindex,
}

fn arrindex(cx: &mut Context, mut args: Args) -> Outcome {
    let (place, text) = (key_and_path(&mut args)?, next_text(&mut args)?);
    let mut bound = || if args.is_empty() { Ok(0) } else { integer(&mut args) };
    let (start, stop) = (bound()?, bound()?);
    if !args.is_empty() {
        return Err(args.wrong_arity());
    }
    let wanted = cx.states.get::<Workspace>().values.operand(text).map_err(bad_operand)?;
    let fallbacks = Fallbacks {
        key: Missing::Error(NoPath),
        legacy_key: Missing::Error(NoPath),
        wrong_type: Missing::Error(WrongType("array")),
        ..Fallbacks::USUAL
    };
    inspect(cx, place, &fallbacks, |reply, value| {
        let position = position_of(wanted.with(None), value.array()?, start, stop);
        reply.integer(position.map_or(-1, |position| position as i64));
        Some(())
    })
}

/// A `start` past the end is the last element, and a `stop` of 0 is the end.
fn position_of(wanted: ValueRef<'_>, array: Container<'_>, start: i64, stop: i64) -> Option<usize> {
    let start = clamp(start, array.len()).min(array.len().checked_sub(1)?);
    let stop = if stop == 0 { array.len() } else { clamp(stop, array.len()) };
    let mut elements = (start..stop).zip(array.entries_from(start));
    elements.find(|(_, (_, element))| element.equals(wanted)).map(|(position, _)| position)
}

// Redis declares no key, so there neither ACL rules nor slots apply to it.
command! {
    name: "json.debug", arity: -2, flags: [READONLY, MODULE], acl: [], keys: [after("MEMORY", 1, 0, 0, RO)],
    syntax: "<MEMORY key [path] | HELP>",
    summary: "Gives the memory that the values at a path take.",
    run: debug,
}

fn debug(cx: &mut Context, mut args: Args) -> Outcome {
    match &*args.keyword()? {
        b"MEMORY" if args.is_empty() => Err(args.wrong_arity()),
        b"MEMORY" => {
            let fallbacks = Fallbacks {
                key: Missing::EmptyArray,
                legacy_key: Missing::Zero,
                ..Fallbacks::USUAL
            };
            inspect(cx, key_and_path(&mut args)?, &fallbacks, |reply, value| {
                reply.count(value.stored_bytes());
                Some(())
            })
        }
        b"HELP" => {
            cx.reply.array(2);
            cx.reply.bulk("MEMORY <key> [path]: the bytes that the values at a path take");
            cx.reply.bulk("HELP: these lines");
            Ok(())
        }
        _ => Err(UnknownSubcommand.into()),
    }
}
