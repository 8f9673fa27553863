//! `maxmemory`, `maxmemory-clients`, and giving memory back.

use std::ops::Range;

use ruddle_harness::{Client, Request, request, wait_until};

use crate::start;

const LIMIT_BYTES: u64 = 2 << 20;

/// About this many of the test's keys fill `LIMIT_BYTES`.
const FITTING: usize = 2000;

fn limited(policy: &str, flags: &[&str]) -> ruddle_harness::Process {
    start(&[&["--maxmemory", "2mb", "--maxmemory-policy", policy], flags].concat())
}

/// Writes a kilobyte under each key, and returns how many writes were refused.
fn fill(client: &mut Client, name: &str, numbers: Range<usize>, ttl_secs: Option<u32>) -> usize {
    let value = "x".repeat(1000);
    let write = |number| match ttl_secs {
        Some(ttl) => request!["SET", format!("{name}:{number}"), &value, "EX", ttl],
        None => request!["SET", format!("{name}:{number}"), &value],
    };
    let writes: Vec<Request> = numbers.map(write).collect();
    client.pipeline(&writes).iter().filter(|reply| reply.is_error()).count()
}

fn read_all(client: &mut Client, name: &str, count: usize) {
    let reads: Vec<_> = (0..count).map(|it| request!["STRLEN", format!("{name}:{it}")]).collect();
    client.pipeline(&reads);
}

fn left(client: &mut Client, name: &str) -> usize {
    client.ok(&format!("KEYS {name}:*")).items().len()
}

#[test]
fn every_policy_takes_all_writes_within_the_limit() {
    for among in ["allkeys", "volatile"] {
        for order in ["lru", "lrm", "lfu", "random", "ttl"] {
            if (among, order) == ("allkeys", "ttl") {
                continue;
            }
            let policy = format!("{among}-{order}");
            let server = limited(&policy, &[]);
            let mut client = server.client();
            fill(&mut client, "lasting", 0..200, None);
            assert_eq!(fill(&mut client, "key", 0..3 * FITTING, Some(1000)), 0, "{policy}");
            wait_until(&policy, || client.info_number("used_memory") <= LIMIT_BYTES);
            assert!(client.info_number("used_memory") > LIMIT_BYTES * 95 / 100, "{policy}");
            let kept = client.ok("DBSIZE").integer() as u64;
            assert_eq!(kept + client.info_number("evicted_keys"), 200 + 3 * FITTING as u64);
            assert!(among == "allkeys" || left(&mut client, "lasting") == 200, "{policy}");
        }
    }
}

#[test]
fn with_nothing_to_evict_writes_are_refused_and_nothing_is_lost() {
    for policy in ["noeviction", "volatile-lru"] {
        let server = limited(policy, &[]);
        let mut client = server.client();
        let refused = fill(&mut client, "key", 0..2 * FITTING, None);
        assert!(refused >= FITTING / 2);
        assert_eq!(left(&mut client, "key"), 2 * FITTING - refused);
        assert!(client.run("SET one more").text().starts_with("OOM "));
        client.ok("DEL [[ key:# ]]*10");
        client.ok("SET one more");
    }
}

#[test]
fn a_full_cache_holds_a_paused_write_rather_than_refuse_it() {
    let server = start(&["--maxmemory-policy", "allkeys-lru"]);
    let (mut admin, mut writer) = (server.client(), server.client());
    fill(&mut writer, "key", 0..2 * FITTING, None);
    admin.ok("CLIENT PAUSE 600000 WRITE");
    admin.ok("CONFIG SET maxmemory 2mb");
    writer.send("SET one more");
    wait_until("the write is held", || admin.info_number("blocked_clients") == 1);
    assert_eq!(admin.info_number("evicted_keys"), 0);
    admin.ok("CLIENT UNPAUSE");
    assert_eq!(writer.read(), "OK");
}

#[test]
fn lfu_keeps_the_keys_that_are_read() {
    let server = limited("allkeys-lfu", &["--lfu-decay-time", "0", "--lfu-log-factor", "0"]);
    let mut client = server.client();
    fill(&mut client, "hot", 0..200, None);
    (0..3).for_each(|_| read_all(&mut client, "hot", 200));
    fill(&mut client, "cold", 0..3 * FITTING, None);
    assert!(left(&mut client, "hot") >= 190);
}

#[test]
fn lru_gives_up_the_keys_that_have_lain_longest() {
    let server = limited("allkeys-lru", &[]);
    let mut client = server.client();
    fill(&mut client, "hot", 0..200, None);
    fill(&mut client, "cold", 0..FITTING * 3 / 4, None);
    let last = format!("OBJECT IDLETIME cold:{}", FITTING * 3 / 4 - 1);
    wait_until("the keys have aged", || client.ok(&last).integer() >= 1);
    read_all(&mut client, "hot", 200);
    fill(&mut client, "new", 0..FITTING / 2, None);
    assert!(client.info_number("evicted_keys") > 500);
    assert!(left(&mut client, "hot") >= 190);
}

#[test]
fn lrm_gives_up_the_keys_that_were_written_first_however_they_are_read() {
    let server = limited("allkeys-lrm", &[]);
    let mut client = server.client();
    fill(&mut client, "written", 0..200, None);
    fill(&mut client, "read", 0..FITTING * 3 / 4, None);
    let last = format!("OBJECT IDLETIME read:{}", FITTING * 3 / 4 - 1);
    wait_until("the keys have aged", || client.ok(&last).integer() >= 1);
    fill(&mut client, "written", 0..200, None);
    read_all(&mut client, "read", FITTING * 3 / 4);
    fill(&mut client, "new", 0..FITTING / 2, None);
    assert!(client.info_number("evicted_keys") > 500);
    assert!(left(&mut client, "written") >= 190);
}

#[test]
fn volatile_ttl_gives_up_the_keys_that_end_soonest() {
    let server = limited("volatile-ttl", &[]);
    let mut client = server.client();
    fill(&mut client, "late", 0..200, Some(100_000));
    fill(&mut client, "soon", 0..3 * FITTING, Some(1000));
    assert!(left(&mut client, "late") >= 190);
}

#[test]
fn a_lowered_limit_is_reached_without_any_command() {
    let server = start(&["--maxmemory-policy", "allkeys-random", "--notify-keyspace-events", "Ee"]);
    let (mut client, mut listener) = (server.client(), server.client());
    client.ok("DEBUG POPULATE 5000");
    listener.ok("SUBSCRIBE __keyevent@0__:evicted");
    client.ok("CONFIG SET maxmemory 1");
    (0..5000).for_each(|_| assert_eq!(listener.read().items()[0], "message"));
    assert_eq!(client.ok("DBSIZE").integer(), 0);
}

#[test]
fn client_buffers_evict_no_keys() {
    let server = limited("allkeys-lru", &[]);
    let (mut client, mut hoarder) = (server.client(), server.client());
    fill(&mut client, "key", 0..FITTING / 2, None);
    hoarder.ok("MULTI");
    hoarder.ok(r#"ECHO "x"*8000000"#);
    assert!(client.info_number("mem_clients_normal") >= 8_000_000);
    assert_eq!(client.info_number("evicted_keys"), 0);
}

#[test]
fn the_largest_client_is_closed_unless_it_is_exempt() {
    let server = start(&["--maxmemory-clients", "3mb"]);
    let [mut admin, mut exempt, mut large, mut small] = [(); 4].map(|()| server.client());
    exempt.ok("CLIENT NO-EVICT on");
    for (client, pieces) in [(&mut exempt, 14), (&mut large, 12), (&mut small, 7)] {
        client.ok("MULTI");
        (0..pieces).for_each(|_| _ = client.ok(r#"ECHO "x"*100000"#));
    }
    assert!(large.is_closed());
    assert_eq!(admin.info_number("evicted_clients"), 1);
    exempt.ok("DISCARD");
    small.ok("DISCARD");
}

#[test]
fn a_request_over_the_limit_on_clients_does_not_run() {
    let server = start(&["--maxmemory-clients", "1mb"]);
    let (mut admin, mut sender) = (server.client(), server.client());
    sender.ok(r#"SET fits "x"*900000"#);
    assert!(sender.try_call(&request!["SET", "large", "x".repeat(1 << 20)]).is_err());
    assert_eq!(admin.info_number("evicted_clients"), 1);
    assert_eq!(admin.ok("DBSIZE").integer(), 1);
}

#[test]
fn unfinished_input_and_unread_output_count_toward_the_limit_on_clients() {
    for threads in ["1", "2"] {
        let server = start(&["--maxmemory-clients", "2mb", "--io-threads", threads]);
        let [mut admin, sender, mut deaf] = [(); 3].map(|()| server.client());
        let request = [&b"*2\r\n$4\r\nECHO\r\n$9000000\r\n"[..], &[b'x'; 4_000_000]].concat();
        // The server may close the socket before all is written.
        let _ = std::io::Write::write_all(&mut sender.socket(), &request);
        wait_until("the sender is closed", || admin.info_number("evicted_clients") == 1);

        deaf.ok("SUBSCRIBE news");
        wait_until("the subscriber is closed", || {
            admin.ok(r#"PUBLISH news "x"*500000"#).integer() == 0
        });
        assert_eq!(admin.info_number("evicted_clients"), 2);
    }
}

#[test]
#[cfg(target_os = "linux")]
fn freed_memory_returns_to_the_system() {
    const DATA_BYTES: u64 = 100_000_000;
    let server = start(&[]);
    let mut client = server.client();
    let empty = client.info_number("used_memory_rss");
    for flush in [&["FLUSHALL", "MEMORY PURGE"][..], &["FLUSHALL ASYNC"]] {
        client.ok("DEBUG POPULATE 10000 key 10000");
        assert!(client.info_number("used_memory_rss") > empty + DATA_BYTES / 2);
        flush.iter().for_each(|line| _ = client.ok(line));
        wait_until(flush[0], || client.info_number("used_memory_rss") < empty + DATA_BYTES / 4);
    }
}
