//! The one place that undoes what editors do to a text file.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

/// Far above any real file; it stops a snapshot or a device named by mistake.
const MAX_FILE_BYTES: u64 = 256 << 20;
const BOM: &[u8] = "\u{feff}".as_bytes();
/// What DOS editors put at the end of a file.
const END_MARK: u8 = 0x1a;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Charset {
    /// UTF-8, or a legacy code page: the bytes are passed on as they are, as Redis does.
    #[default]
    Bytes,
    Utf16Little,
    Utf16Big,
}

/// A text file with `\n` line ends and no byte-order mark, which remembers how it was stored.
#[derive(Clone, Debug)]
pub struct TextFile {
    text: Vec<u8>,
    charset: Charset,
    has_bom: bool,
    newline: &'static [u8],
}

impl Default for TextFile {
    fn default() -> Self {
        Self { text: Vec::new(), charset: Charset::Bytes, has_bom: false, newline: b"\n" }
    }
}

impl TextFile {
    /// Reads a file in UTF-8, UTF-16 or a legacy code page, with any line ends.
    pub fn open(path: &Path) -> io::Result<Self> {
        Self::read(File::open(path)?)
    }

    /// Reads such a file from a stream.
    pub fn read(source: impl Read) -> io::Result<Self> {
        let mut bytes = Vec::new();
        if source.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE_BYTES {
            return Err(invalid("it is larger than 256 MB"));
        }
        let (charset, decoded) = match bytes[..] {
            [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => {
                (Charset::Utf16Little, decode_utf16(&bytes, u16::from_le_bytes)?)
            }
            [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => {
                (Charset::Utf16Big, decode_utf16(&bytes, u16::from_be_bytes)?)
            }
            _ => (Charset::Bytes, bytes),
        };
        if decoded.contains(&0) {
            return Err(invalid("it is not text in UTF-8 or UTF-16 (it holds null bytes)"));
        }
        let newline: &[u8] = match decoded.iter().position(|&c| c == b'\r' || c == b'\n') {
            Some(at) if decoded[at..].starts_with(b"\r\n") => b"\r\n",
            _ => b"\n",
        };
        Ok(Self { text: normalize(&decoded), charset, has_bom: decoded.starts_with(BOM), newline })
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

    /// Other text, stored the way this file was.
    pub(crate) fn encode(&self, text: &[u8]) -> Vec<u8> {
        let lines: Vec<&[u8]> = text.split(|&c| c == b'\n').collect();
        let text = [if self.has_bom { BOM } else { b"" }, &lines.join(self.newline)].concat();
        let to_bytes = match self.charset {
            Charset::Bytes => return text,
            Charset::Utf16Little => u16::to_le_bytes,
            Charset::Utf16Big => u16::to_be_bytes,
        };
        String::from_utf8_lossy(&text).encode_utf16().flat_map(to_bytes).collect()
    }
}

fn invalid(cause: &'static str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause)
}

fn decode_utf16(bytes: &[u8], from_bytes: fn([u8; 2]) -> u16) -> io::Result<Vec<u8>> {
    let (pairs, rest) = bytes.as_chunks::<2>();
    match char::decode_utf16(pairs.iter().map(|&pair| from_bytes(pair))).collect() {
        Ok(text) if rest.is_empty() => Ok(String::into_bytes(text)),
        _ => Err(invalid("it starts as UTF-16 but does not go on so (save it as UTF-8)")),
    }
}

/// A mark can open any line, as it does when files are joined with `cat`.
fn normalize(mut rest: &[u8]) -> Vec<u8> {
    rest = rest.strip_suffix(&[END_MARK]).unwrap_or(rest);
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
