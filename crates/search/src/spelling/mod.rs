//! Spelling: FT.SPELLCHECK, and the named word lists that it can include or exclude.

mod check;
mod dictionaries;

pub(crate) use self::dictionaries::Dictionaries;
