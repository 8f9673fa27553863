//! Hands work to the thread of an event loop.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use ruddle_ae::Waker;

/// Senders add to the content and the receiver swaps it for an empty one, so that a whole turn's
/// work costs one lock on each side, and its buffers go round without being allocated again.
#[derive(Debug)]
pub(crate) struct Mailbox<T> {
    content: Mutex<T>,
    receiver: Waker,
}

impl<T: Default> Mailbox<T> {
    pub(crate) fn new(receiver: Waker) -> Arc<Self> {
        Arc::new(Self { content: Mutex::default(), receiver })
    }

    pub(crate) fn post(&self, add: impl FnOnce(&mut T)) {
        add(&mut self.lock());
        self.receiver.wake();
    }

    pub(crate) fn collect(&self, empty: &mut T) {
        std::mem::swap(&mut *self.lock(), empty);
    }

    fn lock(&self) -> MutexGuard<'_, T> {
        self.content.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
