//! The languages whose words can be stemmed.

use rust_stemmers::{Algorithm, Stemmer};

/// Longer words are no language's, and stemming them would take time for nothing.
const LONGEST_STEMMED_BYTES: usize = 256;

/// The names, with the numbers that stand for them in a dump.
const LANGUAGES: [(&str, u8, Algorithm); 18] = [
    ("english", 0, Algorithm::English),
    ("arabic", 1, Algorithm::Arabic),
    ("danish", 5, Algorithm::Danish),
    ("dutch", 6, Algorithm::Dutch),
    ("finnish", 7, Algorithm::Finnish),
    ("french", 8, Algorithm::French),
    ("german", 9, Algorithm::German),
    ("greek", 10, Algorithm::Greek),
    ("hungarian", 12, Algorithm::Hungarian),
    ("italian", 13, Algorithm::Italian),
    ("norwegian", 18, Algorithm::Norwegian),
    ("portuguese", 19, Algorithm::Portuguese),
    ("romanian", 20, Algorithm::Romanian),
    ("russian", 21, Algorithm::Russian),
    ("spanish", 22, Algorithm::Spanish),
    ("swedish", 23, Algorithm::Swedish),
    ("tamil", 24, Algorithm::Tamil),
    ("turkish", 25, Algorithm::Turkish),
];

/// The other languages that Redis has.
#[rustfmt::skip]
const UNSUPPORTED: [&str; 12] = [
    "armenian", "basque", "catalan", "chinese", "hindi", "indonesian", "irish", "lithuanian", "nepali",
    "serbian", "tagalog", "yiddish",
];

/// A language that has a stemmer. The default is English.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Language(u8);

impl Language {
    /// The language with this name, in any case.
    #[must_use]
    pub fn named(name: &[u8]) -> Option<Self> {
        let is_named = |(known, ..): &(&str, _, _)| name.eq_ignore_ascii_case(known.as_bytes());
        LANGUAGES.iter().position(is_named).map(|place| Self(place as u8))
    }

    /// Whether Redis has a language of this name, and there is no stemmer for it here.
    #[must_use]
    pub fn is_unsupported(name: &[u8]) -> bool {
        UNSUPPORTED.iter().any(|known| name.eq_ignore_ascii_case(known.as_bytes()))
    }

    /// Its name, in lower case.
    #[must_use]
    pub fn name(self) -> &'static str {
        LANGUAGES[usize::from(self.0)].0
    }

    /// The language that a dump means by `code`.
    #[must_use]
    pub fn from_code(code: u64) -> Option<Self> {
        let place = LANGUAGES.iter().position(|&(_, known, _)| u64::from(known) == code);
        place.map(|place| Self(place as u8))
    }

    /// Its number in a dump.
    #[must_use]
    pub fn code(self) -> u64 {
        LANGUAGES[usize::from(self.0)].1.into()
    }

    /// The stem of a word in lower case, unless that is the word itself.
    #[must_use]
    pub fn stem(self, word: &[u8]) -> Option<Vec<u8>> {
        let word = str::from_utf8(word).ok().filter(|word| word.len() <= LONGEST_STEMMED_BYTES)?;
        let stem = Stemmer::create(LANGUAGES[usize::from(self.0)].2).stem(word);
        (stem != word).then(|| stem.into_owned().into_bytes())
    }
}
