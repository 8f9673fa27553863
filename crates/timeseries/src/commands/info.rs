//! Describing a series.

use ruddle_datatypes::extension::ExtensionValue;
use ruddle_datatypes::memory::size_class;
use ruddle_dispatch::prelude::*;
use ruddle_resp::Writer;

use super::{read, reply};
use crate::keys::links;
use crate::series::Chunk;
use crate::{Sample, StoredSeries};

command! {
    name: "ts.info", arity: -2, flags: [READONLY, MODULE], acl: [FAST], keys: [at(1, RO | ACCESS)],
    syntax: "key [DEBUG]",
    summary: "Describes a time series: its size, settings, labels and rules.",
    run: info,
}

/// A name in the reply, for its value to follow.
fn field<'a>(reply: &'a mut Writer, name: &str) -> &'a mut Writer {
    reply.status(name);
    reply
}

fn info(cx: &mut Context, mut args: Args) -> Outcome {
    if args.len() > 2 {
        return Err(args.wrong_arity());
    }
    let (stored, shows_chunks) = (read(cx.db, args.key()?)?, args.flag("DEBUG"));
    let (series, options, out) = (&stored.series, stored.series.options(), &mut *cx.reply);
    let timestamp = |sample: Option<Sample>| sample.map_or(0, |it| it.timestamp.cast_signed());

    out.map(if shows_chunks { 16 } else { 14 });
    field(out, "totalSamples").count(series.len());
    field(out, "memoryUsage").count(size_class(size_of::<StoredSeries>()) + stored.heap_bytes());
    field(out, "firstTimestamp").integer(timestamp(series.first()));
    field(out, "lastTimestamp").integer(timestamp(series.last()));
    field(out, "retentionTime").integer(options.retention_ms.cast_signed());
    field(out, "chunkCount").count(series.chunk_count());
    field(out, "chunkSize").integer(options.chunk_bytes.into());
    field(out, "chunkType").status(options.encoding.name());
    match stored.policy {
        Some(policy) => field(out, "duplicatePolicy").status(policy.name()),
        None => field(out, "duplicatePolicy").null(),
    }
    reply::entries(field(out, "labels"), stored.identity.labels().count());
    stored.identity.labels().for_each(|[name, value]| reply::label(out, name, Some(value)));
    field(out, "sourceKey")
        .bulk_or_null(links::source(cx.db, stored).map(|(source, _)| source.identity.key()));
    let rules = Vec::from_iter(links::rules(cx.db, stored));
    reply::entries(field(out, "rules"), rules.len());
    for rule in rules {
        reply::entry(out, &rule.destination, 3);
        out.integer(rule.grid.duration().cast_signed());
        out.status(rule.aggregator().name().to_uppercase());
        out.integer(rule.grid.alignment().cast_signed());
    }
    field(out, "ignoreMaxTimeDiff").integer(options.ignore_max_time_diff_ms.cast_signed());
    field(out, "ignoreMaxValDiff").double(options.ignore_max_value_diff);
    if shows_chunks {
        field(out, "keySelfName").bulk(stored.identity.key());
        field(out, "Chunks").array(series.chunk_count());
        series.chunks().for_each(|chunk| describe_chunk(out, chunk));
    }
    Ok(())
}

fn describe_chunk(out: &mut Writer, chunk: &Chunk) {
    let ([start, end], bytes_per_sample) = match chunk.len() {
        0 => ([-1; 2], 0.0),
        len => (
            [chunk.start(), chunk.end()].map(u64::cast_signed),
            chunk.capacity() as f32 / len as f32,
        ),
    };
    out.map(5);
    field(out, "startTimestamp").integer(start);
    field(out, "endTimestamp").integer(end);
    field(out, "samples").count(chunk.len());
    field(out, "size").count(chunk.capacity());
    field(out, "bytesPerSample").double(bytes_per_sample.into());
}
