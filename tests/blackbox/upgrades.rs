//! What a release stored opens whole in every later one.
//!
//! `stored/0.1.0` was written once by that release and is never written again. Only `dir` was edited, to
//! `.`. The data is `requests.txt`, run in database 0 before the AOF's rewrite and in database 9 after it.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;

use ruddle_config::Invocation;
use ruddle_harness::{
    Client, Contents, Port, Process, Reply, Times, cluster, copy_folder, request, workspace_root,
};
use tempfile::TempDir;

use crate::{binary, start};

/// The limits that the data was written under, which give small values the encodings of large ones.
const LIMITS: &str = "--list-max-listpack-size 4 --list-compress-depth 1 --set-max-listpack-entries 4 \
    --hash-max-listpack-entries 4 --zset-max-listpack-entries 4 --stream-node-max-entries 2";
const WORKER: &str = "worker on >s3cret ~jobs:* %R~shared:* &events +@list -lpos +config|get +select|1 \
    (~other:* +get)";

fn stored(name: &str) -> PathBuf {
    workspace_root().join("tests/blackbox/stored/0.1.0").join(name)
}

/// A folder with a copy of one text file, in which each of `ports` is replaced by one that the test holds.
fn folder_with<const N: usize>(name: &str, ports: [u16; N]) -> (TempDir, [Port; N]) {
    let (folder, held) = (tempfile::tempdir().unwrap(), ports.map(|_| Port::reserve().unwrap()));
    let mut text = fs::read_to_string(stored(name)).unwrap();
    for (old, new) in ports.iter().zip(&held) {
        text = text.replace(&old.to_string(), &new.address().port().to_string());
    }
    fs::write(folder.path().join(name), text).unwrap();
    (folder, held)
}

fn texts(reply: &Reply) -> Vec<String> {
    reply.items().iter().map(Reply::text).collect()
}

#[test]
fn the_dumps_and_aofs_of_0_1_0_hold_all_their_data() {
    let limits: Vec<_> = LIMITS.split_whitespace().collect();
    let (model, requests) = (start(&limits), fs::read_to_string(stored("requests.txt")).unwrap());
    let mut client = model.client();
    for db in [0, 9] {
        client.ok(&format!("SELECT {db}"));
        requests.lines().for_each(|request| _ = client.ok(request));
    }
    let expected = Contents::read(model.address(), Times::Exact).unwrap();
    assert_eq!(expected.len(), 2 * 24);

    for name in ["redis.rdb", "valkey.rdb", "aof-rdb-base", "aof-command-base"] {
        let folder = tempfile::tempdir().unwrap();
        let flags = if stored(name).is_dir() {
            copy_folder(&stored(name), &folder.path().join("appendonlydir")).unwrap();
            ["--appendonly", "yes"]
        } else {
            fs::copy(stored(name), folder.path().join(name)).unwrap();
            ["--dbfilename", name]
        };
        let server = Process::start_in(folder, binary(), &[&flags[..], &limits].concat()).unwrap();
        let found = Contents::read(server.address(), Times::Exact).unwrap();
        assert_eq!(found.difference(&expected), None, "{name}");

        let mut client = server.client();
        assert_eq!(client.run("FUNCTION LIST").items().len(), 2, "{name}");
        for (request, reply) in [
            ("FCALL seven 0", 7),
            ("FCALL eight 0", 8),
            ("PFCOUNT string:hll", 3),
            ("PEXPIRETIME string:deadline", 4_102_444_800_000),
            ("XLEN stream:groups", 4),
        ] {
            assert_eq!(client.run(request).integer(), reply, "{name}: {request}");
        }
    }
}

#[test]
fn the_rewritten_configurations_of_0_1_0_give_all_their_settings() {
    let model = start(&[]);
    let mut client = model.client();
    client.ok(&format!("ACL SETUSER {WORKER}"));
    client.ok("CONFIG SET timeout 300 maxmemory 100mb maxmemory-policy allkeys-lfu appendfsync no");
    client.ok("CONFIG SET notify-keyspace-events Kg$x lazyfree-lazy-expire yes rdb-format valkey");
    client.ok(r#"CONFIG SET client-output-buffer-limit "pubsub 1mb 512kb 30""#);
    client.call(&request!["CONFIG", "SET", "masterauth", r#"two "words"\"#]);
    client.ok(r#"CONFIG SET latency-tracking-info-percentiles "50 99.5" shutdown-on-sigterm "nosave now""#);
    let settings = |client: &mut Client| {
        let all = texts(&client.ok("CONFIG GET *"));
        let pairs = all.chunks(2).filter(|pair| !["dir", "port"].contains(&&*pair[0]));
        BTreeSet::from_iter(pairs.map(|pair| pair.join(" ")))
    };

    for name in ["redis.conf", "ruddle.toml"] {
        let (folder, []) = folder_with(name, []);
        let server = Process::start_in(folder, binary(), &[name]).unwrap();
        let mut loaded = server.client();
        let (found, expected) = (settings(&mut loaded), settings(&mut client));
        assert_eq!(Vec::from_iter(found.symmetric_difference(&expected)), [""; 0], "{name}");
        assert_eq!(loaded.run("ACL LIST"), client.run("ACL LIST"), "{name}");
        assert!(loaded.run("FLUSHALL").text().starts_with("ERR unknown command"), "{name}");
        loaded.ok("AUTH worker s3cret");

        // The flags of a test's server override these two.
        let Ok(Invocation::Serve(config)) = Invocation::parse([binary().into(), stored(name)])
        else {
            panic!("{name}")
        };
        let points = config.snapshot.save.iter().map(|point| (point.after_secs, point.changes));
        assert_eq!(
            (config.network.port, Vec::from_iter(points)),
            (27101, vec![(900, 1), (60, 500)])
        );
    }
}

#[test]
fn the_acl_file_of_0_1_0_gives_all_its_users() {
    let model = start(&[]);
    let mut client = model.client();
    client.ok(&format!("ACL SETUSER {WORKER}"));
    client.ok(
        "ACL SETUSER retired off >one >two %W~log:* &* +@all -@dangerous skip-sanitize-payload",
    );
    let (folder, []) = folder_with("users.acl", []);
    let server = Process::start_in(folder, binary(), &["--aclfile", "users.acl"]).unwrap();
    let mut loaded = server.client();
    assert_eq!(loaded.run("ACL LIST"), client.run("ACL LIST"));
    loaded.ok("AUTH worker s3cret");
    assert_eq!(loaded.run("RPUSH jobs:1 a"), 1);
    assert!(loaded.run("RPUSH shared:1 a").is_error());
}

#[test]
fn the_nodes_file_of_0_1_0_gives_the_whole_cluster() {
    const MYSELF: &str = "d8b0ebd6254abe6af231dff36e384631d1308818";
    const OTHER: &str = "d634d9336792c1a7f66237496b15b77d409e085a";
    const REPLICA: &str = "2377bccb94df2c9220b60756ad2e175e7f7d6c8b";
    let (folder, ports) = folder_with("nodes.conf", [27112, 27122, 27113, 27123]);
    let flags = ["--cluster-enabled", "yes", "--cluster-node-timeout", "3600000"];
    let flags = [&flags[..], &["--cluster-announce-hostname", "node1.example"]].concat();
    let node = Process::start_in(folder, binary(), &flags).unwrap();

    // All but the times and the state of the link.
    let lines = cluster::nodes(&node);
    let mut found =
        Vec::from_iter(lines.iter().map(|it| [&it[..4], &it[6..7], &it[8..]].concat().join(" ")));
    found.sort();
    let [other, other_bus, replica, replica_bus] =
        ports.each_ref().map(|port| port.address().port());
    let (own, own_bus) = (node.address().port(), node.bus_address().port());
    let expected = [
        format!("{REPLICA} 127.0.0.1:{replica}@{replica_bus},node3.example slave {MYSELF} 4"),
        format!(
            "{OTHER} 127.0.0.1:{other}@{other_bus},node2.example master - 7 8001-8999 9001-16383"
        ),
        format!(
            "{MYSELF} 127.0.0.1:{own}@{own_bus},node1.example myself,master - 4 0-8000 9000 \
             [5->-{OTHER}] [9001-<-{OTHER}]"
        ),
    ];
    assert_eq!(found, expected);
    assert_eq!(cluster::info(&node, "cluster_current_epoch"), "7");
    assert_eq!(node.client().run("CLUSTER MYSHARDID"), "0061ba6d6d41057a35961c8068c0300c6567eb02");
}

#[test]
fn the_sentinel_file_of_0_1_0_gives_the_whole_group() {
    let (folder, ports) = folder_with("sentinel.conf", [27132, 27131, 27134]);
    let [primary, replica, peer] = ports.each_ref().map(|port| port.address().port().to_string());
    let sentinel = Process::start_in(folder, binary(), &["sentinel.conf", "--sentinel"]).unwrap();
    let mut client = sentinel.client();
    let fields = |reply: &Reply, names: &str| {
        Vec::from_iter(names.split(' ').map(|name| reply.field(name).unwrap().text())).join(" ")
    };

    assert_eq!(client.run("SENTINEL MYID"), "232335534b0de882ef4ea079f78ab301af45b7e4");
    let names =
        "ip port quorum down-after-milliseconds failover-timeout parallel-syncs config-epoch";
    let group = fields(&client.ok("SENTINEL MASTER shop"), names);
    assert_eq!(group, format!("127.0.0.1 {primary} 2 45000 90000 2 1"));
    let mut members = |kind: &str, names: &str| {
        Vec::from_iter(
            client.ok(&format!("SENTINEL {kind} shop")).items().iter().map(|it| fields(it, names)),
        )
    };
    assert_eq!(members("REPLICAS", "ip port"), [format!("127.0.0.1 {replica}")]);
    let peer = format!("127.0.0.1 {peer} 2d4b654730ee7db60d111d2841e3b98cfba20791");
    assert_eq!(members("SENTINELS", "ip port runid"), [peer]);

    // No command shows these. The file is emptied first, so that they are written from memory.
    let path = sentinel.folder().join("sentinel.conf");
    fs::write(&path, "").unwrap();
    client.ok("SENTINEL FLUSHCONFIG");
    let file = fs::read_to_string(path).unwrap();
    for line in ["current-epoch 1", "leader-epoch shop 0", "auth-pass shop \"two words\""] {
        assert!(file.contains(&format!("sentinel {line}\n")), "{line} is not in {file}");
    }
}
