//! When a turn's output may be sent, and when the data must be rebuilt.
//!
//! A leader [holds](Member::hold) all that a turn sends, and [ends](Member::end_turn) the turn with a
//! request to the log. Turns are released in order, so each waits for every write that it could see:
//!
//! | A turn that | Waits until |
//! |---|---|
//! | Wrote, or showed a time past the logged limit | It is committed, which also proves the leadership |
//! | Only read | A majority has confirmed the leadership, or a later turn is committed |
//!
//! When a session ends, what is held is never sent. If some write is not known to be committed,
//! the data is ahead of the log and is rebuilt before anything else happens.

use std::collections::VecDeque;
use std::mem;

use bytes::Bytes;

use crate::{Index, Progress, Proposal, Session, Successor, Turn};

/// How far the logged limit on time is ahead of the clock. Reads write to the log once in this time,
/// and a new leader lets as much pass after the last entry, so that time does not jump ahead.
const TIME_MARGIN_US: i64 = 50_000;

/// A turn gets this much longer to commit for its size: 20 MB a second.
const BYTES_PER_US: usize = 20;

/// The bounds on what is held.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// How long a turn may wait.
    pub timeout_us: i64,
    /// The bytes of output and writes from which no more requests should run.
    pub held_bytes: usize,
}

/// What the end of a turn asks of the log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    /// [`Consensus::propose`](crate::Consensus::propose).
    Propose(Proposal),
    /// [`Consensus::confirm`](crate::Consensus::confirm).
    Confirm(Session, Turn),
}

/// Why a leader stops serving.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Cause {
    /// The log has ended the session.
    Deposed,
    /// A turn has waited too long.
    TimedOut,
    /// It was asked to, and has released every turn.
    HandedOver(Successor),
}

/// What the host must do next.
#[derive(Debug)]
pub enum Step<O> {
    /// Drop the data, load the log's snapshot, and call [`Member::loaded`].
    Rebuild,
    /// Apply the committed entries after this one, and call [`Member::applied`] for each.
    Apply(Index),
    /// Serve, and show no time before this.
    Lead {
        /// In microseconds.
        from_time_us: i64,
    },
    /// Stop serving, end the session, and close the clients for whom `unsent` was meant.
    StepDown {
        /// The session.
        session: Session,
        /// Why.
        cause: Cause,
        /// The output that was held.
        unsent: Vec<O>,
    },
}

struct HeldTurn {
    number: Turn,
    is_written: bool,
    /// How many of the held outputs are its own.
    outputs: usize,
    bytes: usize,
    ended_us: i64,
}

struct Leading<O> {
    session: Session,
    last_turn: Turn,
    last_written: Turn,
    turns: VecDeque<HeldTurn>,
    /// Those of `turns`, and then those of the running turn.
    outputs: VecDeque<O>,
    open_outputs: usize,
    open_bytes: usize,
    held_bytes: usize,
    successor: Option<Successor>,
}

/// One member's data and held output, of type `O`, in relation to the log.
pub struct Member<O> {
    /// The bounds on what is held.
    pub limits: Limits,
    incarnation: u64,
    /// The last committed entry that the data holds. `None` if the data must not be used.
    applied: Option<Index>,
    time_limit_us: i64,
    /// The last value of that which a follower has seen, and since when.
    seen_limit: (i64, i64),
    leading: Option<Leading<O>>,
    /// It is never served in again, whatever the log has yet to hear.
    ended: Option<Session>,
    released: VecDeque<O>,
}

impl<O> Member<O> {
    /// A member with no data.
    #[must_use]
    pub fn new(limits: Limits) -> Self {
        Self {
            limits,
            incarnation: 0,
            applied: None,
            time_limit_us: 0,
            seen_limit: (0, i64::MIN),
            leading: None,
            ended: None,
            released: VecDeque::new(),
        }
    }

    /// The session in which it serves.
    #[inline]
    #[must_use]
    pub fn session(&self) -> Option<Session> {
        self.leading.as_ref().map(|leading| leading.session)
    }

    /// The last committed entry that the data holds, unless it must be rebuilt.
    #[must_use]
    pub fn applied_index(&self) -> Option<Index> {
        self.applied
    }

    /// No client of any leader so far has been shown a later time.
    #[must_use]
    pub fn time_limit_us(&self) -> i64 {
        self.time_limit_us
    }

    /// The size of the output and the writes that wait.
    #[must_use]
    pub fn held_bytes(&self) -> usize {
        self.leading.as_ref().map_or(0, |leading| leading.held_bytes)
    }

    /// Whether it is releasing its last turns.
    #[must_use]
    pub fn is_handing_over(&self) -> bool {
        self.leading.as_ref().is_some_and(|leading| leading.successor.is_some())
    }

    /// Whether requests should wait.
    #[must_use]
    pub fn must_pause(&self) -> bool {
        self.is_handing_over() || self.held_bytes() > self.limits.held_bytes
    }

    /// Steps down once nothing is held, which spares a rebuild. `None` takes that back.
    pub fn hand_over(&mut self, successor: Option<Successor>) {
        if let Some(leading) = &mut self.leading {
            leading.successor = successor;
        }
    }

    /// Takes output of the running turn. A follower's shows only what is committed, and is released at once.
    #[inline]
    pub fn hold(&mut self, output: O, bytes: usize) {
        let Some(leading) = &mut self.leading else { return self.released.push_back(output) };
        leading.outputs.push_back(output);
        leading.open_outputs += 1;
        leading.open_bytes += bytes;
    }

    /// Ends a leader's turn, which has made these writes and shown no time after `shown_us`. A
    /// snapshot may follow a turn that `is_cut`. `now_us` is monotonic, here and below.
    pub fn end_turn(
        &mut self,
        commands: Bytes,
        is_cut: bool,
        shown_us: i64,
        now_us: i64,
    ) -> Option<Request> {
        let leading = self.leading.as_mut()?;
        if commands.is_empty() && leading.open_outputs == 0 && !is_cut {
            return None;
        }
        leading.last_turn += 1;
        let (session, turn) = (leading.session, leading.last_turn);
        // The limit that a session starts from may be of a turn that was never committed.
        let moves_limit = turn == 1 || shown_us > self.time_limit_us;
        let is_written = is_cut || !commands.is_empty() || moves_limit;
        let outputs = mem::take(&mut leading.open_outputs);
        let bytes = mem::take(&mut leading.open_bytes) + commands.len();
        leading.held_bytes += bytes;
        let held = HeldTurn { number: turn, is_written, outputs, bytes, ended_us: now_us };
        leading.turns.push_back(held);
        if !is_written {
            return Some(Request::Confirm(session, turn));
        }
        leading.last_written = turn;
        self.time_limit_us = self.time_limit_us.max(shown_us.saturating_add(TIME_MARGIN_US));
        let time_limit_us = self.time_limit_us;
        Some(Request::Propose(Proposal { session, turn, time_limit_us, is_cut, commands }))
    }

    /// Releases the turns that need wait no longer, and tells `waited` how long each written one
    /// has. It changes no role, so it may be called in the middle of a command.
    pub fn release(&mut self, progress: &Progress, now_us: i64, mut waited: impl FnMut(i64)) {
        let Some(leading) = &mut self.leading else { return };
        if progress.incarnation != self.incarnation {
            return;
        }
        let written = progress.written.filter(|it| it.session == leading.session);
        let committed = written.map_or(0, |it| it.turn);
        let is_in_session = progress.session == Some(leading.session);
        let confirmed = if is_in_session { progress.confirmed } else { 0 };
        self.applied = self.applied.max(written.map(|it| it.index));
        let is_over = |turn: &mut HeldTurn| {
            turn.number <= committed || !turn.is_written && turn.number <= confirmed
        };
        while let Some(turn) = leading.turns.pop_front_if(is_over) {
            self.released.extend(leading.outputs.drain(..turn.outputs));
            leading.held_bytes -= turn.bytes;
            if turn.is_written {
                waited(now_us - turn.ended_us);
            }
        }
    }

    /// The next output that may be sent.
    #[inline]
    pub fn next_released(&mut self) -> Option<O> {
        self.released.pop_front()
    }

    /// Why a leader's next step will be to stop serving, if it will.
    #[must_use]
    pub fn cause_to_step_down(&self, progress: &Progress, now_us: i64) -> Option<Cause> {
        let leading = self.leading.as_ref()?;
        let allowed_us = self.limits.timeout_us + (leading.held_bytes / BYTES_PER_US) as i64;
        match (leading.turns.front(), &leading.successor) {
            _ if progress.session != Some(leading.session) => Some(Cause::Deposed),
            _ if progress.incarnation != self.incarnation => Some(Cause::Deposed),
            (Some(oldest), _) if now_us - oldest.ended_us > allowed_us => Some(Cause::TimedOut),
            (None, Some(successor)) => Some(Cause::HandedOver(successor.clone())),
            _ => None,
        }
    }

    /// The next thing to do. Call it between turns, after [`release`](Self::release) with the same progress.
    pub fn next_step(&mut self, progress: &Progress, now_us: i64) -> Option<Step<O>> {
        if self.leading.is_some() {
            return self.step_down(self.cause_to_step_down(progress, now_us)?);
        }
        if mem::replace(&mut self.incarnation, progress.incarnation) != progress.incarnation {
            (self.applied, self.ended) = (None, None);
        }
        let Some(applied) = self.applied else { return Some(Step::Rebuild) };
        if Some(applied) < progress.committed {
            return Some(Step::Apply(applied));
        }
        if self.seen_limit.0 != self.time_limit_us {
            self.seen_limit = (self.time_limit_us, now_us);
        }
        if now_us < self.seen_limit.1 + TIME_MARGIN_US {
            return None;
        }
        let session = progress.session.filter(|&it| Some(it) > self.ended && it.0 <= applied)?;
        self.leading = Some(Leading {
            session,
            last_turn: 0,
            last_written: 0,
            turns: VecDeque::new(),
            outputs: VecDeque::new(),
            open_outputs: 0,
            open_bytes: 0,
            held_bytes: 0,
            successor: None,
        });
        Some(Step::Lead { from_time_us: self.time_limit_us })
    }

    fn step_down(&mut self, cause: Cause) -> Option<Step<O>> {
        let Leading { session, turns, outputs, last_written, .. } = self.leading.take()?;
        if turns.front().is_some_and(|oldest| oldest.number <= last_written) {
            self.applied = None;
        }
        self.ended = Some(session);
        Some(Step::StepDown { session, cause, unsent: outputs.into() })
    }

    /// The data is that of a snapshot.
    pub fn loaded(&mut self, index: Index, time_limit_us: i64) {
        self.applied(index, time_limit_us);
    }

    /// The data holds one more entry.
    pub fn applied(&mut self, index: Index, time_limit_us: i64) {
        self.applied = Some(index);
        self.time_limit_us = self.time_limit_us.max(time_limit_us);
    }

    /// The entries that a follower needs next are gone, so it must start from the snapshot.
    pub fn fell_behind(&mut self) {
        self.applied = None;
    }
}
