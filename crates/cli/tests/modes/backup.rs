//! `--rdb`, `--cluster backup` and `--cluster call`.

use std::fs;
use std::path::Path;

use serde_json::json;

use crate::filled_cluster;
use crate::support::{Node, assert_has};

fn restore(file: &Path) -> Node {
    let folder = tempfile::tempdir().unwrap();
    fs::copy(file, folder.path().join("dump.rdb")).unwrap();
    let node = Node::with(&[("dir", folder.path().to_str().unwrap())]);
    ruddle_harness::wait_until("it has loaded", || node.client().run("PING") == "PONG");
    node
}

#[test]
fn a_dump_loads_however_it_was_sent() {
    let (server, folder) = (Node::with(&[("rdbcompression", "no")]), tempfile::tempdir().unwrap());
    let file = folder.path().join("backup.rdb");
    let mut client = server.client();
    client.ok(r#"MSET [[ key# "v"*1000 ]]*500"#);
    client.ok(
        r##"FUNCTION LOAD "#!lua name=l\nredis.register_function('f', function() return 7 end)""##,
    );
    for (diskless, flag, keys) in
        [("yes", "rdb", 500), ("no", "rdb", 500), ("yes", "functions-rdb", 0)]
    {
        client.ok(&format!("CONFIG SET repl-diskless-sync {diskless}"));
        let report = server.json(&format!("--{flag} {}", file.display()));
        assert_eq!(report[0]["bytes"], fs::metadata(&file).unwrap().len());
        let restored = restore(&file);
        assert_eq!((restored.key_count(), restored.client().run("FCALL f 0").integer()), (keys, 7));
    }
    fs::write(&file, server.program("--rdb -").output().unwrap().stdout).unwrap();
    assert_eq!(restore(&file).key_count(), 500);
}

#[test]
fn a_cluster_is_saved_whole_or_not_at_all() {
    let ([first, second, third], folder) = (filled_cluster(), tempfile::tempdir().unwrap());
    let path = folder.path().display();
    assert_has(&first.run(&format!("--rdb {path}/dump.rdb")).unwrap_err(), "only a part");
    first.run(&format!("-c --rdb {path}")).unwrap();
    let nodes: serde_json::Value =
        serde_json::from_slice(&fs::read(folder.path().join("nodes.json")).unwrap()).unwrap();
    let entry = nodes.as_array().unwrap().iter().find(|it| it["name"] == first.id).unwrap();
    assert_eq!((&entry["slots"][0][0], &entry["replicate"]), (&json!(0), &json!(null)));

    let backup = format!("--cluster backup {} {path}", second.address);
    assert_eq!(first.json(&backup).as_array().unwrap().len(), 3);
    let names = [&first, &second, &third]
        .map(|node| format!("redis-node-127.0.0.1-{}-{}.rdb", node.address.port(), node.id));
    let counts = || names.each_ref().map(|name| restore(&folder.path().join(name)).key_count());
    assert_eq!(counts(), [50, 30, 20]);

    first.client().ok("FLUSHALL");
    third.client().ok("ACL SETUSER default -sync");
    assert_has(&first.run(&backup).unwrap_err(), "NOPERM");
    assert_eq!((counts(), folder.path().read_dir().unwrap().count()), ([50, 30, 20], 4));
}

#[test]
fn a_call_reaches_every_node_and_fails_if_one_does() {
    let [first, second, third] = filled_cluster();
    let call = format!("--cluster call {}", first.address);
    let [a, b, c] = [&first, &second, &third].map(|node| node.address.to_string());
    assert_eq!(first.json(&format!("{call} dbsize")), json!({ &a: 50, &b: 30, &c: 20 }));
    assert_eq!(first.json(&format!("{call} dbsize --cluster-only-replicas")), json!({}));
    let text = first.run(&format!("{call} config set slowlog-log-slower-than -1")).unwrap();
    assert_has(&text, &format!("{b}: OK\n"));

    drop(third);
    let text = first.run(&format!("{call} dbsize")).unwrap_err();
    assert_has(&text, &format!("{b}: 30\n"));
    assert_has(&text, "failed on 1 of 3 nodes");
}
