//! The little language in which rules describe arguments; `rules/common.txt` is its manual.

use std::collections::{BTreeSet, HashMap};
use std::iter::Peekable;
use std::ops::RangeInclusive;
use std::rc::Rc;
use std::vec;

use anyhow::{Context, Result, bail, ensure};
use fastrand::Rng;
use ruddle_harness::Request;

/// Repetitions that end up just under, at and just over the default encoding limits.
const LARGE_COUNTS: [usize; 10] = [20, 99, 101, 126, 128, 129, 300, 510, 512, 513];

pub(super) type Definitions = HashMap<String, Rc<Pattern>>;

pub(super) enum Pattern {
    Literal(Vec<u8>),
    Integer(RangeInclusive<i64>),
    Real { low: f64, high: f64 },
    Binary { lengths: RangeInclusive<i64> },
    Letters { lengths: RangeInclusive<i64> },
    Serial,
    Recent,
    Key,
    Named(Rc<Pattern>),
    Sequence(Vec<Pattern>),
    Choice(Vec<(u32, Pattern)>),
    AnyOrder(Vec<Pattern>),
    Optional(Box<Pattern>),
    Repeat(Repeat, Box<Pattern>),
    Joined(Box<Pattern>, Box<Pattern>),
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Repeat {
    Few,
    Counted,
    Many,
}

/// What patterns draw on.
pub(super) struct Source {
    pub(super) rng: Rng,
    pub(super) serial: i64,
    /// The first argument of the rule's first request.
    pub(super) key: Vec<u8>,
}

impl Pattern {
    pub(super) fn parse(text: &str, definitions: &Definitions) -> Result<Self> {
        Parser { tokens: tokens(text)?.into_iter().peekable(), definitions }.choice(None)
    }

    pub(super) fn generate(&self, source: &mut Source, argv: &mut Vec<Vec<u8>>) {
        let rng = &mut source.rng;
        match self {
            Self::Literal(argument) => argv.push(argument.clone()),
            Self::Integer(range) => argv.push(rng.i64(range.clone()).to_string().into()),
            Self::Real { low, high } => {
                let decimals = [1, 2, 3, 6, 15][rng.usize(..5)];
                argv.push(format!("{:.decimals$}", low + rng.f64() * (high - low)).into());
            }
            Self::Binary { lengths } => {
                argv.push((0..rng.i64(lengths.clone())).map(|_| rng.u8(..)).collect());
            }
            Self::Letters { lengths } => {
                argv.push(vec![rng.u8(b'a'..=b'c'); rng.i64(lengths.clone()) as usize]);
            }
            Self::Serial => {
                source.serial += 1;
                argv.push(source.serial.to_string().into());
            }
            Self::Recent => argv.push((source.serial - rng.i64(-1..12)).max(0).to_string().into()),
            Self::Key => argv.push(source.key.clone()),
            Self::Named(pattern) => pattern.generate(source, argv),
            Self::Sequence(parts) => parts.iter().for_each(|part| part.generate(source, argv)),
            Self::Choice(options) => weighted(rng, options).generate(source, argv),
            Self::AnyOrder(parts) => {
                let mut parts: Vec<_> = parts.iter().collect();
                rng.shuffle(&mut parts);
                parts.into_iter().for_each(|part| part.generate(source, argv));
            }
            Self::Optional(part) => {
                if rng.u8(..5) < 2 {
                    part.generate(source, argv);
                }
            }
            Self::Repeat(kind, part) => {
                let count = match kind {
                    Repeat::Many => LARGE_COUNTS[rng.usize(..LARGE_COUNTS.len())],
                    _ => [1, 1, 1, 2, 2, 3, 3, 6][rng.usize(..8)],
                };
                if *kind == Repeat::Counted {
                    let stated = if rng.u8(..25) == 0 { rng.usize(..count + 2) } else { count };
                    argv.push(stated.to_string().into());
                }
                (0..count).for_each(|_| part.generate(source, argv));
            }
            Self::Joined(left, right) => {
                let mut pieces = Vec::new();
                left.generate(source, &mut pieces);
                right.generate(source, &mut pieces);
                argv.push(pieces.concat());
            }
        }
    }

    /// Adds each literal that can be a whole argument, in upper case.
    pub(super) fn add_literals(&self, literals: &mut BTreeSet<String>) {
        match self {
            Self::Literal(word) => {
                _ = literals.insert(String::from_utf8_lossy(word).to_uppercase())
            }
            Self::Named(part) => part.add_literals(literals),
            Self::Optional(part) | Self::Repeat(_, part) => part.add_literals(literals),
            Self::Sequence(parts) | Self::AnyOrder(parts) => {
                parts.iter().for_each(|part| part.add_literals(literals));
            }
            Self::Choice(parts) => parts.iter().for_each(|(_, part)| part.add_literals(literals)),
            _ => {}
        }
    }
}

/// Picks from a list that is not empty.
pub(super) fn weighted<'a, T>(rng: &mut Rng, options: &'a [(u32, T)]) -> &'a T {
    let mut point = rng.u32(..options.iter().map(|(weight, _)| weight).sum::<u32>());
    for (weight, option) in options {
        match point.checked_sub(*weight) {
            Some(rest) => point = rest,
            None => return option,
        }
    }
    unreachable!("the point is below the sum of the weights")
}

fn tokens(text: &str) -> Result<Vec<&str>> {
    let mut tokens = Vec::new();
    let mut rest = text.trim_start();
    while let Some(first) = rest.chars().next() {
        let length = match first {
            '"' => rest[1..].find('"').context("a quote is never closed")? + 2,
            '#' | '+' | '*' if rest[1..].starts_with('{') => 2,
            '[' | ']' | '(' | ')' | '{' | '}' | '|' | '~' => 1,
            _ => rest.find(|c| " \"[](){}|~".contains(c)).unwrap_or(rest.len()),
        };
        tokens.push(&rest[..length]);
        rest = rest[length..].trim_start();
    }
    Ok(tokens)
}

struct Parser<'a> {
    tokens: Peekable<vec::IntoIter<&'a str>>,
    definitions: &'a Definitions,
}

impl Parser<'_> {
    fn choice(&mut self, closer: Option<&str>) -> Result<Pattern> {
        self.alternatives(closer).map(Pattern::Choice)
    }

    fn alternatives(&mut self, closer: Option<&str>) -> Result<Vec<(u32, Pattern)>> {
        let mut options = Vec::new();
        loop {
            let weight = self.tokens.peek().and_then(|token| token.strip_suffix(':')?.parse().ok());
            self.tokens.next_if(|_| weight.is_some());
            let mut parts = Vec::new();
            while self.tokens.peek().is_some_and(|token| !["|", ")", "]", "}"].contains(token)) {
                parts.push(self.joined()?);
            }
            options.push((weight.unwrap_or(1), Pattern::Sequence(parts)));
            match self.tokens.next() {
                Some("|") => {}
                end if end == closer => return Ok(options),
                _ => bail!("the brackets do not match"),
            }
        }
    }

    fn joined(&mut self) -> Result<Pattern> {
        let left = self.atom()?;
        Ok(match self.tokens.next_if_eq(&"~") {
            Some(_) => Pattern::Joined(left.into(), self.joined()?.into()),
            None => left,
        })
    }

    fn atom(&mut self) -> Result<Pattern> {
        let token = self.tokens.next().context("nothing follows ~")?;
        Ok(match token {
            "(" => self.choice(Some(")"))?,
            "[" => Pattern::Optional(self.choice(Some("]"))?.into()),
            "{" => Pattern::Repeat(Repeat::Few, self.choice(Some("}"))?.into()),
            "#{" => Pattern::Repeat(Repeat::Counted, self.choice(Some("}"))?.into()),
            "+{" => Pattern::Repeat(Repeat::Many, self.choice(Some("}"))?.into()),
            "*{" => Pattern::AnyOrder(
                self.alternatives(Some("}"))?.into_iter().map(|it| it.1).collect(),
            ),
            "serial" => Pattern::Serial,
            "recent" => Pattern::Recent,
            "same-key" => Pattern::Key,
            _ if token.starts_with('"') => {
                Pattern::Literal(token.parse::<Request>()?.argv.concat())
            }
            _ if token.contains("..") => range(token)?,
            _ if token.starts_with(char::is_lowercase) => {
                let named = self.definitions.get(token);
                Pattern::Named(named.with_context(|| format!("`{token}` is not defined"))?.clone())
            }
            _ => Pattern::Literal(token.into()),
        })
    }
}

fn range(token: &str) -> Result<Pattern> {
    let (kind, bounds) = token.split_once(':').unwrap_or(("", token));
    let (low, high) = bounds.split_once("..").context("a range is like 0..9")?;
    if low.contains('.') {
        return Ok(Pattern::Real { low: low.parse()?, high: high.parse()? });
    }
    let range = low.parse()?..=high.parse()?;
    ensure!(!range.is_empty(), "{token} is empty");
    Ok(match kind {
        "" => Pattern::Integer(range),
        "binary" => Pattern::Binary { lengths: range },
        "letters" => Pattern::Letters { lengths: range },
        _ => bail!("`{kind}` is not a kind of range"),
    })
}
