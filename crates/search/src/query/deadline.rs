//! The time that a query may take.

use std::cell::Cell;
use std::time::{Duration, Instant};

/// A step is about the work of one document, so a short query never reads the clock.
const STEPS_BETWEEN_READINGS: usize = 2048;

/// Counts the steps of a query, and reads the clock now and then. Once past, it stays so.
pub(crate) struct Deadline {
    limit: Option<Duration>,
    /// The time of the first reading.
    start: Cell<Option<Instant>>,
    steps_left: Cell<usize>,
    is_past: Cell<bool>,
}

impl Deadline {
    /// Zero is no limit.
    pub(crate) fn after_ms(limit_ms: u64) -> Self {
        Self {
            limit: (limit_ms > 0).then(|| Duration::from_millis(limit_ms)),
            start: Cell::new(None),
            steps_left: Cell::new(STEPS_BETWEEN_READINGS),
            is_past: Cell::new(false),
        }
    }

    #[inline]
    pub(crate) fn is_past(&self) -> bool {
        self.is_past.get()
    }

    /// Counts `steps` more, and returns whether the time is up.
    #[inline]
    pub(crate) fn is_past_after(&self, steps: usize) -> bool {
        match self.steps_left.get().checked_sub(steps) {
            Some(left) => {
                self.steps_left.set(left);
                false
            }
            None => self.read_clock(),
        }
    }

    #[cold]
    fn read_clock(&self) -> bool {
        if let Some(limit) = self.limit.filter(|_| !self.is_past()) {
            let now = Instant::now();
            let start = self.start.get().unwrap_or(now);
            self.start.set(Some(start));
            self.is_past.set(now - start >= limit);
        }
        self.steps_left.set(if self.is_past() { 0 } else { STEPS_BETWEEN_READINGS });
        self.is_past()
    }
}
