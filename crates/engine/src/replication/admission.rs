//! What a server's role forbids its clients.

use ruddle_dispatch::{Error, Flags, Listed, Outcome};
use ruddle_replication::LinkState;

use crate::Engine;

impl super::Replication {
    /// Whether [`check_role`](Engine::check_role) can refuse anything.
    #[inline]
    pub(crate) fn is_restrictive(&self) -> bool {
        self.is_restrictive
    }
}

impl Engine {
    /// Drops a replica that sends a command. Its connection carries the stream, in which a reply has no place.
    #[inline(never)]
    pub(crate) fn check_replica_link(&mut self, command: Listed) -> Outcome {
        if matches!(command.name, "replconf" | "sync" | "psync") {
            return Ok(());
        }
        let (id, cause) = (self.caller, format!("it has sent the command '{}'", command.name));
        self.drive(|node, _| node.drop_replica(id, &cause));
        self.kill_client(id);
        Err(Error::KeysFromListener)
    }

    /// Refuses a command or script with these flags that a replica, or a primary with too few
    /// replicas, must not run.
    #[inline]
    pub(crate) fn check_role(&self, flags: Flags) -> Outcome {
        let (own, writes) = (&self.config.replication, flags.contains(Flags::WRITE));
        match self.replication.link_state() {
            None if self.is_follower() => self.check_follower(flags),
            None if self.replication.is_yielding() && !flags.contains(Flags::STALE) => {
                Err(Error::DataLost)
            }
            None if writes
                && self.good_replicas().is_some_and(|good| good < own.min_replicas_to_write) =>
            {
                Err(Error::TooFewReplicas)
            }
            None => Ok(()),
            Some(_) if writes && own.replica_read_only => Err(Error::ReadOnlyReplica),
            Some(LinkState::Up) => Ok(()),
            Some(_) if own.replica_serve_stale_data || flags.contains(Flags::STALE) => Ok(()),
            Some(_) => Err(Error::PrimaryDown),
        }
    }

    /// The replicas that count for `min-replicas-to-write`, if that is in force.
    pub(super) fn good_replicas(&self) -> Option<usize> {
        let own = &self.config.replication;
        let max_lag_secs = i64::from(own.min_replicas_max_lag_secs);
        (own.min_replicas_to_write != 0 && max_lag_secs != 0).then(|| {
            let replicas = self.replication.node.replicas();
            replicas
                .filter(|(_, it)| it.is_sound() && it.lag_secs(self.now()) <= max_lag_secs)
                .count()
        })
    }
}
