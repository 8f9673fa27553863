//! The memory of time series, beside Redis with its modules. The sweep has their speed.

use anyhow::Result;

use super::Bench;
use super::memory::bytes_each;
use super::report::{Report, Target, significant};

const CREATE: &str = "TS.CREATE $key LABELS kind sensor id $key";

/// A name, how many a full run makes, and the requests that make and fill one.
const SHAPES: &[(&str, u64, &[&str])] = &[
    ("10 samples", 20_000, &[CREATE, "TS.MADD [[ $key #000 2#.5 ]]*10"]),
    ("1000 samples", 2000, &[CREATE, "TS.MADD [[ $key #000 #.1 ]]*1000"]),
    ("20,000 samples", 200, &[CREATE, "TS.MADD [[ $key #000 #.1 ]]*20000"]),
    (
        "5000 uncompressed samples",
        300,
        &["TS.CREATE $key ENCODING UNCOMPRESSED", "TS.MADD [[ $key # # ]]*5000"],
    ),
];

pub(super) fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let Some(bench) = &bench.with_modules()? else { return Ok(()) };
    report.table(bench.columns("Bytes a series", &["Ratio", "Target"]));
    for &(name, keys, requests) in SHAPES.iter().filter(|shape| bench.wants(shape.0)) {
        let bytes = bytes_each(bench, [1, keys], |server, count| {
            let mut client = server.client();
            for key in 0..count {
                for request in requests {
                    client.try_ok(&request.replace("$key", &format!("key:{key}")).parse()?)?;
                }
            }
            Ok(())
        })?;
        let cells = [name.into()].into_iter().chain(bytes.iter().copied().map(significant));
        report.judged_row(cells.collect(), bytes[0] / bytes[1], "x", Target::AtMost(1.0));
    }
    Ok(())
}
