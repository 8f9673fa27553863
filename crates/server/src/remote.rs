//! Asks a server to stop, from another thread.

use std::sync::mpsc::{self, Receiver, Sender};

use ruddle_ae::Waker;

/// Why a server is asked to stop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// SIGINT. It is refused if the data cannot be saved.
    Interrupt,
    /// SIGTERM, likewise.
    Terminate,
    /// The owner of an embedded server has let go of it. It cannot be refused.
    Dropped,
}

/// A handle to a running server.
#[derive(Clone, Debug)]
pub struct Remote {
    requests: Sender<Stop>,
    waker: Waker,
}

impl Remote {
    pub(crate) fn new(waker: Waker) -> (Self, Receiver<Stop>) {
        let (requests, receiver) = mpsc::channel();
        (Self { requests, waker }, receiver)
    }

    /// Asks the server to stop, unless it has already.
    pub fn stop(&self, reason: Stop) {
        if self.requests.send(reason).is_ok() {
            self.waker.wake();
        }
    }

    /// Makes the server take a turn, in which it sees that its clock has moved.
    pub(crate) fn wake(&self) {
        self.waker.wake();
    }
}
