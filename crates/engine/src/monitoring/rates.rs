//! What INFO says of the last moments: rates, and the largest buffers.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::Context;

const SAMPLE_INTERVAL: Duration = Duration::from_millis(90);

/// Rates span this many samples: a second and a half at the default `hz`.
const RATE_SAMPLES: usize = 16;

/// Peaks span this many.
const PEAK_SAMPLES: usize = 80;

/// The counters at one time.
#[derive(Clone, Copy)]
pub(crate) struct Totals {
    pub(crate) commands: u64,
    pub(crate) input_bytes: u64,
    pub(crate) output_bytes: u64,
    pub(crate) replication_input_bytes: u64,
    pub(crate) replication_output_bytes: u64,
    pub(crate) turns: u64,
    pub(crate) turn_ns: u64,
}

/// The largest buffers of any one client.
#[derive(Clone, Copy, Default)]
pub(crate) struct Peaks {
    pub(crate) input_bytes: usize,
    pub(crate) output_bytes: usize,
}

impl Peaks {
    #[inline]
    pub(crate) fn raise(&mut self, input_bytes: usize, output_bytes: usize) {
        self.input_bytes = self.input_bytes.max(input_bytes);
        self.output_bytes = self.output_bytes.max(output_bytes);
    }
}

#[derive(Default)]
pub(crate) struct Rates {
    /// Since the last sample.
    pub(crate) peaks: Peaks,
    /// Newest first.
    samples: VecDeque<(Instant, Totals, Peaks)>,
}

impl Rates {
    pub(crate) fn per_second(&self, counter: fn(&Totals) -> u64) -> f64 {
        let mut span = self.samples.iter().take(RATE_SAMPLES);
        let (Some(new), Some(old)) = (span.next(), span.next_back()) else { return 0.0 };
        counter(&new.1).saturating_sub(counter(&old.1)) as f64 / (new.0 - old.0).as_secs_f64()
    }

    pub(crate) fn recent_peaks(&self) -> Peaks {
        let mut peaks = self.peaks;
        self.samples.iter().for_each(|(_, _, it)| peaks.raise(it.input_bytes, it.output_bytes));
        peaks
    }
}

impl Context {
    pub(super) fn sample_rates(&mut self) {
        let (rates, stats, now) = (&mut self.monitoring.rates, &self.stats, Instant::now());
        if rates.samples.front().is_some_and(|(last, ..)| now - *last < SAMPLE_INTERVAL) {
            return;
        }
        let totals = Totals {
            commands: stats.total_calls(),
            input_bytes: stats.input_bytes,
            output_bytes: stats.output_bytes,
            replication_input_bytes: stats.replication.input_bytes,
            replication_output_bytes: stats.replication.output_bytes,
            turns: stats.turns,
            turn_ns: stats.turn_ns,
        };
        rates.samples.truncate(PEAK_SAMPLES - 1);
        rates.samples.push_front((now, totals, std::mem::take(&mut rates.peaks)));
    }
}
