//! Checks that the rules use every data command of the reference, and every option of each.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, ensure};

use super::grammar::Grammar;
use crate::table::{Command, Table};

/// Commands that touch data, yet have no rule: they need a cluster or another server, or only take time.
const WITHOUT_RULES: [&str; 6] =
    ["lolwut", "memory", "migrate", "pfselftest", "restore-asking", "trimslots"];

/// Commands in `skipped` need no rule.
pub(super) fn check(grammar: &Grammar, table: &Table, skipped: &BTreeSet<String>) -> Result<()> {
    let mut used: BTreeMap<&str, BTreeSet<String>> = BTreeMap::new();
    for form in grammar.values().flatten().flat_map(|rule| &rule.forms) {
        ensure!(
            table.contains_key(&form.command),
            "a rule uses {}, which Redis lacks",
            form.command
        );
        form.pattern.add_literals(used.entry(&form.command).or_default());
    }
    let mut unused = Vec::new();
    for (name, command) in table.iter().filter(|(_, command)| touches_data(command)) {
        let (container, subcommand) = name.split_once('|').unwrap_or((name, name));
        if WITHOUT_RULES.contains(&container) || skipped.contains(container) {
            continue;
        }
        match used.get(container).filter(|words| words.contains(&subcommand.to_uppercase())) {
            None => unused.push(name.clone()),
            Some(words) => {
                unused.extend((&command.options - words).iter().map(|it| format!("{name} {it}")));
            }
        }
    }
    ensure!(unused.is_empty(), "no rule uses {}", unused.join(", "));
    Ok(())
}

fn touches_data(command: &Command) -> bool {
    let is_in = |category: &str| command.categories.contains(category);
    (is_in("@read") || is_in("@write")) && !is_in("@scripting")
}

#[cfg(test)]
mod tests {
    use ruddle_harness::Reply;

    use super::*;
    use crate::diff::{commands_of, grammar};

    fn write_command(options: &[&str]) -> Command {
        Command {
            arity: -1,
            flags: BTreeSet::new(),
            categories: ["@write".into()].into(),
            key_range: Reply::Array(Vec::new()),
            tips: BTreeSet::new(),
            key_specs: Reply::Array(Vec::new()),
            options: options.iter().map(|&option| option.into()).collect(),
        }
    }

    #[test]
    fn a_command_or_option_without_a_rule_is_named() {
        let grammar = grammar::load().unwrap();
        let names = grammar.values().flat_map(|rules| commands_of(rules));
        let mut table: Table = names.map(|name| (name.into(), write_command(&[]))).collect();
        table.insert("set".into(), write_command(&["IFEQ", "LATER"]));
        table.insert("xgroup|later".into(), write_command(&[]));
        table.insert("later".into(), write_command(&[]));
        let error = check(&grammar, &table, &BTreeSet::new()).unwrap_err();
        assert_eq!(error.to_string(), "no rule uses later, set LATER, xgroup|later");
    }
}
