//! What a shard sends for its part of a request, in RESP3.
//!
//! ```text
//! [count, [warning ...], [row ...], profile]
//! ```
//!
//! A row is an array of cells. A missing value is null, `NULL` is false, a number is the integer of its
//! bits, and JSON matches are a map from the first to the text of all.

use std::rc::Rc;

use ruddle_resp::{Value as Reply, Writer};

use super::table::{Cell, Table};
use crate::expression::{Matches, Value};
use crate::index::DocId;
use crate::query::{QueryError, Warning};

const WARNINGS: [Warning; 2] = [Warning::Timeout, Warning::PatternCut];

pub(crate) fn write_part(
    reply: &mut Writer,
    count: usize,
    warnings: &[Warning],
    rows: &Table<'_>,
    profile: Option<Reply>,
) {
    reply.array(4);
    reply.count(count);
    reply.array(warnings.len());
    warnings.iter().for_each(|warning| reply.bulk(warning.text()));
    reply.array(rows.len());
    for (_, row) in rows.rows() {
        reply.array(row.len());
        for cell in row {
            match cell {
                Some(value) => write_value(reply, value),
                None => reply.null(),
            }
        }
    }
    reply.value(&profile.unwrap_or(Reply::Null));
}

fn write_value(reply: &mut Writer, value: &Value<'_>) {
    match value {
        Value::Null => reply.boolean(false),
        Value::Number(number) => reply.integer(number.to_bits().cast_signed()),
        Value::Borrowed(text) => reply.bulk(text),
        Value::Owned(text) => reply.bulk(text),
        Value::List(items) => {
            reply.array(items.len());
            items.iter().for_each(|item| write_value(reply, item));
        }
        Value::Matches(matches) => {
            reply.map(1);
            write_value(reply, &matches.first);
            reply.bulk(&matches.json);
        }
    }
}

/// The parts of all shards.
pub(crate) struct Parts<'a> {
    pub(crate) count: usize,
    pub(crate) warnings: Vec<Warning>,
    /// Numbered in the order of the shards.
    pub(crate) rows: Table<'a>,
    pub(crate) profiles: Vec<Reply>,
}

/// Fails if a row is not `width` wide, as where the shards' schemas differ.
pub(crate) fn read_parts(replies: &[Reply], width: usize) -> Result<Parts<'_>, QueryError> {
    let mut parts =
        Parts { count: 0, warnings: Vec::new(), rows: Table::new(width), profiles: Vec::new() };
    for reply in replies {
        let Some(
            &[
                Reply::Integer(count @ 0..),
                Reply::Array(ref texts),
                Reply::Array(ref rows),
                ref profile,
            ],
        ) = reply.as_slice()
        else {
            return Err(QueryError::BadShardReply);
        };
        parts.count = parts.count.saturating_add(count as usize);
        parts.profiles.extend((!profile.is_null()).then(|| profile.clone()));
        for warning in WARNINGS {
            if texts.iter().any(|text| text.as_str() == Some(warning.text()))
                && !parts.warnings.contains(&warning)
            {
                parts.warnings.push(warning);
            }
        }
        for row in rows {
            let cells = row
                .as_slice()
                .filter(|cells| cells.len() == width)
                .ok_or(QueryError::BadShardReply)?;
            parts.rows.push(parts.rows.len() as DocId, cells.iter().map(read_cell));
        }
    }
    Ok(parts)
}

fn read_cell(reply: &Reply) -> Cell<'_> {
    Some(match reply {
        Reply::Boolean(_) => Value::Null,
        Reply::Integer(bits) => Value::Number(f64::from_bits(bits.cast_unsigned())),
        Reply::Bulk(text) => Value::Borrowed(text),
        Reply::Array(items) => Value::List(items.iter().filter_map(read_cell).collect()),
        Reply::Map(pairs) => {
            let (first, json) = pairs.first()?;
            let first = read_cell(first)?.plain().clone();
            Value::Matches(Rc::new(Matches { first, json: json.as_bytes()?.to_vec() }))
        }
        _ => return None,
    })
}
