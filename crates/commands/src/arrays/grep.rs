//! ARGREP: finding the elements of an array by their contents.

use std::rc::Rc;

use memchr::memmem::Finder;
use regex::bytes::Regex;
use ruddle_datatypes::array::Value;
use ruddle_datatypes::{Array, glob};
use ruddle_dispatch::prelude::*;

use super::posix_regex::{self, Case};
use super::{Listing, Span, parse_index, parse_limit, reply_elements};

const MAX_PREDICATES: usize = 250;
const MAX_REGEX_BYTES: usize = 2048;

command! {
    name: "argrep", arity: -6, flags: [READONLY], acl: [ARRAY], keys: [at(1, RO | ACCESS)],
    syntax: "key start end EXACT string|MATCH string|GLOB pattern|RE pattern [...] [AND|OR] [LIMIT limit] [WITHVALUES] [NOCASE]",
    summary: "Finds the indexes in a range whose values equal or contain a string, or match a pattern.",
    run: argrep,
}

fn argrep(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, start, end) =
        (args.key()?, Bound::parse(args.bytes()?)?, Bound::parse(args.bytes()?)?);
    let query = Query::parse(args)?;
    let predicates = query.compile()?;
    let Some(array) = cx.db.read::<Array>(key)? else {
        cx.reply.array(0);
        return Ok(());
    };
    let (span, mut folded) = (Span::between(start.index(array), end.index(array)), Vec::new());
    let form = (query.listing, query.limit);
    if let [Predicate::Equals(wanted)] = predicates[..] {
        reply_elements(cx.reply, array, &span, form, |value| value == wanted);
        return Ok(());
    }
    reply_elements(cx.reply, array, &span, form, |value| {
        let mut holds = |predicate: &Predicate| predicate.holds(value, &mut folded);
        match query.combination {
            Combination::Any => predicates.iter().any(&mut holds),
            Combination::All => predicates.iter().all(&mut holds),
        }
    });
    Ok(())
}

enum Bound {
    Index(u64),
    Last,
}

impl Bound {
    fn parse(text: &[u8]) -> Result<Self, Error> {
        Ok(match text {
            b"-" => Self::Index(0),
            b"+" => Self::Last,
            _ => Self::Index(parse_index(text)?),
        })
    }

    fn index(self, array: &Array) -> u64 {
        match self {
            Self::Index(index) => index,
            Self::Last => array.len().saturating_sub(1),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Test {
    Exact,
    Contains,
    Glob,
    Regex,
}

enum Combination {
    Any,
    All,
}

struct Query<'a> {
    tests: Vec<(Test, &'a [u8])>,
    combination: Combination,
    case: Case,
    listing: Listing,
    limit: usize,
}

impl<'a> Query<'a> {
    fn parse(mut args: Args<'a>) -> Result<Self, Error> {
        let mut query = Self {
            tests: Vec::new(),
            combination: Combination::Any,
            case: Case::Sensitive,
            listing: Listing::Indexes,
            limit: usize::MAX,
        };
        while let Some(option) = args.option() {
            match &*option {
                b"EXACT" => query.add(Test::Exact, args.bytes()?)?,
                b"MATCH" => query.add(Test::Contains, args.bytes()?)?,
                b"GLOB" => query.add(Test::Glob, args.bytes()?)?,
                b"RE" => query.add(Test::Regex, args.bytes()?)?,
                b"AND" => query.combination = Combination::All,
                b"OR" => query.combination = Combination::Any,
                b"LIMIT" => query.limit = parse_limit(&mut args)?,
                b"WITHVALUES" => query.listing = Listing::Pairs,
                b"NOCASE" => query.case = Case::Ignored,
                _ => return Err(Error::Syntax),
            }
        }
        if query.tests.is_empty() { Err(Error::Syntax) } else { Ok(query) }
    }

    fn add(&mut self, test: Test, pattern: &'a [u8]) -> Outcome {
        if self.tests.len() == MAX_PREDICATES {
            return Err(Error::TooManyPredicates(MAX_PREDICATES));
        }
        if test == Test::Regex && pattern.len() > MAX_REGEX_BYTES {
            return Err(Error::RegexTooLong(MAX_REGEX_BYTES));
        }
        self.tests.push((test, pattern));
        Ok(())
    }

    fn compile(&self) -> Result<Vec<Predicate<'a>>, Error> {
        let regexes = self.tests.iter().filter(|(test, _)| *test == Test::Regex).count();
        let compile = |&(test, pattern): &(Test, &'a [u8])| {
            let test = match test {
                Test::Regex if posix_regex::is_literal(pattern) => Test::Contains,
                _ => test,
            };
            Ok(match (test, self.case) {
                (Test::Exact, Case::Sensitive) => Predicate::Equals(pattern.into()),
                (Test::Exact, Case::Ignored) => Predicate::EqualsIgnoringCase(pattern),
                (Test::Contains, Case::Sensitive) => {
                    Predicate::Contains(Finder::new(pattern).into())
                }
                (Test::Contains, Case::Ignored) => {
                    let finder = Finder::new(&pattern.to_ascii_lowercase()).into_owned();
                    Predicate::ContainsIgnoringCase(finder.into())
                }
                (Test::Glob, Case::Sensitive) => {
                    Predicate::Glob(glob::Pattern::new(pattern).into())
                }
                (Test::Glob, Case::Ignored) => Predicate::GlobIgnoringCase(pattern),
                (Test::Regex, case) => {
                    Predicate::Regex(posix_regex::compile(pattern, case, regexes)?)
                }
            })
        };
        self.tests.iter().map(compile).collect()
    }
}

enum Predicate<'a> {
    Equals(Value<'a>),
    EqualsIgnoringCase(&'a [u8]),
    Contains(Box<Finder<'a>>),
    /// The string is in lower case.
    ContainsIgnoringCase(Box<Finder<'a>>),
    Glob(Box<glob::Pattern<'a>>),
    GlobIgnoringCase(&'a [u8]),
    Regex(Rc<Regex>),
}

impl Predicate<'_> {
    /// `folded` is scratch space.
    #[inline]
    fn holds(&self, value: Value<'_>, folded: &mut Vec<u8>) -> bool {
        match self {
            Self::Equals(wanted) => value == *wanted,
            Self::EqualsIgnoringCase(wanted) => value.text().eq_ignore_ascii_case(wanted),
            Self::Contains(finder) => contains(&value.text(), finder),
            Self::ContainsIgnoringCase(finder) => {
                folded.clear();
                folded.extend(value.text().iter().map(u8::to_ascii_lowercase));
                contains(folded, finder)
            }
            Self::Glob(pattern) => pattern.matches(&value.text()),
            Self::GlobIgnoringCase(pattern) => glob::matches_ignoring_case(pattern, &value.text()),
            Self::Regex(regex) => regex.is_match(&value.text()),
        }
    }
}

/// The finder hashes every window of a text that is too short for its vectors. Comparing two bytes is less work.
#[inline]
fn contains(text: &[u8], finder: &Finder<'_>) -> bool {
    const SHORT_TEXT_BYTES: usize = 32;
    match finder.needle() {
        needle @ [first, .., last] if text.len() <= SHORT_TEXT_BYTES => text
            .windows(needle.len())
            .any(|part| part[0] == *first && part[needle.len() - 1] == *last && part == needle),
        _ => finder.find(text).is_some(),
    }
}
