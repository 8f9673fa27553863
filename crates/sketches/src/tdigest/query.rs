//! Estimates from a t-digest. Half of a centroid's weight lies on each side of its mean, spread evenly
//! up to the next mean, but a centroid of one value is exactly where it is.

use super::{Centroid, TDigest};

impl Centroid {
    /// The weight beside its mean, on either side, that is not spread out.
    #[inline]
    fn unspread(self) -> f64 {
        if self.weight == 1 { 0.5 } else { 0.0 }
    }
}

/// A power of two that lets numbers of this magnitude be multiplied by any weight.
fn safe_scale(magnitude: f64) -> f64 {
    if magnitude < 1e280 { 1.0 } else { 1.0 / (1_u128 << 70) as f64 }
}

/// How far `value` lies from `low` toward `high`, even if their distance overflows.
fn share_between(low: f64, value: f64, high: f64) -> (f64, f64) {
    let scale = safe_scale((high - low).abs());
    (value * scale - low * scale, high * scale - low * scale)
}

/// The average of `low` and `high` by their weights, kept between them.
fn weighted_average(low: f64, low_weight: f64, high: f64, high_weight: f64) -> f64 {
    let total = low_weight + high_weight;
    let mut average = (low * low_weight + high * high_weight) / total;
    if !average.is_finite() {
        average = low * (low_weight / total) + high * (high_weight / total);
    }
    average.max(low).min(high)
}

/// Finds the values at quantiles, in one walk while those ascend.
pub(super) struct Quantiles<'a> {
    digest: &'a TDigest,
    /// A centroid, and the weight to the left of its mean.
    index: usize,
    before: f64,
}

impl Quantiles<'_> {
    pub(super) fn at(&mut self, quantile: f64) -> f64 {
        let TDigest { centroids, min, max, .. } = self.digest;
        let (Some(first), Some(last)) = (centroids.first(), centroids.last()) else {
            return f64::NAN;
        };
        let total = self.digest.len as f64;
        let rank = quantile * total;
        if rank < 1.0 {
            return *min;
        }
        if rank > total - 1.0 {
            return *max;
        }
        if rank < first.mass() / 2.0 {
            return weighted_average(*min, first.mass() / 2.0 - rank, first.mean, rank - 1.0);
        }
        if self.index == 0 || rank < self.before {
            (self.index, self.before) = (0, first.mass() / 2.0);
        }
        while let [left, right, ..] = centroids[self.index..] {
            let next = self.before + (left.mass() + right.mass()) / 2.0;
            if next > rank {
                let from_left = rank - self.before - left.unspread();
                let from_right = next - rank - right.unspread();
                return if from_left < 0.0 {
                    left.mean
                } else if from_right <= 0.0 {
                    right.mean
                } else {
                    weighted_average(left.mean, from_right, right.mean, from_left)
                };
            }
            (self.index, self.before) = (self.index + 1, next);
        }
        weighted_average(last.mean, total - 1.0 - rank, *max, rank - self.before)
    }
}

impl TDigest {
    /// The least value. Like every estimate, it is NaN for an empty digest.
    #[must_use]
    pub fn min(&self) -> f64 {
        if self.is_empty() { f64::NAN } else { self.min }
    }

    /// The greatest value.
    #[must_use]
    pub fn max(&self) -> f64 {
        if self.is_empty() { f64::NAN } else { self.max }
    }

    /// The value that a share of `quantile`, from 0 to 1, of all values is below.
    #[must_use]
    pub fn quantile(&self, quantile: f64) -> f64 {
        self.quantiles().at(quantile)
    }

    pub(super) fn quantiles(&self) -> Quantiles<'_> {
        Quantiles { digest: self, index: 0, before: 0.0 }
    }

    /// The share of the values that are below `value`, with half of those that equal it.
    #[must_use]
    pub fn cdf(&self, value: f64) -> f64 {
        if self.is_empty() || value.is_nan() {
            f64::NAN
        } else if value < self.min {
            0.0
        } else if value > self.max {
            1.0
        } else {
            self.weight_below(value) / self.len as f64
        }
    }

    /// `value` is within the range of the values.
    fn weight_below(&self, value: f64) -> f64 {
        let index = self.centroids.partition_point(|centroid| centroid.mean < value);
        let (before, after) = self.centroids.split_at(index);
        let below = self.weight_before(index) as f64;
        // Between an extreme and the outermost mean lies half of that centroid, less the extreme.
        let in_tail = |extreme: f64, centroid: &Centroid| {
            let (part, whole) = share_between(extreme, value, centroid.mean);
            let spread = (centroid.mass() / 2.0 - 1.0).max(0.0);
            if value == extreme { 0.5 } else { 1.0 + part / whole * spread }
        };
        match (before.last(), after.first()) {
            (_, Some(right)) if right.mean == value => {
                let equal = after.iter().take_while(|centroid| centroid.mean == value);
                below + equal.map(|centroid| centroid.mass()).sum::<f64>() / 2.0
            }
            (Some(left), Some(right)) => {
                let start = below - left.mass() / 2.0 + left.unspread();
                let spread =
                    (left.mass() + right.mass()) / 2.0 - left.unspread() - right.unspread();
                let (part, whole) = share_between(left.mean, value, right.mean);
                start + spread * part / whole
            }
            (None, Some(first)) => in_tail(self.min, first),
            (Some(last), None) => below - in_tail(self.max, last),
            (None, None) => f64::NAN,
        }
    }

    /// The mean of the values between two quantiles.
    #[must_use]
    pub fn trimmed_mean(&self, low: f64, high: f64) -> f64 {
        let total = self.len as f64;
        let (start, end) = ((low * total).floor(), (high * total).ceil());
        let (mut before, mut sum, mut count) = (0.0, 0.0, 0.0);
        let scale = safe_scale(self.min.abs().max(self.max.abs()));
        for centroid in &self.centroids {
            let after = before + centroid.mass();
            let inside = after.min(end) - start.max(before);
            if inside > 0.0 {
                (sum, count) = (sum + centroid.mean * scale * inside, count + inside);
            }
            if after >= end {
                break;
            }
            before = after;
        }
        (sum / count / scale).clamp(f64::MIN, f64::MAX)
    }
}
