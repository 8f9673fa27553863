//! What INFO says of the keys.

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
