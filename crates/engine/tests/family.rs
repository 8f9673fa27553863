//! A family in a crate of its own gets its commands, type, ACL category, events and errors into an
//! engine with one call.
#![allow(missing_docs)]

use ruddle_config::Config;
use ruddle_engine::{ClientId, Clock, Engine, Family, Peer, Request, check_file};

ruddle_dispatch::family! {
    groups: { tokens: "tokens" },
    categories: { tokens: "token" },
    types: [tokens::Tokens, tokens::Other],
    events: { GIVEN: "tokens.give", TAKEN: "tokens.take" },
    errors: {
        TooMany(limit: i64) => "TOKENS a key holds at most ", limit;
    },
}

mod tokens {
    use ruddle_datatypes::extension::{ExtensionValue, Input, LoadError, Output};
    use ruddle_dispatch::prelude::*;
    use ruddle_dispatch::{Block, BlockingOutcome, Progress, Timeout, Wake};
    use ruddle_keyspace::Type;

    use crate::{FamilyError, GIVEN, TAKEN};

    const LIMIT: i64 = 100;

    #[derive(Clone)]
    pub(crate) struct Count<const IS_OTHER: bool>(i64);
    pub(crate) type Tokens = Count<false>;
    pub(crate) type Other = Count<true>;

    impl<const IS_OTHER: bool> ExtensionValue for Count<IS_OTHER> {
        const NAME: &'static str = if IS_OTHER { "test-else" } else { "test-toks" };

        fn heap_bytes(&self) -> usize {
            self.0 as usize * 1024
        }

        fn save(&self, _: u64, out: &mut dyn Output) -> Option<u64> {
            out.signed(self.0);
            None
        }

        fn load(input: &mut dyn Input, _: u16) -> Result<Self, LoadError> {
            input.signed().map(Self)
        }

        fn encoding(&self) -> &'static str {
            "counter"
        }

        fn keeps_key(&self) -> bool {
            self.0 > 0
        }
    }

    command! {
        name: "tokens.give", arity: 3, flags: [WRITE, FAST], acl: [], keys: [at(1, RW | UPDATE)],
        syntax: "key count", summary: "Adds tokens.",
        run: give,
    }

    fn give(cx: &mut Context, mut args: Args) -> Outcome {
        let (key, count) = (args.key()?, args.integer()?);
        let mut tokens = cx.db.write_or_create_extension::<Tokens>(key, || Count(0))?;
        if tokens.0 + count > LIMIT {
            return Err(FamilyError::TooMany(LIMIT).into());
        }
        tokens.0 += count;
        tokens.commit(GIVEN);
        cx.reply.integer(tokens.0);
        Ok(())
    }

    command! {
        name: "tokens.take", arity: 2, flags: [WRITE, BLOCKING], acl: [], keys: [at(1, RW | UPDATE)],
        syntax: "key", summary: "Waits for a token and takes it.",
        run_or_block: take,
    }

    fn take<'a>(cx: &mut Context, args: Args<'a>) -> BlockingOutcome<'a> {
        let keys = args.rest();
        let Some(mut tokens) = cx.db.write_extension::<Tokens>(keys[0])? else {
            let wake = Wake::Value(Type::of::<Tokens>());
            return Ok(Progress::Blocked(Block::on(keys, wake, Timeout::NEVER)));
        };
        tokens.0 -= 1;
        tokens.commit(TAKEN);
        cx.reply.integer(tokens.0);
        Ok(Progress::Done)
    }

    command! {
        name: "tokens.other", arity: 2, flags: [WRITE], acl: [], keys: [at(1, OW | UPDATE)],
        syntax: "key", summary: "Stores a value of the family's other type.",
        run: |cx, mut args| {
            cx.db.store_extension(args.key()?, Count::<true>(1), GIVEN);
            cx.reply.ok();
            Ok(())
        },
    }
}

const FAMILIES: [Family; 2] = [ruddle_commands::FAMILY, FAMILY];

struct Rig {
    engine: Engine,
    clients: [ClientId; 2],
    outputs: [Vec<u8>; 2],
}

impl Rig {
    fn new() -> Self {
        Self::with(Config::default())
    }

    fn with(config: Config) -> Self {
        let mut engine = Engine::new(config, Clock::stopped(), &FAMILIES).unwrap();
        let clients =
            [(); 2].map(|()| engine.connect(Peer { is_local: true, ..Peer::default() }).unwrap());
        Self { engine, clients, outputs: Default::default() }
    }

    fn send(&mut self, client: usize, argv: &[&[u8]]) {
        let mut requests = [Request::new(self.clients[client], argv)];
        self.engine.prepare(&mut requests);
        self.engine.process_commands(&requests);
        while let Some((id, mut output)) = self.engine.next_output() {
            self.outputs[usize::from(id == self.clients[1])].extend(output.contiguous());
        }
    }

    /// The strings, numbers and errors that a client has been sent, joined by spaces.
    fn output(&mut self, client: usize) -> String {
        let text = String::from_utf8(std::mem::take(&mut self.outputs[client])).unwrap();
        let lines = text.lines().filter(|line| !line.starts_with(['*', '$']));
        Vec::from_iter(lines.map(|line| line.trim_start_matches([':', '+']))).join(" ")
    }

    fn run_as(&mut self, client: usize, line: &str) -> String {
        self.send(client, &Vec::from_iter(line.split(' ').map(str::as_bytes)));
        self.output(client)
    }

    fn run(&mut self, line: &str) -> String {
        self.run_as(0, line)
    }
}

#[test]
fn its_values_are_keys_like_any_other() {
    let mut rig = Rig::new();
    for (line, reply) in [
        ("TOKENS.GIVE a 101", "-TOKENS a key holds at most 100"),
        ("EXISTS a", "0"),
        ("TOKENS.GIVE a 80", "80"),
        ("COPY a b", "1"),
        ("RENAME b c", "OK"),
        ("EXPIRE c 10", "1"),
        ("TOKENS.GIVE c 1", "81"),
        ("TOKENS.GIVE a 0", "80"),
        ("TYPE c", "test-toks"),
        ("OBJECT ENCODING c", "counter"),
        ("TOKENS.OTHER other", "OK"),
        ("SCAN 0 TYPE test-else COUNT 100", "0 other"),
        ("SET text 1", "OK"),
        ("TOKENS.GIVE last 1", "1"),
        ("TOKENS.TAKE last", "0"),
        ("EXISTS last", "0"),
    ] {
        assert_eq!(rig.run(line), reply, "{line}");
    }
    for line in
        ["GET a", "APPEND a x", "LPUSH a x", "SORT a", "TOKENS.TAKE other", "TOKENS.TAKE text"]
    {
        assert!(rig.run(line).starts_with("-WRONGTYPE"), "{line}");
    }
    assert_eq!(rig.run("TYPE other"), "test-else");
    assert!(rig.run("MEMORY USAGE a").parse::<usize>().unwrap() > 80 * 1024);

    rig.send(0, &[b"DUMP", b"a"]);
    let reply = std::mem::take(&mut rig.outputs[0]);
    let start = reply.iter().position(|&byte| byte == b'\n').unwrap() + 1;
    rig.send(0, &[b"RESTORE", b"d", b"0", &reply[start..reply.len() - 2]]);
    assert_eq!((&*rig.output(0), &*rig.run("TOKENS.TAKE d")), ("OK", "79"));

    rig.run("DEL a");
    ruddle_harness::wait_until("a large value is freed in the background", || {
        rig.run("INFO memory").contains("lazyfreed_objects:1")
    });
}

#[test]
fn a_check_of_a_file_counts_its_types_or_names_the_one_that_is_missing() {
    let (dir, mut config) = (tempfile::tempdir().unwrap(), Config::default());
    config.set("dir", dir.path().to_str().unwrap()).unwrap();
    let mut rig = Rig::with(config);
    rig.run("TOKENS.GIVE a 1");
    assert_eq!(rig.run("SAVE"), "OK");
    let file = dir.path().join("dump.rdb");
    let check = |families| {
        let mut report = String::new();
        (check_file(&file, families, &mut |line| report += &line).is_ok(), report)
    };
    assert!(matches!(check(&FAMILIES), (true, text) if text.contains("array 0, test-toks 1")));
    assert!(matches!(check(&FAMILIES[..1]), (false, text) if text.contains("type test-toks")));
}

#[test]
fn a_client_waits_for_a_value_of_its_type() {
    let mut rig = Rig::new();
    assert_eq!(rig.run_as(1, "TOKENS.TAKE a"), "");
    for line in ["SET a 1", "TOKENS.OTHER a", "DEL a"] {
        rig.run(line);
        assert_eq!(rig.output(1), "", "{line}");
    }
    rig.run("TOKENS.GIVE a 3");
    assert_eq!(rig.output(1), "2");
}

#[test]
fn its_category_is_listed_and_grants_its_commands() {
    let mut rig = Rig::new();
    assert!(rig.run("ACL CAT").ends_with(" token"));
    let commands = "tokens.give tokens.other tokens.take";
    assert_eq!(rig.run("ACL CAT TOKEN"), commands);
    assert_eq!(rig.run("COMMAND LIST FILTERBY ACLCAT token"), commands);
    assert!(rig.run("COMMAND INFO tokens.give").contains("@write @fast @token"));

    assert_eq!(rig.run("ACL SETUSER giver on nopass ~* +@token"), "OK");
    assert_eq!(rig.run_as(1, "AUTH giver any"), "OK");
    assert_eq!(rig.run_as(1, "TOKENS.GIVE a 1"), "1");
    assert!(rig.run_as(1, "DEL a").starts_with("-NOPERM"));
    rig.run("ACL SETUSER giver +@all -@token");
    assert!(rig.run_as(1, "TOKENS.GIVE a 1").starts_with("-NOPERM"));
}

#[test]
fn its_events_are_of_class_d() {
    let mut rig = Rig::new();
    rig.run_as(1, "SUBSCRIBE __keyspace@0__:a");
    for (classes, heard) in [("Kg$", ""), ("Kd", "message __keyspace@0__:a tokens.give")] {
        rig.run(&format!("CONFIG SET notify-keyspace-events {classes}"));
        rig.run("TOKENS.GIVE a 1");
        assert_eq!(rig.output(1), heard);
    }
}
