//! How replies are written for people, in transcripts and in failed assertions.

use std::fmt::{self, Write};

use crate::Reply;

const LINE_WIDTH: usize = 100;

/// A string of one repeated byte is shortened to `"x"*N` from this length.
const SHORTEN_FROM: usize = 32;

/// Writes a string as the request syntax would read it back.
pub(crate) fn write_quoted(out: &mut dyn Write, bytes: &[u8]) -> fmt::Result {
    if bytes.len() >= SHORTEN_FROM && bytes.iter().all(|&byte| byte == bytes[0]) {
        write_quoted(out, &bytes[..1])?;
        return write!(out, "*{}", bytes.len());
    }
    out.write_char('"')?;
    write_escaped(out, bytes, b"\"\\")?;
    out.write_char('"')
}

fn write_escaped(out: &mut dyn Write, bytes: &[u8], special: &[u8]) -> fmt::Result {
    bytes.iter().try_for_each(|&byte| match byte {
        _ if special.contains(&byte) => write!(out, "\\{}", char::from(byte)),
        b' '..=b'~' => out.write_char(char::from(byte)),
        _ => write!(out, "{}", byte.escape_ascii()),
    })
}

/// Writes a status or an error, with a last space spelt out because editors strip it.
fn write_line(out: &mut dyn Write, sign: char, bytes: &[u8]) -> fmt::Result {
    out.write_char(sign)?;
    let (text, end) = bytes.strip_suffix(b" ").map_or((bytes, ""), |text| (text, "\\x20"));
    write_escaped(out, text, b"\\")?;
    out.write_str(end)
}

impl Reply {
    fn brackets(&self) -> Option<(&'static str, &'static str)> {
        match self {
            Self::Array(_) => Some(("[", "]")),
            Self::Set(_) => Some(("set[", "]")),
            Self::Push(_) => Some(("push[", "]")),
            Self::Map(_) => Some(("{", "}")),
            Self::Attributed(_) => Some(("attributed[", "]")),
            _ => None,
        }
    }

    /// The notation, broken into lines where an aggregate is too wide for one.
    pub fn pretty(&self) -> String {
        self.pretty_at("")
    }

    fn pretty_at(&self, indent: &str) -> String {
        let flat = self.to_string();
        let too_wide = indent.len() + flat.len() > LINE_WIDTH;
        let Some((open, close)) = self.brackets().filter(|_| too_wide) else { return flat };
        let inner = format!("{indent}  ");
        let entries: Vec<String> = match self {
            Self::Map(items) => items
                .chunks_exact(2)
                .map(|pair| format!("{}: {}", pair[0], pair[1].pretty_at(&inner)))
                .collect(),
            _ => self.items().iter().map(|item| item.pretty_at(&inner)).collect(),
        };
        let shares_lines = !matches!(self, Self::Map(_))
            && self.items().iter().all(|item| item.brackets().is_none());
        let mut lines: Vec<String> = Vec::new();
        for entry in entries {
            match lines.last_mut() {
                Some(line) if shares_lines && line.len() + entry.len() + 2 <= LINE_WIDTH => {
                    line.extend([" ", &entry, ","]);
                }
                _ => lines.push(format!("{inner}{entry},")),
            }
        }
        format!("{open}\n{}\n{indent}{close}", lines.join("\n"))
    }
}

impl fmt::Display for Reply {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Status(text) => write_line(out, '+', text),
            Self::Error(text) => write_line(out, '-', text),
            Self::Integer(number) => write!(out, ":{number}"),
            Self::Bulk(bytes) => write_quoted(out, bytes),
            Self::NullBulk => out.write_str("(nil)"),
            Self::NullArray => out.write_str("(nil-array)"),
            Self::Null => out.write_str("(null)"),
            Self::Double(text) => write!(out, "double({})", text.escape_ascii()),
            Self::Boolean(truth) => write!(out, "{truth}"),
            Self::BigNumber(digits) => write!(out, "big({})", digits.escape_ascii()),
            Self::Verbatim(bytes) => {
                out.write_str("verbatim")?;
                write_quoted(out, bytes)
            }
            Self::Note(note) => write!(out, "<{note}>"),
            Self::Array(items)
            | Self::Set(items)
            | Self::Push(items)
            | Self::Map(items)
            | Self::Attributed(items) => {
                let (open, close) = self.brackets().unwrap_or_default();
                out.write_str(open)?;
                for (index, item) in items.iter().enumerate() {
                    let separator = match index {
                        0 => "",
                        _ if index % 2 == 1 && matches!(self, Self::Map(_)) => ": ",
                        _ => ", ",
                    };
                    write!(out, "{separator}{item}")?;
                }
                out.write_str(close)
            }
        }
    }
}

impl fmt::Debug for Reply {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_type_has_a_spelling_of_its_own() {
        let wire = "%3\r\n+nulls\r\n*3\r\n$-1\r\n*-1\r\n_\r\n\
                    +numbers\r\n~4\r\n:-7\r\n,1.5\r\n(12\r\n#t\r\n\
                    +texts\r\n>3\r\n$3\r\n\"\n\0\r\n=6\r\ntxt:hi\r\n-ERR no \r\n";
        let reply = Reply::read(&mut wire.as_bytes()).unwrap();
        insta::assert_snapshot!(reply.pretty(), @r#"
        {
          +nulls: [(nil), (nil-array), (null)],
          +numbers: set[:-7, double(1.5), big(12), true],
          +texts: push["\"\n\x00", verbatim"txt:hi", -ERR no\x20],
        }
        "#);
    }
}
