//! Reads JSON text straight into the stored form, in one pass.

use super::error::{Cause, Fault, ParseError};
use super::{escapes_of, number, plain_prefix};
use crate::store::number::{Narrow, Number};
use crate::store::packed::Escapes;
use crate::store::value::Value;
use crate::store::{Encoded, Encoder, Kind, MAX_DEPTH};

/// What the elements of an array of nothing but numbers become.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Precision {
    #[default]
    AsWritten,
    Double,
    Narrow(Narrow),
}

/// The value, and how deeply its containers nest.
pub(crate) fn parse(
    text: &str,
    encoder: Encoder<'_>,
    precision: Precision,
) -> Result<(Value, usize), ParseError> {
    let text = text.as_bytes();
    let mut parser =
        Parser { text, at: 0, encoder, precision, unescaped: Vec::new(), max_depth: 0 };
    let root = parser.value(0).map_err(|fault| ParseError::new(text, fault))?;
    if parser.peek().is_some() {
        return Err(ParseError::new(text, parser.fault(Cause::TrailingCharacters)));
    }
    Ok((parser.encoder.finish(root), parser.max_depth))
}

struct Parser<'t, 'e> {
    text: &'t [u8],
    at: usize,
    encoder: Encoder<'e>,
    precision: Precision,
    /// The last string that had escapes.
    unescaped: Vec<u8>,
    max_depth: usize,
}

impl<'t> Parser<'t, '_> {
    /// The next byte after any white space.
    #[inline(always)]
    fn peek(&mut self) -> Option<u8> {
        loop {
            match *self.text.get(self.at)? {
                byte @ b'!'.. => return Some(byte),
                b' ' | b'\n' | b'\r' | b'\t' => self.at += 1,
                byte => return Some(byte),
            }
        }
    }

    /// Blames the next byte.
    fn fault(&self, cause: Cause) -> Fault {
        Fault(cause, self.at + 1)
    }

    #[inline(always)]
    fn value(&mut self, depth: usize) -> Result<Encoded, Fault> {
        match self.peek() {
            Some(b'"') => Ok(match self.string()? {
                Some(plain) => self.encoder.string(plain, Escapes::None),
                None => self.encoder.string(&self.unescaped, escapes_of(&self.unescaped)),
            }),
            Some(b'-' | b'0'..=b'9') => self.number().map(|number| self.encoder.number(number)),
            Some(b'{') => self.object(depth + 1),
            Some(b'[') => self.array(depth + 1),
            Some(b't') => self.keyword(b"true").map(|()| self.encoder.boolean(true)),
            Some(b'f') => self.keyword(b"false").map(|()| self.encoder.boolean(false)),
            Some(b'n') => self.keyword(b"null").map(|()| self.encoder.null()),
            Some(_) => Err(self.fault(Cause::ExpectedValue)),
            None => Err(self.fault(Cause::EndInValue)),
        }
    }

    #[inline(always)]
    fn keyword<const LEN: usize>(&mut self, word: &[u8; LEN]) -> Result<(), Fault> {
        let rest = &self.text[self.at..];
        if rest.first_chunk() == Some(word) {
            self.at += LEN;
            return Ok(());
        }
        let same = rest.iter().zip(word).take_while(|(found, wanted)| found == wanted).count();
        let cause = if same == rest.len() { Cause::EndInValue } else { Cause::ExpectedKeyword };
        Err(Fault(cause, self.at + same + 1))
    }

    #[inline(always)]
    fn number(&mut self) -> Result<Number, Fault> {
        let number;
        (number, self.at) = number::read(self.text, self.at)?;
        Ok(number)
    }

    /// Passes a container's opening bracket, and says whether an entry follows. If not, passes its end.
    #[inline(always)]
    fn enter(&mut self, kind: Kind, depth: usize) -> Result<bool, Fault> {
        if depth > MAX_DEPTH {
            return Err(self.fault(Cause::TooDeep));
        }
        self.max_depth = self.max_depth.max(depth);
        self.at += 1;
        let next = self.peek().ok_or_else(|| self.end_within(kind))?;
        self.at += usize::from(next == kind.brackets()[1]);
        Ok(next != kind.brackets()[1])
    }

    /// Passes what is after an entry, and says whether another follows.
    #[inline(always)]
    fn has_more(&mut self, kind: Kind) -> Result<bool, Fault> {
        let [_, closing] = kind.brackets();
        match self.peek() {
            Some(b',') => {
                self.at += 1;
                match self.peek() {
                    Some(byte) if byte == closing => Err(self.fault(Cause::TrailingComma)),
                    Some(_) => Ok(true),
                    None => Err(self.fault(Cause::EndInValue)),
                }
            }
            Some(byte) if byte == closing => {
                self.at += 1;
                Ok(false)
            }
            Some(_) if kind == Kind::Array => Err(self.fault(Cause::ExpectedElement)),
            Some(_) => Err(self.fault(Cause::ExpectedMember)),
            None => Err(self.end_within(kind)),
        }
    }

    fn end_within(&self, kind: Kind) -> Fault {
        self.fault(if kind == Kind::Array { Cause::EndInArray } else { Cause::EndInObject })
    }

    #[inline(always)]
    fn is_at_number(&self) -> bool {
        matches!(self.text[self.at], b'-' | b'0'..=b'9')
    }

    fn array(&mut self, depth: usize) -> Result<Encoded, Fault> {
        let mut has_more = self.enter(Kind::Array, depth)?;
        if has_more
            && self.precision != Precision::AsWritten
            && let Some(numbers) = self.rounded_numbers()?
        {
            let mut array = self.encoder.open_numbers(numbers.len());
            numbers.into_iter().for_each(|number| self.encoder.number_entry(&mut array, number));
            return Ok(self.encoder.close(array));
        }
        let mut array = self.encoder.open(Kind::Array);
        while has_more {
            if self.is_at_number() {
                let number = self.number()?;
                self.encoder.number_entry(&mut array, number);
            } else {
                let value = self.value(depth)?;
                self.encoder.end_entry(&mut array, value);
            }
            has_more = self.has_more(Kind::Array)?;
        }
        Ok(self.encoder.close(array))
    }

    /// The rest of an array at the precision asked for. Reads nothing if it is not all numbers.
    #[inline(never)]
    fn rounded_numbers(&mut self) -> Result<Option<Vec<Number>>, Fault> {
        let (start, mut numbers) = (self.at, Vec::new());
        while self.is_at_number() {
            let number = self.number()?;
            numbers.push(match self.precision {
                Precision::Narrow(narrow) => match narrow.round(number.to_f64()) {
                    value if value.is_finite() => Number::Rounded(narrow, value),
                    _ => {
                        // Redis blames what follows the number, whatever that is.
                        let _ = self.has_more(Kind::Array);
                        return Err(Fault(Cause::TooLargeFor(narrow), self.at));
                    }
                },
                _ if number.integer().is_some() => Number::Float(number.to_f64()),
                _ => number,
            });
            if !self.has_more(Kind::Array)? {
                return Ok(Some(numbers));
            }
        }
        self.at = start;
        Ok(None)
    }

    fn object(&mut self, depth: usize) -> Result<Encoded, Fault> {
        let mut has_more = self.enter(Kind::Object, depth)?;
        let mut object = self.encoder.open(Kind::Object);
        while has_more {
            if self.text[self.at] != b'"' {
                return Err(self.fault(Cause::ExpectedName));
            }
            match self.string()? {
                Some(plain) => self.encoder.name(&mut object, plain, Escapes::None),
                None => {
                    self.encoder.name(&mut object, &self.unescaped, escapes_of(&self.unescaped))
                }
            }
            match self.peek() {
                Some(b':') => self.at += 1,
                Some(_) => return Err(self.fault(Cause::ExpectedColon)),
                None => return Err(self.fault(Cause::EndInObject)),
            }
            let value = self.value(depth)?;
            self.encoder.end_entry(&mut object, value);
            has_more = self.has_more(Kind::Object)?;
        }
        Ok(self.encoder.close(object))
    }

    /// Reads a string from its opening quote. One with escapes is left in `unescaped`.
    #[inline(always)]
    fn string(&mut self) -> Result<Option<&'t [u8]>, Fault> {
        self.at += 1;
        let plain = self.plain();
        if self.text.get(self.at) == Some(&b'"') {
            self.at += 1;
            return Ok(Some(plain));
        }
        self.unescape(plain).map(|()| None)
    }

    #[inline(always)]
    fn plain(&mut self) -> &'t [u8] {
        let rest = &self.text[self.at..];
        let plain = &rest[..plain_prefix(rest)];
        self.at += plain.len();
        plain
    }

    fn unescape(&mut self, mut plain: &'t [u8]) -> Result<(), Fault> {
        self.unescaped.clear();
        loop {
            self.unescaped.extend_from_slice(plain);
            match self.string_byte()? {
                b'"' => return Ok(()),
                b'\\' => self.escape()?,
                _ => return Err(Fault(Cause::ControlCharacter, self.at)),
            }
            plain = self.plain();
        }
    }

    fn string_byte(&mut self) -> Result<u8, Fault> {
        self.at += 1;
        self.text.get(self.at - 1).copied().ok_or(Fault(Cause::EndInString, self.at))
    }

    fn escape(&mut self) -> Result<(), Fault> {
        let byte = match self.string_byte()? {
            byte @ (b'"' | b'\\' | b'/') => byte,
            b'b' => 0x08,
            b'f' => 0x0c,
            b'n' => b'\n',
            b'r' => b'\r',
            b't' => b'\t',
            b'u' => {
                let character = self.unicode_escape()?;
                self.unescaped.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
                return Ok(());
            }
            _ => return Err(Fault(Cause::InvalidEscape, self.at)),
        };
        self.unescaped.push(byte);
        Ok(())
    }

    fn unicode_escape(&mut self) -> Result<char, Fault> {
        let mut units = [self.code_unit()?, 0];
        if (0xd800..0xdc00).contains(&units[0]) {
            if self.string_byte()? != b'\\' || self.string_byte()? != b'u' {
                return Err(Fault(Cause::UnpairedSurrogate, self.at));
            }
            units[1] = self.code_unit()?;
        }
        char::decode_utf16(units)
            .next()
            .and_then(Result::ok)
            .ok_or(Fault(Cause::WrongSurrogate, self.at))
    }

    fn code_unit(&mut self) -> Result<u16, Fault> {
        let digits = self.text[self.at..].first_chunk::<4>();
        self.at += 4;
        let unit = digits
            .ok_or(Fault(Cause::EndInString, self.at))?
            .iter()
            .try_fold(0, |unit, &digit| Some(unit << 4 | char::from(digit).to_digit(16)? as u16));
        unit.ok_or(Fault(Cause::InvalidEscape, self.at))
    }
}
