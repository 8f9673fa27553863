//! Splitting text into words, and a tag field into tags.

use std::borrow::Cow;
use std::ops::Range;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Class {
    /// Stands in a term as it is.
    Plain,
    /// A capital, or part of a character beyond ASCII.
    Folded,
    Escape,
    Separator,
}

const CLASSES: [Class; 256] = {
    let mut classes = [Class::Plain; 256];
    let mut at = 0;
    while at < classes.len() {
        classes[at] = match at as u8 {
            b'\\' => Class::Escape,
            b'A'..=b'Z' | 0x80.. => Class::Folded,
            b'a'..=b'z' | b'0'..=b'9' | b'_' => Class::Plain,
            _ => Class::Separator,
        };
        at += 1;
    }
    classes
};

/// Whether `byte` ends a word, unless a backslash is before it.
#[must_use]
pub fn is_separator(byte: u8) -> bool {
    CLASSES[usize::from(byte)] == Class::Separator
}

/// A word of a text.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Token<'a> {
    /// The word in lower case, without the backslashes of its escapes. It is never empty.
    pub term: Cow<'a, [u8]>,
    /// Where it is in the text.
    pub range: Range<usize>,
}

/// The words of `text`, stop words included.
#[must_use]
pub fn tokenize(text: &[u8]) -> Tokens<'_> {
    Tokens { text, at: 0 }
}

/// See [`tokenize`].
pub struct Tokens<'a> {
    text: &'a [u8],
    at: usize,
}

impl<'a> Iterator for Tokens<'a> {
    type Item = Token<'a>;

    #[inline]
    fn next(&mut self) -> Option<Token<'a>> {
        let start = self.at + self.text[self.at..].iter().position(|&byte| !is_separator(byte))?;
        let (mut end, mut is_folded, mut is_escaped) = (start, false, false);
        while let Some(&byte) = self.text.get(end) {
            match CLASSES[usize::from(byte)] {
                Class::Plain => {}
                Class::Folded => is_folded = true,
                Class::Escape => (is_escaped, end) = (true, end + 1),
                Class::Separator => break,
            }
            end += 1;
        }
        self.at = end.min(self.text.len());
        let word = &self.text[start..self.at];
        let term = match (is_escaped, is_folded) {
            (false, false) => Cow::Borrowed(word),
            (false, true) => fold_case(word),
            (true, _) => Cow::Owned(fold_case(&unescape(word)).into_owned()),
        };
        // Only a backslash that ends the text leaves nothing.
        (!term.is_empty()).then_some(Token { term, range: start..self.at })
    }
}

fn unescape(word: &[u8]) -> Vec<u8> {
    let mut bytes = word.iter().copied();
    let next =
        || bytes.next().and_then(|byte| if byte == b'\\' { bytes.next() } else { Some(byte) });
    std::iter::from_fn(next).collect()
}

/// `text` with each character in lower case. Bytes that are not UTF-8 stay as they are.
#[must_use]
pub fn fold_case(text: &[u8]) -> Cow<'_, [u8]> {
    if text.is_ascii() {
        let has_capital = text.iter().any(u8::is_ascii_uppercase);
        return if has_capital { text.to_ascii_lowercase().into() } else { text.into() };
    }
    let mut folded = Vec::with_capacity(text.len());
    for chunk in text.utf8_chunks() {
        for lower in chunk.valid().chars().flat_map(char::to_lowercase) {
            folded.extend_from_slice(lower.encode_utf8(&mut [0; 4]).as_bytes());
        }
        folded.extend_from_slice(chunk.invalid());
    }
    folded.into()
}

/// The tags of one string, empty ones included. With a separator, each is trimmed of white space.
pub fn split_tags(text: &[u8], separator: Option<u8>) -> impl Iterator<Item = &[u8]> {
    let tags = text.split(move |&byte| Some(byte) == separator);
    tags.map(move |tag| if separator.is_some() { tag.trim_ascii() } else { tag })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_are_split_unescaped_and_folded() {
        let text = "Hello, wor_ld!\nusers\\.U\\-1 ÉTÉ a\\\\b \\";
        let tokens = tokenize(text.as_bytes())
            .map(|token| (String::from_utf8(token.term.into_owned()).unwrap(), &text[token.range]));
        let expected = [
            ("hello", "Hello"),
            ("wor_ld", "wor_ld"),
            ("users.u-1", "users\\.U\\-1"),
            ("été", "ÉTÉ"),
            ("a\\b", "a\\\\b"),
        ];
        assert_eq!(Vec::from_iter(tokens), expected.map(|(term, word)| (term.to_owned(), word)));
    }

    #[test]
    fn folding_keeps_bytes_that_are_not_utf8() {
        assert_eq!(&*fold_case(b"A\xff\xc3\x89"), b"a\xff\xc3\xa9");
    }
}
