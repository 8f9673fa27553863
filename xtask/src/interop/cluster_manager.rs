//! `ruddle-cli --cluster` on Redis's nodes. `cargo test` runs the same tests on Ruddle's.

use anyhow::Result;
use ruddle_harness::{Peer, cargo};

use super::Ruddle;
use crate::tools;

/// Redis 8.8 neither counts nor lists its keys in a slot that it does not own, so no client can find them.
const STRAY_KEYS_TEST: &str = "fix_brings_stray_keys_home";

pub(super) fn run(_: &Ruddle) -> Result<()> {
    let tests = ["test", "--package", "ruddle-cli", "--test", "cluster"];
    let run = |peer: Peer, filter: &[&str]| {
        tools::run(cargo().args(tests).arg("--").args(filter).env("RUDDLE_SERVER", peer.binary()?))
    };
    run(Peer::REFERENCE, &["--skip", STRAY_KEYS_TEST])?;
    run(Peer::Redis82, &[STRAY_KEYS_TEST])
}
