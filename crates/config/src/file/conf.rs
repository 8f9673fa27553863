//! The syntax of redis.conf: a line is a comment or words, and a word may be quoted.
//!
//! Words are quoted as in an inline command. A `#` opens a comment only at the start of a line, as
//! passwords and ACL rules may contain one.

/// The words of a line. A comment has none.
pub(crate) fn split(line: &[u8]) -> Result<Vec<Vec<u8>>, &'static str> {
    if line.trim_ascii_start().starts_with(b"#") { Ok(Vec::new()) } else { split_words(line) }
}

/// The words of a part of a line.
pub(crate) fn split_words(text: &[u8]) -> Result<Vec<Vec<u8>>, &'static str> {
    ruddle_resp::split_args(text).map_err(|_| "a quote is not closed at the end of a word")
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
