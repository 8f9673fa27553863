//! Which seeds a simulation runs.

use std::ops::Range;
use std::panic::{self, AssertUnwindSafe};

/// Calls `run` with the seeds `0..count`, and names the seed with which it panics.
///
/// The variable `RUDDLE_SEEDS` replaces the count (`10000`) or gives a range (`41..42`).
pub fn for_each_seed(count: u64, mut run: impl FnMut(u64)) {
    let seeds = match std::env::var("RUDDLE_SEEDS") {
        Ok(text) => parse(&text).expect("RUDDLE_SEEDS is a count, or a range such as 41..42"),
        Err(_) => 0..count,
    };
    for seed in seeds {
        if let Err(cause) = panic::catch_unwind(AssertUnwindSafe(|| run(seed))) {
            eprintln!("seed {seed} failed; replay it with RUDDLE_SEEDS={seed}..{}", seed + 1);
            panic::resume_unwind(cause);
        }
    }
}

fn parse(text: &str) -> Option<Range<u64>> {
    let (start, end) = text.split_once("..").unwrap_or(("0", text));
    Some(start.parse().ok()?..end.parse().ok()?)
}
