//! A background thread that runs jobs in the order given.
//!
//! The order is relied on: a cancelled save has removed its draft before the next one creates it,
//! and a log file is synced before the manifest names its successor.

use std::cell::Cell;
use std::io;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use ruddle_keyspace::background;

/// Wakes the executor's loop from another thread.
pub type Waker = Arc<dyn Fn() + Send + Sync>;

type Job = Box<dyn FnOnce() + Send>;

/// A thread that starts with its first job. Dropping it waits for the jobs that it has.
pub struct Worker {
    name: &'static str,
    waker: Waker,
    thread: Option<(mpsc::Sender<Job>, JoinHandle<()>)>,
}

impl Worker {
    /// A worker that calls `waker` after each job.
    pub fn new(name: &'static str, waker: Waker) -> Self {
        Self { name, waker, thread: None }
    }

    /// Replaces the waker, for later jobs.
    pub fn set_waker(&mut self, waker: Waker) {
        self.waker = waker;
    }

    pub(crate) fn waker(&self) -> Waker {
        Arc::clone(&self.waker)
    }

    /// Queues a job. Fails only if the system has no thread to give.
    pub fn run<T: Send + 'static>(
        &mut self,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> io::Result<Pending<T>> {
        let (result, pending) = mpsc::sync_channel(1);
        let waker = self.waker();
        let (jobs, _) = match &mut self.thread {
            Some(thread) => thread,
            idle => {
                let (jobs, queue) = mpsc::channel::<Job>();
                let serve = move || queue.into_iter().for_each(|job| job());
                idle.insert((jobs, background::spawn(self.name, serve)?))
            }
        };
        jobs.send(Box::new(move || {
            if result.send(job()).is_ok() {
                waker();
            }
        }))
        .expect(PANICKED);
        Ok(Pending { receiver: pending, early: Cell::new(None) })
    }

    /// Ends the thread, waiting no longer than `grace` for its jobs. After that it is left to
    /// finish them alone.
    pub fn stop_within(&mut self, grace: Duration) {
        if !self.is_idle_within(grace) {
            self.thread = None;
        }
        self.join();
    }

    /// Waits no longer than `grace` for the jobs that it has, and returns whether they are done.
    pub fn is_idle_within(&mut self, grace: Duration) -> bool {
        self.thread.is_none()
            || self.run(|| ()).is_ok_and(|last| last.receiver.recv_timeout(grace).is_ok())
    }

    fn join(&mut self) {
        if let Some((jobs, thread)) = self.thread.take() {
            drop(jobs);
            // A panic there has been printed already.
            let _ = thread.join();
        }
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.join();
    }
}

const PANICKED: &str = "a persistence thread panicked";

/// The result of a job, to be taken once.
pub struct Pending<T> {
    receiver: mpsc::Receiver<T>,
    /// A result that has come and was not taken.
    early: Cell<Option<T>>,
}

impl<T> Pending<T> {
    /// The result, if the job is done.
    pub fn poll(&self) -> Option<T> {
        self.early.take().or_else(|| match self.receiver.try_recv() {
            Err(mpsc::TryRecvError::Empty) => None,
            result => Some(result.expect(PANICKED)),
        })
    }

    /// Whether [`poll`](Self::poll) would return the result.
    pub fn is_done(&self) -> bool {
        let result = self.poll();
        let is_done = result.is_some();
        self.early.set(result);
        is_done
    }

    /// Waits for the result.
    pub fn wait(&self) -> T {
        self.early.take().unwrap_or_else(|| self.receiver.recv().expect(PANICKED))
    }
}
