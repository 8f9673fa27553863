//! `cargo xtask diff`: differential testing against Redis 8.8.
//!
//! Work comes in rounds of a few hundred requests, each pipelined to emptied servers. A round
//! dwells on two families, so that its keys gain a history, and is small enough to shrink quickly.

mod comparer;
mod coverage;
mod effects;
mod grammar;
mod load;
mod pattern;
mod round;
mod shrink;

use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Instant;

use anyhow::{Result, ensure};
use fastrand::Rng;
use ruddle_harness::{Peer, Process, Profile, Protocol, request};

use self::comparer::Comparer;
use self::grammar::{COMMON, Grammar, Rule};
pub(crate) use self::load::RandomLoad;
use self::round::{LIMITS, Mode, Round};
use crate::Subject;
use crate::table::{self, Table};

/// The families that need [`Peer::Modules`], and so run only when they are named.
const MODULE_FAMILIES: [&str; 4] = ["json", "search", "sketches", "timeseries"];

/// What would not shrink is cut to this size; the seed brings back the whole.
const PRINTED_LINES: usize = 40;
const PRINTED_WIDTH: usize = 1500;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Only these families: the names of the files in xtask/src/diff/rules
    families: Vec<String>,
    /// How many commands to send
    #[arg(long, default_value_t = 100_000)]
    commands: usize,
    /// The same seed gives the same commands
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Only these ways of sending a command
    #[arg(long, value_delimiter = ',', default_value = "direct,multi,script")]
    mode: Vec<Mode>,
    /// Leave out these commands or ACL categories, such as `spop,@geo`
    #[arg(long, value_delimiter = ',', value_name = "COMMAND")]
    skip: Vec<String>,
    /// Also let a Redis replicate Ruddle, and compare the two after each round
    #[arg(long)]
    replica: bool,
    /// Stop after this many differences; the rule behind each is dropped for the rest of the run
    #[arg(long, default_value_t = 5, value_name = "N")]
    max_differences: usize,
}

pub(crate) fn run(options: &Options, subject: &Subject) -> Result<()> {
    let mut grammar = grammar::load()?;
    let is_of_module = |family: &String| MODULE_FAMILIES.contains(&family.as_str());
    grammar.retain(|family, _| !is_of_module(family) || options.families.contains(family));
    let peer = if grammar.keys().any(is_of_module) { Peer::Modules } else { Peer::REFERENCE };
    let mut comparer = Comparer::start(&subject.binary(Profile::Debug)?, &peer.binary()?)?;
    if options.replica {
        comparer.attach_replicas(&peer.binary()?)?;
    }
    let table = table::read_with_modules(comparer.reference())?;
    let mut skipped = skipped_commands(options, &table);
    skipped.extend(of_other_modules(&grammar, &table));
    coverage::check(&grammar, &table, &skipped)?;
    for rules in grammar.values_mut() {
        rules.retain(|rule| !rule.forms.iter().any(|form| skipped.contains(&form.command)));
    }
    let missing = select(&mut grammar, options, comparer.subject())?;
    let modes: Vec<Mode> =
        options.mode.iter().copied().filter(|mode| mode.is_open(&missing)).collect();
    ensure!(!modes.is_empty(), "the server lacks the commands for this mode");

    let started = Instant::now();
    let mut rng = Rng::with_seed(options.seed);
    let (mut sent, mut differences) = (0, 0);
    while sent < options.commands && differences < options.max_differences {
        let mut round = Round {
            limits: rng.usize(..LIMITS.len()),
            protocol: if rng.bool() { Protocol::Resp2 } else { Protocol::Resp3 },
            mode: modes[rng.usize(..modes.len())],
            notifies: rng.bool(),
            cases: Vec::new(),
        };
        round.fill(rng.fork(), &rules_for_round(&grammar, &mut rng), &table);
        sent += round.cases.iter().map(|case| case.requests.len()).sum::<usize>();
        let Some(difference) = comparer.compare(&round)? else { continue };

        differences += 1;
        let (round, difference) = shrink::shrink(&mut comparer, round, difference)?;
        println!("# Difference {differences}, seed {}", options.seed);
        let report = difference.report.lines().map(|line| format!("# {line}"));
        let transcript = round.transcript();
        let left_out = transcript.lines().count().saturating_sub(PRINTED_LINES);
        if left_out > 0 {
            println!("# ({left_out} lines left out)");
        }
        for line in transcript.lines().skip(left_out).map(String::from).chain(report) {
            println!("{line:.PRINTED_WIDTH$}");
        }
        println!();
        if let Some(culprit) = round.cases.last() {
            for rules in grammar.values_mut().filter(|rules| rules.len() > 1) {
                rules.retain(|rule| !Rc::ptr_eq(rule, &culprit.rule));
            }
        }
    }
    println!("{sent} commands in {:.1?}: {differences} differences", started.elapsed());
    ensure!(differences == 0, "Ruddle and Redis differ");
    ensure!(missing.is_empty(), "not compared, because the server lacks them: {missing:?}");
    Ok(())
}

impl Mode {
    fn needs(self) -> Option<&'static str> {
        match self {
            Self::Direct => None,
            Self::Multi => Some("multi"),
            Self::Script => Some("eval"),
        }
    }

    fn is_open(self, missing: &BTreeSet<String>) -> bool {
        self.needs().is_none_or(|command| !missing.contains(command))
    }
}

fn commands_of(rules: &[Rc<Rule>]) -> impl Iterator<Item = &str> {
    rules.iter().flat_map(|rule| &rule.forms).map(|form| form.command.as_str())
}

/// The commands that `--skip` names, directly or by category.
fn skipped_commands(options: &Options, table: &Table) -> BTreeSet<String> {
    let skips: BTreeSet<String> = options.skip.iter().map(|skip| skip.to_lowercase()).collect();
    let skipped = table
        .iter()
        .filter(|(name, command)| skips.contains(*name) || !skips.is_disjoint(&command.categories));
    skipped.map(|(name, _)| name.clone()).collect()
}

/// The commands with a prefix, such as `json.`, that no rule of `grammar` uses.
fn of_other_modules(grammar: &Grammar, table: &Table) -> Vec<String> {
    let used = grammar.values().flat_map(|rules| commands_of(rules));
    let prefixes: BTreeSet<_> = used.filter_map(|name| Some(name.split_once('.')?.0)).collect();
    let containers = table.keys().filter_map(|name| name.split('|').next());
    let is_unused = |name: &&str| name.split_once('.').is_some_and(|it| !prefixes.contains(it.0));
    containers.filter(is_unused).map(str::to_owned).collect()
}

/// Drops the rules that were not asked for or cannot run, and returns the commands that the
/// server would need for the latter.
fn select(grammar: &mut Grammar, options: &Options, server: &Process) -> Result<BTreeSet<String>> {
    for family in &options.families {
        ensure!(grammar.contains_key(family), "no family {family} among {:?}", grammar.keys());
    }
    let wanted = |family: &String| options.families.is_empty() || options.families.contains(family);
    grammar.retain(|family, _| family == COMMON || wanted(family));

    let lacks = |command: &&str| {
        let reply = server.client().call(&request![command]);
        reply.is_error() && reply.text().starts_with("ERR unknown command")
    };
    let mut missing: BTreeSet<String> =
        options.mode.iter().filter_map(|mode| mode.needs()).filter(lacks).map(Into::into).collect();
    for (family, rules) in grammar.iter_mut() {
        let used: BTreeSet<&str> = commands_of(rules).collect();
        let absent: Vec<String> = used.into_iter().filter(lacks).map(Into::into).collect();
        rules.retain(|rule| !rule.forms.iter().any(|form| absent.contains(&form.command)));
        if wanted(family) {
            missing.extend(absent);
        }
    }
    ensure!(!grammar[COMMON].is_empty(), "the server lacks even SET and DEL");
    Ok(missing)
}

fn rules_for_round(grammar: &Grammar, rng: &mut Rng) -> Vec<Rc<Rule>> {
    let families: Vec<_> = grammar.iter().filter(|(family, _)| *family != COMMON).collect();
    let mut pick = || rng.choice(&families).map(|(_, rules)| *rules);
    [pick(), pick(), grammar.get(COMMON)].into_iter().flatten().flatten().cloned().collect()
}
