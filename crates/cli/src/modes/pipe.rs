//! `--pipe`: bulk loading.
//!
//! The input is not parsed, so the number of replies is unknown. An `ECHO` of a random text follows
//! it, and the load is over when that text comes back.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::process::ExitCode;

use anyhow::{Context, Result};
use indicatif::ProgressBar;
use ruddle_resp::Value;

use super::progress_bar;
use crate::connection::Connection;
use crate::options::Options;

const CHUNK_BYTES: usize = 64 << 10;

struct Tally {
    replies: u64,
    errors: u64,
    bar: ProgressBar,
}

impl Tally {
    fn count(&mut self, reply: &Value) {
        self.replies += 1;
        if let Value::Error(text) = reply {
            self.errors += 1;
            self.bar.suspend(|| eprintln!("{}", String::from_utf8_lossy(text)));
        }
    }

    fn count_received(&mut self, connection: &mut Connection) -> Result<()> {
        while let Some(reply) = connection.received()? {
            self.count(&reply);
        }
        Ok(())
    }
}

pub(crate) fn run(mut connection: Connection, options: &Options) -> Result<ExitCode> {
    connection.set_timeout(Some(options.pipe_timeout).filter(|timeout| !timeout.is_zero()))?;
    let input = File::from(io::stdin().as_fd().try_clone_to_owned()?);
    let bar = match input.metadata().ok().filter(|it| it.is_file()) {
        Some(file) => {
            progress_bar(Some(file.len()), "{wide_bar} {bytes}/{total_bytes}, {eta} left")
        }
        None => progress_bar(None, "{spinner} {bytes} sent"),
    };
    let mut tally = Tally { replies: 0, errors: 0, bar };
    let outcome = transfer(input, &mut connection, &mut tally);
    if outcome.is_err() {
        // The server's last reply usually says why it closed the connection.
        let _ = connection.read_available();
        let _ = tally.count_received(&mut connection);
    }
    tally.bar.finish_and_clear();
    writeln!(io::stdout(), "errors: {}, replies: {}", tally.errors, tally.replies)?;
    outcome.map(|()| if tally.errors == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn transfer(mut input: File, connection: &mut Connection, tally: &mut Tally) -> Result<()> {
    let mut chunk = vec![0; CHUNK_BYTES];
    while let count @ 1.. = input.read(&mut chunk).context("Could not read standard input")? {
        connection.send_bytes(&chunk[..count])?;
        connection.read_available()?;
        tally.count_received(connection)?;
        tally.bar.inc(count as u64);
    }

    let marker: String = std::iter::repeat_with(fastrand::alphanumeric).take(20).collect();
    // The line end completes an inline command that lacks one.
    connection.send_bytes(b"\r\n")?;
    connection.send(&["ECHO", &marker])?;
    tally.bar.finish_and_clear();
    writeln!(io::stdout(), "All data transferred. Waiting for the last reply...")?;
    loop {
        match connection.receive()? {
            reply if reply.as_str() == Some(&marker) => break,
            reply => tally.count(&reply),
        }
    }
    Ok(writeln!(io::stdout(), "Last reply received from server.")?)
}
