//! Document and AI libraries, which are mostly JSON and search.
//!
//! They have pins of their own: one brings hiredis, which would change how redis-py reads replies in
//! the other scenarios.

use anyhow::Result;

use super::{Ruddle, script};

pub(super) fn run(ruddle: &Ruddle, name: &str) -> Result<()> {
    let server = ruddle.start(&[])?;
    let mut library = script::command(&format!("libraries/{name}"))?;
    // With any of these on, LangChain would send traces to its makers.
    for prefix in ["LANGSMITH", "LANGCHAIN"] {
        library.envs(["TRACING", "TRACING_V2"].map(|name| (format!("{prefix}_{name}"), "false")));
    }
    // RedisVL would take this over the server that the script names.
    library.env_remove("REDIS_URL").env("PYTHONWARNINGS", "ignore");
    script::run(library.arg(server.address().port().to_string()))
}
