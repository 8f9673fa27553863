//! The grammar of queries, by precedence climbing.
//!
//! ```text
//! query      = ( "*" | expression ) [ "=>" "[" KNN k @field $vector settings "]" [ attributes ] ]
//! expression = operand { [ "|" ] operand }
//! operand    = ( "-" | "~" | @field ":" ) expression | primary { attributes }
//! primary    = word | phrase | "(" expression ")" | @field ":" ( tags | brackets )
//!            | @field comparison number | ismissing(@field)
//! ```
//!
//! Stop words are dropped here, and an operator goes with its operand. The limits on a query's size are
//! applied as it is read, so nothing later meets a larger one.

mod fields;
mod operators;
mod vectors;
mod words;

use self::operators::Level;
use super::lexer::{Kind, Lexer, Spelling, Token};
use super::syntax::{Node, Syntax};
use super::{Dialect, MAX_BYTES, MAX_DEPTH, MAX_TOKENS, Parameters, QueryError};
use crate::text::StopWords;

type Parsed<T> = Result<T, QueryError>;

/// An expression, unless it has nothing but stop words.
type Operand<'a> = Option<Node<'a>>;

/// Parses a query, and fills in its parameters.
pub(crate) fn parse<'a>(
    query: &'a [u8],
    dialect: Dialect,
    parameters: &Parameters<'a>,
    stop_words: Option<&StopWords>,
) -> Parsed<Syntax<'a>> {
    let bytes_left = MAX_BYTES.checked_sub(query.len()).ok_or(QueryError::TooLarge)?;
    let mut lexer = Lexer::new(query, dialect);
    let next = lexer.next();
    let mut parser = Parser {
        lexer,
        next,
        near: b"",
        last_offset: 0,
        dialect,
        parameters,
        stop_words,
        open_groups: 0,
        has_outer_operator: false,
        depth: 0,
        tokens: 0,
        bytes_left,
        vector_clauses: 0,
        is_in_field: false,
    };
    let syntax = parser.query();
    if parser.tokens > MAX_TOKENS { Err(QueryError::TooLong) } else { syntax }
}

struct Parser<'a, 'p> {
    lexer: Lexer<'a>,
    next: Token<'a>,
    /// The last text that was read, which an error at a sign quotes.
    near: &'a [u8],
    last_offset: usize,
    dialect: Dialect,
    parameters: &'p Parameters<'a>,
    stop_words: Option<&'p StopWords>,
    open_groups: usize,
    /// Whether an operator stands outside all parentheses, which `=>[KNN ...]` does not allow.
    has_outer_operator: bool,
    depth: usize,
    tokens: usize,
    /// What the values of parameters may still add to the query.
    bytes_left: usize,
    vector_clauses: usize,
    /// Whether this is the operand of `@field:`, where later dialects take only text.
    is_in_field: bool,
}

impl<'a> Parser<'a, '_> {
    fn is_first_dialect(&self) -> bool {
        self.dialect == Dialect::One
    }

    fn advance(&mut self) -> Token<'a> {
        let token = std::mem::replace(&mut self.next, self.lexer.next());
        self.last_offset = token.offset;
        if token.kind.has_text() {
            self.near = token.text;
        }
        self.tokens += 1;
        if self.tokens > MAX_TOKENS {
            self.next.kind = Kind::End;
        }
        token
    }

    /// The token after the next.
    fn second(&self) -> Kind {
        self.lexer.clone().next().kind
    }

    fn unexpected(&self) -> QueryError {
        let offset = if self.next.kind == Kind::End { self.last_offset } else { self.next.offset };
        let near = if self.next.kind.has_text() { self.next.text } else { self.near };
        QueryError::Syntax(offset, near.to_vec())
    }

    fn take(&mut self, sign: u8) -> bool {
        let is_next = self.next.kind == Kind::Sign(sign);
        if is_next {
            self.advance();
        }
        is_next
    }

    fn expect(&mut self, sign: u8) -> Parsed<()> {
        if self.take(sign) { Ok(()) } else { Err(self.unexpected()) }
    }

    fn is_keyword(&self, keyword: &str) -> bool {
        self.next.kind == Kind::Word(Spelling::Bare)
            && self.next.text.eq_ignore_ascii_case(keyword.as_bytes())
    }

    fn nested<T>(&mut self, parse: impl FnOnce(&mut Self) -> Parsed<T>) -> Parsed<T> {
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            return Err(QueryError::TooDeep);
        }
        let parsed = parse(self);
        self.depth -= 1;
        parsed
    }

    /// A parameter's value, which counts toward the query's size at each use.
    fn parameter(&mut self, name: &[u8]) -> Parsed<&'a [u8]> {
        let value = self.parameters.get(name);
        let value = value.ok_or_else(|| QueryError::NoSuchParameter(name.to_vec()))?;
        self.bytes_left = self.bytes_left.checked_sub(value.len()).ok_or(QueryError::TooLarge)?;
        Ok(value)
    }

    fn query(&mut self) -> Parsed<Syntax<'a>> {
        if self.next.kind == Kind::End {
            return Ok(Syntax::default());
        }
        let filter = if self.star()? { Some(Node::All) } else { self.expression(Level::End)? };
        let mut nearest = None;
        if self.next.kind == Kind::Arrow && !self.is_first_dialect() && !self.has_outer_operator {
            self.advance();
            self.expect(b'[')?;
            nearest = Some(Box::new(self.nearest()?));
        }
        if self.next.kind != Kind::End {
            return Err(self.unexpected());
        }
        Ok(Syntax { filter, nearest })
    }

    /// Reads a `*` that is the whole filter, which later dialects allow in parentheses.
    fn star(&mut self) -> Parsed<bool> {
        let (mut ahead, mut kind, mut open) = (self.lexer.clone(), self.next.kind, 0);
        while kind == Kind::Sign(b'(') && !self.is_first_dialect() && open < MAX_DEPTH {
            (kind, open) = (ahead.next().kind, open + 1);
        }
        if kind != Kind::Sign(b'*') {
            return Ok(false);
        }
        (0..=open).for_each(|_| _ = self.advance());
        (0..open).try_for_each(|_| self.expect(b')'))?;
        Ok(true)
    }
}
