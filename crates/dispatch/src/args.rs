//! The cursor that a handler reads its arguments through.

use std::ops::{Deref, RangeInclusive};

use ruddle_datatypes::number::{parse_double, parse_integer};

use crate::error::{Error, Outcome};

/// The arguments that a handler has not read yet. Their number already fits the command's arity,
/// so one that is missing belongs to an option, and is a syntax error.
#[derive(Clone, Copy)]
pub struct Args<'a> {
    command: &'static str,
    request: &'a [&'a [u8]],
    rest: &'a [&'a [u8]],
}

impl<'a> Args<'a> {
    /// Starts after the first `name_words` of `request`.
    #[inline]
    pub fn new(command: &'static str, request: &'a [&'a [u8]], name_words: usize) -> Self {
        Self { command, request, rest: &request[name_words..] }
    }

    /// The command's declared name.
    #[inline]
    pub fn command(&self) -> &'static str {
        self.command
    }

    /// The whole request, name included.
    #[inline]
    pub fn request(&self) -> &'a [&'a [u8]] {
        self.request
    }

    /// The error for a request with too few or too many arguments.
    pub fn wrong_arity(&self) -> Error {
        Error::WrongArity(self.command)
    }

    /// The error for a subcommand whose arguments make no sense together.
    pub fn wrong_subcommand_use(&self) -> Error {
        let container = self.command.split('|').next().unwrap_or_default().to_uppercase();
        Error::WrongSubcommandUse(
            self.request.get(1).copied().unwrap_or_default().to_vec(),
            container,
        )
    }

    /// The number of unread arguments.
    #[inline]
    pub fn len(&self) -> usize {
        self.rest.len()
    }

    /// Whether all are read.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.rest.is_empty()
    }

    /// All that is unread, without reading it.
    #[inline]
    pub fn rest(&self) -> &'a [&'a [u8]] {
        self.rest
    }

    /// All that is unread, two by two. An odd number is the wrong arity.
    #[inline]
    pub fn pairs(&self) -> Result<&'a [[&'a [u8]; 2]], Error> {
        match self.rest.as_chunks() {
            (pairs, []) => Ok(pairs),
            _ => Err(self.wrong_arity()),
        }
    }

    /// The next argument, if there is one.
    #[inline]
    pub fn optional(&mut self) -> Option<&'a [u8]> {
        self.rest.split_off_first().copied()
    }

    /// The next argument.
    #[inline]
    pub fn bytes(&mut self) -> Result<&'a [u8], Error> {
        match self.optional() {
            Some(bytes) => Ok(bytes),
            None => Err(Error::Syntax),
        }
    }

    /// The next argument, which names a key.
    #[inline]
    pub fn key(&mut self) -> Result<&'a [u8], Error> {
        self.bytes()
    }

    /// The next `count` arguments.
    #[inline]
    pub fn take(&mut self, count: usize) -> Result<&'a [&'a [u8]], Error> {
        self.rest.split_off(..count).ok_or(Error::Syntax)
    }

    /// The next argument, as an integer.
    #[inline]
    pub fn integer(&mut self) -> Result<i64, Error> {
        integer(self.bytes()?)
    }

    /// An integer within `range`, with Redis's general errors.
    pub fn integer_in(&mut self, range: RangeInclusive<i64>) -> Result<i64, Error> {
        let number = self.integer()?;
        if range.contains(&number) {
            Ok(number)
        } else {
            Err(Error::NotBetween(*range.start(), *range.end()))
        }
    }

    /// An integer within `range`, with one `error` for anything else.
    pub fn integer_or(&mut self, range: RangeInclusive<i64>, error: Error) -> Result<i64, Error> {
        parse_integer(self.bytes()?).filter(|number| range.contains(number)).ok_or(error)
    }

    /// A count of zero or more, as LPOP and SPOP take.
    pub fn count(&mut self) -> Result<usize, Error> {
        self.integer_or(0..=i64::MAX, Error::NotPositive).map(|count| count as usize)
    }

    /// The next argument, as a double.
    #[inline]
    pub fn double(&mut self) -> Result<f64, Error> {
        parse_double(self.bytes()?).ok_or(Error::NotFloat)
    }

    /// Reads the next argument only if it is `keyword`, in any case.
    #[inline]
    pub fn flag(&mut self, keyword: &str) -> bool {
        self.rest.first().is_some_and(|next| next.eq_ignore_ascii_case(keyword.as_bytes()))
            && self.optional().is_some()
    }

    /// The next argument in capitals, to match on: `while let Some(option) = args.option() { match &*option {`.
    #[inline]
    pub fn option(&mut self) -> Option<Keyword<'a>> {
        self.optional().map(Keyword::new)
    }

    /// As [`option`](Self::option), where one must follow.
    #[inline]
    pub fn keyword(&mut self) -> Result<Keyword<'a>, Error> {
        self.bytes().map(Keyword::new)
    }

    /// A syntax error if anything is unread.
    #[inline]
    pub fn finish(&self) -> Outcome {
        if self.is_empty() { Ok(()) } else { Err(Error::Syntax) }
    }
}

/// Reads an argument that was set aside.
#[inline]
pub fn integer(text: &[u8]) -> Result<i64, Error> {
    match parse_integer(text) {
        Some(number) => Ok(number),
        None => Err(Error::NotInteger),
    }
}

const LONGEST_KEYWORD: usize = 32;

/// An argument in capitals, as a slice of bytes to match against `b"NX"`. One that is too long to be a
/// keyword matches nothing.
pub struct Keyword<'a> {
    capitals: [u8; LONGEST_KEYWORD],
    /// The argument as it was sent.
    pub sent: &'a [u8],
}

impl<'a> Keyword<'a> {
    /// Puts an argument in capitals.
    #[inline]
    pub fn new(sent: &'a [u8]) -> Self {
        let mut capitals = [0; LONGEST_KEYWORD];
        capitals
            .iter_mut()
            .zip(sent)
            .for_each(|(capital, byte)| *capital = byte.to_ascii_uppercase());
        Self { capitals, sent }
    }
}

impl Deref for Keyword<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.capitals.get(..self.sent.len()).unwrap_or_default()
    }
}
