//! One fault at a time, with the outcome that it must have. Nodes 0 to 2 are servers, 3 to 5 sentinels.

use ruddle_simulation::for_each_seed;

use crate::watcher::GROUP;
use crate::world::{Death, Plan, World};

fn await_new_primary(world: &mut World, limit_ms: u64) -> usize {
    let is_done = |world: &World| world.settled_primary().is_some_and(|primary| primary != 0);
    world.run_until("another server is the primary", limit_ms, is_done);
    world.settled_primary().unwrap()
}

#[test]
fn a_dead_primary_is_replaced_at_once_and_comes_back_as_a_replica() {
    for_each_seed(10, |seed| {
        let mut world = World::new(Plan::default(), seed);
        world.write();
        world.kill(0, Death::Killed);
        let primary = await_new_primary(&mut world, Plan::default().down_after_ms + 1500);
        world.restart(0);
        world.write();
        world.run(12_000);
        assert_eq!(world.settled_primary(), Some(primary));
        assert_eq!(world.record.leaders.len(), 1);
    });
}

#[test]
fn the_replica_with_more_data_is_chosen_unless_priority_says_otherwise() {
    for (behind, priorities, chosen) in
        [(1, [100, 100], 2), (2, [100, 100], 1), (1, [10, 100], 1), (1, [100, 0], 1)]
    {
        let mut world = World::new(Plan::default(), 1);
        world.server_mut(1).unwrap().priority = priorities[0];
        world.server_mut(2).unwrap().priority = priorities[1];
        world.wire.network.cut(0, behind);
        world.write();
        world.run(500);
        world.kill(0, Death::PowerCut);
        assert_eq!(await_new_primary(&mut world, 10_000), chosen);
    }
}

#[test]
fn a_replica_that_has_yet_to_sync_is_passed_over_whatever_its_priority() {
    for is_forced in [false, true] {
        let mut world = World::new(Plan::default(), 1);
        world.write();
        world.kill(1, Death::Killed);
        world.wipe(1);
        world.wire.network.cut(0, 1);
        world.restart(1);
        world.server_mut(1).unwrap().priority = 1;
        world.run(12_000);
        match is_forced {
            true => world.watcher_mut(3).unwrap().machine.force_failover(GROUP).unwrap(),
            false => world.kill(0, Death::PowerCut),
        }
        assert_eq!(await_new_primary(&mut world, 10_000), 2);
    }
}

#[test]
fn a_reset_after_the_promotion_keeps_the_new_primary() {
    let mut world = World::new(Plan::default(), 1);
    world.wire.network.cut(1, 2);
    world.watcher_mut(3).unwrap().machine.force_failover(GROUP).unwrap();
    world.run_until("one is promoted", 1500, |world| world.record.count("+promoted-slave") == 1);
    let promoted = world.watcher(3).unwrap().primary();
    assert_eq!(world.watcher_mut(3).unwrap().machine.reset(|_| true), 1);
    assert!(promoted != 0 && world.watcher(3).unwrap().primary() == promoted);
}

#[test]
fn a_minority_cannot_fail_over_even_with_its_quorum() {
    let mut world = World::new(Plan { quorum: 1, ..Plan::default() }, 1);
    world.wire.network.partition(&[1, 3]);
    world.run(60_000);
    assert!(world.record.count("-failover-abort-not-elected") > 0);
    assert!(world.record.leaders.is_empty());
}

#[test]
fn a_sentinel_that_cannot_save_gives_no_vote() {
    let mut world = World::new(Plan::default(), 1);
    [4, 5].into_iter().for_each(|node| world.watcher_mut(node).unwrap().is_disk_full = true);
    world.kill(0, Death::Killed);
    world.run(60_000);
    assert!(world.record.count("+try-failover") > 0 && world.record.leaders.is_empty());

    world.watcher_mut(4).unwrap().is_disk_full = false;
    await_new_primary(&mut world, 60_000);
}

#[test]
fn a_clock_that_jumps_either_way_holds_a_failover_back_for_the_tilt_period() {
    for by_ms in [-3_600_000, 3_600_000] {
        let mut world = World::new(Plan::default(), 1);
        world.kill(0, Death::Killed);
        world.sentinels().for_each(|node| world.jump_clock(node, by_ms));
        world.run(29_000);
        assert_eq!((world.record.count("+tilt"), world.record.count("+sdown")), (3, 0));
        await_new_primary(&mut world, 5000);
    }
}

#[test]
fn a_split_vote_is_run_again_without_waiting_out_the_failover_timeout() {
    let mut splits = 0;
    for_each_seed(10, |seed| {
        let plan = Plan { quorum: 1, failover_timeout_ms: 180_000, ..Plan::default() };
        let mut world = World::new(plan, seed);
        world.wire.network.conditions.delay_ms = 150..=150;
        world.kill(0, Death::Killed);
        await_new_primary(&mut world, 15_000);
        splits += world.record.count("-failover-abort-not-elected");
    });
    assert!(splits > 0);
}

#[test]
fn a_forced_failover_demotes_the_old_primary_at_once() {
    let mut world = World::new(Plan::default(), 1);
    world.watcher_mut(3).unwrap().machine.force_failover(GROUP).unwrap();
    await_new_primary(&mut world, 1500);
}

#[test]
fn a_sentinel_that_missed_a_failover_learns_of_it_and_does_not_undo_it() {
    let mut world = World::new(Plan::default(), 1);
    world.wire.network.partition(&[0, 3]);
    world.run(20_000);
    let primary = world.watcher(4).unwrap().primary();
    assert_eq!(world.watcher(3).unwrap().primary(), 0);
    world.wire.network.heal();
    assert_eq!(await_new_primary(&mut world, 30_000), primary);
}

#[test]
fn a_forced_failover_of_a_live_primary_loses_no_write_and_waits_for_no_hopeless_replica() {
    for_each_seed(10, |seed| {
        for is_cut_off in [false, true] {
            let mut world = World::new(Plan { servers: 2, ..Plan::default() }, seed);
            world.run(2000);
            world.wire.network.conditions.delay_ms = 1..=60;
            if is_cut_off {
                world.wire.network.cut(0, 1);
            }
            world.watcher_mut(2).unwrap().machine.force_failover(GROUP).unwrap();
            let mut writes = Vec::new();
            for _ in 0..60 {
                writes.extend(world.write());
                world.run(25);
            }
            world.run(8000);
            let primary = usize::from(!is_cut_off);
            assert_eq!(world.watcher(2).unwrap().primary(), primary);
            assert_eq!(world.record.count("-failover-abort-handover"), usize::from(is_cut_off));
            assert!(world.server(primary).unwrap().takes_writes());
            assert!(world.has_writes(primary, &writes));
        }
    });
}

#[test]
fn a_primary_that_restarts_empty_or_older_is_replaced_by_a_replica_that_has_the_data() {
    for_each_seed(10, |seed| {
        for is_empty in [true, false] {
            let mut world = World::new(Plan { down_after_ms: 30_000, ..Plan::default() }, seed);
            let mut writes = world.write();
            let older = world.server(0).unwrap().stored();
            writes.extend(world.write());
            world.run(500);
            world.kill(0, Death::Killed);
            if is_empty {
                world.wipe(0)
            } else {
                world.roll_back(0, older)
            }
            world.restart(0);
            world.write();
            await_new_primary(&mut world, 25_000);
            assert!(world.servers().all(|node| world.has_writes(node, &writes)));
        }
    });
}

#[test]
fn a_replica_that_has_diverged_is_the_last_resort() {
    for (priority_of_sound, chosen) in [(200, 2), (0, 1)] {
        let mut world = World::new(Plan::default(), 1);
        world.server_mut(1).unwrap().node.diverged();
        world.server_mut(2).unwrap().priority = priority_of_sound;
        world.run(11_000);
        if priority_of_sound == 0 {
            assert!(world.watcher_mut(3).unwrap().machine.force_failover(GROUP).is_err());
        }
        world.kill(0, Death::Killed);
        assert_eq!(await_new_primary(&mut world, 10_000), chosen);
    }
}
