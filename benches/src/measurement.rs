//! What a load saw.

use std::time::Duration;

/// The outcome of one run of a [`Load`](crate::Load).
#[derive(Clone, Debug, Default)]
pub struct Measurement {
    /// Commands answered.
    pub requests: u64,
    /// Null replies, at any depth.
    pub nulls: u64,
    /// From the first request to the last reply.
    pub elapsed: Duration,
    /// The round trip of each batch, sorted when the run ends.
    pub(crate) round_trips: Vec<Duration>,
}

impl Measurement {
    /// Commands answered in a second.
    pub fn per_second(&self) -> f64 {
        self.requests as f64 / self.elapsed.as_secs_f64()
    }

    /// The round trip that this share of the batches kept to: 0.99 for p99, 1.0 for the longest.
    pub fn latency(&self, quantile: f64) -> Duration {
        let rank = (self.round_trips.len() as f64 * quantile).ceil() as usize;
        self.round_trips.get(rank.saturating_sub(1)).copied().unwrap_or_default()
    }
}
