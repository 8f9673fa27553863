//! The distributed lock, as redis-py takes and releases it.

use anyhow::Result;

use super::{Ruddle, script};

pub(super) fn run(ruddle: &Ruddle) -> Result<()> {
    for threads in ["1", "4"] {
        let server = ruddle.start(&["--io-threads", threads])?;
        script::run(script::command("lock.py")?.arg(server.address().port().to_string()))?;
    }
    Ok(())
}
