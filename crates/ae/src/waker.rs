//! Wakes a loop from another thread, with a system call only if the loop is really asleep.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};

use crate::files::WAKER_TOKEN;

const AWAKE: u8 = 0;
const ASLEEP: u8 = 1;
const WOKEN: u8 = 2;

/// Makes an event loop call [`Handler::on_wake`](crate::Handler::on_wake).
#[derive(Clone, Debug)]
pub struct Waker(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    state: AtomicU8,
    signal: mio::Waker,
}

impl Waker {
    pub(crate) fn new(poll: &mio::Poll) -> io::Result<Self> {
        let signal = mio::Waker::new(poll.registry(), WAKER_TOKEN)?;
        Ok(Self(Arc::new(Shared { state: AtomicU8::new(AWAKE), signal })))
    }

    /// Wakes the loop. Calls that come close together may be merged, but the handler always runs
    /// after the last of them and sees what was written before it.
    pub fn wake(&self) {
        if self.0.state.swap(WOKEN, Ordering::AcqRel) == ASLEEP {
            // Writing to our own open descriptor has no failure that a caller could act on.
            let _ = self.0.signal.wake();
        }
    }

    /// Announces a sleep, or returns false if a wake-up is already waiting.
    pub(crate) fn try_sleep(&self) -> bool {
        self.0.state.compare_exchange(AWAKE, ASLEEP, Ordering::AcqRel, Ordering::Acquire).is_ok()
    }

    /// Ends a sleep and returns whether `wake` has been called since the last one ended.
    pub(crate) fn take(&self) -> bool {
        self.0.state.swap(AWAKE, Ordering::AcqRel) == WOKEN
    }
}
