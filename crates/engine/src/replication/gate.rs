//! What a server's role forbids its clients.

use ruddle_dispatch::{Error, Flags, Listed, Outcome};
use ruddle_replication::LinkState;

use crate::Context;
use crate::state::clients::ClientFlags;

impl Context {
    /// Refuses a command that a replica, or a primary with too few replicas, must not run.
    #[inline]
    pub(crate) fn check_role(&mut self, command: Listed) -> Outcome {
        if self.replication.is_restrictive || self.client().flags.contains(ClientFlags::REPLICA) {
            self.check_role_closely(command)
        } else {
            Ok(())
        }
    }

    #[inline(never)]
    fn check_role_closely(&mut self, command: Listed) -> Outcome {
        let client = self.client();
        if client.flags.contains(ClientFlags::REPLICA)
            && !matches!(command.name, "replconf" | "sync" | "psync")
        {
            // Its connection carries the stream, in which a reply has no place.
            let (id, cause) = (client.id, format!("it has sent the command '{}'", command.name));
            self.drive(|node, _| node.drop_replica(id, &cause));
            self.kill_client(id);
            return Err(Error::KeysFromListener);
        }
        let mut flags = self.flags_in_effect(command);
        if let Some(transaction) = client.transaction.as_ref().filter(|_| command.name == "exec") {
            flags -= transaction.lacking_flags & Flags::STALE;
        }
        self.check_role_for(flags)
    }

    /// The same by flags alone, as for a script and its commands.
    #[inline]
    pub(crate) fn check_role_for(&self, flags: Flags) -> Outcome {
        if !self.replication.is_restrictive || self.client().flags.contains(ClientFlags::INTERNAL) {
            return Ok(());
        }
        let (own, writes) = (&self.config.replication, flags.contains(Flags::WRITE));
        match self.replication.link_state() {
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
