//! `--cluster`: setting up, checking and reshaping a cluster.
//!
//! The program keeps no state. All that an interrupted run leaves is in the nodes' own marks on the
//! slot that was moving, from which `fix` goes on.

/// Prints a line of the running commentary.
macro_rules! say {
    ($($argument:tt)*) => {{
        use std::io::Write;
        writeln!(std::io::stdout(), $($argument)*)?
    }};
}

mod call;
mod check;
mod create;
mod fix;
mod import;
mod members;
mod migrate;
mod nodes;
mod plan;
mod reshard;

use std::io::{self, Write};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::Args;

use self::nodes::Cluster;
use super::rdb;
use crate::listing::{SLOTS, Slot};
use crate::options::Options;
use crate::target::{Address, Target};

const USAGE: &str = "--cluster takes one of:
  create HOST:PORT...               join empty nodes into a cluster
  check HOST:PORT                   look for disagreement, open slots and slots without an owner
  info HOST:PORT                    count each primary's keys, slots and replicas
  fix HOST:PORT                     finish interrupted moves, and give every slot an owner
  reshard HOST:PORT                 move slots to one primary
  rebalance HOST:PORT               even out the primaries' slots
  add-node NEW:PORT MEMBER:PORT     add an empty node
  del-node HOST:PORT ID             remove a node that has no slots
  call HOST:PORT COMMAND...         run a command on every node
  backup HOST:PORT FOLDER           save a dump of every primary";

#[derive(Args)]
pub(crate) struct Flags {
    /// Do not ask before changing anything
    #[arg(id = "cluster_yes", long = "cluster-yes")]
    yes: bool,
    /// create: the replicas of each primary
    #[arg(long = "cluster-replicas", value_name = "N", default_value_t = 0)]
    replicas: u16,
    /// add-node: add a replica
    #[arg(long = "cluster-replica", visible_alias = "cluster-slave")]
    replica: bool,
    /// add-node: the replica's primary [default: the one with the fewest]
    #[arg(long = "cluster-master-id", visible_alias = "cluster-primary-id", value_name = "ID")]
    #[arg(requires = "replica")]
    primary_id: Option<String>,
    /// reshard: the primaries that give slots
    #[arg(long = "cluster-from", value_name = "ID,...|all")]
    from: Option<String>,
    /// reshard: the primary that takes them
    #[arg(long = "cluster-to", value_name = "ID")]
    to: Option<String>,
    /// reshard: how many
    #[arg(long = "cluster-slots", value_name = "N")]
    slots: Option<usize>,
    /// rebalance: a primary's share [default: 1]
    #[arg(long = "cluster-weight", value_name = "ID=WEIGHT", num_args = 1..)]
    weights: Vec<String>,
    /// rebalance: also give slots to primaries that have none
    #[arg(long = "cluster-use-empty-masters", visible_alias = "cluster-use-empty-primaries")]
    use_empty: bool,
    /// rebalance: do nothing if every primary is this close to its share
    #[arg(long = "cluster-threshold", value_name = "PERCENT", default_value_t = 2.0)]
    threshold_percent: f64,
    /// rebalance: only show the plan
    #[arg(long = "cluster-simulate")]
    simulate: bool,
    /// As redis-cli has it; keys on primaries that do not own their slot are always looked for
    #[arg(long = "cluster-search-multiple-owners")]
    _search_strays: bool,
    /// fix: give the slots of unreachable primaries to others, without their keys
    #[arg(long = "cluster-fix-with-unreachable-masters")]
    #[arg(visible_alias = "cluster-fix-with-unreachable-primaries")]
    despite_unreachable: bool,
    /// call: leave out the replicas
    #[arg(long = "cluster-only-masters", visible_alias = "cluster-only-primaries")]
    only_primaries: bool,
    /// call: leave out the primaries
    #[arg(long = "cluster-only-replicas", conflicts_with = "only_primaries")]
    only_replicas: bool,
    /// How many keys to move at a time
    #[arg(long = "cluster-pipeline", value_name = "KEYS", default_value_t = 10)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    batch_keys: u32,
    /// Overwrite a key that the receiving node already has with another value
    #[arg(long = "cluster-replace")]
    replace: bool,
    /// Move slots key by key, even where both nodes could move them atomically
    #[arg(long = "cluster-key-by-key")]
    key_by_key: bool,
    /// How long to wait for a batch of keys to move, or for the nodes to agree
    #[arg(long = "cluster-timeout", value_name = "MILLISECONDS", default_value_t = 60_000)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    timeout_ms: u32,
}

impl Flags {
    fn timeout(&self) -> Duration {
        Duration::from_millis(self.timeout_ms.into())
    }

    fn confirm(&self, question: &str) -> Result<()> {
        let agrees = self.yes || ask(&format!("{question} Type 'yes' to go on:"))? == "yes";
        ensure!(agrees, "Not confirmed, so nothing was changed");
        Ok(())
    }
}

fn ask(question: &str) -> Result<String> {
    write!(io::stdout(), "{question} ")?;
    io::stdout().flush()?;
    let answer = io::stdin().lines().next();
    let answer = answer.context("\nNo answer came; give it as a flag, such as --cluster-yes")??;
    Ok(answer.trim().into())
}

pub(crate) fn run(target: &Target, options: &Options) -> Result<()> {
    let flags = &options.cluster_flags;
    let given: Vec<_> = options.mode.cluster.iter().chain(&options.command).collect();
    let argv: Vec<_> = given.iter().map(|argument| argument.to_string_lossy()).collect();
    let argv: Vec<&str> = argv.iter().map(AsRef::as_ref).collect();
    let at = |text: &str| {
        let address = Address::parse(text).with_context(|| format!("{text:?} is not HOST:PORT"))?;
        anyhow::Ok(Target { address, ..target.clone() })
    };
    let load = |place: &[&str]| Cluster::load(&at(&place.join(":"))?, flags);
    match argv[..] {
        ["help"] => say!("{USAGE}\n\n--help lists the --cluster-* flags."),
        ["create", ref addresses @ ..] => {
            create::run(&addresses.iter().map(|it| at(it)).collect::<Result<Vec<_>>>()?, flags)?
        }
        ["add-node", new, member] => members::add(&mut load(&[member])?, &at(new)?)?,
        ["del-node", member, id] => members::remove(&mut load(&[member])?, id)?,
        ["call", member, _, ..] => call::run(&at(member)?, &given[2..], options)?,
        ["backup", member, _] => rdb::back_up_cluster(&at(member)?, given[2].as_ref(), options)?,
        // The address may also be two arguments.
        [command, ref place @ ..] if matches!(place.len(), 1 | 2) => match command {
            "check" => check::run(&mut load(place)?)?,
            "info" => check::show_totals(&mut load(place)?)?,
            "fix" => fix::run(&mut load(place)?)?,
            "reshard" => reshard::reshard(&mut load(place)?)?,
            "rebalance" => reshard::rebalance(&mut load(place)?)?,
            _ => bail!("{USAGE}"),
        },
        _ => bail!("{USAGE}"),
    }
    Ok(())
}
