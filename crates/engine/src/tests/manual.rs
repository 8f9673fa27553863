//! Keeps the tables of docs/commands.md true to the declarations.

use std::collections::BTreeMap;
use std::fs;

use ruddle_dispatch::{Command, Family, Flags, Table};

use crate::pipeline::handlers;

const FAMILIES: &[Family] = &[
    ruddle_commands::FAMILY,
    ruddle_json::FAMILY,
    ruddle_search::FAMILY,
    ruddle_sketches::FAMILY,
    ruddle_timeseries::FAMILY,
    ruddle_vectors::FAMILY,
];

fn every_command() -> impl Iterator<Item = &'static Command> {
    handlers::declared_in(FAMILIES).map(|(command, _)| command)
}

const PATH: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/commands.md");
const MARK: &str = "<!-- The rest is generated from the declarations. -->\n";

/// The flags that the page shows, and its word for each.
const TRAITS: [(Flags, &str); 4] = [
    (Flags::WRITE, "write"),
    (Flags::BLOCKING, "blocking"),
    (Flags::ADMIN, "admin"),
    (Flags::NOSCRIPT, "noscript"),
];

fn row(command: &Command) -> String {
    let usage = format!("{} {}", command.name.replace('|', " ").to_uppercase(), command.syntax);
    let traits = TRAITS.iter().filter(|(flag, _)| command.flags.contains(*flag));
    let traits: Vec<_> = traits.map(|&(_, word)| word).collect();
    let cells = [&format!("`{}`", usage.trim_end()), command.summary, &traits.join(", ")];
    format!("| {} |\n", cells.map(|cell| cell.replace('|', "\\|")).join(" | "))
}

fn tables() -> String {
    let mut groups: BTreeMap<_, BTreeMap<_, _>> = BTreeMap::new();
    for command in every_command() {
        groups.entry(command.group).or_default().insert(command.name, row(command));
    }
    let section = |(group, rows): (&str, BTreeMap<_, String>)| {
        let rows: String = rows.into_values().collect();
        format!("\n## {group}\n\n| Command | What it does | Flags |\n|---|---|---|\n{rows}")
    };
    groups.into_iter().map(section).collect()
}

#[test]
fn the_manual_is_current() {
    let manual = fs::read_to_string(PATH).unwrap();
    let (prose, written) = manual.split_once(MARK).unwrap();
    if std::env::var_os("UPDATE_DOCS").is_some() {
        return fs::write(PATH, format!("{prose}{MARK}{}", tables())).unwrap();
    }
    assert!(written == tables(), "run: UPDATE_DOCS=1 cargo test -p ruddle-engine manual");
}

#[test]
fn every_command_is_declared_once_and_found_in_either_case() {
    let table = Table::new(every_command().filter(|command| command.group != "sentinel"));
    for command in table.all() {
        let capitals = command.name.to_uppercase();
        assert_eq!(
            table.by_full_name(capitals.as_bytes()).map(|found| found.id),
            Some(command.id),
            "{capitals}"
        );
    }
    assert!(table.lookup(&[b"ge\x54t"]).is_none());
}
