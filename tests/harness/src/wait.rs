//! Waiting for a condition, in place of sleeping for a fixed time.

use std::thread;
use std::time::{Duration, Instant};

/// How long anything is waited for. Only a failing test waits it out, so it is sized for a
/// machine under heavy load.
pub const TIMEOUT: Duration = Duration::from_secs(30);

/// Asks `probe` until it gives a value, or `limit` has passed.
pub fn poll<T>(limit: Duration, mut probe: impl FnMut() -> Option<T>) -> Option<T> {
    let deadline = Instant::now() + limit;
    let mut pause = Duration::from_micros(200);
    loop {
        let late = Instant::now() >= deadline;
        let found = probe();
        if found.is_some() || late {
            return found;
        }
        thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(20));
    }
}

/// Returns once `condition` holds, and panics naming `what` if it never does.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let held = poll(TIMEOUT, || condition().then_some(()));
    assert!(held.is_some(), "waited {TIMEOUT:?} in vain until {what}");
}
