//! What the parts of INFO write their fields to: the text of a reply, or numbers for the metrics.

use std::fmt::{self, Display, Write};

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
    pub(crate) fn field(&mut self, name: impl Display, value: impl Value) {
        self.add(&name, &value, value.number());
    }

    /// Adds a field whose value is 1 or 0.
    pub(crate) fn flag(&mut self, name: impl Display, is_set: bool) {
        self.field(name, u8::from(is_set));
    }

    /// Adds a field of bytes, and its `_human` form.
    pub(crate) fn size(&mut self, name: &str, bytes: usize) {
        self.field(name, bytes);
        self.field(format_args!("{name}_human"), human(bytes));
    }

    /// Adds a field that shows `ok` or `err`, and counts as 1 or 0.
    pub(crate) fn outcome(&mut self, name: impl Display, is_ok: bool) {
        self.add(&name, &if is_ok { "ok" } else { "err" }, Some(u8::from(is_ok).into()));
    }

    /// Adds a field that shows `up` or `down`, and counts as 1 or 0.
    pub(crate) fn link_state(&mut self, name: impl Display, is_up: bool) {
        self.add(&name, &if is_up { "up" } else { "down" }, Some(u8::from(is_up).into()));
    }

    fn add(&mut self, name: &dyn Display, value: &dyn Display, number: Option<f64>) {
        match self {
            Self::Numbers(numbers) => numbers.extend(number.map(|it| (name.to_string(), it))),
            Self::Text(text) => {
                let start = text.len();
                let _ = write!(text, "{name}:{value}");
                if text[start..].contains(['\r', '\n']) {
                    let line = text.split_off(start).replace(['\r', '\n'], " ");
                    text.push_str(&line);
                }
                text.push_str("\r\n");
            }
        }
    }

    /// Moves the fields that `write` adds, and that `order` names, to the front in that order.
    pub(super) fn in_order(&mut self, order: &[&str], write: impl FnOnce(&mut Self)) {
        let start = if let Self::Text(text) = self { text.len() } else { 0 };
        write(self);
        if let (Self::Text(text), [_, ..]) = (self, order) {
            let written = text.split_off(start);
            let mut lines: Vec<_> = written.split_inclusive('\n').collect();
            lines.sort_by_cached_key(|line| {
                let name = line.split(':').next().unwrap_or_default();
                order.iter().position(|&listed| listed == name).unwrap_or(order.len())
            });
            text.extend(lines);
        }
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

/// What a field can hold.
pub(crate) trait Value: Display {
    /// Its worth as a metric, unless it is text.
    fn number(&self) -> Option<f64> {
        None
    }
}

impl Value for str {}
impl Value for String {}
impl Value for ruddle_replication::Id {}
impl Value for fmt::Arguments<'_> {}
impl Value for std::path::Display<'_> {}

impl<T: Value + ?Sized> Value for &T {
    fn number(&self) -> Option<f64> {
        T::number(self)
    }
}

macro_rules! numbers {
    ($($type:ty),+) => {$(
        impl Value for $type {
            fn number(&self) -> Option<f64> {
                Some(*self as f64)
            }
        }
    )+};
}

numbers!(u8, u16, u32, u64, u128, usize, i32, i64, i128, isize);

/// A number, and the digits to show after its point.
pub(crate) struct Decimal(pub(crate) f64, pub(crate) usize);

impl Display for Decimal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.*}", self.1, self.0)
    }
}

impl Value for Decimal {
    fn number(&self) -> Option<f64> {
        Some(self.0)
    }
}

/// As Redis abbreviates sizes: `512B`, `1.50M`.
pub(crate) fn human(bytes: usize) -> String {
    match bytes.checked_ilog(1024) {
        Some(power @ 1..=5) => {
            format!(
                "{:.2}{}",
                bytes as f64 / 1024f64.powi(power as i32),
                ["K", "M", "G", "T", "P"][power as usize - 1]
            )
        }
        _ => format!("{bytes}B"),
    }
}
