//! `cargo xtask commands`: compares Ruddle's command table with Redis 8.8's, and with its modules'
//! where that peer is installed. A command may be missing only if docs/compatibility.md says so.

use std::collections::BTreeSet;
use std::fs;

use anyhow::{Result, ensure};
use ruddle_harness::{Peer, Process, Profile, workspace_root};

use crate::table::{self, Command};
use crate::{Subject, tools};

const PAGE: &str = "docs/compatibility.md";
const ABSENT_HEADING: &str = "Commands that are absent";
const DECLARED_HEADING: &str = "Commands that are declared differently";

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Only these commands (with their subcommands) or ACL categories, such as `xinfo @hash`
    filters: Vec<String>,
    /// List missing commands, but fail only on those that differ
    #[arg(long)]
    allow_missing: bool,
}

pub(crate) fn run(options: &Options, subject: &Subject) -> Result<()> {
    let ours = table::read_with_modules(&Process::start(&subject.binary(Profile::Debug)?, &[])?)?;
    let peer = if Peer::Modules.is_installed() { Peer::Modules } else { Peer::REFERENCE };
    let mut reference = table::read_with_modules(&Process::start(&peer.binary()?, &[])?)?;
    reference.retain(|name, command| {
        let selects = |filter: &String| {
            [name, container(name)].iter().any(|name| filter.eq_ignore_ascii_case(name))
                || command.categories.contains(filter)
        };
        options.filters.is_empty() || options.filters.iter().any(selects)
    });
    ensure!(!reference.is_empty(), "no command matches {}", options.filters.join(" or "));

    let page = fs::read_to_string(workspace_root().join(PAGE))?;
    let absent = tools::listed(&page, ABSENT_HEADING);
    let absent: Vec<String> =
        absent.iter().map(|name| name.to_lowercase().replace(' ', "|")).collect();
    for name in &absent {
        ensure!(!ours.contains_key(name), "{PAGE} lists {name} as absent, but it exists");
    }
    reference.retain(|name, _| !absent.iter().any(|it| it == name || it == container(name)));

    for name in tools::listed(&page, DECLARED_HEADING) {
        let name = name.to_lowercase().replace(' ', "|");
        ensure!(
            ours.contains_key(&name),
            "{PAGE} lists {name} as declared differently, but it is absent"
        );
        reference.remove(&name);
    }

    let mut missing = Vec::new();
    let mut differing = 0;
    for (name, expected) in &reference {
        let Some(actual) = ours.get(name) else {
            missing.push(name.as_str());
            continue;
        };
        let aspects = aspects(expected, expected).into_iter().zip(aspects(actual, expected));
        let differences: Vec<_> = aspects.filter(|(redis, ruddle)| redis != ruddle).collect();
        differing += usize::from(!differences.is_empty());
        for ((aspect, redis), (_, ruddle)) in differences {
            println!("{name}: {aspect}\n   Redis: {redis}\n  Ruddle: {ruddle}");
        }
    }
    if !missing.is_empty() {
        println!("missing, and not listed in {PAGE}: {}", missing.join(" "));
    }
    let same = reference.len() - missing.len() - differing;
    println!("{same} commands agree, {differing} differ, {} are missing", missing.len());
    ensure!(differing == 0 && (options.allow_missing || missing.is_empty()), "the tables differ");
    if options.filters.is_empty() && !options.allow_missing {
        crate::reported_names::compare(&subject.binary(Profile::Debug)?, &page)?;
    }
    Ok(())
}

fn container(name: &str) -> &str {
    name.split('|').next().unwrap_or(name)
}

/// Options that `reference` lacks are left out, since Ruddle has Valkey's too. Redis's modules declare
/// loose arities, few categories, keys that need every permission, and functions as options. So for
/// their commands, Ruddle must have the categories that they name, and the same places of keys.
fn aspects(command: &Command, reference: &Command) -> Vec<(&'static str, String)> {
    let list = |words: &BTreeSet<String>| words.iter().cloned().collect::<Vec<_>>().join(" ");
    let mut aspects = vec![
        ("flags", list(&command.flags)),
        ("first key, last key and step", command.key_range.to_string()),
        ("tips", list(&command.tips)),
    ];
    if reference.flags.contains("module") {
        aspects.push(("ACL categories", list(&(&command.categories & &reference.categories))));
    } else {
        aspects.extend([
            ("arity", command.arity.to_string()),
            ("ACL categories", list(&command.categories)),
            ("key specifications", command.key_specs.to_string()),
            ("options", list(&(&command.options & &reference.options))),
        ]);
    }
    aspects
}
