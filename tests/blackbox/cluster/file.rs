//! `nodes.conf`, and starting a node.

use std::fs;

use ruddle_harness::cluster::{self, id};
use ruddle_harness::{Process, wait_until};

use super::{FLAGS, SLOT_OF_A, SLOT_OF_B, formed, node};

#[test]
fn what_was_acknowledged_outlasts_a_kill() {
    let mut node = node();
    let before = id(&node);
    node.client().ok("CLUSTER SET-CONFIG-EPOCH 9");
    node.client().ok("CLUSTER ADDSLOTSRANGE 5 10");
    node.restart(&FLAGS).unwrap();
    let line = &cluster::nodes(&node)[0];
    assert_eq!([&*line[0], &line[6], &line[8]], [&*before, "9", "5-10"]);
}

#[test]
fn the_file_follows_the_data_to_another_folder() {
    let mut node = crate::start(&[&FLAGS[..], &["--enable-protected-configs", "yes"]].concat());
    let (before, folder) = (id(&node), tempfile::tempdir().unwrap());
    let folder = folder.path().to_str().unwrap();
    node.client().ok(&format!("CONFIG SET dir {folder}"));
    node.client().ok("CLUSTER ADDSLOTS 5");
    node.restart(&[&FLAGS[..], &["--dir", folder]].concat()).unwrap();
    let line = &cluster::nodes(&node)[0];
    assert_eq!([&*line[0], &line[8]], [&*before, "5"]);
}

#[test]
fn a_damaged_file_stops_start_up_with_its_line_and_cause() {
    let mut node = node();
    node.kill();
    let path = node.folder().join("nodes.conf");
    let damaged = fs::read_to_string(&path).unwrap().replace("currentEpoch 0", "currentEpoch zero");
    fs::write(&path, &damaged).unwrap();
    let error = node.restart(&FLAGS).unwrap_err().to_string();
    assert!(error.contains("nodes.conf:2: \"zero\" is not an epoch"), "{error}");
    assert_eq!(fs::read_to_string(&path).unwrap(), damaged);
}

#[test]
fn a_node_that_cannot_be_one_does_not_start() {
    let first = node();
    let taken = first.folder().join("nodes.conf");
    for (flags, cause) in [
        (
            &["--cluster-config-file", taken.to_str().unwrap()][..],
            "another server is using this file",
        ),
        (
            &["--replicaof", "127.0.0.1", &first.address().port().to_string()],
            "not allowed in cluster mode",
        ),
        (&["--cluster-announce-ip", "a b"], "must be an IP address or a host name"),
    ] {
        let error = Process::start(crate::binary(), &[&FLAGS, flags].concat()).err().unwrap();
        assert!(error.to_string().contains(cause), "{error}");
    }
}

#[test]
fn a_file_that_cannot_be_written_is_reported_and_written_later() {
    let node = node();
    let path = node.folder().join("nodes.conf");
    let obstruct = || fs::remove_file(&path).and_then(|()| fs::create_dir(&path));
    wait_until("a folder is in the file's place", || obstruct().is_ok());
    let refusal = node.client().run("CLUSTER ADDSLOTSRANGE 5 10").text();
    assert!(refusal.starts_with("ERR error saving the cluster node config"), "{refusal}");
    assert!(node.client().run("CLUSTER SAVECONFIG").is_error());
    fs::remove_dir(&path).unwrap();
    wait_until("it is saved", || fs::read_to_string(&path).is_ok_and(|it| it.contains(" 5-10")));
}

#[test]
fn keys_of_a_dump_are_never_out_of_reach() {
    let standalone = crate::start(&[]);
    standalone.client().ok("MSET a 1 b 2");
    standalone.client().ok("SAVE");
    let (mut lone, [mut member, other]) = (node(), formed(2));
    for node in [&mut lone, &mut member] {
        node.kill();
        fs::copy(standalone.folder().join("dump.rdb"), node.folder().join("dump.rdb")).unwrap();
        node.restart(&FLAGS).unwrap();
    }
    let own_slots = |node: &Process| {
        cluster::nodes(node).into_iter().find(|line| line[2].contains("myself")).unwrap()[8..]
            .join(" ")
    };
    wait_until("it takes the slots", || own_slots(&lone) == format!("{SLOT_OF_B} {SLOT_OF_A}"));
    let importing = format!("0-8191 [{SLOT_OF_A}-<-{}]", id(&other));
    wait_until("it marks the slot", || own_slots(&member) == importing);
}
