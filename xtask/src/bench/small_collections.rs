//! Small collections with contents such as applications store, from a seeded generator.

use anyhow::{Result, bail};
use fastrand::Rng;
use ruddle_harness::{Reply, Request, request};

use super::Server;

const BATCH_KEYS: u64 = 50;
const FIRST_ID: u64 = 1_000_000;
const NOW_SECS: u64 = 1_780_000_000;
const MONTH_SECS: u64 = 30 * 86_400;

const FIRST_NAMES: &str =
    "Ada Bjorn Chiara Dmitri Elena Farid Grace Hiroshi Isabella Jo Katarzyna Li";
const LAST_NAMES: &str = "Andersson Brown Chen Dubois Fernandez Ivanova Kim Nguyen Okafor Schmidt";
const MAIL_HOSTS: &str = "example.com example.org mail.example.net post.example";
const CITIES: &str =
    "Amsterdam Berlin Johannesburg Lagos Lima Melbourne Osaka Seoul Toronto Warsaw";
const COUNTRIES: &str = "AU BR CA DE FR IN JP NG PL US";
const PLANS: &str = "free free free pro team enterprise";
const TAGS: &str = "android api art baking books cycling databases design devops diy economics \
    fashion finance fitness food football gaming gardening go hiking history javascript jazz linux \
    machine-learning movies music news open-source photography politics python running rust science \
    security startups travel tutorial video";
const EVENTS: &str = "views clicks likes shares comments signups logins errors orders refunds";
const PLATFORMS: &str = "web ios android";

/// One kind of key.
pub(super) struct Shape {
    pub(super) name: &'static str,
    /// How many a full run makes: ten megabytes or more of them.
    pub(super) keys: u64,
    /// The request that makes the key with this id.
    make: fn(&mut Rng, u64) -> Request,
}

pub(super) const SHAPES: &[Shape] = &[
    Shape { name: "User record of 10 fields", keys: 100_000, make: user },
    Shape { name: "Hash of 30 counters", keys: 100_000, make: counters },
    Shape { name: "Hash of 10 names that never repeat", keys: 100_000, make: cart },
    Shape { name: "Set of 10 tags", keys: 100_000, make: tags },
    Shape { name: "Set of 50 ids", keys: 100_000, make: followers },
    Shape { name: "Sorted set of 20 by timestamp", keys: 100_000, make: feed },
    Shape { name: "Leaderboard of 100", keys: 20_000, make: leaderboard },
    Shape { name: "List of 10 short items", keys: 100_000, make: searches },
];

impl Shape {
    /// Gives every server the same `keys`.
    pub(super) fn fill(&self, server: &Server, keys: u64) -> Result<()> {
        let (mut rng, mut client) = (Rng::with_seed(1), server.client());
        for start in (0..keys).step_by(BATCH_KEYS as usize) {
            let ids = FIRST_ID + start..FIRST_ID + keys.min(start + BATCH_KEYS);
            let requests: Vec<_> = ids.map(|id| (self.make)(&mut rng, id)).collect();
            let replies = client.try_pipeline(&requests)?;
            if let Some(reply) = replies.iter().find(|it| !matches!(it, Reply::Integer(_))) {
                bail!("{}: the server replied {reply:?}", self.name);
            }
        }
        Ok(())
    }
}

fn pick(rng: &mut Rng, words: &'static str) -> &'static str {
    let index = rng.usize(..words.split(' ').count());
    words.split(' ').nth(index).expect("the index is in range")
}

/// Mostly small, and now and then up to a million.
fn count(rng: &mut Rng) -> u32 {
    rng.u32(..1 << 20) >> rng.u32(..20)
}

fn user(rng: &mut Rng, id: u64) -> Request {
    let (first, last) = (pick(rng, FIRST_NAMES), pick(rng, LAST_NAMES));
    let username = format!("{first}{}", rng.u32(..10_000)).to_lowercase();
    let fields = [
        ("username", username.clone()),
        ("name", format!("{first} {last}")),
        ("email", format!("{username}@{}", pick(rng, MAIL_HOSTS))),
        ("city", pick(rng, CITIES).into()),
        ("country", pick(rng, COUNTRIES).into()),
        ("plan", pick(rng, PLANS).into()),
        ("age", rng.u32(18..80).to_string()),
        ("login_count", count(rng).to_string()),
        ("balance", format!("{}.{:02}", rng.u32(..2000), rng.u32(..100))),
        ("created_at", (NOW_SECS - rng.u64(..60 * MONTH_SECS)).to_string()),
    ];
    let fields = fields.into_iter().flat_map(|(name, value)| [name.to_owned(), value]);
    request!["HSET", format!("user:{id}")].with(fields)
}

fn counters(rng: &mut Rng, id: u64) -> Request {
    let names = EVENTS
        .split(' ')
        .flat_map(|event| PLATFORMS.split(' ').map(move |on| format!("{event}:{on}")));
    request!["HSET", format!("stats:{id}")]
        .with(names.flat_map(|name| [name, count(rng).to_string()]))
}

/// Random product codes, with quantities.
fn cart(rng: &mut Rng, id: u64) -> Request {
    let line = |_| [(0..10).map(|_| rng.alphanumeric()).collect(), rng.u32(1..5).to_string()];
    request!["HSET", format!("cart:{id}")].with((0..10).flat_map(line))
}

fn tags(rng: &mut Rng, id: u64) -> Request {
    request!["SADD", format!("post:{id}:tags")].with(rng.choose_multiple(TAGS.split(' '), 10))
}

/// Among ten million users.
fn followers(rng: &mut Rng, id: u64) -> Request {
    let ids = (0..50).map(|_| rng.u64(1..10_000_000).to_string());
    request!["SADD", format!("followers:{id}")].with(ids)
}

/// A month of posts, by Unix milliseconds.
fn feed(rng: &mut Rng, id: u64) -> Request {
    let post = |_| {
        let at_ms = NOW_SECS * 1000 - rng.u64(..MONTH_SECS * 1000);
        [at_ms.to_string(), format!("post:{}", rng.u64(..100_000_000))]
    };
    request!["ZADD", format!("feed:{id}")].with((0..20).flat_map(post))
}

/// Players' names, with points to two decimals.
fn leaderboard(rng: &mut Rng, id: u64) -> Request {
    let player = |_| {
        let points = format!("{}.{:02}", rng.u32(..10_000), rng.u32(..100));
        [points, format!("{}{}", pick(rng, FIRST_NAMES), rng.u32(..100_000))]
    };
    request!["ZADD", format!("board:{id}")].with((0..100).flat_map(player))
}

/// Recent searches, of one word or two.
fn searches(rng: &mut Rng, id: u64) -> Request {
    let search = |_| Vec::from_iter((0..rng.usize(1..=2)).map(|_| pick(rng, TAGS))).join(" ");
    request!["LPUSH", format!("recent:{id}")].with((0..10).map(search))
}
