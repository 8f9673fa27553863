//! The distributed lock: `SET NX PX` to take it, compare-and-delete to release it.

use std::thread;
use std::time::Duration;

use ruddle_harness::{Client, Request, request};

use crate::support::with_each_io_threads;

const CLIENTS: usize = 16;
const INCREMENTS: usize = 40;
const RELEASE: &str =
    "if redis.call('GET', KEYS[1]) == ARGV[1] then return redis.call('DEL', KEYS[1]) end return 0";

fn increment(client: &mut Client, token: &str, release: &Request) {
    while client.call(&request!["SET", "lock", token, "NX", "PX", 600_000]).is_null() {
        thread::sleep(Duration::from_millis(1));
    }
    let value: u64 = client.run("GET counter").text().parse().unwrap();
    client.call(&request!["SET", "counter", value + 1]);
    assert_eq!(client.call(release), 1, "the lock changed hands");
    assert_eq!(client.call(release), 0, "another's lock was released");
}

#[test]
fn sixteen_clients_lose_no_increment() {
    with_each_io_threads(&[], |server| {
        let mut owner = server.client();
        owner.ok("SET counter 0");
        let digest = owner.call(&request!["SCRIPT", "LOAD", RELEASE]).text();
        thread::scope(|scope| {
            for number in 0..CLIENTS {
                let (mut client, token) = (server.client(), format!("token-{number}"));
                let release = match number % 4 {
                    0 => request!["EVAL", RELEASE, 1, "lock", token],
                    1 => request!["EVALSHA", digest, 1, "lock", token],
                    2 => request!["DELEX", "lock", "IFEQ", token],
                    _ => request!["DELIFEQ", "lock", token],
                };
                scope.spawn(move || {
                    (0..INCREMENTS).for_each(|_| increment(&mut client, &token, &release));
                });
            }
        });
        assert_eq!(owner.run("GET counter"), &*(CLIENTS * INCREMENTS).to_string());
    });
}
