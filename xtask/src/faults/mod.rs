//! `cargo xtask faults`: real processes under random faults, and a check that what their clients
//! saw is linearizable.
//!
//! The seed chooses the faults and the operations. Their timing is the machine's, so a failure
//! keeps its history, logs and files rather than count on a second run.

mod clients;
mod fault;
mod group;
mod model;
mod network;
mod rounds;

use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use fastrand::Rng;
use ruddle_harness::{Profile, poll, workspace_root};

use self::group::Group;
use self::rounds::{Rounds, Tally, Violation};
use crate::Subject;

/// How long a group without faults may take to recover, and the checker to decide.
const LIMIT: Duration = Duration::from_secs(60);

/// With fewer answered writes than this for each fault, a pass would mean little.
const LEAST_WRITES_PER_FAULT: usize = 10;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// What to run under the faults
    #[arg(long, value_enum, default_value_t = Mode::Quorum)]
    mode: Mode,
    /// How many faults to make in all
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..))]
    faults: u32,
    /// How many groups of servers share them, at the same time
    #[arg(long, default_value_t = 4, value_parser = clap::value_parser!(u32).range(1..))]
    groups: u32,
    /// Chooses the faults and the operations [default: random]
    #[arg(long)]
    seed: Option<u64>,
    /// quorum-election-timeout or down-after-milliseconds, which also sets how long faults last
    /// [default: 200, or 500 with sentinels]
    #[arg(long, value_name = "MILLISECONDS")]
    election_timeout: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
enum Mode {
    /// Three to five members; every history must be linearizable
    Quorum,
    /// A primary, two replicas and three sentinels; some history must not be
    Sentinel,
}

fn wait_for<T>(what: &str, probe: impl FnMut() -> Option<T>) -> Result<T> {
    poll(LIMIT, probe).with_context(|| format!("waited {LIMIT:?} in vain until {what}"))
}

/// What the groups share.
struct Run<'a> {
    options: &'a Options,
    binary: &'a Path,
    seed: u64,
    faults_made: AtomicUsize,
    has_failed: AtomicBool,
}

pub(crate) fn run(options: &Options, subject: &Subject) -> Result<()> {
    let binary = &subject.binary(Profile::Debug)?;
    let (seed, started) =
        (options.seed.unwrap_or_else(|| fastrand::u64(..1_000_000)), Instant::now());
    println!("seed {seed}");
    let run = &Run { options, binary, seed, faults_made: 0.into(), has_failed: false.into() };
    let mut rng = Rng::with_seed(seed);
    let outcomes: Vec<_> = thread::scope(|scope| {
        let start = |number| {
            let rng = rng.fork();
            scope.spawn(move || run.play_group(number, rng))
        };
        let groups: Vec<_> = (0..options.groups).map(start).collect();
        groups.into_iter().map(|it| it.join().expect("a group has panicked")).collect()
    });

    let (mut tally, mut errors) = (Tally::default(), Vec::new());
    for (share, outcome) in outcomes {
        tally.add(&share);
        errors.extend(outcome.err());
    }
    tally.faults.iter().for_each(|(fault, count)| println!("{count:6} {fault:?}"));
    let (faults, Tally { reads, writes, unanswered, leader_changes, .. }) =
        (tally.fault_count(), tally);
    println!(
        "{faults} faults in {:.0?}, with at least {leader_changes} changes of leader\n\
         linearizable: {reads} reads, {writes} writes, and {unanswered} writes without a reply",
        started.elapsed(),
    );
    errors.iter().for_each(|error| println!("{error:#}"));
    match options.mode {
        Mode::Sentinel if errors.iter().any(|error| error.is::<Violation>()) => {
            println!("found the violation that ordinary replication allows");
        }
        Mode::Sentinel => bail!("no violation was found, though ordinary replication allows it"),
        Mode::Quorum => {
            ensure!(errors.is_empty(), "seed {seed} failed");
            ensure!(writes >= faults * LEAST_WRITES_PER_FAULT, "too few writes were answered");
        }
    }
    Ok(())
}

impl Run<'_> {
    fn play_group(&self, number: u32, rng: Rng) -> (Tally, Result<()>) {
        let Options { mode, faults, groups, election_timeout, .. } = *self.options;
        let election_ms = election_timeout.unwrap_or(if mode == Mode::Quorum { 200 } else { 500 });
        let mut rounds = match Group::start(self.binary, mode, Duration::from_millis(election_ms)) {
            Ok(group) => Rounds::new(group, rng),
            Err(error) => {
                self.has_failed.store(true, Relaxed);
                return (Tally::default(), Err(error));
            }
        };
        let share = faults / groups + u32::from(number < faults % groups);
        let outcome = self.play_rounds(&mut rounds, share as usize).or_else(|error| {
            // Sentinels that fail to recover say nothing of the checker, so the other groups go on.
            self.has_failed.fetch_or(mode == Mode::Quorum || error.is::<Violation>(), Relaxed);
            let folder = workspace_root().join(format!("target/faults/{}-{number}", self.seed));
            rounds.keep_evidence(&error, &folder).context(format!("{error:#}"))?;
            Err(error.context(format!("see {}", folder.display())))
        });
        (rounds.tally, outcome)
    }

    fn play_rounds(&self, rounds: &mut Rounds, faults: usize) -> Result<()> {
        while rounds.tally.fault_count() < faults && !self.has_failed.load(Relaxed) {
            let before = rounds.tally.fault_count();
            rounds.play(faults - before)?;
            let made = rounds.tally.fault_count() - before;
            let total = self.faults_made.fetch_add(made, Relaxed) + made;
            if total % 100 < made {
                println!("{total} faults");
            }
        }
        rounds.finish()
    }
}
