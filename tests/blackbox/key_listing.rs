//! Listing keys and members: whose names a user is shown, and the cursors of a scan.

use std::collections::BTreeSet;

use ruddle_harness::{Client, Process, Reply, cluster, request};

use crate::start;

fn texts(reply: &Reply) -> BTreeSet<String> {
    reply.items().iter().map(Reply::text).collect()
}

fn names<const N: usize>(names: [&str; N]) -> BTreeSet<String> {
    names.map(String::from).into()
}

/// Runs a scan to its end, with `between` before each later page. Returns the items and the largest cursor.
fn scan(
    client: &mut Client,
    command: &str,
    mut between: impl FnMut(&mut Client),
) -> (BTreeSet<String>, i64) {
    let (mut items, mut cursor, mut largest) = (BTreeSet::new(), 0, 0);
    loop {
        let page = client.ok(&format!("{command} {cursor} COUNT 3"));
        items.extend(texts(&page.items()[1]));
        cursor = page.items()[0].text().parse().unwrap();
        largest = largest.max(cursor);
        if cursor == 0 {
            return (items, largest);
        }
        between(client);
    }
}

fn user(server: &Process, name: &str, rules: &str) -> Client {
    let mut client = server.client();
    client.ok(&format!("ACL SETUSER {name} on nopass &* +@all -@admin {rules}"));
    client.ok(&format!("AUTH {name} any"));
    client
}

fn single_node_cluster() -> Process {
    let nodes = [start(&["--cluster-enabled", "yes"])];
    cluster::form(&nodes, 1);
    let [node] = nodes;
    node
}

#[test]
fn a_user_is_shown_only_the_keys_that_its_patterns_cover() {
    let server = start(&[]);
    let mut admin = server.client();
    admin.pipeline(&Vec::from_iter((0..3000).map(|n| request!["SET", format!("theirs:{n}"), "x"])));
    admin.ok("MSET app:1 x log:1 x shared:1 x");
    let mut client = user(&server, "app", "~app:* %W~log:* (+get %R~shared:*)");
    let own = names(["app:1", "log:1", "shared:1"]);

    assert_eq!(texts(&client.run("KEYS *")), own);
    assert_eq!(scan(&mut client, "SCAN", |_| {}).0, own);
    let drawn: BTreeSet<_> = (0..200).map(|_| client.run("RANDOMKEY").text()).collect();
    assert_eq!(drawn, own);
    assert_eq!(texts(&client.run("EVAL 'return redis.call(\"KEYS\", \"*\")' 0")), own);
    client.ok("MULTI");
    client.ok("SCAN 0 COUNT 100000");
    assert_eq!(texts(&client.run("EXEC").items()[0].items()[1]), own);

    assert!(user(&server, "nobody", "~none:*").run("RANDOMKEY").is_null());
    assert_eq!(user(&server, "lister", "(%R~*)").run("KEYS *").items().len(), 3003);
}

#[test]
fn a_slot_lists_only_the_keys_that_the_user_may_see() {
    let server = single_node_cluster();
    server.client().ok("MSET app:{b} x theirs:{b} x others:{b} x");
    let mut client = user(&server, "app", "~app:*");
    assert_eq!(texts(&client.run("CLUSTER GETKEYSINSLOT 3300 1")), names(["app:{b}"]));
    assert_eq!(texts(&client.run("CLUSTER GETKEYSINSLOT 3300 9")), names(["app:{b}"]));
    assert_eq!(client.run("RANDOMKEY").text(), "app:{b}");
}

#[test]
fn notifications_name_only_the_keys_that_the_subscriber_may_see() {
    let server = start(&["--notify-keyspace-events", "KEA"]);
    let (mut admin, mut watcher) = (server.client(), server.client());
    let mut client = user(&server, "app", "~app:*");
    watcher.ok("SUBSCRIBE __keyspace@0__:theirs");
    assert_eq!(admin.run("PUBSUB CHANNELS").items().len(), 1);
    assert_eq!(client.run("PUBSUB CHANNELS").items().len(), 0);

    client.ok("PSUBSCRIBE __key*");
    admin.ok("SET theirs x");
    admin.ok("SET app:1 x");
    assert_eq!(client.read().items()[2].text(), "__keyspace@0__:app:1");
    assert_eq!(client.read().items()[3].text(), "app:1");
    assert_eq!(watcher.read().items()[2].text(), "set");
}

#[test]
fn fields_are_named_only_to_a_subscriber_that_may_read_their_key() {
    let server = start(&["--notify-keyspace-events", "hSTIV"]);
    let (mut admin, mut watcher) = (server.client(), server.client());
    let mut client = user(&server, "app", "~app:* %W~log:*");
    for subject in
        ["@0__:theirs", "item@0__:theirs\nfield", "event@0__:hset|theirs", "item@0__:log:1\nf"]
    {
        watcher.call(&request!["SUBSCRIBE", format!("__subkeyspace{subject}")]);
    }
    assert_eq!(admin.run("PUBSUB CHANNELS").items().len(), 4);
    assert_eq!(client.run("PUBSUB CHANNELS").items().len(), 0);

    client.ok("PSUBSCRIBE *");
    for key in ["theirs", "log:1", "app:1"] {
        admin.ok(&format!("HSET {key} field x"));
    }
    for _ in 0..4 {
        let message = client.read().to_string();
        assert!(message.contains("app:1"), "{message}");
    }
}

/// For each kind of scan: its command, and how an item is added and removed.
const SCANS: [[&str; 3]; 4] = [
    ["SCAN", "SET # 1", "DEL #"],
    ["HSCAN hash", "HSET hash # 1", "HDEL hash #"],
    ["SSCAN set", "SADD set #", "SREM set #"],
    ["ZSCAN zset", "ZADD zset 1 #", "ZREM zset #"],
];

/// Names that are too long for a listpack.
fn item(number: usize) -> String {
    format!("item{number:070}")
}

fn for_items(client: &mut Client, template: &str, numbers: impl Iterator<Item = usize>) {
    let requests = numbers.map(|number| template.replace('#', &item(number)).parse().unwrap());
    client.pipeline(&Vec::from_iter(requests));
}

#[test]
fn a_small_table_gives_small_cursors() {
    for (server, slots) in [(start(&[]), 1), (single_node_cluster(), 16_384)] {
        let mut client = server.client();
        for [command, add, _] in SCANS {
            for_items(&mut client, add, 0..30);
            let tagged = (0..30).map(|n| request!["SET", format!("{{b}}{n}"), "x"]);
            client.pipeline(&Vec::from_iter(tagged));
            let (items, largest) = scan(&mut client, command, |_| {});
            assert!((0..30).all(|number| items.contains(&item(number))), "{command}");
            let limit = if command == "SCAN" { 64 * slots } else { 64 };
            assert!((1..limit).contains(&largest), "{command}: {largest}");
        }
    }
}

#[test]
fn a_scan_misses_nothing_while_the_table_grows_and_shrinks() {
    for server in [start(&[]), single_node_cluster()] {
        let mut client = server.client();
        for [command, add, remove] in SCANS {
            for_items(&mut client, add, 0..100);
            let mut changes = [add, remove].into_iter().cycle().take(6);
            let resize = |client: &mut Client| {
                changes.next().inspect(|change| for_items(client, change, 100..1500));
            };
            let (items, _) = scan(&mut client, command, resize);
            assert!((0..100).all(|number| items.contains(&item(number))), "{command}");
        }
    }
}
