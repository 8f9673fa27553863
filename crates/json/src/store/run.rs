//! Numbers of one type and width side by side, as in an embedding or a list of ids.

use std::sync::Arc;

use half::{bf16, f16};

use super::ARC_HEADER_BYTES;
use super::number::{Narrow, Number};
use super::packed::{number_size, push_bits, signed, unsigned};

/// A full run fills its size class.
pub(super) const MAX_BYTES: usize = 2048 - ARC_HEADER_BYTES;

const SCALE_BITS: u32 = 5;
const DECIMAL_BYTES: usize = 5;

/// How each number of a run is stored. None of these changes a number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cell {
    /// An integer of so many bytes.
    Signed(u8),
    Unsigned(u8),
    /// A float that the type holds exactly.
    Exact(Narrow),
    /// A [`Number::Rounded`].
    Rounded(Narrow),
    /// Up to ten digits, with their scale.
    Decimal,
    Double,
}

impl Cell {
    /// The narrowest that holds all of `numbers`, unless they are smaller packed.
    pub(super) fn choose(numbers: &[Number]) -> Option<Self> {
        use Cell::{Decimal, Double, Exact, Rounded, Signed, Unsigned};
        let cells: &[Self] = match numbers[0] {
            Number::Integer(_) | Number::Unsigned(_) => &[
                Signed(1),
                Unsigned(1),
                Signed(2),
                Unsigned(2),
                Signed(3),
                Signed(4),
                Unsigned(4),
                Signed(6),
                Signed(8),
                Unsigned(8),
            ],
            Number::Rounded(narrow, _) => &[Rounded(narrow)],
            _ => &[
                Exact(Narrow::Half),
                Exact(Narrow::BrainFloat),
                Exact(Narrow::Single),
                Decimal,
                Double,
            ],
        };
        let holds_all = |cell: &&Self| numbers.iter().all(|&number| cell.encode(number).is_some());
        let cell = *cells.iter().find(holds_all)?;
        let sample = numbers.iter().step_by(8);
        let packed_bytes = || sample.clone().map(|&number| number_size(number)).sum::<usize>();
        // Pieces of packed entries cost about a byte more for each.
        (cell.width() <= 4 || (cell.width() - 1) * sample.len() <= packed_bytes()).then_some(cell)
    }

    #[inline]
    pub(super) fn width(self) -> usize {
        match self {
            Self::Signed(width) | Self::Unsigned(width) => width.into(),
            Self::Exact(Narrow::Single) | Self::Rounded(Narrow::Single) => 4,
            Self::Exact(_) | Self::Rounded(_) => 2,
            Self::Decimal => DECIMAL_BYTES,
            Self::Double => 8,
        }
    }

    /// The bits of `number`, if this kind of cell holds it.
    #[inline(always)]
    pub(super) fn encode(self, number: Number) -> Option<u64> {
        let fits = |value: i64, bits: u32| matches!(value >> (bits - 1), 0 | -1);
        match (self, number) {
            (Self::Signed(width), Number::Integer(value)) => {
                fits(value, 8 * u32::from(width)).then_some(value.cast_unsigned())
            }
            (Self::Unsigned(width), _) => {
                number.integer().filter(|value| value >> (8 * width) == 0).map(|value| value as u64)
            }
            (Self::Rounded(own), Number::Rounded(narrow, value)) if own == narrow => {
                Some(narrow_bits(narrow, value))
            }
            (Self::Decimal, Number::Decimal { digits, scale }) => {
                let bits = digits.cast_unsigned() << SCALE_BITS | u64::from(scale);
                fits(digits, 8 * DECIMAL_BYTES as u32 - SCALE_BITS).then_some(bits)
            }
            (_, Number::Integer(_) | Number::Unsigned(_)) => None,
            (Self::Exact(narrow), _) => {
                let (float, bits) = (number.to_f64(), narrow_bits(narrow, number.to_f64() as f32));
                (f64::from(narrow_value(narrow, bits)) == float).then_some(bits)
            }
            (Self::Double, _) => Some(number.to_f64().to_bits()),
            _ => None,
        }
    }

    /// Appends a number if this kind of cell holds it.
    #[inline(always)]
    pub(super) fn push(self, out: &mut Vec<u8>, number: Number) -> Option<()> {
        self.encode(number).map(|bits| push_bits(out, bits, self.width()))
    }

    #[inline(always)]
    fn decode(self, bytes: &[u8]) -> Number {
        match self {
            Self::Signed(_) => Number::Integer(signed(bytes)),
            Self::Unsigned(_) => Number::unsigned(unsigned(bytes)),
            Self::Exact(narrow) => Number::Float(narrow_value(narrow, unsigned(bytes)).into()),
            Self::Rounded(narrow) => Number::Rounded(narrow, narrow_value(narrow, unsigned(bytes))),
            Self::Decimal => Number::Decimal {
                digits: signed(bytes) >> SCALE_BITS,
                scale: bytes[0] % (1 << SCALE_BITS),
            },
            Self::Double => Number::Float(f64::from_bits(unsigned(bytes))),
        }
    }
}

#[inline(always)]
fn narrow_bits(narrow: Narrow, value: f32) -> u64 {
    match narrow {
        Narrow::Half => f16::from_f32(value).to_bits().into(),
        Narrow::BrainFloat => bf16::from_f32(value).to_bits().into(),
        Narrow::Single => value.to_bits().into(),
    }
}

#[inline(always)]
fn narrow_value(narrow: Narrow, bits: u64) -> f32 {
    match narrow {
        Narrow::Half => f16::from_bits(bits as u16).to_f32(),
        Narrow::BrainFloat => bf16::from_bits(bits as u16).to_f32(),
        Narrow::Single => f32::from_bits(bits as u32),
    }
}

/// Some consecutive elements of an array.
#[derive(Clone)]
pub(crate) struct Run {
    pub(super) cell: Cell,
    pub(super) len: u16,
    pub(super) bytes: Arc<[u8]>,
}

impl Run {
    pub(super) fn new(cell: Cell, bytes: &[u8]) -> Self {
        Self { cell, len: (bytes.len() / cell.width()) as u16, bytes: bytes.into() }
    }

    /// Its numbers from `offset` on.
    #[inline]
    pub(crate) fn numbers(&self, offset: usize) -> Numbers<'_> {
        Numbers { cell: self.cell, rest: &self.bytes[offset * self.cell.width()..] }
    }

    /// Replaces a number, if the cells hold the new one.
    pub(super) fn set(&mut self, offset: usize, number: Number) -> bool {
        let (Some(bits), width) = (self.cell.encode(number), self.cell.width()) else {
            return false;
        };
        Arc::make_mut(&mut self.bytes)[offset * width..][..width]
            .copy_from_slice(&bits.to_le_bytes()[..width]);
        true
    }
}

/// The numbers of a run.
#[derive(Clone, Copy)]
pub(crate) struct Numbers<'a> {
    cell: Cell,
    rest: &'a [u8],
}

impl Iterator for Numbers<'_> {
    type Item = Number;

    #[inline(always)]
    fn next(&mut self) -> Option<Number> {
        self.rest.split_off(..self.cell.width()).map(|bytes| self.cell.decode(bytes))
    }
}
