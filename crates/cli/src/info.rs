//! Reading what a server says of itself: the text of `INFO`, and replies that are maps.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use ruddle_resp::Value;

use crate::connection::Connection;
use crate::format::report::printable;

/// Named texts: the lines of `INFO`, or the parts of one line. They are fit for a terminal.
#[derive(Clone, Debug, Default)]
pub(crate) struct Info(BTreeMap<String, String>);

impl Info {
    pub(crate) fn read(connection: &mut Connection, section: &str) -> Result<Self> {
        Ok(Self::parse(&connection.query(&["INFO", section]).context("INFO failed")?))
    }

    /// An error reply has no fields.
    pub(crate) fn parse(reply: &Value) -> Self {
        Self::of(String::from_utf8_lossy(reply.bytes()).lines(), ':')
    }

    /// Takes `name=value` parts, as in `keys=1,expires=0` or a line of `CLIENT LIST`.
    pub(crate) fn of_parts(line: &str, separator: char) -> Self {
        Self::of(line.split(separator), '=')
    }

    fn of<'a>(parts: impl Iterator<Item = &'a str>, sign: char) -> Self {
        let pairs = parts.filter_map(|part| part.split_once(sign));
        Self(pairs.map(|it| (printable(it.0.as_bytes()), printable(it.1.as_bytes()))).collect())
    }

    /// Empty if the field is missing.
    pub(crate) fn text(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }

    /// 0 if the field is missing.
    pub(crate) fn number(&self, name: &str) -> u64 {
        self.text(name).parse().unwrap_or(0)
    }

    /// The parts of each line whose name starts with `prefix`, with the rest of that name.
    pub(crate) fn lines<'a>(&'a self, prefix: &'a str) -> impl Iterator<Item = (&'a str, Self)> {
        let named = self.0.iter().filter_map(move |it| Some((it.0.strip_prefix(prefix)?, it.1)));
        named.map(|(name, line)| (name, Self::of_parts(line, ',')))
    }

    /// The same for lines such as `db0` and `slave1`.
    pub(crate) fn numbered<'a>(&'a self, prefix: &'a str) -> impl Iterator<Item = (u32, Self)> {
        self.lines(prefix).filter_map(|(number, line)| Some((number.parse().ok()?, line)))
    }

    /// The keys of all databases.
    pub(crate) fn key_count(&self) -> u64 {
        self.numbered("db").map(|(_, db)| db.number("keys")).sum()
    }
}

/// Reads a reply in either protocol. A part that is missing or of another type reads as empty.
pub(crate) trait Reply {
    fn bytes(&self) -> &[u8];
    fn count(&self) -> u64;
    fn items(&self) -> &[Value];
    /// The entries of a map, which RESP2 sends flat.
    fn pairs(&self) -> impl Iterator<Item = (&Value, &Value)>;

    fn field(&self, name: &str) -> Option<&Value> {
        self.pairs().find(|(key, _)| key.bytes() == name.as_bytes()).map(|(_, value)| value)
    }
}

impl Reply for Value {
    fn bytes(&self) -> &[u8] {
        self.as_bytes().unwrap_or_default()
    }

    fn count(&self) -> u64 {
        self.as_integer().and_then(|integer| integer.try_into().ok()).unwrap_or(0)
    }

    fn items(&self) -> &[Value] {
        self.as_slice().unwrap_or_default()
    }

    fn pairs(&self) -> impl Iterator<Item = (&Value, &Value)> {
        let paired = if let Self::Map(pairs) = self { &pairs[..] } else { &[] };
        let flat = self.items().as_chunks().0.iter().map(|[key, value]| (key, value));
        paired.iter().map(|(key, value)| (key, value)).chain(flat)
    }
}
