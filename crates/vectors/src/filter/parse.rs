//! From an expression's text to its program, by the shunting-yard algorithm. An error is the byte to quote from.

use std::borrow::Cow;

use foldhash::{HashMap, HashMapExt};

use super::{Cursor, Filter, Operator, Step, Value, parse_number};

#[derive(Clone)]
enum Token<'a> {
    Constant(Value<'a>),
    Field(&'a [u8]),
    Operator(Operator),
    Open,
    Close,
}

/// Where one starts with another, the longer is first.
const WORDS: [(&str, Token<'static>); 22] = [
    ("null", Token::Constant(Value::Null)),
    ("(", Token::Open),
    (")", Token::Close),
    ("or", Token::Operator(Operator::Or)),
    ("||", Token::Operator(Operator::Or)),
    ("and", Token::Operator(Operator::And)),
    ("&&", Token::Operator(Operator::And)),
    ("==", Token::Operator(Operator::Equal)),
    ("!=", Token::Operator(Operator::NotEqual)),
    ("<=", Token::Operator(Operator::LessOrEqual)),
    ("<", Token::Operator(Operator::Less)),
    (">=", Token::Operator(Operator::GreaterOrEqual)),
    (">", Token::Operator(Operator::Greater)),
    ("in", Token::Operator(Operator::In)),
    ("+", Token::Operator(Operator::Add)),
    ("-", Token::Operator(Operator::Subtract)),
    ("**", Token::Operator(Operator::Power)),
    ("*", Token::Operator(Operator::Multiply)),
    ("/", Token::Operator(Operator::Divide)),
    ("%", Token::Operator(Operator::Remainder)),
    ("not", Token::Operator(Operator::Not)),
    ("!", Token::Operator(Operator::Not)),
];

/// The error for a fault that no one token has.
const WHOLE: usize = 0;

pub(super) fn compile(text: &[u8]) -> Result<Filter<'_>, usize> {
    let mut filter = Filter { program: Vec::new(), fields: Vec::new() };
    let mut places = HashMap::new();
    // `None` is an open parenthesis.
    let mut waiting: Vec<Option<Operator>> = Vec::new();
    for token in tokens(text)? {
        match token {
            Token::Constant(value) => filter.program.push(Step::Constant(value)),
            Token::Field(name) => {
                let place = *places.entry(name).or_insert_with(|| {
                    filter.fields.push(name);
                    filter.fields.len() - 1
                });
                filter.program.push(Step::Field(place));
            }
            Token::Open => waiting.push(None),
            Token::Close => {
                while let Some(operator) = waiting.pop().ok_or(WHOLE)? {
                    filter.program.push(Step::Apply(operator));
                }
            }
            Token::Operator(next) => {
                while let Some(Some(operator)) =
                    waiting.pop_if(|it| it.is_some_and(|it| it.goes_before(next)))
                {
                    filter.program.push(Step::Apply(operator));
                }
                waiting.push(Some(next));
            }
        }
    }
    for operator in waiting.into_iter().rev() {
        filter.program.push(Step::Apply(operator.ok_or(WHOLE)?));
    }
    let depth = filter.program.iter().try_fold(0_usize, |depth, step| match step {
        Step::Apply(Operator::Not) => (depth >= 1).then_some(depth),
        Step::Apply(_) => (depth >= 2).then(|| depth - 1),
        Step::Constant(_) | Step::Field(_) => Some(depth + 1),
    });
    if depth == Some(1) { Ok(filter) } else { Err(WHOLE) }
}

impl Operator {
    fn precedence(self) -> u8 {
        match self {
            Self::Or => 0,
            Self::And => 1,
            Self::Equal | Self::NotEqual | Self::In | Self::NotIn => 2,
            Self::Less | Self::LessOrEqual | Self::Greater | Self::GreaterOrEqual => 2,
            Self::Add | Self::Subtract => 3,
            Self::Multiply | Self::Divide | Self::Remainder => 4,
            Self::Power => 5,
            Self::Not => 6,
        }
    }

    /// Whether this operator is applied before `next`, which is to its right.
    fn goes_before(self, next: Self) -> bool {
        self.precedence() >= next.precedence() && (self, next) != (Self::Power, Self::Power)
    }
}

fn tokens(text: &[u8]) -> Result<Vec<Token<'_>>, usize> {
    let (mut cursor, mut tokens) = (Cursor { text, at: 0 }, Vec::new());
    while cursor.peek().is_some() {
        let expects_operand =
            matches!(tokens.last(), None | Some(Token::Operator(_) | Token::Open));
        let token = token(&mut cursor, expects_operand).ok_or(cursor.at)?;
        match (&token, &mut tokens[..]) {
            (
                Token::Operator(Operator::In),
                [
                    ..,
                    Token::Constant(_) | Token::Field(_) | Token::Close,
                    Token::Operator(not @ Operator::Not),
                ],
            ) => *not = Operator::NotIn,
            _ => tokens.push(token),
        }
    }
    Ok(tokens)
}

fn token<'a>(cursor: &mut Cursor<'a>, expects_operand: bool) -> Option<Token<'a>> {
    let is_of_name = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-');
    match *cursor.rest() {
        [b'0'..=b'9' | b'"' | b'\'', ..] => scalar(cursor).map(Token::Constant),
        [b'-', b'0'..=b'9', ..] if expects_operand => scalar(cursor).map(Token::Constant),
        [b'[', ..] => list(cursor).map(Token::Constant),
        [b'.', ref name @ ..] if name.first().is_none_or(|&first| is_of_name(first)) => {
            cursor.at += 1;
            Some(Token::Field(cursor.take_while(is_of_name)))
        }
        _ => {
            let word =
                WORDS.into_iter().find(|(word, _)| cursor.rest().starts_with(word.as_bytes()));
            match &word {
                Some((word, _)) => cursor.at += word.len(),
                // Redis quotes what follows an unknown word.
                None => {
                    _ = cursor
                        .take_while(|it| it.is_ascii_alphabetic() || b"+-*/%<>=!&|()".contains(&it))
                }
            }
            word.map(|(_, token)| token)
        }
    }
}

fn scalar<'a>(cursor: &mut Cursor<'a>) -> Option<Value<'a>> {
    match cursor.peek()? {
        b'"' | b'\'' => {
            let text = cursor.quoted();
            cursor.at = if text.is_some() { cursor.at } else { WHOLE };
            text.map(|text| Value::Text(unescape(text)))
        }
        b'0'..=b'9' | b'-' => {
            let start = cursor.at;
            cursor.at += 1;
            cursor.take_while(|byte| matches!(byte, b'0'..=b'9' | b'.' | b'e' | b'E'));
            parse_number(&cursor.text[start..cursor.at]).map(Value::Number)
        }
        _ => None,
    }
}

fn list<'a>(cursor: &mut Cursor<'a>) -> Option<Value<'a>> {
    let mut items = Vec::new();
    cursor.eat(b'[');
    while !cursor.eat(b']') {
        items.push(scalar(cursor)?);
        if !cursor.eat(b',') && cursor.peek() != Some(b']') {
            return None;
        }
    }
    Some(Value::List(items))
}

/// A backslash escapes a quote or a backslash. Before anything else it is itself.
fn unescape(mut text: &[u8]) -> Cow<'_, [u8]> {
    if !text.contains(&b'\\') {
        return text.into();
    }
    let mut plain = Vec::new();
    while let [b'\\', byte @ (b'"' | b'\'' | b'\\'), rest @ ..] | [byte, rest @ ..] = text {
        plain.push(*byte);
        text = rest;
    }
    plain.into()
}
