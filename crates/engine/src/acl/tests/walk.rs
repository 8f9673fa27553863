//! Walks the whole command table, so that a command added later is held to ACL without a test of its own.
//!
//! Requests are drawn from each command's syntax line, not from its key specs, which are what is being
//! checked. The forbidden key has expired but is still stored: any lookup removes it, and so shows.

use std::time::Duration;

use fastrand::Rng;
use ruddle_dispatch::{Flags, Listed};

use super::Rig;
use crate::Engine;
use crate::pubsub::Topic;

const REQUESTS_PER_COMMAND: usize = 60;
const FORBIDDEN: &str = "theirs";

/// One key of each type that the user may touch.
const OWN_KEYS: [&str; 6] = [
    "set own:0 1",
    "rpush own:1 1 2",
    "sadd own:2 1 2",
    "hset own:3 1 1",
    "zadd own:4 1 1",
    "xgroup create own:5 1 0 mkstream",
];

impl Rig {
    /// Whether running the request as `user` reaches the forbidden key or channel.
    fn trespasses(&mut self, user: &str, request: &[String], in_transaction: bool) -> bool {
        let (client, listener) = (self.connect(), self.connect());
        for line in
            ["flushall sync", &format!("set {FORBIDDEN} 1 px 1")].into_iter().chain(OWN_KEYS)
        {
            self.say(self.admin, line);
        }
        self.say(listener, &format!("subscribe {FORBIDDEN}"));
        self.say(listener, &format!("ssubscribe {FORBIDDEN}"));
        self.clock.advance(Duration::from_millis(2));
        assert_eq!(self.say(client, &format!("auth {user} any")), "+OK\r\n");
        let traces = |engine: &Engine| {
            (engine.db.stats().expired_keys, engine.clients[listener].traffic.unsent_bytes)
        };
        let before = traces(&self.engine);

        if in_transaction {
            self.say(client, "multi");
            self.send(client, request);
            self.say(client, "exec");
        } else {
            self.send(client, request);
        }
        let state = &self.engine.clients[client];
        let mut subscriptions = Topic::ALL.into_iter().flat_map(|topic| state.subscribed(topic));
        let listens = subscriptions.any(|name| name == FORBIDDEN.as_bytes());
        drop(subscriptions);
        let has_touched = traces(&self.engine) != before;
        self.engine.disconnect(client);
        self.engine.disconnect(listener);
        listens || has_touched
    }
}

/// A request of the right arity that follows the command's syntax, more or less.
fn draw_request(command: Listed, rng: &mut Rng) -> Vec<String> {
    let spaced =
        command.syntax.replace('[', " [ ").replace(']', " ] ").replace(['<', '>', '(', ')'], "");
    let mut request: Vec<String> = command.name.split('|').map(Into::into).collect();
    request.extend(draw_sequence(&mut spaced.split_whitespace(), false, rng));
    while request.len() < command.arity.unsigned_abs() as usize {
        request.push("1".into());
    }
    if command.arity > 0 {
        request.truncate(command.arity as usize);
    }
    request
}

/// Reads up to the closing bracket. In brackets `|` parts runs of words; outside them, single words.
fn draw_sequence<'a>(
    tokens: &mut impl Iterator<Item = &'a str>,
    is_group: bool,
    rng: &mut Rng,
) -> Vec<String> {
    let (mut choices, mut current) = (Vec::new(), Vec::new());
    while let Some(token) = tokens.next() {
        match token {
            "]" => break,
            "..." => {}
            "[" => {
                let group = draw_sequence(tokens, true, rng);
                current.extend(group.into_iter().filter({
                    let is_taken = rng.u8(..3) == 0;
                    move |_| is_taken
                }));
            }
            _ if is_group => {
                for (index, word) in token.split('|').enumerate() {
                    if index > 0 {
                        choices.push(std::mem::take(&mut current));
                    }
                    current.extend(draw_word(word, rng));
                }
            }
            _ => current
                .extend(draw_word(rng.choice(token.split('|').collect::<Vec<_>>()).unwrap(), rng)),
        }
    }
    choices.push(current);
    rng.choice(choices).unwrap()
}

fn draw_word(placeholder: &str, rng: &mut Rng) -> Option<String> {
    let is_name =
        ["key", "source", "dest", "channel", "pattern"].iter().any(|it| placeholder.contains(it));
    Some(match placeholder {
        "" => return None,
        "script" => format!("return redis.pcall('get', '{FORBIDDEN}')"),
        // Nothing listens on port 0.
        "host" => "127.0.0.1".into(),
        "port" => "0".into(),
        keyword if !keyword.contains(char::is_lowercase) => keyword.into(),
        _ if is_name && !placeholder.starts_with("num") => match rng.usize(..=OWN_KEYS.len() + 2) {
            own if own < OWN_KEYS.len() => format!("own:{own}"),
            _ => FORBIDDEN.into(),
        },
        _ if rng.u8(..10) == 0 => FORBIDDEN.into(),
        _ => "1".into(),
    })
}

#[test]
fn no_command_runs_before_auth() {
    let (mut rig, mut rng) = (Rig::new(), Rng::with_seed(1));
    rig.say(rig.admin, "config set requirepass secret");
    let mut admitted = Vec::new();
    for command in rig.engine.table.all().to_vec() {
        let client = rig.connect();
        let request = std::iter::repeat_with(|| draw_request(command, &mut rng))
            .take(REQUESTS_PER_COMMAND)
            .min_by_key(Vec::len)
            .unwrap();
        let calls = rig.engine.stats.calls(command.id);
        let reply = rig.send(client, &request);
        if rig.engine.stats.calls(command.id) != calls {
            admitted.push(command.name);
        } else {
            assert!(reply.starts_with('-'), "{request:?}: {reply}");
        }
        assert!(rig.engine.must_authenticate(&rig.engine.clients[client]), "{request:?}");
    }
    assert_eq!(admitted, ["auth", "hello", "quit", "reset"]);
}

#[test]
fn no_command_reaches_a_key_or_channel_outside_the_patterns() {
    let (mut rig, mut rng) = (Rig::new(), Rng::with_seed(2));
    rig.say(rig.admin, "acl setuser tenant on nopass ~own:* &own:* +@all");
    let (mut naming, mut unproven) = (0, Vec::new());
    for command in rig.engine.table.all().to_vec() {
        // Administrative commands change the server itself, and are denied by category.
        if command.flags.contains(Flags::ADMIN) && command.keys.is_empty() {
            continue;
        }
        let mut is_proven = false;
        for round in 0..REQUESTS_PER_COMMAND {
            let request = draw_request(command, &mut rng);
            if request.iter().any(|word| word.contains(FORBIDDEN)) {
                assert!(!rig.trespasses("tenant", &request, round % 4 == 0), "{request:?}");
                is_proven = is_proven || rig.trespasses("default", &request, false);
            }
        }
        if !command.keys.is_empty() {
            naming += 1;
            unproven.extend((!is_proven).then_some(command.name));
        }
    }
    // The same requests must trespass when nothing stops them, or the walk shows nothing.
    assert!(
        unproven.len() * 10 <= naming,
        "of {naming} commands, none of these reached its key: {unproven:?}"
    );
}

#[test]
fn a_category_does_not_let_a_user_remove_the_keys_of_others() {
    for (rules, is_allowed) in [
        ("~own:* +@all", false),
        ("%R~* ~own:* +@write (~* +get)", false),
        ("~* +@write", true),
        ("%W~* +@write", true),
        ("~own:* +@all +flushall +flushdb +swapdb", true),
    ] {
        for request in ["flushall", "flushdb", "swapdb 0 1"] {
            let mut rig = Rig::new();
            let client = rig.connect();
            rig.say(rig.admin, &format!("acl setuser tenant on nopass {rules}"));
            rig.say(rig.admin, &format!("set {FORBIDDEN} 1"));
            rig.say(client, "auth tenant any");
            let is_refused = rig.say(client, request).starts_with("-NOPERM");
            let is_kept = rig.say(rig.admin, &format!("exists {FORBIDDEN}")) == ":1\r\n";
            assert_eq!([is_refused, is_kept], [!is_allowed; 2], "{rules}: {request}");
        }
    }
}
