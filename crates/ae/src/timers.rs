//! One-shot timers in a min-heap.
//!
//! Cancelling only forgets the timer's id. Its heap entry is dropped when it reaches the top, or
//! when dead entries outnumber live ones, which keeps every operation O(log n) amortised.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashSet};
use std::time::Instant;

/// Names a timer. Ids are never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TimerId(u64);

#[derive(Debug, Default)]
pub(crate) struct Timers {
    /// The top entry is always live.
    heap: BinaryHeap<Reverse<(Instant, TimerId)>>,
    live: HashSet<TimerId>,
    issued: u64,
}

impl Timers {
    /// The id that the next timer will get, which is greater than all before it.
    pub(crate) fn next_id(&self) -> TimerId {
        TimerId(self.issued)
    }

    pub(crate) fn add(&mut self, deadline: Instant) -> TimerId {
        let id = self.next_id();
        self.issued += 1;
        self.heap.push(Reverse((deadline, id)));
        self.live.insert(id);
        id
    }

    pub(crate) fn cancel(&mut self, id: TimerId) -> bool {
        let was_live = self.live.remove(&id);
        if self.heap.len() > 2 * self.live.len() {
            self.heap.retain(|Reverse((_, id))| self.live.contains(id));
        }
        while self.heap.peek().is_some_and(|Reverse((_, id))| !self.live.contains(id)) {
            self.heap.pop();
        }
        was_live
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        self.heap.peek().map(|Reverse((deadline, _))| *deadline)
    }

    /// Takes the earliest timer if it is due at `now` and was added before `horizon`.
    pub(crate) fn pop_due(&mut self, now: Instant, horizon: TimerId) -> Option<TimerId> {
        let &Reverse((deadline, id)) = self.heap.peek()?;
        (deadline <= now && id < horizon && self.cancel(id)).then_some(id)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn fire_by_deadline_then_by_age() {
        let (mut timers, start) = (Timers::default(), Instant::now());
        let at = |seconds| start + Duration::from_secs(seconds);
        let ids = [3, 1, 2, 1, 9].map(|seconds| timers.add(at(seconds)));
        assert!(timers.cancel(ids[2]) && !timers.cancel(ids[2]));
        let horizon = timers.next_id();
        let fired: Vec<_> = std::iter::from_fn(|| timers.pop_due(at(5), horizon)).collect();
        assert_eq!(fired, [ids[1], ids[3], ids[0]]);
        assert_eq!(timers.next_deadline(), Some(at(9)));
    }

    #[test]
    fn cancelled_timers_do_not_pile_up() {
        let (mut timers, start) = (Timers::default(), Instant::now());
        timers.add(start);
        for _ in 0..1000 {
            let id = timers.add(start + Duration::from_secs(1));
            timers.cancel(id);
        }
        assert!(timers.heap.len() <= 2);
    }
}
