//! Writes values as text with no white space.

use super::plain_prefix;
use crate::store::Kind;
use crate::store::names::Names;
use crate::store::number::Number;
use crate::store::packed::{self, Decoded, Entries, Escapes, Name};
use crate::store::piece::Piece;
use crate::store::rope::Rope;
use crate::store::value::Large;
use crate::store::view::{Stored, ValueRef};

/// A float with more zeros than this after the point is printed with an exponent.
const MAX_LEADING_ZEROS: usize = 4;

#[inline]
pub(crate) fn write(value: ValueRef<'_>, out: &mut Vec<u8>) {
    match value.stored {
        Stored::Packed(bytes) => write_packed(bytes, value.names, out),
        Stored::Number(number) => write_number(number, out),
        Stored::Large(large) => write_large(large, value.names, out),
    }
}

#[inline(always)]
fn write_packed(bytes: &[u8], names: Names<'_>, out: &mut Vec<u8>) {
    match packed::decode(bytes) {
        Decoded::Null => out.extend_from_slice(b"null"),
        Decoded::Bool(true) => out.extend_from_slice(b"true"),
        Decoded::Bool(false) => out.extend_from_slice(b"false"),
        Decoded::Number(number) => write_number(number, out),
        Decoded::String(text, escapes) => write_string(text, escapes, out),
        Decoded::Container { kind, len: 0, .. } => out.extend_from_slice(&kind.brackets()),
        Decoded::Container { kind, entries: rest, .. } => {
            enclose(kind, out, |out| write_entries(Entries { kind, rest }, names, out));
        }
    }
}

/// Makes a container of one or more entries, each of which is written after a comma.
#[inline(always)]
fn enclose(kind: Kind, out: &mut Vec<u8>, write_entries: impl FnOnce(&mut Vec<u8>)) {
    let (start, [opening, closing]) = (out.len(), kind.brackets());
    write_entries(out);
    out[start] = opening;
    out.push(closing);
}

fn write_entries(entries: Entries<'_>, names: Names<'_>, out: &mut Vec<u8>) {
    for (name, value) in entries {
        out.push(b',');
        write_name(name, names, out);
        write_packed(value, names, out);
    }
}

fn write_large(large: &Large, names: Names<'_>, out: &mut Vec<u8>) {
    match large {
        Large::String { text, escape_bytes: 0 } => write_string(text, Escapes::None, out),
        Large::String { text, .. } => write_string(text, Escapes::Possible, out),
        Large::Container { kind, rope, .. } => {
            enclose(*kind, out, |out| write_rope(rope, *kind, names, out))
        }
    }
}

fn write_rope(rope: &Rope, kind: Kind, names: Names<'_>, out: &mut Vec<u8>) {
    rope.slots().iter().for_each(|slot| write_piece(&slot.piece, kind, names, out));
}

/// Writes the entries of a piece, each after a comma.
pub(crate) fn write_piece(piece: &Piece, kind: Kind, names: Names<'_>, out: &mut Vec<u8>) {
    match piece {
        Piece::Packed { bytes, .. } => write_entries(Entries { kind, rest: bytes }, names, out),
        Piece::Run(run) => {
            for number in run.numbers(0) {
                out.push(b',');
                write_number(number, out);
            }
        }
        Piece::Large { name, value } => {
            out.push(b',');
            write_name(Name(name), names, out);
            write_large(value, names, out);
        }
        Piece::Branch(rope) => write_rope(rope, kind, names, out),
    }
}

/// Writes a member's name and its colon, or nothing for an array's entry.
#[inline(always)]
pub(crate) fn write_name(name: Name<'_>, names: Names<'_>, out: &mut Vec<u8>) {
    if !name.0.is_empty() {
        write_string(name.text(names), name.escapes(), out);
        out.push(b':');
    }
}

#[inline(always)]
pub(super) fn write_string(text: &[u8], escapes: Escapes, out: &mut Vec<u8>) {
    out.push(b'"');
    match escapes {
        Escapes::None => out.extend_from_slice(text),
        Escapes::Possible => write_escaped(text, out),
    }
    out.push(b'"');
}

/// Gives the parts of a string's text, without its quotes.
#[inline(always)]
fn escape(mut text: &[u8], mut part: impl FnMut(&[u8])) {
    loop {
        let (plain, rest) = text.split_at(plain_prefix(text));
        part(plain);
        let [byte, rest @ ..] = rest else { return };
        let hex = |digit: u8| b"0123456789abcdef"[usize::from(digit)];
        match *byte {
            b'"' | b'\\' => part(&[b'\\', *byte]),
            0x08 => part(b"\\b"),
            0x0c => part(b"\\f"),
            b'\n' => part(b"\\n"),
            b'\r' => part(b"\\r"),
            b'\t' => part(b"\\t"),
            _ => part(&[b'\\', b'u', b'0', b'0', hex(byte >> 4), hex(byte & 15)]),
        }
        text = rest;
    }
}

/// Writes a string, or any part of one, without quotes.
pub(crate) fn write_escaped(text: &[u8], out: &mut Vec<u8>) {
    escape(text, |part| out.extend_from_slice(part));
}

/// How much longer escapes make a string.
pub(crate) fn escape_bytes(text: &[u8]) -> usize {
    let mut len = 0;
    escape(text, |part| len += part.len());
    len - text.len()
}

/// A float has the fewest digits that read back as the same double, and a point or an exponent.
#[inline]
pub(crate) fn write_number(number: Number, out: &mut Vec<u8>) {
    match number.resolved() {
        Number::Integer(digit @ 0..10) => out.push(b'0' + digit as u8),
        Number::Integer(number) => {
            out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes())
        }
        Number::Unsigned(number) => {
            out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes())
        }
        Number::Decimal { digits, scale } => write_decimal(digits, scale.into(), out),
        float => write_float(float.to_f64(), out),
    }
}

fn write_decimal(digits: i64, scale: usize, out: &mut Vec<u8>) {
    let mut buffer = itoa::Buffer::new();
    let text = buffer.format(digits.unsigned_abs()).as_bytes();
    if digits < 0 {
        out.push(b'-');
    }
    match scale.checked_sub(text.len()) {
        None => {
            let (whole, fraction) = text.split_at(text.len() - scale);
            out.extend_from_slice(whole);
            out.push(b'.');
            out.extend_from_slice(if fraction.is_empty() { b"0" } else { fraction });
        }
        Some(zeros @ ..=MAX_LEADING_ZEROS) => {
            out.extend_from_slice(b"0.0000");
            out.truncate(out.len() - MAX_LEADING_ZEROS + zeros);
            out.extend_from_slice(text);
        }
        Some(_) => {
            write_float(Number::Decimal { digits: digits.abs(), scale: scale as u8 }.to_f64(), out)
        }
    }
}

fn write_float(float: f64, out: &mut Vec<u8>) {
    let mut buffer = zmij::Buffer::new();
    let text = buffer.format_finite(float).as_bytes();
    if float.abs() < 1e16 {
        out.extend_from_slice(text);
    } else {
        out.extend(text.iter().filter(|&&byte| byte != b'+'));
    }
}
