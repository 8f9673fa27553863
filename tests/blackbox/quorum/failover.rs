//! What survives the loss of a leader, and what is never shown.

use ruddle_harness::{Client, request, wait_until};

use super::{Quorum, assert_reply, field, reader};
use crate::start;
use crate::support::{assert_error, wait_for_field};

#[test]
fn acknowledged_writes_survive_the_death_of_the_leader_and_of_all() {
    let mut quorum = Quorum::start_quick(&["--quorum-simulate-disk-faults", "yes"]);
    let leader = quorum.leader();
    quorum.client().ok("SET lock holder NX PX 600000");
    assert_reply(&quorum.client().run("INCR token"), ":1");
    quorum.kill(leader);
    assert!(quorum.client().run("SET lock rival NX").is_null());
    assert_reply(&quorum.client().run("INCR token"), ":2");

    (0..3).for_each(|at| quorum.kill(at));
    (0..3).for_each(|at| quorum.restart(at));
    assert_reply(&quorum.client().run("MGET lock token"), r#"["holder", "2"]"#);
    quorum.wait_until_equal();
}

#[test]
fn a_leader_without_a_majority_shows_nobody_its_write_and_forgets_it() {
    let mut quorum =
        Quorum::start_quick(&["--repl-diskless-sync-delay", "0", "--quorum-timeout", "2000"]);
    let [leader, second, third] = quorum.roles();
    let replica =
        start(&["--replicaof", "127.0.0.1", &quorum[leader].address().port().to_string()]);
    let [mut writer, mut looker, mut worker, mut listener, mut idle_listener] =
        [(); 5].map(|()| quorum[leader].client());
    listener.ok("SUBSCRIBE news");
    idle_listener.ok("SUBSCRIBE other");
    writer.ok("PUBLISH other first");
    writer.ok("SET key committed");
    worker.send("BLPOP jobs 0");
    wait_for_field(&mut writer, "blocked_clients", 1);
    wait_until("the replica has synced", || replica.client().run("DBSIZE").as_integer() == Some(1));

    quorum.kill(second);
    quorum.kill(third);
    writer.send_bytes("SET key lost\r\nRPUSH jobs a\r\nPUBLISH news lost\r\n");
    looker.send("GET key");
    assert!([writer, looker, worker, listener].iter_mut().all(Client::is_closed));
    assert_reply(&replica.client().run("GET key"), r#""committed""#);
    assert_error(&quorum[leader].client().run("GET key"), "READONLY");
    assert!(quorum[leader].client().run("SENTINEL GET-MASTER-ADDR-BY-NAME mymaster").is_null());
    wait_until("it has rebuilt", || {
        reader(&quorum[leader]).run("GET key").as_bytes() == Some(b"committed")
    });

    quorum.stop(leader);
    quorum.restart(second);
    quorum.restart(third);
    quorum.client().ok("PUBLISH other second");
    quorum.client().ok("SET after 1");
    quorum.resume(leader);
    quorum.wait_until_equal();
    assert_reply(&quorum.client().run("GET key"), r#""committed""#);
    for message in ["first", "second"] {
        assert_eq!(idle_listener.read().items()[2].text(), message);
    }
    wait_until("the replica goes on", || replica.client().run("DBSIZE").as_integer() == Some(2));
}

#[test]
fn a_leader_that_was_stopped_serves_no_stale_read() {
    let mut quorum = Quorum::start_quick(&[]);
    let (leader, mut client) = (quorum.leader(), quorum.client());
    client.ok("SET key old");
    quorum.stop(leader);
    quorum.client().ok("SET key new");
    client.send("GET key");
    quorum.resume(leader);
    if let Ok(reply) = client.try_read() {
        assert_error(&reply, "READONLY");
    }
}

#[test]
fn a_busy_script_publishes_nothing_before_its_writes_are_committed() {
    let mut quorum = Quorum::start_quick(&["--busy-reply-threshold", "1"]);
    let leader = quorum.leader();
    let [mut runner, mut listener, mut other] = [(); 3].map(|()| quorum[leader].client());
    listener.ok("SUBSCRIBE news");
    runner.send("EVAL 'redis.call(\"SET\", \"a\", 1) redis.call(\"PUBLISH\", \"news\", 1) while true do end' 0");
    wait_until("the script is busy", || other.run("GET a").is_error());
    assert_error(&other.run("GET a"), "BUSY");

    quorum.stop(leader);
    quorum.client().ok("SET b 1");
    other.send("GET a");
    quorum.resume(leader);
    assert!(other.is_closed());
    quorum.kill(leader);
    assert!(listener.is_closed());
    assert!(quorum.client().run("GET a").is_null());
}

#[test]
fn time_does_not_run_backwards_at_a_failover() {
    let mut quorum = Quorum::start_quick(&[]);
    let (leader, mut client) = (quorum.leader(), quorum.client());
    let micros = |client: &mut Client| {
        let parts = client.ok("TIME");
        parts.items().iter().fold(0, |sum, it| sum * 1_000_000 + it.text().parse::<i64>().unwrap())
    };
    client.ok("DEBUG SET-ACTIVE-EXPIRE 0");
    client.ok("SET lock holder EX 600");
    client.ok("DEBUG CLOCK-SHIFT 3600000");
    let ahead = micros(&mut client);
    client.ok("DEBUG CLOCK-SHIFT -3600000");
    assert!(micros(&mut client) >= ahead);
    assert_error(&client.run("DEBUG CLOCK-SHIFT -9000000000000000000"), "ERR the clock");

    quorum.kill(leader);
    let mut client = quorum.client();
    assert!(micros(&mut client) >= ahead);
    assert!(client.run("GET lock").is_null());
    client.ok("SET brief 1 PX 5");
    wait_until("keys still expire", || client.run("GET brief").is_null());
}

#[test]
fn sigterm_hands_the_lead_over_without_an_election_timeout() {
    let mut quorum = Quorum::start(&[]);
    let leader = quorum.leader();
    quorum.client().ok("SET key 1");
    quorum[leader].signal("TERM").unwrap();
    assert!(quorum[leader].wait().unwrap().success());
    assert!(quorum[leader].log().contains("it has handed the lead over"));
    quorum.kill(leader);
    assert_reply(&quorum.client().run("GET key"), r#""1""#);
}

#[test]
fn a_handover_needs_no_rebuild_and_a_known_target() {
    let quorum = Quorum::start(&[]);
    let [leader, next, _] = quorum.roles();
    quorum.client().ok("SET key 1");
    let rebuilds = field(&quorum[leader], "quorum_rebuilds");
    assert_error(&quorum.client().run("FAILOVER TO 127.0.0.1 1"), "ERR FAILOVER target");
    assert_error(&quorum[next].client().run("FAILOVER"), "READONLY");
    quorum.fail_over_to(next).ok("SET key 2");
    quorum.wait_until_equal();
    assert_eq!(field(&quorum[leader], "quorum_rebuilds"), rebuilds);
}

#[test]
fn requests_wait_while_too_much_is_held() {
    let quorum = Quorum::start(&["--quorum-held-size", "1kb"]);
    let mut clients = [(); 4].map(|()| quorum.client());
    for _ in 0..20 {
        clients.iter_mut().for_each(|client| client.send("APPEND text \"x\"*5000"));
        clients.iter_mut().for_each(|client| assert!(client.read().integer() > 0));
    }
    assert_eq!(clients[0].call(&request!["STRLEN", "text"]).integer(), 400_000);
}
