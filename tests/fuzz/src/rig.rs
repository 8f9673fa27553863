//! An engine without sockets, on a stopped clock.

use ruddle_config::Config;
use ruddle_engine::{ClientId, Clock, Family, Socketless};
use ruddle_resp::{ReplyReader, Value, split_args};

/// Limits so low that a few commands cross them.
const SETTINGS: [(&str, &str); 11] = [
    ("save", ""),
    ("enable-debug-command", "yes"),
    ("proto-max-bulk-len", "1mb"),
    ("notify-keyspace-events", "KEA"),
    ("hash-max-listpack-entries", "4"),
    ("set-max-intset-entries", "5"),
    ("set-max-listpack-entries", "4"),
    ("zset-max-listpack-entries", "4"),
    ("list-max-listpack-size", "3"),
    ("list-compress-depth", "1"),
    ("stream-node-max-entries", "3"),
];

/// A value of each type in each of its encodings.
const SAMPLES: &str = r#"
SET text value PX 100000
SET number 12345
SET long aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa
PFADD counter a b c
RPUSH short a 1
RPUSH list a b 300 d e f g h i j 70000
SADD integers 1 70000
SADD small a b
SADD set a b c d e f
HSET pair f v
HSET hash a 1 b 2 c 3 d 4 e 5
HSETEX timed PX 100000 FIELDS 2 a 1 b 2
HSETEX timed-table PX 100000 FIELDS 5 a 1 b 2 c 3 d 4 e 5
ZADD two 1 a 2.5 b
ZADD ranks 1 a 2 b 3 c inf d -inf e
ARRING ring 5 a 1 2.5 longer-than-seven "" -70000
ARMSET sparse 3 1 300 2 70000 3 18446744073709551614 4
XADD stream 1-1 f v
XADD stream 1-2 f w
XADD stream 2-0 g x
XADD stream 3-0 f y
XDEL stream 1-2
XGROUP CREATE stream group 0
XREADGROUP GROUP group reader COUNT 2 STREAMS stream >
XADD idempotent IDMP producer message * f v
XADD idempotent IDMPAUTO other * f w
COPY stream released
XNACK released group FAIL IDS 2 1-1 3-0 FORCE"#;

pub(crate) struct Rig {
    pub(crate) engine: Socketless,
    pub(crate) clock: Clock,
    owner: ClientId,
}

impl Rig {
    pub(crate) fn new() -> Self {
        Self::with(Config::default())
    }

    pub(crate) fn with(config: Config) -> Self {
        Self::of_families(config, &[ruddle_commands::FAMILY])
    }

    pub(crate) fn of_families(mut config: Config, families: &[Family]) -> Self {
        SETTINGS.iter().for_each(|(name, value)| config.set(name, value).expect("it is valid"));
        let clock = Clock::stopped();
        let mut engine = Socketless::new(config, &clock, families);
        let owner = engine.local_client();
        Self { engine, clock, owner }
    }

    pub(crate) fn add_samples(&mut self) {
        for line in SAMPLES.lines().skip(1) {
            assert!(!is_error(&self.say(line)), "{line}");
        }
    }

    pub(crate) fn send(&mut self, client: ClientId, words: &[&[u8]]) {
        self.engine.send(client, words);
    }

    /// Checks that all output is whole replies, and returns the last that the owner was sent.
    pub(crate) fn drain(&mut self) -> Option<Value> {
        let mut last = None;
        while let Some((client, mut output)) = self.engine.next_output() {
            let mut reader = ReplyReader::new();
            reader.feed(output.contiguous());
            while let Some(reply) = reader.read().expect("output is well-formed") {
                last = if client == self.owner { Some(reply) } else { last };
            }
            assert_eq!(reader.unread(), b"");
            self.engine.buffers_changed(client, 0, 0);
        }
        last
    }

    /// Runs a command as the client that made the engine.
    pub(crate) fn ask(&mut self, words: &[&[u8]]) -> Value {
        self.send(self.owner, words);
        self.drain().expect("a command is answered")
    }

    pub(crate) fn say(&mut self, line: &str) -> Value {
        let words = split_args(line.as_bytes()).expect("its quotes match");
        self.ask(&words.iter().map(Vec::as_slice).collect::<Vec<_>>())
    }

    pub(crate) fn strings(&mut self, line: &str) -> Vec<Vec<u8>> {
        let reply = self.say(line);
        let items = reply.as_slice().expect("the reply is an array");
        items.iter().flat_map(Value::as_bytes).map(Vec::from).collect()
    }
}

pub(crate) fn is_error(reply: &Value) -> bool {
    matches!(reply, Value::Error(_))
}
