//! Splits a query into tokens. The longest match wins, and punctuation that means nothing separates
//! tokens as a space does.

use super::Dialect;

/// Which ends of a word have a `*`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Affix {
    /// `word*`
    Prefix,
    /// `*word`
    Suffix,
    /// `*word*`
    Infix,
}

/// How the text of a word was written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Spelling {
    Bare,
    Quoted,
    /// `$name`
    Parameter,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Comparison {
    Equal,
    NotEqual,
    Greater,
    GreaterOrEqual,
    Less,
    LessOrEqual,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    Word(Spelling),
    Number(f64),
    /// `@name`
    Field,
    Affixed(Affix, Spelling),
    /// `w'pattern'`
    Wildcard(Spelling),
    Comparison(Comparison),
    /// `=>`
    Arrow,
    /// One of `(){}[]|:;-~*%"`.
    Sign(u8),
    End,
}

impl Kind {
    pub(super) fn spelling(self) -> Spelling {
        match self {
            Self::Word(spelling) | Self::Affixed(_, spelling) | Self::Wildcard(spelling) => {
                spelling
            }
            _ => Spelling::Bare,
        }
    }

    pub(super) fn has_text(self) -> bool {
        !matches!(self, Self::Sign(_) | Self::Comparison(_) | Self::End)
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Token<'a> {
    pub(super) kind: Kind,
    /// Where it starts in the query.
    pub(super) offset: usize,
    /// Its text without quotes, stars, `@` or `$`, and with its escapes. An error quotes it.
    pub(super) text: &'a [u8],
}

#[derive(Clone)]
pub(super) struct Lexer<'a> {
    query: &'a [u8],
    at: usize,
    dialect: Dialect,
}

/// Whether a backslash before `byte` makes it part of a word.
pub(super) fn is_escapable(byte: u8) -> bool {
    byte.is_ascii_punctuation() || byte.is_ascii_whitespace() || byte == 0x0b
}

pub(super) fn word_len(text: &[u8]) -> usize {
    let mut rest = text;
    loop {
        rest = match rest {
            [b'\\', byte, rest @ ..] if is_escapable(*byte) => rest,
            [b'_' | b'0'..=b'9' | b'a'..=b'z' | b'A'..=b'Z' | 0x80.., rest @ ..] => rest,
            _ => return text.len() - rest.len(),
        };
    }
}

fn digits_at(text: &[u8], at: usize) -> usize {
    text.iter().skip(at).take_while(|byte| byte.is_ascii_digit()).count()
}

/// The length of what stands between the quote that starts `text` and its twin.
fn quoted_len(text: &[u8]) -> Option<usize> {
    let (&quote @ (b'"' | b'\''), inner) = text.split_first()? else { return None };
    // An escaped quote ends the text only if no other does.
    let mut last_escaped = None;
    for at in memchr::memchr_iter(quote, inner) {
        if !inner[..at].ends_with(b"\\") {
            return Some(at);
        }
        last_escaped = Some(at);
    }
    last_escaped
}

impl<'a> Lexer<'a> {
    pub(super) fn new(query: &'a [u8], dialect: Dialect) -> Self {
        Self { query, at: 0, dialect }
    }

    pub(super) fn next(&mut self) -> Token<'a> {
        while self.at < self.query.len() {
            let offset = self.at;
            match self.token(&self.query[offset..]) {
                Some((kind, text, len)) => {
                    self.at += len;
                    return Token { kind, offset, text };
                }
                None => self.at += 1,
            }
        }
        Token { kind: Kind::End, offset: self.at, text: b"" }
    }

    /// The token that starts `rest`, with its text and length.
    fn token(&self, rest: &'a [u8]) -> Option<(Kind, &'a [u8], usize)> {
        let is_first = self.dialect == Dialect::One;
        if let Some(inner) = rest.strip_prefix(b"w").filter(|it| !is_first && it.starts_with(b"'"))
            && let Some(len) = quoted_len(inner)
        {
            return Some(match &inner[1..=len] {
                [b'$', name @ ..] => (Kind::Wildcard(Spelling::Parameter), name, len + 3),
                pattern => (Kind::Wildcard(Spelling::Bare), pattern, len + 3),
            });
        }
        if let Some((kind, text, len)) = self.word(rest) {
            let spelling = kind.spelling();
            return Some(match rest.get(len) {
                Some(b'*') => (Kind::Affixed(Affix::Prefix, spelling), text, len + 1),
                _ => (kind, text, len),
            });
        }
        let comparison = |comparison, len| Some((Kind::Comparison(comparison), &b""[..], len));
        match rest {
            [b'*', after @ ..] if let Some((kind, text, len)) = self.word(after) => {
                let spelling = kind.spelling();
                Some(match after.get(len) {
                    Some(b'*') => (Kind::Affixed(Affix::Infix, spelling), text, len + 2),
                    _ => (Kind::Affixed(Affix::Suffix, spelling), text, len + 1),
                })
            }
            [b'@', after @ ..] => {
                let len = word_len(after);
                (len > 0).then(|| (Kind::Field, &after[..len], len + 1))
            }
            [b'=', b'>', ..] => Some((Kind::Arrow, &rest[1..rest.len().min(3)], 2)),
            [b'=', b'=', ..] if !is_first => comparison(Comparison::Equal, 2),
            [b'!', b'=', ..] if !is_first => comparison(Comparison::NotEqual, 2),
            [b'>', b'=', ..] if !is_first => comparison(Comparison::GreaterOrEqual, 2),
            [b'<', b'=', ..] if !is_first => comparison(Comparison::LessOrEqual, 2),
            [b'>', ..] if !is_first => comparison(Comparison::Greater, 1),
            [b'<', ..] if !is_first => comparison(Comparison::Less, 1),
            [sign, ..] if b"(){}[]|:;-~*%\"".contains(sign) => Some((Kind::Sign(*sign), b"", 1)),
            _ => None,
        }
    }

    /// The word, number, quoted text or parameter that starts `rest`.
    fn word(&self, rest: &'a [u8]) -> Option<(Kind, &'a [u8], usize)> {
        if self.dialect != Dialect::One
            && let Some(len) = quoted_len(rest)
        {
            return Some((Kind::Word(Spelling::Quoted), &rest[1..=len], len + 2));
        }
        if let Some(name) = rest.strip_prefix(b"$") {
            let len = word_len(name);
            return (len > 0).then(|| (Kind::Word(Spelling::Parameter), &name[..len], len + 1));
        }
        let (word, number) = (word_len(rest), self.number_len(rest));
        if number > 0 && number >= word {
            let value = str::from_utf8(&rest[..number]).ok()?.parse().ok()?;
            return Some((Kind::Number(value), &rest[..number], number));
        }
        (word > 0).then(|| (Kind::Word(Spelling::Bare), &rest[..word], word))
    }

    fn number_len(&self, text: &[u8]) -> usize {
        let is_first = self.dialect == Dialect::One;
        let sign = usize::from(matches!(text.first(), Some(b'-' | b'+')));
        if let Some(word) = text.get(sign..sign + 3)
            && (word == b"inf" || !is_first && word.eq_ignore_ascii_case(b"inf"))
        {
            return sign + 3;
        }
        if is_first && text.starts_with(b"+") {
            return 0;
        }
        let whole = digits_at(text, sign);
        let mut len = sign + whole;
        if text.get(len) == Some(&b'.') {
            let fraction = digits_at(text, len + 1);
            let is_number = if is_first { whole > 0 && fraction > 0 } else { whole + fraction > 0 };
            len += if is_number { 1 + fraction } else { 0 };
        }
        if len == sign {
            return 0;
        }
        if let Some(b'e' | b'E') = text.get(len) {
            let signs: &[u8] = if is_first { b"-" } else { b"-+" };
            let sign = usize::from(text.get(len + 1).is_some_and(|byte| signs.contains(byte)));
            let exponent = digits_at(text, len + 1 + sign);
            len += if exponent > 0 { 1 + sign + exponent } else { 0 };
        }
        len
    }
}
