//! Rust modules in an embedded server.

use std::time::Duration;

use ruddle_harness::{Client, wait_until};
use ruddle_server::Server;
use ruddle_server::module::{Command, CommandError, Hook, Host, KeyEvent, Keys, Module, Value};

/// Passes its arguments on as a command.
struct Relay(&'static [Command]);

static RELAYS: [Command; 2] = [
    Command::writing("relay.write", -3, Keys::First),
    Command::reading("relay.read", -3, Keys::First),
];

impl Module for Relay {
    fn name(&self) -> &'static str {
        "relay"
    }

    fn commands(&self) -> &'static [Command] {
        self.0
    }

    fn run(&mut self, host: &mut Host, _: &str, words: &[&[u8]]) -> Result<Value, CommandError> {
        host.call(&words[1..])
    }
}

struct Hooked;

impl Module for Hooked {
    fn name(&self) -> &'static str {
        "hooked"
    }

    fn hooks(&self) -> &'static [Hook] {
        &[Hook::Filter, Hook::BeforeSleep, Hook::Cron, Hook::KeyEvent]
    }

    fn filter(&mut self, request: &mut Vec<Vec<u8>>) -> Result<(), CommandError> {
        match &*request[0] {
            b"FETCH" => request[0] = b"GET".into(),
            b"NOTHING" => request.clear(),
            b"KEYS" => return Err(CommandError::new("ERR use SCAN\r\n+OK")),
            _ => {}
        }
        Ok(())
    }

    fn before_sleep(&mut self, host: &mut Host) {
        let _ = host.call(&[b"RENAME", b"inbox", b"handled"]);
    }

    fn cron(&mut self, host: &mut Host) {
        let _ = host.call(&[b"SET", b"ticked", b"yes", b"NX"]);
    }

    fn key_event(&mut self, host: &mut Host, event: &KeyEvent) {
        if event.key == b"lease" {
            host.call(&[b"RPUSH", b"history", event.name.as_bytes()]).unwrap();
        }
    }
}

fn serve(module: impl Module + 'static) -> (Server, Client) {
    let server = Server::builder().module(module).stopped_clock().start().unwrap();
    let client = Client::connect(server.address());
    (server, client)
}

#[test]
fn a_command_is_listed_and_runs_anywhere_that_others_do() {
    let (_server, mut client) = serve(Relay(&RELAYS));
    let modules = client.run("MODULE LIST");
    assert!(modules.items().iter().any(|module| *module.field("name").unwrap() == "relay"));
    assert_eq!(client.run("COMMAND LIST FILTERBY MODULE relay").items().len(), 2);
    assert_eq!(client.run("COMMAND GETKEYS RELAY.READ k GET k").items()[0], "k");

    assert_eq!(client.run("RELAY.WRITE h HSET h f v"), 1);
    assert_eq!(client.run("relay.read h HGETALL h"), client.run("HGETALL h"));
    assert_eq!(client.run("EVAL 'return redis.call(\"relay.read\", \"h\", \"HLEN\", \"h\")' 0"), 1);
    client.ok("MULTI");
    client.ok("RELAY.WRITE n INCR n");
    assert_eq!(client.run("EXEC").items()[0], 1);
}

#[test]
fn a_call_is_held_to_the_declaration_and_to_the_callers_rights() {
    let (_server, mut client) = serve(Relay(&RELAYS));
    client.ok("SET text value");
    client.ok("ACL SETUSER default resetkeys ~text ~jobs");
    for (request, cause) in [
        ("RELAY.READ text", "wrong number of arguments"),
        ("RELAY.READ text DEL text", "may not write"),
        ("RELAY.WRITE text LPUSH text a", "WRONGTYPE"),
        ("RELAY.WRITE text SUBSCRIBE news", "may not call 'subscribe'"),
        ("RELAY.WRITE text RELAY.READ text GET text", "its own commands"),
        ("RELAY.WRITE other GET text", "NOPERM"),
        ("RELAY.WRITE text SET other 1", "No permissions to access a key"),
    ] {
        let reply = client.run(request);
        assert!(reply.is_error() && reply.to_string().contains(cause), "{request}: {reply}");
    }
    assert!(client.run("RELAY.WRITE jobs BLPOP jobs 0").is_null());
    assert_eq!(client.run("GET text"), "value");
}

#[test]
fn a_filter_rewrites_or_refuses_before_lookup() {
    let (_server, mut client) = serve(Hooked);
    client.ok("SET k v");
    assert_eq!(client.run("FETCH k"), "v");
    assert!(client.run("KEYS *").is_error());
    assert!(client.run("NOTHING").is_error());
    assert_eq!(client.run("PING"), "PONG");
}

#[test]
fn hooks_run_and_may_write() {
    let (server, mut client) = serve(Hooked);
    client.ok("SET inbox letter");
    assert_eq!(client.run("GET handled"), "letter");
    wait_until("the cron has run", || client.run("EXISTS ticked") == 1);

    client.ok("SELECT 3");
    client.ok("SET lease id PX 100");
    server.advance_clock(Duration::from_secs(1));
    wait_until("the lease has expired", || client.run("LINDEX history -1") == "expired");
    assert_eq!(
        client.run("LRANGE history 0 -1").to_string(),
        r#"["new", "set", "expire", "expired"]"#
    );
}

#[test]
fn a_hook_writes_nothing_on_a_replica() {
    let ((primary, mut writer), (_replica, mut reader)) = (serve(Relay(&RELAYS)), serve(Hooked));
    writer.ok("CONFIG SET repl-diskless-sync-delay 0");
    reader.ok(&format!("REPLICAOF 127.0.0.1 {}", primary.address().port()));
    wait_until("the replica follows", || reader.info("master_link_status") == "up");
    writer.ok("SET inbox letter");
    writer.ok("WAIT 1 0");
    assert_eq!(reader.run("GET inbox"), "letter");
}

#[test]
fn a_hook_does_not_hear_of_what_the_aof_replays() {
    let folder = tempfile::tempdir().unwrap();
    let builder = Server::builder().module(Hooked).set("dir", folder.path().to_str().unwrap());
    let server =
        builder.set("appendonly", "yes").set("enable-debug-command", "yes").start().unwrap();
    let mut client = Client::connect(server.address());
    client.ok("SET lease id");
    client.ok("DEBUG LOADAOF");
    assert_eq!(client.run("LRANGE history 0 -1").to_string(), r#"["new", "set"]"#);
}

#[test]
fn a_clashing_name_stops_the_start() {
    static CLASHING: [Command; 1] = [Command::reading("get", 2, Keys::First)];
    let error = Server::builder().module(Relay(&CLASHING)).start().unwrap_err();
    assert_eq!(error.to_string(), "module relay: the command \"get\" exists already");
    assert!(Server::builder().module(Hooked).module(Hooked).start().is_err());
}

#[test]
fn a_c_module_is_refused() {
    let server = crate::start(&["--enable-module-command", "yes"]);
    let reply = server.client().run("MODULE LOAD ./search.so");
    assert!(reply.is_error() && reply.to_string().contains("cannot load C modules"), "{reply}");
}
