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
/// A copy of this fixed size is one instruction, where one of the exact size would be a call.
const WIDE: usize = 16;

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
        let (mut at, mut literal_start, mut written, mut distance) = (0_usize, 0, 0, 1);
        while let Some(here) = word(at) {
            let hash = u32::from_le_bytes(here).wrapping_mul(0x9e37_79b1) >> (32 - TABLE_BITS);
            let seen = std::mem::replace(&mut self.seen[hash as usize], at as u16);
            // Records of one size match at the last distance, which need not wait for the table.
            if word(at.wrapping_sub(distance)) != Some(here) {
                let back = usize::from((at as u16).wrapping_sub(seen));
                if back.wrapping_sub(1) >= at.min(MAX_DISTANCE) || word(at - back) != Some(here) {
                    // The longer nothing has matched, the less likely anything will.
                    at += 1 + ((at - literal_start) >> 5).min(16);
                    continue;
                }
                distance = back;
            }
            let literals = at - literal_start;
            let room = match (out.get_mut(written..), text[literal_start..].first_chunk::<WIDE>()) {
                // The usual few literals are copied with what follows them, which is then overwritten.
                (Some(room), Some(source)) if literals <= WIDE && room.len() >= WIDE + 4 => {
                    room[0] = (literals as u8).wrapping_sub(1);
                    room[1..=WIDE].copy_from_slice(source);
                    let used = literals + usize::from(literals > 0);
                    written += used;
                    &mut room[used..]
                }
                _ => {
                    written =
                        push_literals_at(written, &text[literal_start..at], text.len() - at, out);
                    &mut out[written..]
                }
            };
            let len = 4 + common_prefix(text, at + 4, distance, MAX_MATCH - 4);
            let [high, low] = ((distance - 1) as u16).to_be_bytes();
            let (code, used) = match len - 2 {
                short @ ..7 => ([(short as u8) << 5 | high, low, 0], 2),
                long => ([7 << 5 | high, (long - 7) as u8, low], 3),
            };
            room[..3].copy_from_slice(&code);
            written += used;
            at += len;
            literal_start = at;
        }
        out.truncate(written);
        let rest = &text[literal_start..];
        let worthwhile = written + rest.len() + rest.len().div_ceil(MAX_LITERALS) + 5 <= text.len();
        if worthwhile {
            push_literals(rest, out);
        }
        worthwhile
    }
}

/// Writes `literals` from `written` on and returns where they end, with room after them for a part
/// of what the `left` bytes of the text come to.
#[inline(never)]
fn push_literals_at(written: usize, literals: &[u8], left: usize, out: &mut Vec<u8>) -> usize {
    let room = WIDE + 4 + (left / 2).min(4096);
    let end = written + literals.len() + literals.len().div_ceil(MAX_LITERALS);
    if out.len() < end + WIDE + 4 {
        out.resize(end + room, 0);
    }
    for (run, to) in
        literals.chunks(MAX_LITERALS).zip(out[written..end].chunks_mut(MAX_LITERALS + 1))
    {
        to[0] = run.len() as u8 - 1;
        to[1..].copy_from_slice(run);
    }
    end
}

/// How many bytes from `at` on, up to `most`, equal those `distance` before them.
#[inline(always)]
fn common_prefix(text: &[u8], at: usize, distance: usize, most: usize) -> usize {
    let (ahead, earlier) = (&text[at..], &text[at - distance..]);
    let mut len = 0;
    for (a, b) in ahead.as_chunks::<8>().0.iter().zip(earlier.as_chunks::<8>().0) {
        let differing = u64::from_le_bytes(*a) ^ u64::from_le_bytes(*b);
        if differing != 0 || len >= most {
            return most.min(len + differing.trailing_zeros() as usize / 8);
        }
        len += 8;
    }
    most.min(len + ahead[len..].iter().zip(&earlier[len..]).take_while(|(a, b)| a == b).count())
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
pub fn decompress(packed: &[u8], len: usize, out: &mut Vec<u8>) -> Result<(), Error> {
    if len > packed.len().saturating_mul(MAX_RATIO) {
        return Err(Error::Damaged);
    }
    out.try_reserve(len)?;
    let start = out.len();
    out.resize(start + len, 0);
    expand(packed, &mut out[start..]).ok_or(Error::Damaged)
}

/// Fills exactly `out`. A short piece is copied with what follows it, which is then overwritten.
fn expand(mut packed: &[u8], out: &mut [u8]) -> Option<()> {
    let mut at = 0;
    while let Some(&control) = packed.split_off_first() {
        if control >> 5 == 0 {
            let count = usize::from(control) + 1;
            match (out[at..].first_chunk_mut::<MAX_LITERALS>(), packed.first_chunk()) {
                (Some(to), Some(from)) => *to = *from,
                _ => out.get_mut(at..at + count)?.copy_from_slice(packed.get(..count)?),
            }
            (packed, at) = (&packed[count..], at + count);
            continue;
        }
        let mut count = usize::from(control >> 5) + 2;
        if count == 9 {
            count += usize::from(*packed.split_off_first()?);
        }
        let distance =
            usize::from(u16::from_be_bytes([control & 31, *packed.split_off_first()?])) + 1;
        let (from, end) = (at.checked_sub(distance)?, at + count);
        if count <= distance.min(2 * WIDE) && at + 2 * WIDE <= out.len() {
            // All is read before any is written: reading what was just written stalls the CPU.
            let piece: [u8; 2 * WIDE] = *out[from..].first_chunk()?;
            *out[at..].first_chunk_mut()? = piece;
        } else if distance >= count.min(WIDE) && end + WIDE <= out.len() {
            let mut done = 0;
            while done < count {
                out.copy_within(from + done..from + done + WIDE, at + done);
                done += WIDE;
            }
        } else if distance == 1 {
            let byte = out[from];
            out.get_mut(at..end)?.fill(byte);
        } else {
            let out = out.get_mut(..end)?;
            // The copy may overlap its own output; each round doubles what there is to copy from.
            while at < end {
                let step = (at - from).min(end - at);
                out.copy_within(from..from + step, at);
                at += step;
            }
        }
        at = end;
    }
    (at == out.len()).then_some(())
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

    #[test]
    fn any_sequence_of_codes_expands_as_it_does_byte_by_byte() {
        let mut random = fastrand::Rng::with_seed(2);
        for _ in 0..500 {
            let (mut packed, mut model) = (Vec::new(), Vec::new());
            for _ in 0..random.usize(1..40) {
                if model.is_empty() || random.bool() {
                    let literals: Vec<u8> =
                        (0..random.usize(1..40)).map(|_| random.u8(..)).collect();
                    push_literals(&literals, &mut packed);
                    model.extend(literals);
                    continue;
                }
                let (distance, len) = (random.usize(1..=model.len().min(40)), random.u8(3..50));
                packed.extend(if len < 9 { vec![(len - 2) << 5] } else { vec![7 << 5, len - 9] });
                packed.push(distance as u8 - 1);
                (0..len).for_each(|_| model.push(model[model.len() - distance]));
            }
            let mut out = Vec::new();
            assert_eq!((decompress(&packed, model.len(), &mut out), &out), (Ok(()), &model));
            assert!(decompress(&packed, model.len() - 1, &mut out).is_err());
            assert!(decompress(&packed[..packed.len() - 1], model.len(), &mut out).is_err());
        }
    }
}
