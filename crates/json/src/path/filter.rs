//! The conditions of `[?(...)]`.
//!
//! An operand that is a path stands for all its matches, and a comparison holds if it holds for any
//! pair of values. `!=` is the opposite of `==`, so it holds for a member that is missing.

use std::cmp::Ordering;
use std::sync::OnceLock;

use regex::bytes::{Regex, RegexBuilder};

use super::Step;
use super::walk::{Budget, Scope, TooCostly, Visit};
use crate::ValueRef;
use crate::store::number::Number;
use crate::store::value::Value;
use crate::store::view::{Shape, Stored};

/// The memory of one compiled regular expression.
const MAX_REGEX_BYTES: usize = 1 << 20;

/// What compiling one takes from a path's budget.
const REGEX_STEPS: usize = 2048;

#[derive(Clone, Debug)]
pub(super) enum Filter {
    Any(Vec<Filter>),
    All(Vec<Filter>),
    Exists(Operand),
    Compare(Operand, Comparison, Operand),
    Matches(Operand, Pattern),
}

#[derive(Clone, Debug)]
pub(super) enum Operand {
    Number(Number),
    Constant(Value),
    Path(Origin, Vec<Step>),
}

/// `@` or `$`.
#[derive(Clone, Copy, Debug)]
pub(super) enum Origin {
    Current,
    Root,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Comparison {
    Equal,
    NotEqual,
    Less,
    AtMost,
    Greater,
    AtLeast,
}

/// What stands after `=~`.
#[derive(Clone, Debug)]
pub(super) struct Pattern {
    source: Operand,
    /// A constant's, from its first use.
    compiled: OnceLock<Result<Option<Regex>, TooCostly>>,
}

impl Filter {
    /// The parts under a connective, unless there is only one.
    pub(super) fn of_parts(parts: Vec<Self>, connective: fn(Vec<Self>) -> Self) -> Self {
        <[_; 1]>::try_from(parts).map_or_else(connective, |[only]| only)
    }

    pub(super) fn passes<'a>(
        &self,
        current: ValueRef<'a>,
        scope: Scope<'_, 'a>,
        budget: &mut Budget,
    ) -> Result<bool, TooCostly> {
        budget.descend(|budget| match self {
            Self::Any(parts) | Self::All(parts) => {
                let decisive = matches!(self, Self::Any(_));
                for part in parts {
                    if part.passes(current, scope, budget)? == decisive {
                        return Ok(decisive);
                    }
                }
                Ok(!decisive)
            }
            Self::Exists(operand) => Ok(operand.values(current, scope, budget)?.first.is_some()),
            Self::Compare(left, comparison, right) => {
                let [left, right] =
                    [left.values(current, scope, budget)?, right.values(current, scope, budget)?];
                let holds = right.any(|right| {
                    left.any(|left| {
                        budget.spend_on(left)?;
                        Ok(comparison.holds(left, right))
                    })
                })?;
                Ok(holds != (*comparison == Comparison::NotEqual))
            }
            Self::Matches(left, pattern) => {
                let left = left.values(current, scope, budget)?;
                pattern
                    .source
                    .values(current, scope, budget)?
                    .any(|source| pattern.matches(source, &left, budget))
            }
        })
    }
}

/// An operand's values. There is nearly always one, which needs no allocation.
#[derive(Default)]
struct Values<'a> {
    first: Option<ValueRef<'a>>,
    others: Vec<ValueRef<'a>>,
}

impl<'a> Values<'a> {
    #[inline]
    fn any(
        &self,
        mut holds: impl FnMut(ValueRef<'a>) -> Result<bool, TooCostly>,
    ) -> Result<bool, TooCostly> {
        let mut results = self.first.iter().chain(&self.others).map(|&value| holds(value));
        results.find(|result| *result != Ok(false)).unwrap_or(Ok(false))
    }
}

impl Operand {
    pub(super) fn string(text: &[u8]) -> Self {
        Self::Constant(Value::string(text))
    }

    pub(super) fn keyword(tag: u8) -> Self {
        Self::Constant(Value::Packed([tag].into()))
    }

    #[inline]
    fn values<'a>(
        &'a self,
        current: ValueRef<'a>,
        scope: Scope<'_, 'a>,
        budget: &mut Budget,
    ) -> Result<Values<'a>, TooCostly> {
        let mut values = Values::default();
        let add: Visit<'_, 'a> = &mut |value| match values.first {
            None => values.first = Some(value),
            Some(_) => values.others.push(value),
        };
        match self {
            Self::Number(number) => add(ValueRef { stored: Stored::Number(*number), names: None }),
            Self::Constant(value) => add(value.with(None)),
            Self::Path(Origin::Current, steps) => scope.select(steps, current, budget, add)?,
            Self::Path(Origin::Root, steps) => scope.select(steps, scope.root, budget, add)?,
        }
        Ok(values)
    }
}

impl Comparison {
    /// A longer token stands before one that it begins with.
    pub(super) const TOKENS: [(&str, Self); 6] = [
        ("==", Self::Equal),
        ("!=", Self::NotEqual),
        ("<=", Self::AtMost),
        ("<", Self::Less),
        (">=", Self::AtLeast),
        (">", Self::Greater),
    ];

    /// For `!=`, whether `==` holds.
    #[inline]
    fn holds(self, left: ValueRef<'_>, right: ValueRef<'_>) -> bool {
        let order = match (left.shape(), right.shape()) {
            (Shape::Number(left), Shape::Number(right)) => left.compare(right),
            (Shape::String(left), Shape::String(right)) => left.cmp(right),
            (Shape::Bool(left), Shape::Bool(right)) => left.cmp(&right),
            (Shape::Null, Shape::Null) => Ordering::Equal,
            _ => return matches!(self, Self::Equal | Self::NotEqual) && left.equals(right),
        };
        match self {
            Self::Equal | Self::NotEqual => order.is_eq(),
            Self::Less => order.is_lt(),
            Self::AtMost => order.is_le(),
            Self::Greater => order.is_gt(),
            Self::AtLeast => order.is_ge(),
        }
    }
}

impl Pattern {
    pub(super) fn new(source: Operand) -> Self {
        Self { source, compiled: OnceLock::new() }
    }

    /// Whether `source`, one of its values, is found in any of `subjects`.
    fn matches(
        &self,
        source: ValueRef<'_>,
        subjects: &Values<'_>,
        budget: &mut Budget,
    ) -> Result<bool, TooCostly> {
        if source.string().is_none() || subjects.first.is_none() {
            return Ok(false);
        }
        let fresh = OnceLock::new();
        let compiled =
            if matches!(self.source, Operand::Path(..)) { &fresh } else { &self.compiled };
        if compiled.get().is_none() {
            budget.spend(REGEX_STEPS + source.stored_bytes())?;
        }
        let Some(regex) =
            compiled.get_or_init(|| compile(source)).as_ref().map_err(|&error| error)?
        else {
            return Ok(false);
        };
        subjects.any(|subject| {
            budget.spend_on(subject)?;
            Ok(subject.string().is_some_and(|text| regex.is_match(text)))
        })
    }
}

/// As in Redis, what is not a regular expression matches nothing.
fn compile(source: ValueRef<'_>) -> Result<Option<Regex>, TooCostly> {
    let crate::View::String(source) = source.view() else { return Ok(None) };
    match RegexBuilder::new(source).size_limit(MAX_REGEX_BYTES).build() {
        Err(regex::Error::CompiledTooBig(_)) => Err(TooCostly),
        built => Ok(built.ok()),
    }
}
