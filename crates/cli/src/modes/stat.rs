//! `--stat`: a line of `INFO`'s main figures at each interval.

use std::io::{self, Write};
use std::thread;
use std::time::Duration;

use anyhow::Result;

use crate::connection::Connection;
use crate::info::Info;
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
        let info = Info::read(&mut connection, "default")?;
        let number = |name| info.number(name) as i64;
        let keys = info.key_count();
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
            info.text("used_memory_human"),
            number("connected_clients"),
            number("blocked_clients"),
            number("total_connections_received"),
            work.join("+"),
        );
        writeln!(out, "{}", line.trim_end())?;
    }
    Ok(())
}
