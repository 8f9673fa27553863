//! Debian's prometheus-redis-exporter scrapes a server that has something of everything to report.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use ruddle_harness::{Peer, Port, Process, TIMEOUT, poll};

use super::{Ruddle, script};
use crate::tools;

const EXPORTER: &str = "prometheus-redis-exporter";

const ACTIVITY: &[&str] = &[
    "CONFIG SET slowlog-log-slower-than 0 latency-monitor-threshold 1",
    "SET text hello EX 600",
    "RPUSH list a b c",
    "XADD stream * a 1",
    "XGROUP CREATE stream group 0",
    "XREADGROUP GROUP group me STREAMS stream >",
    "DEBUG SLEEP 0.01",
    "INCR list",
];

const EXPECTED: &[&str] = &[
    "redis_up 1",
    "redis_exporter_last_scrape_error{err=\"\"} 0",
    "redis_db_keys{db=\"db0\"} 3",
    "redis_db_keys_expiring{db=\"db0\"} 1",
    "redis_commands_total{cmd=\"rpush\"} 1",
    "redis_errors_total{err=\"WRONGTYPE\"} 1",
    "redis_key_size{db=\"db0\",key=\"list\"} 3",
    "redis_stream_group_messages_pending{db=\"db0\",group=\"group\",stream=\"stream\"} 1",
];

/// The starts of the metrics that come from what docs/compatibility.md says `INFO` lacks.
const ABSENT: &[&str] = &["db0_distrib_", "dump_payload_sanitizations"];

pub(super) fn run(ruddle: &Ruddle) -> Result<()> {
    let ours = scrape(&ruddle.start(&[])?)?;
    for line in EXPECTED {
        ensure!(ours.lines().any(|found| found == *line), "the scrape lacks {line}");
    }
    let theirs = scrape(&Process::start(&Peer::REFERENCE.binary()?, &[])?)?;
    let mut missing = metric_names(&theirs);
    let ours = metric_names(&ours);
    println!("{} metrics, and {} from Redis", ours.len(), missing.len());
    missing.retain(|name| !ours.contains(name) && !ABSENT.iter().any(|it| name.starts_with(it)));
    ensure!(missing.is_empty(), "only Redis has {}", missing.join(", "));
    Ok(())
}

fn metric_names(scrape: &str) -> Vec<&str> {
    let names = scrape.lines().filter_map(|line| line.strip_prefix("# TYPE redis_"));
    names.filter_map(|rest| rest.split(' ').next()).collect()
}

fn scrape(server: &Process) -> Result<String> {
    let mut client = server.client();
    ACTIVITY.iter().for_each(|line| drop(client.run(line)));

    let (port, log) = (Port::reserve()?, tempfile::NamedTempFile::new()?);
    let mut exporter = Command::new(tools::debian(EXPORTER, EXPORTER)?);
    exporter.env_clear().stderr(log.reopen()?);
    exporter.arg(format!("-redis.addr=redis://{}", server.address()));
    exporter.arg(format!("-web.listen-address={}", port.address()));
    exporter.args(["-check-keys=list", "-check-streams=stream", "-count-keys=*"]);
    exporter.args(["-export-client-list", "-include-config-metrics", "-include-system-metrics"]);
    let _running = script::spawn(&mut exporter)?;

    let page = poll(TIMEOUT, || metrics_page(port.address()).ok()).context("no scrape")?;
    let log = std::fs::read_to_string(log)?;
    ensure!(log.lines().all(|line| line.contains("level=info")), "the exporter complains:\n{log}");
    Ok(page)
}

fn metrics_page(address: SocketAddr) -> Result<String> {
    let (mut stream, mut page) = (TcpStream::connect(address)?, String::new());
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
    stream.read_to_string(&mut page)?;
    Ok(page)
}
