//! Whole clusters on a simulated network, every message going through the codec. The world checks
//! at each step that no two primaries own a slot in one epoch.

mod auth;
mod data;
mod open_slots;
mod slot_migration;
mod world;

use ruddle_cluster::{Failover, Reset, Scope, Slot, SlotChange, SlotSet, Transfer};
use ruddle_simulation::{Conditions, for_each_seed};

use crate::world::World;

const TIMEOUT_MS: u64 = 2000;

/// Three shards: hosts 0, 1 and 2 lead, and the others follow them in turn.
fn three_shards(seed: u64, hosts: usize) -> World {
    World::formed(seed, 3, hosts, TIMEOUT_MS as i64)
}

fn slot(number: usize) -> Slot {
    Slot::new(number).unwrap()
}

fn leads(world: &World, host: usize) -> bool {
    world.cluster(host).myself().is_voter() && world.hosts[host].upstream.is_none()
}

#[test]
fn all_agree_after_partitions_loss_and_restarts() {
    for_each_seed(6, |seed| {
        let hosts = 6 + seed as usize % 4;
        let password = (seed % 2 == 1).then_some("secret");
        let mut world = World::formed_with(password, seed, 3, hosts, TIMEOUT_MS as i64);
        for _ in 0..12 {
            let rng = world.network.rng();
            let (host, other, fault) = (rng.usize(..hosts), rng.usize(..hosts), rng.usize(..9));
            let island: Vec<_> = (0..hosts).filter(|_| rng.usize(..3) == 0).collect();
            let conditions = Conditions { delay_ms: 1..=rng.u64(1..400), loss: rng.f64() * 0.4 };
            let (duration_ms, how) =
                (rng.u64(..3 * TIMEOUT_MS), [Failover::Agreed, Failover::Force]);
            match fault {
                0 | 1 => world.partition(&island),
                2 => world.cut(host, other),
                3 => world.network.conditions = conditions,
                4 | 5 => world.network.heal(),
                6 => world.crash(host),
                _ if world.hosts[host].cluster.is_none() => world.start(host),
                7 => _ = world.command(host, |cluster| cluster.fail_over(how[other % 2])),
                _ => {
                    world.crash(host);
                    world.start(host);
                }
            }
            world.run_for(duration_ms);
        }
        world.network.heal();
        world.network.conditions = Conditions::default();
        for host in 0..hosts {
            if world.hosts[host].cluster.is_none() {
                world.start(host);
            }
        }
        world.run_until("all agree", World::agrees);
        assert_eq!((0..hosts).filter(|&host| leads(&world, host)).count(), 3);
    });
}

#[test]
fn a_minority_stops_within_the_node_timeout_and_comes_back_as_replicas() {
    for_each_seed(4, |seed| {
        let mut world = three_shards(seed, 6);
        world.run_for(seed * 300);
        world.partition(&[0, 4]);
        let stopped_ms = world.run_until("it stops", |it| !it.cluster(0).serves(slot(0)));
        assert!(stopped_ms <= TIMEOUT_MS + 300, "it served for {stopped_ms} ms");
        assert!(!leads(&world, 3));
        world.run_until("its replica serves", |world| world.cluster(3).serves(slot(0)));
        assert!(!leads(&world, 4));

        world.network.heal();
        world.run_until("it follows", |world| {
            assert!(!world.cluster(0).serves(slot(0)));
            world.agrees()
        });
        assert_eq!(world.hosts[0].upstream, Some(3));
    });
}

#[test]
fn the_replica_with_the_most_data_takes_over() {
    for_each_seed(3, |seed| {
        let mut world = three_shards(seed, 7);
        world.cut(0, 3);
        world.run_for(500);
        world.crash(0);
        world.run_until("a replica serves", |it| it.agrees() && (leads(it, 3) || leads(it, 6)));
        assert_eq!((leads(&world, 6), world.hosts[3].upstream), (true, Some(6)));
    });
}

/// The network is slow, so that the four ballots overlap.
#[test]
fn a_replica_whose_ballot_was_cut_short_wins_its_next() {
    let mut world = World::formed(0, 9, 18, 10_000);
    world.network.conditions.delay_ms = 20..=150;
    (0..4).for_each(|host| world.crash(host));
    let replaced_ms = world.run_until("all serve", |it| (9..13).all(|host| leads(it, host)));
    assert!(replaced_ms < 30_000, "it took {replaced_ms} ms");
}

#[test]
fn a_vote_that_cannot_be_stored_is_not_given() {
    let mut world = three_shards(1, 6);
    world.hosts[1].is_disk_full = true;
    world.crash(0);
    world.run_for(5 * TIMEOUT_MS);
    assert!(!leads(&world, 3));
    world.hosts[1].is_disk_full = false;
    world.run_until("the replica wins", |world| leads(world, 3));
}

#[test]
fn a_manual_failover_loses_no_write_and_the_cluster_stays_up() {
    for_each_seed(3, |seed| {
        let mut world = three_shards(seed, 7);
        world.network.conditions.delay_ms = 1..=150;
        for (replica, primary) in [(3, 0), (0, 3), (6, 0)] {
            world.command(replica, |cluster| cluster.fail_over(Failover::Agreed)).unwrap();
            world.run_until("the primary pauses", |world| world.hosts[primary].is_paused);
            let written = world.hosts[primary].replication.offset;
            world.run_until("the roles are swapped", |world| {
                assert!(world.running().all(|cluster| cluster.is_up()));
                assert!(
                    !leads(world, replica) || world.hosts[replica].replication.offset >= written
                );
                assert!(world.hosts[primary].is_paused || !leads(world, primary));
                leads(world, replica) && world.agrees()
            });
            assert!(!world.hosts[primary].is_paused);
        }
    });
}

#[test]
fn a_takeover_needs_no_majority() {
    let mut world = three_shards(1, 6);
    (0..3).for_each(|host| world.crash(host));
    world.run_for(3 * TIMEOUT_MS);
    assert!(world.running().all(|cluster| !cluster.is_up()));
    for host in 3..6 {
        world.command(host, |cluster| cluster.fail_over(Failover::Takeover)).unwrap();
    }
    world.run_until("all agree", World::agrees);
    (0..3).for_each(|host| world.start(host));
    world.run_until("all agree", World::agrees);
    assert_eq!([0, 1, 2].map(|host| world.hosts[host].upstream), [3, 4, 5].map(Some));
}

#[test]
fn a_spare_replica_moves_to_a_primary_that_lost_its_own() {
    let mut world = three_shards(1, 7);
    world.crash(4);
    let follow = |world: &World, primary| {
        [3, 6].iter().filter(|&&it| world.hosts[it].upstream == Some(primary)).count()
    };
    world.run_until("one moves", |world| follow(world, 1) > 0);
    world.run_for(10_000);
    assert_eq!((follow(&world, 0), follow(&world, 1)), (1, 1));
}

#[test]
fn a_moved_slot_reaches_everyone_even_if_only_its_new_owner_is_told() {
    let mut world = three_shards(1, 6);
    let (source, target) = (world.id(2), world.id(0));
    for change in [SlotChange::Importing(source.as_ref()), SlotChange::Owner(target.as_ref())] {
        world.command(0, |cluster| cluster.set_slot(slot(16_000), change, 0)).unwrap();
    }
    world.run_until("all agree", World::agrees);
    assert!(world.cluster(0).serves(slot(16_000)));
    assert_eq!(world.hosts[2].dropped, [SlotSet::from_iter([slot(16_000)])]);
}

#[test]
fn an_importer_stays_up_when_the_source_fails_over() {
    let mut world = three_shards(1, 6);
    let (source, moving) = (world.id(2), slot(16_000));
    let change = SlotChange::Importing(source.as_ref());
    world.command(0, |cluster| cluster.set_slot(moving, change, 0)).unwrap();
    world.crash(2);
    world.run_until("the replica serves", |world| leads(world, 5) && world.agrees());
    assert!(world.cluster(0).is_up());
    assert_eq!(world.cluster(0).transfer(moving), Some(Transfer::From(world.id(5))));
}

#[test]
fn a_node_that_one_forgets_is_forgotten_by_all() {
    let mut world = three_shards(1, 6);
    let gone = world.id(5);
    world.command(0, |cluster| cluster.forget(gone.as_ref())).unwrap();
    world.run_for(3 * TIMEOUT_MS);
    assert!((0..5).all(|host| world.cluster(host).node(gone).is_none()));
    world.command(5, |cluster| cluster.reset(Reset::Hard));
    world.run_for(TIMEOUT_MS);
    assert_eq!((world.cluster(5).nodes().len(), world.hosts[5].upstream), (1, None));
}

#[test]
fn a_primary_whose_address_passes_to_a_new_node_is_replaced() {
    let mut world = three_shards(1, 6);
    world.replace(0);
    world.run_until("its replica serves", |world| world.cluster(3).serves(slot(0)));
    assert_eq!(world.cluster(0).nodes().len(), 1);
}

#[test]
fn a_message_reaches_the_cluster_or_its_shard() {
    let mut world = three_shards(1, 7);
    for scope in [Scope::Cluster, Scope::Shard] {
        world.command(3, |cluster| cluster.publish(scope, b"channel", b"message"));
    }
    world.run_for(100);
    assert_eq!(
        world.hosts.iter().map(|it| it.delivered).collect::<Vec<_>>(),
        [2, 1, 1, 0, 1, 1, 2]
    );
}

/// `RUDDLE_NODES` sets the size. With `--nocapture` this prints the figures of `docs/cluster.md`.
#[test]
fn a_large_cluster_forms_fails_over_and_heals() {
    const DEFAULT_TIMEOUT_MS: u64 = 15_000;
    let hosts = std::env::var("RUDDLE_NODES").map_or(10, |count| count.parse().unwrap());
    let seconds = |millis: u64| millis as f64 / 1000.0;
    for_each_seed(1, |seed| {
        let mut world = World::formed(seed, hosts / 2, hosts, DEFAULT_TIMEOUT_MS as i64);
        println!("{hosts} nodes formed in {} s", seconds(world.network.now_ms()));

        world.run_for(DEFAULT_TIMEOUT_MS);
        (world.sent_bytes, world.sent_messages) = (0, 0);
        world.run_for(2 * DEFAULT_TIMEOUT_MS);
        let rate = |total: usize| total as f64 / hosts as f64 / seconds(2 * DEFAULT_TIMEOUT_MS);
        let (messages, kilobytes) = (rate(world.sent_messages), rate(world.sent_bytes) / 1000.0);
        println!("at rest a node sends {messages:.1} messages and {kilobytes:.1} kB a second");

        world.crash(1);
        let failover_ms =
            world.run_until("it is replaced", |it| leads(it, hosts / 2 + 1) && it.agrees());
        println!("all agree on a crashed primary's successor after {} s", seconds(failover_ms));
        assert!(failover_ms < 2 * DEFAULT_TIMEOUT_MS);
        world.start(1);
        world.run_until("it is back", World::agrees);

        let island: Vec<_> = (2..2 + hosts / 10).collect();
        world.partition(&island);
        let replaced = |world: &World| island.iter().all(|host| leads(world, hosts / 2 + host));
        let replaced_ms = world.run_until("they are replaced", replaced);
        println!(
            "{} cut-off primaries are replaced after {} s",
            island.len(),
            seconds(replaced_ms)
        );
        world.network.heal();
        let healed_ms = world.run_until("all agree", World::agrees);
        println!("all agree {} s after the partition heals", seconds(healed_ms));
        assert!(healed_ms < 2 * DEFAULT_TIMEOUT_MS);
    });
}
