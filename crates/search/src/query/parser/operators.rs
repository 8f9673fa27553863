//! Joining operands. How far an operator reaches depends on the dialect and on the token that follows
//! its operand, and [`Level`] has those rules.

use super::{Operand, Parsed, Parser};
use crate::query::lexer::{Kind, Spelling};
use crate::query::syntax::{Attribute, Node};

/// How tightly a token binds to what is before it, from the loosest. An operator's operand goes on
/// for as long as tokens of a higher level than its own follow.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Level {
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

impl<'a> Parser<'a, '_> {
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
    pub(super) fn expression(&mut self, floor: Level) -> Parsed<Operand<'a>> {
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
            Kind::Word(Spelling::Quoted) => self.phrase(),
            _ => Node::Word(self.word()?),
        }))
    }

    /// `=>{$name: value; ...}`
    pub(super) fn attributes(&mut self, attributes: &mut Vec<Attribute<'a>>) -> Parsed<()> {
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
