//! Registers as runs of equal values.
//!
//! ```text
//! 00llllll           l + 1 zeros, up to 64
//! 01llllll llllllll  l + 1 zeros, up to 16384
//! 1vvvvvll           l + 1 registers, up to 4, that hold v + 1, up to 32
//! ```
//!
//! The same registers can be written in many ways. Runs are split and joined exactly where Redis
//! does it, so that the same commands give the same string, and turn it dense at the same moment.

use std::ops::Range;

use super::{Error, HEADER, Observation, REGISTERS};

pub(super) const EMPTY: [u8; 2] = [0x7f, 0xff];

const MAX_VALUE: u8 = 32;
const MAX_VALUE_RUN: usize = 4;
const MAX_SHORT_ZEROS: usize = 64;
/// How many runs are looked at for joining after a change.
const JOIN_STEPS: usize = 5;

/// Neighbouring registers of a sparse HyperLogLog that hold the same value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Run {
    /// What each register holds.
    pub value: u8,
    /// The number of registers.
    pub len: usize,
    /// The number of bytes that encode the run.
    pub encoded_bytes: usize,
}

impl Run {
    #[inline]
    fn decode(bytes: &[u8]) -> Option<Self> {
        let &first = bytes.first()?;
        if first >> 6 == 1 {
            // Redis reads the string's terminator where the second byte is cut off.
            let len = usize::from(u16::from_be_bytes([first & 63, *bytes.get(1).unwrap_or(&0)]));
            return Some(Self { value: 0, len: len + 1, encoded_bytes: 2 });
        }
        let (value, len) =
            if first < 0x80 { (0, first) } else { ((first >> 2 & 31) + 1, first & 3) };
        Some(Self { value, len: usize::from(len) + 1, encoded_bytes: 1 })
    }
}

fn encode(value: u8, len: usize) -> impl Iterator<Item = u8> {
    let [high, low] = (len as u16).wrapping_sub(1).to_be_bytes();
    let (bytes, used) = match (value, len) {
        (_, 0) => ([0, 0], 0),
        (0, ..=MAX_SHORT_ZEROS) => ([low, 0], 1),
        (0, _) => ([0x40 | high, low], 2),
        _ => ([0x80 | (value - 1) << 2 | low, 0], 1),
    };
    bytes.into_iter().take(used)
}

pub(super) fn runs(mut body: &[u8]) -> impl Iterator<Item = Run> {
    std::iter::from_fn(move || {
        let run = Run::decode(body)?;
        body = body.get(run.encoded_bytes..).unwrap_or_default();
        Some(run)
    })
}

/// Calls `each` with the registers and the value of every run.
pub(super) fn visit(body: &[u8], mut each: impl FnMut(Range<usize>, u8)) -> Result<(), Error> {
    let mut start = 0;
    for run in runs(body) {
        let end = start + run.len;
        if end > REGISTERS {
            return Err(Error::Damaged);
        }
        each(start..end, run.value);
        start = end;
    }
    if start == REGISTERS { Ok(()) } else { Err(Error::Damaged) }
}

pub(super) enum Raised {
    Unchanged,
    Changed,
    /// The value is too large for this form, or the string would be. Nothing was changed.
    NeedsDense,
}

/// Applies `seen` to `bytes`, which start with the header.
pub(super) fn raise(
    bytes: &mut Vec<u8>,
    seen: Observation,
    max_bytes: usize,
) -> Result<Raised, Error> {
    if seen.value > MAX_VALUE {
        return Ok(Raised::NeedsDense);
    }
    let (mut previous, mut at, mut before) = (HEADER, HEADER, seen.register);
    let run = loop {
        let run = bytes.get(at..).and_then(Run::decode).ok_or(Error::Damaged)?;
        if before < run.len {
            break run;
        }
        (previous, at, before) = (at, at + run.encoded_bytes, before - run.len);
    };
    if run.value >= seen.value {
        return Ok(Raised::Unchanged);
    }
    let replaced = at..at + run.encoded_bytes;
    if replaced.end > bytes.len() {
        return Err(Error::Damaged);
    }

    let split = || {
        let after = run.len - before - 1;
        encode(run.value, before).chain(encode(seen.value, 1)).chain(encode(run.value, after))
    };
    let growth = split().count().saturating_sub(run.encoded_bytes);
    if growth > 0 && bytes.len() + growth > max_bytes {
        return Ok(Raised::NeedsDense);
    }
    bytes.splice(replaced, split());
    join_runs(bytes, previous);
    Ok(Raised::Changed)
}

fn join_runs(bytes: &mut Vec<u8>, mut at: usize) {
    for _ in 0..JOIN_STEPS {
        let Some(run) = bytes.get(at..).and_then(Run::decode) else { return };
        let next = Run::decode(&bytes[at + 1..]).filter(|next| {
            run.value != 0 && next.value == run.value && run.len + next.len <= MAX_VALUE_RUN
        });
        match next {
            Some(next) => drop(bytes.splice(at..at + 2, encode(run.value, run.len + next.len))),
            None => at += run.encoded_bytes,
        }
    }
}
