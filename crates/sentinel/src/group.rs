//! A primary with its replicas and sentinels: watching them, and judging who is down.

use std::{iter, mem};

use ruddle_resp::Value;

use crate::address::Address;
use crate::election::Vote;
use crate::failover::Failover;
use crate::info::{Info, Role};
use crate::link::{Health, Question, warn_if_refused};
use crate::local::Local;
use crate::peer::{Contacts, Peer};
use crate::server::Server;
use crate::settings::GroupOptions;
use crate::{Epoch, Level, LinkId, Millis};

/// The most replicas, and the most sentinels, that a group takes note of.
pub(crate) const MAX_MEMBERS: usize = 1024;

/// How often a replica is asked for `INFO` while something is amiss.
const URGENT_INFO_MS: Millis = 1000;
/// And while a failover waits for it.
const AWAITED_INFO_MS: Millis = 100;

/// One of a group's servers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Place {
    Primary,
    Replica(usize),
}

/// Whom an event is about.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Subject {
    Server(Place),
    Peer(usize),
}

impl From<Place> for Subject {
    fn from(place: Place) -> Self {
        Self::Server(place)
    }
}

pub(crate) struct Group {
    pub(crate) name: String,
    pub(crate) options: GroupOptions,
    /// The epoch of the failover that made `primary` the primary.
    pub(crate) config_epoch: Epoch,
    pub(crate) primary: Server,
    /// Only grows while there is a failover, which refers to them by index.
    pub(crate) replicas: Vec<Server>,
    pub(crate) peers: Vec<Peer>,
    /// Since when a quorum has found the primary down.
    pub(crate) objectively_down_since: Option<Millis>,
    /// This sentinel's last vote.
    pub(crate) vote: Vote,
    pub(crate) is_vote_saved: bool,
    pub(crate) failover: Option<Failover>,
    /// When this sentinel last stood for leader or voted for another, plus a random delay.
    pub(crate) last_attempt_at: Option<Millis>,
    /// When to stand again after an election that nobody won.
    pub(crate) rerun_at: Option<Millis>,
}

impl Group {
    pub(crate) fn new(name: &str, address: Address, quorum: usize, local: &Local) -> Self {
        Self {
            name: name.into(),
            options: GroupOptions::new(quorum, &local.timings),
            config_epoch: 0,
            primary: Server::new(address, Role::Primary, local.now),
            replicas: Vec::new(),
            peers: Vec::new(),
            objectively_down_since: None,
            vote: Vote::default(),
            is_vote_saved: true,
            failover: None,
            last_attempt_at: None,
            rerun_at: None,
        }
    }

    pub(crate) fn places(&self) -> impl Iterator<Item = Place> + use<> {
        iter::once(Place::Primary).chain((0..self.replicas.len()).map(Place::Replica))
    }

    pub(crate) fn server(&self, place: Place) -> &Server {
        match place {
            Place::Primary => &self.primary,
            Place::Replica(index) => &self.replicas[index],
        }
    }

    /// A server, and the options that talking to it takes.
    pub(crate) fn server_mut(&mut self, place: Place) -> (&mut Server, &GroupOptions) {
        match place {
            Place::Primary => (&mut self.primary, &self.options),
            Place::Replica(index) => (&mut self.replicas[index], &self.options),
        }
    }

    pub(crate) fn place_of(&self, link: LinkId) -> Option<Place> {
        self.places().find(|&place| {
            let server = self.server(place);
            server.probe.slot.holds(link) || server.listener.holds(link)
        })
    }

    /// An event about a member, with `detail` after the member's description.
    pub(crate) fn tell(
        &self,
        local: &mut Local,
        level: Level,
        kind: &'static str,
        subject: impl Into<Subject>,
        detail: &str,
    ) {
        let primary = format!("{} {}", self.name, local.spell(&self.primary.address));
        let text = match subject.into() {
            Subject::Server(Place::Primary) => format!("master {primary}{detail}"),
            Subject::Server(Place::Replica(index)) => {
                let address = &self.replicas[index].address;
                let (name, address) = (local.name_of(address), local.spell(address));
                format!("slave {name} {address} @ {primary}{detail}")
            }
            Subject::Peer(index) => {
                let Peer { id, address, .. } = &self.peers[index];
                format!("sentinel {id} {} @ {primary}{detail}", local.spell(address))
            }
        };
        self.event(local, level, kind, text);
    }

    pub(crate) fn alert(&self, local: &mut Local, kind: &'static str, about: impl Into<Subject>) {
        self.tell(local, Level::Warning, kind, about, "");
    }

    pub(crate) fn notice(&self, local: &mut Local, kind: &'static str, about: impl Into<Subject>) {
        self.tell(local, Level::Notice, kind, about, "");
    }

    pub(crate) fn event(&self, local: &mut Local, level: Level, kind: &'static str, text: String) {
        if let (Level::Warning, Some(path)) = (level, &self.options.notification_script) {
            local.scripts.schedule(vec![path.clone(), kind.into(), text.clone()]);
        }
        local.event(level, kind, text);
    }

    pub(crate) fn raise_epoch(&self, local: &mut Local, epoch: Epoch) {
        if epoch > local.epoch {
            (local.epoch, local.is_unsaved) = (epoch, true);
            self.event(local, Level::Warning, "+new-epoch", epoch.to_string());
        }
    }

    pub(crate) fn tick(&mut self, local: &mut Local, contacts: &mut Contacts) {
        for place in self.places() {
            let server = match place {
                Place::Primary => &mut self.primary,
                Place::Replica(index) => &mut self.replicas[index],
            };
            server.mend_links(local, &self.name, &self.options);
            self.poll(local, place);
        }
        for peer in &self.peers {
            contacts.of(peer).watch(local, &peer.id, self.options.down_after);
        }
        self.send_hellos(local, contacts);
        if !local.is_tilted() {
            self.places().for_each(|place| self.judge_server(local, place));
            (0..self.peers.len()).for_each(|index| self.judge_peer(local, contacts, index));
        }
        self.advance(local, contacts);
    }

    /// Sends a server the PING and `INFO` that are due.
    pub(crate) fn poll(&mut self, local: &mut Local, place: Place) {
        let urgent = match place {
            Place::Replica(index) if self.is_awaited(index) => AWAITED_INFO_MS,
            Place::Replica(index) => {
                let replica = &self.replicas[index];
                let is_amiss = self.primary.is_down()
                    || self.primary.probe.silence(local) > URGENT_INFO_MS
                    || self.failover.is_some()
                    || replica.role == Role::Primary
                    || !replica.following.is_link_up;
                if is_amiss { URGENT_INFO_MS } else { Millis::MAX }
            }
            Place::Primary if self.is_handing_over() => AWAITED_INFO_MS,
            Place::Primary => Millis::MAX,
        };
        let (server, options) = self.server_mut(place);
        server.ask_info(local, options, urgent.min(local.timings.info_period));
        let period = options.ping_period(&local.timings);
        server.probe.ping_if_due(local, options.command("PING"), period, 1);
    }

    /// Whether the primary has restarted without data that a replica still has. It then counts as down,
    /// however well it answers.
    fn has_lost_data(&self, local: &mut Local) -> bool {
        let mut holders = self.replicas.iter().filter(|replica| replica.holds_lost_data());
        holders.any(|replica| replica.follows(local, &self.primary.address))
    }

    fn judge_server(&mut self, local: &mut Local, place: Place) {
        let has_lost_data = place == Place::Primary && self.has_lost_data(local);
        if has_lost_data && !self.primary.is_down() {
            self.alert(local, "+data-lost", place);
        }
        let (server, options) = self.server_mut(place);
        let demotion_grace =
            options.down_after.saturating_add(local.timings.info_period.saturating_mul(2));
        let is_down = has_lost_data
            || server.probe.silence(local) > options.down_after
            || server.rebooted_at.is_some_and(|at| local.since(at) > options.reboot_down_after)
            || (place == Place::Primary
                && server.role == Role::Replica
                && local.since(server.role_since) > demotion_grace);
        if is_down {
            server.last_down_at = Some(local.now);
        } else {
            server.is_script_kill_sent = false;
        }
        if let Some(kind) = mark(&mut server.down_since, is_down, local.now) {
            self.alert(local, kind, place);
        }
    }

    fn judge_peer(&mut self, local: &mut Local, contacts: &mut Contacts, index: usize) {
        let peer = &mut self.peers[index];
        let is_down = contacts.of(peer).probe.silence(local) > self.options.down_after;
        if let Some(kind) = mark(&mut peer.down_since, is_down, local.now) {
            self.alert(local, kind, Subject::Peer(index));
        }
    }

    /// Takes a server's reply on its link for commands.
    pub(crate) fn answered(
        &mut self,
        local: &mut Local,
        place: Place,
        question: &Question,
        reply: &Value,
    ) {
        let (server, options) = self.server_mut(place);
        match (question, reply) {
            (Question::Ping, _) => match server.probe.ping_answered(local.now, reply) {
                Health::Serving => server.rebooted_at = None,
                // Ending the script may spare a failover.
                Health::InScript if server.is_down() && !server.is_script_kill_sent => {
                    if let Some(link) = server.probe.slot.connected() {
                        link.ask(local, Question::Unheeded, &[options.command("SCRIPT"), b"KILL"]);
                        server.is_script_kill_sent = true;
                    }
                }
                _ => {}
            },
            (Question::Info, Value::Bulk(text)) => self.read_info(local, place, text),
            (Question::Handover, _) if place == Place::Primary => {
                self.handover_answered(local, reply)
            }
            (Question::Order(order), _) => warn_if_refused(local, &server.address, order, reply),
            _ => {}
        }
    }

    fn read_info(&mut self, local: &mut Local, place: Place, text: &[u8]) {
        let lossy = String::from_utf8_lossy(text);
        let info = Info::parse(&lossy);
        let (server, options) = self.server_mut(place);
        let changes = server.note_info(local.now, text, &info);
        let role = server.role;
        if changes.has_rebooted {
            if place == Place::Primary && options.reboot_down_after != 0 {
                server.rebooted_at = Some(local.now);
            }
            self.notice(local, "+reboot", place);
            if place == Place::Primary {
                self.replicas.iter_mut().for_each(|it| it.ask_info(local, &self.options, 0));
            }
        }
        if changes.has_new_role {
            let is_expected = (role == Role::Primary) == (place == Place::Primary);
            let kind = if is_expected { "+role-change" } else { "-role-change" };
            let detail = format!(" new reported role is {}", role.name());
            self.tell(local, Level::Verbose, kind, place, &detail);
        }
        match place {
            Place::Primary => info.replicas.iter().for_each(|&(host, port)| {
                self.discover_replica(local, host, port);
            }),
            Place::Replica(index) if self.failover.is_none() && !local.is_tilted() => {
                self.correct(local, index);
            }
            Place::Replica(_) => {}
        }
    }

    fn discover_replica(&mut self, local: &mut Local, host: &str, port: u16) {
        if !self.replicas.iter().any(|replica| replica.address.is_spelled(host, port))
            && let Ok(address) = local.resolve(host, port)
            && self.add_replica(address, local.now)
        {
            local.is_unsaved = true;
            self.notice(local, "+slave", Place::Replica(self.replicas.len() - 1));
        }
    }

    /// Returns whether the replica is new, and there was room for it.
    pub(crate) fn add_replica(&mut self, address: Address, now: Millis) -> bool {
        let is_added = self.replicas.len() < MAX_MEMBERS
            && !self.places().any(|place| self.server(place).address.is_same(&address));
        if is_added {
            self.replicas.push(Server::new(address, Role::Replica, now));
        }
        is_added
    }

    /// Points a stray replica at the primary. It may be this sentinel that is behind the times, so
    /// it first waits long enough for news of a failover to arrive, or for one to finish.
    fn correct(&mut self, local: &mut Local, index: usize) {
        let (primary, replica) = (&self.primary, &mut self.replicas[index]);
        let (kind, since, patience) = if replica.role == Role::Primary {
            (
                "+convert-to-slave",
                replica.role_since,
                local.timings.publish_period.saturating_mul(4),
            )
        } else if !replica.follows(local, &primary.address) {
            ("+fix-slave-config", replica.following_since, self.options.failover_timeout)
        } else {
            return;
        };
        let is_primary_sound = primary.role == Role::Primary
            && primary.is_reachable()
            && !local.is_due(primary.info_at(), local.timings.info_period.saturating_mul(2));
        if is_primary_sound
            && local.since(since.max(replica.last_down_at.unwrap_or(0))) > patience
            && replica.assign(local, &self.options, Some(&primary.address))
        {
            // If it refuses, the next try waits as long again.
            (replica.role_since, replica.following_since) = (local.now, local.now);
            self.notice(local, kind, Place::Replica(index));
        }
    }

    /// Makes the server at `address` the primary, and every other a replica.
    pub(crate) fn switch_to(&mut self, local: &mut Local, address: &Address) {
        let (old, new) = (local.spell(&self.primary.address), local.spell(address));
        self.event(local, Level::Warning, "+switch-master", format!("{} {old} {new}", self.name));

        let promoted = match self.replicas.iter().position(|it| it.address.is_same(address)) {
            Some(index) => self.replicas.remove(index).recast(Role::Primary, local.now),
            None => Server::new(address.clone(), Role::Primary, local.now),
        };
        let demoted = mem::replace(&mut self.primary, promoted);
        let replicas = mem::take(&mut self.replicas).into_iter().chain([demoted]);
        self.replicas = replicas.map(|it| it.recast(Role::Replica, local.now)).collect();
        self.forget_outage();
        local.is_unsaved = true;
        self.places().skip(1).for_each(|place| self.notice(local, "+slave", place));
    }

    /// Forgets all that was discovered. Votes and epochs stay.
    pub(crate) fn reset(&mut self, local: &mut Local, contacts: &mut Contacts) {
        self.close_servers(local);
        self.primary = Server::new(self.current_address().clone(), Role::Primary, local.now);
        self.replicas.clear();
        self.peers.drain(..).for_each(|peer| contacts.leave(local, &peer));
        self.forget_outage();
        local.is_unsaved = true;
    }

    pub(crate) fn close_servers(&mut self, local: &mut Local) {
        self.places().for_each(|place| self.server_mut(place).0.close(local));
    }

    fn forget_outage(&mut self) {
        (self.failover, self.objectively_down_since) = (None, None);
        (self.last_attempt_at, self.rerun_at) = (None, None);
        for peer in &mut self.peers {
            (peer.agreed_at, peer.asked_at) = (None, None);
        }
    }
}

/// Records a verdict, and returns the event if it is a new one.
fn mark(down_since: &mut Option<Millis>, is_down: bool, now: Millis) -> Option<&'static str> {
    if is_down == down_since.is_some() {
        return None;
    }
    *down_since = is_down.then_some(now);
    Some(if is_down { "+sdown" } else { "-sdown" })
}
