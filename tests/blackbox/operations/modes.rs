//! Clients that mix every mode at random must leave nothing behind when they go.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;

use ruddle_harness::wait_until;

use crate::start;

/// `#` stands for the number of a recent client.
const REQUESTS: &[&str] = &[
    "CLIENT TRACKING ON",
    "CLIENT TRACKING ON REDIRECT # NOLOOP",
    "CLIENT TRACKING ON BCAST PREFIX a REDIRECT #",
    "CLIENT TRACKING ON BCAST",
    "CLIENT TRACKING ON OPTIN",
    "CLIENT TRACKING OFF",
    "CLIENT CACHING YES",
    "CLIENT REPLY OFF",
    "CLIENT REPLY SKIP",
    "CLIENT REPLY ON",
    "CLIENT PAUSE 1",
    "CLIENT PAUSE 2 WRITE",
    "CLIENT UNPAUSE",
    "CLIENT KILL ID # SKIPME no",
    "CLIENT UNBLOCK # ERROR",
    "CLIENT LIST",
    "CONFIG RESETSTAT",
    "CONFIG SET maxmemory 1",
    "CONFIG SET maxmemory 0",
    "HELLO 3",
    "RESET",
    "QUIT",
    "MONITOR",
    "SUBSCRIBE __redis__:invalidate",
    "UNSUBSCRIBE",
    "WATCH a",
    "MULTI",
    "EXEC",
    "MGET a b list",
    "SET a 1 PX 1",
    "INCR b",
    "RPUSH list x",
    "BLPOP list 0.002",
    "EVAL \"redis.call('GET', 'a') return redis.call('DEL', 'b')\" 0",
    "FLUSHALL",
    "SWAPDB 0 1",
    "INFO",
];

/// Drops what the server has sent, and tells whether the connection is still open.
fn drain(stream: &mut TcpStream) -> bool {
    loop {
        match stream.read(&mut [0; 16 * 1024]) {
            Ok(1..) => {}
            Ok(0) => return false,
            Err(error) => return error.kind() == ErrorKind::WouldBlock,
        }
    }
}

#[test]
fn random_modes_leave_nothing_behind() {
    ["1", "2"].into_iter().for_each(mix_modes);
}

fn mix_modes(io_threads: &str) {
    let settings =
        "--slowlog-log-slower-than 0 --tracking-table-max-keys 2 --maxmemory-policy allkeys-lru";
    let server =
        start(&settings.split(' ').chain(["--io-threads", io_threads]).collect::<Vec<_>>());
    let (mut rng, mut admin) = (fastrand::Rng::with_seed(1), server.client());
    let mut newest = admin.ok("CLIENT ID").integer();
    let first = newest + 1;
    let mut streams: [Option<TcpStream>; 6] = Default::default();
    for step in 0..8000 {
        let place = &mut streams[rng.usize(..6)];
        let stream = place.get_or_insert_with(|| {
            newest += 1;
            let stream = TcpStream::connect(server.address()).unwrap();
            stream.set_nonblocking(true).and_then(|()| stream.set_nodelay(true)).unwrap();
            stream
        });
        let other = rng.i64((newest - 8).max(first)..=newest).to_string();
        let request = rng.choice(REQUESTS).unwrap().replace('#', &other) + "\r\n";
        if stream.write_all(request.as_bytes()).is_err() || !drain(stream) || rng.u8(..50) == 0 {
            *place = None;
        }
        // Keeps the test from running far ahead of the server.
        if step % 4 == 0 {
            admin.ok("PING");
        }
    }
    drop(streams);
    wait_until("all clients have gone", || admin.info_number("connected_clients") == 1);
    for field in ["blocked_clients", "tracking_clients", "pubsub_clients", "watching_clients"] {
        assert_eq!(admin.info_number(field), 0, "{field}");
    }
    for field in ["tracking_total_keys", "tracking_total_items", "tracking_total_prefixes"] {
        assert_eq!(admin.info_number(field), 0, "{field}");
    }
}
