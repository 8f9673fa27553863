//! The sweep's cases, read from the files in `cases/`.
//!
//! A file is groups of data sets, each followed by the requests that are timed on all of its sets.
//!
//! | Line | Meaning |
//! |---|---|
//! | `data NAME: keys=100 members=30` | A data set, with its variables |
//! | `flags --a b` | Starts the servers of the data sets above with these flags |
//! | `fill TEMPLATE` | Is sent once for each member of each key |
//! | `each TEMPLATE` | Is sent once for each key |
//! | `once REQUEST` | Is run once, in the syntax of transcripts |
//! | `let NAME REQUEST` | The same, and keeps the reply as `$NAME` |
//! | `greet TEMPLATE` | Is what each connection sends first |
//! | `untimed A, B C: REASON` | Says why these commands have no case |
//! | Any other [template](ruddle_bench::Template) | A case |
//!
//! In a case, `$key` and `$key2` are keys drawn at random, and `$member` and `$member2` are members.
//! A member is `$prefix` and a number, which is `$number` or `$number2`. `$middle` is half the number
//! of members. A case leaves the data much as it was, so one that removes has a second command that
//! puts back, and its figure is that of both.

use std::collections::BTreeSet;
use std::fs;

use anyhow::{Context, Result, bail, ensure};
use ruddle_harness::workspace_root;

use crate::table::Table;
use crate::tools;

#[derive(Default)]
pub(super) struct Plan {
    pub(super) data_sets: Vec<DataSet>,
    untimed: BTreeSet<String>,
}

#[derive(Default)]
pub(super) struct DataSet {
    pub(super) name: String,
    pub(super) keys: u64,
    pub(super) members: u64,
    prefix: String,
    pub(super) flags: Vec<String>,
    pub(super) greeting: Option<String>,
    pub(super) steps: Vec<Step>,
    pub(super) cases: Vec<String>,
}

/// A step in making a data set.
#[derive(Clone)]
pub(super) enum Step {
    ForEachMember(String),
    ForEachKey(String),
    Once { request: String, variable: Option<String> },
}

/// What the line before was, which decides the data sets that a line is about.
#[derive(Clone, Copy, PartialEq)]
enum Section {
    Data,
    Steps,
    Cases,
}

impl Plan {
    pub(super) fn read() -> Result<Self> {
        let mut plan = Self::default();
        for path in tools::files_under(&workspace_root().join("xtask/src/bench/sweep/cases"))? {
            plan.add(&fs::read_to_string(&path)?).with_context(|| path.display().to_string())?;
        }
        Ok(plan)
    }

    fn add(&mut self, text: &str) -> Result<()> {
        let (mut group, mut latest) = (self.data_sets.len(), self.data_sets.len());
        let mut section = Section::Cases;
        for line in text.lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
            let (word, rest) = line.split_once(' ').unwrap_or((line, ""));
            if word == "untimed" {
                let (names, _) = rest.split_once(": ").context("`untimed` needs a reason")?;
                self.untimed.extend(names.split(", ").map(table_name));
            } else if word == "data" {
                if section == Section::Cases {
                    group = self.data_sets.len();
                }
                if section != Section::Data {
                    latest = self.data_sets.len();
                }
                section = Section::Data;
                self.data_sets.push(DataSet::parse(rest).with_context(|| line.to_owned())?);
            } else if word.starts_with(char::is_lowercase) {
                section = Section::Steps;
                self.data_sets[latest..].iter_mut().try_for_each(|set| set.add_step(word, rest))?;
            } else {
                section = Section::Cases;
                self.data_sets[group..].iter_mut().for_each(|set| set.cases.push(line.into()));
            }
        }
        Ok(())
    }

    /// Fails unless each command of `table` has a case or a reason to have none.
    pub(super) fn check_covers(&self, table: &Table) -> Result<()> {
        let cases = self.data_sets.iter().flat_map(|set| &set.cases);
        let mut covered = self.untimed.clone();
        for request in cases.flat_map(|case| case.split(" ; ")) {
            let name = table_name(request);
            covered.extend([1, 2].map(|n| name.split('|').take(n).collect::<Vec<_>>().join("|")));
        }
        let is_container = |name| table.keys().any(|it| it.starts_with(&format!("{name}|")));
        let names = table.keys().filter(|&name| !covered.contains(name) && !is_container(name));
        let missing: Vec<_> = names.map(String::as_str).collect();
        ensure!(missing.is_empty(), "the sweep has no case for: {}", missing.join(" "));
        Ok(())
    }
}

fn table_name(words: &str) -> String {
    words.to_lowercase().replace(' ', "|")
}

impl DataSet {
    fn parse(text: &str) -> Result<Self> {
        let (name, variables) = text.split_once(": ").unwrap_or((text, ""));
        let (name, prefix) = (name.into(), "mem:".into());
        let mut set = Self { name, keys: 1, members: 1, prefix, ..Self::default() };
        for variable in variables.split_whitespace() {
            match variable.split_once('=') {
                Some(("keys", keys)) => set.keys = keys.parse()?,
                Some(("members", members)) => set.members = members.parse()?,
                Some(("prefix", prefix)) => set.prefix = prefix.into(),
                _ => bail!("`{variable}` is not a variable of a data set"),
            }
        }
        Ok(set)
    }

    fn add_step(&mut self, word: &str, rest: &str) -> Result<()> {
        match (word, rest.split_once(' ')) {
            ("flags", _) => self.flags.extend(rest.split(' ').map(String::from)),
            ("greet", _) => self.greeting = Some(rest.into()),
            ("fill", _) => self.steps.push(Step::ForEachMember(rest.into())),
            ("each", _) => self.steps.push(Step::ForEachKey(rest.into())),
            ("once", _) => self.steps.push(Step::Once { request: rest.into(), variable: None }),
            ("let", Some((name, request))) => {
                self.steps.push(Step::Once { request: request.into(), variable: Some(name.into()) })
            }
            _ => bail!("`{word} {rest}` is not a step"),
        }
        Ok(())
    }

    /// Whether a step or a case has a command such as `JSON.GET`, which only Redis's modules have.
    pub(super) fn is_of_a_module(&self) -> bool {
        let mut steps = self.steps.iter().map(|step| match step {
            Step::ForEachMember(text) | Step::ForEachKey(text) => text,
            Step::Once { request, .. } => request,
        });
        let has_prefix = |text: &String| text.split(' ').next().is_some_and(|it| it.contains('.'));
        steps.any(has_prefix) || self.cases.iter().any(has_prefix)
    }

    /// The template of a case.
    pub(super) fn at_random(&self, text: &str) -> String {
        let (keys, members) = (self.keys, self.members);
        let text = (text.replace("$key2", &format!("key:{{b%{keys}}}")))
            .replace("$member2", &format!("{}$number2", self.prefix))
            .replace("$number2", &format!("{{d%{members}}}"));
        self.expand(&text, &format!("{{a%{keys}}}"), &format!("{{c%{members}}}"))
    }

    /// A template that goes through the keys in order, and through `members` of each.
    pub(super) fn in_order(&self, text: &str, members: u64) -> String {
        self.expand(text, &format!("{{seq/{members}}}"), &format!("{{seq%{members}}}"))
    }

    fn expand(&self, text: &str, key: &str, number: &str) -> String {
        (text.replace("$key", &format!("key:{key}")))
            .replace("$member", &format!("{}{number}", self.prefix))
            .replace("$number", number)
            .replace("$middle", &(self.members / 2).to_string())
    }

    /// What a case is called: the words in capitals, and the data set.
    pub(super) fn name_of(&self, case: &str) -> String {
        let is_token = |word: &&str| word.starts_with(char::is_uppercase);
        let tokens =
            |request: &str| request.split(' ').filter(is_token).collect::<Vec<_>>().join(" ");
        format!("{}: {}", case.split(" ; ").map(tokens).collect::<Vec<_>>().join(", "), self.name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn steps_are_of_the_sets_just_above_and_cases_of_the_whole_group() {
        let mut plan = Plan::default();
        let text =
            "data a\ndata b: keys=5 members=8\nfill X\ndata c\nHGET $key $member\ndata d\nPING";
        plan.add(text).unwrap();
        let counts = plan.data_sets.iter().map(|set| (set.steps.len(), set.cases[0].as_str()));
        let hget = "HGET $key $member";
        assert_eq!(counts.collect::<Vec<_>>(), [(1, hget), (1, hget), (0, hget), (0, "PING")]);
        assert_eq!(plan.data_sets[1].at_random(hget), "HGET key:{a%5} mem:{c%8}");
        assert_eq!(plan.data_sets[1].name_of(hget), "HGET: b");
    }

    #[test]
    fn every_data_set_in_the_files_has_cases() {
        assert!(Plan::read().unwrap().data_sets.iter().all(|set| !set.cases.is_empty()));
    }
}
