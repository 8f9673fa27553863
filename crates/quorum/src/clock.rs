//! A time that never runs backwards, whatever the wall clock or the last leader's did.

/// The wall clock, unless that is behind a time which was shown before. Then it goes on from that
/// time at nine tenths of the real rate, so that keys still expire, none early, and the wall clock
/// catches up.
#[derive(Debug, Default)]
pub struct ForwardClock {
    shown_us: i64,
    /// When that was, on a monotonic clock.
    shown_at_us: i64,
}

impl ForwardClock {
    /// A clock that shows no time before `floor_us`.
    #[must_use]
    pub fn starting_at(floor_us: i64, monotonic_us: i64) -> Self {
        Self { shown_us: floor_us, shown_at_us: monotonic_us }
    }

    /// The time to show, in microseconds.
    pub fn read(&mut self, wall_us: i64, monotonic_us: i64) -> i64 {
        let tenths = (monotonic_us - self.shown_at_us).max(0) / 10;
        self.shown_at_us += tenths * 10;
        self.shown_us = wall_us.max(self.shown_us.saturating_add(tenths * 9));
        self.shown_us
    }

    /// The latest time that was shown.
    #[must_use]
    pub fn shown_us(&self) -> i64 {
        self.shown_us
    }
}

#[cfg(test)]
mod tests {
    use super::ForwardClock;

    #[test]
    fn it_runs_on_slowly_until_the_wall_clock_has_caught_up() {
        let mut clock = ForwardClock::default();
        assert_eq!(clock.read(5000, 0), 5000);
        assert_eq!(clock.read(5000, 1000), 5900);
        assert_eq!(clock.read(15_000, 11_000), 15_000);
        clock = ForwardClock::starting_at(20_000, 11_000);
        assert_eq!(clock.read(15_100, 11_100), 20_090);
    }
}
