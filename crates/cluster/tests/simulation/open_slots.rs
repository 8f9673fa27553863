//! A move of a slot outlasts failovers at both of its ends.

use ruddle_cluster::{Failover, Slot, SlotChange, SlotSet, Transfer};
use ruddle_simulation::for_each_seed;

use crate::world::World;
use crate::{leads, slot, three_shards};

fn open(world: &mut World, slot: Slot, source: usize, target: usize) {
    let (from, to) = (world.id(source), world.id(target));
    world.command(target, |it| it.set_slot(slot, SlotChange::Importing(from.as_ref()), 0)).unwrap();
    world.command(source, |it| it.set_slot(slot, SlotChange::Migrating(to.as_ref()), 1)).unwrap();
    world.run_for(300);
}

/// Whether each node of the two shards, whose primaries come first, knows the other's primary.
fn is_open(world: &World, slot: Slot, source: [usize; 2], target: [usize; 2]) -> bool {
    let knows = |hosts: [usize; 2], it| {
        hosts.iter().all(|&host| world.cluster(host).transfer(slot) == Some(it))
    };
    knows(source, Transfer::To(world.id(target[0])))
        && knows(target, Transfer::From(world.id(source[0])))
}

#[test]
fn a_move_goes_on_after_any_failovers_and_restarts_at_either_end() {
    for_each_seed(4, |seed| {
        let (mut world, moving) = (three_shards(seed, 6), slot(0));
        world.network.conditions.delay_ms = 1..=100;
        let mut shards = [[0, 3], [1, 4]];
        open(&mut world, moving, 0, 1);
        for _ in 0..4 {
            let (shard, fault) = (world.network.rng().usize(..2), world.network.rng().usize(..3));
            let [primary, replica] = shards[shard];
            match fault {
                0 => world.command(replica, |it| it.fail_over(Failover::Agreed)).unwrap(),
                1 => world.crash(primary),
                _ => {
                    world.crash(primary);
                    world.start(primary);
                }
            }
            world.run_until("the replica leads", |world| leads(world, replica));
            assert!(world.cluster(replica).transfer(moving).is_some());
            if fault == 1 {
                world.start(primary);
            }
            shards[shard].reverse();
            world.run_until("all know", |it| {
                it.agrees() && is_open(it, moving, shards[0], shards[1])
            });
            world.run_for(300);
        }

        let target = world.id(shards[1][0]);
        for [primary, _] in [shards[1], shards[0]] {
            world
                .command(primary, |it| it.set_slot(moving, SlotChange::Owner(target.as_ref()), 0))
                .unwrap();
        }
        world.run_until("it is closed", |it| {
            it.agrees() && it.running().all(|it| it.open_slots().is_empty())
        });
        assert!(world.cluster(shards[1][0]).serves(moving));
    });
}

#[test]
fn a_target_that_is_importing_its_first_slot_is_replaced_too() {
    let (mut world, moving) = (three_shards(1, 6), slot(0));
    let [target, replica] = [(); 2].map(|()| world.add_host(None, String::new()));
    [target, replica].into_iter().for_each(|host| world.meet(host, 0));
    world.run_until("all agree", World::agrees);
    let id = world.id(target);
    world.command(replica, |it| it.replicate(id.as_ref(), 0)).unwrap();
    world.run_until("all agree", World::agrees);
    open(&mut world, moving, 0, target);

    world.crash(target);
    world.run_until("the replica leads", |world| world.hosts[replica].upstream.is_none());
    world.start(target);
    world.run_until("all know", |world| {
        world.hosts[target].upstream == Some(replica)
            && is_open(world, moving, [0, 3], [replica, target])
    });
}

#[test]
fn a_source_keeps_the_keys_of_a_slot_that_its_target_takes_too_early() {
    let (mut world, moving) = (three_shards(1, 6), slot(16_000));
    open(&mut world, moving, 2, 0);
    let target = world.id(0);
    world.command(0, |it| it.set_slot(moving, SlotChange::Owner(target.as_ref()), 0)).unwrap();
    world.run_until("all agree", World::agrees);
    assert!(world.hosts[2].dropped.iter().all(SlotSet::is_empty));
    assert_eq!(world.cluster(2).transfer(moving), Some(Transfer::To(target)));
}
