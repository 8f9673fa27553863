//! The bus's password. A host without one stands for a Redis node, or for a stranger.

use ruddle_cluster::{Cluster, Scope, Slot};
use ruddle_simulation::for_each_seed;

use crate::world::World;
use crate::{TIMEOUT_MS, leads, slot};

const SECRET: Option<&str> = Some("secret");
const MESSAGE: &[u8] = b"for members only";

fn closed(seed: u64, hosts: usize) -> World {
    let mut world = World::formed_with(SECRET, seed, 3, hosts, TIMEOUT_MS as i64);
    world.run_until("it is closed", is_closed);
    world
}

fn plain_members(cluster: &Cluster) -> Option<usize> {
    cluster.plain_members().map(Iterator::count)
}

fn is_closed(world: &World) -> bool {
    world.running().all(|it| plain_members(it) == Some(0) && it.former_passwords() == 0)
}

fn publish(world: &mut World, host: usize) {
    world.command(host, |cluster| cluster.publish(Scope::Cluster, b"news", MESSAGE));
}

fn delivered(world: &World) -> Vec<usize> {
    world.hosts.iter().map(|host| host.delivered).collect()
}

#[test]
fn a_stranger_cannot_join_claim_publish_or_read() {
    for (seed, password) in [(0, None), (1, Some("guess"))] {
        let mut world = closed(seed, 4);
        let newcomer = world.add_host(password, String::new());
        world.command(newcomer, |it| it.add_slots((0..Slot::COUNT).filter_map(Slot::new))).unwrap();
        (0..3).for_each(|member| world.meet(newcomer, member));
        // This one has a member's id and address, and knows all the others.
        world.crash(3);
        world.set_password(3, password);
        world.start(3);
        world.command(3, |it| it.fail_over(ruddle_cluster::Failover::Takeover)).unwrap();
        for _ in 0..10 {
            [0, 3, newcomer].into_iter().for_each(|host| publish(&mut world, host));
            world.run_for(TIMEOUT_MS / 4);
        }
        assert_eq!(delivered(&world), [0, 10, 10, 0, 0]);
        assert!(world.cluster(0).serves(slot(0)));
        assert!((0..3).all(|member| world.cluster(member).nodes().len() == 4));
        assert_eq!(world.cluster(newcomer).nodes().len(), 1);
    }
}

#[test]
fn what_was_overheard_shows_nothing_and_cannot_be_replayed_or_reflected() {
    let mut world = closed(2, 3);
    world.wiretap = Some(Default::default());
    world.crash(0);
    world.start(0);
    world.run_until("all agree", World::agrees);
    publish(&mut world, 0);
    world.run_for(100);
    assert_eq!(delivered(&world), [0, 1, 1]);

    let streams = world.wiretap.take().unwrap();
    assert!(streams.len() >= 8);
    for ((from, to, _), bytes) in streams {
        for secret in [MESSAGE, b"secret", b"RCmb"] {
            assert!(!bytes.windows(secret.len()).any(|it| it == secret));
        }
        // A dial that was cut short is only the start of an exchange.
        let is_whole = bytes.len() > 100;
        for host in [to, from] {
            assert!(world.inject(host, &bytes) || !is_whole);
        }
    }
    assert!(world.agrees());
}

#[test]
fn a_cluster_closes_once_its_last_node_has_the_password_and_stays_closed() {
    for_each_seed(2, |seed| {
        let mut world = World::formed(seed, 3, 4, TIMEOUT_MS as i64);
        for host in 0..4 {
            world.set_password(host, SECRET);
            for _ in 0..5 {
                publish(&mut world, 0);
                world.run_for(100);
            }
            assert!(world.agrees());
            assert_eq!(plain_members(world.cluster(0)), Some(3 - host));
        }
        assert_eq!(delivered(&world), [0, 20, 20, 20]);
        world.run_for(3 * TIMEOUT_MS);
        (0..4).for_each(|host| world.crash(host));
        (0..4).for_each(|host| world.start(host));
        assert!(is_closed(&world));
        world.run_until("all agree", World::agrees);
    });
}

#[test]
fn the_password_changes_node_by_node_and_the_old_one_then_stops_working() {
    for_each_seed(2, |seed| {
        let mut world = closed(seed, 4);
        world.network.conditions.delay_ms = 1..=80;
        world.set_password(0, Some("mistyped"));
        for host in 0..4 {
            world.set_password(host, Some("new"));
            for _ in 0..5 {
                publish(&mut world, 1);
                world.run_for(100);
            }
            if host == 1 {
                let links: Vec<_> = world.cluster(0).links().map(|link| link.id).collect();
                world.run_for(500);
                world.command(0, |it| links.iter().for_each(|&link| it.close(link)));
                world.run_for(2 * TIMEOUT_MS);
            }
            assert!(world.agrees());
        }
        world.run_until("the old one is retired", is_closed);
        world.run_for(500);
        assert_eq!(delivered(&world), [20, 0, 20, 20]);

        let late = world.add_host(SECRET, String::new());
        world.meet(late, 0);
        world.run_for(2 * TIMEOUT_MS);
        assert_eq!(world.cluster(0).nodes().len(), 4);
        world.set_password(late, Some("new"));
        world.meet(late, 0);
        world.run_until("it joins", |world| world.agrees() && is_closed(world));
    });
}

#[test]
fn the_password_can_be_taken_away_node_by_node() {
    let mut world = closed(3, 4);
    for host in 0..4 {
        world.set_password(host, None);
        let links: Vec<_> = world.cluster(host).links().map(|link| link.id).collect();
        world.command(host, |it| links.iter().for_each(|&link| it.close(link)));
        world.run_for(2 * TIMEOUT_MS);
        assert!(world.agrees());
    }
}

#[test]
fn an_operator_admits_a_node_without_the_password() {
    let mut world = closed(4, 4);
    let added = world.add_host(None, String::new());
    world.meet(1, added);
    world.run_until("all agree", World::agrees);
    assert!((0..4).all(|host| plain_members(world.cluster(host)) == Some(1)));

    // The same for a member that comes back as another program.
    world.crash(3);
    world.set_password(3, None);
    world.start(3);
    world.run_until("it is missed", |it| it.cluster(2).node(it.id(3)).unwrap().has_failed());
    world.meet(1, 3);
    world.run_until("all agree", World::agrees);

    for host in [3, added] {
        world.set_password(host, SECRET);
    }
    world.run_until("it is closed again", is_closed);
}

#[test]
fn a_new_node_with_the_password_at_a_primarys_address_is_told_from_it() {
    let mut world = closed(5, 6);
    world.replace(0);
    world.run_until("its replica lets go", |world| world.hosts[3].upstream.is_none());
    assert!(!leads(&world, 3));
    world.run_until("its replica serves", |world| world.cluster(3).serves(slot(0)));
    assert_eq!(world.cluster(0).nodes().len(), 1);
}
