//! The words that are too common to index.

use std::collections::BTreeSet;

use super::fold_case;

/// A list of stop words. The default is a short English one.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct StopWords(Option<BTreeSet<Vec<u8>>>);

impl StopWords {
    /// Only these words, in any case.
    pub fn of(words: impl IntoIterator<Item: AsRef<[u8]>>) -> Self {
        Self(Some(words.into_iter().map(|word| fold_case(word.as_ref()).into_owned()).collect()))
    }

    /// Whether a word in lower case is one of them.
    #[inline]
    #[must_use]
    #[rustfmt::skip]
    pub fn contains(&self, word: &[u8]) -> bool {
        match &self.0 {
            Some(words) => words.contains(word),
            None => matches!(
                word,
                b"a" | b"an" | b"and" | b"are" | b"as" | b"at" | b"be" | b"but" | b"by" | b"for" | b"if"
                    | b"in" | b"into" | b"is" | b"it" | b"no" | b"not" | b"of" | b"on" | b"or" | b"such"
                    | b"that" | b"the" | b"their" | b"then" | b"there" | b"these" | b"they" | b"this"
                    | b"to" | b"was" | b"will" | b"with"
            ),
        }
    }

    /// The words, unless they are the default ones.
    #[must_use]
    pub fn custom(&self) -> Option<&BTreeSet<Vec<u8>>> {
        self.0.as_ref()
    }
}
