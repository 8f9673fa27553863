//! Parsing requests, writing replies and reading them.

use std::hint::black_box;

use criterion::{Criterion, Throughput};
use ruddle_resp::{Protocol, ReplyReader, RequestLimits, RequestParser, Writer};

const BATCH: usize = 64;
const VALUE: &str = "val:000000000001";

fn write_values(writer: &mut Writer) {
    (0..BATCH).for_each(|_| writer.bulk(black_box(VALUE)));
}

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    let mut group = criterion.benchmark_group("codec");
    group.throughput(Throughput::Elements(BATCH as u64));

    let mut writer = Writer::new(Protocol::Resp2);
    (0..BATCH).for_each(|n| writer.command(&["SET", &format!("key:{n:012}"), VALUE]));
    let mut requests = writer.contiguous().to_vec();
    let (limits, mut arguments) = (RequestLimits::default(), Vec::new());
    group.bench_function("parse SET", |bencher| {
        bencher.iter(|| {
            let (mut parser, mut at) = (RequestParser::new(), 0);
            arguments.clear();
            while let Ok(Some(end)) = parser.parse(&mut requests, at, &limits, &mut arguments) {
                at = end;
            }
            assert_eq!(arguments.len(), 3 * BATCH);
        });
    });

    group.bench_function("write string", |bencher| {
        bencher.iter(|| {
            writer.clear();
            write_values(&mut writer);
        });
    });

    group.bench_function("write double", |bencher| {
        bencher.iter(|| {
            writer.clear();
            (0..BATCH).for_each(|n| writer.double(black_box(n as f64 / 7.0)));
        });
    });

    writer.clear();
    write_values(&mut writer);
    let (replies, mut reader) = (writer.contiguous().to_vec(), ReplyReader::new());
    group.bench_function("read string", |bencher| {
        bencher.iter(|| {
            reader.feed(&replies);
            assert_eq!(std::iter::from_fn(|| reader.read().ok()?).count(), BATCH);
        });
    });
    group.finish();
    criterion.final_summary();
}
