//! Atomic slot migration with a scripted other end.

use std::io::{BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use ruddle_harness::cluster::{self, id};
use ruddle_harness::{Client, Process, Reply, wait_until};

use super::migration::{await_state, import, status, stores_keys};
use super::{configure, formed};

/// Answers the requests that open a channel.
fn accept(listener: &TcpListener, replies: &[&str]) -> TcpStream {
    let mut stream = listener.accept().unwrap().0;
    let mut requests = BufReader::new(stream.try_clone().unwrap());
    for reply in replies {
        Reply::read(&mut requests).unwrap();
        write!(stream, "{reply}\r\n").unwrap();
    }
    stream
}

fn encode(line: &str) -> String {
    let words = line.split(' ').map(|word| format!("${}\r\n{word}\r\n", word.len()));
    format!("*{}\r\n{}", line.split(' ').count(), words.collect::<String>())
}

/// Has `target` take the listener for the client port of `source`.
fn stand_in_for(source: &Process, target: &Process) -> TcpListener {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    configure([source], &format!("cluster-announce-port {port}"));
    wait_until("the port is known", || {
        target.client().ok("CLUSTER NODES").text().contains(&format!(":{port}@"))
    });
    listener
}

#[test]
fn keys_expire_only_once_they_have_been_imported() {
    let [source, target] = &formed(2);
    let listener = stand_in_for(source, target);
    import(target);
    let mut main = accept(&listener, &["+OK", "+OK", "+RDBCHANNELSYNCSLOTS"]);
    let mut snapshot = accept(&listener, &["+OK", "+SLOTSSNAPSHOT"]);
    let keys = ["SET b 1 PXAT 1", "SET {b}2 1 PXAT 1", "CLUSTER SYNCSLOTS SNAPSHOT-EOF"];
    snapshot.write_all(keys.map(encode).concat().as_bytes()).unwrap();
    await_state(target, "wait-stream-eof");
    let mut client = target.client();
    client.ok("SET a own PX 1");
    wait_until("a sweep has passed", || client.info_number("expired_keys") > 0);
    assert!(client.info("db0").starts_with("keys=2,"));

    main.write_all(["PERSIST b", "CLUSTER SYNCSLOTS STREAM-EOF"].map(encode).concat().as_bytes())
        .unwrap();
    await_state(target, "completed");
    wait_until("the other has expired", || client.info_number("expired_keys") == 2);
    assert_eq!(client.ok("GET b"), "1");
}

#[test]
fn a_source_can_write_to_its_slots_and_do_nothing_else() {
    let [source, target] = &formed(2);
    let listener = stand_in_for(source, target);
    let mut client = target.client();
    client.ok("SET a own");
    for (data, error) in [
        (encode("DEL a"), "no write to the slots"),
        (encode("RENAME b a"), "no write to the slots"),
        (encode("FLUSHALL"), "no write to the slots"),
        (encode("SELECT 1"), "no write to the slots"),
        (encode("CLUSTER SYNCSLOTS STREAM-EOF"), "no write to the slots"),
        (encode("SET b"), "unknown here"),
        (encode("LPUSH b x"), "WRONGTYPE"),
        (encode("RESTORE {b}2 0 garbage"), "checksum"),
        ("*1\r\n$-7\r\n".into(), "damaged"),
        ("hello\r\n".into(), "damaged"),
        ("*3\r\n$3\r\nSET\r\n$1\r\nb\r\n$99999999999999\r\nx".into(), ""),
    ] {
        import(target);
        let _main = accept(&listener, &["+OK", "+OK", "+RDBCHANNELSYNCSLOTS"]);
        let mut snapshot = accept(&listener, &["+OK", "\n+SLOTSSNAPSHOT"]);
        write!(snapshot, "{}{data}", encode("SET b 1")).unwrap();
        drop(snapshot);
        wait_until("it gives up", || !status(target, "last_error").is_empty());
        assert!(status(target, "last_error").contains(error), "{}", status(target, "last_error"));
        client.ok("CLUSTER MIGRATION CANCEL ALL");
        wait_until("only its own key is left", || client.info("db0").starts_with("keys=1,"));
    }
    assert_eq!(client.ok("GET a"), "own");
}

#[test]
fn a_target_that_runs_a_busy_script_stops_reading_the_snapshot() {
    let [source, target] = &formed(2);
    let listener = stand_in_for(source, target);
    configure([target], "busy-reply-threshold 1");
    import(target);
    let _main = accept(&listener, &["+OK", "+OK", "+RDBCHANNELSYNCSLOTS"]);
    let mut snapshot = accept(&listener, &["+OK", "+SLOTSSNAPSHOT"]);
    await_state(target, "accumulate-buffer");
    let (mut busy, mut client) = (target.client(), target.client());
    busy.send(r#"EVAL "while true do end" 0"#);
    wait_until("it is busy", || client.run("PING").is_error());
    let write = encode(&format!("SET b {}", "x".repeat(1 << 20)));
    snapshot.set_write_timeout(Some(Duration::from_millis(300))).unwrap();
    _ = (0..64).try_for_each(|_| snapshot.write_all(write.as_bytes()));
    client.ok("SCRIPT KILL");
    assert!(busy.read().is_error());
    assert!(client.info_number("mem_cluster_slot_migration_input_buffer_peak") < 16 << 20);
}

#[test]
fn a_target_serves_no_read_before_the_source_has_yielded() {
    let [source, target] = &formed(2);
    let listener = stand_in_for(source, target);
    configure([target], "cluster-slot-migration-write-pause-timeout 600000");
    configure([source, target], "cluster-node-timeout 600000");
    import(target);
    let mut main = accept(&listener, &["+OK", "+OK", "+RDBCHANNELSYNCSLOTS"]);
    let mut snapshot = accept(&listener, &["+OK", "+SLOTSSNAPSHOT"]);
    let keys = ["SET b 1", "CLUSTER SYNCSLOTS SNAPSHOT-EOF"];
    snapshot.write_all(keys.map(encode).concat().as_bytes()).unwrap();
    source.signal("STOP").unwrap();
    main.write_all(encode("CLUSTER SYNCSLOTS STREAM-EOF").as_bytes()).unwrap();
    await_state(target, "takeover");
    let (mut reader, mut client) = (target.client(), target.client());
    reader.send("GET b");
    wait_until("the read waits", || client.info_number("blocked_clients") == 1);
    assert!(client.ok("GET a").is_null());
    configure([target], "cluster-slot-migration-write-pause-timeout 1");
    assert!(reader.read().text().starts_with("TRYAGAIN"));
    source.signal("CONT").unwrap();
    await_state(target, "completed");
    assert_eq!(reader.ok("GET b"), "1");
}

/// Plays a target up to `STREAM-EOF`, and returns its main channel.
fn reach_handoff(source: &Process, target_id: &str) -> Client {
    let ([mut main, mut snapshot], task) = ([source.client(), source.client()], "7".repeat(40));
    main.ok("CLUSTER SYNCSLOTS CONF CAPA ruddle");
    main.ok(&format!("CLUSTER SYNCSLOTS CONF NODE-ID {target_id}"));
    main.ok(&format!("CLUSTER SYNCSLOTS SYNC {task} 3300 3300"));
    snapshot.ok("CLUSTER SYNCSLOTS CONF CAPA ruddle");
    snapshot.ok(&format!("CLUSTER SYNCSLOTS RDBCHANNEL {task}"));
    while !snapshot.read().to_string().contains("SNAPSHOT-EOF") {}
    source.client().ok("SET c elsewhere");
    source.client().ok("INCR b");
    assert_eq!(main.read().to_string(), r#"["INCR", "b"]"#);
    main.send("CLUSTER SYNCSLOTS ACK wait-stream-eof 0");
    assert!(main.read().to_string().contains("STREAM-EOF"));
    main
}

#[test]
fn a_source_whose_target_leaves_in_the_handoff_outbids_it_and_resumes() {
    let [source, target] = &formed(2);
    let main = reach_handoff(source, &id(target));
    let mut writer = source.client();
    writer.send("INCR b");
    assert_eq!(source.client().info("paused_actions"), "write");
    assert_eq!(source.client().ok("CLUSTER MIGRATION CANCEL ALL"), 0);
    drop(main);
    assert_eq!(writer.read(), 2);
    assert_eq!(status(source, "state"), "failed");
    assert!(cluster::info(source, "cluster_my_epoch").parse::<u64>().unwrap() > 1000);
}

#[test]
fn a_source_that_cannot_learn_the_outcome_refuses_those_slots_alone() {
    let [source, target] = &formed(2);
    configure(
        [source],
        "cluster-slot-migration-write-pause-timeout 100 cluster-node-timeout 600000",
    );
    let target_id = id(target);
    target.signal("STOP").unwrap();
    let _main = reach_handoff(source, &target_id);
    let mut client = source.client();
    client.ok("SET c again");
    assert!(client.run("INCR b").text().starts_with("TRYAGAIN"));
    target.signal("CONT").unwrap();
    await_state(source, "failed");
    assert_eq!(client.ok("INCR b"), 2);
    assert!(!stores_keys(target));
}
