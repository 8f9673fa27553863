//! COMMAND: the command table, as clients see it.

use ruddle_datatypes::glob;
use ruddle_dispatch::keys::{Extent, FLAG_NAMES, KeyFlags, KeySpec, NOT_KEY, Start};
use ruddle_dispatch::{Flags, Listed, Table};
use ruddle_resp::Writer;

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

fn named(table: &Table, args: Args) -> Vec<Option<Listed>> {
    match args.rest() {
        [] => table.top_level().map(Some).collect(),
        names => names.iter().map(|name| table.by_full_name(name)).collect(),
    }
}

command! {
    name: "command|info", arity: -2, flags: [LOADING, STALE], acl: [CONNECTION],
    tips: ["nondeterministic_output_order"],
    syntax: "[command ...]",
    summary: "Gives the arity, flags and key positions of some commands, or of all.",
    run: info,
}

fn info(cx: &mut Engine, args: Args) -> Outcome {
    let commands = named(&cx.table, args);
    cx.reply.array(commands.len());
    for command in commands {
        match command {
            Some(command) => describe(&mut cx.reply, &cx.table, command),
            None => cx.reply.null(),
        }
    }
    Ok(())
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
    let commands: Vec<_> = named(&cx.table, args).into_iter().flatten().collect();
    document(&mut cx.reply, &cx.table, &commands);
    Ok(())
}

fn document(reply: &mut Writer, table: &Table, commands: &[Listed]) {
    reply.map(commands.len());
    for &command in commands {
        let subcommands = table.subcommands(command);
        // Subcommands stand in for a container's arguments.
        let arguments =
            super::syntax::parse(if subcommands.is_empty() { command.syntax } else { "" });
        let has_details = !subcommands.is_empty() || !arguments.is_empty();
        reply.field(command.name).map(2 + usize::from(has_details));
        reply.field("summary").bulk(command.summary);
        reply.field("group").bulk(command.group);
        if !subcommands.is_empty() {
            document(reply.field("subcommands"), table, subcommands);
        } else if has_details {
            super::syntax::write(reply.field("arguments"), &arguments);
        }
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
