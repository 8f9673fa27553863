//! The time-weighted average: the area under the line through the samples, over its width.
//!
//! The line is extended to an edge of the bucket if there is a sample beyond that edge. The order of the
//! operations is Redis's, so that the results are the same to the last bit.

use crate::{Sample, Timestamp};

/// A bucket's area so far. Samples may come in either direction.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Area {
    pub(super) area: f64,
    /// Where the area starts. Until the first sample, the edge of the bucket.
    pub(super) start: Timestamp,
    /// The last sample. Until the first, the one before the bucket.
    pub(super) previous: Option<Sample>,
    /// Whether there is a sample before the bucket.
    pub(super) has_before: bool,
}

impl Area {
    pub(super) fn new(edge: Timestamp, before: Option<Sample>) -> Self {
        Self { area: 0.0, start: edge, previous: before, has_before: before.is_some() }
    }

    #[inline]
    pub(super) fn add(&mut self, sample: Sample, is_first: bool) {
        match self.previous.replace(sample) {
            None => self.start = sample.timestamp,
            Some(before) if is_first => {
                self.area += trapezoid(between(before, sample, self.start), sample)
            }
            Some(previous) => self.area += trapezoid(previous, sample),
        }
    }

    /// The average, where `after` is the sample beyond the far `edge`.
    pub(super) fn average(&self, edge: Timestamp, after: Option<Sample>) -> f64 {
        let Some(last) = self.previous else { return f64::NAN };
        let (area, end) = match after {
            Some(after) => (self.area + trapezoid(between(last, after, edge), last), edge),
            None => (self.area, last.timestamp),
        };
        if end == self.start { last.value } else { area / end.abs_diff(self.start) as f64 }
    }
}

/// The average from `start` to `end` of the line between two samples outside.
pub(crate) fn average_between([a, b]: [Sample; 2], [start, end]: [Timestamp; 2]) -> f64 {
    (between(a, b, start).value + between(a, b, end).value) / 2.0
}

#[inline]
fn trapezoid(a: Sample, b: Sample) -> f64 {
    (a.value + b.value) * a.timestamp.abs_diff(b.timestamp) as f64 / 2.0
}

fn between(a: Sample, b: Sample, timestamp: Timestamp) -> Sample {
    let (a, b) = if a.timestamp <= b.timestamp { (a, b) } else { (b, a) };
    let (part, whole) = (timestamp.abs_diff(a.timestamp), b.timestamp - a.timestamp);
    Sample { timestamp, value: a.value + part as f64 * (b.value - a.value) / whole as f64 }
}
