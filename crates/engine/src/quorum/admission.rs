//! What a follower refuses, and the commands and settings that have no place in a quorum.

use ruddle_config::Config;
use ruddle_dispatch::{Error, Flags, Listed, Outcome};

use crate::clients::ClientFlags;
use crate::{ApplyError, Engine};

/// Without these, clients that fill the survivors of a leader would keep them from electing another.
const SPARE_PLACES: usize = 8;

/// Refuses to start in quorum mode and in another mode as well.
pub(crate) fn check_settings(config: &Config) -> Result<(), String> {
    let rivals = [
        (config.cluster.cluster_enabled, "cluster-enabled: a quorum holds all keys on each member"),
        (config.replication.replicaof.is_some(), "replicaof: a quorum elects its own leader"),
        (config.sentinel_mode, "--sentinel: the members answer Sentinel's commands themselves"),
    ];
    match rivals.into_iter().find(|(is_set, _)| *is_set && !config.quorum.members.is_empty()) {
        Some((_, rival)) => Err(format!("quorum-members cannot be used with {rival}")),
        None => Ok(()),
    }
}

impl Engine {
    /// Refuses a command or script with these flags that only the leader may run.
    #[inline(never)]
    pub(crate) fn check_follower(&self, flags: Flags) -> Outcome {
        const READS: Flags = Flags::READONLY.union(Flags::NESTING);
        let publishes = flags.contains(Flags::PUBSUB | Flags::MAY_REPLICATE);
        if flags.contains(Flags::WRITE) || publishes {
            Err(Error::ReadOnlyReplica)
        } else if !flags.intersects(READS) {
            Ok(())
        } else if !self.client().flags.contains(ClientFlags::READONLY) {
            Err(Error::ReadFromFollower)
        } else if self.lacks_quorum_data() {
            Err(Error::Loading)
        } else {
            Ok(())
        }
    }

    /// For a command that shows data which is not in a key, and so has no flag that says so.
    pub(crate) fn check_read_on_follower(&self) -> Outcome {
        if self.is_follower() { self.check_follower(Flags::READONLY) } else { Ok(()) }
    }

    /// How many connections beyond `maxclients` may come in, in case they are other members.
    pub(crate) fn spare_places(&self) -> usize {
        if self.quorum.is_some() { SPARE_PLACES } else { 0 }
    }

    /// Closes a caller that has a spare place, unless it shows that it is a member.
    pub(crate) fn check_spare_place(&mut self, command: Listed) -> Outcome {
        if !self.client().flags.contains(ClientFlags::SPARE) || command.name == "quorum|link" {
            return Ok(());
        }
        self.close_client(self.caller);
        Err(Error::TooManyClients)
    }

    /// Whether this is a member whose keys are not the quorum's, of any moment.
    pub(crate) fn lacks_quorum_data(&self) -> bool {
        self.quorum.as_ref().is_some_and(|quorum| quorum.member.applied_index().is_none())
    }

    pub(crate) fn require_leader(&self) -> Outcome {
        if self.is_follower() { Err(Error::NotLeader) } else { Ok(()) }
    }

    /// Refuses a command that would change the data or the role behind the log's back.
    pub(crate) fn refuse_in_quorum(&self, name: &'static str) -> Outcome {
        if self.quorum.is_some() { Err(Error::InQuorum(name)) } else { Ok(()) }
    }

    /// Refuses the changes of settings that a member cannot follow.
    pub(crate) fn check_quorum_settings(&self, new: &Config) -> Result<(), ApplyError> {
        const REPLACED: &str = "in quorum mode the log keeps the data; BGSAVE makes a backup";
        let (setting, cause) = match &self.quorum {
            Some(_) if new.general.dir != self.config.general.dir => {
                ("dir", "the quorum's log cannot be moved while the server runs")
            }
            Some(_) if new.aof.appendonly => ("appendonly", REPLACED),
            Some(_) if !new.snapshot.save.is_empty() => ("save", REPLACED),
            _ => return Ok(()),
        };
        Err(ApplyError { setting, cause: cause.into() })
    }
}
