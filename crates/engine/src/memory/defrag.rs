//! When to defragment, and how hard.
//!
//! The cron compares the holes in the allocator's pages with the `active-defrag-*` thresholds. A pass
//! that has begun runs to its end, in slices with rests that hold it to its share of the time.

use std::mem;
use std::time::{Duration, Instant};

use ruddle_config::Defrag as Settings;
use ruddle_datatypes::defrag::Mover;
use ruddle_keyspace::DefragPass;

use crate::{AllocatorUsage, Engine};

/// The steps between two looks at the clock.
const STEPS_PER_CHECK: usize = 8;

#[derive(Default)]
pub(crate) struct Defrag {
    running: Option<Run>,
    has_warned: bool,
}

struct Run {
    pass: DefragPass,
    /// Made afresh at each cron, since it goes by how full the pages then were.
    mover: Box<dyn Mover>,
    effort_percent: u32,
    began: Instant,
    next_slice: Instant,
}

impl Defrag {
    /// The share of the time that the running pass may take, or 0.
    pub(crate) fn effort_percent(&self) -> u32 {
        self.running.as_ref().map_or(0, |run| run.effort_percent)
    }

    /// For how long the present pass has run.
    pub(crate) fn time_running(&self) -> Duration {
        self.running.as_ref().map_or(Duration::ZERO, |run| run.began.elapsed())
    }
}

/// The percentage of the time that this much waste is worth, if any.
fn effort_percent(usage: AllocatorUsage, settings: &Settings) -> Option<u32> {
    let wasted = usage.wasted() as u64;
    let percent = wasted * 100 / usage.allocated.max(1) as u64;
    let above = percent.checked_sub(settings.threshold_lower_percent.into())?;
    let span = settings.threshold_upper_percent.saturating_sub(settings.threshold_lower_percent);
    let (least, most) = (settings.cycle_min_percent, settings.cycle_max_percent);
    let extra = match above < span.into() {
        true => most.saturating_sub(least) * above as u32 / span,
        false => most.saturating_sub(least),
    };
    (wasted >= settings.ignore_bytes).then_some(least + extra)
}

impl Engine {
    /// Starts, hastens or stops a pass.
    pub(crate) fn defrag_cron(&mut self) {
        if !self.config.defrag.is_on {
            return self.end_defrag();
        }
        let Some(allocator) = &self.memory.allocator else {
            if !mem::replace(&mut self.memory.defrag.has_warned, true) {
                tracing::info!(
                    "activedefrag has no effect here. The embedding program owns the allocator."
                );
            }
            return;
        };
        let effort = effort_percent(allocator.usage(), &self.config.defrag);
        match (&mut self.memory.defrag.running, effort) {
            (None, None) => {}
            (None, Some(effort_percent)) => {
                let (pass, now) = (DefragPass::default(), Instant::now());
                let mover = allocator.mover();
                self.memory.defrag.running =
                    Some(Run { pass, mover, effort_percent, began: now, next_slice: now });
            }
            // Pages empty mostly near the end of a pass, so it does not slow down as they do.
            (Some(run), effort) => {
                let most =
                    self.config.defrag.cycle_max_percent.max(self.config.defrag.cycle_min_percent);
                run.effort_percent = run.effort_percent.max(effort.unwrap_or(0)).min(most);
                run.mover = allocator.mover();
            }
        }
    }

    /// When [`advance_defrag`](Self::advance_defrag) next has work.
    #[inline]
    pub(crate) fn time_to_defrag(&self) -> Option<Duration> {
        let run = self.memory.defrag.running.as_ref().filter(|_| !self.db.is_walking())?;
        Some(run.next_slice.saturating_duration_since(Instant::now()))
    }

    /// One slice of the pass, if one is due.
    pub(crate) fn advance_defrag(&mut self) {
        let is_due = self.time_to_defrag() == Some(Duration::ZERO);
        let Some(run) = self.memory.defrag.running.as_mut().filter(|_| is_due) else { return };
        let (started, slice) =
            (Instant::now(), Duration::from_micros(self.config.defrag.cycle_us.into()));
        let is_over = loop {
            let is_over =
                !(0..STEPS_PER_CHECK).all(|_| run.pass.step(&mut self.db, &mut *run.mover));
            if is_over || started.elapsed() >= slice {
                break is_over;
            }
        };
        let spent = started.elapsed();
        run.next_slice = started + spent * 100 / run.effort_percent;
        self.note_latency("active-defrag-cycle", spent);
        if is_over {
            self.end_defrag();
        }
    }

    fn end_defrag(&mut self) {
        self.memory.stats.defrag_time += self.memory.defrag.time_running();
        self.memory.defrag.running = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn effort_grows_with_the_waste_between_the_thresholds() {
        let mut settings = ruddle_config::Config::default().defrag;
        let effort = |settings: &Settings, allocated_mb: usize, wasted_mb: usize| {
            let (allocated, active) = (allocated_mb << 20, (allocated_mb + wasted_mb) << 20);
            effort_percent(AllocatorUsage { allocated, active, ..Default::default() }, settings)
        };
        let efforts = [190, 200, 1100, 2000, 9000].map(|wasted| effort(&settings, 2000, wasted));
        assert_eq!(efforts, [None, Some(1), Some(13), Some(25), Some(25)]);
        assert_eq!(effort(&settings, 10, 99), None);
        (settings.threshold_upper_percent, settings.cycle_min_percent) = (5, 30);
        assert_eq!(effort(&settings, 2000, 200), Some(30));
    }
}
