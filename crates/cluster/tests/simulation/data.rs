//! The node with the best data leads.

use ruddle_cluster::{Failover, Refusal};
use ruddle_simulation::for_each_seed;

use crate::world::World;
use crate::{TIMEOUT_MS, leads, slot, three_shards};

#[test]
fn a_primary_that_restarts_empty_never_serves_and_its_replica_takes_over() {
    for_each_seed(4, |seed| {
        let shards = [3, 1][seed as usize % 2];
        let mut world = World::formed(seed, shards, 2 * shards, TIMEOUT_MS as i64);
        world.network.conditions.delay_ms = 1..=150;
        world.run_for(1000);
        let written = world.hosts[shards].replication.offset;
        world.crash(0);
        world.start(0);
        world.run_until("the replica leads", |world| {
            assert!(!world.cluster(0).serves(slot(0)));
            assert!(world.hosts[shards].replication.offset >= written);
            leads(world, shards) && world.agrees()
        });
    });
}

#[test]
fn a_primary_that_restarts_from_an_older_snapshot_is_replaced() {
    let mut world = three_shards(1, 6);
    world.run_for(500);
    let snapshot = world.hosts[0].replication;
    world.run_for(500);
    world.crash(0);
    world.hosts[0].replication = snapshot;
    world.start(0);
    world.run_until("the replica leads", |world| {
        assert!(!world.cluster(0).serves(slot(0)));
        leads(world, 3) && world.agrees()
    });
}

#[test]
fn a_primary_that_restarts_with_all_its_data_goes_on() {
    let mut world = three_shards(1, 6);
    world.run_for(500);
    let snapshot = world.hosts[0].replication;
    world.crash(0);
    world.hosts[0].replication = snapshot;
    world.start(0);
    world.run_until("all agree", World::agrees);
    assert!(leads(&world, 0));
}

#[test]
fn an_empty_primary_waits_for_a_silent_replica_until_that_has_failed() {
    let mut world = World::formed(1, 3, 6, 4 * TIMEOUT_MS as i64);
    world.run_for(500);
    [0, 3].into_iter().for_each(|host| world.crash(host));
    world.start(0);
    let waited_ms = world.run_until("it serves", |world| world.cluster(0).serves(slot(0)));
    assert!(waited_ms >= 4 * TIMEOUT_MS);
}

#[test]
fn a_replica_that_refuses_to_sync_replaces_a_primary_that_is_still_empty() {
    let mut world = three_shards(1, 6);
    world.run_for(500);
    world.hosts[3].replication.primary_lost_data = true;
    (world.hosts[0].is_paused, world.hosts[0].replication) = (true, Default::default());
    world.run_until("the replica leads", |world| leads(world, 3));
}

#[test]
fn a_diverged_replica_takes_over_only_if_no_sound_one_can() {
    for_each_seed(3, |seed| {
        let mut world = three_shards(seed, 7);
        world.run_for(500);
        world.hosts[3].replication.has_diverged = true;
        let (sound, mut refusal) = (world.id(6), |how| world.command(3, |it| it.fail_over(how)));
        assert_eq!(refusal(Failover::Agreed), Err(Refusal::Diverged));
        assert_eq!(refusal(Failover::Force), Err(Refusal::SounderReplica(sound)));

        // By its offset it would come first.
        world.cut(0, 6);
        world.run_for(500);
        world.crash(0);
        world.run_until("the sound one leads", |world| {
            assert!(!leads(world, 3));
            leads(world, 6) && world.agrees()
        });
        world.crash(6);
        world.run_until("the other leads", |world| leads(world, 3));
    });
}
