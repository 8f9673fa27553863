//! One value of a collection, borrowed from wherever it is stored.

use std::fmt;
use std::ops::Deref;

use crate::number::parse_integer;

/// A string, which its collection may have stored as the integer that it spells.
///
/// Two elements are equal when their texts are.
#[derive(Clone, Copy, Debug)]
pub enum Element<'a> {
    /// A string stored as it is.
    Bytes(&'a [u8]),
    /// A string stored as a number.
    Integer(i64),
}

impl<'a> Element<'a> {
    /// The shortest form of `text`.
    #[inline]
    #[must_use]
    pub fn parse(text: &'a [u8]) -> Self {
        parse_integer(text).map_or(Self::Bytes(text), Self::Integer)
    }

    /// The string, without allocating.
    #[inline]
    #[must_use]
    pub fn text(self) -> Text<'a> {
        match self {
            Self::Bytes(bytes) => Text(Repr::Borrowed(bytes)),
            Self::Integer(number) => {
                let mut buffer = itoa::Buffer::new();
                let printed = buffer.format(number).as_bytes();
                let mut digits = [0; 20];
                digits[..printed.len()].copy_from_slice(printed);
                Text(Repr::Printed { digits, len: printed.len() as u8 })
            }
        }
    }

    /// A copy of the string.
    #[must_use]
    pub fn to_vec(self) -> Vec<u8> {
        self.text().to_vec()
    }

    /// The integer that the string spells, however it is stored.
    #[inline]
    #[must_use]
    pub fn integer(self) -> Option<i64> {
        match self {
            Self::Bytes(bytes) => parse_integer(bytes),
            Self::Integer(number) => Some(number),
        }
    }
}

impl PartialEq for Element<'_> {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        match (*self, *other) {
            (Self::Bytes(left), Self::Bytes(right)) => left == right,
            (Self::Integer(number), element) | (element, Self::Integer(number)) => {
                element.integer() == Some(number)
            }
        }
    }
}

impl Eq for Element<'_> {}

impl<'a> From<&'a [u8]> for Element<'a> {
    #[inline]
    fn from(bytes: &'a [u8]) -> Self {
        Self::Bytes(bytes)
    }
}

impl<'a, const N: usize> From<&'a [u8; N]> for Element<'a> {
    #[inline]
    fn from(bytes: &'a [u8; N]) -> Self {
        Self::Bytes(bytes)
    }
}

impl From<i64> for Element<'_> {
    #[inline]
    fn from(number: i64) -> Self {
        Self::Integer(number)
    }
}

/// The bytes of an [`Element`].
#[derive(Clone, Copy)]
pub struct Text<'a>(Repr<'a>);

#[derive(Clone, Copy)]
enum Repr<'a> {
    Borrowed(&'a [u8]),
    Printed { digits: [u8; 20], len: u8 },
}

impl Deref for Text<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Repr::Borrowed(bytes) => bytes,
            Repr::Printed { digits, len } => &digits[..usize::from(*len)],
        }
    }
}

impl AsRef<[u8]> for Text<'_> {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl fmt::Debug for Text<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", self.escape_ascii())
    }
}
