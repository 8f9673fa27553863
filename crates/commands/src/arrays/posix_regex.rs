//! ARGREP's regular expressions: POSIX extended ones over bytes, with the escapes and flags that Redis
//! adds, translated for the `regex` crate, which matches in linear time.
//!
//! The dialects differ in small ways that would change a match in silence: in POSIX a backslash in
//! brackets is itself, `\A` is a letter, and `.` takes a newline. So no part of a pattern is passed on
//! as it stands. The reasons in errors are Redis's.

use std::cell::RefCell;
use std::fmt::Write;
use std::rc::Rc;

use regex::bytes::{Regex, RegexBuilder};
use ruddle_dispatch::Error;

const MAX_REPETITIONS: u32 = 255;
/// For all the automata of one request, and as much again for their caches of states.
const MAX_AUTOMATA_BYTES: usize = 8 << 20;
/// How many compiled expressions are remembered, and the same limit for each of those.
const REMEMBERED: usize = 16;
const MAX_REMEMBERED_BYTES: usize = MAX_AUTOMATA_BYTES / 32;

const CLASSES: [&str; 11] = [
    "alnum", "alpha", "cntrl", "digit", "graph", "lower", "print", "punct", "space", "upper",
    "xdigit",
];

const BAD_FLAGS: Error = Error::InvalidRegex("Invalid regexp");
const BAD_RANGE: Error = Error::InvalidRegex("Invalid character range");
const BAD_BOUNDS: Error = Error::InvalidRegex("Invalid contents of {}");
const UNCLOSED_BRACE: Error = Error::InvalidRegex("Missing '}'");

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Case {
    Sensitive,
    Ignored,
}

type Remembered = (Box<[u8]>, Case, Rc<Regex>);

thread_local! {
    /// The latest first. Compiling takes longer than searching a small array. An entry depends on
    /// nothing but its pattern, so servers that take turns on a thread may share it.
    static RECENT: RefCell<Vec<Remembered>> = const { RefCell::new(Vec::new()) };
}

/// Whether a pattern is valid, and matches wherever its own bytes are.
pub(super) fn is_literal(pattern: &[u8]) -> bool {
    !pattern.is_empty() && !pattern.iter().any(|byte| br"\.[(){|*+?^$".contains(byte))
}

/// Compiles one of a request's `count` patterns.
pub(super) fn compile(pattern: &[u8], case: Case, count: usize) -> Result<Rc<Regex>, Error> {
    if pattern.is_empty() {
        return Err(Error::EmptyRegex);
    }
    RECENT.with_borrow_mut(|recent| {
        if let Some(found) = recent.iter().position(|it| *it.0 == *pattern && it.1 == case) {
            recent[..=found].rotate_right(1);
            return Ok(Rc::clone(&recent[0].2));
        }
        let translated = Translator::translate(pattern)?;
        let build = |limit_bytes| {
            let mut builder = RegexBuilder::new(&translated);
            builder
                .unicode(false)
                .dot_matches_new_line(true)
                .case_insensitive(case == Case::Ignored);
            builder.size_limit(limit_bytes).dfa_size_limit(limit_bytes).build().map(Rc::new)
        };
        let share_bytes = MAX_AUTOMATA_BYTES / count;
        if let Ok(regex) = build(share_bytes.min(MAX_REMEMBERED_BYTES)) {
            recent.truncate(REMEMBERED - 1);
            recent.insert(0, (pattern.into(), case, Rc::clone(&regex)));
            return Ok(regex);
        }
        build(share_bytes).map_err(|_| Error::InvalidRegex("Out of memory"))
    })
}

struct Translator<'a> {
    rest: &'a [u8],
    out: String,
    /// Whether a repetition would have something to repeat.
    has_operand: bool,
    /// For each open group, the `flag_scopes` of what encloses it.
    open_groups: Vec<usize>,
    /// Flags such as `(?i)` make a group of all that follows them in the current one.
    flag_scopes: usize,
    groups: u8,
    highest_back_reference: Option<u8>,
}

impl Translator<'_> {
    fn translate(pattern: &[u8]) -> Result<String, Error> {
        let mut it = Translator {
            rest: pattern,
            out: String::new(),
            has_operand: false,
            open_groups: Vec::new(),
            flag_scopes: 0,
            groups: 0,
            highest_back_reference: None,
        };
        while let Some(byte) = it.next() {
            match byte {
                b'(' => it.group()?,
                b')' if let Some(outer_scopes) = it.open_groups.pop() => {
                    it.operand(&")".repeat(it.flag_scopes + 1));
                    it.flag_scopes = outer_scopes;
                }
                b'|' => it.operator("|"),
                b'*' => it.repeat(0, None)?,
                b'+' => it.repeat(1, None)?,
                b'?' => it.repeat(0, Some(1))?,
                b'{' => it.bounds()?,
                b'[' => it.brackets()?,
                b'\\' => it.escape()?,
                b'.' => it.operand("."),
                b'^' => it.operand("^"),
                b'$' => it.operand("$"),
                _ => it.literal(byte),
            }
        }
        match it.highest_back_reference {
            _ if !it.open_groups.is_empty() => Err(Error::InvalidRegex("Missing ')'")),
            Some(group) if group > it.groups => Err(Error::InvalidRegex("Invalid back reference")),
            Some(_) => Err(Error::RegexBackReference),
            None => Ok(it.out + &")".repeat(it.flag_scopes)),
        }
    }

    fn next(&mut self) -> Option<u8> {
        self.rest.split_off_first().copied()
    }

    fn eat(&mut self, prefix: &[u8]) -> bool {
        self.rest.strip_prefix(prefix).map(|rest| self.rest = rest).is_some()
    }

    /// Reads up to `max_digits` digits, if there is one.
    fn number(&mut self, radix: u32, max_digits: usize) -> Option<u32> {
        let digits =
            self.rest.iter().take(max_digits).map_while(|&it| char::from(it).to_digit(radix));
        self.rest = &self.rest[digits.clone().count()..];
        digits.reduce(|sum, digit| sum.saturating_mul(radix).saturating_add(digit))
    }

    fn operand(&mut self, text: &str) {
        self.out.push_str(text);
        self.has_operand = true;
    }

    fn operator(&mut self, text: &str) {
        self.out.push_str(text);
        self.has_operand = false;
    }

    fn literal(&mut self, byte: u8) {
        let _ = write!(self.out, r"\x{byte:02x}");
        self.has_operand = true;
    }

    fn open_group(&mut self) {
        self.open_groups.push(std::mem::take(&mut self.flag_scopes));
        self.operator("(?:");
    }

    /// After `(`: a group, flags for the rest of the enclosing one, or a comment.
    fn group(&mut self) -> Result<(), Error> {
        if !self.eat(b"?") {
            self.groups = self.groups.saturating_add(1);
            self.open_group();
            return Ok(());
        }
        let (mut flags, mut is_on) = (String::new(), true);
        loop {
            match self.next().ok_or(BAD_FLAGS)? {
                b'i' => flags += if is_on { "(?i)" } else { "(?-i)" },
                b'n' => flags += if is_on { "(?-s)" } else { "(?s)" },
                // These choose among matches, and only whether there is one counts.
                b'r' | b'U' => {}
                b'-' => is_on = false,
                b'#' => {
                    while self.next().ok_or(BAD_FLAGS)? != b')' {}
                    break;
                }
                b':' => {
                    self.open_group();
                    break;
                }
                b')' => {
                    self.flag_scopes += 1;
                    self.operator("(?:");
                    break;
                }
                _ => return Err(BAD_FLAGS),
            }
        }
        self.operator(&flags);
        Ok(())
    }

    fn repeat(&mut self, min: u32, max: Option<u32>) -> Result<(), Error> {
        // A `?` makes it lazy, which again only chooses among matches.
        if !self.eat(b"?") && matches!(self.rest, [b'*' | b'+', ..]) {
            return Err(Error::InvalidRegex("Invalid use of repetition operators"));
        }
        if self.has_operand {
            let max = max.map(|max| max.to_string()).unwrap_or_default();
            self.operand(&format!("{{{min},{max}}}"));
        }
        Ok(())
    }

    /// After `{`.
    fn bounds(&mut self) -> Result<(), Error> {
        let min = self.number(10, usize::MAX);
        let has_comma = self.eat(b",");
        let max = if has_comma { self.number(10, usize::MAX) } else { min };
        if max.is_some() && min > max {
            return Err(BAD_BOUNDS);
        }
        if min.max(max) > Some(MAX_REPETITIONS) {
            return Err(Error::InvalidRegex("Maximum repetition in {} larger than 255"));
        }
        if self.next().ok_or(UNCLOSED_BRACE)? != b'}' || min.is_none() && !has_comma {
            return Err(BAD_BOUNDS);
        }
        self.repeat(min.unwrap_or(0), max)
    }

    /// After `[`.
    fn brackets(&mut self) -> Result<(), Error> {
        let opening = if self.eat(b"^") { "[^" } else { "[" };
        self.operator(opening);
        loop {
            // Until the class has an item, `]` and `-` are themselves.
            let is_first = !self.has_operand;
            self.rest = match self.rest {
                [] => return Err(Error::InvalidRegex("Missing ']'")),
                [b']', rest @ ..] if !is_first => {
                    self.rest = rest;
                    self.operand("]");
                    return Ok(());
                }
                [from, b'-', to, rest @ ..] if *to != b']' => {
                    if from > to {
                        return Err(BAD_RANGE);
                    }
                    self.literal(*from);
                    self.operator("-");
                    self.literal(*to);
                    rest
                }
                [b'[', b'.' | b'=', ..] => {
                    return Err(Error::InvalidRegex("Unknown collating element"));
                }
                [b'[', b':', rest @ ..] => {
                    let follows = |name: &'static str| {
                        Some((name, rest.strip_prefix(name.as_bytes())?.strip_prefix(b":]")?))
                    };
                    let class = CLASSES.into_iter().find_map(follows);
                    let (name, rest) =
                        class.ok_or(Error::InvalidRegex("Unknown character class name"))?;
                    self.operand(&format!("[:{name}:]"));
                    rest
                }
                [b'-', next, ..] if !is_first && *next != b']' => return Err(BAD_RANGE),
                [byte, rest @ ..] => {
                    self.literal(*byte);
                    rest
                }
            };
        }
    }

    /// After `\`.
    fn escape(&mut self) -> Result<(), Error> {
        match self.next().ok_or(Error::InvalidRegex("Trailing backslash"))? {
            class @ (b'd' | b'D' | b's' | b'S' | b'w' | b'W' | b'b' | b'B' | b'<' | b'>') => {
                self.operand(&format!(r"(?:\{})", char::from(class)));
            }
            b'a' => self.literal(0x07),
            b'e' => self.literal(0x1b),
            b'f' => self.literal(0x0c),
            b'n' => self.literal(b'\n'),
            b'r' => self.literal(b'\r'),
            b't' => self.literal(b'\t'),
            b'x' => {
                let is_braced = self.eat(b"{");
                let code = self.number(16, if is_braced { usize::MAX } else { 2 }).unwrap_or(0);
                if is_braced && !self.eat(b"}") {
                    return Err(UNCLOSED_BRACE);
                }
                match u8::try_from(code) {
                    Ok(byte) => self.literal(byte),
                    Err(_) => self.operand(r"[^\x00-\xff]"),
                }
            }
            b'Q' => {
                while !self.eat(br"\E")
                    && let Some(byte) = self.next()
                {
                    self.literal(byte);
                }
                self.has_operand = false;
            }
            digit @ b'0'..=b'9' => {
                self.highest_back_reference = self.highest_back_reference.max(Some(digit - b'0'));
            }
            byte => self.literal(byte),
        }
        Ok(())
    }
}
