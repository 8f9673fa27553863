//! The `SENTINEL` subcommands that only look. Names and order of the fields are Redis's.

use crate::address::Address;
use crate::admin::key;
use crate::failover::Mandate;
use crate::group::{Group, Place};
use crate::link::Probe;
use crate::local::Local;
use crate::peer::Peer;
use crate::server::{Repointing, Server};
use crate::{Error, Millis, Sentinel};

/// What is known of one instance.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Fields(pub Vec<(&'static str, String)>);

/// A server's last `INFO`.
#[derive(Clone, Copy, Debug)]
pub struct CachedInfo<'a> {
    /// How long ago it came; 0 if it never did.
    pub age_ms: Millis,
    /// Its text.
    pub text: Option<&'a [u8]>,
}

/// The lines of `INFO sentinel`, as names and values.
pub struct Summary {
    /// Each count, by its name after `sentinel_`.
    pub counts: [(&'static str, i64); 7],
    /// A line for each group.
    pub groups: Vec<String>,
}

impl Fields {
    fn add(&mut self, name: &'static str, value: impl ToString) {
        self.0.push((name, value.to_string()));
    }

    fn add_some(&mut self, name: &'static str, value: Option<impl ToString>) {
        value.into_iter().for_each(|value| self.add(name, value));
    }

    fn of(local: &Local, name: &str, address: &Address, id: &str, flags: &[(&str, bool)]) -> Self {
        let mut fields = Self::default();
        fields.add("name", name);
        fields.add("ip", local.announced(address));
        fields.add("port", address.port);
        fields.add("runid", id);
        let set: Vec<_> = flags.iter().filter(|(_, is_set)| *is_set).map(|it| it.0).collect();
        fields.add("flags", set.join(","));
        fields
    }

    fn add_link(&mut self, probe: &Probe, users: usize) {
        self.add("link-pending-commands", probe.slot.pending());
        self.add("link-refcount", users);
    }

    fn add_pings(&mut self, local: &Local, probe: &Probe, down_since: Option<Millis>) {
        self.add("last-ping-sent", probe.silence(local));
        self.add("last-ok-ping-reply", local.since(probe.good_reply_at));
        self.add("last-ping-reply", local.since(probe.reply_at));
        self.add_some("s-down-time", down_since.map(|since| local.since(since)));
    }

    fn add_role(&mut self, local: &Local, group: &Group, server: &Server) {
        self.add("down-after-milliseconds", group.options.down_after);
        self.add("info-refresh", server.info_at().map_or(0, |at| local.since(at)));
        self.add("role-reported", server.role.name());
        self.add("role-reported-time", local.since(server.role_since));
    }
}

impl Group {
    fn primary_fields(&self, local: &Local) -> Fields {
        let Self { primary, options, failover, .. } = self;
        let flags = [
            ("s_down", primary.is_down()),
            ("o_down", self.objectively_down_since.is_some()),
            ("master", true),
            ("disconnected", primary.lacks_a_link()),
            ("failover_in_progress", failover.is_some()),
            ("force_failover", failover.is_some_and(|it| it.mandate == Mandate::Command)),
            ("script_kill_sent", primary.is_script_kill_sent),
            ("master_reboot", primary.rebooted_at.is_some()),
        ];
        let id = primary.run_id.as_deref().unwrap_or_default();
        let mut fields = Fields::of(local, &self.name, &primary.address, id, &flags);
        fields.add_link(&primary.probe, 1);
        fields.add_some("failover-state", failover.map(|it| it.phase.name()));
        fields.add_pings(local, &primary.probe, primary.down_since);
        fields.add_some("o-down-time", self.objectively_down_since.map(|at| local.since(at)));
        fields.add_role(local, self, primary);
        fields.add("config-epoch", self.config_epoch);
        fields.add("num-slaves", self.replicas.len());
        fields.add("num-other-sentinels", self.peers.len());
        fields.add("quorum", options.quorum);
        fields.add("failover-timeout", options.failover_timeout);
        fields.add("parallel-syncs", options.parallel_syncs);
        fields.add_some("notification-script", options.notification_script.as_ref());
        fields.add_some("client-reconfig-script", options.reconfig_script.as_ref());
        fields
    }

    fn replica_fields(&self, local: &Local, index: usize) -> Fields {
        let replica @ Server { address, following, repointing, .. } = &self.replicas[index];
        let flags = [
            ("s_down", replica.is_down()),
            ("slave", true),
            ("disconnected", replica.lacks_a_link()),
            ("promoted", self.failover.is_some_and(|it| it.phase.chosen() == Some(index))),
            ("reconf_sent", matches!(repointing, Some(Repointing::Told { .. }))),
            ("reconf_inprog", *repointing == Some(Repointing::Syncing)),
            ("reconf_done", *repointing == Some(Repointing::Done)),
            ("script_kill_sent", replica.is_script_kill_sent),
        ];
        let id = replica.run_id.as_deref().unwrap_or_default();
        let mut fields = Fields::of(local, &local.name_of(address), address, id, &flags);
        fields.add_link(&replica.probe, 1);
        fields.add_pings(local, &replica.probe, replica.down_since);
        fields.add_role(local, self, replica);
        fields.add("master-link-down-time", following.link_down_ms);
        fields.add("master-link-status", if following.is_link_up { "ok" } else { "err" });
        fields.add("master-host", following.host.as_deref().unwrap_or("?"));
        fields.add("master-port", following.port);
        fields.add("slave-priority", following.priority);
        fields.add("slave-repl-offset", following.offset);
        fields.add("replica-announced", u8::from(following.is_announced));
        fields
    }
}

impl Sentinel {
    /// Its id, which it keeps over restarts.
    pub fn id(&self) -> &str {
        &self.local.id
    }

    /// The names of the primaries that it watches.
    pub fn names(&self) -> impl ExactSizeIterator<Item = &str> {
        self.groups.keys().map(String::as_str)
    }

    fn group(&self, name: &[u8]) -> Result<&Group, Error> {
        self.groups.get(key(name)).ok_or(Error::NoSuchGroup)
    }

    /// Where the clients of a group are to write.
    pub fn primary_address(&self, name: &[u8]) -> Option<(String, u16)> {
        let address = self.group(name).ok()?.current_address();
        Some((self.local.announced(address), address.port))
    }

    /// Every primary.
    pub fn primaries(&self) -> Vec<Fields> {
        self.groups.values().map(|group| group.primary_fields(&self.local)).collect()
    }

    /// A group's primary.
    pub fn primary(&self, name: &[u8]) -> Result<Fields, Error> {
        Ok(self.group(name)?.primary_fields(&self.local))
    }

    /// A group's replicas, but for those with `replica-announced no`.
    pub fn replicas(&self, name: &[u8]) -> Result<Vec<Fields>, Error> {
        let group = self.group(name)?;
        let shown =
            (0..group.replicas.len()).filter(|&it| group.replicas[it].following.is_announced);
        Ok(shown.map(|index| group.replica_fields(&self.local, index)).collect())
    }

    /// A group's other sentinels.
    pub fn peers(&self, name: &[u8]) -> Result<Vec<Fields>, Error> {
        let group = self.group(name)?;
        Ok(group.peers.iter().map(|peer| self.peer_fields(group, peer)).collect())
    }

    fn peer_fields(&self, group: &Group, peer: &Peer) -> Fields {
        let (local, contact) = (&self.local, &self.contacts.0[&peer.id]);
        let flags = [
            ("s_down", peer.down_since.is_some()),
            ("sentinel", true),
            ("disconnected", !contact.probe.slot.is_connected()),
            ("master_down", peer.agreed_at.is_some()),
        ];
        let mut fields = Fields::of(local, &peer.id, &peer.address, &peer.id, &flags);
        fields.add_link(&contact.probe, contact.users);
        fields.add_pings(local, &contact.probe, peer.down_since);
        fields.add("down-after-milliseconds", group.options.down_after);
        fields.add("last-hello-message", local.since(peer.hello_at));
        fields.add("voted-leader", peer.vote.leader.as_deref().unwrap_or("?"));
        fields.add("voted-leader-epoch", peer.vote.epoch);
        fields
    }

    /// The number of sentinels that are up, if they are enough for a failover.
    pub fn check_quorum(&self, name: &[u8]) -> Result<usize, Error> {
        let group = self.group(name)?;
        let usable = 1 + group.peers.iter().filter(|peer| peer.down_since.is_none()).count();
        match (usable < group.options.quorum, usable < group.majority()) {
            (false, false) => Ok(usable),
            (lacks_quorum, lacks_majority) => {
                Err(Error::NoQuorum { usable, lacks_quorum, lacks_majority })
            }
        }
    }

    /// The last `INFO` of a group's primary, then of each replica.
    pub fn cached_info(&self, name: &[u8]) -> Result<Vec<CachedInfo<'_>>, Error> {
        let group = self.group(name)?;
        let cached = |place: Place| match &group.server(place).info {
            Some((text, at)) => CachedInfo { age_ms: self.local.since(*at), text: Some(text) },
            None => CachedInfo { age_ms: 0, text: None },
        };
        Ok(group.places().map(cached).collect())
    }

    /// The `Sentinel` section of `INFO`.
    pub fn summary(&self) -> Summary {
        let local = &self.local;
        let tilted_secs = local.tilted_at.map_or(-1, |at| (local.since(at) / 1000) as i64);
        let crashes = local.crash_points;
        let crash_flags = u8::from(crashes.after_election) | u8::from(crashes.after_promotion) << 1;
        let counts = [
            ("masters", self.groups.len() as i64),
            ("tilt", local.is_tilted().into()),
            ("tilt_since_seconds", tilted_secs),
            ("total_tilt", local.tilts as i64),
            ("running_scripts", local.scripts.running() as i64),
            ("scripts_queue_length", local.scripts.len() as i64),
            ("simulate_failure_flags", crash_flags.into()),
        ];
        let groups = self.groups.values().map(|group| {
            let status = match (group.objectively_down_since, group.primary.down_since) {
                (Some(_), _) => "odown",
                (None, Some(_)) => "sdown",
                (None, None) => "ok",
            };
            format!(
                "name={},status={status},address={}:{},slaves={},sentinels={}",
                group.name,
                local.announced(&group.primary.address),
                group.primary.address.port,
                group.replicas.len(),
                group.peers.len() + 1,
            )
        });
        Summary { counts, groups: groups.collect() }
    }
}
