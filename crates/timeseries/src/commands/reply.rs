//! Samples and labels in replies.
//!
//! A value is a double in RESP3. In RESP2 it is a simple string of the fewest digits that read back the same, with
//! an exponent if it is below 1 or very large: `12.5`, `5E-1`, `1E16`.

use ruddle_resp::{Deferred, Protocol, Writer, format_double};

use crate::{Sample, Timestamp};

/// Below this, whole numbers have no exponent.
const PLAIN_LIMIT: f64 = (1_u64 << 52) as f64;
/// Room for the longest number, with its framing.
const NUMBER_BYTES: usize = 40;

/// Text that is built on the stack, so that the writer is called once for much of it.
struct Text<const N: usize> {
    bytes: [u8; N],
    len: usize,
}

impl<const N: usize> Text<N> {
    #[inline]
    fn new() -> Self {
        Self { bytes: [0; N], len: 0 }
    }

    #[inline(always)]
    fn push(&mut self, bytes: &[u8]) {
        self.bytes[self.len..][..bytes.len()].copy_from_slice(bytes);
        self.len += bytes.len();
    }

    #[inline(always)]
    fn push_integer(&mut self, number: impl itoa::Integer) {
        self.push(itoa::Buffer::new().format(number).as_bytes());
    }

    #[inline]
    fn push_value(&mut self, value: f64, protocol: Protocol) {
        let whole = value as i64;
        self.push(if protocol == Protocol::Resp2 { b"+" } else { b"," });
        if (whole as f64).to_bits() == value.to_bits() && value.abs() < PLAIN_LIMIT {
            self.push_integer(whole);
        } else if protocol == Protocol::Resp3 {
            self.push(format_double(value).as_ref());
        } else if (1.0..1e15).contains(&value.abs()) {
            self.push(zmij::Buffer::new().format_finite(value).as_bytes());
        } else {
            self.push_unusual(value);
        }
        self.push(b"\r\n");
    }

    fn push_unusual(&mut self, value: f64) {
        if value.is_nan() {
            return self.push(b"NaN");
        }
        if value.is_sign_negative() {
            self.push(b"-");
        }
        let magnitude = value.abs();
        if magnitude.is_infinite() || magnitude == 0.0 {
            return self.push(if magnitude == 0.0 { b"0" } else { b"Infinity" });
        }
        let mut buffer = zmij::Buffer::new();
        let (digits, exponent) = significant_digits(buffer.format_finite(magnitude));
        let digits = &digits.bytes[..digits.len];
        let is_plain = exponent >= 0 && (exponent as usize) < digits.len();
        let (whole, fraction) = digits.split_at(if is_plain { exponent as usize + 1 } else { 1 });
        self.push(whole);
        if !fraction.is_empty() {
            self.push(b".");
            self.push(fraction);
        }
        if !is_plain {
            self.push(b"E");
            self.push_integer(exponent);
        }
    }
}

/// The digits of a number above 0, without zeros at the ends, and the power of ten of the first.
fn significant_digits(text: &str) -> (Text<NUMBER_BYTES>, i32) {
    let (mantissa, exponent) = text.split_once('e').unwrap_or((text, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let (mut digits, mut exponent) = (Text::new(), exponent.parse().unwrap_or(0) - 1);
    if whole == "0" {
        let rest = fraction.trim_start_matches('0');
        exponent -= (fraction.len() - rest.len()) as i32;
        digits.push(rest.as_bytes());
    } else {
        exponent += whole.len() as i32;
        digits.push(whole.as_bytes());
        digits.push(fraction.as_bytes());
    }
    while digits.bytes[..digits.len].ends_with(b"0") {
        digits.len -= 1;
    }
    (digits, exponent)
}

#[inline]
fn row(reply: &mut Writer, timestamp: Timestamp, values: &[f64]) {
    let (mut text, protocol) = (Text::<{ 2 * NUMBER_BYTES }>::new(), reply.protocol());
    if values.len() == 1 {
        text.push(b"*2\r\n");
    } else {
        reply.array(1 + values.len());
    }
    text.push(b":");
    text.push_integer(timestamp.min(i64::MAX as u64));
    text.push(b"\r\n");
    for &value in values {
        text.push_value(value, protocol);
        reply.raw(&text.bytes[..text.len]);
        text.len = 0;
    }
}

pub(super) fn sample_or_empty(reply: &mut Writer, sample: Option<Sample>) {
    match sample {
        Some(Sample { timestamp, value }) => row(reply, timestamp, &[value]),
        None => reply.array(0),
    }
}

/// An array of rows, whose number is not known at first.
pub(super) struct Rows<'a> {
    reply: &'a mut Writer,
    header: Deferred,
    len: usize,
}

impl<'a> Rows<'a> {
    pub(super) fn begin(reply: &'a mut Writer) -> Self {
        Self { header: reply.defer(), reply, len: 0 }
    }

    #[inline]
    pub(super) fn push(&mut self, timestamp: Timestamp, values: &[f64]) {
        row(self.reply, timestamp, values);
        self.len += 1;
    }

    pub(super) fn end(self) {
        self.reply.finish_array(self.header, self.len);
    }
}

/// The header of a map, which in RESP2 is an array with one array for each entry.
pub(super) fn entries(reply: &mut Writer, len: usize) {
    match reply.protocol() {
        Protocol::Resp2 => reply.array(len),
        Protocol::Resp3 => reply.map(len),
    }
}

/// Begins one of the [`entries`], whose value is an array of `fields`. RESP2 has the key in that array.
pub(super) fn entry(reply: &mut Writer, key: &[u8], fields: usize) {
    if reply.protocol() == Protocol::Resp2 {
        reply.array(1 + fields);
        reply.bulk(key);
    } else {
        reply.bulk(key);
        reply.array(fields);
    }
}

/// One of the [`entries`] that is a label.
pub(super) fn label(reply: &mut Writer, name: &[u8], value: Option<&[u8]>) {
    if reply.protocol() == Protocol::Resp2 {
        reply.array(2);
    }
    reply.bulk(name);
    reply.bulk_or_null(value);
}

/// A map of one name to a list, which only RESP3 has.
pub(super) fn named_list<T: AsRef<[u8]>>(
    reply: &mut Writer,
    name: &str,
    items: impl ExactSizeIterator<Item = T>,
) {
    reply.map(1);
    reply.bulk(name);
    reply.array(items.len());
    items.for_each(|item| reply.bulk(item));
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text(value: f64) -> String {
        let mut text = Text::<NUMBER_BYTES>::new();
        text.push_value(value, Protocol::Resp2);
        String::from_utf8(text.bytes[1..text.len - 2].to_vec()).unwrap()
    }

    #[test]
    fn values_are_spelled_as_redis_spells_them() {
        let cases = "0 -0 100 -12.5 5E-1 -2.5E-1 1E-7 9.999E-1 5E-324 1000000000000000 1234567890123456.5 4503599627370490 4.5035996273705E15 1E16 \
                     10000000000000002 12345678901234568 1.234567890123457E16 1.7976931348623157E308 NaN -Infinity";
        for case in cases.split(' ') {
            assert_eq!(text(case.parse().unwrap()), case);
        }
    }

    #[test]
    fn every_value_reads_back() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            for value in [f64::from_bits(rng.u64(..)), rng.f64() * 10_f64.powi(rng.i32(-8..20))] {
                assert!(value.is_nan() || text(value).parse() == Ok(value), "{value:e}");
            }
        }
    }
}
