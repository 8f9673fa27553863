//! `--latency` and `--latency-history`: the round trip of `PING`, in milliseconds.

use std::io::{self, Write};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::connection::Connection;
use crate::format::Style;
use crate::options::Options;

const PAUSE: Duration = Duration::from_millis(10);
const CLEAR_LINE: &str = "\r\x1b[2K";

struct Samples {
    since: Instant,
    count: u32,
    total: Duration,
    min: Duration,
    max: Duration,
}

impl Samples {
    fn new() -> Self {
        let (total, max) = Default::default();
        Self { since: Instant::now(), count: 0, total, min: Duration::MAX, max }
    }

    fn add(&mut self, sample: Duration) {
        (self.count, self.total) = (self.count + 1, self.total + sample);
        (self.min, self.max) = (self.min.min(sample), self.max.max(sample));
    }

    fn line(&self, style: Style) -> String {
        let count = self.count;
        let [min, max, avg] = [self.min, self.max, self.total / count]
            .map(|time| format!("{:.2}", time.as_secs_f64() * 1000.0));
        match style {
            Style::Human => format!("min: {min}, max: {max}, avg: {avg} ({count} samples)"),
            Style::Raw => format!("{min} {max} {avg} {count}"),
            Style::Csv => format!("{min},{max},{avg},{count}"),
            Style::Json | Style::QuotedJson => {
                format!(r#"{{"min": {min}, "max": {max}, "avg": {avg}, "count": {count}}}"#)
            }
        }
    }
}

pub(crate) fn run(mut connection: Connection, options: &Options) -> Result<()> {
    let (style, keeps_history) = (options.output.style(), options.mode.latency_history);
    let period =
        options.interval.unwrap_or(Duration::from_secs(if keeps_history { 15 } else { 1 }));
    let mut out = io::stdout().lock();
    for _ in options.rounds(if keeps_history { -1 } else { 1 }) {
        let mut samples = Samples::new();
        loop {
            let start = Instant::now();
            connection.query(&["PING"]).context("PING failed")?;
            samples.add(start.elapsed());
            if style == Style::Human {
                write!(out, "{CLEAR_LINE}{}", samples.line(style))?;
                out.flush()?;
            }
            if samples.since.elapsed() >= period && (keeps_history || style != Style::Human) {
                break;
            }
            thread::sleep(PAUSE);
        }
        match style {
            Style::Human => {
                writeln!(out, " -- {:.2} seconds range", samples.since.elapsed().as_secs_f64())?
            }
            _ => writeln!(out, "{}", samples.line(style))?,
        }
    }
    Ok(())
}
