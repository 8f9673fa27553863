//! The types that settings have, each with its text form.

mod choice;
mod flags;
mod lists;
mod number;
mod text;

use std::borrow::Cow;

pub(crate) use choice::{choice, choose};
pub use flags::{KeyspaceEvents, ShutdownFlags, SlotStats};
pub use lists::{BindAddress, OutputLimit, OutputLimits, PrimaryAddress, SavePoint};
pub use number::{MemoryLimit, size as parse_size};
pub(crate) use number::{integer, with_unit};
pub use text::Secret;
pub(crate) use text::{is_file_name, path_from_bytes};

/// The type of a setting.
pub(crate) trait Value {
    /// Replaces the value, or leaves it alone and says why not.
    fn parse(&mut self, text: &[u8], rule: Rule) -> Result<(), Invalid>;

    /// The text that `parse` turns back into this value.
    fn render(&self, rule: Rule) -> Vec<u8>;

    /// What `parse` accepts, for the manual.
    fn describe(&self, rule: Rule) -> String;

    fn shape(&self) -> Shape {
        Shape::Text
    }
}

/// How a value is laid out in a file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Shape {
    /// One word, quoted if need be.
    Text,
    /// `yes` or `no`; a boolean in TOML.
    Switch,
    /// One word that TOML may leave unquoted.
    Number,
    /// Any number of words on a line.
    Words,
    /// Records of this many words, each on a line of its own.
    Records(usize),
}

/// How a number is written and how large it may be. Most other types ignore it.
#[derive(Clone, Copy)]
pub(crate) struct Rule {
    pub(crate) notation: Notation,
    pub(crate) min: i64,
    pub(crate) max: i64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Notation {
    Decimal,
    /// Decimal, and by default up to `i64::MAX`.
    Count,
    /// Bytes, with an optional unit.
    Size,
    /// Seconds, with an optional unit.
    Duration,
    Octal,
    /// Not a number, but a path that starts from the value before it, as with `cd`.
    Directory,
}

/// What is wrong with a value. It prints as the cause that `CONFIG SET` gives.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Invalid {
    /// A switch got another word.
    #[error("argument must be 'yes' or 'no'")]
    NotYesOrNo,
    /// A number got other text.
    #[error("argument couldn't be parsed into an integer")]
    NotInteger,
    /// A size got other text.
    #[error("argument must be a memory value")]
    NotSize,
    /// A memory limit got other text.
    #[error("argument must be a memory or percent value")]
    NotSizeOrPercent,
    /// A number is outside these bounds.
    #[error("argument must be between {0} and {1} inclusive")]
    OutOfRange(i64, i64),
    /// A word is none of these.
    #[error("argument(s) must be one of the following: {}", .0.join(", "))]
    NotOneOf(&'static [&'static str]),
    /// Anything else.
    #[error("{0}")]
    Other(Cow<'static, str>),
}

impl From<&'static str> for Invalid {
    fn from(cause: &'static str) -> Self {
        Self::Other(cause.into())
    }
}

impl From<String> for Invalid {
    fn from(cause: String) -> Self {
        Self::Other(cause.into())
    }
}

/// The words of a value that has several.
pub(crate) fn words(text: &[u8]) -> Vec<&[u8]> {
    text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).collect()
}

fn join(words: impl IntoIterator<Item = impl ToString>) -> Vec<u8> {
    let words: Vec<String> = words.into_iter().map(|word| word.to_string()).collect();
    words.join(" ").into_bytes()
}
