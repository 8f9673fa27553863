//! What the engine does around a `Member`, on data that is the list of all writes.

use ruddle_quorum::{
    Cause, ForwardClock, Index, Limits, Member, Progress, Request, Session, Step, Turn,
};

use crate::log::Log;
use crate::{Counts, Flaw};

pub(crate) const LIMITS: Limits = Limits { timeout_us: 300_000, held_bytes: 100 };
pub(crate) const REPLY_BYTES: usize = 10;

/// What a client is shown, and what had happened when it asked.
#[derive(Debug)]
pub(crate) struct Reply {
    pub(crate) data: Vec<u8>,
    pub(crate) time_us: i64,
    pub(crate) earlier_writes: usize,
    pub(crate) earlier_time_us: i64,
}

#[derive(Clone, Default)]
pub(crate) struct Snapshot {
    pub(crate) index: Index,
    pub(crate) data: Vec<u8>,
    time_limit_us: i64,
}

pub(crate) struct Server {
    pub(crate) member: Member<Reply>,
    pub(crate) progress: Progress,
    pub(crate) data: Vec<u8>,
    pub(crate) clock: ForwardClock,
    pub(crate) skew_us: i64,
    pub(crate) snapshot: Snapshot,
    /// A leader's snapshot, which has no index until its turn is committed.
    draft: Option<(Session, Turn, Snapshot)>,
}

impl Server {
    pub(crate) fn start(snapshot: Snapshot) -> Self {
        Self {
            member: Member::new(LIMITS),
            progress: Progress::default(),
            data: Vec::new(),
            clock: ForwardClock::default(),
            skew_us: 0,
            snapshot,
            draft: None,
        }
    }

    fn cut(&self, index: Index) -> Snapshot {
        Snapshot { index, data: self.data.clone(), time_limit_us: self.member.time_limit_us() }
    }

    pub(crate) fn compact(&mut self, log: &mut Log, now_us: i64) {
        match self.member.end_turn([].as_slice().into(), true, self.clock.shown_us(), now_us) {
            Some(Request::Propose(turn)) => {
                self.draft = Some((turn.session, turn.turn, self.cut(0)));
                log.submit(Request::Propose(turn));
            }
            Some(Request::Confirm(..)) => panic!("a cut needs a place in the log"),
            None => {
                if let Some(index) = self.member.applied_index() {
                    self.snapshot = self.cut(index);
                }
            }
        }
    }

    /// The start of a turn. Returns why it has stepped down, if it has.
    pub(crate) fn wake(
        &mut self,
        log: &Log,
        now_us: i64,
        flaw: Option<Flaw>,
        counts: &mut Counts,
    ) -> Option<(Session, Cause)> {
        self.member.release(&self.progress, now_us, |_| {});
        if let Some(cut) = self.progress.cut
            && let Some((.., draft)) =
                self.draft.take_if(|it| (it.0, it.1) == (cut.session, cut.turn))
        {
            self.snapshot = Snapshot { index: cut.index, ..draft };
            counts.leaders_snapshots += 1;
        }
        loop {
            match self.member.next_step(&self.progress, now_us)? {
                Step::Rebuild if flaw == Some(Flaw::KeepsData) => {
                    self.member.loaded(self.progress.committed.unwrap_or(0), 0);
                }
                Step::Rebuild => {
                    self.data.clone_from(&self.snapshot.data);
                    self.member.loaded(self.snapshot.index, self.snapshot.time_limit_us);
                    counts.rebuilds += 1;
                }
                Step::Apply(index) if index < self.snapshot.index => self.member.fell_behind(),
                Step::Apply(index) => {
                    let entry = log.entry(index + 1);
                    self.data.extend(entry.iter().flat_map(|turn| &turn.commands));
                    self.member.applied(index + 1, entry.map_or(0, |turn| turn.time_limit_us));
                    return None;
                }
                Step::Lead { from_time_us } => {
                    let floor_us = if flaw == Some(Flaw::TrustsClock) { 0 } else { from_time_us };
                    self.clock = ForwardClock::starting_at(floor_us, now_us);
                }
                Step::StepDown { session, cause, unsent } => {
                    counts.unsent += unsent.len();
                    return Some((session, cause));
                }
            }
        }
    }
}
