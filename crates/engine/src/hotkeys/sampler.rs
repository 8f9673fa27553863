//! Choosing the commands that are counted.
//!
//! A quiet server counts every command, and its figures are exact. Past an allowance, commands are laid
//! end to end by their cost, in nanoseconds and bytes alike, and those are picked on which a point of a
//! Poisson process falls. So a command's chance grows with its cost: one that is rare but slow or large
//! is not missed, and no rhythm of the load can hide a key. A picked command is weighted by the inverse
//! of its chance, which leaves every sum without bias.

/// The commands in a second that are all counted.
const EXACT_PER_SECOND: u32 = 10_000;

/// The mean cost between two picks beyond those: some hundreds of pipelined commands, and about a
/// hundred times what it takes to count one.
const MEAN_GAP: f64 = 32_768.0;

pub(super) struct Sampler {
    /// The cost that may pass before the next pick.
    gap: u64,
    /// How many more commands are picked whatever their cost.
    allowance: u32,
    random: fastrand::Rng,
}

impl Sampler {
    pub(super) fn new(random: fastrand::Rng) -> Self {
        Self { gap: 0, allowance: EXACT_PER_SECOND, random }
    }

    /// Whether to [`take`](Self::take) a command, whose cost must not be 0.
    #[inline(always)]
    pub(super) fn picks(&mut self, cost: u64) -> bool {
        let is_picked;
        (self.gap, is_picked) = self.gap.overflowing_sub(cost);
        is_picked
    }

    /// Returns how many commands the picked one stands for.
    pub(super) fn take(&mut self, cost: u64) -> f64 {
        let chance = if self.allowance > 0 { 1.0 } else { -(-(cost as f64) / MEAN_GAP).exp_m1() };
        self.allowance = self.allowance.saturating_sub(1);
        self.gap = match self.allowance {
            0 => (-(1.0 - self.random.f64()).ln() * MEAN_GAP) as u64,
            _ => 0,
        };
        chance.recip()
    }

    /// Call it `hz` times a second.
    pub(super) fn refill(&mut self, hz: u32) {
        self.allowance = (self.allowance + EXACT_PER_SECOND.div_ceil(hz)).min(EXACT_PER_SECOND);
        self.gap = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn few_commands_are_picked_and_they_stand_for_all() {
        let mut sampler = Sampler::new(fastrand::Rng::with_seed(1));
        let (mut picked, mut estimates) = (0, [0.0; 2]);
        for index in 0..4_000_000 {
            let cost = [60, 200][index % 2];
            if sampler.picks(cost) {
                picked += 1;
                estimates[index % 2] += sampler.take(cost);
            }
        }
        assert!(picked < 30_000, "{picked}");
        assert!(estimates.iter().all(|it| (1.9e6..2.1e6).contains(it)), "{estimates:?}");

        assert!(sampler.picks(10_000_000), "one slow command is not missed");
        assert_eq!(sampler.take(10_000_000), 1.0);
        sampler.refill(10);
        assert!((0..1000).all(|_| sampler.picks(1) && sampler.take(1) == 1.0));
    }
}
