//! The random requests as a load for one server, where only their effect on the data matters.

use std::collections::BTreeSet;
use std::rc::Rc;

use anyhow::Result;
use fastrand::Rng;
use ruddle_harness::{Protocol, Request};

use super::grammar::{self, Grammar};
use super::round::{Mode, Round};
use super::{commands_of, rules_for_round};
use crate::table::Table;

pub(crate) struct RandomLoad {
    grammar: Grammar,
    table: Table,
    rng: Rng,
}

impl RandomLoad {
    /// Uses the rules all of whose commands are in `table`.
    pub(crate) fn new(table: Table, seed: u64) -> Result<Self> {
        let mut grammar = grammar::load()?;
        for rules in grammar.values_mut() {
            rules.retain(|rule| commands_of(&[Rc::clone(rule)]).all(|it| table.contains_key(it)));
        }
        Ok(Self { grammar, table, rng: Rng::with_seed(seed) })
    }

    /// The write commands of the table that no rule uses.
    pub(crate) fn unused_writes(&self) -> BTreeSet<&str> {
        let used: BTreeSet<_> = self.grammar.values().flat_map(|it| commands_of(it)).collect();
        let writes = self.table.iter().filter(|(_, command)| command.flags.contains("write"));
        let containers = writes.filter_map(|(name, _)| name.split('|').next());
        containers.filter(|name| !used.contains(name)).collect()
    }

    /// A few hundred requests of two families, sent directly, in transactions or through scripts.
    pub(crate) fn round(&mut self) -> Vec<Request> {
        let mode = [Mode::Direct, Mode::Multi, Mode::Script][self.rng.usize(..3)];
        let mut round = Round {
            limits: 0,
            protocol: Protocol::Resp2,
            mode,
            notifies: false,
            cases: Vec::new(),
        };
        let rules = rules_for_round(&self.grammar, &mut self.rng);
        round.fill(self.rng.fork(), &rules, &self.table);
        round.wire().0
    }
}
