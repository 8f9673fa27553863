//! Limits on output hold inside a command, a transaction and a script.

use ruddle_harness::{Process, request};

use super::{LIMIT, assert_within_limit, cap_growth, send_regardless};
use crate::support::{MB, assert_error, encoded, wait_for_field};

const OUTPUT_CUTS: &str = "client_output_buffer_limit_disconnections";

/// A server with a list, a set, a hash and two strings, of which `shared` is sent by reference.
fn filled(flags: &[&str]) -> Process {
    let server = crate::start(flags);
    let mut client = server.client();
    for _ in 0..100 {
        client.call(&request!["RPUSH", "list", vec![b'l'; 10_000]]);
    }
    client.call(&request!["SADD", "set", vec![b's'; 10_000]]);
    client.call(&request!["HSET", "hash", "f", vec![b'h'; MB]]);
    client.call(&request!["SET", "copied", vec![b'c'; 16_000]]);
    client.call(&request!["SET", "shared", vec![b's'; MB]]);
    server
}

fn limited(flags: &[&str]) -> Process {
    filled(&[&["--client-output-buffer-limit", &format!("normal {LIMIT} 0 0")], flags].concat())
}

fn eval(script: &str) -> Vec<u8> {
    encoded(&request!["EVAL", script, 0])
}

/// Requests whose replies take gigabytes.
fn greedy_requests() -> [(&'static str, Vec<u8>); 5] {
    let transaction = format!("MULTI\r\n{}EXEC\r\n", "LRANGE list 0 -1\r\n".repeat(2000));
    let doubling = "local t = redis.call('GET', 'copied') for _ = 1, 40 do t = {t, t} end return t";
    [
        ("EXEC", transaction.into()),
        ("MGET", encoded(&request!["MGET"].with(vec!["copied"; 100_000]))),
        ("HMGET", encoded(&request!["HMGET", "hash"].with(vec!["f"; 2000]))),
        ("SRANDMEMBER", b"SRANDMEMBER set -80000000\r\n".into()),
        ("a script's result", eval(doubling)),
    ]
}

#[test]
fn the_hard_limit_holds_inside_a_command() {
    for (case, bytes) in greedy_requests() {
        let server = limited(&[]);
        assert_within_limit(&server, case, || {
            let greedy = server.client();
            send_regardless(&greedy, bytes);
            wait_for_field(&mut server.client(), OUTPUT_CUTS, 1);
        });
    }
}

#[test]
fn maxmemory_clients_holds_inside_a_command() {
    for (case, bytes) in greedy_requests() {
        let server = filled(&["--maxmemory-clients", LIMIT]);
        assert_within_limit(&server, case, || {
            let greedy = server.client();
            send_regardless(&greedy, bytes);
            wait_for_field(&mut server.client(), "evicted_clients", 1);
        });
    }
}

#[test]
fn without_a_limit_a_reply_that_cannot_be_allocated_costs_its_client() {
    for (case, bytes) in greedy_requests() {
        let server = filled(&[]);
        let (greedy, mut other) = (server.client(), server.client());
        cap_growth(&server, 150 * MB);
        send_regardless(&greedy, bytes);
        wait_for_field(&mut other, OUTPUT_CUTS, 1);
        assert!(server.log().contains("its output cannot be allocated"), "{case}");
        assert_eq!(other.run("LRANGE list 0 -1").items().len(), 100);
    }
}

#[test]
fn keys_and_scan_stop_at_the_limit() {
    let server = crate::start(&["--client-output-buffer-limit", "normal 1mb 0 0"]);
    let mut client = server.client();
    for number in 0..400 {
        client.call(&request!["SET", format!("{number}{}", "k".repeat(60_000)), 1]);
    }
    let peak_bytes = super::peak_growth(&server, || {
        for line in ["KEYS *", "SCAN 0 COUNT 1000"] {
            let mut greedy = server.client();
            greedy.send(line);
            assert!(greedy.is_closed());
        }
    });
    assert!(peak_bytes < 8 * MB, "{peak_bytes}");
}

#[test]
fn a_dropped_clients_transaction_and_script_run_and_propagate_whole() {
    let mut server = limited(&["--appendonly", "yes"]);
    let steps = "LRANGE list 0 -1\r\nINCR steps\r\n".repeat(100);
    let script =
        "EVAL \"redis.call('INCR', 'steps') return redis.call('LRANGE', 'list', 0, -1)\" 0";
    let mut greedy = server.client();
    greedy.send_bytes(format!("MULTI\r\n{steps}{script}\r\nEXEC\r\nINCR steps\r\n"));
    wait_for_field(&mut server.client(), OUTPUT_CUTS, 1);
    assert_eq!(server.client().run("GET steps"), "101");
    server.restart(&["--appendonly", "yes"]).unwrap();
    assert_eq!(server.client().run("GET steps"), "101");
}

#[test]
fn the_limit_follows_changes_within_a_pipeline() {
    let wide = format!("MGET{}\r\n", " shared".repeat(3));
    let cases = [
        ("normal 1mb 0 0", "CONFIG SET client-output-buffer-limit 'normal 0 0 0'\r\n", 1),
        ("pubsub 1mb 0 0", "SUBSCRIBE news\r\nUNSUBSCRIBE\r\n", 2),
        ("pubsub 1mb 0 0", "SUBSCRIBE news\r\nRESET\r\n", 2),
    ];
    for (limit, before, replies) in cases {
        let server = filled(&["--client-output-buffer-limit", limit]);
        let mut client = server.client();
        client.send_bytes(format!("{before}{wide}"));
        (0..replies).for_each(|_| drop(client.read()));
        assert_eq!(client.read().items().len(), 3, "{before}");
    }
    let server = filled(&["--client-output-buffer-limit", "normal 1mb 0 0"]);
    let mut client = server.client();
    client.send_bytes(format!("CLIENT REPLY SKIP\r\n{wide}PING\r\n"));
    assert_eq!(client.read(), "PONG");
}

#[test]
fn pushes_stop_at_the_limit_inside_a_script() {
    let publish = "local text = string.rep('m', 10000) \
        for _ = 1, 20000 do redis.call('PUBLISH', 'news', text) end";
    let pubsub_limit = format!("pubsub {LIMIT} 0 0");
    let cases: [(&str, &[&str], usize); 2] = [
        ("one subscriber", &["--client-output-buffer-limit", &pubsub_limit], 1),
        ("many subscribers", &["--maxmemory-clients", LIMIT], 20),
    ];
    for (case, flags, count) in cases {
        let server = crate::start(flags);
        let mut subscribers: Vec<_> = (0..count).map(|_| server.client()).collect();
        subscribers.iter_mut().for_each(|subscriber| drop(subscriber.ok("SUBSCRIBE news")));
        assert_within_limit(&server, case, || {
            assert!(server.client().call(&request!["EVAL", publish, 0]).is_null());
            assert!(subscribers.iter_mut().all(|subscriber| subscriber.is_closed()));
        });
    }
}

#[test]
fn a_monitors_line_stops_at_the_limit() {
    let server = limited(&[]);
    let mut monitor = server.client();
    monitor.ok("MONITOR");
    assert_within_limit(&server, "MONITOR", || {
        assert_eq!(server.client().call(&request!["EXISTS", vec![b'"'; 12 * MB]]), 0);
        assert!(monitor.is_closed());
    });
}

#[test]
fn the_lua_memory_limit_covers_the_replies_that_a_script_gets() {
    let wide = |command: &str, argument: &str, count: usize| {
        format!(
            "local t = {{}} for i = 1, {count} do t[i] = '{argument}' end \
            return #redis.call({command}, unpack(t))"
        )
    };
    let kept = "local t = {} for i = 1, 1e9 do t[i] = redis.call('HGET', 'hash', 'f') .. i end";
    let cases = [
        ("HMGET", wide("'HMGET', 'hash'", "f", 2000)),
        ("MGET", wide("'MGET'", "shared", 2000)),
        ("kept replies", kept.to_owned()),
    ];
    for (case, script) in &cases {
        let server = filled(&["--lua-memory-limit", LIMIT]);
        assert_within_limit(&server, case, || {
            let mut client = server.client();
            assert_error(&client.call(&request!["EVAL", script, 0]), "ERR not enough memory");
            assert_eq!(client.call(&request!["EVAL", wide("'MGET'", "shared", 5), 0]), 5);
        });
    }
}

#[test]
fn a_reply_to_a_script_that_cannot_be_allocated_is_the_scripts_error() {
    let wide = "local t = {} for i = 1, 900 do t[i] = 'f' end \
        return #redis.call('HMGET', 'hash', unpack(t))";
    let kept = "local t = {} \
        for i = 1, 900 do redis.call('APPEND', 'shared', i) t[i] = redis.call('GET', 'shared') end";
    for script in [wide, kept] {
        let server = filled(&[]);
        let mut client = server.client();
        cap_growth(&server, 150 * MB);
        assert_error(&client.call(&request!["EVAL", script, 0]), "ERR not enough memory");
        assert_eq!(client.run("EVAL \"return #redis.call('LRANGE', 'list', 0, -1)\" 0"), 100);
    }
}

#[test]
fn a_client_that_never_reads_is_held_back() {
    const THROTTLE_BYTES: usize = 64 * MB;
    let server = filled(&[]);
    let mut client = server.client();
    let peak_bytes = super::peak_growth(&server, || {
        client.send_bytes("HGET hash f\r\n".repeat(300));
        let mut other = server.client();
        let unsent = |list: String| {
            let fields = list.split(' ').filter_map(|field| field.strip_prefix("omem="));
            fields.map(|bytes| bytes.parse::<usize>().unwrap()).sum::<usize>()
        };
        ruddle_harness::wait_until("it is held back", || {
            unsent(other.run("CLIENT LIST").text()) > THROTTLE_BYTES
        });
        (0..300).for_each(|_| assert_eq!(client.read().as_bytes().unwrap().len(), MB));
    });
    assert!(peak_bytes <= THROTTLE_BYTES * 5 / 2, "{peak_bytes}");
}
