//! Aggregations beyond one reply: cursors, limits, permissions, clusters, and what is saved of
//! suggestions and dictionaries.

use std::collections::BTreeMap;
use std::fs;

use ruddle_harness::{Client, Process, Reply, cluster, request, wait_until};

use crate::support::assert_error;
use crate::{binary, start};

const CREATE: &str = "FT.CREATE shop PREFIX 1 item: SCHEMA n NUMERIC kind TAG text TEXT \
    v VECTOR FLAT 6 TYPE FLOAT32 DIM 1 DISTANCE_METRIC L2";

fn item(n: usize) -> ruddle_harness::Request {
    let (kind, text) = (format!("k{}", n * n % 7), format!("common word{}", n % 13));
    let vector = (n as f32).to_le_bytes();
    request!["HSET", format!("item:{n}"), "n", n, "kind", kind, "text", text, "v", &vector[..]]
}

fn shop(items: usize) -> (Process, Client) {
    let server = start(&[]);
    let mut client = server.client();
    client.ok(CREATE);
    client.pipeline(&Vec::from_iter((0..items).map(item)));
    (server, client)
}

/// The values of each row of a RESP2 reply.
fn rows(reply: &Reply) -> Vec<Vec<String>> {
    let values = |row: &Reply| row.items().iter().skip(1).step_by(2).map(Reply::text).collect();
    reply.items()[1..].iter().map(values).collect()
}

/// The rows of a cursor's first reply and of all that follow it.
fn drain(client: &mut Client, mut reply: Reply) -> Vec<Vec<String>> {
    let mut all = Vec::new();
    loop {
        all.extend(rows(&reply.items()[0]));
        match reply.items()[1].integer() {
            0 => return all,
            id => reply = client.ok(&format!("FT.CURSOR READ shop {id}")),
        }
    }
}

fn open_cursor(client: &mut Client, options: &str) -> i64 {
    client.ok(&format!("FT.AGGREGATE shop * LOAD 1 @n WITHCURSOR COUNT 1 {options}")).items()[1]
        .integer()
}

#[test]
fn groups_are_those_of_a_scan() {
    let (_server, mut client) = shop(500);
    let mut groups: BTreeMap<usize, Vec<usize>> = BTreeMap::new();
    (40..500).filter(|n| n % 3 != 0).for_each(|n| groups.entry(n * n % 7).or_default().push(n));
    let expected = groups.iter().map(|(kind, all)| {
        let figures = [all.len(), all.iter().sum(), all[0], all[(all.len() - 1) / 2]];
        [format!("k{kind}")].into_iter().chain(figures.map(|it| it.to_string())).collect()
    });
    let reply = client.ok("FT.AGGREGATE shop '@n:[40 +inf]' LOAD 1 @n FILTER '@n % 3' \
        GROUPBY 1 @kind REDUCE COUNT 0 REDUCE SUM 1 @n REDUCE MIN 1 @n REDUCE QUANTILE 2 @n 0.5 \
        SORTBY 1 @kind");
    assert_eq!(rows(&reply), expected.collect::<Vec<Vec<_>>>());
}

#[test]
fn a_limit_leaves_the_total_whole() {
    let (_server, mut client) = shop(50);
    for (steps, total) in [("LOAD 1 @n", 50), ("WITHCOUNT LOAD 1 @n FILTER @n>9", 40)] {
        let reply = client.ok(&format!("FT.AGGREGATE shop * {steps} LIMIT 1 2"));
        assert_eq!((reply.items()[0].integer(), rows(&reply).len()), (total, 2));
    }
}

#[test]
fn a_cursor_gives_the_rows_of_one_reply() {
    let (_server, mut client) = shop(100);
    for steps in ["LOAD 1 @n FILTER '@n % 3'", "SORTBY 2 @n DESC MAX 90", "GROUPBY 1 @text"] {
        let whole = rows(&client.ok(&format!("FT.AGGREGATE shop * {steps}")));
        let first = client.ok(&format!("FT.AGGREGATE shop * {steps} WITHCURSOR COUNT 6"));
        assert_eq!(rows(&first.items()[0]).len(), 6);
        assert_eq!(drain(&mut client, first), whole, "{steps}");
    }
    assert_eq!(client.info("search_global_total_user"), "0");
}

#[test]
fn a_cursor_skips_a_deleted_document_and_the_one_that_takes_its_id() {
    let (_server, mut client) = shop(4);
    let first = client.ok("FT.AGGREGATE shop * LOAD 1 @n WITHCURSOR COUNT 1");
    client.ok("DEL item:2");
    client.call(&item(77));
    assert_eq!(drain(&mut client, first), [["0"], ["1"], ["3"]]);
}

#[test]
fn cursors_are_limited_counted_and_closed() {
    let (_server, mut client) = shop(2000);
    client.ok("CONFIG SET search-index-cursor-limit 2");
    let used = |client: &mut Client| client.info_number("search_used_memory_cursors");
    let [first, second] = ["", "SORTBY 1 @n MAX 2000"].map(|it| open_cursor(&mut client, it));
    assert!(used(&mut client) > 2000 * 32);
    assert!(client.ok("INFO search").text().contains("search_global_total_user:2"));
    assert_error(&client.run("FT.AGGREGATE shop * WITHCURSOR"), "SEARCH_LIMIT_OVER");

    client.ok("FT.CREATE other PREFIX 1 other: SCHEMA n NUMERIC");
    assert_error(&client.run(&format!("FT.CURSOR READ other {first}")), "Cursor not found");
    client.ok(&format!("FT.CURSOR DEL shop {first}"));
    assert_error(&client.run(&format!("FT.CURSOR READ shop {first}")), "Cursor not found");

    open_cursor(&mut client, "MAXIDLE 1");
    wait_until("the idle one is closed", || client.info("search_global_total_user") == "1");
    client.ok("FT.DROPINDEX shop");
    assert_eq!(used(&mut client), 0);
    client.ok(CREATE);
    assert_error(&client.run(&format!("FT.CURSOR READ shop {second}")), "Cursor not found");
}

#[test]
fn work_without_end_is_stopped_by_the_timeout() {
    let (_server, mut client) = shop(1);
    let list = Vec::from_iter((0..1000).map(|n| n.to_string())).join(",");
    let lists = ["a", "b", "c", "d"].map(|name| format!("APPLY 'split(\"{list}\")' AS {name}"));
    let request =
        format!("FT.AGGREGATE shop * {} GROUPBY 4 @a @b @c @d TIMEOUT 5", lists.join(" "));
    assert_error(&client.run(&request), "SEARCH_TIMEOUT");
}

#[test]
fn a_request_past_a_limit_is_refused() {
    let (_server, mut client) = shop(1);
    for steps in [
        format!("APPLY {}1{} AS x", "(".repeat(100_000), ")".repeat(100_000)),
        "[[ APPLY 1 AS x# ]]*1025".into(),
        "[[ GROUPBY 0 ]]*33".into(),
        "LOAD 10000 [[ @f# ]]*10000".into(),
    ] {
        assert_error(&client.run(&format!("FT.AGGREGATE shop * {steps}")), "SEARCH_LIMIT_OVER");
    }
}

#[test]
fn a_user_who_may_not_read_every_document_learns_nothing() {
    let (_server, mut client) = shop(5);
    let id = open_cursor(&mut client, "");
    client.ok("FT.SUGADD words secret 1");
    client.ok("ACL SETUSER guest on nopass +@all ~item:1 %W~*");
    client.ok("AUTH guest any");
    for line in [
        "FT.AGGREGATE shop * GROUPBY 0 REDUCE COUNT 0",
        "FT.PROFILE shop AGGREGATE QUERY *",
        "FT.HYBRID shop SEARCH common VSIM @v $q PARAMS 2 q AAAA",
        &format!("FT.CURSOR READ shop {id}"),
        &format!("FT.CURSOR DEL shop {id}"),
        "FT.SPELLCHECK shop comon",
        "FT.MGET shop item:2",
        "FT.GET shop item:2",
        "FT.SUGGET words s",
    ] {
        assert_error(&client.run(line), "NOPERM");
    }
}

#[test]
fn a_cluster_answers_as_one_server_or_not_at_all() {
    let (_server, mut alone) = shop(200);
    let mut nodes: [Process; 2] = std::array::from_fn(|_| start(&["--cluster-enabled", "yes"]));
    cluster::form(&nodes, 2);
    let (mut client, mut router) = (nodes[0].client(), cluster::Router::new(nodes[0].address()));
    client.ok(CREATE);
    (0..200).for_each(|n| assert_eq!(router.call(&item(n)), 4));
    for client in [&mut client, &mut alone] {
        assert_eq!(client.ok("FT.DICTADD slang wurd1 wurd2"), 2);
    }
    assert_eq!(nodes[1].client().ok("FT.DICTDUMP slang"), alone.ok("FT.DICTDUMP slang"));

    let near_9 = r#"PARAMS 2 q "\x66\x66\x12\x41""#;
    let lines = [
        "FT.AGGREGATE shop * GROUPBY 1 @kind REDUCE COUNT 0 REDUCE AVG 1 @n REDUCE STDDEV 1 @n \
         REDUCE QUANTILE 2 @n 0.9 REDUCE COUNT_DISTINCT 1 @text REDUCE FIRST_VALUE 4 @text BY @n DESC \
         SORTBY 1 @kind",
        "FT.AGGREGATE shop word3 LOAD 2 @__key @kind SORTBY 2 @n DESC LIMIT 3 5",
        "FT.AGGREGATE shop * SORTBY 1 @n MAX 50 GROUPBY 0 REDUCE COUNT_DISTINCT 1 @text",
        "FT.AGGREGATE shop * LIMIT 0 0",
        "FT.AGGREGATE shop * LIMIT 5 2",
        &format!(
            "FT.AGGREGATE shop '*=>[KNN 5 @v $q]' GROUPBY 0 REDUCE SUM 1 @n {near_9} DIALECT 2"
        ),
        "FT.SPELLCHECK shop 'wurd3 common' TERMS INCLUDE slang",
        "FT.MGET shop item:1 item:2 item:3 item:4 absent",
    ];
    lines.iter().for_each(|line| assert_eq!(client.ok(line), alone.ok(line), "{line}"));
    let hybrid =
        format!("FT.HYBRID shop SEARCH '@n:[150 150]' VSIM @v $q SORTBY 1 @__key {near_9}");
    assert_eq!(client.ok(&hybrid).items()[..4], alone.ok(&hybrid).items()[..4]);
    let first = client.ok("FT.AGGREGATE shop * LOAD 1 @n WITHCURSOR COUNT 30");
    let mut all =
        Vec::from_iter(drain(&mut client, first).iter().map(|row| row[0].parse::<u32>().unwrap()));
    all.sort_unstable();
    assert_eq!(all, Vec::from_iter(0..200));

    nodes[1].client().send("SHUTDOWN NOSAVE");
    nodes[1].wait().unwrap();
    for line in [lines[0], lines[6], &hybrid] {
        assert!(client.run(line).is_error(), "{line}");
    }
}

fn add_words(client: &mut Client, round: u32) {
    let add = |n| request!["FT.SUGADD", "words", format!("Word {round}-{n}"), n, "PAYLOAD", n];
    client.pipeline(&Vec::from_iter((1..1500).map(add)));
    client.ok("FT.SUGADD words \"Word 1-7\" 0.5 INCR");
    client.ok(&format!("FT.SUGDEL words \"Word {round}-9\""));
    client.ok(&format!("FT.DICTADD slang [[ Word{round}-# ]]*100"));
    client.ok(&format!("FT.DICTDEL slang Word{round}-9"));
}

fn words(server: &Process) -> [Reply; 2] {
    ["FT.SUGGET words w WITHSCORES WITHPAYLOADS MAX 9999", "FT.DICTDUMP slang"]
        .map(|line| server.client().ok(line))
}

#[test]
fn suggestions_and_dictionaries_come_back_from_each_kind_of_aof() {
    for preamble in ["yes", "no"] {
        let flags =
            ["--appendonly", "yes", "--appendfsync", "no", "--aof-use-rdb-preamble", preamble];
        let mut server = start(&flags);
        let mut client = server.client();
        add_words(&mut client, 1);
        client.ok("BGREWRITEAOF");
        add_words(&mut client, 2);
        wait_until("the rewrite ends", || client.info("aof_rewrite_in_progress") == "0");
        let before = words(&server);
        client.send("SHUTDOWN NOSAVE");
        server.wait().unwrap();
        server.restart(&flags).unwrap();
        assert_eq!(words(&server), before);
    }
}

#[test]
fn a_replica_and_a_save_have_suggestions_and_dictionaries() {
    let primary = start(&["--repl-diskless-sync-delay", "0"]);
    let mut client = primary.client();
    add_words(&mut client, 1);
    let at_cut = words(&primary);
    let writes = ["BGSAVE", "FT.SUGADD words wobble 1", "FT.DICTADD slang wobble"];
    client.pipeline(&writes.map(|write| write.parse().unwrap()));
    wait_until("the save ends", || client.info("rdb_bgsave_in_progress") == "0");
    let folder = tempfile::tempdir().unwrap();
    fs::copy(primary.folder().join("dump.rdb"), folder.path().join("dump.rdb")).unwrap();
    assert_eq!(words(&Process::start_in(folder, binary(), &[]).unwrap()), at_cut);

    let replica = start(&["--replicaof", "127.0.0.1", &primary.address().port().to_string()]);
    wait_until("the replica is online", || client.ok("WAIT 1 10") == 1);
    add_words(&mut client, 2);
    wait_until("it has caught up", || client.ok("WAIT 1 10") == 1);
    assert_eq!(words(&replica), words(&primary));
}

#[test]
fn lists_that_multiply_are_refused_and_a_plain_list_is_not() {
    let (_server, mut client) = shop(300);
    client.ok("CONFIG SET search-timeout 0");
    client.call(&request!["HSET", "item:0", "long", "x".repeat(1 << 20)]);
    let round = "APPLY \"split('0,1,2,3,4,5,6,7,8,9')\" AS k GROUPBY 1 @k REDUCE FIRST_VALUE 1 @l AS l \
        GROUPBY 0 REDUCE RANDOM_SAMPLE 2 @l 10 AS l ";
    let nest = |field, rounds| {
        format!("FT.AGGREGATE shop '@n:[0 0]' LOAD 3 @{field} AS l {}", round.repeat(rounds))
    };
    let nested = client.ok(&nest("n", 2));
    assert_eq!(nested.items()[1].items()[1].items()[9].items().len(), 10);
    for request in [nest("n", 16), nest("long", 3)] {
        assert_error(&client.run(&request), "SEARCH_LIMIT_OVER The nested");
    }

    // The strings of a plain list are past the limit here, and count for nothing.
    let long = "x".repeat(1 << 20);
    let sample = format!(
        "FT.AGGREGATE shop * APPLY \"'{}'\" AS s GROUPBY 0 REDUCE RANDOM_SAMPLE 2 @s 300 AS l \
         GROUPBY 0 REDUCE COUNT 0",
        &long[..1_000_000]
    );
    assert_eq!(rows(&client.ok(&sample)), [["1"]]);
}
