//! The rates that INFO calls instantaneous.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// The least time between two samples, whatever `hz` is.
pub(crate) const SAMPLE_INTERVAL: Duration = Duration::from_millis(90);

/// A rate spans this many samples: a second and a half at the default `hz`.
const SAMPLES: usize = 16;

/// How fast a counter has grown lately. Its owner samples it at each cron.
#[derive(Default)]
pub(crate) struct Rate {
    /// Newest first.
    samples: VecDeque<(Instant, u64)>,
}

impl Rate {
    pub(crate) fn sample(&mut self, total: u64) {
        let now = Instant::now();
        if self.samples.front().is_none_or(|&(last, _)| now - last >= SAMPLE_INTERVAL) {
            self.samples.truncate(SAMPLES - 1);
            self.samples.push_front((now, total));
        }
    }

    pub(crate) fn per_second(&self) -> f64 {
        let mut span = self.samples.iter();
        let (Some(new), Some(old)) = (span.next(), span.next_back()) else { return 0.0 };
        new.1.saturating_sub(old.1) as f64 / (new.0 - old.0).as_secs_f64()
    }
}
