//! `--cluster` and `-c` against real nodes.

mod support;

use std::process::Stdio;

use ruddle_harness::{request, wait_until};

use self::support::{Node, SLOT, assert_has, command, create_line, three_primaries};

fn migrate(from: &Node, to: &Node, rest: &str) {
    from.client().ok(&format!("MIGRATE 127.0.0.1 {} '' 0 30000 {rest}", to.address.port()));
}

#[test]
fn create_needs_enough_empty_nodes_and_consent() {
    let nodes = [(); 6].map(|()| Node::start());
    let (first, line) = (&nodes[0], create_line(&nodes));
    assert_has(&first.cli(&format!("{line} --cluster-replicas 2")).unwrap_err(), "is 9 nodes");
    assert_has(&first.cli(&format!("{line} @ --cluster-yes")).unwrap_err(), "are the same node");
    assert_has(&first.cli(&line).unwrap_err(), "No answer came");

    first.cli(&format!("{line} --cluster-replicas 1 --cluster-yes")).unwrap();
    let info = nodes[5].cli("--cluster info @").unwrap();
    assert_eq!(info.matches("slots | 1 replicas").count(), 3, "{info}");
    assert_has(&first.cli(&format!("{line} --cluster-yes")).unwrap_err(), "already in a cluster");
}

#[test]
fn a_node_joins_takes_slots_gives_them_back_and_leaves() {
    let [first, ..] = &three_primaries();
    first.client().ok(
        "FUNCTION LOAD \"#!lua name=l\\nredis.register_function('f', function() return 7 end)\"",
    );
    (0..20).for_each(|number| _ = first.follow(&format!("SET key{number} {number}")));
    let (new, replica) = (Node::start(), Node::start());
    first.cli(&format!("--cluster add-node {} @", new.address)).unwrap();
    assert_eq!(new.client().run("FCALL f 0"), 7);
    let line = format!("--cluster add-node {} @ --cluster-slave", replica.address);
    first.cli(&format!("{line} --cluster-master-id {}", new.id)).unwrap();

    let line = format!("--cluster reshard @ --cluster-from all --cluster-to {}", new.id);
    assert_has(&first.cli(&format!("{line} --cluster-slots 16385")).unwrap_err(), "have 16384");
    first.cli(&format!("{line} --cluster-slots 90 --cluster-yes")).unwrap();
    assert_has(&first.cli("--cluster check @").unwrap(), "[0-29,5462-5491,10923-10952] (90 slots)");
    let remove = format!("--cluster del-node @ {}", new.id);
    assert_has(&first.cli(&remove).unwrap_err(), "still has 90 slots");

    let line = format!("--cluster rebalance @ --cluster-weight {}=0", &new.id[..10]);
    assert_has(&first.cli(&format!("{line} --cluster-simulate")).unwrap(), "30 slots from");
    assert_has(&first.cli(&line).unwrap(), "Moved 90 slots");
    assert_has(&first.cli("--cluster rebalance @").unwrap(), "within 2%");
    first.cli(&remove).unwrap();
    let report = first.cli("--cluster check @").unwrap();
    assert!(!report.contains(&new.id) && report.contains(&replica.id), "{report}");
    assert_has(&report, "70 keys in 3 primaries");
}

#[test]
fn fix_finishes_a_move_from_wherever_it_stopped() {
    let nodes = three_primaries();
    for steps in 1..=5 {
        let (from, to) = (&nodes[(steps - 1) % 3], &nodes[steps % 3]);
        let script: [&dyn Fn(); 5] = [
            &|| to.set_slot("IMPORTING", from),
            &|| from.set_slot("MIGRATING", to),
            &|| migrate(from, to, "KEYS [[ {b}# ]]*20"),
            &|| migrate(from, to, "KEYS [[ {b}# ]]*50"),
            &|| to.set_slot("NODE", to),
        ];
        script[..steps].iter().for_each(|step| step());
        assert_eq!(nodes[0].follow("GET {b}7"), "7\n");
        if steps < 5 {
            assert_has(&from.cli("--cluster check @").unwrap_err(), "are open: 3300");
            assert_has(&from.cli("--cluster rebalance @").unwrap_err(), "needs `--cluster fix`");
        }
        from.cli("--cluster fix @").unwrap();
        assert_eq!((from.keys_in_slot(), to.keys_in_slot()), (0, 50));
        assert_eq!(to.client().run("GET {b}7"), "7");
    }
}

#[test]
fn fix_finishes_a_move_whose_source_has_failed_over() {
    let ([from, to, third], heir) = (&three_primaries(), Node::start());
    let line = format!("--cluster add-node {} @ --cluster-slave", heir.address);
    from.cli(&format!("{line} --cluster-master-id {}", from.id)).unwrap();
    to.set_slot("IMPORTING", from);
    from.set_slot("MIGRATING", to);
    migrate(from, to, "KEYS [[ {b}# ]]*20");
    wait_until("the replica has the rest", || heir.keys_in_slot() == 30);
    heir.client().ok("CLUSTER FAILOVER TAKEOVER");
    let demoted = format!("slave {}", heir.id);
    for node in [from, to, third, &heir] {
        wait_until("all know", || node.client().ok("CLUSTER NODES").text().contains(&demoted));
    }

    to.cli("--cluster fix @").unwrap();
    assert_eq!((heir.keys_in_slot(), to.keys_in_slot()), (0, 50));
}

#[test]
fn a_killed_resharding_loses_no_key() {
    let [from, to, _] = &three_primaries();
    // This tag is in slot 0, which moves first.
    from.client().ok("MSET [[ {3560}# # ]]*3000");
    let (address, giver, taker) = (from.address, &from.id, &to.id);
    let mut run = command(&format!(
        "--cluster reshard {address} --cluster-from {giver} --cluster-to {taker} \
         --cluster-slots 5000 --cluster-key-by-key --cluster-pipeline 1 --cluster-yes"
    ));
    let mut run = run.stdout(Stdio::null()).spawn().unwrap();
    let mut watcher = to.client();
    wait_until("keys move", || watcher.run("DBSIZE").integer() > 0);
    run.kill().unwrap();
    run.wait().unwrap();

    from.cli("--cluster fix @").unwrap();
    let values = watcher.run("MGET [[ {3560}# ]]*3000");
    assert!(
        values
            .items()
            .iter()
            .zip(1..)
            .all(|(value, number): (_, u32)| value.text() == number.to_string())
    );
    assert_has(&from.cli("--cluster check @").unwrap(), "3050 keys");
}

#[test]
fn a_key_that_is_too_large_for_migrate_is_named_and_moves_atomically() {
    let [from, to, _] = &three_primaries();
    let fill = |key| from.client().ok(&format!("RPUSH {key} [[ {}# ]]*8000", "x".repeat(200)));
    from.client().ok("CONFIG SET rdbcompression no");
    to.client().ok("CONFIG SET proto-max-bulk-len 1mb");
    let reshard = format!(
        "--cluster reshard @ --cluster-from {} --cluster-to {} --cluster-slots 1 --cluster-yes",
        from.id, to.id
    );
    // These tags are in the slots 0 and 1.
    fill("{3560}");
    assert_has(&from.cli(&reshard).unwrap(), "Moved 1 slots with 1 keys");
    assert_eq!(to.client().ok("LLEN {3560}"), 8000);

    fill("{22179}");
    for line in [&format!("{reshard} --cluster-key-by-key"), "--cluster fix @"] {
        let message = from.cli(line).unwrap_err();
        assert_has(&message, "The key \"{22179}\" is too large");
        assert_has(&message, "proto-max-bulk-len is 1048576");
    }
}

#[test]
fn fix_overwrites_a_different_value_only_when_told_to() {
    let [from, to, _] = &three_primaries();
    to.set_slot("IMPORTING", from);
    from.set_slot("MIGRATING", to);
    migrate(from, to, "COPY KEYS {b}1 {b}2");
    from.client().ok("SET {b}2 newer");
    assert_has(&from.cli("--cluster fix @").unwrap_err(), "different values for \"{b}2\"");
    from.cli("--cluster fix @ --cluster-replace").unwrap();
    assert_eq!((to.keys_in_slot(), to.client().run("GET {b}2").text()), (50, "newer".into()));
}

#[test]
fn fix_takes_sets_and_hashes_for_the_same_in_any_order() {
    let [from, to, _] = &three_primaries();
    from.client().ok("SADD {b}set [[ m# ]]*600");
    from.client().ok("HSET {b}hash [[ f# v# ]]*600");
    to.set_slot("IMPORTING", from);
    from.set_slot("MIGRATING", to);
    migrate(from, to, "COPY KEYS {b}set {b}hash");
    from.client().ok("HSET {b}hash f1 other");
    assert_has(&from.cli("--cluster fix @").unwrap_err(), "different values for \"{b}hash\"");
    from.client().ok("HSET {b}hash f1 v1");
    from.cli("--cluster fix @").unwrap();
    assert_eq!((from.keys_in_slot(), to.keys_in_slot()), (0, 52));
}

#[test]
fn fix_brings_stray_keys_home_and_covers_slots() {
    let nodes @ [owner, other, _] = &three_primaries();
    other.set_slot("IMPORTING", owner);
    migrate(owner, other, "KEYS {b}1");
    other.client().call(&request!["CLUSTER", "SETSLOT", SLOT, "STABLE"]);
    assert_has(&owner.cli("--cluster check @").unwrap_err(), "not own them: 3300");
    owner.cli("--cluster fix @ --cluster-search-multiple-owners").unwrap();
    assert_eq!((owner.keys_in_slot(), other.keys_in_slot()), (50, 0));

    nodes.iter().for_each(|node| _ = node.client().ok("CLUSTER DELSLOTSRANGE 10 19"));
    assert_has(&owner.cli("--cluster check @").unwrap_err(), "no reachable owner: 10-19");
    assert_has(&owner.cli("--cluster fix @ --cluster-yes").unwrap(), "All 16384 slots covered");
}

#[test]
fn fix_leaves_the_slots_of_an_unreachable_primary_alone() {
    let [first, _second, third] = three_primaries();
    drop(third);
    assert_has(&first.cli("--cluster fix @ --cluster-yes").unwrap_err(), "may hold keys");
}
