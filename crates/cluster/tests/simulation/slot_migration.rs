//! Atomic slot migration under faults. Each host holds the writes to one slot, on a disk that loses nothing.
//! A write is acknowledged once the primary's replica has it too, so a failover alone loses none.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use ruddle_cluster::{Channel, Failover, MigrationStep, NodeId, Slot, SlotSet, State};
use ruddle_simulation::{Conditions, for_each_seed};

use crate::world::{End, Packet, World, host_at};
use crate::{TIMEOUT_MS, leads, slot, three_shards};

pub(crate) enum Message {
    /// A request or a reply.
    Bytes(Bytes),
    Writes(BTreeSet<u64>),
    Eof,
    Closed,
}

/// What a host forgets in a crash.
#[derive(Default)]
pub(crate) struct Mover {
    channels: BTreeMap<Channel, End>,
    /// The node that each accepted connection has named.
    targets: BTreeMap<End, NodeId>,
    is_paused: bool,
    is_exporting: bool,
    /// On the target: the writes that wait for the snapshot, and the channels that have ended.
    waiting: BTreeSet<u64>,
    ended: BTreeSet<Channel>,
}

fn moving() -> Slot {
    slot(0)
}

fn moving_set() -> SlotSet {
    SlotSet::from_iter([moving()])
}

impl World {
    fn state(&self, host: usize) -> Option<State> {
        self.hosts[host].cluster.as_ref()?.active_task().map(|task| task.state)
    }

    fn tell(&mut self, host: usize, channel: Channel, message: Message) {
        if let Some(&end) = self.hosts[host].mover.channels.get(&channel) {
            self.transmit(host, end, Packet::Migration(message));
        }
    }

    pub(crate) fn take_step(&mut self, host: usize, step: MigrationStep) {
        let mover = &mut self.hosts[host].mover;
        match step {
            MigrationStep::Dial(channel, address) => {
                self.connections += 1;
                let end = End {
                    connection: self.connections,
                    peer: host_at(&address),
                    has_dialled: true,
                };
                mover.channels.insert(channel, end);
            }
            MigrationStep::Send(channel, bytes) => self.tell(host, channel, Message::Bytes(bytes)),
            MigrationStep::Disconnect => {
                let ends = std::mem::replace(
                    mover,
                    Mover { is_paused: mover.is_paused, ..Mover::default() },
                );
                for end in ends.channels.into_values() {
                    self.transmit(host, end, Packet::Migration(Message::Closed));
                }
            }
            MigrationStep::Pause => mover.is_paused = true,
            MigrationStep::Resume => mover.is_paused = false,
            MigrationStep::ReplicateForeignSlots(_) => {}
        }
    }

    pub(crate) fn migration_arrives(&mut self, host: usize, end: End, message: Message) {
        let mover = &mut self.hosts[host].mover;
        let channel = mover.channels.iter().find(|(_, it)| **it == end).map(|(&it, _)| it);
        match (message, channel) {
            (Message::Closed, None) => {}
            (Message::Closed, Some(it)) => {
                self.command(host, |cluster| cluster.channel_closed(it, "closed"))
            }
            (Message::Bytes(bytes), Some(channel)) if end.has_dialled => {
                self.command(host, |cluster| {
                    assert!(cluster.channel_received(channel, &bytes).is_empty())
                });
            }
            (Message::Bytes(bytes), _)
                if !end.has_dialled && self.hosts[host].cluster.is_some() =>
            {
                self.serve(host, end, str::from_utf8(&bytes).unwrap());
            }
            (Message::Writes(writes), Some(Channel::Snapshot)) => {
                self.hosts[host].keys.extend(writes)
            }
            (Message::Writes(writes), Some(_)) => self.hosts[host].mover.waiting.extend(writes),
            (Message::Eof, Some(channel)) => _ = self.hosts[host].mover.ended.insert(channel),
            (_, _) => self.transmit(host, end, Packet::Migration(Message::Closed)),
        }
    }

    /// The source's `CLUSTER SYNCSLOTS`.
    fn serve(&mut self, host: usize, end: End, request: &str) {
        let words: Vec<_> = request.lines().skip(2).step_by(2).collect();
        let id = |word: &str| NodeId::parse(word.as_bytes()).unwrap();
        let (mut channel, mover) = (None, &mut self.hosts[host].mover);
        let outcome = match words[2..] {
            ["CONF", "NODE-ID", node] => {
                mover.targets.insert(end, id(node));
                Ok("OK")
            }
            ["SYNC", task, ..] if mover.targets.contains_key(&end) => {
                let target = mover.targets[&end];
                channel = Some(Channel::Main);
                let outcome = self.command(host, |it| it.export(id(task), target, moving_set()));
                outcome.map(|()| "RDBCHANNELSYNCSLOTS")
            }
            ["RDBCHANNEL", task] => {
                channel = Some(Channel::Snapshot);
                self.command(host, |it| it.snapshot_requested(id(task))).map(|()| "SLOTSSNAPSHOT")
            }
            ["ACK", ..] if mover.channels.get(&Channel::Main) == Some(&end) => {
                return self.command(host, |it| it.target_acknowledged(0));
            }
            _ => Ok("OK"),
        };
        if let Some(channel) = channel.filter(|_| outcome.is_ok() && self.state(host).is_some()) {
            self.hosts[host].mover.channels.insert(channel, end);
        }
        let line = outcome.map_or_else(|it| format!("-ERR {it}\r\n"), |it| format!("+{it}\r\n"));
        if words[2] != "ACK" {
            self.transmit(host, end, Packet::Migration(Message::Bytes(line.into())));
        }
    }

    /// Gives a primary's replicas all that it has, and returns whether any could be reached.
    fn sync_replicas(&mut self, primary: usize) -> bool {
        let foreign = self.cluster(primary).foreign_slots().clone();
        let is_linked = |&host: &usize| {
            self.hosts[host].upstream == Some(primary)
                && self.network.reaches(2 * primary, 2 * host + 1)
                && self.network.reaches(2 * host + 1, 2 * primary)
        };
        let replicas: Vec<_> = (0..self.hosts.len()).filter(is_linked).collect();
        for &replica in &replicas {
            self.hosts[replica].keys = self.hosts[primary].keys.clone();
            self.command(replica, |it| it.set_foreign_slots(foreign.clone()));
        }
        !replicas.is_empty()
    }

    /// What a primary's host does in a turn: trim, take a write, and carry its task on.
    pub(crate) fn move_data(&mut self, host: usize) {
        let cluster = self.cluster(host);
        if self.acknowledged.is_none() || cluster.myself().is_replica() || cluster.awaits_replicas()
        {
            return;
        }
        if cluster.slots_to_trim().contains(moving()) {
            self.hosts[host].keys.clear();
            self.command(host, |it| it.trimmed(&moving_set()));
        }
        let is_paused = self.hosts[host].is_paused || self.hosts[host].mover.is_paused;
        let write =
            (self.cluster(host).serves(moving()) && !is_paused).then(|| self.network.rng().u64(..));
        self.hosts[host].keys.extend(write);
        if self.hosts[host].mover.is_exporting && write.is_some() {
            self.tell(host, Channel::Main, Message::Writes(write.into_iter().collect()));
        }
        if matches!(self.state(host), Some(State::StreamingBuffer | State::WaitStreamEof)) {
            let waiting = std::mem::take(&mut self.hosts[host].mover.waiting);
            self.hosts[host].keys.extend(waiting);
        }
        let is_replicated = self.sync_replicas(host);
        if let Some(acknowledged) =
            self.acknowledged.as_mut().filter(|_| is_replicated && write.is_some())
        {
            assert!(
                acknowledged.is_subset(&self.hosts[host].keys),
                "host {host} serves without a write"
            );
            acknowledged.extend(write);
        }
        let is_alone = self.cluster(host).replicas_of(self.id(host)).next().is_none();
        let is_secured = |channel| {
            (is_replicated || is_alone) && self.hosts[host].mover.ended.contains(&channel)
        };
        match self.state(host) {
            Some(State::WaitSnapshot) => {
                self.hosts[host].mover.is_exporting = true;
                self.tell(host, Channel::Snapshot, Message::Writes(self.hosts[host].keys.clone()));
                self.command(host, |it| it.snapshot_started());
            }
            Some(State::SendBulkAndStream) => {
                self.tell(host, Channel::Snapshot, Message::Eof);
                self.command(host, |it| it.snapshot_sent());
            }
            Some(State::Handoff) => {
                self.tell(host, Channel::Main, Message::Eof);
                self.command(host, |it| it.stream_ended());
            }
            Some(State::AccumulateBuffer) if is_secured(Channel::Snapshot) => {
                self.command(host, |it| it.snapshot_applied());
            }
            Some(State::WaitStreamEof) if is_secured(Channel::Main) => {
                self.command(host, |it| it.claim_imported_slots());
            }
            _ => self.command(host, |it| it.stream_applied(0, 0)),
        }
    }

    fn owner(&self) -> Option<usize> {
        (0..self.hosts.len())
            .find(|&host| self.hosts[host].cluster.as_ref().is_some_and(|it| it.serves(moving())))
    }

    /// Waits until all is quiet, and checks that one shard has the slot, and the only copies of its keys.
    fn settle_migration(&mut self) -> usize {
        self.run_until("the migration is over", |world| {
            let is_quiet = |it: &ruddle_cluster::Cluster| {
                it.active_task().is_none() && it.foreign_slots().is_empty()
            };
            world.agrees() && world.running().all(is_quiet) && world.owner().is_some()
        });
        self.run_for(300);
        let owner = self.owner().unwrap();
        assert_eq!(self.running().filter(|it| it.serves(moving())).count(), 1);
        assert!(self.acknowledged.as_ref().unwrap().is_subset(&self.hosts[owner].keys));
        owner
    }
}

fn writing_world(seed: u64) -> World {
    let mut world = three_shards(seed, 6);
    world.acknowledged = Some(BTreeSet::new());
    world.run_for(500);
    world
}

#[test]
fn a_slot_moves_with_its_writes_and_leaves_no_key_behind() {
    let mut world = writing_world(1);
    world.command(1, |it| it.import(moving_set(), None)).unwrap();
    assert_eq!(world.settle_migration(), 1);
    assert!(world.hosts[0].keys.is_empty() && world.hosts[3].keys.is_empty());
    assert!(world.acknowledged.unwrap().len() > 5);
}

#[test]
fn no_acknowledged_write_is_lost_whatever_befalls_either_end_at_any_step() {
    use State::*;
    const MOMENTS: [State; 6] =
        [Connecting, AccumulateBuffer, SendStream, StreamEof, StreamEof, Takeover];
    for_each_seed(8, |seed| {
        let mut world = writing_world(seed);
        for _ in 0..4 {
            let source = world.settle_migration();
            let target = (0..6).find(|&host| host != source && leads(&world, host)).unwrap();
            let rng = world.network.rng();
            let (moment, fault, ends) = (MOMENTS[rng.usize(..6)], rng.usize(..9), [source, target]);
            let (victim, duration_ms) = (ends[rng.usize(..2)], rng.u64(..8 * TIMEOUT_MS));
            world.network.conditions =
                Conditions { delay_ms: 1..=rng.u64(1..200), loss: rng.f64() * 0.2 };
            // A target that was replaced before its claim was heard keeps the slot, and has no replica.
            let replica = (0..6).find(|&host| world.hosts[host].upstream == Some(victim));
            let Some(replica) = replica else { break };

            world.command(target, |it| it.import(moving_set(), Option::None)).unwrap();
            world.run_until("the moment has come", |it| {
                it.state(target).is_none() || ends.iter().any(|&end| it.state(end) == Some(moment))
            });
            match fault {
                0 => world.partition(&[victim]),
                1 => world.partition(&[victim, replica]),
                2 => world.cut(source, target),
                3 => world.cut(target, source),
                4 => world.crash(victim),
                5 => {
                    world.crash(victim);
                    world.start(victim);
                }
                6 => _ = world.command(replica, |it| it.fail_over(Failover::Agreed)),
                7 => world.partition(&ends),
                _ => _ = world.command(victim, |it| it.cancel_tasks("a test", |_| true)),
            }
            world.run_for(duration_ms);
            world.network.heal();
            world.network.conditions = Conditions::default();
            if world.hosts[victim].cluster.is_none() {
                world.start(victim);
            }
        }
        world.settle_migration();
    });
}

/// Longer than a handoff's pause.
const PARTITION_MS: u64 = 14_000;

/// Host 0 has two replicas, so its successor's writes are acknowledged too. The target owns no slot.
fn importing_into_empty_target(seed: u64, replicas: usize) -> (World, usize) {
    let mut world = three_shards(seed, 7);
    let added: Vec<_> = (0..=replicas).map(|_| world.add_host(None, String::new())).collect();
    added.iter().for_each(|&host| world.meet(host, 0));
    world.run_until("they have joined", World::agrees);
    let (target, id) = (added[0], world.id(added[0]));
    for &host in &added[1..] {
        world.command(host, |it| it.replicate(id.as_ref(), 0)).unwrap();
    }
    world.acknowledged = Some(BTreeSet::new());
    world.run_for(2 * TIMEOUT_MS);
    world.command(target, |it| it.import(moving_set(), None)).unwrap();
    world.run_until("the snapshot is applied", |it| {
        it.state(target) == Some(State::StreamingBuffer)
    });
    (world, target)
}

/// Heals a partition in which the source was replaced.
fn assert_successor_stays(world: &mut World) {
    world.run_for(PARTITION_MS);
    let successor = [3, 6].into_iter().find(|&host| leads(world, host)).unwrap();
    assert!(world.acknowledged.as_ref().unwrap().difference(&world.hosts[0].keys).count() > 5);
    world.network.heal();
    world.settle_migration();
    assert_eq!(world.hosts[0].upstream, Some(successor));
}

#[test]
fn a_source_in_a_minority_with_its_target_does_not_undo_its_own_failover() {
    for_each_seed(2, |seed| {
        let (mut world, target) = importing_into_empty_target(seed, 1);
        world.partition(&[0, target]);
        world.run_until("the handoff", |it| it.state(0) == Some(State::StreamEof));
        assert_successor_stays(&mut world);
    });
}

#[test]
fn a_handoff_within_a_minority_loses_to_the_successor_of_the_source() {
    for_each_seed(4, |seed| {
        let (mut world, target) = importing_into_empty_target(seed, 0);
        world.partition(&[0, target]);
        world.run_until("the slot has moved", |it| it.state(target).is_none());
        assert_successor_stays(&mut world);
    });
}

/// A takeover skips no epoch, and nor does a Redis replica's election.
#[test]
fn a_claim_of_imported_slots_loses_a_tie() {
    for_each_seed(4, |seed| {
        let (mut world, target) = importing_into_empty_target(seed, 0);
        world.may_share_epochs = true;
        world.partition(&[0, target]);
        world.run_until("the slot has moved", |it| it.state(target).is_none());
        world.command(3, |it| it.fail_over(Failover::Takeover)).unwrap();
        assert_eq!(world.cluster(3).myself().epoch(), world.cluster(target).myself().epoch());
        assert_successor_stays(&mut world);
    });
}

#[test]
fn an_undecided_claim_is_not_served_and_keeps_its_epoch_across_collisions_and_restarts() {
    for_each_seed(4, |seed| {
        let (mut world, target) = importing_into_empty_target(seed, 0);
        world.run_until("the handoff", |it| it.state(0) != Some(State::SendStream));
        (0..target).for_each(|host| world.cut(target, host));
        world.run_until("the claim", |it| it.state(target) == Some(State::Takeover));
        let epoch = world.cluster(target).myself().epoch();
        if seed % 2 == 1 {
            world.crash(target);
            world.start(target);
        }
        // They collide with the claim and with each other, so a later epoch is heard of too.
        [1, 2].into_iter().for_each(|host| assert!(world.command(host, |it| it.bump_epoch())));
        assert_eq!(world.cluster(1).myself().epoch(), epoch);
        for _ in 0..15 {
            assert!(!world.command(target, |it| it.bump_epoch()));
            assert!(world.cluster(target).is_undecided(moving()));
            assert_eq!(world.cluster(target).myself().epoch(), epoch);
            world.run_for(100);
        }
        world.partition(&[target]);
        world.run_for(PARTITION_MS);
        assert!(world.cluster(0).serves(moving()));
        world.network.heal();
        world.settle_migration();
    });
}
