//! The real Sentinel and replication machines on a simulated network.
//!
//! Every run checks that no sentinel gives two votes in an epoch and that no epoch has two leaders.
//! `RUDDLE_SEEDS=10000 cargo test --release -p ruddle-sentinel --test simulation any_faults` runs
//! more seeds.

mod cases;
mod inputs;
mod server;
mod watcher;
mod wire;
mod world;

use std::ops::Range;

use ruddle_simulation::{Conditions, Rng, for_each_seed};

use self::watcher::GROUP;
use self::world::{Death, Plan, World};

#[test]
fn after_any_faults_there_is_one_primary_with_equal_replicas() {
    let (mut runs, mut failovers) = (0, 0);
    for_each_seed(20, |seed| {
        let mut world = World::new(random_plan(&mut Rng::with_seed(seed)), seed);
        for _ in 0..world.rng().usize(5..30) {
            strike(&mut world);
            world.write();
            let longest_ms = world.rng().choice([20, 1000, 4000, 12_000]).unwrap();
            let pause_ms = world.rng().u64(..longest_ms);
            world.run(pause_ms);
        }

        mend(&mut world);
        // Orders from before the healing may still be on their way, and tilted sentinels may yet act.
        world.run(35_000);
        world.run_until("all agree", 300_000, |world| world.settled_primary().is_some());
        world.write();
        world.run_until("a write spreads", 60_000, |world| world.settled_primary().is_some());
        (runs, failovers) = (runs + 1, failovers + world.record.count("+promoted-slave"));
    });
    println!("{runs} runs, {failovers} failovers");
    assert!(runs < 10 || failovers >= runs / 2, "the faults are too mild to test failover");
}

fn random_plan(rng: &mut Rng) -> Plan {
    let sentinels = rng.usize(3..=5);
    Plan {
        servers: rng.usize(2..=4),
        sentinels,
        quorum: rng.usize(1..=sentinels / 2 + 1),
        down_after_ms: rng.u64(500..3000),
        failover_timeout_ms: rng.u64(2000..15_000),
    }
}

fn strike(world: &mut World) {
    let pick = |world: &mut World, nodes: Range<usize>| world.rng().usize(nodes);
    let (node, other) = (pick(world, world.nodes()), pick(world, world.nodes()));
    let sentinel = pick(world, world.sentinels());
    let primary = world.watcher(sentinel).map_or(node, |watcher| watcher.primary());
    let death = world.rng().choice([Death::Killed, Death::PowerCut]).unwrap();
    let fault = world.rng().u8(..18);
    println!(
        "{:>7} fault {fault}: {node} {other} {sentinel} {primary}",
        world.wire.network.now_ms()
    );
    match fault {
        0 => {
            let island: Vec<_> = world.nodes().filter(|_| world.rng().bool()).collect();
            world.wire.network.partition(&island);
        }
        1 => world.wire.network.partition(&[primary, node]),
        2 => world.wire.network.cut(node, other),
        3 => {
            let slowest_ms = world.rng().choice([3, 50, 1500]).unwrap();
            let loss = world.rng().f64() * 0.3;
            world.wire.network.conditions = Conditions { delay_ms: 1..=slowest_ms, loss };
        }
        4..=6 => world.kill(primary, death),
        7 => world.kill(node, death),
        8 => {
            world.kill(node, death);
            world.wipe(node);
            world.restart(node);
        }
        9 => {
            let by_ms = world.rng().choice([1500, 60_000, 3_600_000]).unwrap();
            let by_ms = world.rng().i64(-by_ms..by_ms);
            world.jump_clock(node, by_ms);
        }
        10 => world.watcher_mut(sentinel).into_iter().for_each(|it| it.is_disk_full = true),
        11 => restart_a_voter(world),
        12 => world.wire.network.heal(),
        13 => world.nodes().for_each(|node| world.restart(node)),
        14 => force_a_failover(world, sentinel),
        15 => {
            world.kill(primary, Death::Killed);
            world.wipe(primary);
            world.restart(primary);
        }
        _ => mend(world),
    }
}

/// Restarts the next sentinel that votes, within moments of its vote.
fn restart_a_voter(world: &mut World) {
    let seen = world.record.events.len();
    for _ in 0..1000 {
        world.run(5);
        let mut events = world.record.events[seen..].iter().rev();
        if let Some(&(voter, _)) = events.find(|(_, event)| event.kind == "+vote-for-leader") {
            world.kill(voter, Death::Killed);
            return world.restart(voter);
        }
    }
}

/// A forced failover asks for no votes, so only in a calm group is its epoch sure to be its own. The
/// faults that follow strike in the middle of it.
fn force_a_failover(world: &mut World, sentinel: usize) {
    mend(world);
    world.run(10_000);
    if world.settled_primary().is_some() {
        _ = world.watcher_mut(sentinel).unwrap().machine.force_failover(GROUP);
        world.run(5);
    }
}

fn mend(world: &mut World) {
    world.wire.network.heal();
    world.wire.network.conditions = Conditions::default();
    for node in world.nodes() {
        world.restart(node);
        world.watcher_mut(node).into_iter().for_each(|it| it.is_disk_full = false);
    }
}
