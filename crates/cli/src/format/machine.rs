//! The styles for programs: raw, CSV and JSON.

use ruddle_resp::{Value, format_double};

use super::{Style, escape, quote};

pub(super) fn raw(out: &mut Vec<u8>, value: &Value, separator: &[u8]) {
    match value {
        // The blank line after an error is redis-cli's.
        Value::Error(text) => out.extend([&text[..], b"\n"].concat()),
        Value::Boolean(truth) => out.extend(format!("({truth})").bytes()),
        Value::Attributed { value, .. } => raw(out, value, separator),
        Value::Map(pairs) => separated(out, pairs, separator, |out, (key, value)| {
            raw(out, key, separator);
            out.push(b' ');
            raw(out, value, separator);
        }),
        _ => match (value.as_bytes(), value.as_slice()) {
            (Some(text), _) => out.extend(text),
            (_, Some(items)) => separated(out, items, separator, |out, it| raw(out, it, separator)),
            _ => out.extend(number(value).unwrap_or_default()),
        },
    }
}

pub(super) fn csv(out: &mut Vec<u8>, value: &Value) {
    match value {
        Value::Error(text) => out.extend(format!("ERROR,{}", quote(text)).bytes()),
        Value::Boolean(truth) => out.extend(truth.to_string().bytes()),
        Value::Attributed { value, .. } => csv(out, value),
        Value::Map(pairs) => separated(out, pairs, b",", |out, (key, value)| {
            csv(out, key);
            out.push(b',');
            csv(out, value);
        }),
        _ => match (value.as_bytes(), value.as_slice()) {
            (Some(text), _) => out.extend(quote(text).bytes()),
            (_, Some(items)) => separated(out, items, b",", csv),
            _ => out.extend(number(value).unwrap_or_else(|| "NULL".into())),
        },
    }
}

pub(super) fn json(out: &mut Vec<u8>, value: &Value, style: Style) {
    match value {
        Value::Error(text) => {
            out.extend(b"{\"error\":");
            json_string(out, text, style);
            out.push(b'}');
        }
        Value::Boolean(truth) => out.extend(truth.to_string().bytes()),
        Value::Double(double) if !double.is_finite() => {
            json_string(out, format_double(*double).as_bytes(), style);
        }
        Value::Attributed { value, .. } => json(out, value, style),
        Value::Map(pairs) => {
            out.push(b'{');
            separated(out, pairs, b",", |out, (key, value)| {
                // JSON's keys are strings, whatever RESP's are.
                let mut name = Vec::new();
                raw(&mut name, key, b" ");
                json_string(out, &name, style);
                out.push(b':');
                json(out, value, style);
            });
            out.push(b'}');
        }
        _ => match (value.as_bytes(), value.as_slice()) {
            (Some(text), _) => json_string(out, text, style),
            (_, Some(items)) => {
                out.push(b'[');
                separated(out, items, b",", |out, item| json(out, item, style));
                out.push(b']');
            }
            _ => out.extend(number(value).unwrap_or_else(|| "null".into())),
        },
    }
}

/// A byte that is not UTF-8 is written as the character with its number.
fn json_string(out: &mut Vec<u8>, bytes: &[u8], style: Style) {
    let escaped = (style == Style::QuotedJson).then(|| escape(bytes));
    let by_number = |out: &mut Vec<u8>, byte: u8| out.extend(format!("\\u{byte:04x}").bytes());
    out.push(b'"');
    for chunk in escaped.as_ref().map_or(bytes, String::as_bytes).utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '"' | '\\' | '\n' | '\r' | '\t' => out.extend((character as u8).escape_ascii()),
                // JSON allows those from 0x7f to 0x9f as they are, but a terminal would obey them.
                _ if character.is_control() => by_number(out, character as u8),
                _ => out.extend(character.encode_utf8(&mut [0; 4]).bytes()),
            }
        }
        chunk.invalid().iter().for_each(|&byte| by_number(out, byte));
    }
    out.push(b'"');
}

fn number(value: &Value) -> Option<Vec<u8>> {
    match value {
        Value::Integer(integer) => Some(integer.to_string().into()),
        Value::Double(double) => Some(format_double(*double).as_bytes().to_vec()),
        Value::BigNumber(digits) => Some(digits.clone()),
        _ => None,
    }
}

fn separated<T>(
    out: &mut Vec<u8>,
    items: &[T],
    separator: &[u8],
    write: impl Fn(&mut Vec<u8>, &T),
) {
    for (index, item) in items.iter().enumerate() {
        if index > 0 {
            out.extend(separator);
        }
        write(out, item);
    }
}
