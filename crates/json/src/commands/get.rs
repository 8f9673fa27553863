//! Fetching values: `JSON.GET` and `JSON.MGET`.

use std::collections::HashSet;

use ruddle_dispatch::prelude::*;
use ruddle_resp::{Protocol, Writer};

use super::reply::{self, Format};
use super::workspace::{Limits, Workspace};
use super::{ROOT, option_value, read, utf8};
use crate::FamilyError::*;
use crate::path::{Budget, Dialect};
use crate::store::Kind;
use crate::text::{Layout, Printer, TooLong};
use crate::{Path, ValueRef};

impl From<TooLong> for Error {
    fn from(_: TooLong) -> Self {
        ReplyTooLong.into()
    }
}

command! {
    name: "json.get", arity: -2, flags: [READONLY, MODULE], acl: [], keys: [at(1, RO | ACCESS)], member: 1,
    syntax: "key [INDENT indent] [NEWLINE newline] [SPACE space] [FORMAT <STRING | EXPAND1 | EXPAND>] [path [path ...]]",
    summary: "Gets a JSON document, or the values at some paths.",
    run: get,
}

/// What follows the key. Options and paths may come in any order.
#[derive(Default)]
struct Request<'a> {
    layout: Layout<'a>,
    format: Format,
    first_path: Option<&'a [u8]>,
    other_paths: Vec<&'a [u8]>,
}

impl<'a> Request<'a> {
    #[inline]
    fn read(mut args: Args<'a>, protocol: Protocol) -> Result<Self, Error> {
        let mut request = Self::default();
        while let Some(word) = args.optional() {
            let is = |option: &str| word.eq_ignore_ascii_case(option.as_bytes());
            let mut text = || option_value(&mut args).map(str::as_bytes);
            match request.first_path {
                _ if is("INDENT") => request.layout.indent = text()?,
                _ if is("NEWLINE") => request.layout.newline = text()?,
                _ if is("SPACE") => request.layout.space = text()?,
                _ if is("NOESCAPE") => {}
                _ if is("FORMAT") && protocol == Protocol::Resp2 => {
                    return Err(FormatInResp2.into());
                }
                _ if is("FORMAT") => request.format = Format::named(text()?, b"STRING")?,
                None => request.first_path = Some(word),
                Some(_) => request.other_paths.push(word),
            }
        }
        Ok(request)
    }

    fn paths(&self) -> impl Iterator<Item = &'a [u8]> {
        [self.first_path.unwrap_or(ROOT)].into_iter().chain(self.other_paths.iter().copied())
    }
}

fn get(cx: &mut Context, mut args: Args) -> Outcome {
    let key = args.key()?;
    let request = Request::read(args, cx.reply.protocol())?;
    let (limits, Workspace { values, path, .. }) = (Limits::of(cx), cx.states.get());
    let Some(document) = read(cx.db, key)? else {
        cx.reply.null();
        return Ok(());
    };
    let root = document.root();
    let mut budget = limits.budget(root);
    let mut printer = Printer::new(&mut values.buffer, request.layout, limits.reply_bytes(root));
    if request.format != Format::Text {
        return expand(&request, root, path, &mut budget, &mut printer, cx.reply);
    }
    if request.other_paths.is_empty() {
        path.read(request.first_path.unwrap_or(ROOT))?;
        print_matches(path, path.dialect(), root, &mut budget, &mut printer)?;
    } else {
        print_paths(&request, root, path, &mut budget, &mut printer)?;
    }
    cx.reply.bulk(printer.text());
    Ok(())
}

/// Prints an array of the matches, or for a legacy path the first.
#[inline]
fn print_matches(
    path: &Path,
    dialect: Dialect,
    root: ValueRef<'_>,
    budget: &mut Budget,
    printer: &mut Printer<'_>,
) -> Outcome {
    if dialect == Dialect::Legacy {
        return Ok(printer.value(path.first(root, budget)?.ok_or(NoPath)?)?);
    }
    let mut printed = Ok(());
    printer.open(Kind::Array);
    path.try_select(root, budget, &mut |value| {
        printed = printed.and_then(|()| printer.begin_entry()).and_then(|()| printer.value(value));
    })?;
    Ok(printed.and_then(|()| printer.close(Kind::Array))?)
}

/// Prints an object with a member for each path. As in Redis, it leaves out one that is malformed.
fn print_paths(
    request: &Request<'_>,
    root: ValueRef<'_>,
    path: &mut Path,
    budget: &mut Budget,
    printer: &mut Printer<'_>,
) -> Outcome {
    let is_legacy = request.paths().all(|path| Dialect::of(path) == Dialect::Legacy);
    let dialect = if is_legacy { Dialect::Legacy } else { Dialect::JsonPath };
    let mut seen = HashSet::<_, foldhash::fast::RandomState>::default();
    printer.open(Kind::Object);
    for text in request.paths() {
        if seen.insert(text) && path.read(text).is_ok() {
            printer.begin_member(text)?;
            print_matches(path, dialect, root, budget, printer)?;
        }
    }
    Ok(printer.close(Kind::Object)?)
}

/// Replies with an array of matches for each path.
fn expand(
    request: &Request<'_>,
    root: ValueRef<'_>,
    path: &mut Path,
    budget: &mut Budget,
    printer: &mut Printer<'_>,
    reply: &mut Writer,
) -> Outcome {
    reply.array(request.paths().count());
    for text in request.paths() {
        let mut matches = Vec::new();
        if path.read(text).is_ok() {
            path.try_select(root, budget, &mut |value| matches.push(value))?;
        }
        reply.array(matches.len());
        for value in matches {
            reply::value(reply, value, request.format, printer)?;
        }
    }
    Ok(())
}

// Redis declares only the first key, so there neither ACL rules nor slots apply to the others.
command! {
    name: "json.mget", arity: -3, flags: [READONLY, MODULE], acl: [], keys: [range(1, -2, 1, RO | ACCESS)],
    syntax: "key [key ...] path",
    summary: "Gets the values at one path of several JSON documents.",
    run: mget,
}

fn mget(cx: &mut Context, args: Args) -> Outcome {
    let [keys @ .., text] = args.rest() else { return Err(args.wrong_arity()) };
    let (limits, Workspace { values, path, .. }) = (Limits::of(cx), cx.states.get());
    let is_path = path.read(utf8(text)?.as_bytes()).is_ok();
    cx.reply.array(keys.len());
    for key in keys {
        let Some(document) = read(cx.db, key).ok().flatten().filter(|_| is_path) else {
            cx.reply.null();
            continue;
        };
        let root = document.root();
        let mut printer =
            Printer::new(&mut values.buffer, Layout::default(), limits.reply_bytes(root));
        match print_matches(path, path.dialect(), root, &mut limits.budget(root), &mut printer) {
            Ok(()) => cx.reply.bulk(printer.text()),
            Err(error) if error == NoPath.into() => cx.reply.null(),
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
