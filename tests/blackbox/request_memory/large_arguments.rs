//! A large argument is held once, however many feeds carry it.

use ruddle_harness::{Client, Contents, Process, Request, Times, request, wait_until};

use super::peak_growth;
use crate::support::{MB, encoded, memory, with_each_io_threads};

const VALUE_BYTES: usize = 64 * MB;

/// Keeps the commands in the AOF, where a rewrite would replace them.
const WITH_AOF: [&str; 4] = ["--appendonly", "yes", "--auto-aof-rewrite-percentage", "0"];

/// Bytes in which a piece that is lost, repeated or out of place shows.
fn value(len: usize) -> Vec<u8> {
    let mut bytes = Vec::from_iter(0..251).repeat(len / 251 + 1);
    bytes.truncate(len);
    bytes
}

#[track_caller]
fn assert_held_once(case: &str, peak_bytes: usize) {
    let ratio = peak_bytes as f64 / VALUE_BYTES as f64;
    println!("{case}: {ratio:.2} times the value");
    assert!(ratio <= 1.2, "{case} peaks at {ratio:.2} times the value");
}

#[track_caller]
fn assert_stored(client: &mut Client, value: &[u8]) {
    assert!(client.run("GET k").as_bytes() == Some(value));
}

fn primary_and_replica() -> (Process, Process) {
    let flags = ["--repl-diskless-sync-delay", "0"];
    let primary = crate::start(&[&WITH_AOF[..], &flags].concat());
    let port = primary.address().port().to_string();
    let replica = crate::start(&[&WITH_AOF[..], &["--replicaof", "127.0.0.1", &port]].concat());
    await_replica(&primary, &replica);
    let mut client = replica.client();
    wait_until("the replica's AOF is written", || {
        client.info_number("aof_rewrites") > 0 && client.info_number("aof_rewrite_in_progress") == 0
    });
    (primary, replica)
}

fn await_replica(primary: &Process, replica: &Process) {
    let (mut primary, mut replica) = (primary.client(), replica.client());
    wait_until("the replica has caught up", || {
        replica.info("master_link_status") == "up"
            && replica.info("master_repl_offset") == primary.info("master_repl_offset")
    });
}

#[test]
fn a_set_peaks_at_the_size_of_its_value() {
    let value = value(VALUE_BYTES);
    with_each_io_threads(&["--slowlog-log-slower-than", "0"], |server| {
        let mut client = server.client();
        let set = || assert_eq!(client.call(&request!["SET", "k", &value]), "OK");
        assert_held_once("SET", peak_growth(server, set));
        assert_stored(&mut client, &value);
    });
}

#[test]
fn so_does_one_in_a_transaction_or_behind_a_blocked_command() {
    let value = value(VALUE_BYTES);
    let set = encoded(&request!["SET", "k", &value]);
    for (before, after) in [("MULTI\r\n", "EXEC\r\n"), ("BLPOP jobs 0\r\n", "PING\r\n")] {
        let server = crate::start(&[]);
        let (mut client, mut other) = (server.client(), server.client());
        let peak_bytes = peak_growth(&server, || {
            client.send_bytes([before.as_bytes(), &set, after.as_bytes()].concat());
            other.ok("RPUSH jobs a");
            (0..3).for_each(|_| assert!(!client.read().is_error()));
        });
        assert_held_once(before, peak_bytes);
        assert_stored(&mut client, &value);
    }
}

#[test]
fn a_published_message_is_held_once() {
    let server = crate::start(&["--client-output-buffer-limit", "pubsub 0 0 0"]);
    let mut subscribers = [server.client(), server.client()];
    subscribers.iter_mut().for_each(|subscriber| drop(subscriber.ok("SUBSCRIBE news")));
    let value = value(VALUE_BYTES);
    let publish = || assert_eq!(server.client().call(&request!["PUBLISH", "news", &value]), 2);
    assert_held_once("PUBLISH", peak_growth(&server, publish));
    assert!(subscribers.iter_mut().all(|it| it.read().items()[2].as_bytes() == Some(&value)));
}

#[test]
fn the_aof_and_a_replica_share_the_value() {
    let value = value(VALUE_BYTES);
    let (primary, replica) = primary_and_replica();
    let replica_before = memory(&replica, "VmRSS");
    let peak_bytes = peak_growth(&primary, || {
        // A relative time makes the server propagate other words than it was sent.
        assert_eq!(primary.client().call(&request!["SET", "k", &value, "EX", 1000]), "OK");
        await_replica(&primary, &replica);
    });
    assert!(peak_bytes < VALUE_BYTES * 3 / 2, "the primary peaks at {peak_bytes}");
    assert_held_once("the replica", memory(&replica, "VmHWM") - replica_before);
    assert_stored(&mut replica.client(), &value);
    assert_eq!(primary.client().info_number("sync_full"), 1);

    primary.client().ok("DEL k");
    wait_until("the backlog has let go of it", || memory(&primary, "VmRSS") < VALUE_BYTES);
}

#[test]
fn large_and_small_arguments_mix_in_every_feed() {
    let (mut primary, mut replica) = primary_and_replica();
    let sizes = [300_000, 1, 0, 262_144, 2 * MB, 262_143, 700_001];
    let pairs = |name: &str| -> Vec<Vec<u8>> {
        let pair = |len: &usize| [format!("{name}{len}").into_bytes(), value(*len)];
        sizes.iter().flat_map(pair).collect()
    };
    let script = "redis.call('SET', 'from-script', ARGV[1]) redis.call('INCR', 'n')";
    let requests: [Request; 11] = [
        request!["MSET"].with(pairs("a")),
        request!["MULTI"],
        request!["INCR", "n"],
        request!["RPUSH", "list"].with(pairs("b")),
        request!["SET", value(400_000), value(500_000), "PX", 9_000_000],
        request!["EXEC"],
        request!["XADD", "stream", "*"].with(pairs("c")),
        request!["EVAL", script, 0, value(MB)],
        request!["SET", "grown", value(MB)],
        request!["SETRANGE", "grown", 5, "changed after it was propagated"],
        request!["APPEND", "grown", value(MB)],
    ];
    let mut client = primary.client();
    assert!(client.pipeline(&requests).iter().all(|reply| !reply.is_error()));
    for len in sizes {
        assert!(client.run(&format!("GET a{len}")).as_bytes() == Some(&value(len)));
    }
    await_replica(&primary, &replica);
    let contents = |server: &Process| Contents::read(server.address(), Times::Exact).unwrap();
    let expected = contents(&primary);
    assert!(contents(&replica).difference(&expected).is_none());
    for server in [&mut replica, &mut primary] {
        server.restart(&WITH_AOF).unwrap();
        assert!(contents(server).difference(&expected).is_none());
    }
}

#[test]
fn loading_holds_the_value_once() {
    let value = value(VALUE_BYTES);
    for (file, flags) in [("the AOF", &WITH_AOF[..]), ("the RDB file", &["--rdbcompression", "no"])]
    {
        let mut server = crate::start(flags);
        let idle_bytes = memory(&server, "VmRSS");
        assert_eq!(server.client().call(&request!["SET", "k", &value]), "OK");
        if file == "the RDB file" {
            server.client().ok("SAVE");
        }
        server.restart(flags).unwrap();
        assert_stored(&mut server.client(), &value);
        assert_held_once(file, memory(&server, "VmHWM") - idle_bytes);
    }
}

#[test]
fn a_torn_transaction_with_large_arguments_is_set_aside_whole() {
    let set = |key: &str| encoded(&request!["SET", key, value(MB)]);
    let torn = [encoded(&request!["MULTI"]), set("lost"), set("lost too")].concat();
    for missing_bytes in [0, 1, 2, 1000] {
        let mut server = crate::start(&WITH_AOF);
        server.client().call(&request!["SET", "k", value(MB)]);
        server.kill();
        let files = std::fs::read_dir(server.folder().join("appendonlydir")).unwrap();
        let mut paths = files.map(|file| file.unwrap().path());
        let path = paths.find(|path| path.to_string_lossy().ends_with("incr.aof")).unwrap();
        let whole = std::fs::read(&path).unwrap();
        std::fs::write(&path, [&whole, &torn[..torn.len() - missing_bytes]].concat()).unwrap();

        server.restart(&WITH_AOF).unwrap();
        assert_stored(&mut server.client(), &value(MB));
        assert_eq!(server.client().run("DBSIZE"), 1);
        assert!(std::fs::read(&path).unwrap() == whole);
    }
}

#[test]
fn a_pipeline_of_large_arguments_runs_whole_however_it_is_cut_and_though_its_client_leaves() {
    const SIZES: [usize; 6] = [3, 30_000, 65_535, 65_536, 100_000, 600_000];
    with_each_io_threads(&[], |server| {
        let mut random = fastrand::Rng::with_seed(7);
        let values: Vec<_> =
            (0..40).map(|n| value(SIZES[random.usize(..SIZES.len())] + n)).collect();
        let pairs =
            values.chunks(2).map(|pair| encoded(&request!["RPUSH", "l", &pair[0], &pair[1]]));
        let (stream, mut client) = (pairs.collect::<Vec<_>>().concat(), server.client());
        let mut rest = &stream[..];
        while !rest.is_empty() {
            let piece;
            let len = 1 << random.usize(..19);
            (piece, rest) = rest.split_at(rest.len().min(len));
            client.send_bytes(piece);
        }
        client.socket().shutdown(std::net::Shutdown::Write).unwrap();
        (1..=20).for_each(|request| assert_eq!(client.read().integer(), 2 * request));
        let stored = server.client().run("LRANGE l 0 -1");
        assert!(stored.items().iter().map(|it| it.as_bytes().unwrap()).eq(&values));
    });
}
