//! Holding and rebuilding, under seeded elections, stale views, crashes, snapshots and clock jumps.
//!
//! Each reply shows all of its server's data. It must be the start of the committed history, lack no
//! write that was committed before its request, and show no earlier time than a reply before that.
//! `RUDDLE_SEEDS=10000` runs more seeds.

mod log;
mod server;

use ruddle_quorum::{Cause, Progress, Successor};

use self::log::Log;
use self::server::{LIMITS, REPLY_BYTES, Reply, Server, Snapshot};

const STEPS: usize = 1500;
const MOST_REQUESTS: usize = 4;

/// A mistake that the checks must find.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Flaw {
    SendsReadsAtOnce,
    SkipsConfirmation,
    KeepsData,
    TrustsClock,
}

/// What the runs have exercised.
#[derive(Debug, Default)]
struct Counts {
    replies: usize,
    unsent: usize,
    rebuilds: usize,
    timeouts: usize,
    handovers: usize,
    pauses: usize,
    leaders_snapshots: usize,
}

type Verdict = Result<(), &'static str>;

fn require(holds: bool, violation: &'static str) -> Verdict {
    holds.then_some(()).ok_or(violation)
}

struct World<'a> {
    rng: fastrand::Rng,
    log: Log,
    servers: [Server; 3],
    now_us: i64,
    has_true_clocks: bool,
    latest_shown_us: i64,
    flaw: Option<Flaw>,
    counts: &'a mut Counts,
}

impl World<'_> {
    fn send(&mut self, reply: &Reply) -> Verdict {
        require(self.log.history.starts_with(&reply.data), "a reply shows an uncommitted write")?;
        require(reply.data.len() >= reply.earlier_writes, "a reply is stale")?;
        require(reply.time_us >= reply.earlier_time_us, "time has run backwards")?;
        require(!self.has_true_clocks || reply.time_us <= self.now_us, "time has jumped ahead")?;
        self.latest_shown_us = self.latest_shown_us.max(reply.time_us);
        self.counts.replies += 1;
        Ok(())
    }

    /// One turn of a server's event loop.
    fn turn(&mut self, at: usize) -> Verdict {
        let ended = self.servers[at].wake(&self.log, self.now_us, self.flaw, self.counts);
        if let Some((session, cause)) = ended {
            self.counts.timeouts += usize::from(cause == Cause::TimedOut);
            if let Cause::HandedOver(_) = cause {
                require(self.servers[at].member.applied_index().is_some(), "a needless rebuild")?;
                self.counts.handovers += 1;
            }
            if self.log.leader == Some((at, session)) {
                self.log.elect(self.rng.usize(..3), &mut self.rng);
            }
        }
        while let Some(reply) = self.servers[at].member.next_released() {
            self.send(&reply)?;
        }
        let Server { member, data, snapshot, .. } = &self.servers[at];
        require(snapshot.data == self.log.data_at(snapshot.index), "a snapshot is not the log's")?;
        match (member.session(), member.applied_index()) {
            (None, None) => Ok(()),
            (None, Some(index)) => require(*data == self.log.data_at(index), "a follower differs"),
            (Some(_), _) if member.must_pause() => {
                self.counts.pauses += 1;
                let turn_bytes = MOST_REQUESTS * (REPLY_BYTES + 1);
                require(member.held_bytes() <= LIMITS.held_bytes + turn_bytes, "too much is held")
            }
            (Some(_), _) => self.serve(at),
        }
    }

    fn serve(&mut self, at: usize) -> Verdict {
        let mut commands = Vec::new();
        for _ in 0..self.rng.usize(..=MOST_REQUESTS) {
            let server = &mut self.servers[at];
            let write = (self.rng.u8(..4) == 0).then(|| self.rng.u8(..));
            server.data.extend(write);
            commands.extend(write);
            let reply = Reply {
                data: server.data.clone(),
                time_us: server.clock.read(self.now_us + server.skew_us, self.now_us),
                earlier_writes: self.log.history.len(),
                earlier_time_us: self.latest_shown_us,
            };
            let is_sent_at_once = match self.flaw {
                Some(Flaw::SendsReadsAtOnce) => write.is_none(),
                Some(Flaw::SkipsConfirmation) => self.log.history.starts_with(&reply.data),
                _ => false,
            };
            if is_sent_at_once {
                self.send(&reply)?;
            } else {
                server.member.hold(reply, REPLY_BYTES);
            }
        }
        let Server { member, clock, .. } = &mut self.servers[at];
        if let Some(request) =
            member.end_turn(commands.into(), false, clock.shown_us(), self.now_us)
        {
            self.log.submit(request);
        }
        Ok(())
    }

    fn inform(&mut self, at: usize) {
        let (progress, last) = (&mut self.servers[at].progress, self.log.last_index());
        let known = progress.committed.unwrap_or(0);
        self.log.tell(
            at,
            progress,
            if self.rng.bool() { last } else { self.rng.u64(known..=last) },
        );
    }

    fn disturb(&mut self, at: usize) {
        let newest = self.servers.iter().map(|it| &it.snapshot).max_by_key(|it| it.index).cloned();
        let (server, newest) = (&mut self.servers[at], newest.unwrap_or_default());
        match self.rng.u8(..12) {
            0..=1 => self.log.elect(at, &mut self.rng),
            2 => {
                *server = Server::start(server.snapshot.clone());
                if self.log.leader.is_some_and(|(leader, _)| leader == at) {
                    self.log.elect(self.rng.usize(..3), &mut self.rng);
                }
            }
            3 => {
                let incarnation = server.progress.incarnation + 1;
                server.progress = Progress { incarnation, ..Progress::default() };
                server.snapshot = newest;
                self.log.elect(self.rng.usize(..3), &mut self.rng);
            }
            4 if server.member.session().is_none() => server.snapshot = newest,
            5 if !self.has_true_clocks => server.skew_us = self.rng.i64(-5_000_000..5_000_000),
            6 => server.member.hand_over(Some(Successor::Best)),
            7 => self.now_us += self.rng.i64(0..2 * LIMITS.timeout_us),
            _ => server.compact(&mut self.log, self.now_us),
        }
    }

    fn step(&mut self, has_faults: bool) -> Verdict {
        self.now_us += self.rng.i64(0..4000);
        let at = self.rng.usize(..3);
        match self.rng.u8(..100) {
            0..=2 if has_faults => self.disturb(at),
            0..=19 => self.log.answer(&mut self.rng),
            20..=39 => self.inform(at),
            _ => return self.turn(at),
        }
        Ok(())
    }
}

fn run(seed: u64, flaw: Option<Flaw>, counts: &mut Counts) -> Verdict {
    let mut world = World {
        rng: fastrand::Rng::with_seed(seed),
        log: Log::default(),
        servers: [(); 3].map(|()| Server::start(Snapshot::default())),
        now_us: 10_000_000,
        has_true_clocks: seed.is_multiple_of(2),
        latest_shown_us: 0,
        flaw,
        counts,
    };
    world.log.elect(0, &mut world.rng);
    (0..STEPS).try_for_each(|_| world.step(true))?;
    let replies = world.counts.replies;
    for _ in 0..10 * STEPS {
        if world.counts.replies > replies + LIMITS.held_bytes {
            return Ok(());
        }
        world.step(false)?;
    }
    Err("nobody serves once the faults have ended")
}

#[test]
fn no_reply_shows_what_a_failover_can_undo() {
    let seeds = std::env::var("RUDDLE_SEEDS").map_or(100, |seeds| seeds.parse().unwrap());
    let mut counts = Counts::default();
    for seed in 0..seeds {
        assert_eq!(run(seed, None, &mut counts), Ok(()), "seed {seed}");
    }
    let Counts { unsent, rebuilds, timeouts, handovers, pauses, leaders_snapshots, .. } = counts;
    let rare = [unsent, rebuilds, timeouts, handovers, pauses, leaders_snapshots];
    assert!(!rare.contains(&0), "{counts:?}");
}

#[test]
fn the_checks_find_a_server_that_cuts_corners() {
    let flaws = [
        (Flaw::SendsReadsAtOnce, "a reply shows an uncommitted write"),
        (Flaw::SkipsConfirmation, "a reply is stale"),
        (Flaw::KeepsData, "a follower differs"),
        (Flaw::TrustsClock, "time has run backwards"),
    ];
    for (flaw, violation) in flaws {
        let finds = |seed| run(seed, Some(flaw), &mut Counts::default()) == Err(violation);
        assert!((0..1000).any(finds), "{flaw:?} never shows that {violation}");
    }
}
