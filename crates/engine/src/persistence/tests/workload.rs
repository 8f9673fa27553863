//! Random writes of every type, with all that is hard on a snapshot.

use super::Rig;
use crate::ClientId;

/// `K` is a key of the command's usual type, `A` any key, `V` a value, `M` a member, `N` a small
/// number, `D` a database, `T` a lifetime and `;` parts commands. The first letter is the type.
const TEMPLATES: &[&str] = &[
    "s SET K V",
    "s SET A V PX T",
    "s MSET K V K N",
    "s APPEND K V",
    "s SETRANGE K N V",
    "s INCRBY K N",
    "s INCRBYFLOAT K 0.1",
    "s GETEX K PX T",
    "s GETDEL K",
    "s SETBIT K N 1",
    "p PFADD K M M;PFCOUNT K",
    "l RPUSH K V M",
    "l LPOP K N",
    "l LMOVE K K LEFT RIGHT",
    "l LSET K 0 V",
    "l SORT K ALPHA LIMIT 0 20 STORE K",
    "h HSET K M V M N",
    "h HDEL K M",
    "h HINCRBY K M N",
    "h HPEXPIRE K T FIELDS 2 M M",
    "h HSETEX K PX T FIELDS 1 M V",
    "h HGETEX K PERSIST FIELDS 1 M",
    "h HGET K M",
    "e SADD K M N",
    "e SPOP K 2",
    "e SMOVE K K M",
    "e SINTERSTORE K K K",
    "z ZADD K N M N M",
    "z ZINCRBY K 0.1 M",
    "z ZPOPMIN K",
    "z ZRANGESTORE K K 0 20",
    "z GEOADD K N N M",
    "x XADD K * M V",
    "x XADD K MAXLEN ~ 500 * M V",
    "x XGROUP CREATE K g 0 MKSTREAM",
    "x XREADGROUP GROUP g M COUNT 2 STREAMS K >",
    "x XAUTOCLAIM K g M 0 0 COUNT 2",
    "x XTRIM K MAXLEN 200",
    "a DEL A",
    "a UNLINK A",
    "a RENAME A A",
    "a COPY A A DB D REPLACE",
    "a MOVE A D",
    "a PEXPIRE A T",
    "a PERSIST A",
    "a EXISTS A A A",
    "a SELECT D",
    "a MSET [[new]]",
    "h MULTI;HSET K M V;SELECT D;RENAME A A;INCR counter;EXEC",
    "a EVAL redis.pcall('hset',ARGV[1],'f','v')\tredis.pcall('rpush',ARGV[2],math.random(9)) 0 A A",
    "a EVAL local\tp=redis.call('dump',KEYS[1])\treturn\tp\tand\tredis.call('restore',KEYS[2],ARGV[1],p,'replace') 2 A A T",
];

const RARE_TEMPLATES: &[&str] = &[
    "a SWAPDB D D",
    "a SWAPDB D D",
    "a FLUSHDB ASYNC",
    "a FLUSHDB SYNC",
    "a FUNCTION LOAD REPLACE #!lua\tname=one\nredis.register_function('f',function()\treturn\tARGV\tend)",
    "a FUNCTION FLUSH",
];

const KINDS: &str = "slhezxp";
const KEYS_OF_A_KIND: u32 = 6;

pub(super) struct Workload {
    pub(super) random: fastrand::Rng,
    clients: [ClientId; 3],
    /// The rest of each client's current template, last first.
    pending: [Vec<String>; 3],
}

impl Workload {
    pub(super) fn new(rig: &mut Rig, seed: u64) -> Self {
        let clients = [(); 3].map(|()| rig.connect());
        Self { random: fastrand::Rng::with_seed(seed), clients, pending: Default::default() }
    }

    /// Adds many small keys, and values that take a snapshot many steps.
    pub(super) fn fill(&mut self, rig: &mut Rig) {
        let long = "long".repeat(100);
        let many = |each: &dyn Fn(u32) -> String| (0..400).map(each).collect::<Vec<_>>().join(" ");
        for (kind, command, rest) in [
            ('s', "SET", long.repeat(800)),
            ('l', "RPUSH", many(&|n| format!("{n}{long}"))),
            ('h', "HSET", many(&|n| format!("m{n} {long}"))),
            ('e', "SADD", many(&|n| format!("{n}{long}"))),
            ('z', "ZADD", many(&|n| format!("{n} {n}{long}"))),
            ('x', "XADD", format!("* {}", many(&|n| format!("m{n} {long}")))),
        ] {
            let (db, key) = (self.random.u32(..2), self.key(kind));
            rig.send(rig.admin, &format!("SELECT {db}"));
            rig.send(rig.admin, &format!("DEL {key}"));
            rig.send(rig.admin, &format!("{command} {key} {rest}"));
            rig.send(rig.admin, &self.expand("a MSET [[new]]")[0]);
        }
        rig.turn_until(|rig| !rig.engine.is_waiting(rig.admin));
        rig.run("PING");
    }

    /// Has one client send one command, unless it is parked.
    pub(super) fn step(&mut self, rig: &mut Rig) {
        let who = self.random.usize(..self.clients.len());
        if rig.engine.is_waiting(self.clients[who]) {
            return rig.turn();
        }
        if self.pending[who].is_empty() {
            let templates = if self.random.u8(..60) == 0 { RARE_TEMPLATES } else { TEMPLATES };
            let template = templates[self.random.usize(..templates.len())];
            self.pending[who] = self.expand(template);
        }
        rig.send(self.clients[who], &self.pending[who].pop().unwrap());
        match self.random.u8(..20) {
            0 => rig.pass(self.random.u64(..40)),
            1..5 => rig.turn(),
            _ => {}
        }
        let reply = rig.read(self.clients[who]);
        assert!(!reply.contains("-ERR unknown") && !reply.contains("-ERR syntax"), "{reply:.200}");
    }

    fn key(&mut self, kind: char) -> String {
        format!("{kind}{}", self.random.u32(..KEYS_OF_A_KIND))
    }

    fn expand(&mut self, template: &str) -> Vec<String> {
        let kind = template.chars().next().unwrap();
        let mut line = |line: &str| {
            line.split(' ').map(|word| self.word(word, kind)).collect::<Vec<_>>().join(" ")
        };
        template[2..].rsplit(';').map(&mut line).collect()
    }

    fn word(&mut self, word: &str, kind: char) -> String {
        let random = &mut self.random;
        match word {
            "K" => self.key(kind),
            "A" => {
                let kind = KINDS.chars().nth(random.usize(..KINDS.len())).unwrap();
                self.key(kind)
            }
            "V" => random.alphabetic().to_string().repeat([1, 9, 70, 300][random.usize(..4)]),
            "M" => format!("m{}", random.u32(..12)),
            "N" => random.u32(1..40).to_string(),
            "D" => random.u32(..3).to_string(),
            "T" => random.u32(1..300).to_string(),
            // Enough to keep the tables growing.
            "[[new]]" => {
                let pairs = (0..40).map(|_| format!("n{} {}", random.u16(..), random.u8(..)));
                pairs.collect::<Vec<_>>().join(" ")
            }
            literal => literal.into(),
        }
    }
}
