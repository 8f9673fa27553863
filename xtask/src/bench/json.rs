//! The memory of JSON documents, beside Redis with its modules. The sweep has their speed.

use anyhow::Result;
use fastrand::Rng;
use ruddle_harness::request;

use super::Bench;
use super::memory::bytes_each;
use super::report::{Report, Target, significant};

struct Shape {
    name: &'static str,
    /// How many a full run makes.
    keys: u64,
    text: fn(&mut Rng) -> String,
    /// The most that it may take, as a share of Redis's memory.
    share: f64,
}

/// Redis stores a long string or an array of numbers in little more than its contents, so nothing can halve those.
const SHAPES: &[Shape] = &[
    Shape { name: "A user of 195 bytes", keys: 200_000, text: user, share: 0.5 },
    Shape { name: "An order of 20 lines", keys: 20_000, text: |rng| order(rng, 20), share: 0.5 },
    Shape {
        name: "An order of 10,000 lines",
        keys: 50,
        text: |rng| order(rng, 10_000),
        share: 0.5,
    },
    Shape { name: "A passage with 768 floats", keys: 5000, text: passage, share: 1.0 },
];

fn user(rng: &mut Rng) -> String {
    let (id, age, score) = (rng.u64(1 << 40..1 << 43), rng.u8(18..90), rng.u16(1000..10_000));
    format!(
        r#"{{"id":{id},"name":"user{id:012x}","email":"{id:x}@example.com","age":{age},"score":{:.2},"active":true,"tags":["red","green","blue"],"address":{{"city":"Lisbon","zip":"1100-148"}}}}"#,
        f64::from(score) / 100.0
    )
}

fn order(rng: &mut Rng, lines: usize) -> String {
    let line = |_| {
        let (sku, count, cents) = (rng.u32(..), rng.u8(1..9), rng.u16(..));
        format!(r#"{{"sku":"{sku:08x}","count":{count},"price":{:.2}}}"#, f64::from(cents) / 100.0)
    };
    format!(
        r#"{{"status":"paid","lines":[{}]}}"#,
        (0..lines).map(line).collect::<Vec<_>>().join(",")
    )
}

/// An embedding as Python prints one: single precision, widened.
fn passage(rng: &mut Rng) -> String {
    let text: String = (0..500).map(|_| rng.lowercase()).collect();
    let embedding: Vec<_> = (0..768).map(|_| f64::from(rng.f32() - 0.5)).collect();
    format!(r#"{{"text":"{text}","embedding":{embedding:?}}}"#)
}

pub(super) fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let Some(bench) = &bench.with_modules()? else { return Ok(()) };
    report.table(bench.columns("Bytes a document", &["Ratio", "Target"]));
    for shape in SHAPES.iter().filter(|shape| bench.wants(shape.name)) {
        let bytes = bytes_each(bench, [2, bench.scaled(shape.keys)], |server, count| {
            let (mut client, mut rng) = (server.client(), Rng::with_seed(count));
            for key in 0..count {
                client.try_ok(&request![
                    "JSON.SET",
                    format!("key:{key:012}"),
                    "$",
                    (shape.text)(&mut rng)
                ])?;
            }
            Ok(())
        })?;
        let cells = [shape.name.into()].into_iter().chain(bytes.iter().copied().map(significant));
        report.judged_row(cells.collect(), bytes[0] / bytes[1], "x", Target::AtMost(shape.share));
    }
    Ok(())
}
