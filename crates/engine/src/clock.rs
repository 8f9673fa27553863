//! The wall clock, which tests can stop and move.

use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use ruddle_keyspace::UnixMs;

/// The time that deadlines and timeouts are measured on. Clones are the same clock.
#[derive(Clone, Debug, Default)]
pub struct Clock {
    stopped_at_us: Option<i64>,
    advanced_us: Arc<AtomicI64>,
}

fn micros(duration: Duration) -> i64 {
    i64::try_from(duration.as_micros()).unwrap_or(i64::MAX)
}

fn system_us() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, micros)
}

impl Clock {
    /// The system's time.
    #[must_use]
    pub fn system() -> Self {
        Self::default()
    }

    /// A clock that shows the present until it is [advanced](Self::advance).
    #[must_use]
    pub fn stopped() -> Self {
        Self { stopped_at_us: Some(system_us()), ..Self::default() }
    }

    /// Moves the clock forward.
    pub fn advance(&self, by: Duration) {
        self.advanced_us.update(Relaxed, Relaxed, |advanced| advanced.saturating_add(micros(by)));
    }

    /// Moves the clock either way. Returns `false`, and does not, if that leaves the years 1970 to 3000.
    pub(crate) fn shift(&self, by_ms: i64) -> bool {
        const YEAR_3000_MS: UnixMs = 32_503_680_000_000;
        let is_valid = (0..YEAR_3000_MS).contains(&self.now().saturating_add(by_ms));
        if is_valid {
            self.advanced_us.fetch_add(by_ms * 1000, Relaxed);
        }
        is_valid
    }

    /// Microseconds since 1970.
    #[must_use]
    pub fn now_us(&self) -> i64 {
        self.stopped_at_us.unwrap_or_else(system_us).saturating_add(self.advanced_us.load(Relaxed))
    }

    /// Milliseconds since 1970.
    #[must_use]
    pub fn now(&self) -> UnixMs {
        self.now_us() / 1000
    }
}
