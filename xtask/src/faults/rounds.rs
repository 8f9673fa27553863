//! One group's rounds: a few faults that overlap, under clients, and then the check.
//!
//! Each round has new objects, which keeps the histories short. All are read once more after the
//! last round, so a later fault cannot lose an earlier write unseen.

use std::collections::BTreeMap;
use std::fmt::{self, Display, Write};
use std::path::Path;
use std::time::{Duration, SystemTime};
use std::{fs, thread};

use anyhow::{Result, bail, ensure};
use fastrand::Rng;
use porcupine_rs::{CheckResult, Model, check_operations_timeout};

use super::clients::{Object, Workload, read_all};
use super::fault::Fault;
use super::group::Group;
use super::model::{Kind, OneServer};
use super::{LIMIT, Mode};

const MOST_FAULTS_IN_A_ROUND: usize = 5;
/// The operations that must be answered before a round's faults, and again after them.
const ANSWERS: u64 = 60;

/// The error for a history that is not linearizable.
#[derive(Debug)]
pub(super) struct Violation {
    object: String,
    history: String,
}

impl Display for Violation {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "the history of {} is not linearizable", self.object)
    }
}

/// What has been done and checked.
#[derive(Default)]
pub(super) struct Tally {
    pub(super) faults: BTreeMap<Fault, usize>,
    pub(super) reads: usize,
    pub(super) writes: usize,
    pub(super) unanswered: usize,
    /// How often the leader was found to be another server than at the fault before.
    pub(super) leader_changes: usize,
}

impl Tally {
    pub(super) fn fault_count(&self) -> usize {
        self.faults.values().sum()
    }

    pub(super) fn add(&mut self, other: &Self) {
        other.faults.iter().for_each(|(&it, count)| *self.faults.entry(it).or_default() += count);
        self.reads += other.reads;
        self.writes += other.writes;
        self.unanswered += other.unanswered;
        self.leader_changes += other.leader_changes;
    }
}

pub(super) struct Rounds {
    group: Group,
    rng: Rng,
    /// Those of all finished rounds, each with what it held at the end of its round.
    objects: Vec<(Object, Vec<i64>)>,
    leader: Option<usize>,
    /// Every fault and repair, with its time.
    journal: String,
    pub(super) tally: Tally,
}

impl Rounds {
    pub(super) fn new(group: Group, rng: Rng) -> Self {
        let (objects, leader, journal, tally) = Default::default();
        Self { group, rng, objects, leader, journal, tally }
    }

    /// Plays a round of at most this many faults.
    pub(super) fn play(&mut self, most_faults: usize) -> Result<()> {
        let (round, mut rng) = (self.objects.len() / Kind::ALL.len(), self.rng.fork());
        let faults = rng.usize(2..=MOST_FAULTS_IN_A_ROUND).min(most_faults);
        let (objects, discovery) =
            (Kind::ALL.map(|it| Object::new(round, it)), self.group.discovery());
        let workload = Workload::new(&objects, discovery.clone(), self.group.election);
        self.note(&format!("round {round}"));
        self.group.settle()?;
        workload.run(rng.fork(), || {
            workload.await_answers(ANSWERS)?;
            (0..faults).try_for_each(|number| self.inject(rng.fork(), number == 0))?;
            self.heal()?;
            self.group.settle()?;
            workload.await_answers(ANSWERS)
        })?;

        let contents = read_all(&objects, &discovery)?;
        for object in &objects {
            check(object)?;
            for operation in object.history() {
                *match operation.op.answer {
                    None => &mut self.tally.unanswered,
                    Some(_) if operation.op.action.is_read() => &mut self.tally.reads,
                    Some(_) => &mut self.tally.writes,
                } += 1;
            }
        }
        self.objects.extend(objects.into_iter().zip(contents));
        match self.group.mode {
            Mode::Quorum => self.group.await_equal_data(),
            Mode::Sentinel => Ok(()),
        }
    }

    fn inject(&mut self, mut rng: Rng, is_first: bool) -> Result<()> {
        let fault = Fault::choose(&mut rng, self.group.mode, is_first);
        if let Some(leader) = self.group.leader() {
            let previous = self.leader.replace(leader);
            self.tally.leader_changes += usize::from(previous.is_some_and(|it| it != leader));
        }
        let Some(done) = fault.inject(&mut self.group, rng.fork())? else { return Ok(()) };
        self.note(&done);
        *self.tally.faults.entry(fault).or_default() += 1;
        // The next step meets the fault's first effects, or the election, or the next leader.
        let elections = if rng.u8(..3) == 0 { rng.f64() } else { 1.5 + 3.5 * rng.f64() };
        thread::sleep(self.group.election.mul_f64(elections));
        if fault == Fault::KillAll || rng.bool() {
            self.heal()?;
            thread::sleep(self.group.election.mul_f64(2.0 * rng.f64()));
        }
        Ok(())
    }

    fn heal(&mut self) -> Result<()> {
        self.note("heal");
        self.group.heal()
    }

    fn note(&mut self, event: &str) {
        let time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or(Duration::ZERO);
        let [hours, minutes, seconds] =
            [(3600, 24), (60, 60), (1, 60)].map(|(unit, wrap)| time.as_secs() / unit % wrap);
        let millis = time.subsec_millis();
        // Writing to a string cannot fail.
        let _ = writeln!(self.journal, "{hours:02}:{minutes:02}:{seconds:02}.{millis:03} {event}");
    }

    /// Checks that no later round has changed an object, and that the faults were real.
    pub(super) fn finish(&self) -> Result<()> {
        let contents = read_all(self.objects.iter().map(|it| &it.0), &self.group.discovery())?;
        for ((object, before), now) in self.objects.iter().zip(&contents) {
            // A lease may have expired since, or a write without a reply may have happened.
            if now != before {
                check(object)?;
            }
        }
        let partitions = self.tally.faults.iter().filter(|(fault, _)| fault.is_partition());
        ensure!(
            partitions.map(|(_, count)| count).sum::<usize>() < 10
                || self.group.network.interruptions() > 0,
            "no partition has held up any traffic"
        );
        self.group.check_logs()
    }

    /// Writes what explains a failure to a new `folder`.
    pub(super) fn keep_evidence(&mut self, error: &anyhow::Error, folder: &Path) -> Result<()> {
        if folder.exists() {
            fs::remove_dir_all(folder)?;
        }
        fs::create_dir_all(folder)?;
        fs::write(folder.join("faults.txt"), &self.journal)?;
        if let Some(violation) = error.downcast_ref::<Violation>() {
            fs::write(folder.join("history.txt"), &violation.history)?;
        }
        self.group.keep_evidence(folder)
    }
}

fn check(object: &Object) -> Result<()> {
    let mut history = object.history();
    match check_operations_timeout(&history, LIMIT) {
        CheckResult::Ok => Ok(()),
        CheckResult::Unknown => {
            bail!("the history of {} was not decided in {LIMIT:?}", object.name)
        }
        CheckResult::Illegal => {
            history.sort_by_key(|operation| operation.call_time);
            let lines = history.iter().map(|it| {
                let (client, call) =
                    (it.client_id.unwrap_or(0), OneServer::describe_operation(&it.op));
                let end_us = it.op.answer.as_ref().map(|_| (it.return_time / 1000).to_string());
                let (start_us, end_us) = (it.call_time / 1000, end_us.unwrap_or_default());
                format!("{start_us:>10}..{end_us:<10} client {client}: {call}\n")
            });
            bail!(Violation { object: object.name.clone(), history: lines.collect() })
        }
    }
}
