//! The values of properties and expressions: how they convert, compare and are spelled.

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::io::Write;
use std::ops::Deref;
use std::rc::Rc;

use ruddle_datatypes::listpack::Element;
use ruddle_datatypes::memory::size_class;
use ruddle_json::{ValueRef, View};

/// The significant digits with which a fraction is spelled.
const DIGITS: usize = 12;

/// A value. `==` and hashing tell the groups of `GROUPBY` apart, so they convert nothing.
#[derive(Clone, Debug)]
pub enum Value<'a> {
    /// `NULL`, which differs from a property that a row lacks.
    Null,
    /// A number. Truth values are 1 and 0.
    Number(f64),
    /// A string that stays where it is stored.
    Borrowed(&'a [u8]),
    /// A string that was computed.
    Owned(Rc<[u8]>),
    /// What `split` or `TOLIST` gives.
    List(Rc<[Value<'a>]>),
    /// What a JSON path finds, from dialect 3 on.
    Matches(Rc<Matches<'a>>),
}

/// The matches of a JSON path. Computations see the first, and a reply has all of them.
#[derive(Debug)]
pub struct Matches<'a> {
    /// The first, or the first element if that is an array.
    pub first: Value<'a>,
    /// The text of an array of all.
    pub json: Vec<u8>,
}

impl From<bool> for Value<'_> {
    fn from(truth: bool) -> Self {
        Self::Number(u8::from(truth).into())
    }
}

impl<'a> Value<'a> {
    /// A copy of a string.
    #[must_use]
    pub fn owned(text: &[u8]) -> Self {
        Self::Owned(text.into())
    }

    /// A hash's field, which is a string however it is stored.
    #[inline]
    #[must_use]
    pub fn of_element(element: Element<'a>) -> Self {
        match element {
            Element::Bytes(bytes) => Self::Borrowed(bytes),
            Element::Integer(_) => Self::owned(element.text().as_ref()),
        }
    }

    /// A JSON value. An array or an object is its text.
    #[must_use]
    pub fn of_json(json: ValueRef<'a>) -> Self {
        match json.view() {
            View::Null => Self::Null,
            View::Bool(truth) => truth.into(),
            View::Integer(number) => Self::Number(number as f64),
            View::Unsigned(number) => Self::Number(number as f64),
            View::Float(number) => Self::Number(number),
            View::String(text) => Self::Borrowed(text.as_bytes()),
            View::Array(_) | View::Object(_) => {
                let mut text = Vec::new();
                json.write_json(&mut text);
                Self::owned(&text)
            }
        }
    }

    /// What computations see of it.
    #[inline]
    #[must_use]
    pub fn plain(&self) -> &Self {
        match self {
            Self::Matches(matches) => &matches.first,
            _ => self,
        }
    }

    /// Its bytes, if it is a string.
    #[inline]
    #[must_use]
    pub fn as_text(&self) -> Option<&[u8]> {
        match self.plain() {
            Self::Borrowed(text) => Some(text),
            Self::Owned(text) => Some(text),
            _ => None,
        }
    }

    /// A string's bytes or a list's items, which the work on it grows with.
    #[inline]
    pub(crate) fn len(&self) -> usize {
        match self.plain() {
            Self::List(items) => items.len() * size_of::<Self>(),
            other => other.as_text().map_or(0, <[u8]>::len),
        }
    }

    /// The number that it is or spells.
    #[inline]
    #[must_use]
    pub fn to_number(&self) -> Option<f64> {
        match self.plain() {
            Self::Number(number) => Some(*number),
            other => str::from_utf8(other.as_text()?).ok()?.parse().ok(),
        }
    }

    /// Whether it passes a filter: all do but null, zero, and an empty string or list.
    #[inline]
    #[must_use]
    pub fn is_true(&self) -> bool {
        match self.plain() {
            Self::Number(number) => *number != 0.0,
            Self::List(items) => !items.is_empty(),
            other => other.as_text().is_some_and(|text| !text.is_empty()),
        }
    }

    /// Calls `then` with a string's bytes or a number's spelling. Anything else is empty.
    pub fn spell<R>(&self, then: impl FnOnce(&[u8]) -> R) -> R {
        match self.plain() {
            Self::Number(number) => then(&NumberText::new(*number)),
            other => then(other.as_text().unwrap_or_default()),
        }
    }

    /// The order of the comparison operators. Null is least, and NaN is level with every number. A
    /// string beside a number is read as one, and has no order if it spells none.
    #[must_use]
    pub fn compare(&self, other: &Self) -> Option<Ordering> {
        Some(match (self.plain(), other.plain()) {
            (Self::Null, Self::Null) => Ordering::Equal,
            (Self::Null, _) => Ordering::Less,
            (_, Self::Null) => Ordering::Greater,
            (Self::List(_), _) | (_, Self::List(_)) => self.sort_order(other),
            (Self::Number(_), _) | (_, Self::Number(_)) => {
                self.to_number()?.partial_cmp(&other.to_number()?).unwrap_or(Ordering::Equal)
            }
            _ => self.as_text().cmp(&other.as_text()),
        })
    }

    /// A total order to sort by: null, numbers, NaN, strings, lists.
    #[inline]
    #[must_use]
    pub fn sort_order(&self, other: &Self) -> Ordering {
        match (self.plain(), other.plain()) {
            (Self::Number(left), Self::Number(right)) => {
                left.partial_cmp(right).unwrap_or_else(|| left.is_nan().cmp(&right.is_nan()))
            }
            (Self::List(left), Self::List(right)) => list_order(left, right),
            (left, right) => (left.rank(), left.as_text()).cmp(&(right.rank(), right.as_text())),
        }
    }

    fn rank(&self) -> u8 {
        match self {
            Self::Null => 0,
            Self::Number(_) => 1,
            Self::Borrowed(_) | Self::Owned(_) => 2,
            Self::List(_) | Self::Matches(_) => 3,
        }
    }

    /// A copy that outlives the documents.
    #[must_use]
    pub fn to_static(&self) -> Value<'static> {
        match self {
            Self::Null => Value::Null,
            Self::Number(number) => Value::Number(*number),
            Self::Borrowed(text) => Value::owned(text),
            Self::Owned(text) => Value::Owned(text.clone()),
            Self::List(items) => Value::List(items.iter().map(Self::to_static).collect()),
            Self::Matches(matches) => Value::Matches(Rc::new(Matches {
                first: matches.first.to_static(),
                json: matches.json.clone(),
            })),
        }
    }

    /// The memory that it holds, as if it shared none.
    #[must_use]
    pub fn heap_bytes(&self) -> usize {
        let shared = |bytes: usize| size_class(2 * size_of::<usize>() + bytes);
        match self {
            Self::Null | Self::Number(_) | Self::Borrowed(_) => 0,
            Self::Owned(text) => shared(text.len()),
            Self::List(items) => {
                shared(size_of_val(&**items)) + items.iter().map(Self::heap_bytes).sum::<usize>()
            }
            Self::Matches(matches) => {
                let own_bytes = shared(size_of::<Matches>()) + size_class(matches.json.capacity());
                own_bytes + matches.first.heap_bytes()
            }
        }
    }
}

fn list_order<'a>(left: &[Value<'a>], right: &[Value<'a>]) -> Ordering {
    let mut orders = left.iter().zip(right).map(|(left, right)| left.sort_order(right));
    orders.find(|order| order.is_ne()).unwrap_or(left.len().cmp(&right.len()))
}

impl PartialEq for Value<'_> {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        match (self.as_text(), other.as_text()) {
            (None, None) => self.sort_order(other).is_eq(),
            (left, right) => left == right,
        }
    }
}

impl Eq for Value<'_> {}

impl Hash for Value<'_> {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        match self.plain() {
            Self::Number(number) if number.is_nan() => {}
            // Adding zero makes -0 positive.
            Self::Number(number) => state.write_u64((number + 0.0).to_bits()),
            Self::List(items) => items.hash(state),
            other => state.write(other.as_text().unwrap_or_default()),
        }
    }
}

/// A number as a reply spells it: an integer in full, and any other as C's `%.12g`.
pub struct NumberText {
    bytes: [u8; 32],
    len: usize,
}

impl NumberText {
    /// Spells a number.
    #[must_use]
    pub fn new(number: f64) -> Self {
        let mut text = Self { bytes: [0; 32], len: 0 };
        if let Some(integer) = Self::as_integer(number) {
            text.push(itoa::Buffer::new().format(integer).as_bytes());
        } else if number.is_nan() {
            text.push(b"nan");
        } else {
            text.push(if number < 0.0 { b"-" } else { b"" });
            if number.is_infinite() { text.push(b"inf") } else { text.push_rounded(number.abs()) }
        }
        text
    }

    /// The number, if it is whole and fits.
    #[inline]
    #[must_use]
    pub fn as_integer(number: f64) -> Option<i64> {
        let integer = number as i64;
        (integer as f64 == number && integer != i64::MAX).then_some(integer)
    }

    fn push(&mut self, bytes: &[u8]) {
        self.bytes[self.len..][..bytes.len()].copy_from_slice(bytes);
        self.len += bytes.len();
    }

    fn push_rounded(&mut self, number: f64) {
        let (digits, exponent) = round(number);
        let mut buffer = itoa::Buffer::new();
        let all = buffer.format(digits);
        let digits = all.trim_end_matches('0').as_bytes();
        match exponent {
            -4..0 => {
                self.push(&b"0.000"[..(1 - exponent) as usize]);
                self.push(digits);
            }
            0..12 => self.push_with_point(all.as_bytes(), exponent as usize + 1, digits.len()),
            _ => {
                self.push_with_point(digits, 1, digits.len());
                self.push(if exponent < 0 { b"e-" } else { b"e+" });
                self.push(if exponent.abs() < 10 { b"0" } else { b"" });
                self.push(itoa::Buffer::new().format(exponent.abs()).as_bytes());
            }
        }
    }

    fn push_with_point(&mut self, digits: &[u8], whole: usize, significant: usize) {
        self.push(&digits[..whole]);
        if significant > whole {
            self.push(b".");
            self.push(&digits[whole..significant]);
        }
    }
}

/// The first twelve digits of a positive number, and the power of ten of the first.
fn round(number: f64) -> (u64, i32) {
    // Scaling by an exact power of ten errs by under 0.0001, so only a near tie needs exact arithmetic.
    if (1e-4..1e12).contains(&number) {
        let (mut exponent, mut scale) = (DIGITS as i32 - 1, 1.0);
        while number * scale < 1e11 {
            (exponent, scale) = (exponent - 1, scale * 10.0);
        }
        let scaled = number * scale;
        let rounded = (scaled + 0.5) as u64;
        if (scaled - rounded as f64).abs() < 0.499 && rounded < 1_000_000_000_000 {
            return (rounded, exponent);
        }
    }
    let mut text = Vec::with_capacity(24);
    write!(text, "{number:.*e}", DIGITS - 1).expect("a vector takes any bytes");
    let (mantissa, exponent) = (&text[..=DIGITS], &text[DIGITS + 2..]);
    let digits = mantissa.iter().filter(|byte| byte.is_ascii_digit());
    let digits = digits.fold(0, |all, digit| all * 10 + u64::from(digit - b'0'));
    (digits, ruddle_datatypes::number::parse_integer(exponent).unwrap_or_default() as i32)
}

impl Deref for NumberText {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}
