//! The bus of a cluster that has `masterauth`.

use std::fs;
use std::io::Read;

use ruddle_harness::cluster::{self, id, wait_for_agreement};
use ruddle_harness::{Client, Process, wait_until};

use super::{FLAGS, configure, formed, node};

fn flags() -> Vec<&'static str> {
    [&FLAGS[..], &["--masterauth", "secret"]].concat()
}

fn closed<const NODES: usize>() -> [Process; NODES] {
    let nodes = std::array::from_fn(|_| crate::start(&flags()));
    cluster::form(&nodes, NODES);
    nodes
}

fn wait_for_count<'a>(nodes: impl IntoIterator<Item = &'a Process>, field: &str, count: &str) {
    for node in nodes {
        wait_until(field, || cluster::info(node, &format!("cluster_bus_{field}")) == count);
    }
}

/// A message of `kind` as Redis would send it, claiming every slot with a late epoch.
fn forged(kind: u8, sender: &str, body: &[u8]) -> Vec<u8> {
    let (length, epoch) = ((2256 + body.len() as u32).to_be_bytes(), 99u64.to_be_bytes());
    let start = [&b"RCmb"[..], &length, &[0, 1, 0, 1, 0, kind, 0, 0], &epoch, &epoch, &[0; 8]];
    let rest = [sender.as_bytes(), &[0xff; 2048], &[0; 120], &[0, 1, 0, 1, 0, 0, 0, 0], body];
    [start.concat(), rest.concat()].concat()
}

#[test]
fn forged_messages_change_nothing_and_get_no_answer() {
    let [first, second] = closed();
    let mut listener = first.client();
    listener.ok("SUBSCRIBE c");
    first.client().ok("SET b kept");
    let (member, stranger) = (id(&second), "f".repeat(40));
    for message in [
        forged(2, &stranger, &[]),
        forged(0, &stranger, &[]),
        forged(0, &member, &[]),
        forged(4, &member, b"\0\0\0\x01\0\0\0\x06cforged"),
    ] {
        let mut link = Client::connect(first.bus_address());
        link.send_bytes(message);
        assert!(matches!(link.socket().read(&mut [0]), Ok(0) | Err(_)));
    }
    second.client().ok("PUBLISH c real");
    assert_eq!(listener.read().items()[2].text(), "real");
    assert_eq!(cluster::nodes(&first).len(), 2);
    assert_eq!(first.client().ok("GET b").text(), "kept");
}

#[test]
fn a_server_with_a_members_id_and_address_but_not_the_password_is_told_nothing() {
    let [first, mut second] = closed();
    second.restart(&FLAGS).unwrap();
    let mut listener = second.client();
    listener.ok("SUBSCRIBE c");
    wait_until("it is turned away", || {
        first.client().ok("PUBLISH c private");
        first.log().contains("has another masterauth")
    });
    assert_eq!(cluster::info(&second, "cluster_stats_messages_received"), "0");

    configure([&second], "masterauth secret");
    wait_for_agreement([&first, &second]);
}

#[test]
fn a_node_without_the_password_joins_only_when_a_member_is_told_to_meet_it() {
    let ([first, second], outsider) = (closed(), node());
    cluster::meet(&outsider, &first);
    wait_until("it is turned away", || outsider.log().contains("has another masterauth"));
    assert_eq!(cluster::nodes(&first).len(), 2);

    cluster::meet(&first, &outsider);
    wait_for_agreement([&first, &second, &outsider]);
    wait_for_count([&first, &second], "unauthenticated_nodes", "1");
}

#[test]
fn a_running_cluster_gets_a_password_and_then_another() {
    let mut nodes = formed::<2>(2);
    for password in ["first", "secret"] {
        for node in &nodes {
            configure([node], &format!("masterauth {password}"));
            nodes[0].client().ok(&format!("DEBUG CLUSTERLINK KILL ALL {}", id(&nodes[1])));
            wait_for_agreement(&nodes);
        }
        wait_for_count(&nodes, "unauthenticated_nodes", "0");
        wait_for_count(&nodes, "former_passwords", "0");
    }
    let file = nodes[0].folder().join("nodes.conf");
    wait_until("it is stored", || fs::read_to_string(&file).unwrap().ends_with("plainNodes -\n"));
    nodes[0].restart(&flags()).unwrap();
    wait_for_agreement(&nodes);
}
