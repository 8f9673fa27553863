//! Quorum mode: connects `ruddle-quorum`'s [`Member`] to the replicated log, the clients and the keys.
//!
//! | Module | Holds |
//! |---|---|
//! | `turns` | a leader's turns: logging their writes, and holding their output |
//! | `roles` | starting and ceasing to lead, and handing over |
//! | `follow` | applying the log, and rebuilding from its snapshot |
//! | `snapshots` | replacing the log by a snapshot |
//! | `admission` | what a follower refuses, and what the mode does |
//! | `commands`, `discovery`, `report` | `QUORUM`; `SENTINEL` and its event; INFO |
//!
//! The log's progress is read, and the role changes, only at the start of a turn. All writes and
//! output of earlier turns are then with the [`Member`], so it knows whether the data is ahead.

mod admission;
pub(crate) mod commands;
mod discovery;
mod follow;
mod report;
mod roles;
mod snapshots;
mod turns;

use std::sync::mpsc;
use std::time::{Duration, Instant};

use ruddle_config::Config;
use ruddle_dispatch::effects::Targets;
use ruddle_persistence::LoadError;
use ruddle_quorum::{Address, Consensus, ForwardClock, Index, Limits, Member, Progress, Step};
use ruddle_resp::Writer;

pub(crate) use self::admission::check_settings;
use self::report::Counters;
use self::snapshots::Compaction;
use crate::propagation::FeedId;
use crate::{Action, ClientId, Engine};

/// How often a member that is about to lead, or to stop, looks whether it can.
const POLL_INTERVAL: Duration = Duration::from_millis(2);

/// The state of a member of a quorum.
pub(crate) struct QuorumMode {
    log: Box<dyn Consensus>,
    address: Address,
    member: Member<(ClientId, Writer)>,
    /// As of the start of the turn.
    progress: Progress,
    /// It is on while this member leads.
    feed: FeedId,
    /// Where the monotonic time counts from.
    started: Instant,
    clock: ForwardClock,
    /// Subscribers have been sent the messages of the entries up to here.
    published: Index,
    compaction: Compaction,
    /// When this member last handed the lead over.
    handed_over: Option<Instant>,
    /// The last leader that subscribers were told of.
    announced: Option<Address>,
    /// The clients that wait for a change of the members.
    changes: Vec<(ClientId, mpsc::Receiver<Result<(), String>>)>,
    /// The clients that are other members, until the log has their connections.
    links: Vec<ClientId>,
    /// Why the server stops.
    failure: Option<String>,
    counters: Counters,
}

impl QuorumMode {
    #[inline]
    fn is_leader(&self) -> bool {
        self.member.session().is_some()
    }

    fn monotonic_us(&self) -> i64 {
        self.started.elapsed().as_micros() as i64
    }

    /// The time to show when the wall clock has this one.
    pub(crate) fn time_us(&mut self, wall_us: i64) -> i64 {
        if self.is_leader() { self.clock.read(wall_us, self.monotonic_us()) } else { wall_us }
    }

    /// The member that clients should use. This one counts only while it serves.
    fn leader(&self) -> Option<Address> {
        if self.is_leader() {
            return Some(self.address.clone());
        }
        self.log.status().leader.filter(|leader| *leader != self.address)
    }

    /// How many members have a committed write on disk, at least.
    fn majority(&self) -> usize {
        self.log.status().members.iter().filter(|member| member.is_voter).count() / 2 + 1
    }

    pub(crate) fn reset_stats(&mut self) {
        self.counters = Counters::default();
    }
}

fn limits(config: &Config) -> Limits {
    let own = &config.quorum;
    Limits { timeout_us: own.timeout_ms as i64 * 1000, held_bytes: own.held_bytes }
}

impl Engine {
    /// Makes this server the member at `address`. Call it before [`load_data`](Self::load_data).
    pub fn join_quorum(&mut self, address: Address, log: Box<dyn Consensus>) {
        self.quorum = Some(Box::new(QuorumMode {
            log,
            address,
            member: Member::new(limits(&self.config)),
            progress: Progress::default(),
            feed: self.feeds.add(Targets::REPLICAS),
            started: Instant::now(),
            clock: ForwardClock::default(),
            published: 0,
            compaction: Compaction::default(),
            handed_over: None,
            announced: None,
            changes: Vec::new(),
            links: Vec::new(),
            failure: None,
            counters: Counters::default(),
        }));
        self.configure_replication();
    }

    /// Why the engine has asked for [`Action::Shutdown`], if nobody told it to.
    #[must_use]
    pub fn failure(&self) -> Option<&str> {
        self.quorum.as_ref()?.failure.as_deref()
    }

    fn quorum(&self) -> &QuorumMode {
        self.quorum.as_ref().expect("the server is in quorum mode")
    }

    fn quorum_mut(&mut self) -> &mut QuorumMode {
        self.quorum.as_mut().expect("the server is in quorum mode")
    }

    /// Whether this is a member of a quorum that does not lead it.
    #[inline]
    pub(crate) fn is_follower(&self) -> bool {
        self.quorum.as_ref().is_some_and(|quorum| !quorum.is_leader())
    }

    /// Whether this is a member of a quorum that leads it.
    #[inline]
    pub(crate) fn is_leader(&self) -> bool {
        self.quorum.as_ref().is_some_and(|quorum| quorum.is_leader())
    }

    /// The leader that this member follows, if it is one and knows any.
    pub(crate) fn other_leader(&self) -> Option<Address> {
        self.quorum.as_ref().filter(|quorum| !quorum.is_leader())?.leader()
    }

    /// On how many other members' disks a write is, by the time that a reply which follows it is sent.
    pub(crate) fn followers_with_writes(&self) -> usize {
        self.quorum.as_ref().map_or(0, |quorum| quorum.majority() - 1)
    }

    pub(crate) fn configure_quorum(&mut self) {
        if let Some(quorum) = &mut self.quorum {
            quorum.member.limits = limits(&self.config);
        }
    }

    /// Opens the log, in place of loading a dump or an AOF. Those are read only to found a quorum.
    pub(crate) fn start_quorum(&mut self) -> Result<(), LoadError> {
        let founding_path = self.quorum_mut().log.open()?;
        let has_data = founding_path.map(|path| self.save_founding_data(path)).transpose()?;
        if self.config.aof.appendonly || !self.config.snapshot.save.is_empty() {
            tracing::info!("The quorum's log takes the place of appendonly and of save points");
            (self.config.aof.appendonly, self.config.snapshot.save) = Default::default();
        }
        let quorum = self.quorum_mut();
        quorum.log.start(has_data == Some(true))?;
        quorum.published = quorum.log.status().last_index;
        Ok(())
    }

    /// The work at the start of each turn.
    pub(crate) fn quorum_turn(&mut self) {
        self.end_quorum_turn();
        let quorum = self.quorum_mut();
        let leader_changes = quorum.progress.leader_changes;
        quorum.progress = quorum.log.progress();
        if quorum.progress.leader_changes != leader_changes {
            self.announce_leader();
        }
        self.release_turns();
        if self.nested_loop.is_active() || self.quorum().failure.is_some() {
            return;
        }
        self.place_cut();
        if let Err(failure) = self.take_member_steps() {
            tracing::error!("This member cannot go on: {failure}");
            self.quorum_mut().failure = Some(failure);
            // The data may hold half an entry.
            self.quorum_mut().member.fell_behind();
            self.actions.push_back(Action::Shutdown);
            return;
        }
        self.update_quorum_pause();
        self.compact_log();
        self.answer_changes();
    }

    /// Does what the [`Member`] asks, but applies only one batch of entries, so that clients get a turn.
    fn take_member_steps(&mut self) -> Result<(), String> {
        let mut has_applied = false;
        loop {
            let may_lead = self.is_leader() || self.may_begin_to_lead();
            let quorum = self.quorum_mut();
            let session = quorum.progress.session.filter(|_| may_lead);
            let progress = Progress { session, ..quorum.progress };
            match quorum.member.next_step(&progress, quorum.monotonic_us()) {
                Some(Step::Rebuild) if self.rebuild()? => {}
                Some(Step::Apply(index)) if !has_applied => {
                    self.apply_after(index)?;
                    has_applied = true;
                }
                Some(Step::Lead { from_time_us }) => self.lead(from_time_us),
                Some(Step::StepDown { session, cause, unsent }) => {
                    self.step_down(session, cause, unsent);
                }
                Some(Step::Rebuild | Step::Apply(_)) | None => return Ok(()),
            }
        }
    }

    /// How long the loop may sleep. The log wakes it for everything else.
    pub(crate) fn quorum_idle_time(&self) -> Option<Duration> {
        let quorum = self.quorum.as_ref()?;
        if quorum.is_leader() {
            return quorum.member.is_handing_over().then_some(POLL_INTERVAL);
        }
        match quorum.member.applied_index() {
            applied @ Some(_) if applied < quorum.progress.committed => Some(Duration::ZERO),
            _ if quorum.progress.session.is_some() => Some(POLL_INTERVAL),
            _ => self.is_shutdown_pending().then_some(POLL_INTERVAL),
        }
    }
}
