//! Where the threads that serve sockets spend their time.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

/// Time spent on clients' sockets, summed over threads.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct StageTimes {
    /// In reading.
    pub read: Duration,
    /// In parsing.
    pub parse: Duration,
    /// In writing, on I/O threads only: the executor times its own.
    pub write: Duration,
}

/// Nanoseconds that one thread adds to and another takes.
#[derive(Debug, Default)]
pub(super) struct Timer(AtomicU64);

impl Timer {
    /// Adds the time since `start` and returns the present.
    #[inline]
    pub(super) fn add_since(&self, start: Instant) -> Instant {
        let now = Instant::now();
        self.0.fetch_add((now - start).as_nanos() as u64, Ordering::Relaxed);
        now
    }

    fn take(&self) -> Duration {
        Duration::from_nanos(self.0.swap(0, Ordering::Relaxed))
    }
}

/// Aligned so that two threads' timers never share a cache line.
#[derive(Debug, Default)]
#[repr(align(64))]
pub(super) struct Timers {
    pub(super) read: Timer,
    pub(super) parse: Timer,
    pub(super) write: Timer,
}

impl Timers {
    pub(super) fn drain_into(&self, times: &mut StageTimes) {
        times.read += self.read.take();
        times.parse += self.parse.take();
        times.write += self.write.take();
    }
}
