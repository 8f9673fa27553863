//! Replacing the log by a snapshot.
//!
//! A follower's cut stands at the entry that it applied last. A leader's data is ahead of the log, so
//! it marks the turn before its cut, and learns the place when that turn is committed.

use std::io;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use ruddle_quorum::{Index, Session, Turn};

use crate::Engine;

/// The rest after a snapshot, in which the log takes it over, and after one that has failed.
const REST: Duration = Duration::from_millis(100);
const REST_AFTER_FAILURE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct Compaction {
    draft: Option<Draft>,
    /// `BGREWRITEAOF`.
    is_requested: bool,
    not_before: Option<Instant>,
    pub(super) has_failed: bool,
}

struct Draft {
    path: PathBuf,
    place: Place,
    time_limit_us: i64,
    is_synced: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    After(Session, Turn),
    At(Index),
}

impl Compaction {
    pub(super) fn is_running(&self) -> bool {
        self.draft.is_some()
    }
}

impl Engine {
    /// Has the log replaced by a snapshot, whatever its size.
    pub(crate) fn request_compaction(&mut self) {
        self.quorum_mut().compaction.is_requested = true;
        (self.waker)();
    }

    /// Notes where the log has a leader's cut, once it is committed.
    pub(super) fn place_cut(&mut self) {
        let quorum = self.quorum_mut();
        if let (Some(draft), Some(cut)) = (&mut quorum.compaction.draft, quorum.progress.cut)
            && draft.place == Place::After(cut.session, cut.turn)
        {
            draft.place = Place::At(cut.index);
        }
    }

    /// Starts the snapshot that is due, or gives the log the one that is ready.
    pub(super) fn compact_log(&mut self) {
        let quorum = self.quorum_mut();
        let compaction = &mut quorum.compaction;
        match compaction.draft {
            Some(Draft { place: Place::At(index), is_synced: true, .. }) => {
                compaction.has_failed = false;
                quorum.counters.snapshots += 1;
                self.end_compaction(Some(index));
            }
            Some(Draft { place: Place::After(session, _), .. })
                if quorum.member.session() != Some(session) =>
            {
                self.abandon_compaction();
            }
            Some(_) => {}
            None => {
                let is_wanted = quorum.progress.wants_snapshot || compaction.is_requested;
                if is_wanted
                    && compaction.not_before.is_none_or(|time| time <= Instant::now())
                    && self.is_snapshot_free()
                {
                    self.start_compaction();
                }
            }
        }
    }

    fn start_compaction(&mut self) {
        let member = &self.quorum().member;
        let place = match (member.session(), member.applied_index()) {
            (Some(session), _) => self.log_turn(true).map(|turn| Place::After(session, turn)),
            (None, applied) => applied.map(Place::At),
        };
        let Some(place) = place else { return };
        let quorum = self.quorum_mut();
        let (path, time_limit_us) = (quorum.log.draft_path(), quorum.member.time_limit_us());
        let draft = Draft { path: path.clone(), place, time_limit_us, is_synced: false };
        (quorum.compaction.draft, quorum.compaction.is_requested) = (Some(draft), false);
        if let Err(error) = self.start_log_snapshot(path) {
            self.log_snapshot_ended(Err(error));
        }
    }

    /// Takes the outcome of the snapshot's thread.
    pub(crate) fn log_snapshot_ended(&mut self, outcome: io::Result<u64>) {
        let compaction = &mut self.quorum_mut().compaction;
        match (outcome, &mut compaction.draft) {
            (_, None) => {}
            (Ok(_), Some(draft)) => {
                draft.is_synced = true;
                (self.waker)();
            }
            (Err(error), Some(_)) => {
                tracing::warn!("Cannot replace the quorum's log by a snapshot: {error}");
                compaction.has_failed = true;
                self.end_compaction(None);
            }
        }
    }

    /// Gives up a snapshot whose data may not be the log's.
    pub(super) fn abandon_compaction(&mut self) {
        self.end_compaction(None);
        if self.snapshot_purpose() == Some(crate::persistence::Purpose::Quorum) {
            self.cancel_snapshot();
        }
    }

    fn end_compaction(&mut self, index: Option<Index>) {
        let quorum = self.quorum_mut();
        let Some(Draft { path, time_limit_us, .. }) = quorum.compaction.draft.take() else {
            return;
        };
        quorum.log.adopt_snapshot(path, index, time_limit_us);
        let rest = if quorum.compaction.has_failed { REST_AFTER_FAILURE } else { REST };
        quorum.compaction.not_before = Some(Instant::now() + rest);
    }
}
