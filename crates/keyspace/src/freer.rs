//! Dropping large values on another thread.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Sender};
use std::thread::JoinHandle;

use crate::background;

/// Something to drop, and the number of values in it.
type Job = (Box<dyn Send>, u64);

/// The thread starts with the first job, and ends when this is dropped and the jobs are done.
#[derive(Default)]
pub(crate) struct Freer {
    worker: Option<(Sender<Job>, JoinHandle<()>)>,
    submitted: u64,
    freed: Arc<AtomicU64>,
}

impl Freer {
    #[cold]
    pub(crate) fn free(&mut self, garbage: Box<dyn Send>, values: u64) {
        if self.worker.is_none() {
            let (jobs, queue) = mpsc::channel::<Job>();
            let freed = Arc::clone(&self.freed);
            let spawned = background::spawn("ruddle-free", move || {
                for (garbage, values) in queue {
                    drop(garbage);
                    freed.fetch_add(values, Relaxed);
                }
            });
            self.worker = spawned.ok().map(|thread| (jobs, thread));
        }
        // With no thread to be had, the garbage is dropped here: slow, but right.
        if self.worker.as_ref().is_some_and(|(jobs, _)| jobs.send((garbage, values)).is_ok()) {
            self.submitted += values;
        }
    }

    pub(crate) fn freed(&self) -> u64 {
        self.freed.load(Relaxed)
    }

    pub(crate) fn pending(&self) -> u64 {
        self.submitted - self.freed()
    }
}

impl Drop for Freer {
    fn drop(&mut self) {
        if let Some((jobs, thread)) = self.worker.take() {
            drop(jobs);
            let _ = thread.join();
        }
    }
}
