//! JSON text: reading it into the stored form, and writing it from there.

mod error;
mod layout;
mod number;
mod parse;
mod write;

pub use self::error::ParseError;
pub(crate) use self::layout::{Layout, Printer, TooLong};
pub(crate) use self::number::{float_of, number_of};
pub(crate) use self::parse::{Precision, parse};
pub(crate) use self::write::{
    escape_bytes, write, write_escaped, write_name, write_number, write_piece,
};
use crate::store::packed::Escapes;

/// How many bytes at the start of `text` stand for themselves in a JSON string.
#[inline(always)]
fn plain_prefix(text: &[u8]) -> usize {
    const ONES: u64 = u64::MAX / 255;
    let (words, rest) = text.as_chunks();
    for (index, &word) in words.iter().enumerate() {
        // A byte that is below a bound borrows when the bound is subtracted. Only the first counts.
        let word = u64::from_le_bytes(word);
        let below = |word: u64, bound: u8| word.wrapping_sub(ONES * u64::from(bound)) & !word;
        let equal = |byte: u8| below(word ^ (ONES * u64::from(byte)), 1);
        let found = (below(word, b' ') | equal(b'"') | equal(b'\\')) & (ONES << 7);
        if found != 0 {
            return 8 * index + found.trailing_zeros() as usize / 8;
        }
    }
    let plain = rest.iter().take_while(|byte| !matches!(byte, ..b' ' | b'"' | b'\\'));
    8 * words.len() + plain.count()
}

/// Whether `text` has characters to escape.
pub(crate) fn escapes_of(text: &[u8]) -> Escapes {
    if plain_prefix(text) == text.len() { Escapes::None } else { Escapes::Possible }
}
