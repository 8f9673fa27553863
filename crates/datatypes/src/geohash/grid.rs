//! The map as a grid of 2^level by 2^level cells.

use std::ops::Range;

use super::Point;

/// The level of the cells that scores name: 52 bits, which a double holds exactly.
pub(super) const FINEST: u32 = 26;
pub(super) const LONGITUDE: Axis = Axis { limit: 180.0 };
pub(super) const LATITUDE: Axis = Axis { limit: 85.051_128_78 };

/// The degrees from `-limit` to `limit`.
#[derive(Clone, Copy)]
pub(super) struct Axis {
    pub(super) limit: f64,
}

impl Axis {
    pub(super) fn contains(self, degrees: f64) -> bool {
        degrees.abs() <= self.limit
    }

    /// The slice that `degrees` falls in; `limit` itself falls one past the last.
    pub(super) fn index(self, degrees: f64, level: u32) -> u32 {
        ((degrees + self.limit) / (2.0 * self.limit) * f64::from(1u32 << level)) as u32
    }

    /// The degrees of a slice.
    pub(super) fn span(self, index: u32, level: u32) -> Range<f64> {
        let edge =
            |index| f64::from(index) / f64::from(1u32 << level) * (2.0 * self.limit) - self.limit;
        edge(index)..edge(index.wrapping_add(1))
    }

    /// The middle of a slice at the finest level.
    pub(super) fn middle(self, index: u32) -> f64 {
        let span = self.span(index, FINEST);
        ((span.start + span.end) / 2.0).clamp(-self.limit, self.limit)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Cell {
    pub(super) column: u32,
    pub(super) row: u32,
    pub(super) level: u32,
}

impl Cell {
    pub(super) fn around(point: Point, level: u32) -> Self {
        let column = LONGITUDE.index(point.longitude, level);
        Self { column, row: LATITUDE.index(point.latitude, level), level }
    }

    pub(super) fn from_bits(bits: u64) -> Self {
        Self { column: gather(bits >> 1), row: gather(bits), level: FINEST }
    }

    pub(super) fn bits(self) -> u64 {
        spread(self.column) << 1 | spread(self.row)
    }

    /// The cell so many steps away, around the edges of the map if need be.
    pub(super) fn moved(self, east: i32, north: i32) -> Self {
        let step = |index: u32, by: i32| match by {
            0 => index,
            _ => index.wrapping_add_signed(by) % (1 << self.level),
        };
        Self { column: step(self.column, east), row: step(self.row, north), ..self }
    }

    pub(super) fn longitudes(self) -> Range<f64> {
        LONGITUDE.span(self.column, self.level)
    }

    pub(super) fn latitudes(self) -> Range<f64> {
        LATITUDE.span(self.row, self.level)
    }

    /// The scores of the places in this cell.
    pub(super) fn scores(self) -> Range<f64> {
        let shift = 2 * (FINEST - self.level);
        (self.bits() << shift) as f64..((self.bits() + 1) << shift) as f64
    }
}

/// `STRIPES[n]` has alternating runs of 2^n ones and zeros.
const STRIPES: [u64; 6] = {
    let mut stripes = [0; 6];
    let mut n = 0;
    while n < stripes.len() {
        stripes[n] = u64::MAX / ((1 << (1 << n)) + 1);
        n += 1;
    }
    stripes
};

/// Moves bit `n` to bit `2n`.
fn spread(value: u32) -> u64 {
    (0..5).rfold(u64::from(value), |bits, n| (bits | bits << (1 << n)) & STRIPES[n])
}

/// Moves bit `2n` to bit `n`.
fn gather(bits: u64) -> u32 {
    (0..5).fold(bits & STRIPES[0], |bits, n| (bits | bits >> (1 << n)) & STRIPES[n + 1]) as u32
}
