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

    /// Tells the state machine what was loaded at start-up.
    pub(crate) fn note_start(&mut self) {
        let changed_ms = self.replication.last_change.at_ms;
        self.set_last_change(changed_ms);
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
        let mut sentinels = self.pubsub.subscribers(Topic::Channel, HELLO_CHANNEL.as_bytes());
        self.config.replication.replica_priority != 0 && sentinels.next().is_some()
    }

    /// `REPLCONF holds`.
    pub(crate) fn judge_claim(&mut self, claim: &Claim) -> Verdict {
        let keys = self.key_count();
        self.drive(|node, now| node.judge(claim, keys, now))
    }

    /// `FLUSHALL`: replicas are to follow, whatever this server lost before.
    pub(crate) fn note_flushall(&mut self) {
        self.replication.node.emptied_on_request();
    }
}
