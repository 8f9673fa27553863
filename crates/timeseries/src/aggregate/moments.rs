//! The variance, from sums.
//!
//! Redis keeps the sum of the values and of their squares, and a dump holds those. That cancels to
//! noise when the values are large and close, as a counter's are. So the same sums are also kept of the
//! distances from the first value, and are used when the plain ones have lost more than half their digits.

const LEAST_SHARE_OF_SQUARES: f64 = 1e-8;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Moments {
    pub(super) plain: Sums,
    origin: f64,
    shifted: Sums,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Sums {
    pub(super) values: f64,
    pub(super) squares: f64,
}

impl Sums {
    #[inline]
    fn add(&mut self, value: f64) {
        self.values += value;
        self.squares += value * value;
    }

    fn squared_deviations(self, count: f64) -> f64 {
        let mean = self.values / count;
        self.squares - 2.0 * self.values * self.values / count + mean * mean * count
    }
}

impl Moments {
    pub(super) fn of(plain: Sums) -> Self {
        Self { plain, origin: 0.0, shifted: plain }
    }

    #[inline]
    pub(super) fn add(&mut self, value: f64, is_first: bool) {
        if is_first {
            self.origin = value;
        }
        self.plain.add(value);
        self.shifted.add(value - self.origin);
    }

    /// Whether the plain sums are good enough.
    pub(super) fn is_precise(&self, count: f64) -> bool {
        self.plain.squared_deviations(count) >= self.plain.squares * LEAST_SHARE_OF_SQUARES
    }

    /// The sum of the squared distances from the mean.
    pub(super) fn squared_deviations(&self, count: f64) -> f64 {
        let sums = if self.is_precise(count) { self.plain } else { self.shifted };
        let total = sums.squared_deviations(count);
        if total < 0.0 { 0.0 } else { total }
    }

    /// Forgets what a dump does not hold.
    pub(super) fn as_saved(&self) -> Self {
        Self::of(self.plain)
    }
}
