//! COMMAND: the command table, as clients see it.

use bytes::Bytes;
use ruddle_datatypes::glob;
use ruddle_dispatch::keys::{Extent, FLAG_NAMES, KeyFlags, KeySpec, NOT_KEY, Start};
use ruddle_dispatch::{Flags, Listed, Table};
use ruddle_resp::{Protocol, Writer};

use crate::prelude::*;

command! {
    name: "command", arity: -1, flags: [LOADING, STALE], acl: [CONNECTION],
    tips: ["nondeterministic_output_order"],
    syntax: "[subcommand [argument ...]]",
    summary: "Describes every command.",
    run: info,
}

command! {
    name: "command|help", arity: 2, flags: [LOADING, STALE], acl: [CONNECTION],
    syntax: "",
    summary: "Lists the subcommands.",
    run_on_data: ruddle_dispatch::help,
}

command! {
    name: "command|count", arity: 2, flags: [LOADING, STALE], acl: [CONNECTION],
    syntax: "",
    summary: "Counts the commands.",
    run: count,
}

fn count(cx: &mut Engine, _: Args) -> Outcome {
    cx.reply.count(cx.table.top_level().len());
    Ok(())
}

command! {
    name: "command|list", arity: -2, flags: [LOADING, STALE], acl: [CONNECTION],
    tips: ["nondeterministic_output_order"],
    syntax: "[FILTERBY MODULE name|ACLCAT category|PATTERN pattern]",
    summary: "Names the commands and subcommands.",
    run: list,
}

fn list(cx: &mut Engine, mut args: Args) -> Outcome {
    let filter = if args.flag("FILTERBY") { Some((args.keyword()?, args.bytes()?)) } else { None };
    args.finish()?;
    let modules = &cx.modules;
    let is_wanted: &dyn Fn(&Listed) -> bool =
        match filter.as_ref().map(|(kind, operand)| (&**kind, *operand)) {
            None => &|_| true,
            Some((b"MODULE", name)) => &move |it| modules.declares(name, it.name),
            Some((b"ACLCAT", name)) => &move |it| it.is_in_category(name),
            Some((b"PATTERN", pattern)) => {
                &move |it| glob::matches_ignoring_case(pattern, it.name.as_bytes())
            }
            Some(_) => return Err(Error::Syntax),
        };
    let all = cx
        .table
        .top_level()
        .flat_map(|command| [&[command], cx.table.subcommands(command)].concat());
    cx.reply.bulks(all.filter(is_wanted).map(|command| command.name).collect::<Vec<_>>());
    Ok(())
}

command! {
    name: "command|info", arity: -2, flags: [LOADING, STALE], acl: [CONNECTION],
    tips: ["nondeterministic_output_order"],
    syntax: "[command ...]",
    summary: "Gives the arity, flags and key positions of some commands, or of all.",
    run: info,
}

fn info(cx: &mut Engine, args: Args) -> Outcome {
    if args.is_empty() {
        cx.reply.array(cx.table.top_level().len());
        cx.descriptions.write(&mut cx.reply, &cx.table, Form::Info, None);
        return Ok(());
    }
    cx.reply.array(args.len());
    for name in args.rest() {
        match cx.table.by_full_name(name) {
            None => cx.reply.null(),
            command => cx.descriptions.write(&mut cx.reply, &cx.table, Form::Info, command),
        }
    }
    Ok(())
}

/// The replies to `COMMAND INFO` and `COMMAND DOCS` that have been asked for. The table never changes,
/// and many clients ask for all of it each time that they connect.
#[derive(Default)]
pub(crate) struct Descriptions(foldhash::HashMap<(Form, Protocol, Option<usize>), Bytes>);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Form {
    Info,
    Docs,
}

impl Descriptions {
    /// Writes one command, or all of them, with no header.
    fn write(&mut self, reply: &mut Writer, table: &Table, form: Form, command: Option<Listed>) {
        let key = (form, reply.protocol(), command.map(|it| it.id.index()));
        let encoded = self.0.entry(key).or_insert_with(|| {
            let mut text = Writer::new(reply.protocol());
            let write = if form == Form::Info { describe } else { document };
            match command {
                Some(command) => write(&mut text, table, command),
                None => table.top_level().for_each(|command| write(&mut text, table, command)),
            }
            Bytes::copy_from_slice(text.contiguous())
        });
        reply.raw_shared(encoded.clone());
    }
}

fn describe(reply: &mut Writer, table: &Table, command: Listed) {
    reply.array(10);
    reply.bulk(command.name);
    reply.integer(command.arity.into());
    argv(reply, (command.flags & Flags::LISTED).iter_names().map(|(name, _)| name.to_lowercase()));
    fixed_keys(command.keys).into_iter().for_each(|number| reply.integer(number));
    argv(reply, command.category_names().map(|name| format!("@{name}")));
    reply.set(command.tips.len());
    command.tips.iter().for_each(|tip| reply.bulk(tip));
    reply.set(command.keys.len());
    command.keys.iter().for_each(|spec| describe_keys(reply, spec));
    let subcommands = table.subcommands(command);
    if subcommands.is_empty() {
        reply.set(0);
    } else {
        reply.array(subcommands.len());
    }
    subcommands.iter().for_each(|&subcommand| describe(reply, table, subcommand));
}

fn argv(reply: &mut Writer, argv: impl Iterator<Item: AsRef<[u8]>>) {
    let set = reply.defer();
    let count = argv.map(|word| reply.status(word)).count();
    reply.finish_set(set, count);
}

fn key_flags(reply: &mut Writer, flags: KeyFlags) {
    argv(
        reply,
        FLAG_NAMES
            .iter()
            .enumerate()
            .filter(|(bit, _)| flags & 1 << bit != 0)
            .map(|(_, name)| name),
    );
}

/// The first key, the last and the step, which is how clients older than key specs find keys.
fn fixed_keys(specs: &[KeySpec]) -> [i64; 3] {
    let ranges = specs.iter().filter_map(|spec| match (spec.start, spec.extent) {
        (Start::Index(first), Extent::Range { last, step, .. }) => {
            Some([first as i64, last as i64 + if last < 0 { 0 } else { first as i64 }, step as i64])
        }
        _ => None,
    });
    let joined =
        ranges.reduce(
            |so_far, next| if next[0] == so_far[1] + 1 { [so_far[0], next[1], 1] } else { so_far },
        );
    joined.unwrap_or_default()
}

fn describe_keys(reply: &mut Writer, spec: &KeySpec) {
    fn method<'a>(reply: &'a mut Writer, name: &str, kind: &str, fields: usize) -> &'a mut Writer {
        reply.field(name).map(2);
        reply.field("type").bulk(kind);
        reply.field("spec").map(fields);
        reply
    }
    reply.map(3);
    key_flags(reply.field("flags"), spec.flags);
    match spec.start {
        Start::Index(index) => {
            method(reply, "begin_search", "index", 1).field("index").count(index)
        }
        Start::Keyword(keyword, from) => {
            method(reply, "begin_search", "keyword", 2).field("keyword").bulk(keyword);
            reply.field("startfrom").integer(from as i64);
        }
        Start::Unknown => _ = method(reply, "begin_search", "unknown", 0),
    }
    match spec.extent {
        Extent::Range { last, step, limit } => {
            method(reply, "find_keys", "range", 3).field("lastkey").integer(last as i64);
            reply.field("keystep").count(step);
            reply.field("limit").count(limit);
        }
        Extent::Counted { step } => {
            method(reply, "find_keys", "keynum", 3).field("keynumidx").count(0);
            reply.field("firstkey").count(1);
            reply.field("keystep").count(step);
        }
        Extent::Unknown => _ = method(reply, "find_keys", "unknown", 0),
    }
}

command! {
    name: "command|docs", arity: -2, flags: [LOADING, STALE], acl: [CONNECTION],
    tips: ["nondeterministic_output_order"],
    syntax: "[command ...]",
    summary: "Gives the summary, group and arguments of some commands, or of all.",
    run: docs,
}

fn docs(cx: &mut Engine, args: Args) -> Outcome {
    if args.is_empty() {
        cx.reply.map(cx.table.top_level().len());
        cx.descriptions.write(&mut cx.reply, &cx.table, Form::Docs, None);
        return Ok(());
    }
    let commands = args.rest().iter().filter_map(|name| cx.table.by_full_name(name));
    cx.reply.map(commands.clone().count());
    for command in commands {
        cx.descriptions.write(&mut cx.reply, &cx.table, Form::Docs, Some(command));
    }
    Ok(())
}

/// Writes a name and its documentation, as one entry of a map.
fn document(reply: &mut Writer, table: &Table, command: Listed) {
    let subcommands = table.subcommands(command);
    // Subcommands stand in for a container's arguments.
    let arguments = super::syntax::parse(if subcommands.is_empty() { command.syntax } else { "" });
    let has_details = !subcommands.is_empty() || !arguments.is_empty();
    reply.field(command.name).map(2 + usize::from(has_details));
    reply.field("summary").bulk(command.summary);
    reply.field("group").bulk(command.group);
    if !subcommands.is_empty() {
        reply.field("subcommands").map(subcommands.len());
        subcommands.iter().for_each(|&subcommand| document(reply, table, subcommand));
    } else if has_details {
        super::syntax::write(reply.field("arguments"), &arguments);
    }
}

command! {
    name: "command|getkeys", arity: -3, flags: [LOADING, STALE], acl: [CONNECTION],
    syntax: "command [argument ...]",
    summary: "Picks the keys out of a request.",
    run: getkeys,
}

fn getkeys(cx: &mut Engine, args: Args) -> Outcome {
    cx.reply.bulks(keys_of(&cx.table, args.rest())?.into_iter().map(|(key, _)| key));
    Ok(())
}

command! {
    name: "command|getkeysandflags", arity: -3, flags: [LOADING, STALE], acl: [CONNECTION],
    syntax: "command [argument ...]",
    summary: "Picks the keys out of a request, with what it does to each.",
    run: getkeysandflags,
}

fn getkeysandflags(cx: &mut Engine, args: Args) -> Outcome {
    let keys = keys_of(&cx.table, args.rest())?;
    cx.reply.array(keys.len());
    for (key, flags) in keys {
        cx.reply.array(2);
        cx.reply.bulk(key);
        key_flags(&mut cx.reply, flags);
    }
    Ok(())
}

fn keys_of<'a>(table: &Table, request: &[&'a [u8]]) -> Result<Vec<(&'a [u8], KeyFlags)>, Error> {
    let command = table.lookup(request).ok_or(Error::KeysOfUnknownCommand)?;
    if command.keys.iter().all(|spec| spec.flags & NOT_KEY != 0) {
        return Err(Error::KeysOfKeylessCommand);
    }
    if !command.accepts(request.len()) {
        return Err(Error::KeysOfWrongArity);
    }
    let mut keys = Vec::new();
    command.for_each_key(request, |position, flags| keys.push((request[position], flags)));
    let is_malformed = keys.is_empty() || command.miscounts_keys(request);
    if is_malformed && !command.flags.contains(Flags::NO_MANDATORY_KEYS) {
        Err(Error::KeysOfBadArguments)
    } else {
        Ok(keys)
    }
}
