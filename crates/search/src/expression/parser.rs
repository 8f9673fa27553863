//! From text to an [`Expression`].
//!
//! ```text
//! any        = all { "||" all }
//! all        = comparison { "&&" comparison }
//! comparison = sum [ ("==" | "!=" | "<" | "<=" | ">" | ">=") sum ]
//! sum        = product { ("+" | "-") product }
//! product    = power { ("*" | "/" | "%") power }
//! power      = operand [ "^" power ]
//! operand    = number | string | "NULL" | "@" name | "!" comparison | "(" any ")" | name "(" [ any { "," any } ] ")"
//! ```
//!
//! A sign that touches a number belongs to it where an operand is due, so `-2^2` is 4. A character
//! that begins no token is skipped, as Redis skips it.

use foldhash::HashMap;

use super::functions::{self, Function};
use super::{
    Comparison, Expression, ExpressionError, MATCHED_TERMS, MAX_DEPTH, MAX_EXPRESSION_BYTES, Node,
    Operator,
};

#[derive(Clone, Copy, PartialEq)]
enum Token {
    Number(f64),
    Text,
    Property,
    Name,
    Operator(Operator),
    Comparison(Comparison),
    And,
    Or,
    Not,
    Open,
    Close,
    Comma,
    End,
}

type Parsed<T> = Result<T, ExpressionError>;

struct Parser<'a> {
    text: &'a [u8],
    token: Token,
    /// Where `token` starts and ends.
    start: usize,
    end: usize,
    /// The text of the latest number, string, property or name.
    word: &'a [u8],
    depth: usize,
    operands: usize,
    properties: HashMap<&'a [u8], usize>,
}

pub(super) fn parse(text: &[u8]) -> Parsed<Expression> {
    if text.len() > MAX_EXPRESSION_BYTES {
        return Err(ExpressionError::TooLong);
    }
    let (token, properties) = (Token::End, HashMap::default());
    let mut parser =
        Parser { text, token, start: 0, end: 0, word: b"", depth: 0, operands: 0, properties };
    parser.advance();
    let root = parser.any()?;
    parser.expect(Token::End)?;
    let mut properties = vec![Vec::new(); parser.properties.len()];
    for (name, at) in parser.properties {
        properties[at] = name.to_vec();
    }
    Ok(Expression {
        root,
        properties,
        heap_bytes: text.len() + parser.operands * 2 * size_of::<Node>(),
    })
}

impl<'a> Parser<'a> {
    fn advance(&mut self) {
        for start in self.end..self.text.len() {
            if let Some((token, len)) = token_at(&self.text[start..]) {
                (self.token, self.start, self.end) = (token, start, start + len);
                if matches!(token, Token::Number(_) | Token::Text | Token::Property | Token::Name) {
                    self.word = &self.text[start..self.end];
                }
                return;
            }
        }
        (self.token, self.end) = (Token::End, self.text.len());
    }

    fn take(&mut self, token: Token) -> bool {
        let is_next = self.token == token;
        if is_next {
            self.advance();
        }
        is_next
    }

    fn expect(&mut self, token: Token) -> Parsed<()> {
        if self.take(token) { Ok(()) } else { Err(self.syntax_error()) }
    }

    fn syntax_error(&self) -> ExpressionError {
        ExpressionError::Syntax(self.start, self.word.to_vec())
    }

    fn nested(&mut self, rule: fn(&mut Self) -> Parsed<Node>) -> Parsed<Node> {
        if self.depth == MAX_DEPTH {
            return Err(ExpressionError::TooDeep);
        }
        self.depth += 1;
        let node = rule(self);
        self.depth -= 1;
        node
    }

    fn any(&mut self) -> Parsed<Node> {
        self.joined(Token::Or, Self::all, Node::Any)
    }

    fn all(&mut self) -> Parsed<Node> {
        self.joined(Token::And, Self::comparison, Node::All)
    }

    fn joined(
        &mut self,
        joiner: Token,
        operand: fn(&mut Self) -> Parsed<Node>,
        join: fn(Vec<Node>) -> Node,
    ) -> Parsed<Node> {
        let first = operand(self)?;
        if self.token != joiner {
            return Ok(first);
        }
        let mut operands = vec![first];
        while self.take(joiner) {
            operands.push(operand(self)?);
        }
        Ok(join(operands))
    }

    fn comparison(&mut self) -> Parsed<Node> {
        let left = self.sum()?;
        let Token::Comparison(comparison) = self.token else { return Ok(left) };
        self.advance();
        Ok(Node::Comparison(comparison, Box::new([left, self.sum()?])))
    }

    fn sum(&mut self) -> Parsed<Node> {
        self.arithmetic(&[Operator::Add, Operator::Subtract], Self::product)
    }

    fn product(&mut self) -> Parsed<Node> {
        self.arithmetic(&[Operator::Multiply, Operator::Divide, Operator::Remainder], Self::power)
    }

    fn arithmetic(
        &mut self,
        operators: &[Operator],
        operand: fn(&mut Self) -> Parsed<Node>,
    ) -> Parsed<Node> {
        let (first, mut rest) = (operand(self)?, Vec::new());
        while let Token::Operator(operator) = self.token
            && operators.contains(&operator)
        {
            self.advance();
            rest.push((operator, operand(self)?));
        }
        Ok(if rest.is_empty() { first } else { Node::Arithmetic(Box::new(first), rest) })
    }

    fn power(&mut self) -> Parsed<Node> {
        let base = self.operand()?;
        if !self.take(Token::Operator(Operator::Power)) {
            return Ok(base);
        }
        Ok(Node::Arithmetic(Box::new(base), vec![(Operator::Power, self.nested(Self::power)?)]))
    }

    fn operand(&mut self) -> Parsed<Node> {
        self.operands += 1;
        let node = match self.token {
            Token::Number(number) => Node::Number(number),
            Token::Operator(Operator::Add) => Node::Number(self.number_after_sign()?),
            Token::Operator(Operator::Subtract) => Node::Number(-self.number_after_sign()?),
            Token::Text => Node::Text(unescape(&self.word[1..self.word.len() - 1])),
            Token::Property => Node::Property(self.property(&self.word[1..])),
            Token::Name if self.word == b"NULL" => Node::Null,
            Token::Name => return self.call(),
            Token::Not => {
                self.advance();
                return Ok(Node::Not(Box::new(self.nested(Self::comparison)?)));
            }
            Token::Open => {
                self.advance();
                let node = self.nested(Self::any)?;
                return self.expect(Token::Close).map(|()| node);
            }
            _ => return Err(self.syntax_error()),
        };
        self.advance();
        Ok(node)
    }

    fn number_after_sign(&mut self) -> Parsed<f64> {
        let rest = &self.text[self.end..];
        let infinity = rest.starts_with(b"inf").then_some((f64::INFINITY, 3));
        let (number, len) =
            infinity.or_else(|| number_at(rest)).ok_or_else(|| self.syntax_error())?;
        self.end += len;
        self.word = &self.text[self.start..self.end];
        Ok(number)
    }

    fn property(&mut self, name: &'a [u8]) -> usize {
        let count = self.properties.len();
        *self.properties.entry(name).or_insert(count)
    }

    fn call(&mut self) -> Parsed<Node> {
        let name = self.word;
        self.advance();
        if !self.take(Token::Open) {
            return Err(ExpressionError::UnknownSymbol(name.to_vec()));
        }
        let mut arguments = Vec::new();
        while self.token != Token::Close {
            if !arguments.is_empty() {
                self.expect(Token::Comma)?;
            }
            arguments.push(self.nested(Self::any)?);
        }
        self.advance();
        self.bind(name, arguments)
    }

    /// Three functions are nodes of their own, since they need more than their arguments' values.
    fn bind(&mut self, name: &[u8], mut arguments: Vec<Node>) -> Parsed<Node> {
        let count = arguments.len();
        Ok(match &*name.to_ascii_lowercase() {
            b"exists" => {
                functions::check_arity("exists", &(1..=1), count)?;
                Node::Exists(Box::new(arguments.remove(0)))
            }
            b"case" => {
                functions::check_arity("case", &(3..=3), count)?;
                Node::Case(Box::new([(); 3].map(|()| arguments.remove(0))))
            }
            b"matched_terms" => {
                functions::check_arity("matched_terms", &(0..=1), count)?;
                Node::MatchedTerms(self.property(MATCHED_TERMS), arguments.pop().map(Box::new))
            }
            _ => Node::Call(Function::find(name, count)?, arguments),
        })
    }
}

/// The token that `text` starts with, and its length.
fn token_at(text: &[u8]) -> Option<(Token, usize)> {
    Some(match text {
        [b'=', b'=', ..] => (Token::Comparison(Comparison::Equal), 2),
        [b'!', b'=', ..] => (Token::Comparison(Comparison::NotEqual), 2),
        [b'<', b'=', ..] => (Token::Comparison(Comparison::AtMost), 2),
        [b'>', b'=', ..] => (Token::Comparison(Comparison::AtLeast), 2),
        [b'<', ..] => (Token::Comparison(Comparison::Less), 1),
        [b'>', ..] => (Token::Comparison(Comparison::Greater), 1),
        [b'&', b'&', ..] => (Token::And, 2),
        [b'|', b'|', ..] => (Token::Or, 2),
        [b'!', ..] => (Token::Not, 1),
        [b'(', ..] => (Token::Open, 1),
        [b')', ..] => (Token::Close, 1),
        [b',', ..] => (Token::Comma, 1),
        [b'+', ..] => (Token::Operator(Operator::Add), 1),
        [b'-', ..] => (Token::Operator(Operator::Subtract), 1),
        [b'*', ..] => (Token::Operator(Operator::Multiply), 1),
        [b'/', ..] => (Token::Operator(Operator::Divide), 1),
        [b'%', ..] => (Token::Operator(Operator::Remainder), 1),
        [b'^', ..] => (Token::Operator(Operator::Power), 1),
        [b'@', name @ ..] => {
            (Token::Property, 1 + Some(property_len(name)).filter(|&len| len > 0)?)
        }
        // A string that never ends is an error, so that no later quote scans the rest again.
        [quote @ (b'"' | b'\''), rest @ ..] => match string_len(rest, *quote) {
            Some(len) => (Token::Text, len + 2),
            None => (Token::Name, text.len()),
        },
        [first, ..] if first.is_ascii_alphabetic() => {
            let name =
                text.iter().take_while(|&&byte| byte.is_ascii_alphanumeric() || byte == b'_');
            (Token::Name, name.count())
        }
        _ => number_at(text).map(|(number, len)| (Token::Number(number), len))?,
    })
}

fn number_at(text: &[u8]) -> Option<(f64, usize)> {
    let digits_end =
        |from: usize| from + text[from..].iter().take_while(|it| it.is_ascii_digit()).count();
    let mut len = digits_end(0);
    if text.get(len) == Some(&b'.') {
        len = digits_end(len + 1);
    }
    match text[len..] {
        _ if len == 0 => return None,
        [b'e' | b'E', b'0'..=b'9', ..] => len = digits_end(len + 1),
        [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] => len = digits_end(len + 2),
        _ => {}
    }
    Some((str::from_utf8(&text[..len]).ok()?.parse().ok()?, len))
}

fn is_escapable(byte: u8) -> bool {
    byte.is_ascii_punctuation() || byte.is_ascii_whitespace()
}

fn property_len(text: &[u8]) -> usize {
    let mut len = 0;
    loop {
        len += match text[len..] {
            [b'\\', byte, ..] if is_escapable(byte) => 2,
            [byte, ..] if byte.is_ascii_alphanumeric() || byte == b'_' || !byte.is_ascii() => 1,
            _ => return len,
        };
    }
}

fn string_len(text: &[u8], quote: u8) -> Option<usize> {
    let mut len = 0;
    while *text.get(len)? != quote {
        len += if text[len] == b'\\' { 2 } else { 1 };
    }
    Some(len)
}

fn unescape(mut text: &[u8]) -> Box<[u8]> {
    let mut plain = Vec::with_capacity(text.len());
    loop {
        text = match text {
            [b'\\', byte, rest @ ..] if is_escapable(*byte) => {
                plain.push(*byte);
                rest
            }
            [byte, rest @ ..] => {
                plain.push(*byte);
                rest
            }
            [] => return plain.into(),
        };
    }
}
