//! The bytes on their way from the executor to a snapshot's thread.
//!
//! As the backlog grows, first the walk pauses, then writers wait, and at last the executor blocks.
//! The last happens only when one transaction, script or value outruns the disk by itself.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Condvar, Mutex, PoisonError};

use crate::rdb::write::Output;
use crate::{Waker, lock};

/// The size at which an [`Output`] is sent.
pub(super) const PARCEL_BYTES: usize = 256 << 10;
pub(super) const WALK_LIMIT_BYTES: usize = 4 << 20;
pub(super) const WRITER_LIMIT_BYTES: usize = 24 << 20;
const EXECUTOR_LIMIT_BYTES: usize = 32 << 20;

/// Which part of the file a parcel belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Lane {
    /// The next bytes.
    Main,
    /// Whole records that came while a large value was half written. They go at the end.
    Aside,
}

/// How the sending ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Ending {
    Complete,
    /// Nothing more is wanted, by one side or the other.
    Abandoned,
}

#[derive(Default)]
struct State {
    parcels: VecDeque<(Lane, Output)>,
    spare: Vec<Output>,
    ending: Option<Ending>,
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

    /// Sends `output`, and leaves an empty one in its place.
    pub(super) fn send(&self, lane: Lane, output: &mut Output) {
        let is_full = |_: &mut State| self.backlog_bytes() >= EXECUTOR_LIMIT_BYTES;
        let state = self.drained.wait_while(lock(&self.state), is_full);
        let mut state = state.unwrap_or_else(PoisonError::into_inner);
        if state.ending.is_some() {
            return output.clear();
        }
        self.backlog_bytes.fetch_add(output.len(), Relaxed);
        let empty =
            state.spare.pop().unwrap_or_else(|| Output::with_capacity(PARCEL_BYTES * 5 / 4));
        state.parcels.push_back((lane, std::mem::replace(output, empty)));
        drop(state);
        self.filled.notify_one();
    }

    pub(super) fn end(&self, ending: Ending) {
        let mut state = lock(&self.state);
        if ending == Ending::Abandoned {
            state.ending = Some(ending);
            state.parcels.clear();
            self.backlog_bytes.store(0, Relaxed);
        }
        state.ending.get_or_insert(ending);
        self.filled.notify_one();
        self.drained.notify_one();
    }

    /// Waits for the next parcel.
    pub(super) fn receive(&self) -> Result<(Lane, Output), Ending> {
        let mut state = lock(&self.state);
        let parcel = loop {
            match (state.parcels.pop_front(), state.ending) {
                (Some(parcel), _) => break parcel,
                (None, Some(ending)) => return Err(ending),
                (None, None) => {
                    state = self.filled.wait(state).unwrap_or_else(PoisonError::into_inner)
                }
            }
        };
        let before = self.backlog_bytes.fetch_sub(parcel.1.len(), Relaxed);
        drop(state);
        let fell_below = |limit| before >= limit && before - parcel.1.len() < limit;
        if fell_below(EXECUTOR_LIMIT_BYTES) {
            self.drained.notify_one();
        }
        if fell_below(WALK_LIMIT_BYTES) || fell_below(WRITER_LIMIT_BYTES) {
            (self.waker)();
        }
        Ok(parcel)
    }

    pub(super) fn recycle(&self, mut output: Output) {
        if output.capacity() <= 4 * PARCEL_BYTES {
            output.clear();
            lock(&self.state).spare.push(output);
        }
    }
}
