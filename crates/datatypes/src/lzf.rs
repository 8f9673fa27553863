//! LZF, the compression of strings in RDB and of a list's inner nodes.
//!
//! ```text
//! 000LLLLL <L+1 bytes>            a run of literal bytes
//! LLLooooo oooooooo               copy L+2 bytes from o+1 bytes back
//! 111ooooo LLLLLLLL oooooooo      copy L+9 bytes from o+1 bytes back
//! ```
//!
//! The crates for it clear a table of 64K entries on every call, which would be nearly the whole cost
//! of saving short values. This compressor keeps its table from one string to the next.

use std::collections::TryReserveError;

const MAX_LITERALS: usize = 32;
const MAX_DISTANCE: usize = 1 << 13;
const MAX_MATCH: usize = 264;
/// Three bytes can stand for [`MAX_MATCH`], and nothing expands more.
const MAX_RATIO: usize = MAX_MATCH / 3;
const TABLE_BITS: u32 = 12;

/// Why bytes could not be decompressed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// They are not LZF, or do not stand for the stated length.
    #[error("a compressed string is damaged")]
    Damaged,
    /// There is no memory for the result.
    #[error(transparent)]
    OutOfMemory(#[from] TryReserveError),
}

/// Compresses one string after another.
pub struct Compressor {
    /// The low bits of where four bytes with this hash were last seen. An entry left by an earlier
    /// string is harmless, since every candidate is compared before use.
    seen: Box<[u16; 1 << TABLE_BITS]>,
}

impl Default for Compressor {
    fn default() -> Self {
        Self { seen: Box::new([0; 1 << TABLE_BITS]) }
    }
}

impl Compressor {
    /// Replaces `out` with the compressed form, if that saves at least five bytes, which is what
    /// its longer header can cost.
    pub fn compress(&mut self, text: &[u8], out: &mut Vec<u8>) -> bool {
        out.clear();
        let word = |at: usize| text.get(at..).and_then(<[u8]>::first_chunk::<4>).copied();
        let (mut at, mut literal_start) = (0, 0);
        while let Some(here) = word(at) {
            let hash = u32::from_le_bytes(here).wrapping_mul(0x9e37_79b1) >> (32 - TABLE_BITS);
            let seen = std::mem::replace(&mut self.seen[hash as usize], at as u16);
            let distance = usize::from((at as u16).wrapping_sub(seen));
            if distance.wrapping_sub(1) >= at.min(MAX_DISTANCE) || word(at - distance) != Some(here)
            {
                // The longer nothing has matched, the less likely anything will.
                at += 1 + ((at - literal_start) >> 5).min(16);
                continue;
            }
            let ahead = &text[at..text.len().min(at + MAX_MATCH)];
            let len = common_prefix(ahead, &text[at - distance..]);
            push_literals(&text[literal_start..at], out);
            let [high, low] = ((distance - 1) as u16).to_be_bytes();
            match len - 2 {
                short @ ..7 => out.extend_from_slice(&[(short as u8) << 5 | high, low]),
                long => out.extend_from_slice(&[7 << 5 | high, (long - 7) as u8, low]),
            }
            at += len;
            literal_start = at;
        }
        let rest = &text[literal_start..];
        let worthwhile =
            out.len() + rest.len() + rest.len().div_ceil(MAX_LITERALS) + 5 <= text.len();
        if worthwhile {
            push_literals(rest, out);
        }
        worthwhile
    }
}

/// `earlier` is at least as long as `ahead`.
fn common_prefix(ahead: &[u8], earlier: &[u8]) -> usize {
    let words = ahead.as_chunks::<8>().0.iter().zip(earlier.as_chunks::<8>().0);
    let whole = words.take_while(|(a, b)| a == b).count() * 8;
    whole + ahead[whole..].iter().zip(&earlier[whole..]).take_while(|(a, b)| a == b).count()
}

/// Appends bytes in a form that can follow any other compressed bytes.
pub fn push_literals(literals: &[u8], out: &mut Vec<u8>) {
    for run in literals.chunks(MAX_LITERALS) {
        out.push(run.len() as u8 - 1);
        out.extend_from_slice(run);
    }
}

/// Appends the `len` bytes that `packed` stands for.
///
/// # Errors
/// See [`Error`]. Some bytes may have been appended.
pub fn decompress(mut packed: &[u8], len: usize, out: &mut Vec<u8>) -> Result<(), Error> {
    if len > packed.len().saturating_mul(MAX_RATIO) {
        return Err(Error::Damaged);
    }
    out.try_reserve(len)?;
    let (start, end) = (out.len(), out.len() + len);
    while let Some(&control) = packed.split_off_first() {
        let mut count = usize::from(control >> 5);
        if count == 0 {
            out.extend_from_slice(packed.split_off(..=usize::from(control)).ok_or(Error::Damaged)?);
            continue;
        }
        if count == 7 {
            count += usize::from(*packed.split_off_first().ok_or(Error::Damaged)?);
        }
        let low = *packed.split_off_first().ok_or(Error::Damaged)?;
        let distance = usize::from(u16::from_be_bytes([control & 31, low])) + 1;
        let target = out.len() + count + 2;
        if distance > out.len() - start || target > end {
            return Err(Error::Damaged);
        }
        let from = out.len() - distance;
        if distance == 1 {
            out.resize(target, out[from]);
        }
        // A copy may overlap its own output; each round doubles what there is to copy from.
        while out.len() < target {
            out.extend_from_within(from..out.len().min(from + target - out.len()));
        }
    }
    if out.len() == end { Ok(()) } else { Err(Error::Damaged) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample(random: &mut fastrand::Rng) -> Vec<u8> {
        let len = [30, 300, 3000, 70_000][random.usize(..31) / 10];
        let mut text = vec![random.u8(..)];
        while text.len() < len {
            let from = random.usize(..text.len());
            match random.u8(..4) {
                0 => text.extend_from_within(from..text.len().min(from + random.usize(..400))),
                1 => text.extend(std::iter::repeat_n(random.u8(..), random.usize(..len / 8))),
                _ => text.extend((0..random.usize(..50)).map(|_| random.u8(..))),
            }
        }
        text
    }

    #[test]
    fn what_is_compressed_comes_back() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut compressor, mut packed, mut compressed) = (Compressor::default(), Vec::new(), 0);
        for _ in 0..300 {
            let text = sample(&mut random);
            if compressor.compress(&text, &mut packed) {
                compressed += 1;
                assert!(packed.len() + 5 <= text.len());
                let mut out = b"before".to_vec();
                decompress(&packed, text.len(), &mut out).unwrap();
                assert_eq!(out[6..], text);
            }
        }
        assert!(compressed > 150, "most samples are to test something");
    }

    #[test]
    fn damage_is_refused() {
        let cases: [(&[u8], usize); 6] = [
            (b"\x02ab", 3),
            (b"\x00a\x20\x01", 4),
            (b"\x00a\x20\x00", 3),
            (b"\x00a\x20\x00", 5),
            (b"\x00a\xe0", 10),
            (b"\x00a", usize::MAX),
        ];
        for (packed, len) in cases {
            assert!(decompress(packed, len, &mut b"before".to_vec()).is_err(), "{packed:?}");
        }
    }
}
