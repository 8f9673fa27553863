//! From text to terms: splitting, case folding, stop words, stems and synonyms.
//!
//! A word is indexed in lower case. Where its stem is another word, it is also indexed as that stem
//! behind [`STEM_MARK`], and as each of its synonym groups behind [`SYNONYM_MARK`], at the same position.
//! A stop word takes no position.

mod language;
mod stop_words;
mod synonyms;
mod tokenizer;

pub use self::language::Language;
pub use self::stop_words::StopWords;
pub use self::synonyms::Synonyms;
pub use self::tokenizer::{Token, Tokens, fold_case, is_separator, split_tags, tokenize};

/// What the term of a stem starts with.
pub const STEM_MARK: u8 = b'+';

/// What the term of a synonym group starts with.
pub const SYNONYM_MARK: u8 = b'~';
