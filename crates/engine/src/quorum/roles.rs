//! Starting and ceasing to lead.

use std::time::{Duration, Instant};

use ruddle_dispatch::{Error, Flags, Outcome};
use ruddle_quorum::{Address, Cause, ForwardClock, Session, Successor};
use ruddle_resp::Writer;

use crate::clients::{Client, ClientFlags, ClientKind};
use crate::{ClientId, Engine};

impl Client {
    /// Whether it has come for the leader. Such a client is closed at a failover, as Sentinel does,
    /// so that it looks for the next one.
    fn wants_leader(&self) -> bool {
        let administers = self
            .last_command
            .is_none_or(|command| command.flags.contains(Flags::ADMIN) || command.name == "role");
        self.kind() == Some(ClientKind::Normal)
            && !self.flags.contains(ClientFlags::READONLY)
            && !administers
    }
}

impl Engine {
    /// An index that is still being filled would answer with less than the last leader's did.
    pub(super) fn may_begin_to_lead(&self) -> bool {
        !self.families_have_work() && !self.is_shutdown_pending()
    }

    pub(super) fn lead(&mut self, from_time_us: i64) {
        let quorum = self.quorum_mut();
        tracing::info!("Leading the quorum in term {}", quorum.log.status().term);
        quorum.clock = ForwardClock::starting_at(from_time_us, quorum.monotonic_us());
        quorum.counters.sessions += 1;
        let feed = quorum.feed;
        self.start_feed(feed);
        self.read_clock();
        self.configure_replication();
        self.announce_leader();
    }

    pub(super) fn step_down(
        &mut self,
        session: Session,
        cause: Cause,
        unsent: Vec<(ClientId, Writer)>,
    ) {
        let quorum = self.quorum_mut();
        let (why, successor) = match cause {
            Cause::Deposed => ("it has lost its majority", Successor::Unchosen),
            Cause::TimedOut => ("no majority has answered in quorum-timeout", Successor::Unchosen),
            Cause::HandedOver(successor) => {
                quorum.handed_over = Some(Instant::now());
                ("it has handed the lead over", successor)
            }
        };
        tracing::warn!("This member no longer leads the quorum: {why}");
        quorum.log.resign(session, successor);
        let feed = quorum.feed;
        self.stop_feed(feed);

        // Neither a reply nor an error would be true of a write that may yet be committed.
        for (id, _) in unsent {
            if self.clients.get(id).is_some() && self.kill_client(id) {
                self.quorum_mut().counters.closed_clients += 1;
            }
        }
        self.release_blocked_clients();
        let leaving = self.clients.iter().filter(|client| client.wants_leader());
        for id in leaving.map(|client| client.id).collect::<Vec<_>>() {
            self.close_client(id);
        }
        self.read_clock();
        self.configure_replication();
        self.announce_leader();
    }

    /// `FAILOVER`: lets the turns that are held end, and then has another member lead.
    pub(crate) fn hand_over_lead(&mut self, target: Option<(&str, u16)>) -> Outcome {
        self.require_leader()?;
        let quorum = self.quorum_mut();
        if quorum.member.is_handing_over() {
            return Err(Error::FailoverInProgress);
        }
        let mut others = quorum.log.status().members;
        others.retain(|member| member.address != quorum.address && member.is_voter);
        let successor = match target {
            None => Successor::Best,
            Some((host, port)) => {
                let address = Address { host: host.to_ascii_lowercase(), port };
                others.retain(|member| member.address == address);
                others.first().ok_or(Error::FailoverTargetUnknown)?;
                Successor::At(address)
            }
        };
        if others.iter().all(|member| member.is_up == Some(false)) {
            return Err(Error::FailoverTargetOffline);
        }
        quorum.member.hand_over(Some(successor));
        self.update_quorum_pause();
        self.reply.ok();
        Ok(())
    }

    /// Hands the lead over before a shutdown, and says whether the server must stay up for that.
    pub(crate) fn hand_over_for_shutdown(&mut self) -> bool {
        let Some(quorum) = &mut self.quorum else { return false };
        if quorum.is_leader() {
            if !quorum.member.is_handing_over() {
                quorum.member.hand_over(Some(Successor::Best));
                self.update_quorum_pause();
            }
            return true;
        }
        let patience = 2 * Duration::from_millis(self.config.quorum.election_timeout_ms);
        quorum.handed_over.is_some_and(|at| at.elapsed() < patience) && quorum.leader().is_none()
    }
}
