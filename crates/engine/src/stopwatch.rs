//! Timing commands for a few nanoseconds each.
//!
//! The system's clock costs a fifth of a pipelined GET, so on x86-64 this reads the time-stamp
//! counter. Its rate is learned by comparing it with the system's clock as the server runs, which
//! costs nothing at start-up. Only statistics depend on it; deadlines never do.

use std::time::{Duration, Instant};

/// A reading of a [`Stopwatch`].
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Tick(u64);

pub(crate) struct Stopwatch {
    origin: (Instant, Tick),
    /// Nanoseconds per tick, with [`Self::FRACTION_BITS`] bits after the point.
    rate: u64,
}

impl Stopwatch {
    const FRACTION_BITS: u32 = 20;

    pub(crate) fn new() -> Self {
        let mut stopwatch = Self { origin: (Instant::now(), Tick(0)), rate: 0 };
        stopwatch.origin.1 = stopwatch.read();
        stopwatch
    }

    #[cfg(target_arch = "x86_64")]
    #[allow(unsafe_code)]
    #[inline]
    pub(crate) fn read(&self) -> Tick {
        // SAFETY: every x86-64 CPU has the instruction, and it touches no memory.
        Tick(unsafe { std::arch::x86_64::_rdtsc() })
    }

    #[cfg(not(target_arch = "x86_64"))]
    #[inline]
    pub(crate) fn read(&self) -> Tick {
        Tick(self.origin.0.elapsed().as_nanos() as u64)
    }

    #[inline]
    pub(crate) fn nanos(&self, from: Tick, to: Tick) -> u64 {
        ((u128::from(to.0.saturating_sub(from.0)) * u128::from(self.rate)) >> Self::FRACTION_BITS)
            as u64
    }

    /// The time since it was made.
    pub(crate) fn age(&self) -> Duration {
        self.origin.0.elapsed()
    }

    /// Refines the rate. The longer the stopwatch has run, the better it gets.
    pub(crate) fn calibrate(&mut self) {
        let ticks = self.read().0.saturating_sub(self.origin.1.0).max(1);
        self.rate = ((self.origin.0.elapsed().as_nanos() << Self::FRACTION_BITS)
            / u128::from(ticks)) as u64;
    }
}
