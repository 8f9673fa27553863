//! Agreeing that a primary is down, and on who is to replace it.
//!
//! One question, `SENTINEL IS-MASTER-DOWN-BY-ADDR`, serves for both: with a candidate's id in place
//! of `*` it also asks for a vote. A sentinel gives its vote in an epoch to the first who asks.

use ruddle_resp::Value;

use crate::address::Address;
use crate::failover::{Mandate, Phase};
use crate::group::{Group, Place};
use crate::link::Question;
use crate::local::{Local, is_id};
use crate::peer::Contacts;
use crate::{Epoch, Level, Millis};

/// Candidates who have collided wait up to this much longer, so as not to collide again.
const MAX_STAGGER_MS: Millis = 1000;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Vote {
    /// The file holds only the epoch, so after a restart this is unknown.
    pub(crate) leader: Option<String>,
    pub(crate) epoch: Epoch,
}

/// How an election stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tally {
    Open,
    Won,
    /// This sentinel has voted in a later one.
    Overtaken,
    /// Everybody has voted, and nobody has a majority.
    Split,
}

impl Group {
    /// Takes every step that is now possible. It runs on each reply as well as on each tick, so a
    /// failover moves at the pace of the network.
    pub(crate) fn advance(&mut self, local: &mut Local, contacts: &mut Contacts) {
        if local.is_tilted() {
            return;
        }
        self.judge_objectively(local);
        if self.objectively_down_since.is_some() && self.may_stand(local) {
            self.start_failover(local, Mandate::Election);
            self.peers.iter_mut().for_each(|peer| peer.asked_at = None);
        }
        while self.step_failover(local, contacts) {}
        self.ask_peers(local, contacts);
    }

    fn judge_objectively(&mut self, local: &mut Local) {
        let validity = local.timings.ask_period.saturating_mul(5);
        for peer in &mut self.peers {
            peer.agreed_at.take_if(|at| local.since(*at) > validity);
        }
        let agreeing = 1 + self.peers.iter().filter(|peer| peer.agreed_at.is_some()).count();
        let is_down = self.primary.is_down() && agreeing >= self.options.quorum;
        if is_down && self.objectively_down_since.is_none() {
            self.objectively_down_since = Some(local.now);
            let detail = format!(" #quorum {agreeing}/{}", self.options.quorum);
            self.tell(local, Level::Warning, "+odown", Place::Primary, &detail);
        } else if !is_down && self.objectively_down_since.take().is_some() {
            self.alert(local, "-odown", Place::Primary);
        }
    }

    /// Whoever may have won the last election is left twice the failover's time.
    fn may_stand(&self, local: &Local) -> bool {
        self.failover.is_none()
            && (self.rerun_at.is_some_and(|at| local.now >= at)
                || local
                    .is_due(self.last_attempt_at, self.options.failover_timeout.saturating_mul(2)))
    }

    pub(crate) fn hold_back(&mut self, local: &mut Local) {
        self.last_attempt_at = Some(local.now + local.rng.u64(..MAX_STAGGER_MS));
        self.rerun_at = None;
    }

    /// After a split vote there is no leader to wait for.
    pub(crate) fn schedule_rerun(&mut self, local: &mut Local) {
        self.rerun_at = Some(local.now + local.rng.u64(..MAX_STAGGER_MS));
    }

    /// Votes for `candidate`, unless this epoch's vote is spent or the epoch is over.
    pub(crate) fn grant_vote(&mut self, local: &mut Local, candidate: &str, epoch: Epoch) {
        self.raise_epoch(local, epoch);
        if epoch > self.vote.epoch && epoch == local.epoch {
            self.vote = Vote { leader: Some(candidate.into()), epoch };
            (self.is_vote_saved, local.is_unsaved) = (false, true);
            self.event(local, Level::Warning, "+vote-for-leader", format!("{candidate} {epoch}"));
            self.hold_back(local);
        }
    }

    fn ask_peers(&mut self, local: &mut Local, contacts: &mut Contacts) {
        if !self.primary.is_down() {
            return;
        }
        let candidacy = self.failover.as_ref().filter(|it| it.phase == Phase::Electing);
        let (candidate, epoch) = match candidacy {
            Some(_) if !self.is_vote_saved => return,
            Some(failover) => (local.id.clone(), failover.epoch),
            None => ("*".into(), local.epoch),
        };
        let address = &self.primary.address;
        for peer in &mut self.peers {
            let contact = contacts.of(peer);
            if local.is_due(peer.asked_at, local.timings.ask_period)
                && let Some(link) = contact.probe.slot.ready(contact.users)
            {
                let (host, port) = (local.announced(address), address.port.to_string());
                let epoch = epoch.to_string();
                let words =
                    ["SENTINEL", "is-master-down-by-addr", &host, &port, &epoch, &candidate];
                let question = Question::Opinion(self.name.clone(), address.clone());
                link.ask(local, question, &words.map(str::as_bytes));
                peer.asked_at = Some(local.now);
            }
        }
    }

    /// Takes the answer of the peer `id` about the primary that was at `about`.
    pub(crate) fn opinion_heard(&mut self, now: Millis, id: &str, about: &Address, reply: &Value) {
        let Some([Value::Integer(is_down), leader, Value::Integer(epoch)]) = reply.as_slice()
        else {
            return;
        };
        let Some(peer) = self.peers.iter_mut().find(|peer| peer.id == id) else { return };
        if about.is_same(&self.primary.address) {
            peer.agreed_at = (*is_down == 1).then_some(now);
        }
        if let (Some(leader), Ok(epoch)) =
            (leader.as_str().filter(|it| is_id(it)), Epoch::try_from(*epoch))
        {
            peer.vote = Vote { leader: Some(leader.into()), epoch };
        }
    }

    /// Of all the sentinels ever seen, whether or not they are up.
    pub(crate) fn majority(&self) -> usize {
        let voters = self.peers.len() + 1;
        voters / 2 + 1
    }

    pub(crate) fn tally(&self, local: &Local, epoch: Epoch) -> Tally {
        if self.vote.epoch > epoch {
            return Tally::Overtaken;
        }
        if !self.is_vote_saved {
            return Tally::Open;
        }
        let votes = self.peers.iter().map(|peer| &peer.vote).chain([&self.vote]);
        let leaders: Vec<_> =
            votes.filter(|vote| vote.epoch == epoch).flat_map(|vote| &vote.leader).collect();
        let count = |id: &String| leaders.iter().filter(|leader| **leader == id).count();
        if count(&local.id) >= self.majority().max(self.options.quorum) {
            Tally::Won
        } else if leaders.len() > self.peers.len()
            && leaders.iter().all(|leader| count(leader) < self.majority())
        {
            Tally::Split
        } else {
            Tally::Open
        }
    }
}
