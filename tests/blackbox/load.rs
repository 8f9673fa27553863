//! Clients that flood, never read, half-close or vanish, and a process out of descriptors.

use std::io::Write;
use std::net::Shutdown;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use ruddle_harness::{Reply, request, wait_until};

use crate::support::{MB, wait_for_field, with_each_io_threads};

#[test]
fn a_flood_starves_nobody() {
    with_each_io_threads(&[], |server| {
        let (mut flooder, mut other) = (server.client(), server.client());
        flooder.send("CLIENT REPLY OFF");
        let is_over = AtomicBool::new(false);
        thread::scope(|scope| {
            scope.spawn(|| {
                let burst = "INCR flood\r\n".repeat(10_000);
                let is_due = |_: &u32| !is_over.load(Ordering::Relaxed);
                (0..1000).take_while(is_due).for_each(|_| flooder.send_bytes(&burst));
            });
            let mut last = 0;
            for _ in 0..5 {
                wait_until("the flood moves on", || {
                    let count = other.run("INCRBY flood 0").integer();
                    std::mem::replace(&mut last, count) < count
                });
            }
            is_over.store(true, Ordering::Relaxed);
            assert!(last < 10_000_000, "the other client was served only after the flood");
        });
    });
}

#[test]
fn a_client_that_does_not_read_waits_and_loses_nothing() {
    with_each_io_threads(&[], |server| {
        let (mut watcher, mut slow) = (server.client(), server.client());
        watcher.call(&request!["RPUSH", "list", vec![7; MB]]);
        slow.send_bytes("LINDEX list 0\nINCR served\n".repeat(200));
        let mut served = || watcher.run("INCRBY served 0").integer();
        wait_until("64 MB of replies wait", || served() >= 60);
        // Each of these takes a turn of the loop, in which the slow client would go on.
        let most = (0..100).map(|_| served()).max().unwrap();
        assert!(most < 120, "{most} MB of replies were made");

        let value = Reply::Bulk(vec![7; MB]);
        for number in 1..=200 {
            assert!(slow.read() == value);
            assert_eq!(slow.read(), number);
        }
    });
}

#[test]
fn a_client_that_half_closes_gets_every_reply() {
    with_each_io_threads(&[], |server| {
        let mut client = server.client();
        client.ok("SETRANGE big 9999999 x");
        client
            .send_bytes("GET big\r\n".repeat(3) + &"INCR n\r\n".repeat(10_000) + "*1\r\n$4\r\nPI");
        client.socket().shutdown(Shutdown::Write).unwrap();
        (0..3).for_each(|_| assert_eq!(client.read().as_bytes().unwrap().len(), 10_000_000));
        (1..=10_000).for_each(|number| assert_eq!(client.read(), number));
        assert!(client.is_closed());
    });
}

#[test]
fn a_client_that_vanishes_leaves_nothing_behind() {
    with_each_io_threads(&[], |server| {
        let mut watcher = server.client();
        watcher.ok("SETRANGE big 20000000 x");
        let last_words = [
            "*3\r\n$3\r\nSET\r\n$4\r\nhalf\r\n$10\r\n12345",
            "WATCH big\r\nMULTI\r\nSET queued 1\r\n",
            "BLPOP jobs 0\r\nSET held 1\r\n",
            "SUBSCRIBE news\r\n",
            "GET big\r\n",
        ];
        // A socket that is closed with a reply unread is reset; any other ends in good order.
        for greeting in ["", "PING\r\n"] {
            let clients = last_words.map(|words| {
                let mut client = server.client();
                client.send_bytes(format!("{greeting}{words}"));
                client
            });
            wait_for_field(&mut watcher, "blocked_clients", 1);
            wait_for_field(&mut watcher, "connected_clients", 6);
            drop(clients);
            wait_for_field(&mut watcher, "connected_clients", 1);
        }
        assert_eq!(watcher.run("PUBLISH news x"), 0);
        watcher.ok("RPUSH jobs a");
        assert_eq!(watcher.run("EXISTS jobs"), 1);
        assert_eq!(watcher.run("EXISTS half queued held"), 0);
    });
}

#[test]
fn requests_behind_a_blocked_one_run_in_order() {
    with_each_io_threads(&[], |server| {
        let (mut producer, mut consumer) = (server.client(), server.client());
        consumer.send_bytes("BLPOP jobs 0\r\nINCR done\r\n".repeat(3000));
        for first in (0..3000).step_by(100) {
            producer.call(&request!["RPUSH", "jobs"].with(first..first + 100));
        }
        for job in 0..3000 {
            assert_eq!(consumer.read().items()[1], &*job.to_string());
            assert_eq!(consumer.read(), job + 1);
        }
    });
}

#[test]
fn short_lived_connections_never_get_each_others_replies() {
    with_each_io_threads(&[], |server| {
        thread::scope(|scope| {
            for worker in 0..8 {
                let server = &*server;
                scope.spawn(move || {
                    for round in 0..100 {
                        let (mut client, word) = (server.client(), format!("{worker}-{round}"));
                        assert_eq!(client.call(&request!["ECHO", word]), &*word);
                        client.socket().write_all(b"ECHO unread\r\n").unwrap();
                    }
                });
            }
        });
        wait_for_field(&mut server.client(), "connected_clients", 1);
    });
}

#[cfg(target_os = "linux")]
mod descriptors {
    use std::time::Duration;
    use std::{fs, ptr};

    use ruddle_harness::Process;

    use super::*;

    #[allow(unsafe_code)]
    fn limit_open_files(server: &Process, files: libc::rlim_t) {
        let limit = libc::rlimit { rlim_cur: files, rlim_max: files };
        let id = server.id().cast_signed();
        // SAFETY: `limit` is valid to read, and the old limit is not asked for.
        assert_eq!(unsafe { libc::prlimit(id, libc::RLIMIT_NOFILE, &limit, ptr::null_mut()) }, 0);
    }

    /// The CPU time of all threads, in hundredths of a second.
    fn cpu_ticks(server: &Process) -> u64 {
        let stat = fs::read_to_string(format!("/proc/{}/stat", server.id())).unwrap();
        let fields = stat.rsplit(')').next().unwrap().split_whitespace();
        fields.skip(11).take(2).map(|ticks| ticks.parse::<u64>().unwrap()).sum()
    }

    #[test]
    fn running_out_neither_spins_nor_stops_the_server() {
        with_each_io_threads(&[], |server| {
            let mut resident = server.client();
            assert_eq!(resident.run("PING"), "PONG");
            limit_open_files(server, 64);
            let mut crowd: Vec<_> = (0..80).map(|_| server.client()).collect();
            wait_until("accepting fails", || server.log().contains("Too many open files"));

            // Load on the machine can only lower this figure.
            let before = cpu_ticks(server);
            thread::sleep(Duration::from_secs(1));
            assert!(cpu_ticks(server) - before < 15);
            assert_eq!(resident.run("PING"), "PONG");

            let mut last = crowd.pop().unwrap();
            drop(crowd);
            assert_eq!(last.run("PING"), "PONG");
        });
    }
}
