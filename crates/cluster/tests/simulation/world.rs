//! Hosts for the state machine, on a simulated network.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use bytes::Bytes;
use ruddle_cluster::{
    Action, Address, Cluster, DataSource, Epoch, LinkId, NodeId, Replication, Settings, Slot,
    SlotSet, SlotStep, UnixMs, Urgency,
};
use ruddle_simulation::Network;

use crate::slot_migration::{Message, Mover};

const START: UnixMs = 1_800_000_000_000;
const TICK_MS: u64 = 100;

/// Hosts tick at so many different moments within a tick.
const PHASES: u64 = 4;

/// One end of a connection. The two ends of a host's links are different nodes of the network, so
/// that the two links between a pair of hosts overtake each other.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct End {
    pub(crate) connection: u64,
    pub(crate) peer: usize,
    pub(crate) has_dialled: bool,
}

pub(crate) enum Packet {
    Dial,
    Accept,
    Data(Bytes),
    Reset,
    Migration(Message),
}

#[derive(Default)]
pub(crate) struct Host {
    /// `None` while it is down.
    pub(crate) cluster: Option<Cluster>,
    pub(crate) disk: String,
    password: Option<&'static str>,
    /// What its primary has put in the stream for it.
    steps: Vec<(Slot, SlotStep)>,
    links: BTreeMap<LinkId, End>,
    ends: BTreeMap<End, LinkId>,
    pub(crate) upstream: Option<usize>,
    pub(crate) is_paused: bool,
    pub(crate) replication: Replication,
    pub(crate) delivered: usize,
    pub(crate) dropped: Vec<SlotSet>,
    /// Its disk takes nothing more.
    pub(crate) is_disk_full: bool,
    checked_revision: Option<u64>,
    /// The writes to the slot that migrates. They outlast a crash.
    pub(crate) keys: BTreeSet<u64>,
    pub(crate) mover: Mover,
}

pub(crate) struct World {
    pub(crate) network: Network<(u64, Packet)>,
    pub(crate) hosts: Vec<Host>,
    settings: Settings,
    pub(crate) connections: u64,
    /// If hosts take writes to the slot that migrates: those that were acknowledged.
    pub(crate) acknowledged: Option<BTreeSet<u64>>,
    /// Who has ever held itself the owner of which slots, in each epoch.
    claims: BTreeMap<Epoch, BTreeMap<usize, SlotSet>>,
    /// The test takes an epoch without a vote, which may be another node's too.
    pub(crate) may_share_epochs: bool,
    pub(crate) sent_bytes: usize,
    pub(crate) sent_messages: usize,
    /// If it is kept: all that was sent, by the sending and receiving host and the connection.
    pub(crate) wiretap: Option<BTreeMap<(usize, usize, u64), Vec<u8>>>,
}

fn ip(host: usize) -> Ipv4Addr {
    Ipv4Addr::from_bits(0x7f00_0100 + host as u32)
}

pub(crate) fn host_at(address: &Address) -> usize {
    (address.host.parse::<Ipv4Addr>().unwrap().to_bits() - ip(0).to_bits()) as usize
}

impl World {
    /// A cluster that has formed: the first `shards` hosts share the slots, and the rest follow them in turn.
    pub(crate) fn formed(seed: u64, shards: usize, hosts: usize, timeout_ms: i64) -> Self {
        Self::formed_with(None, seed, shards, hosts, timeout_ms)
    }

    pub(crate) fn formed_with(
        password: Option<&'static str>,
        seed: u64,
        shards: usize,
        hosts: usize,
        timeout_ms: i64,
    ) -> Self {
        let address = Address { tcp_port: 6379, bus_port: 16_379, ..Address::default() };
        let mut world = Self {
            network: Network::new(seed),
            hosts: (0..hosts).map(|_| Host { password, ..Host::default() }).collect(),
            settings: Settings {
                address,
                node_timeout_ms: timeout_ms,
                replica_validity_ms: None,
                ..Settings::default()
            },
            connections: 0,
            acknowledged: None,
            claims: BTreeMap::new(),
            may_share_epochs: false,
            sent_bytes: 0,
            sent_messages: 0,
            wiretap: None,
        };
        for host in 0..hosts {
            world.start(host);
            world.command(host, |cluster| {
                cluster.set_epoch(host as Epoch + 1).unwrap();
                let share = host * Slot::COUNT / shards..(host + 1) * Slot::COUNT / shards;
                cluster.add_slots(share.filter_map(Slot::new)).unwrap();
                if host > 0 {
                    cluster.meet(ip(0).into(), 6379, 16_379);
                }
            });
        }
        world.run_until("everyone knows everyone", Self::agrees);
        for host in shards..hosts {
            let primary = world.id(host % shards);
            world.command(host, |cluster| cluster.replicate(primary.as_ref(), 0)).unwrap();
        }
        world.run_until("the replicas are known", Self::agrees);
        world
    }

    fn now(&self) -> UnixMs {
        START + self.network.now_ms() as UnixMs
    }

    pub(crate) fn cluster(&self, host: usize) -> &Cluster {
        self.hosts[host].cluster.as_ref().expect("the host is running")
    }

    pub(crate) fn id(&self, host: usize) -> NodeId {
        self.cluster(host).myself().id()
    }

    pub(crate) fn running(&self) -> impl Iterator<Item = &Cluster> {
        self.hosts.iter().filter_map(|host| host.cluster.as_ref())
    }

    fn settings_of(&self, host: usize) -> Settings {
        let password = self.hosts[host].password.map(|it| it.as_bytes().into());
        Settings { password, ..self.settings.clone() }
    }

    /// Takes effect at once if the host runs, and else at its start.
    pub(crate) fn set_password(&mut self, host: usize, password: Option<&'static str>) {
        self.hosts[host].password = password;
        if self.hosts[host].cluster.is_some() {
            let settings = self.settings_of(host);
            self.command(host, |cluster| cluster.configure(settings));
        }
    }

    /// Starts one more host, which knows what `disk` says.
    pub(crate) fn add_host(&mut self, password: Option<&'static str>, disk: String) -> usize {
        self.hosts.push(Host { password, disk, ..Host::default() });
        self.start(self.hosts.len() - 1);
        self.hosts.len() - 1
    }

    pub(crate) fn meet(&mut self, host: usize, other: usize) {
        self.command(host, |cluster| cluster.meet(ip(other).into(), 6379, 16_379));
    }

    /// Gives a host these bytes on a link that leads nowhere, and returns whether it hung up.
    pub(crate) fn inject(&mut self, host: usize, bytes: &[u8]) -> bool {
        let cluster = self.hosts[host].cluster.as_mut().unwrap();
        let link = cluster.accepted(ip(99).to_string(), ip(host).to_string());
        cluster.received(link, bytes);
        let actions: Vec<_> = std::iter::from_fn(|| cluster.next_action()).collect();
        cluster.closed(link);
        let is_about_link =
            |it: &Action| matches!(it, Action::Send(id, _) | Action::Close(id) if *id == link);
        assert!(actions.iter().all(is_about_link), "it was moved to {actions:?}");
        actions.contains(&Action::Close(link))
    }

    /// Starts a host from what its disk holds, which is no keys.
    pub(crate) fn start(&mut self, host: usize) {
        let (settings, seed, now) =
            (self.settings_of(host), self.network.rng().u64(..), self.now());
        self.hosts[host].cluster = Some(match &*self.hosts[host].disk {
            "" => Cluster::new(settings, seed, now),
            text => Cluster::from_conf(text, settings, seed, now).unwrap(),
        });
        self.command(host, |cluster| cluster.loaded(DataSource::Snapshot));
    }

    /// Stops a host dead. Its peers find out when they next send to it.
    pub(crate) fn crash(&mut self, host: usize) {
        let Host { disk, password, keys, .. } = std::mem::take(&mut self.hosts[host]);
        self.hosts[host] = Host { disk, password, keys, ..Host::default() };
    }

    /// Starts a new node at the address of a host.
    pub(crate) fn replace(&mut self, host: usize) {
        self.crash(host);
        self.hosts[host].disk.clear();
        self.start(host);
    }

    pub(crate) fn partition(&mut self, island: &[usize]) {
        let nodes: Vec<_> = island.iter().flat_map(|host| [2 * host, 2 * host + 1]).collect();
        self.network.partition(&nodes);
    }

    pub(crate) fn cut(&mut self, from: usize, to: usize) {
        self.network.cut(2 * from, 2 * to + 1);
        self.network.cut(2 * from + 1, 2 * to);
    }

    /// One turn of a host's event loop, around `act`.
    pub(crate) fn command<R>(&mut self, index: usize, act: impl FnOnce(&mut Cluster) -> R) -> R {
        let (now, host) = (self.now(), &mut self.hosts[index]);
        let cluster = host.cluster.as_mut().expect("the host is running");
        cluster.observe(now, host.replication);
        let result = act(cluster);
        if cluster.is_due(now) {
            cluster.settle();
        }
        self.save(index, Urgency::Now);
        self.check_claims(index);
        while let Some(action) = self.hosts[index].cluster.as_mut().and_then(Cluster::next_action) {
            self.perform(index, action);
        }
        result
    }

    fn save(&mut self, index: usize, least: Urgency) {
        let host = &mut self.hosts[index];
        if let Some(cluster) = host.cluster.as_mut().filter(|it| it.unsaved() >= Some(least))
            && !host.is_disk_full
        {
            host.disk = cluster.to_conf();
            cluster.saved();
        }
    }

    /// No two primaries may ever own a slot in one epoch.
    fn check_claims(&mut self, index: usize) {
        let host = &mut self.hosts[index];
        let Some(cluster) = host.cluster.as_ref().filter(|_| !self.may_share_epochs) else {
            return;
        };
        let (myself, revision) = (cluster.myself(), Some(cluster.revision()));
        if std::mem::replace(&mut host.checked_revision, revision) == revision || !myself.is_voter()
        {
            return;
        }
        let epoch = cluster.epoch_of(myself);
        let claims = self.claims.entry(epoch).or_default();
        for (other, slots) in claims.iter().filter(|(other, _)| **other != index) {
            let shared = slots & myself.slots();
            assert!(shared.is_empty(), "{index} and {other} both own{shared} in epoch {epoch}");
        }
        let own = claims.entry(index).or_insert(SlotSet::EMPTY);
        if own != myself.slots() {
            *own = &*own | myself.slots();
        }
    }

    fn perform(&mut self, index: usize, action: Action) {
        let host = &mut self.hosts[index];
        match action {
            Action::Dial(link, address) => {
                self.connections += 1;
                let end = End {
                    connection: self.connections,
                    peer: host_at(&address),
                    has_dialled: true,
                };
                host.links.insert(link, end);
                host.ends.insert(end, link);
                self.transmit(index, end, Packet::Dial);
            }
            Action::Send(link, bytes) => {
                let end = host.links[&link];
                self.sent_bytes += bytes.len();
                self.sent_messages += 1;
                if let Some(wiretap) = &mut self.wiretap {
                    wiretap.entry((index, end.peer, end.connection)).or_default().extend(&bytes);
                }
                self.transmit(index, end, Packet::Data(bytes));
            }
            Action::Close(link) => {
                let end = host.links.remove(&link).expect("a link is closed once");
                host.ends.remove(&end);
                self.transmit(index, end, Packet::Reset);
            }
            Action::Follow(address) => {
                (host.upstream, host.replication.last_contact) = (Some(host_at(&address)), None);
                host.replication.primary_lost_data = false;
            }
            Action::Lead | Action::Unlink => host.upstream = None,
            Action::Pause(_) => host.is_paused = true,
            Action::Resume => host.is_paused = false,
            Action::DropKeys(slots) => host.dropped.push(*slots),
            Action::Replicate(slot, step) => {
                let replicas = self.hosts.iter_mut().filter(|it| it.upstream == Some(index));
                replicas.for_each(|replica| replica.steps.push((slot, step)));
            }
            Action::Migrate(step) => self.take_step(index, step),
            Action::Deliver(..) => host.delivered += 1,
        }
    }

    pub(crate) fn transmit(&mut self, host: usize, end: End, packet: Packet) {
        let side = usize::from(end.has_dialled);
        self.network.stream(2 * host + side, 2 * end.peer + 1 - side, (end.connection, packet));
    }

    fn arrive(&mut self, index: usize, end: End, packet: Packet) {
        let (now, host) = (self.now(), &mut self.hosts[index]);
        match (packet, host.ends.get(&end).copied(), &mut host.cluster) {
            (Packet::Migration(message), ..) => self.migration_arrives(index, end, message),
            (Packet::Dial, _, Some(cluster)) => {
                cluster.observe(now, host.replication);
                let link = cluster.accepted(ip(end.peer).to_string(), ip(index).to_string());
                host.links.insert(link, end);
                host.ends.insert(end, link);
                self.transmit(index, end, Packet::Accept);
            }
            (Packet::Reset, None, _) => {}
            (_, None, _) => self.transmit(index, end, Packet::Reset),
            (Packet::Data(bytes), Some(link), _) => {
                let (head, tail) = bytes.split_at(self.network.rng().usize(..=bytes.len()));
                self.command(index, |it| {
                    [head, tail].iter().for_each(|part| it.received(link, part))
                });
            }
            (Packet::Reset, Some(link), _) => {
                host.links.remove(&link);
                host.ends.remove(&end);
                self.command(index, |cluster| cluster.closed(link));
            }
            (_, Some(link), _) => self.command(index, |cluster| cluster.connected(link)),
        }
    }

    /// A primary takes a write if it may, and a replica that reaches its primary catches up.
    fn replicate(&mut self, index: usize) {
        let (host, now) = (&self.hosts[index], self.now());
        match host.upstream {
            None if self.cluster(index).is_up() && !host.is_paused => {
                self.hosts[index].replication.offset += 1;
                self.hosts[index].replication.has_keys = true;
            }
            Some(primary)
                if self.hosts[primary].cluster.as_ref().is_some_and(|it| !it.awaits_replicas())
                    && !host.replication.primary_lost_data
                    && self.network.reaches(2 * primary, 2 * index + 1) =>
            {
                let Replication { offset, has_keys, .. } = self.hosts[primary].replication;
                let (before, open_slots) = (host.replication, self.cluster(primary).open_slots());
                let host = &mut self.hosts[index];
                host.replication =
                    Replication { offset, has_keys, last_contact: Some(now), ..before };
                let (cluster, steps) = (host.cluster.as_mut().unwrap(), host.steps.drain(..));
                match before.last_contact {
                    Some(_) => steps.for_each(|(slot, step)| cluster.apply_slot_step(slot, step)),
                    None => cluster.set_open_slots(&open_slots).unwrap(),
                }
            }
            _ => {}
        }
    }

    pub(crate) fn run_for(&mut self, duration_ms: u64) {
        for step in 0..duration_ms.div_ceil(TICK_MS) * PHASES {
            let deadline_ms = self.network.now_ms() + TICK_MS / PHASES;
            while let Some(delivery) = self.network.next_until(deadline_ms) {
                let (connection, packet) = delivery.message;
                let end =
                    End { connection, peer: delivery.from / 2, has_dialled: delivery.to % 2 == 1 };
                self.arrive(delivery.to / 2, end, packet);
            }
            for host in ((step % PHASES) as usize..self.hosts.len()).step_by(PHASES as usize) {
                if self.hosts[host].cluster.is_some() {
                    self.replicate(host);
                    self.move_data(host);
                    self.command(host, |_| ());
                    if self.network.rng().usize(..10) == 0 {
                        self.save(host, Urgency::Soon);
                    }
                }
            }
        }
    }

    /// Returns the milliseconds that it took.
    pub(crate) fn run_until(&mut self, goal: &str, is_reached: impl Fn(&Self) -> bool) -> u64 {
        let started = self.network.now_ms();
        while !is_reached(self) {
            if self.network.now_ms() - started > 40 * self.settings.node_timeout_ms as u64 {
                self.running().for_each(|it| eprintln!("up: {}\n{}", it.is_up(), it.to_conf()));
                panic!("gave up waiting until {goal}");
            }
            self.run_for(TICK_MS);
        }
        self.network.now_ms() - started
    }

    /// Whether every running host is up, and sees each of the others as that one sees itself.
    pub(crate) fn agrees(&self) -> bool {
        let sees = |viewer: &Cluster, seen: &Cluster| {
            let own = seen.myself();
            viewer.node(own.id()).is_some_and(|node| {
                (node.primary(), node.is_replica(), viewer.epoch_of(node), viewer.shard_of(node))
                    == (own.primary(), own.is_replica(), seen.epoch_of(own), seen.shard_of(own))
                    && node.slots() == own.slots()
                    && !(node.is_suspected() || node.has_failed())
            })
        };
        let has_primary =
            |it: &Cluster| it.my_primary().is_none_or(|primary| !primary.is_replica());
        self.running().all(|it| it.is_up() && has_primary(it))
            && self.running().all(|viewer| self.running().all(|seen| sees(viewer, seen)))
    }
}
