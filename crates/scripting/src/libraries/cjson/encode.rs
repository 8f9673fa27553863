//! `cjson.encode`. An empty table is an object, `/` is escaped, and numbers keep 14 digits.

use std::io::{Cursor, Write};

use super::{OFF, ON, Setting, Settings};
use crate::lua::{Index, Lua, Raised, Returns, Type};

pub(super) fn encode(lua: Lua) -> Returns {
    lua.require(lua.top() == 1, 1, "expected 1 argument")?;
    lua.with_scratch(|output| {
        Encoder { lua, settings: Settings::load(lua), output }.value(0)?;
        lua.push_bytes(output);
        Ok(1)
    })
}

struct Encoder<'a> {
    lua: Lua<'a>,
    settings: Settings,
    output: &'a mut Vec<u8>,
}

impl Encoder<'_> {
    fn refuse(&self, index: Index, reason: &str) -> Raised {
        self.lua
            .error(format_args!("Cannot serialise {}: {reason}", self.lua.type_of(index).name()))
    }

    /// Writes and pops the value on top.
    fn value(&mut self, depth: i32) -> Result<(), Raised> {
        let lua = self.lua;
        match lua.type_of(-1) {
            Type::Nil | Type::Null => self.output.extend_from_slice(b"null"),
            Type::Boolean if lua.is_true(-1) => self.output.extend_from_slice(b"true"),
            Type::Boolean => self.output.extend_from_slice(b"false"),
            Type::Number => self.number(-1)?,
            Type::String => self.string(-1),
            Type::Table => self.table(depth + 1)?,
            _ => return Err(self.refuse(-1, "type not supported")),
        }
        lua.pop(1);
        lua.check_memory(self.output.len())
    }

    fn table(&mut self, depth: i32) -> Result<(), Raised> {
        let lua = self.lua;
        if depth > self.settings.get(Setting::EncodeMaxDepth)
            || !lua.reserve(3)
            || !lua.has_native_stack()
        {
            return Err(lua.error(format_args!("Cannot serialise, excessive nesting ({depth})")));
        }
        match self.array_length()? {
            Some(length) => self.array(length, depth),
            None => self.object(depth),
        }
    }

    /// The highest key of the table on top, if it is to be written as an array.
    fn array_length(&self) -> Result<Option<i32>, Raised> {
        let lua = self.lua;
        let (mut count, mut highest) = (0i64, 0);
        lua.push_nil();
        while lua.next(-2) {
            lua.pop(1);
            let key = if lua.type_of(-1) == Type::Number { lua.number(-1) } else { None };
            let Some(key) = key.filter(|&key| key >= 1.0 && key == f64::from(key as i32)) else {
                lua.pop(1);
                return Ok(None);
            };
            highest = highest.max(key as i32);
            count += 1;
        }
        let ratio = i64::from(self.settings.get(Setting::SparseRatio));
        let is_sparse = ratio > 0
            && i64::from(highest) > count * ratio
            && highest > self.settings.get(Setting::SparseSafeLength);
        if is_sparse && self.settings.get(Setting::SparseAsObject) == OFF {
            return Err(self.refuse(-1, "excessively sparse array"));
        }
        Ok((count > 0 && !is_sparse).then_some(highest))
    }

    fn array(&mut self, length: i32, depth: i32) -> Result<(), Raised> {
        for position in 1..=length {
            self.output.push(if position == 1 { b'[' } else { b',' });
            self.lua.push_item(-1, position);
            self.value(depth)?;
        }
        self.output.push(b']');
        Ok(())
    }

    fn object(&mut self, depth: i32) -> Result<(), Raised> {
        let lua = self.lua;
        self.output.push(b'{');
        let start = self.output.len();
        lua.push_nil();
        while lua.next(-2) {
            if self.output.len() > start {
                self.output.push(b',');
            }
            match lua.type_of(-2) {
                Type::String => self.string(-2),
                Type::Number => {
                    self.output.push(b'"');
                    self.number(-2)?;
                    self.output.push(b'"');
                }
                _ => return Err(self.refuse(-2, "table key must be a number or string")),
            }
            self.output.push(b':');
            self.value(depth)?;
        }
        self.output.push(b'}');
        Ok(())
    }

    fn string(&mut self, index: Index) {
        self.lua.with_bytes(index, |bytes| quote(self.output, bytes));
    }

    fn number(&mut self, index: Index) -> Result<(), Raised> {
        let number = self.lua.number(index).unwrap_or_default();
        if number.is_finite() {
            write_general(self.output, number, self.settings.get(Setting::Precision));
            return Ok(());
        }
        let text = match self.settings.get(Setting::EncodeInvalidNumbers) {
            OFF => return Err(self.refuse(index, "must not be NaN or Inf")),
            ON if number.is_nan() => "nan",
            ON if number > 0.0 => "inf",
            ON => "-inf",
            _ => "null",
        };
        self.output.extend_from_slice(text.as_bytes());
        Ok(())
    }
}

/// Writes a finite number as C's `%.{precision}g` does, for a precision of 1 to 14.
fn write_general(output: &mut Vec<u8>, number: f64, precision: i32) {
    if number.is_sign_negative() {
        output.push(b'-');
    }
    let magnitude = number.abs();
    let whole = magnitude as u64;
    if whole as f64 == magnitude && whole < 10u64.pow(precision.cast_unsigned()) {
        return output.extend_from_slice(itoa::Buffer::new().format(whole).as_bytes());
    }

    let mut buffer = Cursor::new([0u8; 32]);
    write!(buffer, "{magnitude:.*e}", precision as usize - 1)
        .expect("14 digits and an exponent fit");
    let text = str::from_utf8(&buffer.get_ref()[..buffer.position() as usize]).expect("ASCII");
    let (mantissa, exponent) = text.split_once('e').expect("scientific notation");
    let exponent: i32 = exponent.parse().expect("a decimal exponent");
    let (first, fraction) = mantissa.split_at(1);
    let fraction = fraction.trim_start_matches('.').trim_end_matches('0');
    let point = |rest: &str| if rest.is_empty() { "" } else { "." };
    let written = if !(-4..precision).contains(&exponent) {
        write!(output, "{first}{}{fraction}e{exponent:+03}", point(fraction))
    } else if exponent < 0 {
        write!(output, "0.{first:0>width$}{fraction}", width = -exponent as usize)
    } else {
        let width = exponent as usize;
        let (before, after) = fraction.split_at(width.min(fraction.len()));
        write!(output, "{first}{before:0<width$}{}{after}", point(after))
    };
    written.expect("writing to a vector succeeds");
}

fn quote(output: &mut Vec<u8>, mut rest: &[u8]) {
    const HEX: &[u8; 16] = b"0123456789abcdef";
    let needs_escape = |&byte: &u8| matches!(byte, 0..0x20 | b'"' | b'/' | b'\\' | 0x7f);
    output.push(b'"');
    while let Some(at) = rest.iter().position(needs_escape) {
        output.extend_from_slice(&rest[..at]);
        output.push(b'\\');
        match rest[at] {
            0x08 => output.push(b'b'),
            b'\t' => output.push(b't'),
            b'\n' => output.push(b'n'),
            0x0c => output.push(b'f'),
            b'\r' => output.push(b'r'),
            byte @ (b'"' | b'/' | b'\\') => output.push(byte),
            byte => {
                let [high, low] = [byte >> 4, byte & 15].map(|digit| HEX[usize::from(digit)]);
                output.extend([b'u', b'0', b'0', high, low]);
            }
        }
        rest = &rest[at + 1..];
    }
    output.extend_from_slice(rest);
    output.push(b'"');
}
