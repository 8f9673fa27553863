//! A random load of every write command that can pass from one server to another.

use anyhow::{Result, ensure};
use ruddle_harness::{Client, Peer, Process, Request};

use super::Ruddle;
use crate::diff::RandomLoad;
use crate::table::{self, Table};

/// Writes that the random rules lack, most of them Valkey's. A server that does not know one refuses it.
const MORE_WRITES: [&str; 14] = [
    "FUNCTION FLUSH",
    "FUNCTION LOAD \"#!lua name=a\\nredis.register_function('a', function() return 1 end)\"",
    "FUNCTION LOAD \"#!lua name=b\\nredis.register_function('b', function(k) redis.call('INCR', k[1]) end)\"",
    "FUNCTION DELETE a",
    "FCALL b 1 called",
    "MSET m1 a m2 b",
    "DELIFEQ m2 b",
    "HSETEX mh NX EX 1000000 FIELDS 1 f v",
    "HSETEX mh XX KEEPTTL FIELDS 2 f w g w",
    "HEXPIRE mh 2000000 XX GT FIELDS 2 f g",
    "HGETDEL mh any-word 1 g",
    "GEOADD mg 1 1 inside 5 5 outside",
    "GEOSEARCHSTORE found mg BYPOLYGON 4 0 0 2 0 2 2 0 2",
    "SORT l1 ALPHA STORE sorted",
];

/// Leave the state that needs the newest formats, whatever the random writes do.
const NEWER_WRITES: [&str; 4] = [
    "XADD orders IDMP producer message * f v",
    "XGROUP CREATE orders workers 0",
    "XREADGROUP GROUP workers first STREAMS orders >",
    "EVAL \"return redis.pcall('XNACK', KEYS[1], 'workers', 'FAIL', 'IDS', 1, redis.call('XRANGE', KEYS[1], '-', '+')[1][1])\" 1 orders",
];

/// Writes that need a cluster or a second server, or are only sent by one.
const UNTRIED_WRITES: [&str; 4] = ["cluster", "migrate", "restore-asking", "trimslots"];

/// Options and spellings of numbers that docs/replication.md says a replica cannot take.
const AFTER_REDIS_8_2: [&str; 5] = ["IDMP", "IDMPAUTO", "0x10", "0x1p3", " 1"];
const NOT_IN_VALKEY: [&str; 7] = ["KEEPREF", "DELREF", "ACKED", "DIFF", "DIFF1", "ANDOR", "ONE"];

pub(super) struct Writes {
    random: RandomLoad,
    fixed: Vec<Request>,
    /// A request with one of these arguments is not sent.
    left_out: Vec<&'static str>,
}

impl Writes {
    /// All that `peer`, which runs as `source`, can do and `ruddle` has too.
    pub(super) fn of_peer(peer: Peer, source: &Process, ruddle: &Process) -> Result<Self> {
        let (mut commands, known) = (table::read(source)?, table::read(ruddle)?);
        commands.retain(|name, _| known.contains_key(name));
        // Unlike Redis 8, these take a number above the stream's count.
        let is_unclamped = matches!(peer, Peer::Redis7 | Peer::Valkey9);
        Self::new(commands, if is_unclamped { vec!["ENTRIESREAD"] } else { Vec::new() })
    }

    /// All that `ruddle` can do and pass on to `replica`, which is `peer` or else another Ruddle.
    pub(super) fn for_replica(
        peer: Option<Peer>,
        ruddle: &Process,
        replica: &Process,
    ) -> Result<Self> {
        let (mut commands, known) = (table::read(ruddle)?, table::read(replica)?);
        commands.retain(|name, _| known.contains_key(name) || is_sent_in_older_words(name));
        let left_out = match peer {
            Some(Peer::Valkey9) => [&AFTER_REDIS_8_2[..], &NOT_IN_VALKEY].concat(),
            Some(Peer::Redis82) => AFTER_REDIS_8_2.into(),
            _ => Vec::new(),
        };
        Self::new(commands, left_out)
    }

    fn new(commands: Table, left_out: Vec<&'static str>) -> Result<Self> {
        let newer = if commands.contains_key("xcfgset") { &NEWER_WRITES[..] } else { &[] };
        let random = RandomLoad::new(commands, 1)?;
        for name in random.unused_writes() {
            let is_sent = MORE_WRITES.iter().any(|line| line.to_lowercase().starts_with(name));
            ensure!(is_sent || UNTRIED_WRITES.contains(&name), "the load lacks {name}");
        }
        let fixed = MORE_WRITES.iter().chain(newer).map(|line| line.parse());
        Ok(Self { random, fixed: fixed.collect::<Result<_>>()?, left_out })
    }

    /// A few hundred requests.
    pub(super) fn round(&mut self) -> Vec<Request> {
        let is_left_out = |argument: &Vec<u8>| {
            let argument = argument.strip_prefix(b"(").unwrap_or(argument);
            self.left_out.iter().any(|it| argument.eq_ignore_ascii_case(it.as_bytes()))
        };
        let mut requests = self.fixed.clone();
        requests.extend(self.random.round());
        requests
            .retain(|request| !request.argv.iter().any(is_left_out) && !repeats_expiry(request));
        requests
    }
}

/// Sends to `peer`, or else to Ruddle. Valkey 9.1 can stop reading a pipeline that has blocked.
pub(super) fn send(client: &mut Client, peer: Option<Peer>, requests: &[Request]) -> Result<()> {
    let depth = if peer == Some(Peer::Valkey9) { 1 } else { usize::MAX };
    for pipeline in requests.chunks(depth) {
        client.try_pipeline(pipeline)?;
    }
    Ok(())
}

/// Valkey propagates such an `MSETEX` in a form that its own replicas refuse, so there is nothing to compare with.
fn repeats_expiry(request: &Request) -> bool {
    let count = |words: &[&str]| {
        let is_among =
            |it: &&Vec<u8>| words.iter().any(|word| it.eq_ignore_ascii_case(word.as_bytes()));
        request.argv.iter().filter(is_among).count()
    };
    count(&["MSETEX"]) > 0 && count(&["EX", "PX", "EXAT", "PXAT"]) > 1
}

/// The loads leave out no write command of a peer, since Ruddle has them all.
pub(super) fn are_all_known(ruddle: &Ruddle) -> Result<()> {
    let known = table::read(&ruddle.start(&[])?)?;
    for peer in Peer::ALL {
        let mut lacking = table::read(&Process::start(&peer.binary()?, &[])?)?;
        lacking.retain(|name, it| it.flags.contains("write") && !known.contains_key(name));
        ensure!(lacking.is_empty(), "{} can propagate {:?}", peer.name(), lacking.keys());
    }
    Ok(())
}

/// Whether Ruddle propagates the command as `SET` or `DEL`.
fn is_sent_in_older_words(name: &str) -> bool {
    ["delex", "increx", "msetex"].contains(&name)
}
