//! What the state machine needs to know of the data to tell whether a restarted primary has lost some.

use ruddle_datatypes::number::parse_integer;
use ruddle_keyspace::UnixMs;
use ruddle_persistence::rdb::Loaded;
use ruddle_replication::{Claim, Holdings, Intent, Offset, Start, Verdict};
use ruddle_sentinel::HELLO_CHANNEL;

use crate::Engine;
use crate::pubsub::Topic;

/// The field of a snapshot that holds [`LastChange::at_ms`].
const CHANGED_FIELD: &str = "ruddle-changed-ms";

/// The field of a snapshot that holds the time of its data's last cold start.
const COLD_START_FIELD: &str = "ruddle-cold-start-ms";

/// What tells whether a primary that is made a replica has writes which its successor never got.
#[derive(Default)]
pub(super) struct Succession {
    /// The keyspace's count of changes at start-up.
    changes_at_start: u64,
    /// The cold start of the data that was loaded, if that data may have changed after it.
    written_after_ms: Option<UnixMs>,
    /// A replica has refused this primary since its start.
    is_disputed: bool,
    /// It was made a replica in a failover, and not by somebody who wants its data gone.
    is_replaced: bool,
}

/// When the data last changed, or a little later. Snapshots carry the time, so two servers with the
/// same one hold the same data even if their streams have different ids.
#[derive(Default)]
pub(super) struct LastChange {
    /// The keyspace's count of changes at that moment.
    count: u64,
    offset: Offset,
    /// Unknown after a start from an AOF, or from nothing.
    at_ms: Option<UnixMs>,
}

impl Engine {
    /// Moves the last change to the present, if there has been one since it was last noted.
    pub(super) fn note_changes(&mut self) {
        if self.replication.last_change.count != self.db.changes() {
            // The next millisecond, so that it is later than a snapshot that was cut in this one.
            self.set_last_change(Some(self.now() + i64::from(self.is_replica())));
        }
    }

    pub(super) fn set_last_change(&mut self, at_ms: Option<UnixMs>) {
        let (count, offset) = (self.db.changes(), self.replication_offset());
        self.replication.last_change = LastChange { count, offset, at_ms };
    }

    /// The field that dates a snapshot whose cut is now.
    pub(super) fn last_change_field(&mut self) -> (&'static str, String) {
        self.note_changes();
        let now = self.now();
        (CHANGED_FIELD, self.replication.last_change.at_ms.get_or_insert(now).to_string())
    }

    /// Takes the date of a snapshot that has become the data. Redis's have only the second of their cut.
    pub(super) fn take_last_change(&mut self, loaded: &Loaded) {
        let number = |name| loaded.field(name).and_then(parse_integer);
        let cut_ms = number("ctime").map(|secs| secs.saturating_mul(1000));
        self.set_last_change(number(CHANGED_FIELD).or(cut_ms));
    }

    /// The field that any snapshot carries, an AOF's base too.
    pub(crate) fn cold_start_field(&self) -> Option<(&'static str, String)> {
        self.replication.node.cold_start_ms.map(|ms| (COLD_START_FIELD, ms.to_string()))
    }

    /// Takes the last cold start of a snapshot that has become the data.
    pub(crate) fn take_cold_start(&mut self, loaded: &Loaded) {
        let [cold_start_ms, changed_ms] = [COLD_START_FIELD, CHANGED_FIELD]
            .map(|name| loaded.field(name).and_then(parse_integer));
        self.replication.node.cold_start_ms = cold_start_ms;
        self.replication.succession.written_after_ms =
            cold_start_ms.filter(|&start| changed_ms.is_none_or(|changed| changed >= start));
    }

    /// The server has started from a dump or from nothing, so a primary may have lost writes.
    pub(crate) fn note_cold_start(&mut self) {
        if !self.is_replica() {
            self.read_clock();
            self.replication.node.cold_start_ms = Some(self.now());
        }
    }

    /// Tells the state machine what was loaded at start-up.
    pub(crate) fn note_start(&mut self) {
        let changed_ms = self.replication.last_change.at_ms;
        self.set_last_change(changed_ms);
        self.replication.succession.changes_at_start = self.db.changes();
        let loaded = Start { keys: self.key_count(), changed_ms };
        self.read_clock();
        self.drive(|node, now| node.started(loaded, now));
    }

    /// What a full sync would cost this replica; `None` if nothing that is worth keeping.
    pub(super) fn holdings(&self) -> Option<Holdings> {
        let (keys, last) = (self.key_count(), &self.replication.last_change);
        (keys != 0 && self.config.replication.replica_save_unrelated_data).then(|| Holdings {
            keys,
            changed_offset: last.offset,
            changed_ms: last.at_ms,
            intent: if self.can_be_promoted() { Intent::TakeOver } else { Intent::Keep },
        })
    }

    /// Whether a cluster or a sentinel is there to promote this replica, and may.
    fn can_be_promoted(&self) -> bool {
        if self.config.cluster.cluster_enabled {
            return !self.config.cluster.cluster_replica_no_failover;
        }
        self.config.replication.replica_priority != 0 && self.has_sentinel()
    }

    fn has_sentinel(&self) -> bool {
        self.pubsub.subscribers(Topic::Channel, HELLO_CHANNEL.as_bytes()).next().is_some()
    }

    /// This primary is about to become a replica. A sentinel drops its subscription right after that.
    pub(super) fn note_demotion(&mut self) {
        self.replication.succession.is_replaced = self.replication.succession.is_disputed
            || self.config.cluster.cluster_enabled
            || self.has_sentinel();
    }

    /// The link to a primary is up, so the data is that primary's.
    pub(super) fn end_succession(&mut self) {
        let succession = &mut self.replication.succession;
        (succession.is_disputed, succession.is_replaced) = (false, false);
    }

    /// Whether this former primary may have taken writes that its successor's snapshot lacks: since
    /// start-up, or after an earlier cold start that the successor never synced with.
    pub(super) fn may_have_unshared_writes(&self, snapshot: &Loaded) -> bool {
        let own = &self.replication.succession;
        let theirs_ms = snapshot.field(COLD_START_FIELD).and_then(parse_integer);
        own.is_replaced
            && (own.changes_at_start != self.db.changes()
                || own.written_after_ms.zip(theirs_ms).is_some_and(|(ours, theirs)| ours > theirs))
    }

    /// `REPLCONF holds`.
    pub(crate) fn judge_claim(&mut self, claim: &Claim) -> Verdict {
        let keys = self.key_count();
        let verdict = self.drive(|node, now| node.judge(claim, keys, now));
        self.replication.succession.is_disputed |= verdict == Verdict::Lost;
        verdict
    }

    /// `FLUSHALL`: replicas are to follow, whatever this server lost before.
    pub(crate) fn note_flushall(&mut self) {
        self.replication.node.emptied_on_request();
    }
}
