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

use std::hint::select_unpredictable;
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
        let Opcode { len, value, is_long } = OPCODES[usize::from(*bytes.first()?)];
        // Redis reads the string's terminator where the second byte is cut off.
        let low = bytes.get(1).unwrap_or(&0) * u8::from(is_long);
        let len = usize::from(len) + usize::from(low);
        Some(Self { value, len, encoded_bytes: 1 + usize::from(is_long) })
    }
}

/// What the first byte of a run says.
#[derive(Clone, Copy)]
struct Opcode {
    len: u16,
    value: u8,
    /// A second byte adds to `len`.
    is_long: bool,
}

static OPCODES: [Opcode; 256] = {
    let mut opcodes = [Opcode { len: 0, value: 0, is_long: false }; 256];
    let mut byte = 0;
    while byte < 256 {
        opcodes[byte as usize] = match byte >> 6 {
            0 => Opcode { len: byte + 1, value: 0, is_long: false },
            1 => Opcode { len: (byte & 63) * 256 + 1, value: 0, is_long: true },
            _ => Opcode { len: (byte & 3) + 1, value: (byte >> 2 & 31) as u8 + 1, is_long: false },
        };
        byte += 1;
    }
    opcodes
};

/// For each byte: how many registers it adds, their value, and whether it is the second of its run.
///
/// The kind of the next run cannot be predicted. Going by bytes takes no branch on it, and no load
/// waits for the one before.
#[inline]
fn pieces(body: &[u8]) -> impl Iterator<Item = (usize, u8, bool)> {
    let mut follows_long = false;
    body.iter().map(move |&byte| {
        let (opcode, is_second) = (OPCODES[usize::from(byte)], follows_long);
        follows_long = opcode.is_long & !is_second;
        let len = select_unpredictable(is_second, usize::from(byte), usize::from(opcode.len));
        (len, opcode.value * u8::from(!is_second), is_second)
    })
}

/// The bytes of up to three runs.
#[derive(Default)]
struct Encoded {
    bytes: [u8; 6],
    len: usize,
}

impl Encoded {
    #[inline]
    fn and(mut self, value: u8, len: usize) -> Self {
        let [high, low] = (len as u16).wrapping_sub(1).to_be_bytes();
        let (bytes, used) = match (value, len) {
            (_, 0) => ([0, 0], 0),
            (0, ..=MAX_SHORT_ZEROS) => ([low, 0], 1),
            (0, _) => ([0x40 | high, low], 2),
            _ => ([0x80 | (value - 1) << 2 | low, 0], 1),
        };
        self.bytes[self.len..][..2].copy_from_slice(&bytes);
        self.len += used;
        self
    }

    /// Puts these runs in the place of `bytes[old]`.
    fn replace(&self, bytes: &mut Vec<u8>, old: Range<usize>) {
        let (tail, end) = (old.end..bytes.len(), old.start + self.len);
        bytes.extend_from_slice(&self.bytes[old.len().min(self.len)..self.len]);
        bytes.copy_within(tail.clone(), end);
        bytes.truncate(end + tail.len());
        bytes[old.start..end].copy_from_slice(&self.bytes[..self.len]);
    }
}

pub(super) fn runs(mut body: &[u8]) -> impl Iterator<Item = Run> {
    std::iter::from_fn(move || {
        let run = Run::decode(body)?;
        body = body.get(run.encoded_bytes..).unwrap_or_default();
        Some(run)
    })
}

/// Calls `each` with the registers and the value of every run. Zeros may come in two parts.
#[inline]
pub(super) fn visit(body: &[u8], mut each: impl FnMut(Range<usize>, u8)) -> Result<(), Error> {
    let mut start = 0;
    for (len, value, _) in pieces(body) {
        let end = start + len;
        if end > REGISTERS {
            return Err(Error::Damaged);
        }
        each(start..end, value);
        start = end;
    }
    if start == REGISTERS { Ok(()) } else { Err(Error::Damaged) }
}

/// Raises each of `values` to its register in `body`.
pub(super) fn unpack_max(body: &[u8], values: &mut [u8; REGISTERS]) -> Result<(), Error> {
    visit(body, |span, value| {
        // Most runs are zeros or one register, and need no branch to tell which.
        let last = &mut values[span.end.wrapping_sub(1) % REGISTERS];
        *last = value.max(*last);
        if span.len() * usize::from(value.min(1)) > 1 {
            values[span].iter_mut().for_each(|old| *old = value.max(*old));
        }
    })
}

/// The start of a run. It spares a series of changes to ascending registers the walk up to there.
#[derive(Clone, Copy)]
pub(super) struct Cursor {
    at: usize,
    register: usize,
}

impl Cursor {
    pub(super) const START: Self = Self { at: HEADER, register: 0 };

    /// The run that holds `register`, and where the one before it starts, unless that is before here.
    fn seek(self, bytes: &[u8], register: usize) -> Option<(Self, Option<usize>)> {
        let (mut end, mut seconds) = (self.register, 0_u32);
        for (at, (len, _, is_second)) in (self.at..).zip(pieces(&bytes[self.at..])) {
            seconds = seconds << 1 | u32::from(is_second);
            if end + len > register {
                let back = usize::from(is_second);
                let at = at - back;
                let start = end - back * usize::from(OPCODES[usize::from(bytes[at])].len);
                let previous =
                    (at > self.at).then(|| at - 1 - (seconds as usize >> (back + 1) & 1));
                return Some((Self { at, register: start }, previous));
            }
            end += len;
        }
        None
    }
}

pub(super) enum Raised {
    Unchanged,
    Changed,
    /// The value is too large for this form, or the string would be. Nothing was changed.
    NeedsDense,
}

/// Applies `seen` to `bytes`, which start with the header. `cursor` is not past its register, and is
/// moved on towards it.
pub(super) fn raise(
    bytes: &mut Vec<u8>,
    seen: Observation,
    max_bytes: usize,
    cursor: &mut Cursor,
) -> Result<Raised, Error> {
    if seen.value > MAX_VALUE {
        return Ok(Raised::NeedsDense);
    }
    let seek = |from: Cursor| from.seek(bytes, seen.register).ok_or(Error::Damaged);
    let (found, previous) = match seek(*cursor)? {
        (_, None) => seek(Cursor::START)?,
        both => both,
    };
    let run_at = |at: usize| Run::decode(&bytes[at..]).ok_or(Error::Damaged);
    let run = run_at(found.at)?;
    // Joining starts at the previous run, and never moves that one's start.
    *cursor = match previous {
        Some(at) => Cursor { at, register: found.register - run_at(at)?.len },
        None => found,
    };
    if run.value >= seen.value {
        return Ok(Raised::Unchanged);
    }
    let replaced = found.at..found.at + run.encoded_bytes;
    if replaced.end > bytes.len() {
        return Err(Error::Damaged);
    }

    let before = seen.register - found.register;
    let after = run.len - before - 1;
    let split = Encoded::default().and(run.value, before).and(seen.value, 1).and(run.value, after);
    let growth = split.len.saturating_sub(run.encoded_bytes);
    if growth > 0 && bytes.len() + growth > max_bytes {
        return Ok(Raised::NeedsDense);
    }
    split.replace(bytes, replaced);
    join_runs(bytes, cursor.at);
    Ok(Raised::Changed)
}

fn join_runs(bytes: &mut Vec<u8>, mut at: usize) {
    for _ in 0..JOIN_STEPS {
        let Some(run) = bytes.get(at..).and_then(Run::decode) else { return };
        let next = Run::decode(&bytes[at + 1..]).filter(|next| {
            (run.value != 0) & (next.value == run.value) & (run.len + next.len <= MAX_VALUE_RUN)
        });
        match next {
            Some(next) => {
                Encoded::default().and(run.value, run.len + next.len).replace(bytes, at..at + 2);
            }
            None => at += run.encoded_bytes,
        }
    }
}
