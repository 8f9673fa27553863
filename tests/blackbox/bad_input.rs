//! Requests that are malformed, cut in pieces, enormous, or not meant for this server.

use std::io::{ErrorKind, Write};
use std::net::Shutdown;

use ruddle_harness::{Reply, request};

use crate::support::{MB, assert_error, encoded, wait_for_field, with_each_io_threads};

#[test]
fn a_malformed_request_closes_only_its_connection() {
    let endless = "1".repeat(64 * 1024 + 1);
    let cases = [
        ("*x\r\n", "invalid multibulk length"),
        ("*2147483648\r\n", "invalid multibulk length"),
        ("*1\r\nPING\r\n", "expected '$', got 'P'"),
        ("*1\r\n\r\n", "expected '$', got ' '"),
        ("*1\r\n$-1\r\n", "invalid bulk length"),
        ("*1\r\n$536870913\r\n", "invalid bulk length"),
        ("*1\r\n$99999999999999999999\r\n", "invalid bulk length"),
        ("GET \"key\r\n", "unbalanced quotes in request"),
        ("GET 'a'b\r\n", "unbalanced quotes in request"),
        (&endless, "too big inline request"),
        (&format!("*{endless}"), "too big mbulk count string"),
        (&format!("*1\r\n${endless}"), "too big bulk count string"),
    ];
    with_each_io_threads(&[], |server| {
        let mut bystander = server.client();
        for (bytes, text) in cases {
            let mut client = server.client();
            client.send_bytes(format!("INCR before\r\n{bytes}"));
            assert!(client.read().integer() > 0);
            assert_eq!(client.read(), Reply::Error(format!("ERR Protocol error: {text}").into()));
            assert!(client.is_closed());
        }
        assert_eq!(bystander.run("INCRBY before 0"), cases.len() as i64);
        wait_for_field(&mut bystander, "connected_clients", 1);
    });
}

#[test]
fn nothing_runs_after_a_malformed_request_or_quit() {
    with_each_io_threads(&[], |server| {
        for first in ["*x\r\n", "QUIT\r\n"] {
            let mut client = server.client();
            client.send_bytes(format!("{first}SET after 1\r\n"));
            client.read();
            assert!(client.is_closed());
        }
        assert_eq!(server.client().run("DBSIZE"), 0);
    });
}

#[test]
fn a_malformed_request_waits_behind_a_blocked_one() {
    with_each_io_threads(&[], |server| {
        let [mut producer, mut patient, mut leaver] = [(); 3].map(|()| server.client());
        patient.send_bytes("BLPOP jobs 0\r\n*x\r\n");
        leaver.send_bytes("BLPOP jobs 0\r\n*x\r\n");
        wait_for_field(&mut producer, "blocked_clients", 2);
        drop(leaver);
        wait_for_field(&mut producer, "blocked_clients", 1);

        producer.ok("RPUSH jobs a b");
        assert_eq!(patient.read().items(), ["jobs", "a"]);
        assert_error(&patient.read(), "ERR Protocol error");
        assert_eq!(producer.run("LLEN jobs"), 1);
    });
}

#[test]
fn inline_and_empty_requests_are_understood() {
    with_each_io_threads(&[], |server| {
        let mut client = server.client();
        client.send_bytes("\r\n*0\r\n*-1\r\n  \nset 'a b' \"\\x41\\n\"\nGET \"a b\"\r\n");
        assert_eq!([client.read(), client.read()], ["OK", "A\n"]);
        let longest = "x".repeat(64 * 1024 - "ECHO \r".len());
        client.send_bytes(format!("ECHO {longest}\r\n"));
        assert!(client.read() == &*longest);
    });
}

#[test]
fn requests_may_be_cut_anywhere() {
    with_each_io_threads(&[], |server| {
        let mut rng = fastrand::Rng::with_seed(1);
        let values: Vec<Vec<u8>> = (0..300)
            .map(|_| (rng.u32(0..18), rng.u8(..), rng.usize(..3)))
            .map(|(bits, byte, more)| vec![byte; (1 << bits) - 1 + more])
            .collect();
        let stream: Vec<u8> = values.iter().flat_map(|it| encoded(&request!["ECHO", it])).collect();
        let mut client = server.client();
        let mut rest = &stream[..];
        while !rest.is_empty() {
            let bits = rng.u32(0..17);
            client.send_bytes(rest.split_off(..rng.usize(1..=1 << bits).min(rest.len())).unwrap());
        }
        values.into_iter().for_each(|value| assert!(client.read() == Reply::Bulk(value)));
    });
}

#[test]
fn damaged_streams_leave_the_server_standing() {
    let lines = ["SET k 'a b'", "MULTI", "LPUSH l 1 2", "EXEC", "BLPOP m 0", "HELLO 3", "GET k"];
    let whole: Vec<u8> = lines.iter().flat_map(|line| encoded(&line.parse().unwrap())).collect();
    with_each_io_threads(&[], |server| {
        let mut rng = fastrand::Rng::with_seed(2);
        for _ in 0..300 {
            let mut stream = whole.clone();
            for _ in 0..rng.usize(1..6) {
                stream[rng.usize(..whole.len())] = *rng.choice(b"*$\r\n019-\"' \0\xff").unwrap();
            }
            let mut client = server.client();
            client.send_bytes(stream);
            // It fails if the server has hung up already.
            let _ = client.socket().shutdown(Shutdown::Write);
            let end = std::iter::repeat_with(|| client.try_read()).find_map(Result::err).unwrap();
            assert_ne!(end.kind(), ErrorKind::TimedOut, "the connection stays open");
        }
        wait_for_field(&mut server.client(), "connected_clients", 1);
    });
}

#[test]
fn an_http_request_runs_no_command() {
    with_each_io_threads(&[], |server| {
        for head in ["POST / HTTP/1.1", "PUT / HTTP/1.1\r\nhost: localhost"] {
            let mut client = server.client();
            client.send_bytes(format!("{head}\r\nContent-Length: 12\r\n\r\nSET body 1\r\n"));
            assert!(client.is_closed(), "{head}");
        }
        assert_eq!(server.client().run("DBSIZE"), 0);
        assert_eq!(server.log().matches("sent HTTP").count(), 1);
    });
}

#[cfg(target_os = "linux")]
#[test]
fn a_declared_length_allocates_nothing() {
    with_each_io_threads(&[], |server| {
        let before = crate::support::memory(server, "VmSize");
        let headers = ["*2147483647\r\n$1\r\na\r\n", "*2\r\n$4\r\nECHO\r\n$536870912\r\nsome"];
        let declare = |header: &&str| {
            let mut client = server.client();
            client.send_bytes(format!("PING\r\n{header}"));
            assert_eq!(client.read(), "PONG");
            client
        };
        let _clients: Vec<_> = headers.iter().cycle().take(40).map(declare).collect();
        assert!(crate::support::memory(server, "VmSize") < before + 500 * MB);
    });
}

/// Quadratic work would copy terabytes here, and outlast the client's timeout.
#[test]
fn the_largest_value_may_come_in_small_pieces() {
    with_each_io_threads(&[], |server| {
        let mut client = server.client();
        client.send_bytes(format!("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n${}\r\n", 512 * MB));
        let piece = [b'x'; 16 * 1024];
        (0..512 * MB / piece.len()).for_each(|_| client.socket().write_all(&piece).unwrap());
        client.send_bytes("\r\n");
        assert_eq!(client.read(), "OK");
        assert_eq!(client.run("STRLEN k"), 512 << 20);
        assert_error(&client.run("APPEND k x"), "ERR string exceeds maximum allowed size");
    });
}

#[test]
fn a_request_may_have_very_many_arguments() {
    with_each_io_threads(&[], |server| {
        let mut client = server.client();
        client.ok("SET k v");
        client.send_bytes("*300001\r\n$6\r\nEXISTS\r\n");
        let piece = "$1\r\nk\r\n".repeat(100);
        (0..3000).for_each(|_| client.send_bytes(&piece));
        assert_eq!(client.read(), 300_000);
    });
}

#[test]
fn no_glob_pattern_takes_exponential_time() {
    let server = crate::start(&[]);
    let (mut client, mut subscriber) = (server.client(), server.client());
    let text = "a".repeat(200);
    client.call(&request!["SADD", text, text]);
    for pattern in ["a*".repeat(100) + "b", "*?".repeat(100_000), "*[a-z]".repeat(100) + "b"] {
        assert_eq!(client.call(&request!["KEYS", pattern]).items(), [""; 0]);
        let page = client.call(&request!["SSCAN", text, 0, "MATCH", pattern]);
        assert_eq!(page.items()[1].items(), [""; 0]);
        subscriber.call(&request!["PSUBSCRIBE", pattern]);
        assert_eq!(client.call(&request!["PUBLISH", text, "message"]), 0);
    }
}
