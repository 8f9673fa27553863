//! Splits a line into words by the quoting rules of inline commands, `redis.conf` and `redis-cli`.
//!
//! Double quotes understand `\n`, `\r`, `\t`, `\b`, `\a` and `\xHH`; single quotes only `\'`. A quote
//! may open in the middle of a word, but must close at its end. Unquoting never makes a word longer,
//! so it is done in place.

use std::fmt;
use std::ops::Range;

/// A quote is never closed, or its closing is not followed by a space.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct UnbalancedQuotes;

impl fmt::Display for UnbalancedQuotes {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("unbalanced quotes")
    }
}

impl std::error::Error for UnbalancedQuotes {}

/// Splits `line` into unquoted words.
///
/// ```
/// let words = ruddle_resp::split_args(br#"SET 'a key' "\x41\n""#).unwrap();
/// assert_eq!(words, [&b"SET"[..], b"a key", b"A\n"]);
/// ```
pub fn split_args(line: &[u8]) -> Result<Vec<Vec<u8>>, UnbalancedQuotes> {
    let (mut line, mut words) = (line.to_vec(), Vec::new());
    split_in_place(&mut line, 0, &mut words)?;
    Ok(words.into_iter().map(|word| line[word].to_vec()).collect())
}

/// Unquotes the words of `line[start..]` and adds their places to `words`. An error changes nothing.
pub(crate) fn split_in_place(
    line: &mut [u8],
    start: usize,
    words: &mut Vec<Range<usize>>,
) -> Result<(), UnbalancedQuotes> {
    let first = words.len();
    let mut at = start;
    while let Some(spaces) = line[at..].iter().position(|&byte| !is_space(byte)) {
        let start = at + spaces;
        at = word_end(line, start).inspect_err(|_| words.truncate(first))?;
        words.push(start..at);
    }
    for word in &mut words[first..] {
        word.end = word.start + unquote(&mut line[word.clone()]);
    }
    Ok(())
}

fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

fn word_end(line: &[u8], start: usize) -> Result<usize, UnbalancedQuotes> {
    let is_stop = |byte: &u8| matches!(byte, b' ' | b'\t' | b'\r' | b'\n' | b'"' | b'\'');
    let mut at = line[start..].iter().position(is_stop).map_or(line.len(), |len| start + len);
    let Some(&quote @ (b'"' | b'\'')) = line.get(at) else { return Ok(at) };
    at += 1;
    while *line.get(at).ok_or(UnbalancedQuotes)? != quote {
        at += quoted_byte(&line[at..], quote).1;
    }
    match line.get(at + 1) {
        Some(&next) if !is_space(next) => Err(UnbalancedQuotes),
        _ => Ok(at + 1),
    }
}

/// Rewrites a well-formed word without its quoting and returns its new length.
fn unquote(word: &mut [u8]) -> usize {
    let Some(mut len) = memchr::memchr2(b'"', b'\'', word) else { return word.len() };
    let (quote, mut at) = (word[len], len + 1);
    while at < word.len() - 1 {
        let (byte, width) = quoted_byte(&word[at..], quote);
        word[len] = byte;
        len += 1;
        at += width;
    }
    len
}

/// The byte that the non-empty `text` starts with inside quotes, and how many bytes spell it.
fn quoted_byte(text: &[u8], quote: u8) -> (u8, usize) {
    let hex = |digit: u8| char::from(digit).to_digit(16).map(|value| value as u8);
    match (quote, text) {
        (b'"', &[b'\\', b'x', high, low, ..]) => {
            hex(high).zip(hex(low)).map_or((b'x', 2), |(high, low)| (high << 4 | low, 4))
        }
        (b'"', [b'\\', b'n', ..]) => (b'\n', 2),
        (b'"', [b'\\', b'r', ..]) => (b'\r', 2),
        (b'"', [b'\\', b't', ..]) => (b'\t', 2),
        (b'"', [b'\\', b'b', ..]) => (0x08, 2),
        (b'"', [b'\\', b'a', ..]) => (0x07, 2),
        (b'"', &[b'\\', byte, ..]) | (b'\'', &[b'\\', byte @ b'\'', ..]) => (byte, 2),
        _ => (text[0], 1),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn splits_and_unquotes() {
        let cases: [(&str, &[&str]); 7] = [
            (" \t", &[]),
            ("  a  b\r", &["a", "b"]),
            (r#""" ''"#, &["", ""]),
            (r#"a"b c" d"#, &["ab c", "d"]),
            (r#""\x41\xZZ\"\\\t""#, &["AxZZ\"\\\t"]),
            (r#"'it\'s \n "x"'"#, &[r#"it's \n "x""#]),
            (r"a\n", &[r"a\n"]),
        ];
        for (line, words) in cases {
            let words: Vec<_> = words.iter().map(|word| word.as_bytes()).collect();
            assert_eq!(split_args(line.as_bytes()).unwrap(), words, "{line}");
        }
    }

    #[test]
    fn refuses_unbalanced_quotes() {
        for line in [r#""a"#, "'a", r#""a"b"#, r#""a\""#, r#""a\"#, "a'"] {
            assert_eq!(split_args(line.as_bytes()), Err(UnbalancedQuotes), "{line}");
        }
    }
}
