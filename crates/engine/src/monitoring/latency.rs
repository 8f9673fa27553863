//! The recent times that something held the executor for `latency-monitor-threshold` or longer.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::Engine;

const KEPT_SPIKES: usize = 160;

/// The worst delay within one second.
#[derive(Clone, Copy)]
pub(crate) struct Spike {
    pub(super) unix_secs: i64,
    pub(super) millis: u64,
}

#[derive(Default)]
pub(crate) struct History {
    /// Oldest first, and never empty.
    pub(super) spikes: VecDeque<Spike>,
    /// Since the last reset, those that have left `spikes` included.
    pub(super) worst_ms: u64,
}

impl History {
    fn add(&mut self, spike: Spike) {
        self.worst_ms = self.worst_ms.max(spike.millis);
        match self.spikes.back_mut() {
            Some(last) if last.unix_secs == spike.unix_secs => {
                last.millis = last.millis.max(spike.millis);
            }
            _ => self.spikes.push_back(spike),
        }
        if self.spikes.len() > KEPT_SPIKES {
            self.spikes.pop_front();
        }
    }
}

#[derive(Default)]
pub(crate) struct Latency {
    pub(super) events: BTreeMap<&'static str, History>,
}

impl Latency {
    pub(crate) fn history(&self, event: &[u8]) -> Option<&History> {
        self.events.get(str::from_utf8(event).ok()?)
    }
}

impl Engine {
    /// Records that `event` held the executor, if it did so for long enough.
    pub(crate) fn note_latency(&mut self, event: &'static str, took: Duration) {
        let threshold_ms = self.config.monitoring.latency_monitor_threshold_ms;
        if threshold_ms != 0 && took >= Duration::from_millis(threshold_ms) {
            let spike =
                Spike { unix_secs: self.clock.now() / 1000, millis: took.as_millis() as u64 };
            self.monitoring.latency.events.entry(event).or_default().add(spike);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_history_keeps_the_worst_of_each_recent_second() {
        let mut history = History::default();
        history.add(Spike { unix_secs: 0, millis: 900 });
        for unix_secs in 1..=KEPT_SPIKES as i64 {
            [5, 7, 6].into_iter().for_each(|millis| history.add(Spike { unix_secs, millis }));
        }
        assert_eq!((history.spikes.len(), history.worst_ms), (KEPT_SPIKES, 900));
        assert!(history.spikes.iter().all(|spike| spike.millis == 7));
    }
}
