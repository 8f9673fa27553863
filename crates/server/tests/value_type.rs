//! A module's own value type, through all that a server does with values.

#[allow(dead_code)]
#[path = "../examples/value_type.rs"]
mod example;

use std::path::Path;

use ruddle_harness::{Client, request, wait_until};
use ruddle_server::module::extension::{ExtensionType, ExtensionValue, Input, LoadError, Output};
use ruddle_server::module::{Command, CommandError, Host, Keys, Module, Value};
use ruddle_server::{Builder, Server};

use self::example::SamplesModule;

/// Enough that a save takes many pieces.
const LARGE: i64 = 30_000;

fn builder(dir: &Path, settings: &[(&str, &str)]) -> Builder {
    let builder = Server::builder().set("dir", dir.to_str().unwrap());
    let settings =
        [("enable-debug-command", "yes"), ("repl-diskless-sync-delay", "0")].iter().chain(settings);
    settings.fold(builder, |builder, (name, value)| builder.set(name, value))
}

fn serve(dir: &Path, settings: &[(&str, &str)]) -> (Server, Client) {
    let server = builder(dir, settings).module(SamplesModule).module(Stamps(0)).start().unwrap();
    let client = Client::connect(server.address());
    (server, client)
}

fn add(client: &mut Client, key: &str, count: i64) {
    assert!(!client.call(&request!["SAMPLES.ADD", key].with(1..=count)).is_error());
}

fn fill(client: &mut Client) {
    add(client, "small", 3);
    add(client, "large", LARGE);
    client.ok("EXPIRE large 100000");
}

fn contents(client: &mut Client) -> [String; 3] {
    ["DEBUG DIGEST", "SAMPLES.SUM small", "SAMPLES.SUM large"].map(|line| client.ok(line).text())
}

#[test]
fn a_value_is_copied_dumped_restored_and_measured() {
    let dir = tempfile::tempdir().unwrap();
    let (_server, mut client) = serve(dir.path(), &[]);
    fill(&mut client);
    assert_eq!(client.run("TYPE small"), "samples-t");
    assert!((8 * LARGE..9 * LARGE).contains(&client.run("MEMORY USAGE large").integer()));

    client.ok("COPY small copy");
    let payload = client.run("DUMP small").as_bytes().unwrap().to_vec();
    assert_eq!(client.call(&request!["RESTORE", "restored", 0, &payload[..]]), "OK");
    let digest = client.run("DEBUG DIGEST-VALUE small");
    assert_eq!(client.run("DEBUG DIGEST-VALUE restored"), digest);
    assert_eq!(client.run("SAMPLES.ADD copy 10"), 4);
    assert_ne!(client.run("DEBUG DIGEST-VALUE copy"), digest);
    assert_eq!(client.run("SAMPLES.SUM small"), "6");

    // The last sample becomes a NaN, which only the type can refuse.
    let (mut damaged, end) = (payload.clone(), payload.len() - 11);
    damaged[end - 8..end].fill(0xff);
    client.ok("DEBUG SET-SKIP-CHECKSUM-VALIDATION 1");
    assert!(client.call(&request!["RESTORE", "small", 0, &damaged[..], "REPLACE"]).is_error());
    assert_eq!(client.run("DEBUG DIGEST-VALUE small"), digest);
}

#[test]
fn a_snapshot_has_the_value_as_it_was_and_needs_the_module() {
    let dir = tempfile::tempdir().unwrap();
    let (server, mut client) = serve(dir.path(), &[]);
    fill(&mut client);
    let saved = contents(&mut client);
    let changes = ["BGSAVE", "SAMPLES.ADD large 7", "SAMPLES.ADD small 7"];
    assert!(!client.pipeline(&changes.map(|line| line.parse().unwrap()))[0].is_error());
    wait_until("the save is done", || client.info("rdb_bgsave_in_progress") == "0");
    assert_ne!(contents(&mut client), saved);
    server.stop().unwrap();

    let refusal = builder(dir.path(), &[]).start().unwrap_err().to_string();
    assert!(refusal.contains("module type samples-t"), "{refusal}");
    let (_server, mut client) = serve(dir.path(), &[]);
    assert_eq!(contents(&mut client), saved);
    client.ok("DEBUG RELOAD");
    assert_eq!(contents(&mut client), saved);
}

#[test]
fn the_aof_has_the_value_before_and_after_a_rewrite() {
    for preamble in ["yes", "no"] {
        let dir = tempfile::tempdir().unwrap();
        let settings = [("appendonly", "yes"), ("aof-use-rdb-preamble", preamble)];
        let (server, mut client) = serve(dir.path(), &settings);
        fill(&mut client);
        client.ok("STAMP.NOW stamp");
        let logged = contents(&mut client);
        server.stop().unwrap();

        let (server, mut client) = serve(dir.path(), &settings);
        assert_eq!(contents(&mut client), logged);
        let changes = ["BGREWRITEAOF", "SAMPLES.ADD large 7"];
        assert!(!client.pipeline(&changes.map(|line| line.parse().unwrap()))[0].is_error());
        wait_until("the rewrite is done", || {
            client.info("aof_rewrite_scheduled") == "0"
                && client.info("aof_rewrite_in_progress") == "0"
        });
        assert_eq!(client.info("aof_last_bgrewrite_status"), "ok");
        let rewritten = contents(&mut client);
        server.stop().unwrap();

        let (_server, mut client) = serve(dir.path(), &settings);
        assert_eq!(contents(&mut client), rewritten);
    }
}

#[test]
fn a_replica_gets_values_by_full_sync_and_from_the_stream() {
    let dirs = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let (server, mut primary) = serve(dirs[0].path(), &[]);
    let (_server, mut replica) = serve(dirs[1].path(), &[]);
    fill(&mut primary);
    replica.ok(&format!("REPLICAOF 127.0.0.1 {}", server.address().port()));
    wait_until("the sync is done", || replica.info("master_link_status") == "up");
    assert_eq!(contents(&mut replica), contents(&mut primary));

    primary.ok("SAMPLES.ADD small 4");
    assert!(primary.run("SAMPLES.ADD small 5 x").is_error());
    primary.ok("EVAL 'return redis.call(\"samples.add\", KEYS[1], 5)' 1 large");
    primary.ok("STAMP.NOW stamp");
    primary.ok("STAMP.NOW stamp");
    primary.ok("SET done 1");
    wait_until("the stream has arrived", || replica.run("EXISTS done") == 1);
    assert_eq!(replica.run("SAMPLES.SUM small"), "10");
    assert_eq!(contents(&mut replica), contents(&mut primary));
    assert!(replica.run("SAMPLES.ADD small 1").to_string().contains("READONLY"));
}

#[test]
fn values_are_evicted_by_their_size() {
    let dir = tempfile::tempdir().unwrap();
    let (_server, mut client) = serve(dir.path(), &[("maxmemory-policy", "allkeys-lru")]);
    add(&mut client, "large", LARGE);
    let limit = client.info_number("used_memory") + 10 * 8 * LARGE as u64;
    client.ok(&format!("CONFIG SET maxmemory {limit}"));
    client.ok("MULTI");
    (0..40).for_each(|index| _ = client.ok(&format!("COPY large copy{index}")));
    client.ok("EXEC");
    wait_until("the copies fit", || client.run("DBSIZE").integer() <= 15);
    assert!(client.info_number("evicted_keys") >= 26 && client.run("DBSIZE").integer() > 0);
}

/// A type that the module lists, and one that it does not.
#[derive(Clone)]
struct Stamp<const IS_LISTED: bool>(Vec<u8>);

impl<const IS_LISTED: bool> ExtensionValue for Stamp<IS_LISTED> {
    const NAME: &'static str = if IS_LISTED { "stamp-yes" } else { "stamp-not" };

    fn heap_bytes(&self) -> usize {
        self.0.capacity()
    }

    fn save(&self, _: u64, out: &mut dyn Output) -> Option<u64> {
        out.string(&self.0);
        None
    }

    fn load(input: &mut dyn Input, _: u16) -> Result<Self, LoadError> {
        input.string().map(Self)
    }
}

/// Has a command that depends on the time, and some that break the rules. The number tells two apart.
struct Stamps(usize);

static STAMP_TYPES: [ExtensionType; 1] = [ExtensionType::of::<Stamp<true>>()];
static STAMP_COMMANDS: [Command; 6] = [
    Command::updating("stamp.now", 2, Keys::First),
    Command::updating("stamp.set", 3, Keys::First),
    Command::updating("stamp.unlisted", 2, Keys::First),
    Command::updating("stamp.undeclared", 2, Keys::None),
    Command::updating("stamp.calling", 2, Keys::First),
    Command::writing("stamp.writing", 2, Keys::First),
];

impl Module for Stamps {
    fn name(&self) -> &'static str {
        ["stamps", "again"][self.0]
    }

    fn types(&self) -> &'static [ExtensionType] {
        &STAMP_TYPES
    }

    fn commands(&self) -> &'static [Command] {
        [&STAMP_COMMANDS[..], &[]][self.0]
    }

    fn run(&mut self, host: &mut Host, name: &str, args: &[&[u8]]) -> Result<Value, CommandError> {
        let key = args[0];
        match name {
            "stamp.now" => {
                let now = format!("{:?}", host.now()).into_bytes();
                host.propagate_as(&[b"STAMP.SET", key, &now])?;
                host.call(&[b"EXISTS", key])?;
                host.store(key, Stamp::<true>(now))?;
            }
            "stamp.unlisted" => host.store(key, Stamp::<false>(Vec::new()))?,
            "stamp.calling" => _ = host.call(&[b"SET", key, b"1"])?,
            _ => host.store(key, Stamp::<true>(args.concat().split_off(key.len())))?,
        }
        Ok(Value::Null)
    }
}

#[test]
fn a_change_that_could_not_be_propagated_or_loaded_is_refused() {
    let dir = tempfile::tempdir().unwrap();
    let (_server, mut client) = serve(dir.path(), &[]);
    for (line, cause) in [
        ("STAMP.UNLISTED k", "does not list the type stamp-not"),
        ("STAMP.UNDECLARED k", "keys that it declares"),
        ("STAMP.CALLING k", "may call only commands that read"),
        ("STAMP.WRITING k", "declared as updating"),
    ] {
        let reply = client.run(line);
        assert!(reply.is_error() && reply.to_string().contains(cause), "{line}: {reply}");
    }
    assert_eq!(client.run("DBSIZE"), 0);
    let clash = Server::builder().module(Stamps(0)).module(Stamps(1)).start().unwrap_err();
    assert!(clash.to_string().contains("the type stamp-yes exists already"), "{clash}");
}
