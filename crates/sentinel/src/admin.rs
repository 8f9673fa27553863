//! The `SENTINEL` subcommands that change something.

use crate::address::Address;
use crate::failover::Mandate;
use crate::group::{Group, Place};
use crate::local::{Local, is_id};
use crate::settings::text;
use crate::{Epoch, Error, LAST_EPOCH, Level, Options, Sentinel, Timings};

const MAX_NAME_BYTES: usize = 1024;

/// Where a leader is to crash, for testing what the others then do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CrashPoints {
    /// Once it has been elected.
    pub after_election: bool,
    /// Once a replica has been promoted.
    pub after_promotion: bool,
}

/// The answer to `IS-MASTER-DOWN-BY-ADDR`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Opinion {
    /// Whether this sentinel finds the primary down.
    pub is_down: bool,
    /// Whom it last voted for.
    pub leader: Option<String>,
    /// In which epoch.
    pub epoch: Epoch,
}

impl Group {
    pub(crate) fn announce(&self, local: &mut Local) {
        let detail = format!(" quorum {}", self.options.quorum);
        self.tell(local, Level::Warning, "+monitor", Place::Primary, &detail);
    }
}

impl Sentinel {
    /// Starts to watch a primary.
    pub fn monitor(
        &mut self,
        name: &[u8],
        host: &[u8],
        port: i64,
        quorum: i64,
    ) -> Result<(), Error> {
        let name = self.add_group(name, host, port, quorum, Local::resolve)?;
        self.groups[name].announce(&mut self.local);
        Ok(())
    }

    pub(crate) fn add_group<'a>(
        &mut self,
        name: &'a [u8],
        host: &[u8],
        port: i64,
        quorum: i64,
        resolve: fn(&mut Local, &str, u16) -> Result<Address, Error>,
    ) -> Result<&'a str, Error> {
        let quorum = usize::try_from(quorum).ok().filter(|it| *it > 0).ok_or(Error::BadQuorum)?;
        let address = resolve(&mut self.local, &text(host), port.try_into().unwrap_or(0))?;
        // Hellos are split at commas, and events at spaces.
        let breaks_a_line = |c: char| c == ',' || c.is_whitespace() || c.is_control();
        let name = str::from_utf8(name).map_err(|_| Error::BadName)?;
        if !(1..=MAX_NAME_BYTES).contains(&name.len()) || name.contains(breaks_a_line) {
            return Err(Error::BadName);
        }
        if self.groups.contains_key(name) {
            return Err(Error::DuplicateGroup);
        }
        self.groups.insert(name.into(), Group::new(name, address, quorum, &self.local));
        self.local.is_unsaved = true;
        Ok(name)
    }

    /// Stops watching a primary.
    pub fn remove(&mut self, name: &[u8]) -> Result<(), Error> {
        let mut group = self.groups.remove(key(name)).ok_or(Error::NoSuchGroup)?;
        group.alert(&mut self.local, "-monitor", Place::Primary);
        group.reset(&mut self.local, &mut self.contacts);
        Ok(())
    }

    /// Forgets the replicas, sentinels and failover of the groups that `matches` takes, and counts those.
    pub fn reset(&mut self, matches: impl Fn(&str) -> bool) -> usize {
        let mut count = 0;
        for group in self.groups.values_mut().filter(|group| matches(&group.name)) {
            group.reset(&mut self.local, &mut self.contacts);
            group.alert(&mut self.local, "+reset-master", Place::Primary);
            count += 1;
        }
        count
    }

    /// Sets options of a group, up to the first fault.
    pub fn set(&mut self, name: &[u8], mut words: &[&[u8]]) -> Result<(), Error> {
        let local = &mut self.local;
        let group = self.groups.get_mut(key(name)).ok_or(Error::NoSuchGroup)?;
        while let Some(option) = words.first().map(|option| option.to_ascii_lowercase()) {
            if matches!(&*option, b"notification-script" | b"client-reconfig-script")
                && words.len() > 1
                && !local.options.may_set_scripts
            {
                return Err(Error::ScriptsDenied);
            }
            let (taken, rest) = words.split_at(group.options.set(words, &*local.environment)?);
            if option.starts_with(b"auth-") {
                group.close_servers(local);
            }
            let detail: String = match &*option {
                b"auth-pass" => format!(" {} ******", text(taken[0])),
                _ => taken.iter().map(|word| format!(" {}", text(word))).collect(),
            };
            group.tell(local, Level::Warning, "+set", Place::Primary, &detail);
            (words, local.is_unsaved) = (rest, true);
        }
        Ok(())
    }

    /// Fails a primary over without asking the other sentinels.
    pub fn force_failover(&mut self, name: &[u8]) -> Result<(), Error> {
        let group = self.groups.get_mut(key(name)).ok_or(Error::NoSuchGroup)?;
        if group.failover.is_some() {
            return Err(Error::FailoverInProgress);
        }
        group.best_replica(&self.local, Mandate::Command).ok_or(Error::NoGoodReplica)?;
        group.start_failover(&mut self.local, Mandate::Command);
        // The others must hear of the epoch before they would elect a leader in it.
        group.send_hellos_now(&mut self.local, &mut self.contacts);
        group.advance(&mut self.local, &mut self.contacts);
        Ok(())
    }

    /// Considers a request for a vote on the primary at an address. Save, then ask for the
    /// [`opinion`](Self::opinion).
    pub fn request_vote(&mut self, host: &str, port: u16, epoch: Epoch, candidate: &str) {
        let local = &mut self.local;
        let mut groups = self.groups.values_mut();
        if let Some(group) = groups.find(|group| local.denotes(host, port, &group.primary.address))
            && is_id(candidate)
            && epoch <= LAST_EPOCH
        {
            group.grant_vote(local, candidate, epoch);
        }
    }

    /// What this sentinel thinks of the primary at an address. A vote shows only once it is saved.
    pub fn opinion(&mut self, host: &str, port: u16) -> Opinion {
        let local = &mut self.local;
        let mut groups = self.groups.values();
        let Some(group) = groups.find(|it| local.denotes(host, port, &it.primary.address)) else {
            return Opinion::default();
        };
        let vote = if group.is_vote_saved { group.vote.clone() } else { Default::default() };
        let is_down = group.primary.is_down() && !local.is_tilted();
        Opinion { is_down, leader: vote.leader, epoch: vote.epoch }
    }

    /// The options of the sentinel as a whole.
    pub fn options(&self) -> &Options {
        &self.local.options
    }

    /// Replaces them.
    pub fn set_options(&mut self, options: Options) {
        let local = &mut self.local;
        let old = std::mem::replace(&mut local.options, options);
        if (&old.sentinel_user, &old.sentinel_pass)
            != (&local.options.sentinel_user, &local.options.sentinel_pass)
        {
            self.contacts.0.values_mut().for_each(|contact| contact.probe.close(local));
        }
        local.is_unsaved = true;
    }

    /// The protocol's timings. They are not saved.
    pub fn timings(&mut self) -> &mut Timings {
        &mut self.local.timings
    }

    /// Where it is to crash.
    pub fn crash_points(&mut self) -> &mut CrashPoints {
        &mut self.local.crash_points
    }
}

/// A name from a client. No group has the empty one.
pub(crate) fn key(name: &[u8]) -> &str {
    str::from_utf8(name).unwrap_or_default()
}
