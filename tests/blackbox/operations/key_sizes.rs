//! `INFO keysizes` beside a recount, after every kind of change.

use std::collections::BTreeMap;

use ruddle_harness::{Client, request, wait_until};

use crate::start;

/// Each type, its name in INFO, and the command for its length.
const TYPES: [[&str; 3]; 5] = [
    ["string", "strings", "STRLEN"],
    ["list", "lists", "LLEN"],
    ["set", "sets", "SCARD"],
    ["zset", "zsets", "ZCARD"],
    ["hash", "hashes", "HLEN"],
];

/// `K` stands for a key, `N` for a number and `V` for a value.
const CHANGES: &str = "SET K V;SET K N;SET K V PX 1;INCRBY K N;DECRBY K N;APPEND K V;SETRANGE K N V;\
    SETBIT K N 1;PFADD K N;GETDEL K;RPUSH K V V V;LPOP K 2;LTRIM K 1 N;LMOVE K K LEFT RIGHT;SADD K N N V;\
    SPOP K;SUNIONSTORE K K K;ZADD K 1 N 2 V;ZPOPMIN K;HSET K N V V V;HDEL K V;HSETEX K PX 1 FIELDS 1 N V;\
    XADD K * a b;SORT K ALPHA STORE K;RENAME K K;COPY K K REPLACE;MOVE K 1;SWAPDB 0 1;EXPIRE K 1000;\
    PERSIST K;UNLINK K";

/// The count in each bucket of each row.
type Histograms = BTreeMap<(String, i64), usize>;

fn reported(client: &mut Client) -> Histograms {
    let text = client.ok("INFO keysizes").text();
    let mut histograms = Histograms::new();
    for (row, buckets) in text.lines().filter_map(|line| line.split_once(':')) {
        for (least, count) in buckets.split(',').filter_map(|bucket| bucket.split_once('=')) {
            let (digits, shift) = least.strip_suffix('K').map_or((least, 0), |it| (it, 10));
            let least = digits.parse::<i64>().unwrap() << shift;
            histograms.insert((row.into(), least), count.parse().unwrap());
        }
    }
    histograms
}

fn recounted(client: &mut Client) -> Histograms {
    let mut histograms = Histograms::new();
    for db in [1, 0] {
        client.ok(&format!("SELECT {db}"));
        for key in client.ok("KEYS *").items().iter().map(|key| key.text()) {
            let kind = client.ok(&format!("TYPE {key}")).text();
            let Some([_, row, length]) = TYPES.into_iter().find(|it| it[0] == kind) else {
                continue;
            };
            let measures = match row {
                "strings" => &[("sizes", length)][..],
                _ => &[("items", length), ("sizes", "MEMORY USAGE")],
            };
            for (unit, command) in measures {
                let size = client.ok(&format!("{command} {key}")).as_integer().unwrap_or(0);
                let least = size.checked_ilog2().map_or(0, |power| 1 << power);
                *histograms.entry((format!("db{db}_distrib_{row}_{unit}"), least)).or_default() +=
                    1;
            }
        }
    }
    histograms
}

/// Keys and fields may be about to expire, so the two need not agree at once.
fn wait_for_agreement(client: &mut Client) {
    wait_until("the histograms are right", || reported(client) == recounted(client));
}

#[test]
fn the_histograms_follow_every_change() {
    let server = start(&["--key-memory-histograms", "yes", "--rdb-key-save-delay", "200"]);
    let (mut client, mut random) = (server.client(), fastrand::Rng::with_seed(1));
    let changes = Vec::from_iter(CHANGES.split(';'));
    for event in ["PING", "BGSAVE", "DEBUG RELOAD", "FLUSHDB", "BGSAVE", "FLUSHALL", "PING"] {
        // These are large enough for a snapshot to freeze them.
        for index in 0..4 {
            let (hash, set) = (format!("key{index}"), format!("key{}", index + 4));
            let value = |member: usize| format!("{member:0200}");
            client.pipeline(&Vec::from_iter((0..100).flat_map(|member| {
                [
                    request!["HSET", &hash, member, value(member)],
                    request!["SADD", &set, value(member)],
                ]
            })));
        }
        client.run(event);
        for _ in 0..1000 {
            let words = changes[random.usize(..changes.len())].split(' ').map(|word| match word {
                "K" => format!("key{}", random.u8(..60)),
                "N" => random.u32(..2000).to_string(),
                "V" => "v".repeat([1, 2, 9, 100, 100, 20_000][random.usize(..6)]),
                _ => word.into(),
            });
            client.run(&Vec::from_iter(words).join(" "));
        }
        wait_for_agreement(&mut client);
        assert!(reported(&mut client).len() > 10);
    }
    client.ok("CONFIG SET maxmemory-policy allkeys-random maxmemory 1");
    wait_until("all is evicted", || reported(&mut client).is_empty());
    client.ok("CONFIG SET maxmemory 0");
    client.ok("SET key0 x");
    wait_for_agreement(&mut client);
}

#[test]
fn a_replica_counts_what_a_full_sync_brings() {
    let flags = ["--key-memory-histograms", "yes", "--repl-diskless-sync-delay", "0"];
    let (primary, replica) = (start(&flags), start(&flags));
    primary.client().ok("RPUSH list a b c");
    let mut client = replica.client();
    client.ok(&format!("REPLICAOF 127.0.0.1 {}", primary.address().port()));
    wait_until("it is in sync", || client.info("master_link_status") == "up");
    assert_eq!(reported(&mut client).len(), 2);
    wait_for_agreement(&mut client);
}
