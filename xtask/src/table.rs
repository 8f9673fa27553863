//! A server's command table, as `COMMAND` and `COMMAND DOCS` report it.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, bail};
use ruddle_harness::{Client, Process, Protocol, Reply, request};

/// Commands by lower-case name; a subcommand is named like `object|encoding`.
pub(crate) type Table = BTreeMap<String, Command>;

pub(crate) struct Command {
    /// The number of arguments with the name, or minus the least number.
    pub(crate) arity: i64,
    pub(crate) flags: BTreeSet<String>,
    pub(crate) categories: BTreeSet<String>,
    /// First key, last key and step.
    pub(crate) key_range: Reply,
    /// Hints for cluster clients and proxies.
    pub(crate) tips: BTreeSet<String>,
    /// Without their notes, which are prose.
    pub(crate) key_specs: Reply,
    /// The keywords among its arguments in `COMMAND DOCS`, in upper case.
    pub(crate) options: BTreeSet<String>,
}

/// Reads the table, leaving out what modules have added.
pub(crate) fn read(server: &Process) -> Result<Table> {
    let mut table = read_with_modules(server)?;
    table.retain(|_, command| !command.flags.contains("module"));
    Ok(table)
}

/// As [`read`], with the modules' commands.
pub(crate) fn read_with_modules(server: &Process) -> Result<Table> {
    let mut client = Client::try_connect(server.address(), Protocol::Resp3)?;
    let mut table = Table::new();
    add(&mut table, &client.try_ok(&request!["COMMAND"])?)?;
    add_options(&mut table, &client.try_ok(&request!["COMMAND", "DOCS"])?);
    Ok(table)
}

fn add(table: &mut Table, entries: &Reply) -> Result<()> {
    for entry in entries.items() {
        let [name, arity, flags, _, _, _, categories, tips, specs, subcommands] = entry.items()
        else {
            bail!("COMMAND should give ten fields: {entry}");
        };
        let texts = |set: &Reply| set.items().iter().map(Reply::text).collect();
        let command = Command {
            arity: arity.integer(),
            flags: texts(flags),
            categories: texts(categories),
            key_range: Reply::Array(entry.items()[3..6].to_vec()),
            tips: texts(tips),
            key_specs: Reply::Array(specs.items().iter().map(without_notes).collect()),
            options: BTreeSet::new(),
        };
        table.insert(name.text().to_lowercase(), command);
        add(table, subcommands)?;
    }
    Ok(())
}

fn add_options(table: &mut Table, docs: &Reply) {
    for [name, doc] in docs.items().as_chunks().0 {
        if let Some(command) = table.get_mut(&name.text().to_lowercase()) {
            add_tokens(&mut command.options, doc);
        }
        doc.field("subcommands").inspect(|docs| add_options(table, docs));
    }
}

fn add_tokens(tokens: &mut BTreeSet<String>, parent: &Reply) {
    for argument in parent.field("arguments").map_or(&[][..], Reply::items) {
        let token = argument.field("token").map(|token| token.text().to_uppercase());
        tokens.extend(token.filter(|token| !token.is_empty()));
        add_tokens(tokens, argument);
    }
}

fn without_notes(spec: &Reply) -> Reply {
    let fields = spec.items().chunks(2).filter(|field| field[0] != "notes");
    Reply::Map(fields.flatten().cloned().collect())
}
