//! Reads a path.
//!
//! ```text
//! path      = "$" [steps]
//! steps     = (name | "*" | step) {step}
//! step      = ("." | "..") (name | "*" | brackets) | brackets
//! brackets  = "[" (slice | integer {"," integer} | string {"," string} | "*" | "?" filter) "]"
//! slice     = [integer] ":" [integer] [":" [positive]]
//! filter    = condition {("&&" | "||") condition}
//! condition = operand [comparison operand] | "(" filter ")"
//! operand   = number | string | "true" | "false" | "null" | ("@" | "$") [steps]
//! ```
//!
//! Spaces may stand between tokens. A part that fails reads nothing, and notes what it expected. No
//! two alternatives begin alike beyond one integer, so the time is linear.

use super::error::{Cause, Expected, PathError};
use super::filter::{Comparison, Filter, Operand, Origin, Pattern};
use super::{Dialect, Path, Span, Step};
use crate::store::number::Number;
use crate::store::packed;

/// How many filters and parentheses may stand inside each other.
pub(super) const MAX_FILTER_DEPTH: usize = 64;

/// Which bytes a name without quotes may have.
const IS_IN_NAME: [bool; 256] = {
    let (mut table, mut byte) = ([false; 256], 0_u8);
    while byte < 128 {
        table[byte as usize] = byte.is_ascii_alphanumeric()
            || matches!(byte, b'#'..=b'%' | b'+' | b'-' | b'/' | b':' | b'^'..=b'`' | b'~');
        byte += 1;
    }
    table
};

impl Path {
    /// As [`parse`](Self::parse), in this path's memory. After an error it is the root.
    #[inline]
    pub(crate) fn read(&mut self, text: &[u8]) -> Result<(), PathError> {
        self.dialect = Dialect::of(text);
        let (prefix, rest): (&[u8], _) = match (self.dialect, text) {
            (Dialect::JsonPath, _) => (b"$", &text[1..]),
            (Dialect::Legacy, b".") => (b"$", &[][..]),
            (Dialect::Legacy, [b'.', ..]) => (b"$", text),
            (Dialect::Legacy, _) => (b"$.", text),
        };
        if self.len == prefix.len() + rest.len()
            && self.text[..self.len].strip_prefix(prefix) == Some(rest)
        {
            return Ok(());
        }
        self.read_anew(prefix, rest)
    }

    fn read_anew(&mut self, prefix: &[u8], rest: &[u8]) -> Result<(), PathError> {
        self.len = 0;
        self.steps.clear();
        if !rest.is_ascii() && str::from_utf8(rest).is_err() {
            return Err(PathError(Cause::NotUtf8));
        }
        self.text.clear();
        self.text.extend_from_slice(prefix);
        self.text.extend_from_slice(rest);
        let len = self.text.len();
        let furthest = (0, Expected::empty());
        let mut parser =
            Parser { text: &mut self.text, len, at: 1, furthest, depth: 0, is_too_deep: false };
        parser.steps(&mut self.steps);
        if parser.peek().is_some() {
            self.steps.clear();
            parser.expect(parser.at, Expected::END);
            let (at, expected) = parser.furthest;
            return Err(PathError(if parser.is_too_deep {
                Cause::TooDeep
            } else {
                Cause::Expected(at, expected)
            }));
        }
        self.len = len;
        Ok(())
    }
}

struct Parser<'a> {
    /// The path, in the first `len` bytes.
    text: &'a mut Vec<u8>,
    len: usize,
    at: usize,
    furthest: (usize, Expected),
    depth: usize,
    is_too_deep: bool,
}

impl Parser<'_> {
    #[inline]
    fn rest(&self) -> &[u8] {
        &self.text[self.at..self.len]
    }

    /// The next byte after any spaces.
    #[inline]
    fn peek(&mut self) -> Option<u8> {
        self.skip(|byte| byte == b' ');
        self.rest().first().copied()
    }

    /// Passes the bytes that are `wanted`, and counts them.
    #[inline]
    fn skip(&mut self, wanted: impl Fn(u8) -> bool) -> usize {
        let count = self.rest().iter().take_while(|&&byte| wanted(byte)).count();
        self.at += count;
        count
    }

    /// Passes a token if it is next.
    #[inline]
    fn eat(&mut self, token: &str) -> bool {
        self.peek();
        let is_next = self.rest().starts_with(token.as_bytes());
        self.at += if is_next { token.len() } else { 0 };
        is_next
    }

    #[inline]
    fn expect(&mut self, at: usize, expected: Expected) {
        if at > self.furthest.0 {
            self.furthest = (at, expected);
        } else if at == self.furthest.0 {
            self.furthest.1 |= expected;
        }
    }

    /// Reads a part. If it fails, that is `expected` at its start, and nothing has been read.
    #[inline]
    fn attempt<T>(
        &mut self,
        expected: Expected,
        read: impl FnOnce(&mut Self) -> Option<T>,
    ) -> Option<T> {
        self.peek();
        let (start, before) = (self.at, self.furthest);
        let part = read(self);
        if part.is_none() {
            if self.furthest.0 <= start {
                self.furthest = before;
            }
            self.at = start;
            self.expect(start, expected);
        }
        part
    }

    /// Reads as many steps as there are.
    fn steps(&mut self, steps: &mut Vec<Step>) {
        let first = self.attempt(Expected::STEPS, |parser| match parser.peek()? {
            b'.' | b'[' => parser.step(steps),
            _ => parser.bare_step().map(|step| steps.push(step)),
        });
        while first.is_some() && self.step(steps).is_some() {}
    }

    #[inline]
    fn step(&mut self, steps: &mut Vec<Step>) -> Option<()> {
        self.peek();
        let start = self.at;
        let descends = self.eat("..");
        if !descends {
            self.expect(start, Expected::DESCENT);
        }
        let bare = if descends || self.eat(".") { self.bare_step() } else { None };
        let Some(step) = bare.or_else(|| self.brackets()) else {
            self.at = start;
            return None;
        };
        if descends {
            steps.push(Step::Descendants);
        }
        steps.push(step);
        Some(())
    }

    #[inline]
    fn bare_step(&mut self) -> Option<Step> {
        if self.eat("*") {
            return Some(Step::Wildcard);
        }
        let start = self.at;
        if self.skip(|byte| IS_IN_NAME[usize::from(byte)]) == 0 {
            self.expect(start, Expected::NAME | Expected::WILDCARD);
            return None;
        }
        Some(Step::Name(start..self.at))
    }

    fn brackets(&mut self) -> Option<Step> {
        self.eat("[").then_some(())?;
        let step = (self.slice())
            .or_else(|| self.list(Self::integer, Step::Index, Step::Indexes))
            .or_else(|| {
                self.attempt(Expected::STRINGS, |it| it.list(Self::string, Step::Name, Step::Names))
            })
            .or_else(|| {
                self.attempt(Expected::WILDCARD, |it| it.eat("*").then_some(Step::Wildcard))
            })
            .or_else(|| Some(Step::Filter(self.eat("?").then(|| self.filter())??.into())))?;
        self.eat("]").then_some(step)
    }

    fn slice(&mut self) -> Option<Step> {
        self.attempt(Expected::SLICE, |parser| {
            let start = parser.integer().unwrap_or(0);
            parser.eat(":").then_some(())?;
            let end = parser.integer().unwrap_or(i64::MAX);
            let positive =
                |it: &mut Self| usize::try_from(it.integer()?).ok().filter(|&step| step > 0);
            let step = parser.eat(":").then(|| parser.attempt(Expected::STEP, positive));
            Some(Step::Slice { start, end, step: step.flatten().unwrap_or(1) })
        })
    }

    /// One or more items, with commas between them.
    #[inline]
    fn list<T>(
        &mut self,
        item: impl Fn(&mut Self) -> Option<T>,
        one: fn(T) -> Step,
        many: fn(Box<[T]>) -> Step,
    ) -> Option<Step> {
        let first = item(self)?;
        if self.peek() != Some(b',') {
            return Some(one(first));
        }
        let mut items = vec![first];
        let mut end = self.at;
        while let Some(next) = self.eat(",").then(|| item(self)).flatten() {
            items.push(next);
            end = self.at;
        }
        self.at = end;
        Some(many(items.into()))
    }

    /// One that is out of range stands for the nearest that is not.
    #[inline]
    fn integer(&mut self) -> Option<i64> {
        self.attempt(Expected::NUMBER, |parser| {
            let sign = if parser.eat("-") { -1 } else { 1 };
            let digits = parser.digits()?;
            Some(parser.text[digits].iter().fold(0_i64, |number, digit| {
                number.saturating_mul(10).saturating_add(sign * i64::from(digit - b'0'))
            }))
        })
    }

    /// A lone zero, or digits that begin with another.
    #[inline]
    fn digits(&mut self) -> Option<Span> {
        let start = self.at;
        match self.rest().first()? {
            b'0' => self.at += 1,
            b'1'..=b'9' => drop(self.skip(|byte| byte.is_ascii_digit())),
            _ => return None,
        }
        Some(start..self.at)
    }

    fn number(&mut self) -> Option<Number> {
        let start = self.at;
        self.eat("-");
        self.digits()?;
        if let [b'.', b'0'..=b'9', ..] = self.rest() {
            self.at += 1;
            self.skip(|byte| byte.is_ascii_digit());
        }
        crate::text::number_of(&self.text[start..self.at])
    }

    /// Only a backslash and the string's own quote can be escaped.
    fn string(&mut self) -> Option<Span> {
        let quote = self.peek().filter(|byte| matches!(byte, b'"' | b'\''))?;
        let (start, mut has_escapes) = (self.at + 1, false);
        let mut end = start;
        loop {
            end += memchr::memchr2(quote, b'\\', &self.text[end..self.len])?;
            match self.text[end..self.len] {
                [b'\\', escaped, ..] if escaped == quote || escaped == b'\\' => {
                    (end, has_escapes) = (end + 2, true)
                }
                [b'\\', ..] => return None,
                _ => break,
            }
        }
        self.at = end + 1;
        Some(if has_escapes { self.unescape(start..end) } else { start..end })
    }

    fn unescape(&mut self, mut source: Span) -> Span {
        let start = self.text.len();
        while let Some(at) = source.next() {
            let at = if self.text[at] == b'\\' { source.next().unwrap_or(at) } else { at };
            self.text.push(self.text[at]);
        }
        start..self.text.len()
    }

    fn filter(&mut self) -> Option<Filter> {
        if self.depth == MAX_FILTER_DEPTH {
            self.is_too_deep = true;
            return None;
        }
        self.depth += 1;
        let filter = self.alternatives();
        self.depth -= 1;
        filter
    }

    fn alternatives(&mut self) -> Option<Filter> {
        let (mut any, mut all) = (Vec::new(), Vec::new());
        loop {
            all.push(self.attempt(Expected::CONDITION, Self::condition)?);
            if self.eat("&&") {
                continue;
            }
            any.push(Filter::of_parts(std::mem::take(&mut all), Filter::All));
            if !self.eat("||") {
                self.expect(self.at, Expected::CONNECTIVE);
                return Some(Filter::of_parts(any, Filter::Any));
            }
        }
    }

    fn condition(&mut self) -> Option<Filter> {
        if self.eat("(") {
            return self.filter().filter(|_| self.eat(")"));
        }
        let left = self.operand()?;
        if self.eat("=~") {
            return Some(Filter::Matches(left, Pattern::new(self.operand()?)));
        }
        if let Some(&(_, comparison)) = Comparison::TOKENS.iter().find(|(token, _)| self.eat(token))
        {
            return Some(Filter::Compare(left, comparison, self.operand()?));
        }
        self.expect(self.at, Expected::COMPARISON);
        Some(Filter::Exists(left))
    }

    fn operand(&mut self) -> Option<Operand> {
        const KEYWORDS: [(&str, u8); 3] = [
            ("true", packed::boolean(true)),
            ("false", packed::boolean(false)),
            ("null", packed::NULL),
        ];
        self.attempt(Expected::OPERAND, |parser| match parser.peek()? {
            origin @ (b'@' | b'$') => {
                parser.at += 1;
                let mut steps = Vec::new();
                parser.steps(&mut steps);
                Some(Operand::Path(
                    if origin == b'@' { Origin::Current } else { Origin::Root },
                    steps,
                ))
            }
            b'"' | b'\'' => parser.string().map(|text| Operand::string(&parser.text[text])),
            b'-' | b'0'..=b'9' => parser.number().map(Operand::Number),
            _ => KEYWORDS
                .iter()
                .find(|(word, _)| parser.eat(word))
                .map(|&(_, tag)| Operand::keyword(tag)),
        })
    }
}
