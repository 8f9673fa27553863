//! A t-digest in a dump.
//!
//! ```text
//! compression, min, max, capacity, merged centroids, unmerged centroids, passes,
//! merged weight, unmerged weight, each merged centroid's mean, each one's weight
//! ```
//!
//! Redis makes a pass before it saves, unless it has only one centroid. That one it counts as
//! unmerged and leaves out, so its mean is taken from the minimum.

use ruddle_datatypes::extension::{Defragmenter, ExtensionValue, Input, LoadError, Output};
use ruddle_datatypes::memory::{prefetch, size_class};

use super::{Centroid, TDigest};

/// Cache lines, of four centroids each: all of a digest of the default compression.
const PREFETCHED_LINES: usize = 16;

const DAMAGED: LoadError = LoadError::new("a t-digest's fields contradict each other");

/// A double as a whole number from 1 to `max`.
fn whole(number: f64, max: u64) -> Result<u64, LoadError> {
    let is_whole = number.fract() == 0.0 && (1..=max).contains(&(number as u64));
    if is_whole { Ok(number as u64) } else { Err(DAMAGED) }
}

impl ExtensionValue for TDigest {
    const NAME: &'static str = "TDIS-TYPE";

    #[inline]
    fn heap_bytes(&self) -> usize {
        size_class(self.centroids.capacity() * size_of::<Centroid>())
    }

    fn save(&self, cursor: u64, out: &mut dyn Output) -> Option<u64> {
        let count = self.centroids.len();
        if cursor == 0 {
            [self.compression.into(), self.min, self.max].into_iter().for_each(|it| out.double(it));
            let counts = [self.capacity() as u64, count as u64, 0, self.passes];
            counts.into_iter().for_each(|it| out.unsigned(it));
            out.double(self.len as f64);
            out.double(0.0);
        }
        for field in cursor as usize..2 * count {
            if field > cursor as usize && out.is_full() {
                return Some(field as u64);
            }
            out.double(match field.checked_sub(count) {
                None => self.centroids[field].mean,
                Some(index) => self.centroids[index].mass(),
            });
        }
        None
    }

    fn load(input: &mut dyn Input, _: u16) -> Result<Self, LoadError> {
        let mut digest = Self::empty(whole(input.double()?, u32::MAX.into())? as u32);
        let (min, max, _capacity) = (input.double()?, input.double()?, input.unsigned()?);
        let (merged, unmerged) = (input.unsigned()?, input.unsigned()?);
        digest.passes = input.unsigned()?;
        let (_merged_weight, unmerged_weight) = (input.double()?, input.double()?);

        let (max_weight, mut centroids) = (i64::MAX as u64, Vec::new());
        match (merged, unmerged) {
            (0, 0) => return Ok(digest),
            _ if !(min.is_finite() && max.is_finite() && min <= max) => return Err(DAMAGED),
            (0, 1) => {
                centroids.push(Centroid { mean: min, weight: whole(unmerged_weight, max_weight)? })
            }
            (_, 0) if merged <= digest.capacity() as u64 => {
                centroids.reserve_exact(input.safe_capacity(merged));
                for _ in 0..merged {
                    let mean =
                        Some(input.double()?).filter(|mean| !mean.is_nan()).ok_or(DAMAGED)?;
                    centroids.push(Centroid::single(mean.clamp(min, max)));
                }
                for centroid in &mut centroids {
                    centroid.weight = whole(input.double()?, max_weight)?;
                }
            }
            _ => return Err(DAMAGED),
        }
        // In Redis, rounding can take a mean just past its neighbour.
        centroids.sort_by(|left, right| (left.mean + 0.0).total_cmp(&(right.mean + 0.0)));
        let len = centroids.iter().fold(0, |sum, centroid| centroid.weight.saturating_add(sum));
        if len > max_weight {
            return Err(DAMAGED);
        }
        Ok(Self { centroids, len, min, max, ..digest })
    }

    fn prefetch(&self, _: &[u8]) {
        let lines = self.centroids.iter().step_by(4).take(PREFETCHED_LINES);
        lines.for_each(|centroid| prefetch(centroid));
    }

    fn defragment(&mut self, _: u64, allocator: &mut Defragmenter<'_>) -> u64 {
        allocator.offer_vec(&mut self.centroids);
        0
    }
}
