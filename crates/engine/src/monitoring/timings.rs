//! How long the calls of one command have taken.
//!
//! Recording in a histogram costs as much as a twentieth of a pipelined `GET`. So calls of under a
//! microsecond are only tallied, and join the histogram when that is read.

use hdrhistogram::Histogram;

/// The histogram grows when a call is slower than this.
const INITIAL_MAX_NS: u64 = 1_000_000_000;

/// The width of a tally, and their number.
const STEP_NS: u64 = 4;
const TALLIES: usize = 256;

/// It holds no memory until the first call.
#[derive(Clone, Default)]
pub(crate) struct Timings(Option<Box<Recorded>>);

#[derive(Clone)]
struct Recorded {
    quick: [u64; TALLIES],
    slow: Histogram<u64>,
}

impl Timings {
    #[inline(always)]
    pub(crate) fn record(&mut self, nanos: u64) {
        match &mut self.0 {
            Some(recorded) if nanos < STEP_NS * TALLIES as u64 => {
                recorded.quick[(nanos / STEP_NS) as usize] += 1;
            }
            _ => self.record_in_full(nanos),
        }
    }

    #[inline(never)]
    fn record_in_full(&mut self, nanos: u64) {
        let new = || {
            let mut slow =
                Histogram::new_with_max(INITIAL_MAX_NS, 2).expect("the bounds are valid");
            slow.auto(true);
            Box::new(Recorded { quick: [0; TALLIES], slow })
        };
        // It fails only for a time that no histogram can hold.
        let _ = self.0.get_or_insert_with(new).slow.record(nanos);
    }

    /// All calls, in nanoseconds, if there were any.
    pub(crate) fn histogram(&self) -> Option<Histogram<u64>> {
        let Recorded { quick, slow } = self.0.as_deref()?;
        let mut all = slow.clone();
        for (step, &calls) in (0..).zip(quick).filter(|&(_, &calls)| calls > 0) {
            all.saturating_record_n(step * STEP_NS + STEP_NS / 2, calls);
        }
        Some(all)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_of_many_seconds_keeps_its_time() {
        let mut timings = Timings::default();
        timings.record(30_000_000_000);
        assert_eq!(timings.histogram().unwrap().max() / 1_000_000_000, 30);
    }

    #[test]
    fn quick_and_slow_calls_are_in_one_histogram() {
        let mut timings = Timings::default();
        assert!(timings.histogram().is_none());
        (1..=2000).for_each(|nanos| timings.record(nanos));
        let histogram = timings.histogram().unwrap();
        assert_eq!(histogram.len(), 2000);
        for (percent, nanos) in [(5.0, 100), (25.0, 500), (75.0, 1500)] {
            assert!(histogram.value_at_percentile(percent).abs_diff(nanos) <= 8);
        }
    }
}
