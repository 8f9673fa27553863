//! The queue of notification and reconfiguration scripts.
//!
//! A script that exits with 1, or dies of a signal, is run again after a delay that doubles each
//! time. One that runs too long is killed, which counts as such a death.

use crate::local::Local;
use crate::{Action, Level, Millis, Sentinel};

/// Beyond this, the oldest script that is not running is dropped.
const MAX_QUEUED: usize = 256;
const MAX_RUNNING: usize = 16;
const MAX_RUNS: u32 = 10;

/// Names a script in the queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ScriptId(u64);

/// How a script has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    /// With this status.
    Status(i32),
    /// By this signal.
    Signal(i32),
}

/// A script in the queue.
#[derive(Clone, Copy, Debug)]
pub struct PendingScript<'a> {
    /// Its path and arguments.
    pub words: &'a [String],
    /// Its process, if it is running.
    pub pid: Option<u32>,
    /// For how long it has run, or else has yet to wait.
    pub time_ms: Millis,
    /// How often it has been started.
    pub runs: u32,
}

#[derive(Clone, Copy)]
enum State {
    Waiting { until: Millis },
    Running { since: Millis, pid: u32, is_killed: bool },
}

struct Job {
    id: ScriptId,
    words: Vec<String>,
    runs: u32,
    state: State,
}

impl Job {
    fn is_running(&self) -> bool {
        matches!(self.state, State::Running { .. })
    }
}

#[derive(Default)]
pub(crate) struct Scripts {
    jobs: Vec<Job>,
    scheduled: u64,
}

impl Scripts {
    pub(crate) fn schedule(&mut self, words: Vec<String>) {
        if self.len() >= MAX_QUEUED
            && let Some(oldest) = self.jobs.iter().position(|job| !job.is_running())
        {
            self.jobs.remove(oldest);
        }
        self.scheduled += 1;
        let id = ScriptId(self.scheduled);
        self.jobs.push(Job { id, words, runs: 0, state: State::Waiting { until: 0 } });
    }

    pub(crate) fn len(&self) -> usize {
        self.jobs.len()
    }

    pub(crate) fn running(&self) -> usize {
        self.jobs.iter().filter(|job| job.is_running()).count()
    }
}

impl Local {
    pub(crate) fn run_scripts(&mut self) {
        let (mut running, mut overdue) = (self.scripts.running(), Vec::new());
        for job in &mut self.scripts.jobs {
            match &mut job.state {
                State::Waiting { until } if *until <= self.now && running < MAX_RUNNING => {
                    job.state = State::Running { since: self.now, pid: 0, is_killed: false };
                    job.runs += 1;
                    running += 1;
                    self.actions.push_back(Action::RunScript(job.id, job.words.clone()));
                }
                State::Running { since, pid, is_killed: is_killed @ false }
                    if self.now - *since > self.timings.script_max_runtime =>
                {
                    *is_killed = true;
                    overdue.push(format!("{} {pid}", job.words[0]));
                    self.actions.push_back(Action::KillScript(job.id));
                }
                _ => {}
            }
        }
        overdue.into_iter().for_each(|text| self.event(Level::Warning, "-script-timeout", text));
    }
}

impl Sentinel {
    /// A script has become this process.
    pub fn script_started(&mut self, id: ScriptId, process: u32) {
        let job = self.local.scripts.jobs.iter_mut().find(|job| job.id == id);
        if let Some(Job { state: State::Running { pid, .. }, .. }) = job {
            *pid = process;
            self.local.event(Level::Debug, "+script-child", process.to_string());
        }
    }

    /// A script has ended, or could not be started.
    pub fn script_ended(&mut self, id: ScriptId, exit: Exit) {
        let local = &mut self.local;
        let Some(index) = local.scripts.jobs.iter().position(|job| job.id == id) else { return };
        let job = &mut local.scripts.jobs[index];
        let (signal, status) = match exit {
            Exit::Status(status) => (0, status),
            Exit::Signal(signal) => (signal, 0),
        };
        if (signal != 0 || status == 1) && job.runs < MAX_RUNS {
            let delay = local.timings.script_retry_delay.saturating_mul(1 << job.runs) / 2;
            job.state = State::Waiting { until: local.now.saturating_add(delay) };
            return;
        }
        let job = local.scripts.jobs.remove(index);
        if exit != Exit::Status(0) {
            let text = format!("{} {signal} {status}", job.words[0]);
            local.event(Level::Warning, "-script-error", text);
        }
    }

    /// The scripts that are running or waiting to.
    pub fn pending_scripts(&self) -> impl ExactSizeIterator<Item = PendingScript<'_>> {
        self.local.scripts.jobs.iter().map(|job| {
            let (pid, time_ms) = match job.state {
                State::Waiting { until } => (None, until.saturating_sub(self.local.now)),
                State::Running { since, pid, .. } => (Some(pid), self.local.since(since)),
            };
            PendingScript { words: &job.words, pid, time_ms, runs: job.runs }
        })
    }
}
