//! `--stat`: a line of `INFO`'s main figures at each interval.

use std::collections::HashMap;
use std::io::{self, Write};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::connection::Connection;
use crate::options::Options;

const LINES_PER_HEADER: u64 = 20;
const HEADER: &str = "\
------- data ------ --------------------- load -------------------- - child -
keys       mem      clients blocked requests            connections";

pub(crate) fn run(mut connection: Connection, options: &Options) -> Result<()> {
    let mut previous_requests = None;
    for round in options.rounds(-1) {
        if round > 0 {
            thread::sleep(options.interval.unwrap_or(Duration::from_secs(1)));
        }
        let reply = connection.query(&["INFO"]).context("INFO failed")?;
        let text = String::from_utf8_lossy(reply.as_bytes().unwrap_or_default());
        let info: HashMap<&str, &str> =
            text.lines().filter_map(|line| line.split_once(':')).collect();
        let number = |name: &str| info.get(name).and_then(|it| it.parse::<i64>().ok()).unwrap_or(0);

        let databases = info.iter().filter(|(name, _)| name.starts_with("db"));
        let keys: u64 = databases
            .filter_map(|(_, line)| {
                line.strip_prefix("keys=")?.split(',').next()?.parse::<u64>().ok()
            })
            .sum();
        let total = number("total_commands_processed");
        let requests =
            format!("{total} ({:+})", total - previous_requests.replace(total).unwrap_or(total));
        let work = [
            ("rdb_bgsave_in_progress", "SAVE"),
            ("aof_rewrite_in_progress", "AOF"),
            ("loading", "LOAD"),
        ];
        let work: Vec<&str> = work.iter().filter(|it| number(it.0) != 0).map(|it| it.1).collect();

        let mut out = io::stdout().lock();
        if round % LINES_PER_HEADER == 0 {
            writeln!(out, "{HEADER}")?;
        }
        let line = format!(
            "{keys:<10} {:<8} {:<7} {:<7} {requests:<19} {:<11} {}",
            info.get("used_memory_human").unwrap_or(&"?"),
            number("connected_clients"),
            number("blocked_clients"),
            number("total_connections_received"),
            work.join("+"),
        );
        writeln!(out, "{}", line.trim_end())?;
    }
    Ok(())
}
