//! The settings that limit a client.

use ruddle_harness::{request, wait_until};

use crate::support::{MB, assert_error, encoded, is_cut_off, wait_for_field, with_each_io_threads};

const INPUT_CUTS: &str = "client_query_buffer_limit_disconnections";
const OUTPUT_CUTS: &str = "client_output_buffer_limit_disconnections";

#[test]
fn proto_max_bulk_len_holds_and_can_change() {
    with_each_io_threads(&["--proto-max-bulk-len", "2mb"], |server| {
        let mut client = server.client();
        assert_eq!(client.call(&request!["SET", "k", vec![0; 2 * MB]]), "OK");
        client.ok("CONFIG SET proto-max-bulk-len 1mb");
        assert_eq!(client.call(&request!["SET", "k", vec![0; MB]]), "OK");
        client.send_bytes(format!("*2\r\n$4\r\nECHO\r\n${}\r\n", MB + 1));
        assert_error(&client.read(), "ERR Protocol error: invalid bulk length");
        assert!(client.is_closed());
    });
}

#[test]
fn the_query_buffer_limit_holds_however_input_piles_up() {
    let set = encoded(&request!["SET", "k", vec![0; 1000]]);
    let cases: [(&str, &[u8]); 4] = [
        ("*2\r\n$4\r\nECHO\r\n$500000000\r\n", b"x"),
        ("*2000000000\r\n", b"$1\r\nx\r\n"),
        ("BLPOP nothing 0\r\n", &set),
        ("CLIENT REPLY OFF\r\nMULTI\r\n", &set),
    ];
    with_each_io_threads(&["--client-query-buffer-limit", "1mb"], |server| {
        for (start, rest) in cases {
            let mut client = server.client();
            client.send_bytes(start);
            assert!(is_cut_off(&client, rest, 100 * MB), "{start}");
        }
        let mut client = server.client();
        assert_eq!(client.info_number(INPUT_CUTS), 4);
        assert_eq!(client.run("DBSIZE"), 0);
    });
}

#[test]
fn requests_are_small_until_login() {
    with_each_io_threads(&["--requirepass", "secret"], |server| {
        for (bytes, text) in [("*11\r\n", "multibulk"), ("*1\r\n$16385\r\n", "bulk")] {
            let mut client = server.client();
            client.send_bytes(bytes);
            assert_error(&client.read(), &format!("ERR Protocol error: unauthenticated {text}"));
            assert!(client.is_closed());
        }

        let mut client = server.client();
        assert_error(&client.run("GET k"), "NOAUTH");
        let large = request!["RPUSH", "k", vec![0; 20_000]].with(0..20);
        client.send_bytes([encoded(&request!["AUTH", "secret"]), encoded(&large)].concat());
        assert_eq!(client.read(), "OK");
        assert_eq!(client.read(), 21);

        assert_eq!(client.run("RESET"), "RESET");
        client.send_bytes("*11\r\n");
        assert_error(&client.read(), "ERR Protocol error: unauthenticated");
    });
}

#[test]
fn a_stranger_who_never_reads_is_cut_off_early() {
    with_each_io_threads(&["--requirepass", "secret"], |server| {
        #[cfg(target_os = "linux")]
        let before = crate::support::memory(server, "VmHWM");
        let request = encoded(&request!["nonsense", vec![b'x'; 120]]);
        assert!(is_cut_off(&server.client(), &request, 200 * MB));
        #[cfg(target_os = "linux")]
        assert!(crate::support::memory(server, "VmHWM") < before + 32 * MB);
    });
}

#[test]
fn the_hard_output_limit_closes_a_slow_subscriber() {
    with_each_io_threads(&["--client-output-buffer-limit", "pubsub 1mb 0 0"], |server| {
        let (mut publisher, mut subscriber) = (server.client(), server.client());
        subscriber.ok("SUBSCRIBE news");
        let message = request!["PUBLISH", "news", vec![0; 200_000]];
        assert!((0..1000).any(|_| publisher.call(&message) == 0));
        assert_eq!(publisher.info_number(OUTPUT_CUTS), 1);
    });
}

#[test]
fn the_hard_output_limit_holds_inside_a_pipeline() {
    with_each_io_threads(&["--client-output-buffer-limit", "normal 8mb 0 0"], |server| {
        let (mut watcher, mut greedy) = (server.client(), server.client());
        watcher.call(&request!["RPUSH", "list", vec![0; MB]]);
        greedy.send_bytes("LINDEX list 0\nINCR served\n".repeat(1000));
        wait_for_field(&mut watcher, OUTPUT_CUTS, 1);
        let served = watcher.run("INCRBY served 0").integer();
        assert!(served < 64, "{served} MB of replies were made");
    });
}

#[test]
fn the_soft_output_limit_closes_a_client_that_stays_over_it() {
    with_each_io_threads(&["--client-output-buffer-limit", "normal 0 1mb 1"], |server| {
        let (mut watcher, mut slow) = (server.client(), server.client());
        watcher.ok("SETRANGE k 50000000 x");
        slow.send("GET k");
        wait_for_field(&mut watcher, OUTPUT_CUTS, 1);
        assert!(slow.is_closed());
    });
}

#[test]
fn maxclients_holds_and_can_change() {
    with_each_io_threads(&[], |server| {
        let mut first = server.client();
        wait_for_field(&mut first, "connected_clients", 1);
        first.ok("CONFIG SET maxclients 2");
        let mut second = server.client();
        assert_eq!(second.run("PING"), "PONG");

        let mut third = server.client();
        assert_error(&third.read(), "ERR max number of clients reached");
        assert!(third.is_closed());
        assert_eq!(first.info_number("rejected_connections"), 1);

        drop(second);
        wait_for_field(&mut first, "connected_clients", 1);
        assert_eq!(server.client().run("PING"), "PONG");

        let refusal = first.run("CONFIG SET maxclients 4000000000").text();
        assert!(refusal.contains("not able to handle the specified number"), "{refusal}");
    });
}

#[test]
fn timeout_closes_the_idle_but_not_those_who_wait() {
    with_each_io_threads(&[], |server| {
        let [mut blocked, mut subscriber, mut idle, mut unfinished] =
            [(); 4].map(|()| server.client());
        blocked.send("BLPOP jobs 0");
        subscriber.ok("SUBSCRIBE news");
        unfinished.send_bytes("*2\r\n$3\r\nGET\r\n");
        wait_until("one is blocked", || idle.info_number("blocked_clients") == 1);
        idle.ok("CONFIG SET timeout 1");
        assert!(idle.is_closed() && unfinished.is_closed());

        server.client().send_bytes("CONFIG SET timeout 0\r\nRPUSH jobs a\r\nPUBLISH news b\r\n");
        assert_eq!(blocked.read().items(), ["jobs", "a"]);
        assert_eq!(subscriber.read().items(), ["message", "news", "b"]);
    });
}
