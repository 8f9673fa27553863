//! Matches one of Lua's patterns at one place in a subject, by backtracking.
//!
//! As in Lua, a pattern is read while it is matched, so a fault in it shows only if it is reached.

use crate::lua::{Lua, Raised};

const MAX_CAPTURES: usize = 32;

/// Steps between two polls of the host. A step is about one comparison of bytes.
const POLL_STEPS: usize = 100_000;

/// Where a match ends, if there is one.
type Found = Result<Option<usize>, Raised>;

#[derive(Clone, Copy)]
pub(super) enum Capture<'s> {
    /// Its `)` has not been reached.
    Open(usize),
    /// From `()`.
    Position(usize),
    Text(&'s [u8]),
}

/// What matches one byte.
#[derive(Clone, Copy)]
enum Single<'p> {
    Any,
    Byte(u8),
    /// What follows a `%`.
    Class(u8),
    /// What stands between `[` and `]`, and the `]`.
    Set(&'p [u8]),
}

pub(super) struct Matcher<'s> {
    lua: Lua<'s>,
    pub(super) subject: &'s [u8],
    captures: [Capture<'s>; MAX_CAPTURES],
    count: usize,
    unpolled_steps: usize,
}

impl<'s> Matcher<'s> {
    pub(super) fn new(lua: Lua<'s>, subject: &'s [u8]) -> Self {
        let captures = [Capture::Open(0); MAX_CAPTURES];
        Self { lua, subject, captures, count: 0, unpolled_steps: 0 }
    }

    /// Where the match of `pattern` that starts at `at` ends.
    pub(super) fn match_at(&mut self, at: usize, pattern: &[u8]) -> Found {
        self.count = 0;
        self.rest(at, pattern)
    }

    /// Those of the last match.
    pub(super) fn captures(&self) -> &[Capture<'s>] {
        &self.captures[..self.count]
    }

    /// Counts work, so that the host can stop a search that backtracks without end.
    #[inline]
    pub(super) fn spend(&mut self, steps: usize) -> Result<(), Raised> {
        self.unpolled_steps += steps;
        if self.unpolled_steps < POLL_STEPS {
            return Ok(());
        }
        self.unpolled_steps = 0;
        self.lua.poll()
    }

    fn rest(&mut self, mut at: usize, mut pattern: &[u8]) -> Found {
        if !self.lua.has_native_stack() {
            return Err(self.lua.error("pattern too complex"));
        }
        loop {
            let (end, after) = match pattern {
                [] => return Ok(Some(at)),
                [b'$'] => return Ok((at == self.subject.len()).then_some(at)),
                [b'(', b')', after @ ..] => return self.open(Capture::Position(at), at, after),
                [b'(', after @ ..] => return self.open(Capture::Open(at), at, after),
                [b')', after @ ..] => return self.close(at, after),
                [b'%', b'b', open, close, after @ ..] => (self.balanced(at, *open, *close)?, after),
                [b'%', b'b', ..] => return Err(self.lua.error("unbalanced pattern")),
                [b'%', b'f', set @ ..] => self.frontier(at, set)?,
                [b'%', digit @ b'0'..=b'9', after @ ..] => (self.repeated(at, *digit)?, after),
                _ => {
                    let (single, after) = self.single(pattern)?;
                    match after {
                        [b'?', after @ ..] => return self.longest(at, single, (0, 1), after),
                        [b'*', after @ ..] => return self.longest(at, single, (0, !0), after),
                        [b'+', after @ ..] => return self.longest(at, single, (1, !0), after),
                        [b'-', after @ ..] => return self.shortest(at, single, after),
                        _ => (self.accepts(at, single)?.then_some(at + 1), after),
                    }
                }
            };
            let Some(end) = end else { return Ok(None) };
            (at, pattern) = (end, after);
        }
    }

    /// Splits off the first item of a pattern that is not empty.
    #[inline]
    fn single<'p>(&self, pattern: &'p [u8]) -> Result<(Single<'p>, &'p [u8]), Raised> {
        match pattern {
            [b'.', after @ ..] => Ok((Single::Any, after)),
            [b'%', class, after @ ..] => Ok((Single::Class(*class), after)),
            [b'%'] | [] => Err(self.lua.error("malformed pattern (ends with '%')")),
            [b'[', body @ ..] => {
                // The first member may be a `]`.
                let mut len = usize::from(body.starts_with(b"^"));
                loop {
                    len += if body.get(len) == Some(&b'%') { 2 } else { 1 };
                    match body.get(len) {
                        Some(b']') => return Ok((Single::Set(&body[..=len]), &body[len + 1..])),
                        Some(_) => {}
                        None => return Err(self.lua.error("malformed pattern (missing ']')")),
                    }
                }
            }
            [byte, after @ ..] => Ok((Single::Byte(*byte), after)),
        }
    }

    #[inline]
    fn accepts(&mut self, at: usize, single: Single) -> Result<bool, Raised> {
        self.spend(if let Single::Set(members) = single { members.len() } else { 1 })?;
        Ok(self.subject.get(at).is_some_and(|&byte| single.contains(byte)))
    }

    fn longest(
        &mut self,
        at: usize,
        single: Single,
        (fewest, most): (usize, usize),
        after: &[u8],
    ) -> Found {
        let mut count = 0;
        while count < most && self.accepts(at + count, single)? {
            count += 1;
        }
        for count in (fewest..count + 1).rev() {
            if let found @ Some(_) = self.rest(at + count, after)? {
                return Ok(found);
            }
        }
        Ok(None)
    }

    fn shortest(&mut self, mut at: usize, single: Single, after: &[u8]) -> Found {
        loop {
            let found = self.rest(at, after)?;
            if found.is_some() || !self.accepts(at, single)? {
                return Ok(found);
            }
            at += 1;
        }
    }

    fn open(&mut self, capture: Capture<'s>, at: usize, after: &[u8]) -> Found {
        let lua = self.lua;
        *self.captures.get_mut(self.count).ok_or_else(|| lua.error("too many captures"))? = capture;
        self.count += 1;
        let found = self.rest(at, after)?;
        self.count -= usize::from(found.is_none());
        Ok(found)
    }

    fn close(&mut self, at: usize, after: &[u8]) -> Found {
        let innermost = self.captures().iter().enumerate().rev().find_map(|(index, capture)| {
            if let Capture::Open(start) = capture { Some((index, *start)) } else { None }
        });
        let (index, start) = innermost.ok_or_else(|| self.lua.error("invalid pattern capture"))?;
        self.captures[index] = Capture::Text(&self.subject[start..at]);
        let found = self.rest(at, after)?;
        if found.is_none() {
            self.captures[index] = Capture::Open(start);
        }
        Ok(found)
    }

    /// `%bxy`
    fn balanced(&mut self, at: usize, open: u8, close: u8) -> Found {
        let Some(inside) = self.subject[at..].strip_prefix(&[open]) else { return Ok(None) };
        let mut depth = 1_isize;
        let len = inside.iter().position(|&byte| {
            depth += if byte == close { -1 } else { isize::from(byte == open) };
            depth == 0
        });
        self.spend(len.unwrap_or(inside.len()) + 1)?;
        Ok(len.map(|len| at + len + 2))
    }

    /// `%f[set]`. Zero bytes stand before and after the subject.
    fn frontier<'p>(
        &mut self,
        at: usize,
        pattern: &'p [u8],
    ) -> Result<(Option<usize>, &'p [u8]), Raised> {
        if !pattern.starts_with(b"[") {
            return Err(self.lua.error("missing '[' after '%f' in pattern"));
        }
        let (set, after) = self.single(pattern)?;
        self.spend(pattern.len() - after.len())?;
        let is_inside = |at| set.contains(self.subject.get(at).copied().unwrap_or(0));
        Ok(((!is_inside(at.wrapping_sub(1)) && is_inside(at)).then_some(at), after))
    }

    /// `%1` to `%9`
    fn repeated(&mut self, at: usize, digit: u8) -> Found {
        match self.captures().get(usize::from(digit.wrapping_sub(b'1'))).copied() {
            None | Some(Capture::Open(_)) => Err(self.lua.error("invalid capture index")),
            Some(Capture::Position(_)) => Ok(None),
            Some(Capture::Text(text)) => {
                self.spend(text.len() + 1)?;
                Ok(self.subject[at..].starts_with(text).then_some(at + text.len()))
            }
        }
    }
}

impl Single<'_> {
    #[inline]
    fn contains(self, byte: u8) -> bool {
        match self {
            Self::Any => true,
            Self::Byte(expected) => byte == expected,
            Self::Class(class) => class_contains(class, byte),
            Self::Set([b'^', members @ ..]) => !set_contains(members, byte),
            Self::Set(members) => set_contains(members, byte),
        }
    }
}

/// `members` ends in the closing `]`, which only a stray `%` before it makes a member.
fn set_contains(mut members: &[u8], byte: u8) -> bool {
    loop {
        let (is_inside, len) = match *members {
            [] | [_] => return false,
            [b'%', class, ..] => (class_contains(class, byte), 2),
            [first, b'-', last, _, ..] => ((first..=last).contains(&byte), 3),
            [member, ..] => (member == byte, 1),
        };
        if is_inside {
            return true;
        }
        members = &members[len..];
    }
}

/// The classes are those of the C locale.
#[inline]
fn class_contains(class: u8, byte: u8) -> bool {
    let is_inside = match class.to_ascii_lowercase() {
        b'a' => byte.is_ascii_alphabetic(),
        b'c' => byte.is_ascii_control(),
        b'd' => byte.is_ascii_digit(),
        b'l' => byte.is_ascii_lowercase(),
        b'p' => byte.is_ascii_punctuation(),
        b's' => matches!(byte, b' ' | b'\t'..=b'\r'),
        b'u' => byte.is_ascii_uppercase(),
        b'w' => byte.is_ascii_alphanumeric(),
        b'x' => byte.is_ascii_hexdigit(),
        b'z' => byte == 0,
        _ => return class == byte,
    };
    is_inside != class.is_ascii_uppercase()
}
