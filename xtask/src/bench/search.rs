//! What an index adds to writes and to memory, and what its queries cost, beside Redis with its search module.
//!
//! Each server gets the same seeded documents. CPU time is that of all its threads. Memory is what the
//! process holds with the index, less what it holds with the same documents and no index.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use fastrand::Rng;
use ruddle_harness::{Reply, Request, request};

use super::cost::{self, Costs, Player};
use super::report::significant;
use super::{Bench, Contender, Report, Server, Target};

const DOCUMENTS: u64 = 200_000;
const BATCH_DOCUMENTS: u64 = 100;
const BATCH_QUERIES: u64 = 16;
const VOCABULARY: f64 = 50_000.0;
const SYLLABLES: [&str; 16] = [
    "ba", "co", "de", "fi", "gu", "ha", "jo", "ke", "li", "mo", "nu", "pa", "ri", "so", "tu", "vo",
];
const ENDINGS: [&str; 5] = ["", "", "ts", "ting", "ted"];

struct Shape {
    name: &'static str,
    /// What follows the index's name in `FT.CREATE`.
    schema: &'static str,
    /// The request that writes the document with this id.
    write: fn(&mut Rng, u64) -> Request,
    queries: &'static [Query],
}

/// A name, what makes the text of a query, and the options that follow it.
struct Query(&'static str, fn(&mut Rng) -> String, &'static str);

#[rustfmt::skip]
const SHAPES: &[Shape] = &[
    Shape {
        name: "Tags",
        schema: "SCHEMA id TAG kind TAG labels TAG",
        write: tags,
        queries: &[
            Query("a rare tag", |rng| format!("@labels:{{label{}}}", rng.u32(500..1000)), ""),
            Query("a tag of one in ten", |rng| format!("@kind:{{kind{}}}", rng.u8(..10)), ""),
            Query("a prefix of ids", |rng| format!("@id:{{{:04x}*}}", rng.u16(..)), ""),
            Query("two fields", |rng| format!("@kind:{{kind1|kind2}} @labels:{{label{}}}", rng.u32(1..100)), ""),
        ],
    },
    Shape {
        name: "Numbers",
        schema: "SCHEMA price NUMERIC stock NUMERIC at NUMERIC SORTABLE",
        write: numbers,
        queries: &[
            Query("a narrow range", |rng| format!("@price:[{0} {0}.1]", rng.u32(..1000)), ""),
            Query("a wide range, sorted", |rng| range(rng, "price", 900, 100), "SORTBY at DESC"),
            Query("two ranges", |rng| range(rng, "price", 900, 100) + &range(rng, "stock", 90, 10), ""),
        ],
    },
    Shape {
        name: "Text of 45 words",
        schema: "SCHEMA title TEXT WEIGHT 2 body TEXT",
        write: text,
        queries: &[
            Query("a rare word", |rng| word(rng.usize(10_000..50_000)), ""),
            Query("a common word", |rng| word(rng.usize(10..100)), ""),
            Query("two words", |rng| format!("{} {}", word(rng.usize(10..100)), word(rng.usize(100..1000))), ""),
            Query("any of three words", |rng| [(); 3].map(|()| word(rng.usize(100..5000))).join("|"), ""),
            Query("a phrase", |rng| format!("\"{} {}\"", word(rng.usize(1..10)), word(rng.usize(10..100))), ""),
            Query("a prefix", |rng| format!("{}*", &word(rng.usize(1000..4000))[..6]), ""),
        ],
    },
    Shape {
        name: "JSON product",
        schema: "ON JSON SCHEMA $.name AS name TEXT $.labels[*] AS labels TAG $.price AS price NUMERIC $.place AS place GEO",
        write: product,
        queries: &[
            Query("a tag", |rng| format!("@labels:{{label{}}}", rng.u32(10..1000)), ""),
            Query("a word and a range", |rng| word(rng.usize(1..100)) + &range(rng, "price", 50_000, 50_000), "SORTBY price"),
            Query("a circle", |rng| format!("@place:[{} {} 50 km]", rng.u8(1..20), rng.u8(41..60)), ""),
        ],
    },
];

fn range(rng: &mut Rng, field: &str, highest_start: u32, width: u32) -> String {
    let start = rng.u32(..=highest_start);
    format!(" @{field}:[{start} {}]", start + width)
}

/// A number below `count` whose likelihood falls as its rank rises, as that of words does.
fn rank(rng: &mut Rng, count: f64) -> u64 {
    count.powf(rng.f64()) as u64
}

fn word(rank: usize) -> String {
    let syllables = (0..4).map(|place| SYLLABLES[rank >> (4 * place) & 15]);
    syllables.chain([ENDINGS[rank % ENDINGS.len()]]).collect()
}

fn words(rng: &mut Rng, count: usize) -> String {
    Vec::from_iter((0..count).map(|_| word(rank(rng, VOCABULARY) as usize))).join(" ")
}

fn hash<const N: usize>(id: u64, fields: [(&str, String); N]) -> Request {
    request!["HSET", format!("doc:{id}")]
        .with(fields.into_iter().flat_map(|(name, value)| [name.into(), value]))
}

fn tags(rng: &mut Rng, id: u64) -> Request {
    let labels = [(); 3].map(|()| format!("label{}", rank(rng, 1000.0))).join(",");
    let kind = format!("kind{}", rng.u8(..10));
    hash(id, [("id", format!("{:016x}", rng.u64(..))), ("kind", kind), ("labels", labels)])
}

fn numbers(rng: &mut Rng, id: u64) -> Request {
    let price = format!("{}.{:02}", rng.u32(..1000), rng.u32(..100));
    let at = (1_780_000_000 + 5 * id + rng.u64(..5)).to_string();
    hash(id, [("price", price), ("stock", rng.u32(..100).to_string()), ("at", at)])
}

fn text(rng: &mut Rng, id: u64) -> Request {
    hash(id, [("title", words(rng, 5)), ("body", words(rng, 40))])
}

fn product(rng: &mut Rng, id: u64) -> Request {
    let (name, first, second) = (words(rng, 4), rank(rng, 1000.0), rank(rng, 1000.0));
    let (price, east, north) = (rng.u32(..100_000), rng.f32() * 20.0, 40.0 + rng.f32() * 20.0);
    let json = format!(
        r#"{{"name":"{name}","labels":["label{first}","label{second}"],"price":{price},"place":"{east},{north}"}}"#
    );
    request!["JSON.SET", format!("doc:{id}"), "$", json]
}

/// A server with the documents of a shape, and what indexing them took.
struct Filled {
    server: Server,
    inserting: Duration,
    index_bytes: u64,
}

impl Shape {
    /// Returns the server's CPU time.
    fn write_all(&self, server: &Server, documents: u64, seed: u64) -> Result<Duration> {
        let (mut rng, mut client, before) =
            (Rng::with_seed(seed), server.client(), server.settled_cpu_time()?);
        for start in (0..documents).step_by(BATCH_DOCUMENTS as usize) {
            let ids = start..documents.min(start + BATCH_DOCUMENTS);
            let requests = Vec::from_iter(ids.map(|id| (self.write)(&mut rng, id)));
            if let Some(reply) = client.try_pipeline(&requests)?.iter().find(|it| it.is_error()) {
                bail!("{}: the server replied {reply:?}", self.name);
            }
        }
        Ok(server.settled_cpu_time()?.saturating_sub(before))
    }

    /// Starts a server, and gives it the index and the documents.
    fn fill(&self, bench: &Bench, contender: &Contender) -> Result<Filled> {
        let (documents, flags) = (bench.scaled(DOCUMENTS), ["--save", ""]);
        let plain_bytes = {
            let server = bench.start(contender, &flags)?;
            self.write_all(&server, documents, 1)?;
            server.resident_bytes()?
        };
        let server = bench.start(contender, &flags)?;
        server.run(&format!("FT.CREATE index {}", self.schema))?;
        let inserting = self.write_all(&server, documents, 1)?;
        let index_bytes = server.resident_bytes()?.saturating_sub(plain_bytes);
        let indexed = server.run("FT.INFO index")?.field("num_docs").and_then(|it| it.as_integer());
        let (shape, name) = (self.name, &contender.name);
        ensure!(
            indexed == Some(documents as i64),
            "{shape}: {name} has indexed {indexed:?} of {documents}"
        );
        Ok(Filled { server, inserting, index_bytes })
    }
}

impl Query {
    fn request(&self, rng: &mut Rng) -> Request {
        let Self(_, text, options) = self;
        request!["FT.SEARCH", "index", text(rng), "DIALECT", 2].with(options.split_whitespace())
    }

    fn player<'a>(&'a self, server: &'a Server) -> Player<'a> {
        let (mut rng, mut client) = (Rng::with_seed(3), server.client());
        let work = Box::new(move |batches| {
            for _ in 0..batches {
                let requests = Vec::from_iter((0..BATCH_QUERIES).map(|_| self.request(&mut rng)));
                ensure!(
                    !client.try_pipeline(&requests)?.iter().any(Reply::is_error),
                    "{} fails",
                    self.0
                );
            }
            Ok(batches * BATCH_QUERIES)
        });
        Player { server, work }
    }

    /// Fails unless the servers find as many documents.
    fn compare(&self, bench: &Bench, servers: [&Server; 2]) -> Result<Costs> {
        let request = self.request(&mut Rng::with_seed(4));
        let [ours, theirs] = servers.map(|server| server.client().try_ok(&request));
        ensure!(ours?.items()[0] == theirs?.items()[0], "the totals of {request} differ");
        let mut players = servers.map(|server| Some(self.player(server)));
        cost::compare(&mut players, bench.turn_length() / 4, bench.options.rounds)
    }
}

pub(super) fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let Some(bench) = bench.with_modules()? else { return Ok(()) };
    let documents = bench.scaled(DOCUMENTS);
    let (mut writes, mut queries, mut memory) = (Vec::new(), Vec::new(), Vec::new());
    for shape in SHAPES.iter().filter(|shape| bench.wants(shape.name)) {
        let [ours, theirs] = [0, 1].map(|at| shape.fill(&bench, &bench.contenders[at]));
        let both = [ours?, theirs?];
        let servers = both.each_ref().map(|it| &it.server);
        for query in shape.queries {
            queries.push((format!("{}, {}", shape.name, query.0), query.compare(&bench, servers)?));
        }
        let [ours, theirs] = servers.map(|server| shape.write_all(server, documents, 2));
        let inserting = both.each_ref().map(|it| it.inserting);
        for (kind, times) in [("new", inserting), ("replaced", [ours?, theirs?])] {
            let costs = times.map(|time| Some(time.as_nanos() as f64 / documents as f64));
            writes.push((format!("{}, {kind}", shape.name), Costs(costs.into())));
        }
        memory.push((shape.name, both.map(|it| it.index_bytes as f64 / documents as f64)));
    }
    for (title, rows) in [("CPU for a write, ns", writes), ("CPU for a query, ns", queries)] {
        report.table(bench.columns(title, &["Speed", "Target"]));
        for (name, costs) in rows {
            let cells = [name].into_iter().chain(costs.cells()).collect();
            report.judged_row(cells, costs.ratio().unwrap_or(f64::NAN), "x", Target::AtLeast(2.0));
        }
    }
    report.table(bench.columns("Index for a document, bytes", &["Share", "Target"]));
    for (name, [ours, theirs]) in memory {
        let cells = vec![name.into(), significant(ours), significant(theirs)];
        report.judged_row(cells, ours / theirs, "", Target::AtMost(1.0));
    }
    Ok(())
}
