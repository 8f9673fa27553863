//! The memory of sketches, beside Redis with its modules. The sweep has their speed.

use anyhow::Result;

use super::Bench;
use super::memory::bytes_each;
use super::report::{Report, Target, significant};

/// A name, how many a full run makes, and the requests that make and fill one.
const SHAPES: &[(&str, u64, &[&str])] = &[
    ("Bloom filter for 100", 50_000, &["BF.MADD $key a b c"]),
    ("Bloom filter for 100,000", 100, &["BF.INSERT $key CAPACITY 100000 ITEMS [[ # ]]*500"]),
    ("Cuckoo filter for 1024", 20_000, &["CF.INSERT $key ITEMS a b c"]),
    ("Cuckoo filter for a million", 40, &["CF.INSERT $key CAPACITY 1000000 ITEMS [[ # ]]*4000"]),
    ("Count-min, 2000 by 7", 500, &["CMS.INITBYDIM $key 2000 7", "CMS.INCRBY $key [[ # 1 ]]*50"]),
    ("Top 50", 5000, &["TOPK.RESERVE $key 50", "TOPK.ADD $key [[ item# ]]*60"]),
    ("t-digest of 1000 values", 2000, &["TDIGEST.CREATE $key", "TDIGEST.ADD $key [[ # ]]*1000"]),
];

pub(super) fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let Some(bench) = &bench.with_modules()? else { return Ok(()) };
    report.table(bench.columns("Bytes a sketch", &["Ratio", "Target"]));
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
