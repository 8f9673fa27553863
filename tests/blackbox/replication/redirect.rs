//! Clients that have sent `CLIENT CAPA redirect`.

use ruddle_harness::{Client, Process};

use super::{await_info, follow, replica_of, start};
use crate::support::assert_error;

fn capable(server: &Process) -> Client {
    let mut client = server.client();
    client.ok("CLIENT CAPA redirect");
    client
}

fn to(primary: &Process) -> String {
    format!("REDIRECT {}", primary.address())
}

#[test]
fn a_replica_redirects_writes_and_reads_without_readonly() {
    let primary = start(&[]);
    primary.client().ok("SET k 1");
    for flags in [&[][..], &["--replica-read-only", "no"]] {
        let replica = replica_of(&primary, flags);
        let mut client = capable(&replica);
        for request in ["GET k", "SET k 2", "DBSIZE", "FLUSHALL", r##"EVAL "#!lua\nreturn 1" 0"##] {
            assert_error(&client.run(request), &to(&primary));
        }
        assert_eq!(client.run("PING"), "PONG");
        assert_eq!(client.run(r#"EVAL "return redis.call('get', 'k')" 0"#), "1");
        client.ok("READONLY");
        assert_eq!(client.run("GET k"), "1");
        assert_error(&client.run("SET k 2"), &to(&primary));
        client.ok("READWRITE");
        assert_error(&client.run("GET k"), &to(&primary));
        assert_eq!(replica.client().run("GET k"), "1");
    }
}

#[test]
fn a_change_of_role_redirects_transactions_and_blocked_clients() {
    let (old, new) = (start(&[]), start(&[]));
    let [mut queued, mut queueing, mut popper, mut reader, mut waiter] =
        [(); 5].map(|()| capable(&old));
    queued.ok("MULTI");
    queued.ok("SET k 1");
    queueing.ok("MULTI");
    popper.send("BLPOP jobs 0");
    reader.ok("READONLY");
    reader.send("XREAD BLOCK 0 STREAMS events 0");
    waiter.send("WAIT 1 0");
    await_info(&old, "blocked_clients", "3");
    follow(&old, &new);

    assert_error(&queued.run("EXEC"), &to(&new));
    assert_error(&queued.run("EXEC"), "ERR EXEC without MULTI");
    assert_error(&queueing.run("SET k 1"), &to(&new));
    assert_error(&queueing.run("EXEC"), "EXECABORT");
    assert_error(&popper.read(), &to(&new));
    assert_eq!(popper.run("PING"), "PONG");
    assert_error(&waiter.read(), "UNBLOCKED");
    new.client().ok("XADD events 1-1 a 1");
    assert_eq!(reader.read().items().len(), 1);
}

#[test]
fn a_failover_redirects_nobody_until_its_target_has_taken_over() {
    let old = start(&[]);
    let new = replica_of(&old, &[]);
    let (mut writer, mut reader) = (capable(&old), capable(&old));
    new.signal("STOP").unwrap();
    old.client().ok(&format!("FAILOVER TO 127.0.0.1 {} FORCE TIMEOUT 1", new.address().port()));
    await_info(&old, "master_failover_state", "failover-in-progress");
    writer.send("SET k 1");
    reader.send("GET k");
    await_info(&old, "blocked_clients", "2");
    new.signal("CONT").unwrap();
    assert_error(&writer.read(), &to(&new));
    assert_eq!(capable(&new).run("SET k 1"), "OK");
    assert_error(&reader.read(), &to(&new));
}
