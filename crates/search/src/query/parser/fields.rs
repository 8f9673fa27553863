//! The clauses that start with `@field`: text, tags, numbers and places.

use std::ops::Bound;

use super::operators::Level;
use super::words::unescape;
use super::{Operand, Parsed, Parser};
use crate::query::lexer::{Comparison, Kind, Spelling, Token};
use crate::query::syntax::{Circle, Extent, FieldName, Node};
use crate::query::{QueryError, parse_bound, parse_number};

impl<'a> Parser<'a, '_> {
    pub(super) fn field(&mut self) -> Parsed<FieldName<'a>> {
        if self.next.kind != Kind::Field {
            return Err(self.unexpected());
        }
        let Token { text, offset, .. } = self.advance();
        Ok(FieldName { name: unescape(text), offset })
    }

    /// Anything that starts with `@field`.
    pub(super) fn field_clause(&mut self) -> Parsed<Operand<'a>> {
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
            && let Some(bound @ Bound::Excluded(_)) = parse_bound(self.parameter(self.next.text)?)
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
}
