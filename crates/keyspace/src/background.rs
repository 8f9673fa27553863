//! Starting the threads that free, save and sync.
//!
//! They are started by the thread that runs commands, and so begin with its CPUs and priority. The
//! program that owns the process can have each of them change that before it does any work.

use std::io;
use std::sync::OnceLock;
use std::thread::{self, JoinHandle};

type Hook = Box<dyn Fn() + Send + Sync>;

static ON_START: OnceLock<Hook> = OnceLock::new();

/// Has each later background thread of the process call `hook` first. Returns `false`, and changes
/// nothing, if there is a hook already.
pub fn on_start(hook: impl Fn() + Send + Sync + 'static) -> bool {
    ON_START.set(Box::new(hook)).is_ok()
}

/// Starts a background thread.
pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle<()>> {
    thread::Builder::new().name(name.into()).spawn(|| {
        ON_START.get().inspect(|hook| hook());
        work();
    })
}
