//! The syntax of ruddle.toml, read with the place of each value so that it can be replaced.

use std::fmt::{self, Write};
use std::ops::Range;

use serde::de::{Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use toml::Spanned;

/// A TOML value. Scalars are kept as the words that redis.conf would have.
pub(crate) enum Node {
    Word(String),
    Switch(bool),
    List(Vec<Node>),
    Table(Vec<(Spanned<String>, Spanned<Node>)>),
}

/// One `key = value`.
pub(crate) struct Entry {
    /// The table that it stands in, if any.
    pub(crate) table: Option<String>,
    /// In lower case, with hyphens.
    pub(crate) key: String,
    pub(crate) value: Node,
    pub(crate) line: usize,
    pub(crate) span: Range<usize>,
}

/// The entries of a document in their order, or the line and cause of its first fault.
pub(crate) fn parse(text: &[u8]) -> Result<Vec<Entry>, (usize, String)> {
    let breaks: Vec<usize> = (0..text.len()).filter(|&at| text[at] == b'\n').collect();
    let line_of = |offset: usize| 1 + breaks.partition_point(|&at| at < offset);
    let root: Node = toml::from_str(&mask_legacy_bytes(text)).map_err(|error| {
        (line_of(error.span().map_or(0, |span| span.start)), error.message().to_owned())
    })?;

    let mut entries = Vec::new();
    let mut pending = vec![(None::<String>, root)];
    while let Some((table, Node::Table(pairs))) = pending.pop() {
        for (key, value) in pairs {
            let (line, span) = (line_of(key.span().start), value.span());
            let key = key.into_inner().to_ascii_lowercase().replace('_', "-");
            match value.into_inner() {
                inner @ Node::Table(_) => {
                    let name = table.as_ref().map_or(key.clone(), |outer| format!("{outer}.{key}"));
                    pending.push((Some(name), inner));
                }
                value if value.is_masked() && str::from_utf8(&text[span.clone()]).is_err() => {
                    return Err((
                        line,
                        format!("{key}: the value is not UTF-8 (save the file so)"),
                    ));
                }
                value => entries.push(Entry { table: table.clone(), key, value, line, span }),
            }
        }
    }
    entries.sort_by_key(|entry| entry.span.start);
    Ok(entries)
}

const MASK: char = '?';

/// TOML must be UTF-8, but a comment in a legacy code page does no harm. Offsets are kept.
fn mask_legacy_bytes(text: &[u8]) -> String {
    let mut masked = String::with_capacity(text.len());
    for chunk in text.utf8_chunks() {
        masked.push_str(chunk.valid());
        masked.extend(chunk.invalid().iter().map(|_| MASK));
    }
    masked
}

/// A TOML string.
pub(crate) fn quote(text: &str) -> String {
    let mut quoted = String::from('"');
    for c in text.chars() {
        match c {
            '"' | '\\' => quoted.extend(['\\', c]),
            _ if c.is_control() => {
                write!(quoted, "\\u{:04X}", u32::from(c)).expect("a string grows")
            }
            _ => quoted.push(c),
        }
    }
    quoted + "\""
}

impl Node {
    /// All of its words, or `None` if it holds a table.
    pub(crate) fn words(&self) -> Option<Vec<Vec<u8>>> {
        match self {
            Self::Word(word) => Some(vec![word.as_bytes().to_vec()]),
            Self::Switch(on) => Some(vec![if *on { "yes" } else { "no" }.into()]),
            Self::List(items) => {
                Some(items.iter().map(Self::words).collect::<Option<Vec<_>>>()?.concat())
            }
            Self::Table(_) => None,
        }
    }

    fn is_masked(&self) -> bool {
        self.words().into_iter().flatten().any(|word| word.contains(&(MASK as u8)))
    }
}

impl<'de> Deserialize<'de> for Node {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(NodeVisitor)
    }
}

struct NodeVisitor;

impl<'de> Visitor<'de> for NodeVisitor {
    type Value = Node;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a string, number, boolean or array")
    }

    fn visit_bool<E>(self, on: bool) -> Result<Node, E> {
        Ok(Node::Switch(on))
    }

    fn visit_i64<E>(self, number: i64) -> Result<Node, E> {
        Ok(Node::Word(number.to_string()))
    }

    fn visit_f64<E>(self, number: f64) -> Result<Node, E> {
        Ok(Node::Word(format!("{number:?}")))
    }

    fn visit_str<E>(self, text: &str) -> Result<Node, E> {
        Ok(Node::Word(text.to_owned()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut seq: A) -> Result<Node, A::Error> {
        let items: Result<_, _> = std::iter::from_fn(|| seq.next_element().transpose()).collect();
        items.map(Node::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Node, A::Error> {
        let pairs: Result<_, _> = std::iter::from_fn(|| map.next_entry().transpose()).collect();
        pairs.map(Node::Table)
    }
}
