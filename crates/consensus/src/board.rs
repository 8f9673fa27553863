//! What the log's thread shows the executor.

use std::fmt::Display;
use std::sync::{Arc, Mutex, MutexGuard};

use ruddle_quorum::{Index, Progress, Status};
use tokio::sync::Notify;

use crate::lock;
use crate::store::Store;

#[derive(Default)]
pub(crate) struct View {
    pub(crate) progress: Progress,
    pub(crate) status: Status,
    pub(crate) store: Option<Store>,
    /// The entries up to this one must not be applied, even if the store still has some: an
    /// installed snapshot has replaced them, and they may never have been committed.
    pub(crate) installed: Index,
    /// The snapshots that the executor has handed over, and the log has yet to take.
    pub(crate) adoptions: usize,
}

pub(crate) struct Board {
    view: Mutex<View>,
    wake: Arc<dyn Fn() + Send + Sync>,
    failure: Notify,
}

impl Board {
    pub(crate) fn new(wake: Arc<dyn Fn() + Send + Sync>) -> Self {
        Self { view: Mutex::default(), wake, failure: Notify::new() }
    }

    pub(crate) fn view(&self) -> MutexGuard<'_, View> {
        lock(&self.view)
    }

    /// Changes the view, and wakes the executor if the progress has changed.
    pub(crate) fn update(&self, change: impl FnOnce(&mut View)) {
        let mut view = self.view();
        let before = view.progress;
        change(&mut view);
        if view.progress != before {
            drop(view);
            (self.wake)();
        }
    }

    /// Reports that a file cannot be read, after which the member starts again and checks them all.
    pub(crate) fn fail(&self, error: &dyn Display) {
        tracing::warn!("The quorum's files cannot be read: {error}");
        self.failure.notify_one();
    }

    pub(crate) async fn failed(&self) {
        self.failure.notified().await;
    }
}
