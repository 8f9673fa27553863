//! What the parts of INFO write their fields to: the text of a reply, or numbers for the metrics.

use std::fmt::{self, Write};

/// The numeric fields, by name.
pub(crate) type Numbers = foldhash::HashMap<String, f64>;

pub(crate) enum Report {
    /// Lines of `name:value`.
    Text(String),
    Numbers(Numbers),
}

impl Default for Report {
    fn default() -> Self {
        Self::Text(String::new())
    }
}

impl Report {
    /// Adds a field. A line break inside it, as in a path that a user chose, becomes a space.
    pub(crate) fn field(&mut self, name: impl Name, value: impl Value) {
        self.add(&name, &value, value.number());
    }

    /// Adds a field whose value is 1 or 0.
    pub(crate) fn flag(&mut self, name: impl Name, is_set: bool) {
        self.field(name, u8::from(is_set));
    }

    /// Adds a field of bytes, and its `_human` form.
    pub(crate) fn size(&mut self, name: &'static str, bytes: usize) {
        self.field(name, bytes);
        self.field([name, "_human"], Human(bytes));
    }

    /// Adds a field that shows `ok` or `err`, and counts as 1 or 0.
    pub(crate) fn outcome(&mut self, name: impl Name, is_ok: bool) {
        self.add(&name, &if is_ok { "ok" } else { "err" }, Some(u8::from(is_ok).into()));
    }

    /// Adds a field that shows `up` or `down`, and counts as 1 or 0.
    pub(crate) fn link_state(&mut self, name: impl Name, is_up: bool) {
        self.add(&name, &if is_up { "up" } else { "down" }, Some(u8::from(is_up).into()));
    }

    fn add(&mut self, name: &dyn Name, value: &dyn Value, number: Option<f64>) {
        match (self, number) {
            (Self::Text(text), _) => {
                name.write_name(text);
                text.push(':');
                value.write(text);
                text.push_str("\r\n");
            }
            (Self::Numbers(numbers), Some(number)) => {
                let mut text = String::new();
                name.write_name(&mut text);
                numbers.insert(text, number);
            }
            (Self::Numbers(_), None) => {}
        }
    }

    /// The bytes of text so far.
    pub(super) fn len(&self) -> usize {
        if let Self::Text(text) = self { text.len() } else { 0 }
    }

    pub(super) fn title(&mut self, title: &str) {
        if let Self::Text(text) = self {
            let gap = if text.is_empty() { "" } else { "\r\n" };
            text.extend([gap, "# ", title, "\r\n"]);
        }
    }

    pub(crate) fn into_text(self) -> String {
        if let Self::Text(text) = self { text } else { String::new() }
    }

    pub(super) fn into_numbers(self) -> Numbers {
        if let Self::Numbers(numbers) = self { numbers } else { Numbers::default() }
    }
}

/// What a field can be called. A constant is copied as it is.
pub(crate) trait Name {
    fn write_name(&self, text: &mut String);
}

impl Name for &'static str {
    fn write_name(&self, text: &mut String) {
        text.push_str(self);
    }
}

/// Parts to join.
impl<const N: usize> Name for [&'static str; N] {
    fn write_name(&self, text: &mut String) {
        text.extend(*self);
    }
}

impl Name for String {
    fn write_name(&self, text: &mut String) {
        self.write(text);
    }
}

impl Name for fmt::Arguments<'_> {
    fn write_name(&self, text: &mut String) {
        self.write(text);
    }
}

impl<T: Name> Name for &T {
    fn write_name(&self, text: &mut String) {
        T::write_name(self, text);
    }
}

/// What a field can hold. A reply has some 250 of them, so the usual kinds do without `fmt`.
pub(crate) trait Value {
    /// Adds it to `text`, with no line break.
    fn write(&self, text: &mut String);

    /// Its worth as a metric, unless it is text.
    fn number(&self) -> Option<f64> {
        None
    }
}

fn replace_line_breaks(text: &mut String, start: usize) {
    if memchr::memchr2(b'\r', b'\n', &text.as_bytes()[start..]).is_some() {
        let line = text.split_off(start).replace(['\r', '\n'], " ");
        text.push_str(&line);
    }
}

impl Value for str {
    fn write(&self, text: &mut String) {
        text.push_str(self);
        replace_line_breaks(text, text.len() - self.len());
    }
}

impl Value for String {
    fn write(&self, text: &mut String) {
        self.as_str().write(text);
    }
}

macro_rules! displayed {
    ($($type:ty),+) => {$(
        impl Value for $type {
            fn write(&self, text: &mut String) {
                let start = text.len();
                let _ = write!(text, "{self}");
                replace_line_breaks(text, start);
            }
        }
    )+};
}

displayed!(ruddle_replication::Id, fmt::Arguments<'_>, std::path::Display<'_>);

impl<T: Value + ?Sized> Value for &T {
    fn write(&self, text: &mut String) {
        T::write(self, text);
    }

    fn number(&self) -> Option<f64> {
        T::number(self)
    }
}

macro_rules! numbers {
    ($($type:ty),+) => {$(
        impl Value for $type {
            fn write(&self, text: &mut String) {
                text.push_str(itoa::Buffer::new().format(*self));
            }

            fn number(&self) -> Option<f64> {
                Some(*self as f64)
            }
        }
    )+};
}

numbers!(u8, u16, u32, u64, u128, usize, i32, i64, i128, isize);

/// A number, and the digits to show after its point.
pub(crate) struct Decimal(pub(crate) f64, pub(crate) usize);

impl fmt::Display for Decimal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.*}", self.1, self.0)
    }
}

impl Value for Decimal {
    fn write(&self, text: &mut String) {
        let (unit, digits) = (10_u64.pow(self.1 as u32), self.1);
        let scaled = (self.0 * unit as f64).round_ties_even();
        if digits == 0 || !(0.0..1e15).contains(&scaled) {
            return format_args!("{self}").write(text);
        }
        (scaled as u64 / unit).write(text);
        text.push('.');
        // The leading 1 keeps the zeros after the point.
        text.push_str(&itoa::Buffer::new().format(unit + scaled as u64 % unit)[1..]);
    }

    fn number(&self) -> Option<f64> {
        Some(self.0)
    }
}

/// A percentage with its sign.
pub(crate) struct Percent(pub(crate) f64);

impl Value for Percent {
    fn write(&self, text: &mut String) {
        Decimal(self.0, 2).write(text);
        text.push('%');
    }
}

struct Human(usize);

impl Value for Human {
    fn write(&self, text: &mut String) {
        let power = self.0.checked_ilog(1024).filter(|power| *power <= 5).unwrap_or(0) as usize;
        match power {
            0 => self.0.write(text),
            _ => Decimal(self.0 as f64 / (1_u64 << (10 * power)) as f64, 2).write(text),
        }
        text.push(['B', 'K', 'M', 'G', 'T', 'P'][power]);
    }
}

/// As Redis abbreviates sizes: `512B`, `1.50M`.
pub(crate) fn human(bytes: usize) -> String {
    let mut text = String::new();
    Human(bytes).write(&mut text);
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_decimal_is_written_as_fmt_would() {
        for number in [0.0, 0.004, 0.05, 0.125, 0.999, 12.3456789, -1.5, 1e30, f64::NAN] {
            for digits in [0, 2, 6] {
                let mut text = String::new();
                Decimal(number, digits).write(&mut text);
                assert_eq!(text, format!("{number:.digits$}"));
            }
        }
    }
}
