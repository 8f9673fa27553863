//! `ruddle-cli --cluster` on Redis's nodes. `cargo test` runs the same tests on Ruddle's.

use anyhow::Result;
use ruddle_harness::{Peer, cargo};

use super::Ruddle;
use crate::tools;

pub(super) fn run(_: &Ruddle) -> Result<()> {
    let tests = ["test", "--package", "ruddle-cli", "--test", "cluster"];
    tools::run(cargo().args(tests).env("RUDDLE_SERVER", Peer::REFERENCE.binary()?))
}
