//! The reply of FT.SEARCH: a flat array in RESP2, and a map in RESP3.

use ruddle_resp::{Protocol, Value, Writer};

use super::rank::SortKey;
use crate::query::format_general;

/// What a reply has of each row, beside its key.
#[derive(Clone, Copy, Default)]
pub(super) struct Layout {
    pub(super) has_scores: bool,
    pub(super) has_payloads: bool,
    pub(super) has_sort_keys: bool,
    pub(super) has_content: bool,
    /// `FORMAT EXPAND`: JSON is sent as RESP3 values, and not as text.
    pub(super) is_expanded: bool,
}

/// A document in a reply, from this server or from another shard.
pub(super) trait Row {
    fn key(&self) -> &[u8];
    fn score(&self) -> f64;
    fn score_report(&self) -> Option<&Value>;
    fn sort_key(&self) -> &SortKey<'_>;
    fn write_payload(&self, reply: &mut Writer);
    /// Writes a map.
    fn write_content(&self, reply: &mut Writer);
}

pub(super) fn write<'w>(
    reply: &mut Writer,
    layout: Layout,
    total: usize,
    rows: impl ExactSizeIterator<Item: Row>,
    warnings: impl ExactSizeIterator<Item = &'w [u8]>,
) {
    let Layout { has_scores, has_payloads, has_sort_keys, has_content, is_expanded } = layout;
    let parts = 1 + [has_scores, has_payloads, has_sort_keys, has_content]
        .into_iter()
        .filter(|&it| it)
        .count();
    if reply.protocol() == Protocol::Resp2 {
        reply.array(1 + rows.len() * parts);
        reply.count(total);
        return rows.for_each(|row| write_row(reply, layout, &row, |_, _| {}));
    }
    reply.raw(b"%5\r\n+attributes\r\n*0\r\n+format\r\n");
    reply.raw(if is_expanded { b"+EXPAND\r\n+results\r\n" } else { b"+STRING\r\n+results\r\n" });
    reply.array(rows.len());
    for row in rows {
        reply.map(parts + 1);
        write_row(reply, layout, &row, Writer::raw);
        reply.raw(b"+values\r\n*0\r\n");
    }
    reply.raw(b"+total_results\r\n");
    reply.count(total);
    reply.raw(b"+warning\r\n");
    reply.array(warnings.len());
    warnings.for_each(|warning| reply.status(warning));
}

/// `label` is given the encoded name of each part.
#[inline]
fn write_row(
    reply: &mut Writer,
    layout: Layout,
    row: &impl Row,
    label: impl Fn(&mut Writer, &[u8]),
) {
    label(reply, b"+id\r\n");
    reply.bulk(row.key());
    if layout.has_scores {
        label(reply, b"+score\r\n");
        if let Some(report) = row.score_report() {
            reply.array(2);
            reply.double(row.score());
            reply.value(report);
        } else {
            reply.double(row.score());
        }
    }
    if layout.has_payloads {
        label(reply, b"+payload\r\n");
        row.write_payload(reply);
    }
    if layout.has_sort_keys {
        label(reply, b"+sortkey\r\n");
        match row.sort_key() {
            SortKey::Number(number) => reply.bulk(format!("#{}", format_general(*number, 17))),
            SortKey::Text(text) => reply.bulk([b"$", &**text].concat()),
            SortKey::Missing => reply.null(),
        }
    }
    if layout.has_content {
        label(reply, b"+extra_attributes\r\n");
        row.write_content(reply);
    }
}
