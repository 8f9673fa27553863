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
//! How far an operator reaches depends on the dialect and on the token that follows its operand.
//! [`Level`] has those rules. Stop words are dropped here, and an operator goes with its operand.

use std::borrow::Cow;
use std::ops::Bound;

use ruddle_datatypes::number::parse_integer;

use super::lexer::{Comparison, Kind, Lexer, Spelling, Token, is_escapable};
use super::syntax::{
    Attribute, Circle, Extent, FieldName, Form, Node, Syntax, Text, VectorClause, Word,
};
use super::{Dialect, MAX_DEPTH, MAX_TOKENS, Parameters, QueryError, parse_bound, parse_number};
use crate::text::{StopWords, fold_case};

type Parsed<T> = Result<T, QueryError>;

/// An expression, unless it has nothing but stop words.
type Operand<'a> = Option<Node<'a>>;

/// How tightly a token binds to what is before it, from the loosest. An operator's operand goes on
/// for as long as tokens of a higher level than its own follow.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Level {
    /// What ends an expression.
    End,
    /// `|` in later dialects, and `~` in the first.
    Loosest,
    /// `-` and a phrase in the first dialect.
    Loose,
    /// What starts another operand.
    Sequence,
    /// `|` in the first dialect. In later ones, a number, a pattern or a parameter, so that
    /// `@title:hello wor*` is all in the title.
    Tight,
}

/// Parses a query, and fills in its parameters.
pub(crate) fn parse<'a>(
    query: &'a [u8],
    dialect: Dialect,
    parameters: &Parameters<'a>,
    stop_words: Option<&StopWords>,
) -> Parsed<Syntax<'a>> {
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
    /// Whether this is the operand of `@field:`, where later dialects take only text.
    is_in_field: bool,
}

fn unescape(text: &[u8]) -> Text<'_> {
    if !text.contains(&b'\\') {
        return Cow::Borrowed(text);
    }
    let (mut plain, mut rest) = (Vec::with_capacity(text.len()), text);
    while let [first, after @ ..] = rest {
        let (byte, after) = match after {
            [escaped, after @ ..] if *first == b'\\' && is_escapable(*escaped) => (escaped, after),
            _ => (first, after),
        };
        plain.push(*byte);
        rest = after;
    }
    Cow::Owned(plain)
}

/// The words between a pair of quotes.
fn words_of(mut text: &[u8]) -> Vec<Text<'_>> {
    let mut words = Vec::new();
    while !text.is_empty() {
        let len = super::lexer::word_len(text);
        if len > 0 {
            words.push(unescape(&text[..len]));
        }
        text = &text[len.max(1)..];
    }
    words
}

fn group<'a>(mut nodes: Vec<Node<'a>>) -> Operand<'a> {
    if nodes.len() > 1 { Some(Node::And(nodes)) } else { nodes.pop() }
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

    fn parameter(&self, name: &[u8]) -> Parsed<&'a [u8]> {
        self.parameters.get(name).ok_or_else(|| QueryError::NoSuchParameter(name.to_vec()))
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

    fn level(&self) -> Level {
        let is_first = self.is_first_dialect();
        match self.next.kind {
            Kind::Sign(b'|') if is_first => Level::Tight,
            Kind::Sign(b'~') if is_first => Level::Loosest,
            Kind::Sign(b'-' | b'"') if is_first => Level::Loose,
            Kind::Sign(b'|') => Level::Loosest,
            Kind::Sign(b'(' | b'-' | b'~' | b'"') | Kind::Field => Level::Sequence,
            Kind::Word(Spelling::Bare | Spelling::Quoted) => Level::Sequence,
            Kind::Sign(b'%')
            | Kind::Word(_)
            | Kind::Number(_)
            | Kind::Affixed(..)
            | Kind::Wildcard(_) => {
                if is_first {
                    Level::Sequence
                } else {
                    Level::Tight
                }
            }
            Kind::Sign(_) | Kind::Arrow | Kind::Comparison(_) | Kind::End => Level::End,
        }
    }

    /// Operands, for as long as they are joined above `floor`.
    fn expression(&mut self, floor: Level) -> Parsed<Operand<'a>> {
        let mut left = self.operand()?;
        while self.level() > floor {
            self.has_outer_operator |= self.open_groups == 0;
            let (level, is_union) = (self.level(), self.take(b'|'));
            let right = match (is_union, self.is_first_dialect()) {
                (true, _) => self.expression(level)?,
                (false, true) => self.expression(Level::Sequence)?,
                (false, false) => self.operand()?,
            };
            left = match (left, right) {
                (Some(left), Some(right)) => Some(self.join(left, right, is_union)),
                (left, right) => left.or(right),
            };
        }
        Ok(left)
    }

    /// One side takes the other in if it can, so that a slop counts across all of them.
    fn join(&self, left: Node<'a>, right: Node<'a>, is_union: bool) -> Node<'a> {
        let nodes = match (left, right, is_union) {
            (Node::Or(mut nodes), right, true) | (Node::And(mut nodes), right, false) => {
                nodes.push(right);
                nodes
            }
            (left, Node::Or(mut nodes), true) | (left, Node::And(mut nodes), false)
                if !self.is_first_dialect() =>
            {
                nodes.insert(0, left);
                nodes
            }
            (left, right, _) => vec![left, right],
        };
        if is_union { Node::Or(nodes) } else { Node::And(nodes) }
    }

    fn operand(&mut self) -> Parsed<Operand<'a>> {
        if let Kind::Sign(sign @ (b'-' | b'~')) = self.next.kind {
            let level = self.level();
            self.advance();
            self.has_outer_operator |= self.open_groups == 0;
            return Ok(self.nested(|parser| parser.expression(level))?.map(|node| match node {
                node if sign == b'~' => Node::Optional(Box::new(node)),
                Node::Not(negated) => *negated,
                node => Node::Not(Box::new(node)),
            }));
        }
        let node = self.primary()?;
        let mut attributes = Vec::new();
        while self.next.kind == Kind::Arrow
            && (self.is_first_dialect() || self.second() != Kind::Sign(b'['))
        {
            if self.second() == Kind::Sign(b'[') {
                return Err(self.unexpected());
            }
            self.attributes(&mut attributes)?;
        }
        Ok(match node {
            Some(node) if !attributes.is_empty() => {
                Some(Node::Attributed(Box::new(node), attributes))
            }
            node => node,
        })
    }

    fn primary(&mut self) -> Parsed<Operand<'a>> {
        let is_first = self.is_first_dialect();
        Ok(Some(match self.next.kind {
            Kind::Sign(b'(') => {
                self.advance();
                self.open_groups += 1;
                let node = self.nested(|parser| parser.expression(Level::End))?;
                self.open_groups -= 1;
                return self.expect(b')').map(|()| node);
            }
            Kind::Field if is_first || !self.is_in_field => return self.field_clause(),
            _ if self.is_keyword("ismissing") && !is_first && !self.is_in_field => {
                self.advance();
                self.expect(b'(')?;
                let field = self.field()?;
                self.expect(b')').map(|()| Node::Missing(field))?
            }
            _ if self.is_stop_word() => {
                self.advance();
                return Ok(None);
            }
            Kind::Word(Spelling::Bare) | Kind::Number(_) if is_first => return self.run_of_words(),
            Kind::Sign(b'%') => Node::Word(self.fuzzy()?),
            Kind::Sign(b'"') => self.phrase_of_tokens()?,
            Kind::Word(Spelling::Quoted) if self.next.text.is_empty() => Node::Word(self.word()?),
            Kind::Word(Spelling::Quoted) => {
                let words = words_of(self.advance().text);
                self.tokens += words.len();
                Node::Phrase(words)
            }
            _ => Node::Word(self.word()?),
        }))
    }

    fn is_stop_word(&self) -> bool {
        self.next.kind == Kind::Word(Spelling::Bare)
            && self.stop_words.is_some_and(|words| words.contains(&fold_case(self.next.text)))
    }

    /// In the first dialect, plain words in a row are one operand. Only the first two may be numbers.
    fn run_of_words(&mut self) -> Parsed<Operand<'a>> {
        let mut words = Vec::new();
        loop {
            match self.next.kind {
                Kind::Word(Spelling::Bare) if self.is_stop_word() => _ = self.advance(),
                Kind::Word(Spelling::Bare) => words.push(Node::Word(self.word()?)),
                Kind::Number(_) if words.len() < 2 => words.push(Node::Word(self.word()?)),
                _ => return Ok(group(words)),
            }
        }
    }

    /// A phrase of the first dialect, where a quote is a token.
    fn phrase_of_tokens(&mut self) -> Parsed<Node<'a>> {
        if !self.is_first_dialect() {
            return Err(self.unexpected());
        }
        self.advance();
        let mut words = Vec::new();
        while words.is_empty() || !self.take(b'"') {
            let is_word = matches!(self.next.kind, Kind::Word(_) | Kind::Number(_));
            if !is_word || self.is_stop_word() {
                return Err(self.unexpected());
            }
            words.push(self.word()?.text);
        }
        Ok(match <[_; 1]>::try_from(words) {
            Ok([text]) => Node::Word(Word { text, form: Form::Verbatim }),
            Err(words) => Node::Phrase(words),
        })
    }

    fn word(&mut self) -> Parsed<Word<'a>> {
        let spelling = self.next.kind.spelling();
        let form = match self.next.kind {
            _ if spelling == Spelling::Parameter && self.is_first_dialect() => {
                return Err(self.unexpected());
            }
            Kind::Word(Spelling::Quoted) | Kind::Number(_) => Form::Verbatim,
            Kind::Word(_) => Form::Plain,
            Kind::Affixed(affix, _) => Form::Affixed(affix),
            Kind::Wildcard(_) => Form::Wildcard,
            _ => return Err(self.unexpected()),
        };
        let mut text = self.advance().text;
        if spelling == Spelling::Parameter {
            text = self.parameter(text)?;
        }
        Ok(match form {
            Form::Wildcard => Word { text: Cow::Borrowed(text), form },
            Form::Plain if spelling == Spelling::Parameter && parse_number(text).is_some() => {
                Word { text: Cow::Borrowed(text), form: Form::Verbatim }
            }
            _ => Word { text: unescape(text), form },
        })
    }

    /// A word that is no pattern.
    fn value(&mut self) -> Parsed<Text<'a>> {
        match self.next.kind {
            Kind::Word(_) | Kind::Number(_) => Ok(self.word()?.text),
            _ => Err(self.unexpected()),
        }
    }

    fn fuzzy(&mut self) -> Parsed<Word<'a>> {
        let mut edits = 0;
        while edits < 3 && self.take(b'%') {
            edits += 1;
        }
        let text = self.value()?;
        (0..edits).try_for_each(|_| self.expect(b'%'))?;
        Ok(Word { text, form: Form::Fuzzy(edits) })
    }

    fn field(&mut self) -> Parsed<FieldName<'a>> {
        if self.next.kind != Kind::Field {
            return Err(self.unexpected());
        }
        let Token { text, offset, .. } = self.advance();
        Ok(FieldName { name: unescape(text), offset })
    }

    /// Anything that starts with `@field`.
    fn field_clause(&mut self) -> Parsed<Operand<'a>> {
        let field = self.field()?;
        if let Kind::Comparison(comparison) = self.next.kind {
            self.advance();
            return self.comparison(field, comparison).map(Some);
        }
        if self.next.kind == Kind::Sign(b':') {
            match self.second() {
                Kind::Sign(b'{') => return self.tags(field).map(Some),
                Kind::Sign(b'[') => return self.brackets(field).map(Some),
                _ => {}
            }
        }
        let mut fields = vec![field];
        while self.take(b'|') {
            let Kind::Word(Spelling::Bare) = self.next.kind else { return Err(self.unexpected()) };
            let Token { text, offset, .. } = self.advance();
            fields.push(FieldName { name: unescape(text), offset });
        }
        self.expect(b':')?;
        let was_in_field = std::mem::replace(&mut self.is_in_field, true);
        let operand = self.nested(|parser| parser.expression(Level::Sequence));
        self.is_in_field = was_in_field;
        Ok(operand?.map(|node| Node::InFields(fields, Box::new(node))))
    }

    fn tags(&mut self, field: FieldName<'a>) -> Parsed<Node<'a>> {
        self.expect(b':')?;
        self.expect(b'{')?;
        let mut values = Vec::new();
        loop {
            let is_plain = |kind| matches!(kind, Kind::Word(_) | Kind::Number(_));
            let may_go_on = is_plain(self.next.kind);
            let mut words = vec![self.word()?];
            while may_go_on && is_plain(self.next.kind) {
                words.push(self.word()?);
            }
            values.push(words);
            if !self.take(b'|') {
                break;
            }
        }
        if self.is_first_dialect() && self.next.kind == Kind::End {
            return Ok(Node::Tags(field, values));
        }
        self.expect(b'}').map(|()| Node::Tags(field, values))
    }

    fn comparison(&mut self, field: FieldName<'a>, comparison: Comparison) -> Parsed<Node<'a>> {
        use Bound::{Excluded, Included};
        let number = self.number()?;
        let (lowest, highest) = (Included(f64::NEG_INFINITY), Included(f64::INFINITY));
        let (min, max) = match comparison {
            Comparison::Equal | Comparison::NotEqual => (Included(number), Included(number)),
            Comparison::Greater => (Excluded(number), highest),
            Comparison::GreaterOrEqual => (Included(number), highest),
            Comparison::Less => (lowest, Excluded(number)),
            Comparison::LessOrEqual => (lowest, Included(number)),
        };
        let range = Node::Range(field, min, max);
        Ok(if comparison == Comparison::NotEqual { Node::Not(Box::new(range)) } else { range })
    }

    /// A number, or a parameter that holds one, perhaps after minus signs.
    fn number(&mut self) -> Parsed<f64> {
        self.number_or(|value, name| QueryError::ParameterNotNumber(value.to_vec(), name.to_vec()))
    }

    fn number_or(&mut self, error: impl Fn(&[u8], &[u8]) -> QueryError) -> Parsed<f64> {
        let mut sign = 1.0;
        while self.take(b'-') {
            sign = -sign;
        }
        let number = match self.next.kind {
            Kind::Number(number) => number,
            Kind::Word(Spelling::Parameter) if !self.is_first_dialect() => {
                let value = self.parameter(self.next.text)?;
                parse_number(value).ok_or_else(|| error(value, self.next.text))?
            }
            _ => return Err(self.unexpected()),
        };
        self.advance();
        Ok(sign * number)
    }

    /// One end of a range, which a `(` excludes, also at the start of a parameter.
    fn bound(&mut self, end: &'static str) -> Parsed<Bound<f64>> {
        let is_excluded = self.take(b'(');
        if self.next.kind == Kind::Word(Spelling::Parameter)
            && let Some(bound @ Bound::Excluded(_)) =
                self.parameters.get(self.next.text).and_then(parse_bound)
        {
            self.advance();
            return Ok(bound);
        }
        let number = self.number_or(|value, _| QueryError::BadBound(end, value.to_vec()))?;
        Ok(if is_excluded { Bound::Excluded(number) } else { Bound::Included(number) })
    }

    /// `:[...]`, which is a range of numbers, a circle, a range of vectors or a shape.
    fn brackets(&mut self, field: FieldName<'a>) -> Parsed<Node<'a>> {
        self.expect(b':')?;
        self.expect(b'[')?;
        let node = if self.next.kind == Kind::Word(Spelling::Bare) && !self.is_first_dialect() {
            self.named_predicate(field)?
        } else {
            self.range_or_circle(field)?
        };
        self.expect(b']').map(|()| node)
    }

    fn named_predicate(&mut self, field: FieldName<'a>) -> Parsed<Node<'a>> {
        let is_range = self.is_keyword("VECTOR_RANGE");
        let is_shape =
            ["WITHIN", "CONTAINS", "INTERSECTS", "DISJOINT"].iter().any(|it| self.is_keyword(it));
        let name = self.advance();
        if is_shape {
            return self.value().map(|_| Node::Shape(field));
        }
        let radius = self.number()?;
        let clause = self.vector(field, Extent::Within(radius))?;
        if !is_range {
            return Err(QueryError::NotVectorRange(name.offset, name.text.to_vec()));
        }
        Ok(Node::VectorRange(Box::new(clause)))
    }

    fn range_or_circle(&mut self, field: FieldName<'a>) -> Parsed<Node<'a>> {
        let is_closed = |parser: &Self| parser.next.kind == Kind::Sign(b']');
        let min = self.bound("lower")?;
        if is_closed(self) && !self.is_first_dialect() && matches!(min, Bound::Included(_)) {
            return Ok(Node::Range(field, min, min));
        }
        let (longitude, latitude) = match (min, self.bound("upper")?) {
            (_, max) if is_closed(self) => return Ok(Node::Range(field, min, max)),
            (Bound::Included(longitude), Bound::Included(latitude)) => (longitude, latitude),
            _ => return Err(self.unexpected()),
        };
        let radius = self.number()?;
        let unit = match self.next.kind {
            Kind::Word(Spelling::Parameter) => self.parameter(self.next.text)?,
            Kind::Word(_) => self.next.text,
            _ => return Err(self.unexpected()),
        };
        self.advance();
        Ok(Node::Radius(field, Circle { longitude, latitude, radius, unit }))
    }

    /// The parameter that holds a vector.
    fn vector(&mut self, field: FieldName<'a>, extent: Extent) -> Parsed<VectorClause<'a>> {
        if self.next.kind != Kind::Word(Spelling::Parameter) {
            return Err(self.unexpected());
        }
        let parameter = self.advance().text;
        let blob = self.parameter(parameter)?;
        let (settings, attributes) = (Vec::new(), Vec::new());
        Ok(VectorClause { field, extent, parameter, blob, settings, alias: None, attributes })
    }

    /// What follows `=>[`.
    fn nearest(&mut self) -> Parsed<VectorClause<'a>> {
        if !matches!(self.next.kind, Kind::Word(_)) {
            return Err(self.unexpected());
        }
        let (is_knn, name) = (self.is_keyword("KNN"), self.advance());
        let count = |text| parse_integer(text).and_then(|count| usize::try_from(count).ok());
        let text = self.next.text;
        let k = match self.next.kind {
            Kind::Number(_) => count(text).ok_or_else(|| self.unexpected())?,
            Kind::Word(Spelling::Parameter) => {
                let value = self.parameter(text)?;
                count(value)
                    .ok_or_else(|| QueryError::ParameterNotNumber(value.to_vec(), text.to_vec()))?
            }
            _ => return Err(self.unexpected()),
        };
        self.advance();
        let field = self.field()?;
        let mut clause = self.vector(field, Extent::Nearest(k))?;
        while self.next.kind == Kind::Word(Spelling::Bare) && clause.alias.is_none() {
            let is_alias = self.is_keyword("AS");
            let (name, value) = (self.advance().text, self.value()?);
            if is_alias {
                clause.alias = Some(value);
            } else {
                clause.settings.push(Attribute { name, value });
            }
        }
        if !is_knn {
            return Err(QueryError::NotKnn(name.offset, name.text.to_vec()));
        }
        self.expect(b']')?;
        if self.next.kind == Kind::Arrow {
            self.attributes(&mut clause.attributes)?;
        }
        Ok(clause)
    }

    /// `=>{$name: value; ...}`
    fn attributes(&mut self, attributes: &mut Vec<Attribute<'a>>) -> Parsed<()> {
        self.advance();
        self.expect(b'{')?;
        while self.next.kind == Kind::Word(Spelling::Parameter) {
            let name = self.advance().text;
            self.expect(b':')?;
            attributes.push(Attribute { name, value: self.value()? });
            if !self.take(b';') {
                break;
            }
            while self.take(b';') {}
        }
        self.expect(b'}')
    }
}
