//! Writing rows as a reply.

use ruddle_resp::{Protocol, Writer};

use super::plan::{Layout, Precision};
use super::table::{Cell, Slot};
use crate::commands::search::write_expanded;
use crate::expression::{NumberText, Value};
use crate::query::{Warning, format_general, write_stored};

/// What a request asks of its reply.
#[derive(Clone, Copy, Default)]
pub(crate) struct Style {
    pub(super) omits_content: bool,
    pub(super) has_scores: bool,
    pub(super) has_payloads: bool,
    pub(super) has_sort_keys: bool,
    /// `FORMAT EXPAND`: numbers and JSON have RESP3's own types.
    pub(crate) expands: bool,
}

/// Writes the reply of FT.AGGREGATE, or one batch of a cursor.
pub(super) fn write<'r, 'a: 'r>(
    reply: &mut Writer,
    (layout, style): (&Layout, Style),
    total: usize,
    rows: impl ExactSizeIterator<Item = &'r [Cell<'a>]>,
    warnings: &[Warning],
) {
    let Style { omits_content, has_scores, has_payloads, has_sort_keys, .. } = style;
    let parts = [!omits_content, has_scores, has_payloads, has_sort_keys]
        .map(usize::from)
        .iter()
        .sum::<usize>();
    if reply.protocol() == Protocol::Resp2 {
        reply.array(1 + rows.len() * parts);
        reply.count(total);
        rows.for_each(|row| write_row(reply, layout, style, row));
        return;
    }
    reply.map(5);
    reply.status("attributes");
    reply.array(0);
    reply.status("format");
    reply.status(if style.expands { "EXPAND" } else { "STRING" });
    reply.status("results");
    reply.array(rows.len());
    for row in rows {
        reply.map(parts + 1);
        write_row(reply, layout, style, row);
        reply.raw(b"+values\r\n*0\r\n");
    }
    reply.status("total_results");
    reply.count(total);
    reply.status("warning");
    reply.array(warnings.len());
    warnings.iter().for_each(|warning| reply.status(warning.text()));
}

fn write_row(reply: &mut Writer, layout: &Layout, style: Style, row: &[Cell<'_>]) {
    let at = |slot: Option<Slot>| row.get(slot?)?.as_ref();
    let label = |reply: &mut Writer, name: &[u8]| {
        if reply.protocol() == Protocol::Resp3 {
            reply.raw(name);
        }
    };
    if style.has_scores {
        label(reply, b"+score\r\n");
        reply.double(at(layout.score).and_then(Value::to_number).unwrap_or(0.0));
    }
    if style.has_payloads {
        label(reply, b"+payload\r\n");
        reply.bulk_or_null(at(layout.payload).and_then(Value::as_text));
    }
    if style.has_sort_keys {
        label(reply, b"+sortkey\r\n");
        reply.bulk_or_null(at(layout.sort_key).and_then(|key| match key.plain() {
            Value::Number(number) => Some([b"#", format_general(*number, 17).as_bytes()].concat()),
            other => Some([b"$", other.as_text()?].concat()),
        }));
    }
    if !style.omits_content {
        label(reply, b"+extra_attributes\r\n");
        write_properties(reply, layout, style, row);
    }
}

/// Writes a map of the properties that a row has.
pub(crate) fn write_properties(
    reply: &mut Writer,
    layout: &Layout,
    style: Style,
    row: &[Cell<'_>],
) {
    let named =
        layout.columns.iter().filter_map(|column| Some((column, row.get(column.shown)?.as_ref()?)));
    let fields = match layout.all_fields.and_then(|slot| row.get(slot)) {
        Some(Some(Value::List(fields))) => fields.as_chunks().0,
        _ => &[],
    };
    let others = fields.iter().filter(|[name, _]| {
        layout.columns.iter().all(|column| name.as_text() != Some(&column.name))
    });
    reply.map(named.clone().count() + others.clone().count());
    for (column, value) in named {
        reply.bulk(&column.name);
        write_value(reply, value, column.precision, style);
    }
    others.flatten().for_each(|text| write_value(reply, text, Precision::Stored, style));
}

fn write_value(reply: &mut Writer, value: &Value<'_>, precision: Precision, style: Style) {
    match value {
        Value::Null => reply.null(),
        Value::Borrowed(text) => reply.bulk(text),
        Value::Owned(text) => reply.bulk(text),
        &Value::Number(number) => match NumberText::as_integer(number) {
            Some(integer) if style.expands => reply.integer(integer),
            Some(integer) => reply.bulk_integer(integer),
            None if style.expands => reply.double(number),
            None if precision == Precision::Stored => write_stored(reply, number),
            None => reply.bulk(&*NumberText::new(number)),
        },
        Value::List(items) => {
            reply.array(items.len());
            items.iter().for_each(|item| write_value(reply, item, precision, style));
        }
        Value::Matches(matches) => {
            match style.expands.then(|| ruddle_json::Document::parse(&matches.json)) {
                Some(Ok(array)) => write_expanded(reply, array.root()),
                _ => reply.bulk(&matches.json),
            }
        }
    }
}
