//! `--scan`, `--prefixes` and `--delete-pattern`.

use std::io::{BufRead, BufReader, Read};
use std::process::Stdio;

use serde_json::json;

use crate::filled_cluster;
use crate::support::{Node, SLOT, assert_has, three_primaries};

#[test]
fn the_walks_cover_a_whole_cluster_or_fail() {
    let [first, second, third] = filled_cluster();
    assert_eq!(first.follow("--scan").lines().count(), 100);
    assert_eq!(third.run("--scan --json --pattern {c}7").unwrap(), "\"{c}7\"\n");
    assert_eq!(second.run("--scan --this-node").unwrap().lines().count(), 30);
    assert_has(&second.run("--bigkeys").unwrap(), "Sampled 100 keys");
    assert_eq!(second.json("--prefixes")["keys"], 100);
    assert_eq!(second.json("--delete-pattern *1? --yes")["deleted"], 30);
    assert_eq!([&first, &second, &third].map(Node::key_count), [40, 20, 10]);

    let walks = ["--scan", "--prefixes", "--memkeys", "--delete-pattern * --yes"];
    first.set_slot("MIGRATING", &second);
    for walk in walks {
        assert_has(&second.run(walk).unwrap_err(), "slots 3300 are being moved");
    }
    first.client().ok(&format!("CLUSTER SETSLOT {SLOT} STABLE"));
    let address = third.address.to_string();
    drop(third);
    for walk in walks {
        assert_has(&first.run(walk).unwrap_err(), &format!("Could not connect to {address}"));
    }
    assert_eq!(first.keys_in_slot(), 40);
}

#[test]
fn a_scan_fails_if_a_slot_moves_under_it() {
    let [first, second, _third] = three_primaries();
    // More than a pipe holds, so that the scan waits for us.
    first.client().ok(&format!("MSET [[ {{b}}#{} v ]]*100", "x".repeat(10_000)));
    let mut program = first.program("--scan");
    let mut scan = program.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut keys = BufReader::new(scan.stdout.take().unwrap());
    keys.read_line(&mut String::new()).unwrap();
    first.set_slot("MIGRATING", &second);
    keys.read_to_end(&mut Vec::new()).unwrap();
    let output = scan.wait_with_output().unwrap();
    assert!(!output.status.success());
    assert_has(&String::from_utf8_lossy(&output.stderr), "keys may have been missed");
}

#[test]
fn prefixes_add_up_to_the_memory_of_the_keys() {
    let server = Node::with(&[]);
    assert_eq!(server.run("--prefixes").unwrap(), "0 keys in 0 B\n");
    let mut client = server.client();
    client.ok("MSET [[ user:#:name n user:#:cart c job:# j ]]*300");
    client.ok(r#"SET "page:\x1b[2J" "x"*100000"#);
    let page = client.ok(r#"MEMORY USAGE "page:\x1b[2J""#).integer();

    let report = server.json("--prefixes");
    let rows = report["prefixes"].as_array().unwrap();
    let mut found: Vec<_> =
        rows.iter().map(|it| format!("{} {}", it["prefix"], it["keys"])).collect();
    found.sort();
    let expected = r#""job:*" 300,"page:*" 1,"user:*:*" 600,"user:*:cart" 300,"user:*:name" 300"#;
    assert_eq!(found.join(","), expected);
    let outermost = rows.iter().filter(|row| row["depth"] == 0);
    assert_eq!(report["bytes"], outermost.map(|row| row["bytes"].as_i64().unwrap()).sum::<i64>());
    assert_eq!(report["largest"][0], json!({ "key": "page:\x1b[2J", "bytes": page }));

    let text = server.run("--prefixes").unwrap();
    assert!(text.starts_with("901 keys in ") && !text.contains('\x1b'), "{text}");
}

#[test]
fn deleting_needs_consent_and_takes_keys_of_any_bytes() {
    let server = Node::with(&[]);
    let mut client = server.client();
    client.ok(r#"MSET kept 1 "old:a kept" 1 "old:\nkept" 1 "old:\x00\xff" 1 "old:'\"*" 1"#);
    client.ok("MSET [[ old:# # ]]*2000");
    assert_has(&server.run("--delete-pattern old:* --dry-run").unwrap(), "matches 2,004 keys");
    assert_has(&server.run("--delete-pattern old:*").unwrap_err(), "nothing was changed");
    assert!(!server.succeeds_on("--delete-pattern old:*", "no"));
    assert_has(&server.run("-n 1 --delete-pattern * --yes").unwrap(), "matches 0 keys");
    assert_eq!(server.key_count(), 2005);

    let report = server.json(r#"--quoted-input --delete-pattern "*\x00*" --yes"#);
    assert_eq!(report, json!({ "matched": 1, "deleted": 1, "examples": ["old:\0\u{ff}"] }));
    assert!(server.succeeds_on("--delete-pattern old:*", "yes"));
    assert_eq!(server.run("--scan").unwrap(), "kept\n");

    client.ok("ACL SETUSER reader on nopass ~* +@all -@write");
    let refusal = server.run("--user reader --delete-pattern * --yes").unwrap_err();
    assert_has(&refusal, "Stopped after deleting 0 keys: NOPERM");
}
