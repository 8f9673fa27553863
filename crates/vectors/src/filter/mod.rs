//! The expressions by which `VSIM` filters elements on their attributes.
//!
//! An expression is compiled to a flat program for a stack machine, so no nesting can exhaust the call stack.
//! Attributes stay text: a filter looks for the fields that it names, and reads no further.

mod json;
mod parse;
#[cfg(test)]
mod tests;

use std::borrow::Cow;

use ruddle_datatypes::number::parse_double_lax;

/// The longest expression.
pub const MAX_FILTER_BYTES: usize = 256 << 10;

/// Why text is not a [`Filter`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FilterError {
    /// It is malformed near this byte, which is 0 if the fault is in the whole.
    #[error("syntax error near byte {0}")]
    Syntax(usize),
    /// It is longer than [`MAX_FILTER_BYTES`].
    #[error("the expression is too long")]
    TooLong,
}

/// A condition on the top-level fields of a JSON object.
///
/// ```
/// use ruddle_vectors::Filter;
///
/// let filter = Filter::parse(br#".year >= 1980 and "drama" in .genres"#)?;
/// assert!(filter.accepts(br#"{"year": 1984, "genres": ["drama", "music"]}"#));
/// assert!(!filter.accepts(br#"{"year": 1984}"#));
/// # Ok::<(), ruddle_vectors::FilterError>(())
/// ```
#[derive(Clone, Debug)]
pub struct Filter<'a> {
    /// Leaves exactly one value on the stack.
    program: Vec<Step<'a>>,
    /// The names of the fields that it reads, each once.
    fields: Vec<&'a [u8]>,
}

#[derive(Clone, Debug)]
enum Step<'a> {
    Constant(Value<'a>),
    /// By its place in `fields`.
    Field(usize),
    Apply(Operator),
}

#[derive(Clone, Debug)]
enum Value<'a> {
    Null,
    /// Also JSON's `true` and `false`, as 1 and 0.
    Number(f64),
    Text(Cow<'a, [u8]>),
    List(Vec<Self>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Operator {
    Or,
    And,
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
    In,
    NotIn,
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
    Power,
    Not,
}

/// A value on the stack. What an operator makes is always a number.
#[derive(Clone, Copy)]
enum Operand<'a> {
    Number(f64),
    Given(&'a Value<'a>),
}

impl<'a> Filter<'a> {
    /// Compiles an expression.
    pub fn parse(text: &'a [u8]) -> Result<Self, FilterError> {
        if text.len() > MAX_FILTER_BYTES {
            return Err(FilterError::TooLong);
        }
        parse::compile(text).map_err(|at| FilterError::Syntax(if at < text.len() { at } else { 0 }))
    }

    /// Whether `attributes` has every field that the expression names, and the expression is true of them.
    #[must_use]
    pub fn accepts(&self, attributes: &[u8]) -> bool {
        let fields: Option<Vec<_>> =
            self.fields.iter().map(|name| json::field(attributes, name)).collect();
        fields.is_some_and(|fields| self.run(&fields).is_some_and(Operand::is_true))
    }

    fn run<'b>(&'b self, fields: &'b [Value<'b>]) -> Option<Operand<'b>> {
        let mut stack = Vec::new();
        for step in &self.program {
            let operand = match step {
                Step::Constant(value) => Operand::Given(value),
                Step::Field(index) => Operand::Given(&fields[*index]),
                Step::Apply(operator) => {
                    let right = stack.pop()?;
                    let left = if *operator == Operator::Not { right } else { stack.pop()? };
                    Operand::Number(operator.apply(left, right))
                }
            };
            stack.push(operand);
        }
        stack.pop()
    }
}

impl Operator {
    fn apply(self, left: Operand<'_>, right: Operand<'_>) -> f64 {
        match self {
            Self::Or => (left.is_true() || right.is_true()).into(),
            Self::And => (left.is_true() && right.is_true()).into(),
            Self::Not => (!right.is_true()).into(),
            Self::Equal => left.equals(right).into(),
            Self::NotEqual => (!left.equals(right)).into(),
            Self::In => left.is_in(right).into(),
            Self::NotIn => (!left.is_in(right)).into(),
            Self::Less => (left.number() < right.number()).into(),
            Self::LessOrEqual => (left.number() <= right.number()).into(),
            Self::Greater => (left.number() > right.number()).into(),
            Self::GreaterOrEqual => (left.number() >= right.number()).into(),
            Self::Add => left.number() + right.number(),
            Self::Subtract => left.number() - right.number(),
            Self::Multiply => left.number() * right.number(),
            Self::Divide => left.number() / right.number(),
            Self::Remainder => left.number() % right.number(),
            Self::Power => left.number().powf(right.number()),
        }
    }
}

impl Operand<'_> {
    /// Text counts as the number that it spells. All else counts as 0.
    fn number(self) -> f64 {
        match self {
            Self::Number(number) | Self::Given(&Value::Number(number)) => number,
            Self::Given(Value::Text(text)) => parse_double_lax(text).unwrap_or(0.0),
            Self::Given(Value::Null | Value::List(_)) => 0.0,
        }
    }

    fn is_true(self) -> bool {
        match self {
            Self::Given(Value::Text(text)) => !text.is_empty(),
            Self::Given(Value::List(_)) => true,
            _ => self.number() != 0.0,
        }
    }

    fn equals(self, other: Operand<'_>) -> bool {
        match (self, other) {
            (Self::Given(Value::Text(a)), Operand::Given(Value::Text(b))) => a == b,
            (Self::Given(Value::Null), Operand::Given(Value::Null)) => true,
            (Self::Given(Value::Null), _) | (_, Operand::Given(Value::Null)) => false,
            _ => self.number() == other.number(),
        }
    }

    fn is_in(self, other: Operand<'_>) -> bool {
        match (self, other) {
            (_, Operand::Given(Value::List(items))) => {
                items.iter().any(|item| self.equals(Operand::Given(item)))
            }
            (Self::Given(Value::Text(part)), Operand::Given(Value::Text(text))) => {
                memchr::memmem::find(text, part).is_some()
            }
            _ => false,
        }
    }
}

/// A place in an expression or in attributes.
struct Cursor<'a> {
    text: &'a [u8],
    at: usize,
}

impl<'a> Cursor<'a> {
    fn rest(&self) -> &'a [u8] {
        &self.text[self.at..]
    }

    /// The next byte that is not white space.
    fn peek(&mut self) -> Option<u8> {
        self.take_while(|byte| matches!(byte, b' ' | b'\t'..=b'\r'));
        self.rest().first().copied()
    }

    /// Passes `byte` if it is next.
    fn eat(&mut self, byte: u8) -> bool {
        let is_next = self.peek() == Some(byte);
        self.at += usize::from(is_next);
        is_next
    }

    fn take_while(&mut self, belongs: impl Fn(u8) -> bool) -> &'a [u8] {
        let rest = self.rest();
        let len = rest.iter().position(|&byte| !belongs(byte)).unwrap_or(rest.len());
        self.at += len;
        &rest[..len]
    }

    /// What is between the quote that is next and its partner, with any backslashes.
    fn quoted(&mut self) -> Option<&'a [u8]> {
        let (&quote, rest) = self.rest().split_first()?;
        let mut len = 0;
        while *rest.get(len)? != quote {
            len += if rest[len] == b'\\' { 2 } else { 1 };
        }
        self.at += len + 2;
        Some(&rest[..len])
    }
}

fn parse_number(text: &[u8]) -> Option<f64> {
    parse_double_lax(text).filter(|_| !text.is_empty())
}
