//! Limits on input count what the server really holds for it.

use ruddle_harness::request;

use super::{LIMIT, LIMIT_BYTES, assert_within_limit, cap_growth, send_regardless};
use crate::support::{MB, encoded, is_cut_off, wait_for_field};

const INPUT_CUTS: &str = "client_query_buffer_limit_disconnections";

#[test]
fn input_that_piles_up_is_cut_off_near_the_limit() {
    let large = encoded(&request!["SET", "k", vec![0; MB]]);
    let cases: [(&str, &[u8]); 7] = [
        ("*2\r\n$4\r\nECHO\r\n$500000000\r\n", b"x"),
        ("*2000000000\r\n", b"$0\r\n\r\n"),
        ("*2000000000\r\n", &[b"$9000\r\n", &[0; 9000][..], b"\r\n"].concat()),
        ("CLIENT REPLY OFF\r\nMULTI\r\n", b"PING\n"),
        ("CLIENT REPLY OFF\r\nMULTI\r\n", &large),
        ("BLPOP nothing 0\r\n", b"GET k\n"),
        ("BLPOP nothing 0\r\n", &large),
    ];
    for (start, rest) in cases {
        let server = crate::start(&["--client-query-buffer-limit", LIMIT]);
        assert_within_limit(&server, &format!("{start:?}, then {} bytes", rest.len()), || {
            let mut client = server.client();
            client.send_bytes(start);
            assert!(is_cut_off(&client, rest, 10 * LIMIT_BYTES), "{start}");
            wait_for_field(&mut server.client(), INPUT_CUTS, 1);
        });
    }
}

#[test]
fn a_whole_request_of_empty_arguments_is_within_the_limit() {
    let server = crate::start(&["--client-query-buffer-limit", LIMIT]);
    assert_within_limit(&server, "empty arguments", || {
        let exists = |count| encoded(&request!["EXISTS"].with(vec![""; count]));
        let mut client = server.client();
        client.send_bytes(exists(LIMIT_BYTES / 40));
        assert_eq!(client.read(), 0);
        send_regardless(&client, exists(LIMIT_BYTES / 8));
        wait_for_field(&mut server.client(), INPUT_CUTS, 1);
    });
}

#[test]
fn watches_subscriptions_and_awaited_keys_count() {
    let limits =
        [("--client-query-buffer-limit", INPUT_CUTS), ("--maxmemory-clients", "evicted_clients")];
    for (setting, counter) in limits {
        for command in ["WATCH", "SUBSCRIBE", "BLPOP"] {
            let server = crate::start(&[setting, LIMIT]);
            assert_within_limit(&server, &format!("{command} under {setting}"), || {
                let client = server.client();
                send_regardless(&client, encoded(&request![command].with((0..150_000).rev())));
                wait_for_field(&mut server.client(), counter, 1);
            });
        }
    }
}

#[test]
fn a_request_past_a_limit_of_the_protocol_is_refused_before_it_is_held() {
    let cases: [(&[&str], &str); 4] = [
        (&["--proto-max-bulk-len", LIMIT], "*2\r\n$4\r\nECHO\r\n$500000000\r\n"),
        (&["--requirepass", "secret"], "*2\r\n$4\r\nAUTH\r\n$500000000\r\n"),
        (&[], "ECHO "),
        (&[], "*1\r\n$"),
    ];
    for (flags, start) in cases {
        let server = crate::start(flags);
        let peak_bytes = super::peak_growth(&server, || {
            let mut client = server.client();
            client.send_bytes(start);
            assert!(is_cut_off(&client, b"1", 500 * MB), "{start}");
        });
        assert!(peak_bytes < 4 * MB, "{start}: {peak_bytes}");
    }
}

#[test]
fn input_that_cannot_be_allocated_costs_its_client() {
    let argument = [b"$9000\r\n", &[0; 9000][..], b"\r\n"].concat();
    let set = encoded(&request!["SET", "k", vec![0; 9000]]);
    let cases: [(&str, &[u8]); 3] = [
        ("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$500000000\r\n", b"x"),
        ("*2000000000\r\n", &argument),
        ("CLIENT REPLY OFF\r\nMULTI\r\n", &set),
    ];
    for (start, rest) in cases {
        let server = crate::start(&[]);
        let (mut client, mut other) = (server.client(), server.client());
        cap_growth(&server, 150 * MB);
        client.send_bytes(start);
        assert!(is_cut_off(&client, rest, 400 * MB), "{start}");
        wait_for_field(&mut other, INPUT_CUTS, 1);
        assert!(server.log().contains("its input cannot be allocated"), "{start}");
    }
}
