//! Reading one top-level field of attributes. As in Redis, the text need only be JSON as far as that field.

use std::borrow::Cow;

use super::{Cursor, Value, parse_number};

/// How deeply the arrays of a field that is read may nest.
const MAX_DEPTH: usize = 64;

/// The first field of this name, unless it is or holds an object.
pub(super) fn field<'a>(attributes: &'a [u8], name: &[u8]) -> Option<Value<'a>> {
    let mut cursor = Cursor { text: attributes, at: 0 };
    let mut separator = b'{';
    while cursor.eat(separator) && cursor.peek() == Some(b'"') {
        let key = cursor.quoted().filter(|_| cursor.eat(b':'))?;
        if key == name {
            return value(&mut cursor, MAX_DEPTH);
        }
        skip_value(&mut cursor)?;
        separator = b',';
    }
    None
}

fn value<'a>(cursor: &mut Cursor<'a>, depth_left: usize) -> Option<Value<'a>> {
    match cursor.peek()? {
        b'"' => cursor.quoted().map(|text| Value::Text(unescape(text))),
        b'0'..=b'9' | b'-' | b'+' => {
            parse_number(cursor.take_while(is_of_number)).map(Value::Number)
        }
        b'[' => {
            let (mut items, depth_left) = (Vec::new(), depth_left.checked_sub(1)?);
            cursor.at += 1;
            while !cursor.eat(b']') {
                if !items.is_empty() && !cursor.eat(b',') {
                    return None;
                }
                items.push(value(cursor, depth_left)?);
            }
            Some(Value::List(items))
        }
        _ => word(cursor),
    }
}

fn word<'a>(cursor: &mut Cursor<'a>) -> Option<Value<'a>> {
    match cursor.take_while(|byte| !matches!(byte, b',' | b']' | b'}' | b' ' | b'\t'..=b'\r')) {
        b"true" => Some(Value::Number(1.0)),
        b"false" => Some(Value::Number(0.0)),
        b"null" => Some(Value::Null),
        _ => None,
    }
}

fn is_of_number(byte: u8) -> bool {
    matches!(byte, b'0'..=b'9' | b'-' | b'+' | b'.' | b'e' | b'E')
}

fn skip_value(cursor: &mut Cursor<'_>) -> Option<()> {
    match cursor.peek()? {
        b'"' => cursor.quoted().map(drop),
        b'[' => skip_brackets(cursor, b'[', b']'),
        b'{' => skip_brackets(cursor, b'{', b'}'),
        byte if is_of_number(byte) => {
            cursor.take_while(is_of_number);
            Some(())
        }
        _ => word(cursor).map(drop),
    }
}

fn skip_brackets(cursor: &mut Cursor<'_>, open: u8, close: u8) -> Option<()> {
    let mut depth = 0_usize;
    loop {
        cursor.at += memchr::memchr3(b'"', open, close, cursor.rest())?;
        if cursor.eat(open) {
            depth += 1;
        } else if !cursor.eat(close) {
            cursor.quoted()?;
        } else if depth == 1 {
            return Some(());
        } else {
            depth -= 1;
        }
    }
}

fn unescape(mut text: &[u8]) -> Cow<'_, [u8]> {
    if !text.contains(&b'\\') {
        return text.into();
    }
    let mut plain = Vec::new();
    loop {
        let mut units = Vec::new();
        while let Some((unit, rest)) = utf16_escape(text) {
            units.push(unit);
            text = rest;
        }
        plain.extend(String::from_utf16_lossy(&units).as_bytes());
        let byte;
        (byte, text) = match text {
            [b'\\', b'b', rest @ ..] => (0x08, rest),
            [b'\\', b'f', rest @ ..] => (0x0c, rest),
            [b'\\', b'n', rest @ ..] => (b'\n', rest),
            [b'\\', b'r', rest @ ..] => (b'\r', rest),
            [b'\\', b't', rest @ ..] => (b'\t', rest),
            [b'\\', byte, rest @ ..] | [byte, rest @ ..] => (*byte, rest),
            [] => return plain.into(),
        };
        plain.push(byte);
    }
}

fn utf16_escape(text: &[u8]) -> Option<(u16, &[u8])> {
    let (digits, rest) = text.strip_prefix(b"\\u")?.split_first_chunk::<4>()?;
    let unit = digits
        .iter()
        .try_fold(0, |unit, &digit| Some(unit << 4 | char::from(digit).to_digit(16)?))?;
    Some((unit as u16, rest))
}
