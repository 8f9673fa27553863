//! What goes over the bus, and what must not.

use ruddle_harness::cluster::{self, id, wait_for_agreement};
use ruddle_harness::{Client, wait_until};

use super::{SLOT_OF_B, assert_redirect, configure, formed};

#[test]
fn a_message_reaches_each_subscriber_once() {
    let nodes = formed::<3>(2);
    let [primary, other, replica] = &nodes;
    let mut listeners = nodes.each_ref().map(|node| node.client());
    listeners.iter_mut().for_each(|listener| _ = listener.ok("PSUBSCRIBE *"));
    for line in ["PUBLISH news \"x\"*100000", "PUBLISH news last"] {
        assert_eq!(primary.client().ok(line), 1);
    }
    for listener in &mut listeners {
        assert_eq!(listener.read().items()[3].text().len(), 100_000);
        assert_eq!(listener.read().items()[3].text(), "last");
    }

    let mut listener = replica.client();
    listener.ok("SSUBSCRIBE b");
    assert_redirect(&other.client().run("SPUBLISH b lost"), "MOVED", SLOT_OF_B, primary);
    for message in ["first", "second"] {
        assert_eq!(primary.client().ok(&format!("SPUBLISH b {message}")), 0);
        assert_eq!(listener.read().items()[2].text(), message);
    }
    assert_eq!(cluster::info(other, "cluster_stats_messages_publishshard_received"), "");
}

#[test]
fn a_bad_message_drops_its_link_and_nothing_else() {
    let nodes = formed::<2>(2);
    let links = nodes[0].client().ok("CLUSTER LINKS").items().to_vec();
    let start = |length: u32, kind: u8| {
        [&b"RCmb"[..], &length.to_be_bytes(), &[0, 1, 0, 0, 0, kind]].concat()
    };
    let without_id = [start(2256, 0), vec![0; 2242]].concat();
    for bytes in
        [b"PING\r\n".to_vec(), start(20, 0), start(1 << 24, 0), start(u32::MAX, 4), without_id]
    {
        let mut stranger = Client::connect(nodes[0].bus_address());
        stranger.send_bytes(bytes);
        assert!(stranger.is_closed());
    }
    let after = nodes[0].client().ok("CLUSTER LINKS");
    let created = |links: &[ruddle_harness::Reply]| -> Vec<_> {
        links.iter().map(|link| link.field("create-time").unwrap().integer()).collect()
    };
    assert!(created(after.items()).starts_with(&created(&links)));
    assert_eq!(cluster::nodes(&nodes[0]).len(), 2);
    nodes[0].client().ok("SET b 1");
}

#[test]
fn a_link_to_a_node_that_reads_nothing_is_dropped_at_its_limit() {
    let [sender, stopped] = formed(2);
    configure([&sender], "cluster-link-sendbuf-limit 1mb");
    stopped.signal("STOP").unwrap();
    let mut client = sender.client();
    wait_until("the link is dropped", || {
        client.ok("PUBLISH news \"x\"*1000000");
        cluster::info(&sender, "total_cluster_links_buffer_limit_exceeded") != "0"
    });
    stopped.signal("CONT").unwrap();
    wait_for_agreement([&sender, &stopped]);
}

#[test]
fn a_node_that_one_forgets_is_forgotten_by_all() {
    let [first, second, leaver] = formed(2);
    let forget = format!("CLUSTER FORGET {}", id(&leaver));
    first.client().ok(&forget);
    wait_until("it is gone", || cluster::nodes(&second).len() == 2);
    second.client().ok(&forget);
    assert_eq!(cluster::nodes(&first).len(), 2);
}
