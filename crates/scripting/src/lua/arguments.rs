//! The arguments and errors of native functions, worded as Lua's auxiliary library words them.
//!
//! Making an error drops the top of a long stack, so that there is always room for the message.

use std::fmt::Display;

use super::{Index, Lua, Raised, Type, until_zero};

/// Half of the 20 values that every frame has room for.
const KEPT_VALUES: Index = 10;

/// Converts as C does on x86-64, where Redis's quirks were made: what does not fit becomes `i64::MIN`.
pub(crate) fn truncate(number: f64) -> i64 {
    if number < -(i64::MIN as f64) { number as i64 } else { i64::MIN }
}

impl<'s> Lua<'s> {
    /// An error that starts with the caller's chunk and line.
    #[cold]
    pub(crate) fn error(self, message: impl Display) -> Raised {
        self.error_bytes(message.to_string().as_bytes())
    }

    #[cold]
    pub(crate) fn error_bytes(self, message: &[u8]) -> Raised {
        self.set_top(self.top().min(KEPT_VALUES));
        self.push_position();
        self.push_bytes(message);
        self.concatenate(2);
        Raised
    }

    /// An error without a position, like those that the C API raises by itself.
    #[cold]
    pub(crate) fn bare_error(self, message: &str) -> Raised {
        self.set_top(self.top().min(KEPT_VALUES));
        self.push_bytes(message);
        Raised
    }

    #[cold]
    pub(crate) fn memory_error(self) -> Raised {
        self.bare_error("not enough memory")
    }

    #[cold]
    pub(crate) fn argument_error(self, position: Index, problem: impl Display) -> Raised {
        let (name, is_method) = self.own_name();
        match position - Index::from(is_method) {
            0 if is_method => self.error(format_args!("calling '{name}' on bad self ({problem})")),
            shown => self.error(format_args!("bad argument #{shown} to '{name}' ({problem})")),
        }
    }

    #[cold]
    fn type_error(self, position: Index, expected: Type) -> Raised {
        let (expected, found) = (expected.name(), self.type_of(position).name());
        self.argument_error(position, format_args!("{expected} expected, got {found}"))
    }

    pub(crate) fn require(self, holds: bool, position: Index, problem: &str) -> Result<(), Raised> {
        if holds { Ok(()) } else { Err(self.argument_error(position, problem)) }
    }

    pub(crate) fn require_type(self, position: Index, expected: Type) -> Result<(), Raised> {
        if self.type_of(position) == expected {
            Ok(())
        } else {
            Err(self.type_error(position, expected))
        }
    }

    pub(crate) fn is_omitted(self, position: Index) -> bool {
        matches!(self.type_of(position), Type::Absent | Type::Nil)
    }

    /// The length of an argument that must be a string or a number.
    pub(crate) fn require_string(self, position: Index) -> Result<usize, Raised> {
        let len = self.read(|stack| stack.bytes(position).map(<[u8]>::len));
        len.ok_or_else(|| self.type_error(position, Type::String))
    }

    /// An argument that must be a string or a number, [pinned](Self::pin).
    pub(crate) fn bytes_argument(self, position: Index) -> Result<&'s [u8], Raised> {
        self.pin(position)?.ok_or_else(|| self.type_error(position, Type::String))
    }

    pub(crate) fn number_argument(self, position: Index) -> Result<f64, Raised> {
        self.number(position).ok_or_else(|| self.type_error(position, Type::Number))
    }

    pub(crate) fn integer_argument(self, position: Index) -> Result<i64, Raised> {
        self.number_argument(position).map(truncate)
    }

    /// An argument that C reads into an `int`, dropping the high bits.
    pub(crate) fn int_argument(self, position: Index) -> Result<i32, Raised> {
        Ok(self.integer_argument(position)? as i32)
    }

    pub(crate) fn optional_integer(self, position: Index, default: i64) -> Result<i64, Raised> {
        if self.is_omitted(position) { Ok(default) } else { self.integer_argument(position) }
    }

    /// The same, up to its first zero byte.
    pub(crate) fn text_argument(self, position: Index) -> Result<&'s [u8], Raised> {
        self.bytes_argument(position).map(until_zero)
    }

    /// Like [`Lua::raw_set`], for a key that a script or a reply chose.
    pub(crate) fn checked_set(self, table: Index) -> Result<(), Raised> {
        match self.type_of(-2) {
            Type::Nil => Err(self.bare_error("table index is nil")),
            Type::Number if self.number(-2).is_some_and(f64::is_nan) => {
                Err(self.bare_error("table index is NaN"))
            }
            _ => {
                self.raw_set(table);
                Ok(())
            }
        }
    }
}
