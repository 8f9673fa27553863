//! Words, phrases and patterns.

use std::borrow::Cow;

use super::{Operand, Parsed, Parser};
use crate::query::lexer::{Kind, Spelling, is_escapable, word_len};
use crate::query::syntax::{Form, Node, Text, Word};
use crate::query::{MAX_TOKENS, parse_number};
use crate::text::fold_case;

pub(super) fn unescape(text: &[u8]) -> Text<'_> {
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

fn group<'a>(mut nodes: Vec<Node<'a>>) -> Operand<'a> {
    if nodes.len() > 1 { Some(Node::And(nodes)) } else { nodes.pop() }
}

impl<'a> Parser<'a, '_> {
    pub(super) fn is_stop_word(&self) -> bool {
        self.next.kind == Kind::Word(Spelling::Bare)
            && self.stop_words.is_some_and(|words| words.contains(&fold_case(self.next.text)))
    }

    /// In the first dialect, plain words in a row are one operand. Only the first two may be numbers.
    pub(super) fn run_of_words(&mut self) -> Parsed<Operand<'a>> {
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

    /// The words between a pair of quotes, each of which counts as a token.
    pub(super) fn phrase(&mut self) -> Node<'a> {
        let (mut text, mut words) = (self.advance().text, Vec::new());
        while !text.is_empty() && self.tokens <= MAX_TOKENS {
            let len = word_len(text);
            if len > 0 {
                self.tokens += 1;
                words.push(unescape(&text[..len]));
            }
            text = &text[len.max(1)..];
        }
        Node::Phrase(words)
    }

    /// A phrase of the first dialect, where a quote is a token.
    pub(super) fn phrase_of_tokens(&mut self) -> Parsed<Node<'a>> {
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

    pub(super) fn word(&mut self) -> Parsed<Word<'a>> {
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
    pub(super) fn value(&mut self) -> Parsed<Text<'a>> {
        match self.next.kind {
            Kind::Word(_) | Kind::Number(_) => Ok(self.word()?.text),
            _ => Err(self.unexpected()),
        }
    }

    pub(super) fn fuzzy(&mut self) -> Parsed<Word<'a>> {
        let mut edits = 0;
        while edits < 3 && self.take(b'%') {
            edits += 1;
        }
        let text = self.value()?;
        (0..edits).try_for_each(|_| self.expect(b'%'))?;
        Ok(Word { text, form: Form::Fuzzy(edits) })
    }
}
