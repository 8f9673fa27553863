//! The numbered and quoted style, for a terminal.

use ruddle_resp::{Value, format_double};

use super::quote;

/// Writes a value whose first line is already indented by `indent`, without a final line end.
pub(super) fn write(out: &mut Vec<u8>, value: &Value, indent: usize) {
    match value {
        Value::Status(text) | Value::Verbatim { text, .. } => out.extend(text),
        Value::Error(text) => out.extend([b"(error) ", &text[..]].concat()),
        Value::Integer(number) => out.extend(format!("(integer) {number}").bytes()),
        Value::BigNumber(digits) => out.extend([b"(big number) ", &digits[..]].concat()),
        Value::Double(number) => {
            out.extend(format!("(double) {}", &*format_double(*number)).bytes())
        }
        Value::Boolean(truth) => out.extend(format!("({truth})").bytes()),
        Value::Bulk(bytes) => out.extend(quote(bytes).bytes()),
        Value::Attributed { value, .. } => write(out, value, indent),
        Value::Array(items) if items.is_empty() => out.extend(b"(empty array)"),
        Value::Set(items) if items.is_empty() => out.extend(b"(empty set)"),
        Value::Push(items) if items.is_empty() => out.extend(b"(empty push)"),
        Value::Map(pairs) if pairs.is_empty() => out.extend(b"(empty hash)"),
        Value::Array(items) | Value::Push(items) => numbered(out, items, ')', indent, write),
        Value::Set(items) => numbered(out, items, '~', indent, write),
        Value::Map(pairs) => numbered(out, pairs, '#', indent, |out, (key, value), indent| {
            write(out, key, indent);
            out.extend(b" => ");
            if is_multiline(value) {
                new_line(out, indent);
            }
            write(out, value, indent);
        }),
        _ => out.extend(b"(nil)"),
    }
}

fn numbered<T>(
    out: &mut Vec<u8>,
    items: &[T],
    mark: char,
    indent: usize,
    write_item: impl Fn(&mut Vec<u8>, &T, usize),
) {
    let width = items.len().to_string().len();
    for (number, item) in (1..).zip(items) {
        if number > 1 {
            new_line(out, indent);
        }
        out.extend(format!("{number:>width$}{mark} ").bytes());
        write_item(out, item, indent + width + 2);
    }
}

fn new_line(out: &mut Vec<u8>, indent: usize) {
    out.push(b'\n');
    out.resize(out.len() + indent, b' ');
}

fn is_multiline(value: &Value) -> bool {
    match (value, value.as_slice()) {
        (Value::Map(pairs), _) => pairs.len() > 1 || pairs.iter().any(|pair| is_multiline(&pair.1)),
        (_, Some(items)) => items.len() > 1 || items.iter().any(is_multiline),
        _ => false,
    }
}
