//! Editing arrays.

use ruddle_datatypes::number::parse_integer;
use ruddle_dispatch::prelude::*;
use ruddle_resp::Protocol;

use super::edit::{Edit, Order};
use super::reply::{self, Format};
use super::workspace::{Limits, Workspace, check_depth};
use super::{integer, next_path, utf8, write};
use crate::FamilyError::*;
use crate::path::{Dialect, clamp};
use crate::store::packed::Name;
use crate::text::{Layout, Precision, Printer};
use crate::{ARRAPPEND, ARRINSERT, ARRPOP, ARRTRIM, Document};

const AN_ARRAY: &str = "an array";

fn array_len(document: &Document, location: &[usize]) -> Option<usize> {
    document.root().at(location).array().map(|array| array.len())
}

command! {
    name: "json.arrappend", arity: -3, flags: [WRITE, DENYOOM, MODULE], acl: [], keys: [at(1, RW | INSERT)], member: 1,
    syntax: "key path json [json ...]",
    summary: "Adds values at the end of the arrays at a path.",
    run: |cx, mut args| {
        let (key, path) = (args.key()?, next_path(&mut args)?);
        if args.is_empty() {
            return Err(args.wrong_arity());
        }
        insert(cx, key, path, args.rest(), None)
    },
}

command! {
    name: "json.arrinsert", arity: -5, flags: [WRITE, DENYOOM, MODULE], acl: [], keys: [at(1, RW | INSERT)], member: 1,
    syntax: "key path index json [json ...]",
    summary: "Inserts values into the arrays at a path.",
    run: |cx, mut args| {
        let (key, path, index) = (args.key()?, next_path(&mut args)?, integer(&mut args)?);
        insert(cx, key, path, args.rest(), Some(index))
    },
}

/// Without an `index`, the values go at the end.
fn insert(
    cx: &mut Context,
    key: &[u8],
    path: &[u8],
    texts: &[&[u8]],
    index: Option<i64>,
) -> Outcome {
    let (order, event) =
        index.map_or((Order::AsMatched, ARRAPPEND), |_| (Order::InnerFirst, ARRINSERT));
    let position = |len: usize| match index {
        Some(index) => (index.unsigned_abs() <= len as u64).then(|| clamp(index, len)),
        None => Some(len),
    };
    let (limits, workspace) = (Limits::of(cx), cx.states.get::<Workspace>());
    let mut document = match write(cx.db, key).and_then(|document| Ok(document.ok_or(NoKey)?)) {
        Ok(document) => document,
        Err(error) => {
            // Bad JSON is the first error in Redis's order.
            texts.iter().try_for_each(|text| {
                workspace.values.operand(utf8(text)?).map(drop).map_err(Error::from)
            })?;
            return Err(error);
        }
    };
    let fragments = texts.iter().map(|text| {
        Ok(workspace.values.fragment(utf8(text)?, Precision::AsWritten, &mut document)?)
    });
    let fragments = fragments.collect::<Result<Vec<_>, Error>>()?;
    let mut edit = Edit::of(document, path, workspace, limits)?;
    limits.check_copies(texts.iter().map(|text| text.len()).sum(), workspace.found.len())?;
    let depth = fragments.iter().map(|fragment| fragment.depth).max().unwrap_or_default();
    for (location, value) in edit.matches(&workspace.found) {
        if let Some(array) = value.array() {
            position(array.len()).ok_or(OutOfBounds)?;
            check_depth(location.len() + 1, depth)?;
        }
    }
    let items: Vec<_> =
        fragments.iter().map(|fragment| (Name::default(), &fragment.value)).collect();
    let lengths = edit.apply(&workspace.found, order, event, |document, location| {
        Ok(array_len(document, location).and_then(|len| {
            let at = position(len)?;
            document.update(location, |array, _| array.splice(at..at, &items));
            Some(len + items.len())
        }))
    })?;
    edit.reply_lengths(cx.reply, &lengths, AN_ARRAY)
}

command! {
    name: "json.arrtrim", arity: 5, flags: [WRITE, MODULE], acl: [], keys: [at(1, RW | DELETE)], member: 1,
    syntax: "key path start stop",
    summary: "Keeps only a range of each array at a path.",
    run: arrtrim,
}

fn arrtrim(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, path, start, stop) =
        (args.key()?, next_path(&mut args)?, integer(&mut args)?, integer(&mut args)?);
    let (limits, workspace) = (Limits::of(cx), cx.states.get::<Workspace>());
    let mut edit = Edit::open(cx.db, key, path, workspace, limits)?;
    let lengths =
        edit.apply(&workspace.found, Order::InnerFirst, ARRTRIM, |document, location| {
            Ok(array_len(document, location).map(|len| {
                let end = len.min(clamp(stop, len) + 1);
                let start = clamp(start, len).min(end);
                document.update(location, |array, _| {
                    array.splice(end..len, &[]);
                    array.splice(0..start, &[]);
                });
                end - start
            }))
        })?;
    edit.reply_lengths(cx.reply, &lengths, AN_ARRAY)
}

command! {
    name: "json.arrpop", arity: -2, flags: [WRITE, MODULE], acl: [], keys: [at(1, RW | ACCESS | DELETE)], member: 1,
    syntax: "key [FORMAT <STRINGS | EXPAND1 | EXPAND>] [path [index]]",
    summary: "Removes an element from each array at a path, and returns them.",
    run: arrpop,
}

fn arrpop(cx: &mut Context, mut args: Args) -> Outcome {
    let key = args.key()?;
    let mut format = Format::Text;
    if args.len() > 1 && args.flag("FORMAT") {
        format = Format::named(args.bytes()?, b"STRINGS")?;
        if cx.reply.protocol() == Protocol::Resp2 {
            return Err(FormatInResp2.into());
        }
    }
    let path = next_path(&mut args)?;
    let index = args.optional().and_then(parse_integer).unwrap_or(-1);
    let is_legacy = Dialect::of(path) == Dialect::Legacy;
    let (limits, workspace) = (Limits::of(cx), cx.states.get::<Workspace>());
    if is_legacy && format != Format::Text {
        return Err(FormatWithLegacyPath.into());
    }
    let mut edit = Edit::open(cx.db, key, path, workspace, limits)?;
    let popped =
        edit.apply(&workspace.found, Order::InnerFirst, ARRPOP, |document, location| {
            let Some(array) = document.root().at(location).array() else { return Ok(None) };
            // With a legacy path, Redis counts an empty array as changed.
            let Some(last) = array.len().checked_sub(1) else {
                return Ok(is_legacy.then_some(None));
            };
            let at = clamp(index, array.len()).min(last);
            let element = array.entry(at).1.stored.to_value();
            document.update(location, |array, _| array.splice(at..at + 1, &[]));
            Ok(Some(Some(element)))
        })?;
    let names = edit.document.root().names;
    let mut printer = Printer::new(&mut workspace.values.buffer, Layout::default(), usize::MAX);
    edit.reply(cx.reply, &popped, NoPathTo(AN_ARRAY), |reply, element| {
        match element {
            Some(element) => reply::value(reply, element.with(names), format, &mut printer)?,
            None => reply.null(),
        }
        Ok(())
    })
}
