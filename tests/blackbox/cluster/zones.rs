//! `availability-zone` on the bus.

use ruddle_harness::wait_until;

use super::{configure, formed};

#[test]
fn each_node_shows_the_zones_of_the_others() {
    let [first, second] = formed(2);
    for (setting, is_shown) in [("eu-1a", true), ("\"\"", false)] {
        configure([&first], &format!("availability-zone {setting}"));
        for request in ["CLUSTER SLOTS", "CLUSTER SHARDS"] {
            let shows = || second.client().ok(request).to_string().contains("eu-1a");
            wait_until("the zone has spread", || shows() == is_shown);
        }
    }
}
