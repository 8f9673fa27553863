//! Job queues, which are mostly Lua, blocking commands and transactions.

use anyhow::{Result, ensure};

use super::{Ruddle, script};

pub(super) fn bullmq(ruddle: &Ruddle) -> Result<()> {
    run(ruddle, "bullmq_queue.cjs")
}

pub(super) fn celery(ruddle: &Ruddle) -> Result<()> {
    run(ruddle, "celery_queue.py")
}

pub(super) fn rq(ruddle: &Ruddle) -> Result<()> {
    run(ruddle, "rq_queue.py")
}

fn run(ruddle: &Ruddle, name: &str) -> Result<()> {
    let server = ruddle.start(&[])?;
    let mut queue = script::command(name)?;
    // Celery would take these over the broker that the script names.
    for variable in ["BROKER_URL", "BROKER_READ_URL", "BROKER_WRITE_URL", "RESULT_BACKEND"] {
        queue.env_remove(format!("CELERY_{variable}"));
    }
    script::run(queue.arg(server.address().port().to_string()))?;

    // A queue may swallow the failure of a command that it only uses for housekeeping. `EVALSHA`
    // is meant to fail until its script is loaded.
    let statistics = server.client().run("INFO commandstats").text();
    for line in statistics.lines().skip(1).filter(|line| !line.starts_with("cmdstat_evalsha:")) {
        ensure!(line.contains("rejected_calls=0,failed_calls=0"), "a command failed: {line}");
    }
    Ok(())
}
