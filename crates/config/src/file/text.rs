//! A text file as lines, whatever editor saved it.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use encoding_rs_io::DecodeReaderBytesBuilder;

/// Far above any real file; it stops a snapshot or a device named by mistake.
const MAX_FILE_BYTES: u64 = 256 << 20;
const BOM: &[u8] = "\u{feff}".as_bytes();

/// A text file with `\n` line ends and no byte-order mark, which remembers the line ends it had.
#[derive(Clone, Debug, Default)]
pub struct TextFile {
    text: Vec<u8>,
    has_crlf: bool,
}

impl TextFile {
    /// Reads a file with any line ends. UTF-16 that has a byte-order mark becomes UTF-8; any other
    /// bytes stay as they are, as in Redis, since a password need not be UTF-8.
    pub fn open(path: &Path) -> io::Result<Self> {
        Self::read(File::open(path)?)
    }

    /// Reads such a file from a stream.
    pub fn read(source: impl Read) -> io::Result<Self> {
        let decoder =
            DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(source);
        let mut text = Vec::new();
        if decoder.take(MAX_FILE_BYTES + 1).read_to_end(&mut text)? as u64 > MAX_FILE_BYTES {
            return Err(invalid("it is larger than 256 MB"));
        }
        if text.contains(&0) {
            return Err(invalid("it holds null bytes (save it as UTF-8 text)"));
        }
        let first_line = text.split_inclusive(|&c| c == b'\n').next().unwrap_or_default();
        Ok(Self { has_crlf: first_line.ends_with(b"\r\n"), text: normalize(&text) })
    }

    /// The whole text.
    pub fn text(&self) -> &[u8] {
        &self.text
    }

    /// Each line without its end, numbered from 1.
    pub fn lines(&self) -> impl Iterator<Item = (usize, &[u8])> {
        let lines = self.text.split_inclusive(|&c| c == b'\n');
        (1..).zip(lines.map(|line| line.strip_suffix(b"\n").unwrap_or(line)))
    }

    /// Other text, with the line ends that this file had.
    pub fn with_same_line_ends(&self, text: &[u8]) -> Vec<u8> {
        let lines: Vec<&[u8]> = text.split(|&c| c == b'\n').collect();
        lines.join(if self.has_crlf { &b"\r\n"[..] } else { b"\n" })
    }
}

fn invalid(cause: &'static str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause)
}

/// Makes line ends `\n` and removes byte-order marks, which can open any line of files joined with `cat`.
fn normalize(mut rest: &[u8]) -> Vec<u8> {
    let mut text = Vec::with_capacity(rest.len());
    loop {
        while let Some(after) = rest.strip_prefix(BOM) {
            rest = after;
        }
        let Some(end) = rest.iter().position(|&c| c == b'\r' || c == b'\n') else {
            text.extend_from_slice(rest);
            return text;
        };
        text.extend_from_slice(&rest[..end]);
        text.push(b'\n');
        rest = rest[end..].strip_prefix(b"\r\n").unwrap_or(&rest[end + 1..]);
    }
}
