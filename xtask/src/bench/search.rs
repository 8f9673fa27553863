//! What an index adds to writes and to memory, beside Redis with its search module.
//!
//! Each server gets the same seeded documents. CPU time is that of all its threads. Memory is what the
//! process holds with the index, less what it holds with the same documents and no index.

use std::time::Duration;

use anyhow::{Result, bail};
use fastrand::Rng;
use ruddle_harness::{Request, request};

use super::report::significant;
use super::{Bench, Contender, Report, Server, Target};

const DOCUMENTS: u64 = 200_000;
const BATCH_DOCUMENTS: u64 = 100;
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
}

const SHAPES: &[Shape] = &[
    Shape { name: "Tags", schema: "SCHEMA id TAG kind TAG labels TAG", write: tags },
    Shape {
        name: "Numbers",
        schema: "SCHEMA price NUMERIC stock NUMERIC at NUMERIC SORTABLE",
        write: numbers,
    },
    Shape { name: "Text of 45 words", schema: "SCHEMA title TEXT WEIGHT 2 body TEXT", write: text },
    Shape {
        name: "JSON product",
        schema: "ON JSON SCHEMA $.name AS name TEXT $.labels[*] AS labels TAG $.price AS price NUMERIC $.place AS place GEO",
        write: product,
    },
];

/// A number below `count` whose likelihood falls as its rank rises, as that of words does.
fn rank(rng: &mut Rng, count: f64) -> u64 {
    count.powf(rng.f64()) as u64
}

fn words(rng: &mut Rng, count: usize) -> String {
    let word = |_| {
        let rank = rank(rng, VOCABULARY) as usize;
        let syllables = (0..4).map(|place| SYLLABLES[rank >> (4 * place) & 15]);
        syllables.chain([ENDINGS[rank % ENDINGS.len()]]).collect::<String>()
    };
    Vec::from_iter((0..count).map(word)).join(" ")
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

/// For one document.
struct Figures {
    insert_ns: f64,
    replace_ns: f64,
    index_bytes: f64,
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

    fn measure(&self, bench: &Bench, contender: &Contender) -> Result<Figures> {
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
        if indexed != Some(documents as i64) {
            bail!(
                "{}: {} has indexed {indexed:?} of {documents} documents",
                self.name,
                contender.name
            );
        }
        let replacing = self.write_all(&server, documents, 2)?;
        let each = |total: f64| total / documents as f64;
        Ok(Figures {
            insert_ns: each(inserting.as_nanos() as f64),
            replace_ns: each(replacing.as_nanos() as f64),
            index_bytes: each(index_bytes as f64),
        })
    }
}

pub(super) fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let Some(bench) = bench.with_modules()? else { return Ok(()) };
    let mut results = Vec::new();
    for shape in SHAPES.iter().filter(|shape| bench.wants(shape.name)) {
        let [ours, theirs] = [0, 1].map(|at| shape.measure(&bench, &bench.contenders[at]));
        results.push((shape.name, ours?, theirs?));
    }
    let cells = |name: String, ours, theirs| vec![name, significant(ours), significant(theirs)];
    report.table(bench.columns("CPU for a write, ns", &["Speed", "Target"]));
    for (name, ours, theirs) in &results {
        for (kind, ours, theirs) in [
            ("new", ours.insert_ns, theirs.insert_ns),
            ("replaced", ours.replace_ns, theirs.replace_ns),
        ] {
            let cells = cells(format!("{name}, {kind}"), ours, theirs);
            report.judged_row(cells, theirs / ours, "x", Target::AtLeast(2.0));
        }
    }
    report.table(bench.columns("Index for a document, bytes", &["Share", "Target"]));
    for (name, ours, theirs) in results {
        let (ours, theirs) = (ours.index_bytes, theirs.index_bytes);
        report.judged_row(cells(name.into(), ours, theirs), ours / theirs, "", Target::AtMost(1.0));
    }
    Ok(())
}
