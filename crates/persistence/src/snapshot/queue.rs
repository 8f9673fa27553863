//! The bytes on their way from the executor to a snapshot's thread.
//!
//! Sending never waits. The walk pauses once there is a backlog, so beyond that the queue holds only
//! what writers have displaced, which its owner limits.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Condvar, Mutex, PoisonError};

use crate::rdb::write::Output;
use crate::{Waker, lock};

/// The size at which an [`Output`] is sent.
pub(super) const PARCEL_BYTES: usize = 256 << 10;
pub(super) const WALK_LIMIT_BYTES: usize = 4 << 20;
const MOST_SPARE_PARCELS: usize = WALK_LIMIT_BYTES / PARCEL_BYTES;

/// Which part of the file a parcel belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Lane {
    /// The next bytes.
    Main,
    /// Whole records that came while a large value was half written. They go at the end.
    Aside,
}

/// How far a snapshot has got.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Stage {
    #[default]
    Sending,
    /// Every parcel has been sent.
    Sent,
    /// The sinks are being finished, which cannot be undone.
    Committed,
    /// Nothing more is wanted, by one side or the other.
    Abandoned,
}

pub(super) type Parcels = VecDeque<(Lane, Output)>;

#[derive(Default)]
struct State {
    parcels: Parcels,
    spare: Vec<Output>,
    stage: Stage,
}

pub(super) struct Queue {
    state: Mutex<State>,
    filled: Condvar,
    drained: Condvar,
    /// Changed under the lock, and read without it before each write command.
    backlog_bytes: AtomicUsize,
    waker: Waker,
}

impl Queue {
    pub(super) fn new(waker: Waker) -> Self {
        let (filled, drained) = (Condvar::new(), Condvar::new());
        Self { state: Mutex::default(), filled, drained, backlog_bytes: AtomicUsize::new(0), waker }
    }

    #[inline]
    pub(super) fn backlog_bytes(&self) -> usize {
        self.backlog_bytes.load(Relaxed)
    }

    #[inline]
    pub(super) fn has_room(&self) -> bool {
        self.backlog_bytes() < WALK_LIMIT_BYTES
    }

    #[inline]
    pub(super) fn wait_for_room(&self) {
        if !self.has_room() {
            drop(self.drained.wait_while(lock(&self.state), |_| !self.has_room()));
        }
    }

    pub(super) fn stage(&self) -> Stage {
        lock(&self.state).stage
    }

    /// Sends `output`, and leaves an empty one in its place.
    pub(super) fn send(&self, lane: Lane, output: &mut Output) {
        let mut state = lock(&self.state);
        if state.stage != Stage::Sending {
            return output.clear();
        }
        self.backlog_bytes.fetch_add(output.len(), Relaxed);
        let empty =
            state.spare.pop().unwrap_or_else(|| Output::with_capacity(PARCEL_BYTES * 5 / 4));
        state.parcels.push_back((lane, std::mem::replace(output, empty)));
        drop(state);
        self.filled.notify_one();
    }

    /// Moves from one stage to the next, unless the snapshot is abandoned. Returns whether it has.
    pub(super) fn advance(&self, next: Stage) -> bool {
        let mut state = lock(&self.state);
        let is_wanted = state.stage != Stage::Abandoned;
        if is_wanted {
            state.stage = next;
            self.filled.notify_one();
        }
        is_wanted
    }

    /// Returns the parcels that will now never be written, or `None` if it is too late.
    pub(super) fn abandon(&self) -> Option<Parcels> {
        let mut state = lock(&self.state);
        if state.stage == Stage::Committed {
            return None;
        }
        state.stage = Stage::Abandoned;
        self.backlog_bytes.store(0, Relaxed);
        self.filled.notify_one();
        self.drained.notify_one();
        Some(std::mem::take(&mut state.parcels))
    }

    /// Waits for the next parcel. There is none once the sending has ended, in either way.
    pub(super) fn receive(&self) -> Option<(Lane, Output)> {
        let is_idle = |state: &mut State| state.parcels.is_empty() && state.stage == Stage::Sending;
        let state = self.filled.wait_while(lock(&self.state), is_idle);
        let mut state = state.unwrap_or_else(PoisonError::into_inner);
        let parcel = state.parcels.pop_front()?;
        let before = self.backlog_bytes.fetch_sub(parcel.1.len(), Relaxed);
        drop(state);
        if before >= WALK_LIMIT_BYTES {
            self.drained.notify_one();
            (self.waker)();
        }
        Some(parcel)
    }

    pub(super) fn recycle(&self, mut output: Output) {
        output.clear();
        let spare = &mut lock(&self.state).spare;
        if output.capacity() <= 4 * PARCEL_BYTES && spare.len() < MOST_SPARE_PARCELS {
            spare.push(output);
        }
    }
}
