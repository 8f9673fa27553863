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
