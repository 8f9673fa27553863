//! The syntax of redis.conf: a line is a comment or words, and a word may be quoted.
//!
//! Double quotes take `\n`, `\r`, `\t`, `\a`, `\b` and `\xHH`; single quotes take only `\'`. A `#`
//! opens a comment only at the start of a line, as passwords and ACL rules may contain one.

/// The words of a line. A comment has none.
pub(crate) fn split(line: &[u8]) -> Result<Vec<Vec<u8>>, &'static str> {
    let mut rest = line.trim_ascii();
    let mut words = Vec::new();
    if rest.starts_with(b"#") {
        return Ok(words);
    }
    while !rest.is_empty() {
        let plain = rest.iter().take_while(|c| !c.is_ascii_whitespace() && !b"\"'".contains(c));
        let (plain, after) = rest.split_at(plain.count());
        let mut word = plain.to_vec();
        rest = match after {
            [quote @ (b'"' | b'\''), quoted @ ..] => unquote(*quote, quoted, &mut word)?,
            _ => after,
        };
        if rest.first().is_some_and(|c| !c.is_ascii_whitespace()) {
            return Err("a closing quote must be followed by a space");
        }
        words.push(word);
        rest = rest.trim_ascii_start();
    }
    Ok(words)
}

/// Appends the text up to the closing quote, and returns what follows that.
fn unquote<'a>(
    quote: u8,
    mut rest: &'a [u8],
    word: &mut Vec<u8>,
) -> Result<&'a [u8], &'static str> {
    loop {
        let (byte, used) = match (quote, rest) {
            (_, []) => return Err("a quote is never closed"),
            (_, [c, after @ ..]) if *c == quote => return Ok(after),
            (b'"', [b'\\', b'x', high, low, ..]) if let Some(byte) = hex(*high, *low) => (byte, 4),
            (b'"', [b'\\', c, ..]) => (unescape(*c), 2),
            (b'\'', [b'\\', b'\'', ..]) => (b'\'', 2),
            (_, [c, ..]) => (*c, 1),
        };
        word.push(byte);
        rest = &rest[used..];
    }
}

fn hex(high: u8, low: u8) -> Option<u8> {
    let digit = |c: u8| char::from(c).to_digit(16);
    Some((digit(high)? * 16 + digit(low)?) as u8)
}

fn unescape(letter: u8) -> u8 {
    match letter {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'a' => 0x07,
        b'b' => 0x08,
        other => other,
    }
}

/// The text that [`split`] turns back into these words. It is always one line of ASCII.
pub(crate) fn join(words: &[impl AsRef<[u8]>]) -> String {
    let words: Vec<String> = words.iter().map(|word| quote(word.as_ref())).collect();
    words.join(" ")
}

fn quote(word: &[u8]) -> String {
    let is_plain = |c: &u8| c.is_ascii_graphic() && !b"\"'\\".contains(c);
    if !word.is_empty() && word.iter().all(is_plain) {
        return String::from_utf8_lossy(word).into_owned();
    }
    format!("\"{}\"", word.escape_ascii())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_and_escapes_are_undone() {
        let words = split(br#" a	"b c\x41\n\"" 'd\'\n' e"f g" "" #h "#).unwrap();
        assert_eq!(words, [&b"a"[..], b"b cA\n\"", b"d'\\n", b"ef g", b"", b"#h"]);
        assert!(split(b"  # it's a comment").unwrap().is_empty());
        assert!(split(b"a \"b").is_err());
        assert!(split(b"a 'b'c").is_err());
    }

    #[test]
    fn every_byte_survives_a_round_trip() {
        let words: Vec<Vec<u8>> = (0..=255).flat_map(|c| [vec![c], vec![b'\\', c, b'0']]).collect();
        assert_eq!(split(join(&words).as_bytes()).unwrap(), words);
    }
}
