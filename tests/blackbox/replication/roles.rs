//! What a role allows, changing roles, and waiting for replicas.

use ruddle_harness::{Process, Reply, wait_until};

use super::{assert_equal, await_info, await_log, catch_up, follow, replica_of, start, syncs};

#[track_caller]
fn assert_error(reply: Reply, start: &str) {
    assert!(reply.is_error() && reply.text().starts_with(start), "{reply}");
}

#[test]
fn a_replica_refuses_writes_and_if_told_to_stale_reads() {
    let mut primary = start(&[]);
    let replica = replica_of(&primary, &["--replica-serve-stale-data", "no"]);
    let mut client = replica.client();
    for write in
        ["SET k v", "EVAL \"return redis.call('SET','k','v')\" 0", "EVAL \"#!lua\\nreturn 1\" 0"]
    {
        assert_error(client.run(write), "READONLY");
    }
    assert!(client.run("GET k").is_null());
    client.ok("MULTI");
    client.ok("GET k");

    primary.kill();
    await_info(&replica, "master_link_status", "down");
    assert_error(client.run("EXEC"), "EXECABORT Transaction discarded because of: MASTERDOWN");
    assert_error(client.run("GET k"), "MASTERDOWN");
    assert_error(client.run("EVAL \"return 1\" 0"), "MASTERDOWN");
    let stale = "#!lua flags=no-writes,allow-stale\\nreturn";
    assert_eq!(client.run(&format!("EVAL \"{stale} 1\" 0")), 1);
    let read = client.run(&format!("EVAL \"{stale} redis.call('GET','k')\" 0"));
    assert_error(read, "ERR Can not execute the command on a stale replica");
    client.ok("CONFIG SET replica-serve-stale-data yes");
    assert_error(client.run("PSYNC ? -1"), "NOMASTERLINK");
}

#[test]
fn a_replica_hides_expired_keys_and_deletes_only_its_own() {
    let primary = start(&[]);
    let replica = replica_of(&primary, &["--replica-read-only", "no"]);
    let (mut writer, mut reader) = (primary.client(), replica.client());
    writer.ok("DEBUG SET-ACTIVE-EXPIRE 0");
    writer.ok("SET theirs v PX 20");
    catch_up(&replica, &primary);
    reader.ok("SET ours v PX 40");
    wait_until("its own key is gone", || reader.run("DBSIZE") == 1);
    assert!(reader.run("GET theirs").is_null());
    assert_eq!(reader.run("DBSIZE"), 1);

    assert!(writer.run("GET theirs").is_null());
    catch_up(&replica, &primary);
    assert_eq!(reader.run("DBSIZE"), 0);
}

#[test]
fn a_promotion_lets_all_the_others_continue() {
    let old = start(&[]);
    let (new, other) = (replica_of(&old, &[]), replica_of(&old, &[]));
    let mut blocked = old.client();
    blocked.ok("SET k 1");
    assert_eq!(blocked.run("WAIT 2 0"), 2);
    blocked.send("BLPOP jobs 0");
    await_info(&old, "blocked_clients", "1");
    old.client().ok("CONFIG SET repl-ping-replica-period 3600");
    [&new, &other].into_iter().for_each(|replica| catch_up(replica, &old));

    new.client().ok("REPLICAOF NO ONE");
    new.client().ok("SET k 2");
    for server in [&other, &old] {
        follow(server, &new);
        assert_equal(server, &new);
    }
    assert_eq!(syncs(&new), [0, 2]);
    assert_error(blocked.read(), "UNBLOCKED");
    assert!(blocked.is_closed());
    let setting = old.client().run("CONFIG GET replicaof").items()[1].text();
    assert_eq!(setting, format!("127.0.0.1 {}", new.address().port()));
}

#[test]
fn a_write_in_the_transaction_that_demotes_is_not_taken_for_shared_history() {
    let old = start(&[]);
    let new = replica_of(&old, &[]);
    new.client().ok("REPLICAOF NO ONE");
    let mut client = old.client();
    for line in
        ["MULTI", "SET k v", &format!("REPLICAOF 127.0.0.1 {}", new.address().port()), "EXEC"]
    {
        client.ok(line);
    }
    assert_equal(&old, &new);
}

#[test]
fn failover_holds_writers_and_loses_nothing() {
    let old = start(&[]);
    let new = replica_of(&old, &[]);
    let (mut admin, mut writer) = (old.client(), old.client());
    new.signal("STOP").unwrap();
    writer.ok("SET k 1");

    admin.ok("FAILOVER TIMEOUT 1");
    await_log(&old, "FAILOVER aborted");
    admin.ok("FAILOVER");
    writer.send("SET k 2");
    await_info(&old, "blocked_clients", "1");
    assert_error(admin.run("REPLICAOF NO ONE"), "ERR REPLICAOF not allowed while failing over");
    admin.ok("FAILOVER ABORT");
    assert_eq!(writer.read(), "OK");

    admin.ok(&format!("FAILOVER TO 127.0.0.1 {}", new.address().port()));
    writer.send("SET k 3");
    assert_eq!(admin.info("master_failover_state"), "waiting-for-sync");
    new.signal("CONT").unwrap();
    assert_error(writer.read(), "READONLY");
    assert_equal(&old, &new);
    assert_eq!(new.client().run("GET k"), "2");
    assert_eq!((syncs(&new), admin.info("master_failover_state")), ([0, 1], "no-failover".into()));
}

#[test]
fn wait_counts_the_replicas_that_have_the_callers_writes() {
    let primary = start(&[]);
    let (_running, stopped) = (replica_of(&primary, &[]), replica_of(&primary, &[]));
    let (mut early, mut late) = (primary.client(), primary.client());
    early.ok("SET k 1");
    assert_eq!(early.run("WAIT 2 0"), 2);
    stopped.signal("STOP").unwrap();
    late.ok("SET k 2");
    assert_eq!(late.run("WAIT 1 0"), 1);
    assert_eq!(late.run("WAIT 2 20"), 1);
    assert_eq!(early.run("WAIT 2 0"), 2);
    late.send("WAIT 2 0");
    stopped.signal("CONT").unwrap();
    assert_eq!(late.read(), 2);
}

#[test]
fn waitaof_counts_only_synced_files() {
    let primary = start(&["--appendonly", "yes", "--appendfsync", "always"]);
    let _without_aof = replica_of(&primary, &[]);
    let durable = replica_of(&primary, &["--appendonly", "yes", "--appendfsync", "always"]);
    let mut client = primary.client();
    let counts = |reply: Reply| reply.items().iter().map(Reply::integer).collect::<Vec<_>>();
    client.ok("SET k 1");
    assert_eq!(counts(client.run("WAITAOF 1 1 0")), [1, 1]);
    assert_eq!(counts(client.run("WAITAOF 1 2 20")), [1, 1]);

    durable.client().ok("CONFIG SET appendfsync no");
    client.ok("SET k 2");
    assert_eq!(client.run("WAIT 2 0"), 2);
    assert_eq!(counts(client.run("WAITAOF 1 1 20")), [1, 0]);
    client.send("WAITAOF 1 1 0");
    await_info(&primary, "blocked_clients", "1");
    primary.client().ok("CONFIG SET appendonly no");
    assert_error(client.read(), "ERR WAITAOF cannot be used when numlocal is set");
}

#[test]
fn too_few_healthy_replicas_stop_writes() {
    let primary = start(&["--min-replicas-to-write", "1", "--min-replicas-max-lag", "1"]);
    let mut client = primary.client();
    assert_error(client.run("SET k v"), "NOREPLICAS");
    assert_error(client.run("EVAL \"return redis.call('SET','k','v')\" 0"), "NOREPLICAS");
    client.ok("GET k");
    let replica = replica_of(&primary, &[]);
    wait_until("writes pass", || client.run("SET k v") == "OK");
    replica.signal("STOP").unwrap();
    wait_until("they stop again", || client.run("SET k v").is_error());
}

#[test]
fn a_shutdown_waits_for_a_lagging_replica() {
    let mut primary = start(&["--shutdown-timeout", "600"]);
    let replica = replica_of(&primary, &[]);
    let (mut first, mut second) = (primary.client(), primary.client());
    replica.signal("STOP").unwrap();
    first.ok("SET k v");
    first.send("SHUTDOWN");
    await_info(&primary, "paused_reason", "shutdown_in_progress");
    second.ok("SHUTDOWN ABORT");
    assert_error(first.read(), "ERR Errors trying to SHUTDOWN");

    primary.signal("TERM").unwrap();
    await_info(&primary, "paused_reason", "shutdown_in_progress");
    replica.signal("CONT").unwrap();
    assert!(primary.wait().unwrap().success());
    assert_eq!(replica.client().run("GET k"), "v");
}

#[test]
fn a_shutdown_gives_up_waiting_and_names_the_replica() {
    let mut primary = start(&["--shutdown-timeout", "1"]);
    let replica = replica_of(&primary, &[]);
    replica.signal("STOP").unwrap();
    primary.client().ok("SET k v");
    primary.signal("TERM").unwrap();
    assert!(primary.wait().unwrap().success());
    assert!(primary.log().contains(&format!("Lagging replica {}", replica.address())));
}

/// Makes a replica fail its primary's next command, by giving the key another type there.
fn diverge(replica: &Process, primary: &Process) {
    for line in ["CONFIG SET replica-read-only no", "SET list text"] {
        replica.client().ok(line);
    }
    primary.client().ok("RPUSH list a");
    await_log(primary, "could not apply some commands");
}

#[test]
fn a_replica_that_dropped_a_command_is_no_copy_until_it_has_synced_again() {
    let primary = start(&[]);
    let replica = replica_of(&primary, &[]);
    diverge(&replica, &primary);
    let mut client = primary.client();
    let to_it = format!("FAILOVER TO 127.0.0.1 {}", replica.address().port());
    for line in ["FAILOVER", &to_it, &format!("{to_it} FORCE TIMEOUT 1")] {
        assert_error(client.run(line), "ERR FAILOVER target has dropped");
    }
    let take_over = format!("PSYNC {} 1 FAILOVER", client.info("master_replid"));
    assert_error(replica.client().run(&take_over), "ERR FAILOVER target has dropped");
    assert_eq!(client.run("WAIT 1 1"), 0);
    assert_eq!(replica.client().info("slave_priority"), "2147483647");

    follow(&replica, &primary);
    await_info(&replica, "replica_diverged", "0");
    assert_eq!(replica.client().run("LLEN list"), 1);
    assert_eq!(replica.client().info("slave_priority"), "100");
    assert_eq!(client.run("WAIT 1 0"), 1);
}

#[test]
fn failover_passes_over_a_replica_that_dropped_a_command() {
    let primary = start(&[]);
    let [diverged, sound] = [(); 2].map(|()| replica_of(&primary, &[]));
    diverge(&diverged, &primary);
    primary.client().ok("FAILOVER");
    await_info(&primary, "master_port", &sound.address().port().to_string());
}

#[test]
fn a_restart_does_not_hide_that_a_replica_dropped_a_command() {
    for (flags, shutdown) in [(&[][..], "SHUTDOWN SAVE"), (&["--appendonly", "yes"], "SHUTDOWN")] {
        let primary = start(&[]);
        let mut replica = replica_of(&primary, flags);
        diverge(&replica, &primary);
        replica.client().send(shutdown);
        replica.wait().unwrap();
        let port = primary.address().port().to_string();
        replica.restart(&[flags, &["--replicaof", "127.0.0.1", &port]].concat()).unwrap();
        assert_equal(&replica, &primary);
    }
}
