//! `cjson.decode`. Numbers are whatever C's `strtod` accepts, and a zero byte ends the text.

use super::{ON, Setting, Settings};
use crate::lua::{Lua, Raised, Returns, until_zero};

pub(super) fn decode(lua: Lua) -> Returns {
    lua.require(lua.top() == 1, 1, "expected 1 argument")?;
    let input = lua.bytes_argument(1)?;
    if let [0, _, ..] | [_, 0, ..] = input {
        return Err(lua.error("JSON parser does not support UTF-16 or UTF-32"));
    }
    let text = until_zero(input);
    lua.with_scratch(|unescaped| {
        let settings = Settings::load(lua);
        let mut decoder = Decoder { lua, settings, text, offset: 0, token_start: 0, unescaped };
        let first = decoder.token();
        decoder.value(first, 0)?;
        match decoder.token() {
            Token::End => Ok(1),
            other => Err(decoder.unexpected("the end", other)),
        }
    })
}

/// The value of a scalar token has been pushed by the time the token is returned.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Token {
    ObjectBegin,
    ObjectEnd,
    ArrayBegin,
    ArrayEnd,
    Colon,
    Comma,
    String,
    Number,
    Boolean,
    Null,
    End,
    Unknown,
    InvalidNumber,
    InvalidEscape,
    InvalidUnicode,
    UnfinishedString,
}

impl Token {
    fn name(self) -> &'static str {
        match self {
            Self::ObjectBegin => "T_OBJ_BEGIN",
            Self::ObjectEnd => "T_OBJ_END",
            Self::ArrayBegin => "T_ARR_BEGIN",
            Self::ArrayEnd => "T_ARR_END",
            Self::Colon => "T_COLON",
            Self::Comma => "T_COMMA",
            Self::String => "T_STRING",
            Self::Number => "T_NUMBER",
            Self::Boolean => "T_BOOLEAN",
            Self::Null => "T_NULL",
            Self::End => "T_END",
            Self::Unknown => "invalid token",
            Self::InvalidNumber => "invalid number",
            Self::InvalidEscape => "invalid escape code",
            Self::InvalidUnicode => "invalid unicode escape code",
            Self::UnfinishedString => "unexpected end of string",
        }
    }
}

struct Decoder<'a> {
    lua: Lua<'a>,
    settings: Settings,
    text: &'a [u8],
    offset: usize,
    /// What an error points at: the last token, or the flaw inside it.
    token_start: usize,
    unescaped: &'a mut Vec<u8>,
}

impl Decoder<'_> {
    fn unexpected(&self, expected: &str, found: Token) -> Raised {
        let (found, position) = (found.name(), self.token_start + 1);
        self.lua
            .error(format_args!("Expected {expected} but found {found} at character {position}"))
    }

    /// Finishes the value that starts with `token`, leaving it on top.
    fn value(&mut self, token: Token, depth: i32) -> Result<(), Raised> {
        match token {
            Token::String | Token::Number | Token::Boolean | Token::Null => {}
            Token::ObjectBegin => self.object(depth + 1)?,
            Token::ArrayBegin => self.array(depth + 1)?,
            other => return Err(self.unexpected("value", other)),
        }
        self.lua.check_memory(0)
    }

    fn open_table(&self, depth: i32) -> Result<(), Raised> {
        let lua = self.lua;
        if depth > self.settings.get(Setting::DecodeMaxDepth)
            || !lua.reserve(4)
            || !lua.has_native_stack()
        {
            return Err(lua.error(format_args!(
                "Found too many nested data structures ({depth}) at character {}",
                self.offset
            )));
        }
        lua.push_table(0, 0);
        Ok(())
    }

    fn object(&mut self, depth: i32) -> Result<(), Raised> {
        self.open_table(depth)?;
        let mut key = self.token();
        if key == Token::ObjectEnd {
            return Ok(());
        }
        while key == Token::String {
            match self.token() {
                Token::Colon => {}
                other => return Err(self.unexpected("colon", other)),
            }
            let first = self.token();
            self.value(first, depth)?;
            self.lua.raw_set(-3);
            match self.token() {
                Token::Comma => key = self.token(),
                Token::ObjectEnd => return Ok(()),
                other => return Err(self.unexpected("comma or object end", other)),
            }
        }
        Err(self.unexpected("object key string", key))
    }

    fn array(&mut self, depth: i32) -> Result<(), Raised> {
        self.open_table(depth)?;
        let mut first = self.token();
        if first == Token::ArrayEnd {
            return Ok(());
        }
        let mut length = 0;
        loop {
            self.value(first, depth)?;
            length += 1;
            self.lua.set_item(-2, length);
            match self.token() {
                Token::Comma => first = self.token(),
                Token::ArrayEnd => return Ok(()),
                other => return Err(self.unexpected("comma or array end", other)),
            }
        }
    }

    fn token(&mut self) -> Token {
        self.offset += span(&self.text[self.offset..], |byte| b" \t\n\r".contains(byte));
        self.token_start = self.offset;
        let (token, length) = match &self.text[self.offset..] {
            [] => (Token::End, 0),
            [b'{', ..] => (Token::ObjectBegin, 1),
            [b'}', ..] => (Token::ObjectEnd, 1),
            [b'[', ..] => (Token::ArrayBegin, 1),
            [b']', ..] => (Token::ArrayEnd, 1),
            [b':', ..] => (Token::Colon, 1),
            [b',', ..] => (Token::Comma, 1),
            [b'"', ..] => return self.string(),
            [b't', b'r', b'u', b'e', ..] => (Token::Boolean, 4),
            [b'f', b'a', b'l', b's', b'e', ..] => (Token::Boolean, 5),
            [b'n', b'u', b'l', b'l', ..] => (Token::Null, 4),
            _ => return self.number(),
        };
        match token {
            Token::Boolean => self.lua.push_boolean(length == "true".len()),
            Token::Null => self.lua.push_null(),
            _ => {}
        }
        self.offset += length;
        token
    }

    fn string(&mut self) -> Token {
        self.offset += 1;
        self.unescaped.clear();
        loop {
            let rest = &self.text[self.offset..];
            let Some(at) = memchr::memchr2(b'"', b'\\', rest) else {
                self.token_start = self.text.len();
                return Token::UnfinishedString;
            };
            self.offset += at;
            if rest[at] == b'"' {
                self.offset += 1;
                if self.unescaped.is_empty() {
                    self.lua.push_bytes(&rest[..at]);
                } else {
                    self.unescaped.extend_from_slice(&rest[..at]);
                    self.lua.push_bytes(&self.unescaped);
                }
                return Token::String;
            }
            self.unescaped.extend_from_slice(&rest[..at]);
            match unescape(&rest[at..]) {
                Ok((character, length)) => {
                    self.unescaped.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
                    self.offset += length;
                }
                Err(flaw) => {
                    self.token_start = self.offset;
                    return flaw;
                }
            }
        }
    }

    fn number(&mut self) -> Token {
        let rest = &self.text[self.offset..];
        let starts_like_json = matches!(rest[0], b'-' | b'0'..=b'9');
        let lenient = self.settings.get(Setting::DecodeInvalidNumbers) == ON;
        match (starts_like_json, is_outside_json(rest)) {
            (true, true) if !lenient => return Token::InvalidNumber,
            (false, outside) if !(outside && lenient) => return Token::Unknown,
            _ => {}
        }
        let sign_length = usize::from(matches!(rest[0], b'+' | b'-'));
        let Some((magnitude, length)) = self.magnitude(&rest[sign_length..]) else {
            return Token::InvalidNumber;
        };
        self.lua.push_number(if rest[0] == b'-' { -magnitude } else { magnitude });
        self.offset += sign_length + length;
        Token::Number
    }

    /// The longest prefix of `text` that is a number without a sign, and its length.
    fn magnitude(&self, text: &[u8]) -> Option<(f64, usize)> {
        if let [b'0', b'x' | b'X', digits @ ..] = text
            && let Some(length) = numeral_length(digits, u8::is_ascii_hexdigit, b'p')
        {
            // Rust reads no hexadecimal fractions, but Lua does.
            self.lua.push_bytes(&text[..2 + length]);
            let number = self.lua.number(-1);
            self.lua.pop(1);
            return Some((number?, 2 + length));
        }
        if let Some(length) = numeral_length(text, u8::is_ascii_digit, b'e') {
            return Some((str::from_utf8(&text[..length]).ok()?.parse().ok()?, length));
        }
        let words = [("infinity", f64::INFINITY), ("inf", f64::INFINITY), ("nan", f64::NAN)];
        let (word, number) = words.into_iter().find(|(word, _)| starts_with_word(text, word))?;
        Some((number, word.len()))
    }
}

fn span(text: &[u8], belongs: impl Fn(&u8) -> bool) -> usize {
    text.iter().position(|byte| !belongs(byte)).unwrap_or(text.len())
}

fn starts_with_word(text: &[u8], word: &str) -> bool {
    text.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word.as_bytes()))
}

/// Whether `text` starts in one of the ways that `decode_invalid_numbers` is about.
fn is_outside_json(text: &[u8]) -> bool {
    let unsigned = text.strip_prefix(b"-").unwrap_or(text);
    text.starts_with(b"+")
        || matches!(unsigned, [b'0', b'x' | b'X' | b'0'..=b'9', ..])
        || starts_with_word(unsigned, "inf")
        || starts_with_word(unsigned, "nan")
}

/// The length of the digits, point and exponent that `text` starts with.
fn numeral_length(text: &[u8], is_digit: fn(&u8) -> bool, exponent_letter: u8) -> Option<usize> {
    let mut digits = span(text, is_digit);
    let mut length = digits;
    if let [b'.', fraction @ ..] = &text[length..] {
        digits += span(fraction, is_digit);
        length = digits + 1;
    }
    if let [letter, exponent @ ..] = &text[length..]
        && letter.to_ascii_lowercase() == exponent_letter
    {
        let sign_length = usize::from(matches!(exponent, [b'+' | b'-', ..]));
        match span(&exponent[sign_length..], u8::is_ascii_digit) {
            0 => {}
            exponent_digits => length += 1 + sign_length + exponent_digits,
        }
    }
    (digits > 0).then_some(length)
}

/// The character that the escape at the start of `text` stands for, and the escape's length.
fn unescape(text: &[u8]) -> Result<(char, usize), Token> {
    let character = match text.get(1) {
        Some(&byte @ (b'"' | b'\\' | b'/')) => byte.into(),
        Some(b'b') => '\x08',
        Some(b't') => '\t',
        Some(b'n') => '\n',
        Some(b'f') => '\x0c',
        Some(b'r') => '\r',
        Some(b'u') => {
            let units = text.chunks(6).take(2).map_while(code_unit);
            let decoded = char::decode_utf16(units).next().and_then(Result::ok);
            return decoded
                .map(|found| (found, 6 * found.len_utf16()))
                .ok_or(Token::InvalidUnicode);
        }
        _ => return Err(Token::InvalidEscape),
    };
    Ok((character, 2))
}

fn code_unit(escape: &[u8]) -> Option<u16> {
    let digits = escape.strip_prefix(b"\\u").filter(|digits| digits.len() == 4)?;
    digits
        .iter()
        .try_fold(0, |unit, &digit| Some(unit << 4 | char::from(digit).to_digit(16)? as u16))
}
