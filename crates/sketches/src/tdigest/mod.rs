//! A merging t-digest (Dunning and Ertl, 2019), with the scale function k₂.
//!
//! The values are summed up as centroids, each a mean and a weight, in the order of their means. A
//! *pass* joins neighbours as far as a bound allows that shrinks toward both ends, so the tails stay
//! exact.
//!
//! Redis buffers new values and makes a pass at the next read or save, so its answers depend on when
//! it was read. Here every write leaves a finished digest, which is what Redis has if each write is
//! followed by a read. Where a pass would cost far more than the values that a write brings, each is
//! joined only with its two neighbours, and a pass comes after a fixed share of such values.

mod commands;
mod format;
mod query;

use std::f64::consts::TAU;

use crate::SketchError;

/// Weights are saved as doubles, which hold whole numbers exactly up to here.
const MAX_WEIGHT: u64 = 1 << 53;

/// A write makes a pass if there are at most this many centroids, plus so many for each new value.
const CHEAP_PASS_CENTROIDS: usize = 128;
const CHEAP_PASS_CENTROIDS_PER_VALUE: usize = 16;

/// With this many old centroids to each new one, a search for its place beats a walk.
const SPARSE_MERGE_RATIO: usize = 8;

/// A summary of numbers that estimates their quantiles, most exactly near both ends.
///
/// ```
/// use ruddle_sketches::TDigest;
///
/// let mut latencies = TDigest::new(100)?;
/// latencies.add(&Vec::from_iter((1..=10_000).map(f64::from)))?;
/// assert!((latencies.quantile(0.99) - 9900.0).abs() < 5.0);
/// assert_eq!((latencies.len(), latencies.max()), (10_000, 10_000.0));
/// # Ok::<(), ruddle_sketches::SketchError>(())
/// ```
#[derive(Clone, Debug)]
pub struct TDigest {
    centroids: Vec<Centroid>,
    /// The sum of the weights.
    len: u64,
    min: f64,
    max: f64,
    compression: u32,
    passes: u64,
}

#[derive(Clone, Copy, Debug)]
struct Centroid {
    mean: f64,
    weight: u64,
}

impl Centroid {
    fn single(value: f64) -> Self {
        Self { mean: value, weight: 1 }
    }

    /// By way of a signed number, which converts in one instruction.
    #[inline]
    fn mass(self) -> f64 {
        self.weight.cast_signed() as f64
    }

    /// Takes in the centroid to its right.
    #[inline]
    fn absorb(&mut self, next: Self) {
        self.weight += next.weight;
        let mut mean = self.mean + (next.mean - self.mean) * next.mass() / self.mass();
        if !mean.is_finite() {
            let share = next.mass() / self.mass();
            mean = (self.mean * (1.0 - share) + next.mean * share).max(self.mean);
        }
        self.mean = mean.min(next.mean);
    }
}

/// The bound on a centroid's weight in one digest: `weight * factor` may not exceed the product of the
/// weights on the two sides of either of its edges.
#[derive(Clone, Copy)]
struct Scale {
    total: f64,
    factor: f64,
}

impl Scale {
    /// Makes a pass over `centroids`, which follow others of weight `before`. Returns how many are left.
    fn join(self, centroids: &mut [Centroid], mut before: f64) -> usize {
        let limit = |edge: f64| edge * (self.total - edge);
        let (mut current, mut kept) = (centroids[0], 0);
        for index in 1..centroids.len() {
            let next = centroids[index];
            let joined = current.mass() + next.mass();
            let scaled = joined * self.factor;
            if (scaled <= limit(before)) & (scaled <= limit(before + joined)) {
                current.absorb(next);
            } else {
                before += current.mass();
                centroids[kept] = current;
                (current, kept) = (next, kept + 1);
            }
        }
        centroids[kept] = current;
        kept + 1
    }
}

fn weight_of(centroids: &[Centroid]) -> u64 {
    centroids.iter().map(|centroid| centroid.weight).sum()
}

impl TDigest {
    /// An empty digest. It keeps fewer centroids than about `compression`, which is at least 1.
    pub fn new(compression: u32) -> Result<Self, SketchError> {
        if compression == 0 {
            return Err(SketchError::OutOfRange);
        }
        Ok(Self::empty(compression))
    }

    fn empty(compression: u32) -> Self {
        Self { centroids: Vec::new(), len: 0, min: f64::MAX, max: f64::MIN, compression, passes: 0 }
    }

    /// The number of values that were added.
    #[must_use]
    pub fn len(&self) -> u64 {
        self.len
    }

    /// Whether there are none.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Forgets every value.
    pub fn clear(&mut self) {
        *self = Self::empty(self.compression);
    }

    /// The most centroids that Redis has room for, and so the most that a dump may hold.
    fn capacity(&self) -> usize {
        6 * self.compression as usize + 10
    }

    /// Adds values, which must be finite. A digest holds up to 2⁵³.
    pub fn add(&mut self, values: &[f64]) -> Result<(), SketchError> {
        if !values.iter().all(|value| value.is_finite()) {
            return Err(SketchError::OutOfRange);
        }
        self.check_room(values.len() as u64)?;
        let cheap = CHEAP_PASS_CENTROIDS + CHEAP_PASS_CENTROIDS_PER_VALUE * values.len();
        if let [value] = *values
            && self.centroids.len() <= cheap
        {
            self.merge_sorted(&[Centroid::single(value)]);
        } else if self.centroids.len() <= cheap {
            self.add_in_batches(values);
        } else {
            values.iter().for_each(|value| self.add_beside_neighbours(*value));
        }
        Ok(())
    }

    /// Adds the values of `other`.
    pub fn merge(&mut self, other: &Self) -> Result<(), SketchError> {
        self.check_room(other.len)?;
        let mut rest = &other.centroids[..];
        while let Some(batch) = self.next_batch(&mut rest) {
            self.merge_sorted(batch);
        }
        self.widen_range(other.min, other.max);
        self.release_spare_room();
        Ok(())
    }

    fn check_room(&self, weight: u64) -> Result<(), SketchError> {
        let fits = self.len.saturating_add(weight) <= MAX_WEIGHT;
        if fits { Ok(()) } else { Err(SketchError::Overflow) }
    }

    /// As many of `rest` as Redis would buffer before its next pass.
    fn next_batch<'a, T>(&self, rest: &mut &'a [T]) -> Option<&'a [T]> {
        let room = self.capacity().saturating_sub(self.centroids.len() + 1).max(1);
        rest.split_off(..room.min(rest.len())).filter(|batch| !batch.is_empty())
    }

    fn add_in_batches(&mut self, mut values: &[f64]) {
        let mut sorted = Vec::new();
        while let Some(batch) = self.next_batch(&mut values) {
            sorted.clear();
            sorted.extend(batch.iter().copied().map(Centroid::single));
            sorted.sort_unstable_by(|left, right| left.mean.total_cmp(&right.mean));
            self.merge_sorted(&sorted);
        }
        self.release_spare_room();
    }

    /// Adds one or more centroids that are in order, and makes a pass.
    fn merge_sorted(&mut self, new: &[Centroid]) {
        let mut unmoved = self.centroids.len();
        self.centroids.extend_from_slice(new);
        let is_sparse = new.len() * SPARSE_MERGE_RATIO < unmoved;
        for (index, centroid) in new.iter().enumerate().rev() {
            if is_sparse {
                let old = &self.centroids[..unmoved];
                let place = old.partition_point(|old| old.mean <= centroid.mean);
                self.centroids.copy_within(place..unmoved, place + index + 1);
                unmoved = place;
            } else {
                while unmoved > 0 && self.centroids[unmoved - 1].mean > centroid.mean {
                    self.centroids[unmoved + index] = self.centroids[unmoved - 1];
                    unmoved -= 1;
                }
            }
            self.centroids[unmoved + index] = *centroid;
        }
        self.len += weight_of(new);
        self.widen_range(new[0].mean, new[new.len() - 1].mean);
        self.pass();
    }

    fn add_beside_neighbours(&mut self, value: f64) {
        let place = self.centroids.partition_point(|old| old.mean <= value);
        let (start, end) = (place.saturating_sub(1), self.centroids.len().min(place + 1));
        let before = self.weight_before(start);
        self.len += 1;
        self.widen_range(value, value);

        let mut window = [Centroid::single(value); 3];
        let window = &mut window[..end - start + 1];
        window[..place - start].copy_from_slice(&self.centroids[start..place]);
        window[place - start + 1..].copy_from_slice(&self.centroids[place..end]);
        let kept = self.scale().join(window, before as f64);
        self.centroids.splice(start..end, window[..kept].iter().copied());

        let period = self.centroids.len().next_power_of_two() as u64 / 8;
        if self.len.is_multiple_of(period) || self.centroids.len() >= self.capacity() {
            self.pass();
        }
    }

    fn widen_range(&mut self, min: f64, max: f64) {
        (self.min, self.max) = (self.min.min(min), self.max.max(max));
    }

    fn pass(&mut self) {
        if self.centroids.len() > 1 {
            let kept = self.scale().join(&mut self.centroids, 0.0);
            self.centroids.truncate(kept);
            self.passes = self.passes.wrapping_add(1);
        }
    }

    fn scale(&self) -> Scale {
        let total = self.len as f64;
        Scale { total, factor: f64::from(self.compression) * total / (TAU * total.ln()) }
    }

    /// The weight of the centroids before `index`, summed from the nearer end.
    fn weight_before(&self, index: usize) -> u64 {
        let (before, after) = self.centroids.split_at(index);
        if before.len() <= after.len() { weight_of(before) } else { self.len - weight_of(after) }
    }

    fn release_spare_room(&mut self) {
        if self.centroids.capacity() > 3 * self.centroids.len() + 16 {
            self.centroids.shrink_to(2 * self.centroids.len());
        }
    }
}
