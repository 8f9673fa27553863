//! The memory that one client's requests can take, measured as the peak of the process.

mod input;
mod large_arguments;
mod output;

use std::io::Write;

use ruddle_harness::{Client, Process};

use crate::support::{MB, memory};

/// What each limit is set to.
const LIMIT_BYTES: usize = 16 * MB;
const LIMIT: &str = "16mb";

/// Lets the server map this much more than it has, and no more.
fn cap_growth(server: &Process, bytes: usize) {
    server.cap_address_space((memory(server, "VmSize") + bytes) as u64).unwrap();
}

/// How far the server's peak is above what it held before `work`.
fn peak_growth(server: &Process, work: impl FnOnce()) -> usize {
    let before = memory(server, "VmRSS");
    work();
    memory(server, "VmHWM") - before
}

/// Under a cap on memory, `work` must peak within 2.5 times the limit and leave the server serving.
#[track_caller]
fn assert_within_limit(server: &Process, case: &str, work: impl FnOnce()) {
    cap_growth(server, 1024 * MB);
    let ratio = peak_growth(server, work) as f64 / LIMIT_BYTES as f64;
    println!("{case}: {ratio:.2} times the limit");
    assert!(ratio <= 2.5, "{case} peaks at {ratio:.2} times the limit");
    assert_eq!(server.client().run("PING"), "PONG");
}

/// Sends as much of `bytes` as the server takes before it hangs up.
fn send_regardless(client: &Client, bytes: impl AsRef<[u8]>) {
    let _ = client.socket().write_all(bytes.as_ref());
}
