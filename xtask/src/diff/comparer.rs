//! Plays a round to both servers and finds the first difference.

use std::path::Path;
use std::slice;

use anyhow::Result;
use ruddle_harness::{Client, Contents, Process, Protocol, Reply, Request, Times, request};

use super::effects::{Listener, Replica, events_difference};
use super::round::{LIMITS, Origin, Round};

/// Integers below this are codes and counts, never times.
const MIN_TIMESTAMP: i64 = 1000;

pub(super) struct Difference {
    /// The case whose reply differs; `None` for what differs afterwards, or a crash.
    pub(super) case: Option<usize>,
    pub(super) report: String,
}

/// Redis and Ruddle, once under each set of limits.
pub(super) struct Comparer {
    pairs: Vec<[Side; 2]>,
}

struct Side {
    name: &'static str,
    process: Process,
    flags: Vec<&'static str>,
    replica: Option<Replica>,
}

/// A server's contents and notifications after a round.
struct FinalState {
    contents: Contents,
    events: Vec<String>,
}

impl Comparer {
    pub(super) fn start(subject: &Path, reference: &Path) -> Result<Self> {
        let pair = |limits| {
            Ok([Side::start("Redis", reference, limits)?, Side::start("Ruddle", subject, limits)?])
        };
        Ok(Self { pairs: LIMITS.into_iter().map(pair).collect::<Result<_>>()? })
    }

    pub(super) fn attach_replicas(&mut self, binary: &Path) -> Result<()> {
        for [_, subject] in &mut self.pairs {
            subject.replica = Some(Replica::start(binary, &subject.process, &subject.flags)?);
        }
        Ok(())
    }

    pub(super) fn reference(&self) -> &Process {
        &self.pairs[0][0].process
    }

    pub(super) fn subject(&self) -> &Process {
        &self.pairs[0][1].process
    }

    pub(super) fn compare(&mut self, round: &Round) -> Result<Option<Difference>> {
        let (requests, origins) = round.wire();
        let mut outcomes = Vec::new();
        for side in &mut self.pairs[round.limits] {
            let mut replies = Vec::new();
            match side.play(&requests, round, &mut replies) {
                Ok(final_state) => outcomes.push((replies, final_state)),
                Err(error) => {
                    let unanswered = origins.get(replies.len()).map(|origin| origin.case);
                    return side.restart_after_crash(&error, unanswered).map(Some);
                }
            }
        }
        let [(expected, redis), (actual, ruddle)] = &mut outcomes[..] else { unreachable!() };
        for ((expected, actual), origin) in expected.iter_mut().zip(actual).zip(&origins) {
            if !agree(expected, actual, origin) {
                let protocol = round.protocol;
                let report = format!("In {protocol:?}:\n Redis: {expected}\nRuddle: {actual}");
                return Ok(Some(Difference { case: Some(origin.case), report }));
            }
        }
        let mut report = (redis.contents.difference(&ruddle.contents))
            .map(|difference| format!("The contents differ (Redis first) in {difference}"))
            .or_else(|| events_difference(&redis.events, &ruddle.events));
        let [_, subject] = &self.pairs[round.limits];
        if let (None, Some(replica)) = (&report, &subject.replica) {
            report = replica.difference(&subject.process)?;
        }
        Ok(report.map(|report| Difference { case: None, report }))
    }
}

impl Side {
    fn start(name: &'static str, binary: &Path, limits: &'static str) -> Result<Self> {
        // Redis notices that a blocked client's time is up only when its timer fires.
        let hurry = ["--hz", "500", "--repl-diskless-sync-delay", "0"];
        let flags: Vec<&str> = limits.split_whitespace().chain(hurry).collect();
        Ok(Self { name, process: Process::start(binary, &flags)?, flags, replica: None })
    }

    fn play(
        &self,
        requests: &[Request],
        round: &Round,
        replies: &mut Vec<Reply>,
    ) -> Result<FinalState> {
        let mut client = Client::try_connect(self.process.address(), round.protocol)?;
        client.try_ok(&request!["FLUSHALL"])?;
        // When a sweep comes by is up to the clock.
        client.try_ok(&request!["DEBUG", "SET-ACTIVE-EXPIRE", 0])?;
        let listener = round.notifies.then(|| Listener::start(&self.process)).transpose()?;
        client.try_pipeline_into(requests, replies)?;
        let events = listener.map(Listener::finish).transpose()?.unwrap_or_default();
        Ok(FinalState { contents: Contents::read(self.process.address(), Times::Masked)?, events })
    }

    fn restart_after_crash(
        &mut self,
        error: &anyhow::Error,
        unanswered: Option<usize>,
    ) -> Result<Difference> {
        let log = self.process.log();
        let crash_log = log.rfind("panicked").or(log.rfind("crashed")).map_or("", |at| &log[at..]);
        let crash_log: Vec<&str> = crash_log.lines().take(3).collect();
        let report = format!("{} failed: {error:#}\n{}", self.name, crash_log.join("\n"));
        // A blocked client has had its earlier replies, but a crash takes them along.
        let is_alive = Client::try_connect(self.process.address(), Protocol::Resp3).is_ok();
        self.process.restart(&self.flags)?;
        Ok(Difference { case: unanswered.filter(|_| is_alive), report })
    }
}

fn agree(expected: &mut Reply, actual: &mut Reply, origin: &Origin) -> bool {
    if expected == actual {
        return true;
    }
    for reply in [&mut *expected, &mut *actual] {
        reply.visit(if origin.in_exec { "0" } else { "" }, &mut |reply| {
            origin.form.filters.iter().for_each(|filter| filter.apply(slice::from_mut(reply)));
        });
        // Redis names the commands of vector sets in capitals (see docs/compatibility.md).
        reply.visit_leaves(&mut |leaf| match leaf {
            Reply::Error(text) if text.starts_with(b"ERR wrong number of arguments for 'V") => {
                text["ERR".len()..].make_ascii_lowercase();
            }
            _ => {}
        });
    }
    allow_deadline_skew(expected, actual, origin.form.tolerance);
    expected == actual
}

/// The servers ran each command at slightly different moments, so their deadlines differ.
fn allow_deadline_skew(expected: &Reply, actual: &mut Reply, tolerance: u64) {
    if let (Reply::Integer(expected @ MIN_TIMESTAMP..), Reply::Integer(actual)) =
        (expected, &mut *actual)
        && expected.abs_diff(*actual) <= tolerance
    {
        *actual = *expected;
    }
    for (expected, actual) in expected.items().iter().zip(actual.items_mut()) {
        allow_deadline_skew(expected, actual, tolerance);
    }
}
