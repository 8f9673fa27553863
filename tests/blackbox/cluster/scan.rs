//! CLUSTERSCAN over several nodes.

use std::collections::BTreeSet;

use ruddle_harness::{Process, Reply};

use super::{SLOT_OF_B, assert_redirect, formed, set_slot};
use crate::support::assert_error;

/// Sends a request to the node that serves it.
fn routed(nodes: &[Process], request: &str) -> Reply {
    let mut replies = nodes.iter().map(|node| node.client().run(request));
    replies.find(|reply| !reply.is_error()).expect("a node serves it")
}

#[test]
fn a_scan_that_follows_its_cursor_finds_every_key_once() {
    let nodes = formed::<2>(2);
    let keys: BTreeSet<_> = (0..40).flat_map(|n| [format!("k{n}"), format!("{{b}}{n}")]).collect();
    keys.iter().for_each(|key| _ = routed(&nodes, &format!("SET {key} 1")));
    for (options, prefix) in [("", ""), ("MATCH {b}*", "{b}"), ("MATCH k*", "k")] {
        let (mut cursor, mut found) = ("0".to_owned(), Vec::new());
        loop {
            let page = routed(&nodes, &format!("CLUSTERSCAN {cursor} COUNT 5 {options}"));
            assert!(page.items()[1].items().len() < 40);
            found.extend(page.items()[1].items().iter().map(Reply::text));
            cursor = page.items()[0].text();
            if cursor == "0" {
                break;
            }
        }
        found.sort();
        assert!(found.iter().eq(keys.iter().filter(|key| key.starts_with(prefix))), "{found:?}");
    }
}

#[test]
fn a_scan_is_routed_as_a_read_and_waits_for_an_open_slot() {
    let [source, target, replica] = formed(2);
    let request = "CLUSTERSCAN 0-{b}-0";
    assert_redirect(&target.client().run(request), "MOVED", SLOT_OF_B, &source);
    assert_redirect(&replica.client().run(request), "MOVED", SLOT_OF_B, &source);
    source.client().ok("SET b 1");
    set_slot(&target, "IMPORTING", &source);
    set_slot(&source, "MIGRATING", &target);
    let page = source.client().ok("CLUSTERSCAN 0-{06S}-0");
    assert!(page.items()[1].items().is_empty());
    assert_error(
        &source.client().run(&format!("CLUSTERSCAN {}", page.items()[0].text())),
        "TRYAGAIN",
    );
}

#[test]
fn a_scan_shows_only_the_keys_of_its_user() {
    let [node] = formed(1);
    let mut client = node.client();
    for request in
        ["MSET {b}mine 1 {b}other 1", "ACL SETUSER u on nopass ~*mine +@read", "AUTH u x"]
    {
        client.ok(request);
    }
    let page = client.ok("CLUSTERSCAN 0-{b}-0");
    assert_eq!(page.items()[1].items().iter().map(Reply::text).collect::<Vec<_>>(), ["{b}mine"]);
}
