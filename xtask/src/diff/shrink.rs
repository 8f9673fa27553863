//! Cuts a round down to the few requests that show its difference.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::comparer::{Comparer, Difference};
use super::round::{Mode, Round};

const TIME_LIMIT: Duration = Duration::from_secs(10);

/// Requests up to this long are left whole: they are readable, and with one argument less they might
/// block or answer at random.
const SHORT_REQUEST_ARGC: usize = 12;

struct Shrinker<'a> {
    comparer: &'a mut Comparer,
    round: Round,
    difference: Difference,
    deadline: Instant,
}

pub(super) fn shrink(
    comparer: &mut Comparer,
    round: Round,
    difference: Difference,
) -> Result<(Round, Difference)> {
    let mut shrinker =
        Shrinker { comparer, round, difference, deadline: Instant::now() + TIME_LIMIT };
    shrinker.drop_cases_after_difference();
    shrinker.attempt(|round| round.mode = Mode::Direct)?;
    shrinker.drop_cases()?;
    shrinker.attempt(|round| round.limits = 0)?;
    shrinker.drop_arguments()?;
    shrinker.drop_cases()?;
    Ok((shrinker.round, shrinker.difference))
}

impl Shrinker<'_> {
    /// Keeps the change if the servers still differ with it.
    fn attempt(&mut self, change: impl FnOnce(&mut Round)) -> Result<bool> {
        if Instant::now() > self.deadline {
            return Ok(false);
        }
        let mut candidate = self.round.clone();
        change(&mut candidate);
        let Some(difference) = self.comparer.compare(&candidate)? else { return Ok(false) };
        (self.round, self.difference) = (candidate, difference);
        self.drop_cases_after_difference();
        Ok(true)
    }

    fn drop_cases_after_difference(&mut self) {
        if let Some(case) = self.difference.case {
            self.round.cases.truncate(case + 1);
        }
    }

    fn drop_cases(&mut self) -> Result<()> {
        let mut span = self.round.cases.len().next_power_of_two() / 2;
        while span > 0 {
            let mut start = 0;
            while start < self.round.cases.len() {
                let end = (start + span).min(self.round.cases.len());
                if !self.attempt(|round| drop(round.cases.drain(start..end)))? {
                    start = end;
                }
            }
            span /= 2;
        }
        Ok(())
    }

    /// Shortens long requests from the end, by even numbers so that pairs stay whole.
    fn drop_arguments(&mut self) -> Result<()> {
        for case in 0..self.round.cases.len() {
            for span in [256, 64, 16, 4, 2] {
                while let Some(long) = self.round.cases.get(case)
                    && let Some(kept) = long.requests[0].argv.len().checked_sub(span)
                    && kept + 2 > SHORT_REQUEST_ARGC
                    && self.attempt(|round| round.cases[case].requests[0].argv.truncate(kept))?
                {
                }
            }
        }
        Ok(())
    }
}
