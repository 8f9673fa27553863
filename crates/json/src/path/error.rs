//! Why a text is not a path, in the words of Redis.

use std::fmt;

use super::parse::MAX_FILTER_DEPTH;

/// Why a text is not a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub struct PathError(pub(super) Cause);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cause {
    NotUtf8,
    TooDeep,
    /// The furthest position at which something was missing, and all that could have stood there.
    Expected(usize, Expected),
}

bitflags::bitflags! {
    /// In the order of [`NAMES`].
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub(super) struct Expected: u16 {
        const END = 1 << 0;
        const NAME = 1 << 1;
        const STRINGS = 1 << 2;
        const STEP = 1 << 3;
        const NUMBER = 1 << 4;
        const SLICE = 1 << 5;
        const WILDCARD = 1 << 6;
        const COMPARISON = 1 << 7;
        const CONNECTIVE = 1 << 8;
        const OPERAND = 1 << 9;
        const CONDITION = 1 << 10;
        const DESCENT = 1 << 11;
        const STEPS = 1 << 12;
    }
}

const NAMES: [&str; 13] = [
    "EOI",
    "<string>",
    "'<string>[,<string>,...]'",
    "pos_number",
    "'<number>'",
    "['start:end:steps']",
    "'*'",
    "ge, gt, le, lt, eq, ne, re",
    "and, or",
    "decimal, from_current, from_root, boolean_true, boolean_false, null",
    "single_filter",
    "'..'",
    "root",
];

impl fmt::Display for PathError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Cause::NotUtf8 => f.write_str("Couldn't parse as UTF-8 string"),
            Cause::TooDeep => {
                write!(f, "ERR a path's filters may nest only {MAX_FILTER_DEPTH} deep")
            }
            Cause::Expected(at, expected) => {
                let names = expected.iter().map(|one| NAMES[one.bits().ilog2() as usize]);
                let names = names.collect::<Vec<_>>().join(", ");
                write!(f, "Error occurred at position {at}, Error at position {at}: ")?;
                write!(f, "expected one of the following: {names}")
            }
        }
    }
}
