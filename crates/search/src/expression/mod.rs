//! The language of `APPLY` and `FILTER`: arithmetic, comparisons and functions over a row's properties.
//!
//! An expression is parsed once, and lists the properties that it reads. Its user finds those, and
//! evaluation asks for each by its place in that list, so no name is looked up for a row.
//!
//! ```
//! use ruddle_search::expression::{Expression, Value};
//!
//! let expression = Expression::parse(b"upper(format('%s:%s', @name, @price * 2))")?;
//! assert_eq!(expression.properties(), [&b"name"[..], b"price"]);
//! let row = [Value::Borrowed(b"tea"), Value::Number(1.25)];
//! let value = expression.evaluate(&|property| row.get(property).cloned())?;
//! assert_eq!(value.as_text(), Some(&b"TEA:2.5"[..]));
//! # Ok::<(), ruddle_search::expression::ExpressionError>(())
//! ```

mod filter;
mod functions;
mod parser;
#[cfg(test)]
mod tests;
mod time;
mod value;

use std::cmp::Ordering;

pub use self::filter::Filter;
use self::functions::Function;
pub use self::value::{Matches, NumberText, Value};

/// How deep parentheses, calls, negations and powers may nest.
pub const MAX_DEPTH: usize = 64;

/// The longest expression.
pub const MAX_EXPRESSION_BYTES: usize = 1 << 20;

/// The longest string that `format` builds, and the most parts that `split` gives.
pub const MAX_RESULT_LEN: usize = 1 << 24;

/// The property behind `matched_terms()`: a list of the query's terms that the document has. No
/// expression can spell it.
pub const MATCHED_TERMS: &[u8] = b"matched_terms()";

ruddle_dispatch::errors! {
    pub enum ExpressionError;
    Syntax(offset: usize, near: Vec<u8>) => "SEARCH_EXPR Syntax error at offset ", offset, " near '", near, "'";
    UnknownSymbol(name: Vec<u8>) => "SEARCH_EXPR Unknown symbol '", name, "'";
    UnknownFunction(name: Vec<u8>) => "SEARCH_EXPR Unknown function name '", name, "'";
    Arity(name: &'static str, wanted: String, given: usize) =>
        "SEARCH_EXPR Function '", name, "' expects ", wanted, " arguments, but got ", given;
    TooDeep => "SEARCH_LIMIT_OVER An expression may nest at most ", MAX_DEPTH, " levels deep";
    TooLong => "SEARCH_LIMIT_OVER An expression may have at most ", MAX_EXPRESSION_BYTES, " bytes";
    ResultTooLong(function: &'static str) =>
        "SEARCH_LIMIT_OVER The result of '", function, "' is longer than ", MAX_RESULT_LEN;
    PathTooCostly => crate::document::PATH_TOO_COSTLY;
    Missing(name: Vec<u8>) =>
        "SEARCH_VALUE_NOT_FOUND Could not find the value for a parameter name, consider using EXISTS if applicable for ", name;
    NotANumber => "SEARCH_NUMERIC_VALUE_INVALID Invalid numeric value";
    NotComparable => "Error converting string";
    ArgumentType(kind: usize, at: usize, function: &'static str, check: &'static str) =>
        "SEARCH_PARSE_ARGS Invalid type (", kind, ") for argument ", at, " in function '", function, "'. ", check, " was false.";
    Argument(cause: &'static str) => "SEARCH_PARSE_ARGS ", cause;
    NotConvertible(text: Vec<u8>) => "SEARCH_PARSE_ARGS to_number: cannot convert string '", text, "'";
}

impl From<ruddle_json::TooCostly> for ExpressionError {
    fn from(_: ruddle_json::TooCostly) -> Self {
        Self::PathTooCostly
    }
}

impl From<ExpressionError> for ruddle_dispatch::Error {
    fn from(error: ExpressionError) -> Self {
        Self::OfModule(error.text())
    }
}

/// A parsed expression.
#[derive(Clone)]
pub struct Expression {
    root: Node,
    properties: Vec<Vec<u8>>,
    heap_bytes: usize,
}

/// A run of operators of one precedence is one node, so only nesting makes the tree deep.
#[derive(Clone)]
enum Node {
    Null,
    Number(f64),
    Text(Box<[u8]>),
    Property(usize),
    Arithmetic(Box<Node>, Vec<(Operator, Node)>),
    Comparison(Comparison, Box<[Node; 2]>),
    Not(Box<Node>),
    All(Vec<Node>),
    Any(Vec<Node>),
    Exists(Box<Node>),
    Case(Box<[Node; 3]>),
    MatchedTerms(usize, Option<Box<Node>>),
    Call(&'static Function, Vec<Node>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operator {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
    Power,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Comparison {
    Equal,
    NotEqual,
    Less,
    AtMost,
    Greater,
    AtLeast,
}

/// What a comparison with a property that the row lacks gives.
#[derive(Clone, Copy, PartialEq, Eq)]
enum OnMissing {
    Fail,
    False,
}

type Evaluated<'a> = Result<Value<'a>, ExpressionError>;

impl Expression {
    /// Reads an expression.
    pub fn parse(text: &[u8]) -> Result<Self, ExpressionError> {
        parser::parse(text)
    }

    /// The names of the properties that it reads, each once and without its `@`.
    #[must_use]
    pub fn properties(&self) -> &[Vec<u8>] {
        &self.properties
    }

    /// Roughly the memory that it holds. The time to evaluate it grows in proportion.
    #[must_use]
    pub fn heap_bytes(&self) -> usize {
        self.heap_bytes
    }

    /// Its value. `row` gives a property by its place in [`properties`](Self::properties).
    pub fn evaluate<'a>(&'a self, row: &impl Fn(usize) -> Option<Value<'a>>) -> Evaluated<'a> {
        Evaluator { expression: self, row, on_missing: OnMissing::Fail }.value(&self.root)
    }
}

struct Evaluator<'a, 'r, R> {
    expression: &'a Expression,
    row: &'r R,
    on_missing: OnMissing,
}

impl<'a, R: Fn(usize) -> Option<Value<'a>>> Evaluator<'a, '_, R> {
    fn value(&self, node: &'a Node) -> Evaluated<'a> {
        Ok(match node {
            Node::Null => Value::Null,
            Node::Number(number) => Value::Number(*number),
            Node::Text(text) => Value::Borrowed(text),
            Node::Property(property) => (self.row)(*property).ok_or_else(|| {
                ExpressionError::Missing(self.expression.properties[*property].clone())
            })?,
            Node::Arithmetic(first, rest) => {
                let mut result = self.number(first)?;
                for (operator, operand) in rest {
                    result = operator.apply(result, self.number(operand)?);
                }
                Value::Number(result)
            }
            Node::Comparison(comparison, sides) => match self.compare(*comparison, sides) {
                Err(ExpressionError::Missing(_)) if self.on_missing == OnMissing::False => {
                    false.into()
                }
                result => result?.into(),
            },
            Node::Not(operand) => (!self.value(operand)?.is_true()).into(),
            Node::All(operands) => (!self.has_operand(operands, false)?).into(),
            Node::Any(operands) => self.has_operand(operands, true)?.into(),
            Node::Exists(operand) => match &**operand {
                Node::Property(property) => (self.row)(*property).is_some().into(),
                operand => self.value(operand).map(|_| true)?.into(),
            },
            Node::Case(operands) => {
                let [condition, then, otherwise] = &**operands;
                self.value(if self.value(condition)?.is_true() { then } else { otherwise })?
            }
            Node::MatchedTerms(property, most) => {
                let most = most.as_ref().map(|most| self.value(most)).transpose()?;
                functions::matched_terms((self.row)(*property), most.as_ref())
            }
            Node::Call(function, arguments) => self.call(function, arguments)?,
        })
    }

    #[inline]
    fn number(&self, node: &'a Node) -> Result<f64, ExpressionError> {
        match node {
            Node::Number(number) => Ok(*number),
            _ => self.value(node)?.to_number().ok_or(ExpressionError::NotANumber),
        }
    }

    fn has_operand(&self, operands: &'a [Node], truth: bool) -> Result<bool, ExpressionError> {
        for operand in operands {
            if self.value(operand)?.is_true() == truth {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn compare(&self, how: Comparison, sides: &'a [Node; 2]) -> Result<bool, ExpressionError> {
        let order = self.value(&sides[0])?.compare(&self.value(&sides[1])?);
        let ordered = || order.ok_or(ExpressionError::NotComparable);
        Ok(match how {
            Comparison::Equal => order == Some(Ordering::Equal),
            Comparison::NotEqual => order != Some(Ordering::Equal),
            Comparison::Less => ordered()?.is_lt(),
            Comparison::AtMost => ordered()?.is_le(),
            Comparison::Greater => ordered()?.is_gt(),
            Comparison::AtLeast => ordered()?.is_ge(),
        })
    }

    fn call(&self, function: &Function, arguments: &'a [Node]) -> Evaluated<'a> {
        match arguments {
            [only] => function.call(&[self.value(only)?]),
            [first, second] => function.call(&[self.value(first)?, self.value(second)?]),
            _ => {
                let values = arguments.iter().map(|argument| self.value(argument));
                function.call(&values.collect::<Result<Vec<_>, _>>()?)
            }
        }
    }
}

impl Operator {
    #[inline]
    fn apply(self, left: f64, right: f64) -> f64 {
        match self {
            Self::Add => left + right,
            Self::Subtract => left - right,
            Self::Multiply => left * right,
            Self::Divide => left / right,
            Self::Remainder => left % right,
            Self::Power => left.powf(right),
        }
    }
}
