//! What clients see of leaders and followers.

use ruddle_harness::{request, wait_until};

use super::{Quorum, assert_reply, reader};
use crate::start;
use crate::support::{assert_error, wait_for_field};

#[test]
fn a_follower_refuses_data_commands_unless_stale_reads_are_accepted() {
    let quorum = Quorum::start(&[]);
    let [leader, follower, _] = quorum.roles();
    quorum.client().ok("SET key 1");
    quorum.wait_until_equal();

    let (mut plain, mut stale) = (quorum[follower].client(), reader(&quorum[follower]));
    for line in ["GET key", "DBSIZE", "EVAL 'return 1' 0", "FUNCTION LIST", "FUNCTION DUMP"] {
        assert_error(&plain.run(line), "READONLY");
        stale.ok(line);
    }
    assert_reply(&stale.run("GET key"), r#""1""#);
    for line in ["SET key 2", "PUBLISH news a", "EVAL 'redis.call(\"DEL\", \"key\")' 0"] {
        assert_error(&plain.run(line), "READONLY");
        assert_error(&stale.run(line), "READONLY");
    }
    let role = plain.run("ROLE");
    assert_eq!(role.items()[0].text(), "slave");
    assert_eq!(role.items()[2].integer(), i64::from(quorum[leader].address().port()));
    assert_eq!(plain.info("master_link_status"), "up");
    assert_eq!(quorum.client().info("role"), "master");
    plain.ok("CLIENT CAPA redirect");
    assert_eq!(plain.run("GET key").text(), format!("REDIRECT {}", quorum[leader].address()));
}

#[test]
fn every_kind_of_write_reaches_the_next_leader() {
    let quorum = Quorum::start(&[]);
    let [leader, next, _] = quorum.roles();
    let (mut client, mut worker) = (quorum[leader].client(), quorum[leader].client());
    worker.send("BLMOVE jobs taken LEFT RIGHT 0");
    wait_for_field(&mut client, "blocked_clients", 1);
    client.ok("RPUSH jobs a b");
    assert_reply(&worker.read(), r#""a""#);
    for line in [
        "SET brief 1 PX 1",
        "SET large \"x\"*3000000",
        "SADD set [[ m# ]]*100",
        "SPOP set 10",
        "XADD stream * f v",
        "JSON.SET json $ '{\"a\":[1]}'",
        "BF.ADD bloom a",
        "TS.ADD series * 1",
        "FT.CREATE index PREFIX 1 doc: SCHEMA title TEXT",
        "HSET doc:1 title hello",
        "FUNCTION LOAD \"#!lua name=lib\\nredis.register_function('one', function() return 1 end)\"",
        "EVAL 'redis.set_repl(redis.REPL_NONE) redis.call(\"SET\", \"unlogged\", 1)' 0",
        "SELECT 3",
        "MULTI",
        "INCR count",
        "INCRBYFLOAT count 0.5",
        "EXEC",
    ] {
        client.ok(line);
    }
    assert_reply(&client.run("WAITAOF 1 1 0"), "[:1, :1]");
    assert_reply(&client.run("WAIT 1 0"), ":1");
    wait_until("the brief key has expired", || client.info_number("expired_keys") == 1);
    let digest = client.ok("DEBUG DIGEST");

    let mut client = quorum.fail_over_to(next);
    assert_eq!(client.ok("DEBUG DIGEST"), digest);
    assert_reply(&client.run("GET unlogged"), r#""1""#);
    assert_reply(&client.run("FCALL one 0"), ":1");
    assert_reply(&client.run("FT.SEARCH index hello NOCONTENT"), r#"[:1, "doc:1"]"#);
}

#[test]
fn only_the_leader_evicts() {
    let quorum = Quorum::start(&["--maxmemory", "3mb", "--maxmemory-policy", "allkeys-random"]);
    let [leader, follower, _] = quorum.roles();
    let mut client = quorum[leader].client();
    let writes: Vec<_> =
        (0..500).map(|n| request!["SET", n.to_string(), "x".repeat(10_000)]).collect();
    client.pipeline(&writes);
    assert!(client.info_number("evicted_keys") > 0);
    quorum.wait_until_equal();
    assert_eq!(quorum[follower].client().info_number("evicted_keys"), 0);
}

#[test]
fn members_answer_as_sentinels_and_announce_a_new_leader() {
    let quorum = Quorum::start(&["--quorum-name", "locks"]);
    let [leader, next, third] = quorum.roles();
    let port = |at: usize| quorum[at].address().port();
    let (mut client, address) =
        (quorum[third].client(), format!(r#"["127.0.0.1", "{}"]"#, port(leader)));
    wait_until("the follower knows its leader", || {
        client.run("SENTINEL GET-MASTER-ADDR-BY-NAME locks").to_string() == address
    });
    assert!(client.run("SENTINEL GET-MASTER-ADDR-BY-NAME other").is_null());
    assert_error(&client.run("SENTINEL MASTER other"), "ERR No such master");
    let primaries = client.ok("SENTINEL MASTERS");
    for (name, value) in [("name", "locks"), ("flags", "master"), ("num-other-sentinels", "2")] {
        assert_eq!(primaries.items()[0].field(name).unwrap().text(), value);
    }
    for line in ["SENTINEL REPLICAS locks", "SENTINEL SENTINELS locks"] {
        assert_eq!(client.ok(line).items().len(), 2);
    }

    let mut listeners = [leader, next, third].map(|at| quorum[at].client());
    listeners.iter_mut().for_each(|listener| _ = listener.ok("SUBSCRIBE +switch-master"));
    let mut writer = quorum[leader].client();
    writer.ok("SET key 1");
    quorum.fail_over_to(next);
    let switch = format!("locks 127.0.0.1 {} 127.0.0.1 {}", port(leader), port(next));
    listeners.iter_mut().for_each(|it| assert_eq!(it.read().items()[2].text(), switch));
    assert!(writer.is_closed());
}

#[test]
fn a_subscriber_of_any_member_hears_each_message_once() {
    let quorum = Quorum::start(&[]);
    let [leader, next, third] = quorum.roles();
    quorum.client().ok("SET key 1");
    quorum.wait_until_equal();
    let mut listeners = [leader, next, third].map(|at| quorum[at].client());
    listeners.iter_mut().for_each(|listener| _ = listener.ok("SUBSCRIBE news"));
    quorum.client().ok("PUBLISH news first");
    quorum.fail_over_to(next).ok("PUBLISH news second");
    for listener in &mut listeners {
        for message in ["first", "second"] {
            assert_eq!(listener.read().items()[2].text(), message);
        }
    }
}

#[test]
fn ordinary_replicas_follow_any_member_and_are_the_way_out() {
    let quorum = Quorum::start(&["--repl-diskless-sync-delay", "0"]);
    let [leader, next, _] = quorum.roles();
    quorum.client().ok("RPUSH list before");
    let replicas = [leader, next]
        .map(|at| start(&["--replicaof", "127.0.0.1", &quorum[at].address().port().to_string()]));
    for replica in &replicas {
        wait_until("it has synced", || replica.client().info("master_link_status") == "up");
    }
    quorum.client().ok("RPUSH list during");
    quorum.fail_over_to(next).ok("RPUSH list after");
    for mut client in replicas.iter().map(ruddle_harness::Process::client) {
        wait_until("it has all", || client.run("LLEN list").as_integer() == Some(3));
        client.ok("REPLICAOF NO ONE");
        assert_reply(&client.run("LRANGE list 0 -1"), r#"["before", "during", "after"]"#);
    }
}

#[test]
fn a_client_that_quits_or_stops_sending_still_gets_its_replies() {
    let quorum = Quorum::start(&["--io-threads", "2"]);
    let mut client = quorum.client();
    client.send_bytes("INCR count\r\nQUIT\r\n");
    assert_reply(&client.read(), ":1");
    assert_reply(&client.read(), "+OK");
    assert!(client.is_closed());

    let mut client = quorum.client();
    client.send("INCR count");
    client.socket().shutdown(std::net::Shutdown::Write).unwrap();
    assert_reply(&client.read(), ":2");
    assert!(client.is_closed());
}

#[test]
fn followers_agree_on_transactions_that_pause_and_on_times_ahead_of_their_clocks() {
    let quorum = Quorum::start(&[]);
    let [_, next, _] = quorum.roles();
    quorum[next].client().ok("DEBUG CLOCK-SHIFT -600000");
    let mut client = quorum.client();
    for line in ["DEBUG SET-ACTIVE-EXPIRE 0", "SET gone text PX 1", "DEBUG SLEEP 0.01"] {
        client.ok(line);
    }
    for line in ["MULTI", "CLIENT PAUSE 1 WRITE", "SADD a x", "SUNIONSTORE b a gone", "EXEC"] {
        client.ok(line);
    }
    for line in ["XGROUP CREATE jobs all 0 MKSTREAM", "XADD jobs 1 a b"] {
        client.ok(line);
    }
    client.ok("XREADGROUP GROUP all first STREAMS jobs >");

    let mut client = quorum.fail_over_to(next);
    assert_reply(&client.run("SMEMBERS b"), r#"["x"]"#);
    assert_reply(&client.run("XCLAIM jobs all second 300000 1 JUSTID"), "[]");
}

#[test]
fn members_that_are_full_of_clients_still_elect_a_leader() {
    let mut quorum = Quorum::start_quick(&[]);
    let [leader, first, second] = quorum.roles();
    let mut clients = [first, second].map(|at| quorum[at].client());
    clients.iter_mut().for_each(|client| _ = client.ok("CONFIG SET maxclients 1"));
    assert_error(&quorum[first].client().run("PING"), "ERR max number of clients");
    quorum.kill(leader);
    wait_until("another member leads", || {
        clients.iter_mut().any(|client| client.info("quorum_is_leader") == "1")
    });
}
