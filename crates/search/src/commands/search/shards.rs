//! A search across a cluster. Each shard sends its count and every row that could be on the page:
//!
//! ```text
//! part: [total, best score, [warning ...], [row ...], profile]
//! row:  [key, score, distance, sort key, score report, payload, content]
//! ```
//!
//! For `KNN` those are all its `k` nearest, of which the `k` nearest of all shards are the matches.

use std::collections::BTreeSet;
use std::ops::Range;

use ruddle_config::Scorer;
use ruddle_dispatch::Progress;
use ruddle_dispatch::prelude::*;
use ruddle_resp::{Value, Writer};

use super::rank::SortKey;
use super::reply::{self, Layout, Row};
use super::{Found, Request};
use crate::commands::profile;
use crate::query::{QueryError, normalized};

/// The rows that a shard must send.
pub(super) fn page(request: &Request<'_>, k: Option<usize>) -> Range<usize> {
    0..if request.page.is_empty() { 0 } else { k.unwrap_or(request.page.end) }
}

/// Writes all of a part but its profile.
pub(super) fn write_part<'s, 'w>(
    reply: &mut Writer,
    layout: Layout,
    total: usize,
    rows: impl ExactSizeIterator<Item = Found<'s>>,
    warnings: impl ExactSizeIterator<Item = &'w [u8]>,
    best_score: f64,
) {
    reply.array(5);
    reply.count(total);
    reply.double(best_score);
    reply.bulks(warnings);
    reply.array(rows.len());
    for row in rows {
        reply.array(7);
        reply.bulk(row.key());
        reply.double(row.ranked.score);
        reply.double(row.source.matches.nearest_distance(row.ranked.doc).unwrap_or(0.0));
        match row.sort_key() {
            SortKey::Number(number) => reply.double(*number),
            SortKey::Text(text) => reply.bulk(text),
            SortKey::Missing => reply.null(),
        }
        reply.value(row.score_report().unwrap_or(&Value::Null));
        if layout.has_payloads {
            row.write_payload(reply)
        } else {
            reply.null()
        }
        if layout.has_content { row.write_content(reply) } else { reply.null() }
    }
}

/// A row of some shard.
struct Gathered<'v> {
    key: &'v [u8],
    score: f64,
    distance: f64,
    sort_key: SortKey<'v>,
    report: &'v Value,
    payload: &'v Value,
    content: &'v Value,
}

impl<'v> Gathered<'v> {
    fn read(row: &'v Value) -> Option<Self> {
        let [
            Value::Bulk(key),
            Value::Double(score),
            Value::Double(distance),
            sort_key,
            report,
            payload,
            content,
        ] = row.as_slice()?
        else {
            return None;
        };
        let sort_key = match sort_key {
            Value::Double(number) => SortKey::Number(*number),
            Value::Bulk(text) => SortKey::Text(text.into()),
            _ => SortKey::Missing,
        };
        Some(Self { key, score: *score, distance: *distance, sort_key, report, payload, content })
    }
}

impl Row for &Gathered<'_> {
    fn key(&self) -> &[u8] {
        self.key
    }

    fn score(&self) -> f64 {
        self.score
    }

    fn score_report(&self) -> Option<&Value> {
        Some(self.report).filter(|report| !report.is_null())
    }

    fn sort_key(&self) -> &SortKey<'_> {
        &self.sort_key
    }

    fn write_payload(&self, reply: &mut Writer) {
        reply.value(self.payload);
    }

    fn write_content(&self, reply: &mut Writer) {
        reply.value(self.content);
    }
}

/// The parts of all shards together.
#[derive(Default)]
struct Parts<'v> {
    total: usize,
    best_score: f64,
    warnings: BTreeSet<&'v [u8]>,
    /// By shard, and within each in its order.
    rows: Vec<Gathered<'v>>,
    profiles: Vec<Value>,
}

impl<'v> Parts<'v> {
    fn add(&mut self, part: &'v Value) -> Option<()> {
        let [
            Value::Integer(total),
            Value::Double(best),
            Value::Array(warnings),
            Value::Array(rows),
            profile,
        ] = part.as_slice()?
        else {
            return None;
        };
        self.total = self.total.checked_add(usize::try_from(*total).ok()?)?;
        self.best_score = self.best_score.max(*best);
        self.warnings.extend(warnings.iter().filter_map(Value::as_bytes));
        self.profiles.push(profile.clone());
        rows.iter().try_for_each(|row| Gathered::read(row).map(|row| self.rows.push(row)))
    }
}

/// Asks every shard, and replies with the page of their merged rows.
pub(super) fn gather<'a>(
    args: Args<'_>,
    request: &Request<'_>,
    k: Option<usize>,
    has_profile: bool,
) -> Progress<'a> {
    let (layout, page, direction) =
        (request.layout, request.page.clone(), request.sort_by.map(|(_, it)| it));
    let is_normalized = request.options.scorer == Scorer::Bm25StdNorm;
    crate::commands::gather(args, move |cx, replies| {
        let mut parts = Parts::default();
        replies.iter().try_for_each(|part| parts.add(part)).ok_or(QueryError::BadShardReply)?;
        let Parts { mut total, mut best_score, warnings, mut rows, profiles } = parts;
        if let Some(k) = k {
            rows.sort_by(|a, b| a.distance.total_cmp(&b.distance));
            rows.truncate(k);
            (total, best_score) =
                (total.min(k), rows.iter().fold(0.0, |best, row| row.score.max(best)));
        }
        match direction {
            Some(direction) => rows.sort_by(|a, b| a.sort_key.compare(&b.sort_key, direction)),
            None => rows.sort_by(|a, b| b.score.total_cmp(&a.score)),
        }
        if is_normalized {
            rows.iter_mut().for_each(|row| row.score = normalized(row.score, best_score));
        }
        if has_profile {
            profile::write_head(cx.reply);
        }
        reply::write(
            cx.reply,
            layout,
            total,
            rows.iter().take(page.end).skip(page.start),
            warnings.into_iter(),
        );
        if has_profile {
            profile::write_tail(cx.reply, profiles);
        }
        Ok(())
    })
}
