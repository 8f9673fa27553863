//! Large values of every type, changed in every way at every point of the walk.

use ruddle_keyspace::Feature;
use ruddle_persistence::disk::SimulatedDisk;

use super::{Contents, Rig, STOPPED_WALK};
use crate::Clock;

const MEMBERS: u32 = 500;

/// For each type: what fills a value, and what changes it. `K` is its key, `#` a member's number,
/// `N` any number up to the count of members, and `~` padding that makes few members a large value.
const TYPES: [(&str, &[&str]); 8] = [
    ("APPEND K #~", &["SETRANGE K N new", "APPEND K new", "SETBIT K 900000 1"]),
    ("RPUSH K #~", &["LPUSH K new", "RPOP K 40", "LSET K N new", "LTRIM K 30 -30", "LREM K 0 N~"]),
    ("HSET K m# #~", &["HSET K mN new nN 1", "HDEL K mN mN", "HPEXPIRE K N FIELDS 1 mN"]),
    (
        "HSETEX K PX 1# FIELDS 1 m# #~",
        &[
            "HSET K mN new",
            "HPERSIST K FIELDS 2 mN mN",
            "HPEXPIRE K 1 FIELDS 1 mN",
            "HGETDEL K FIELDS 1 mN",
        ],
    ),
    ("SADD K #~", &["SADD K N N~", "SREM K N~ N~", "SPOP K 40", "SMOVE K other N~"]),
    (
        "ZADD K N #~",
        &[
            "ZADD K N N~ N N",
            "ZINCRBY K -N N~",
            "ZREM K N~",
            "ZREMRANGEBYRANK K 100 140",
            "ZPOPMAX K 9",
        ],
    ),
    (
        "XADD K * m# #~",
        &[
            "XADD K * a b",
            "XTRIM K MAXLEN 4N",
            "XREADGROUP GROUP g cN COUNT 9 STREAMS K >",
            "XAUTOCLAIM K g cN 0 0 COUNT 5",
            "XGROUP DELCONSUMER K g cN",
        ],
    ),
    (
        "ARINSERT K #~ #",
        &["ARSET K N new N~", "ARDEL K N N", "ARDELRANGE K N N", "ARSEEK K N", "ARRING K 9N new"],
    ),
];

/// What can become of a whole value, with `;` between commands. It may go on being changed as `K`.
const FATES: &[&str] = &[
    "PING",
    "DEL K",
    "SET K small",
    "PEXPIRE K 1",
    "PEXPIRE K 99999;PERSIST K",
    "RENAME K renamed;RENAME renamed K",
    "RENAME a b",
    "RENAME b a",
    "COPY K copy;DEL K;RENAME copy K",
    "MOVE K 1;SELECT 1",
    "SWAPDB 0 2;SELECT 2",
    "FLUSHDB",
    "SELECT 3;FLUSHDB;SELECT 0;MOVE K 3;SELECT 3;SWAPDB 3 1;SELECT 1",
    "SELECT 3;FLUSHDB;SELECT 0;MOVE K 3;SELECT 3;FLUSHDB ASYNC",
    "SPOP K 9999;ZREMRANGEBYRANK K 0 -1;LTRIM K 1 0;XTRIM K MAXLEN 0;ARDELRANGE K 0 99999",
];

struct Run {
    rig: Rig,
    random: fastrand::Rng,
}

impl Run {
    fn send(&mut self, template: &str, key: &str, member: u32) {
        for line in template.split(';') {
            let (command, arguments) = line.split_once(' ').unwrap_or((line, ""));
            let mut line = command.to_owned();
            for word in arguments.split_terminator(' ') {
                let is_option = word.len() > 1 && word.bytes().all(|it| it.is_ascii_uppercase());
                let word = if is_option { word.into() } else { self.expand(word, key, member) };
                line = line + " " + &word;
            }
            self.rig.send(self.rig.admin, &line);
        }
    }

    fn expand(&mut self, word: &str, key: &str, member: u32) -> String {
        let number = self.random.u32(1..MEMBERS).to_string();
        let word = word.replace('K', key).replace('N', &number).replace('#', &member.to_string());
        word.replace('~', &"padding.".repeat(36))
    }

    /// Makes two large values, `a` and `b`, so that one always waits for its turn.
    fn fill(&mut self, template: &str) {
        self.send("FLUSHALL;SELECT 3;SET other 1;SELECT 0", "", 0);
        for key in ["a", "b"] {
            (0..MEMBERS).for_each(|member| self.send(template, key, member));
            if template.starts_with("XADD") && key == "a" {
                self.send("XGROUP CREATE K g 0;XREADGROUP GROUP g c1 COUNT 99 STREAMS K >", key, 0);
            }
        }
        self.rig.run("PING");
    }

    fn change(&mut self, changes: &[&str]) {
        for _ in 0..self.random.usize(1..8) {
            let (change, key) = (changes[self.random.usize(..changes.len())], self.key());
            self.send(change, key, 0);
        }
        self.rig.pass(self.random.u64(..400));
    }

    fn key(&mut self) -> &'static str {
        if self.random.bool() { "a" } else { "b" }
    }

    /// Changes the values before each step of the walk from `first_step` on, and deals one of them
    /// its fate on the way. Returns whether the walk had that many steps.
    fn walk(&mut self, first_step: usize, changes: &[&str], fate: &str) -> bool {
        let has_reached = (0..first_step).all(|_| self.rig.engine.db.walk_snapshot());
        let fate_step = self.random.usize(..4);
        for step in 0.. {
            if step == fate_step {
                let key = self.key();
                self.send(fate, key, 0);
            }
            self.change(changes);
            if !self.rig.engine.db.walk_snapshot() && step >= fate_step {
                break;
            }
        }
        let replies = self.rig.run("PING");
        assert!(
            !replies.contains("-ERR unknown") && !replies.contains("-ERR syntax"),
            "{replies:.300}"
        );
        self.rig.finish_snapshot();
        has_reached
    }
}

/// Has `snapshot` take and check one snapshot for each type and each point of its walk.
fn at_every_point(
    settings: &[(&str, &str)],
    snapshot: impl Fn(&mut Run, &dyn Fn(&mut Run) -> bool, u64) -> bool,
) {
    for (index, (fill, changes)) in TYPES.into_iter().enumerate() {
        let mut is_within_walk = true;
        for point in 0.. {
            if !is_within_walk && point >= FATES.len() {
                break;
            }
            let seed = (1000 * index + point) as u64;
            let rig = Rig::start(&SimulatedDisk::new(seed), &Clock::stopped(), settings);
            let run = &mut Run { rig, random: fastrand::Rng::with_seed(seed) };
            run.fill(fill);
            let first_step = if is_within_walk { point } else { point % 4 };
            let fate = FATES[(point + 2 * index + settings.len()) % FATES.len()];
            is_within_walk &= snapshot(run, &|run| run.walk(first_step, changes, fate), seed);
        }
    }
}

#[test]
fn an_rdb_file_holds_large_values_as_they_were_at_its_cut() {
    at_every_point(&[STOPPED_WALK, ("rdbcompression", "no")], |run, walk, seed| {
        let is_redis_only = run.rig.engine.db.newest_feature() == Some(Feature::Array);
        let format = if is_redis_only { 0 } else { seed as usize % 2 };
        run.send(["CONFIG SET rdb-format redis", "CONFIG SET rdb-format valkey"][format], "", 0);
        run.send("BGSAVE", "", 0);
        let at_cut = Contents::of(&run.rig.engine.db);
        let has_reached = walk(run);
        run.rig.saved().0.assert_is(&at_cut, seed);
        has_reached
    });
}

#[test]
fn a_base_of_commands_holds_large_values_as_they_were_at_its_cut() {
    at_every_point(
        &[STOPPED_WALK, ("aof-use-rdb-preamble", "no"), ("appendonly", "no")],
        |run, walk, seed| {
            run.send("BGREWRITEAOF", "", 0);
            let at_cut = Contents::of(&run.rig.engine.db);
            let has_reached = walk(run);
            // With `appendonly no` the base is all that there is.
            let restarted = Rig::start(
                &run.rig.disk.after_power_cut(),
                &run.rig.clock,
                &[("appendonly", "yes")],
            );
            Contents::of(&restarted.engine.db).assert_is(&at_cut, seed);
            has_reached
        },
    );
}
