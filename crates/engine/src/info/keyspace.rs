//! What INFO says of the keys.

use std::fmt::Write;

use ruddle_keyspace::Type;

use super::report::Value;
use super::{Report, info_part};
use crate::Engine;

/// Redis's counts of what Ruddle never does. Dashboards expect them.
const NEVER_HAPPENS: [&str; 4] =
    ["latest_fork_usec", "total_forks", "reply_buffer_shrinks", "reply_buffer_expands"];

info_part!(Stats, stats);

fn stats(cx: &Engine, report: &mut Report) {
    report.field("keyspace_hits", cx.db.stats().hits.get());
    report.field("keyspace_misses", cx.db.stats().misses.get());
    NEVER_HAPPENS.iter().for_each(|name| report.field(name, 0));
}

info_part!(Keyspace, keyspace);

fn keyspace(cx: &Engine, report: &mut Report) {
    for (index, database) in cx.db.databases().filter(|(_, database)| !database.is_empty()) {
        let (keys, expires) = (database.len(), database.expiring_keys());
        let (ttl, hashes) =
            (database.mean_ttl_ms(cx.now()), database.hashes_with_expiring_fields());
        report.field(
            format_args!("db{index}"),
            format_args!("keys={keys},expires={expires},avg_ttl={ttl},subexpiry={hashes}"),
        );
    }
}

info_part!(Keysizes, keysizes);

fn keysizes(cx: &Engine, report: &mut Report) {
    let (mut name, mut buckets) = (String::new(), String::new());
    for (index, database) in cx.db.databases().filter(|(_, database)| !database.is_empty()) {
        let lengths = database.sizes().lengths().map(|(kind, histogram)| {
            (kind, if kind == Type::String { "sizes" } else { "items" }, histogram)
        });
        let memory = database.sizes().memory().map(|(kind, histogram)| (kind, "sizes", histogram));
        for (kind, unit, histogram) in lengths.chain(memory) {
            buckets.clear();
            histogram.buckets().for_each(|(least, count)| write_bucket(&mut buckets, least, count));
            if let Some(buckets) = buckets.strip_prefix(',') {
                let plural = if kind == Type::Hash { "es" } else { "s" };
                name.clear();
                let _ = write!(name, "db{index}_distrib_{}{plural}_{unit}", kind.name());
                report.field(&name, buckets);
            }
        }
    }
}

/// `,512=3` or `,2K=1`.
fn write_bucket(text: &mut String, least: usize, count: usize) {
    let power = least.checked_ilog(1024).unwrap_or(0) as usize;
    text.push(',');
    (least >> (10 * power)).write(text);
    text.extend([["", "K", "M", "G", "T", "P", "E"][power], "="]);
    count.write(text);
}
