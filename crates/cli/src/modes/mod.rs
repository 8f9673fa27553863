//! What the program does besides the prompt, one module for each mode flag.

pub(crate) mod cluster;
pub(crate) mod commands;
pub(crate) mod delete;
pub(crate) mod hot_keys;
pub(crate) mod keys;
pub(crate) mod latency;
pub(crate) mod pipe;
pub(crate) mod prefixes;
pub(crate) mod rdb;
pub(crate) mod scan;
pub(crate) mod stat;
pub(crate) mod take_over;
pub(crate) mod top;

use std::io::{self, Write};
use std::sync::mpsc;
use std::thread;

use anyhow::{Result, bail};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::interrupt;

const KEYS_BAR: &str = "{msg}{wide_bar} {human_pos}/{human_len} keys, {eta} left";

/// Asks on standard error, and fails unless the answer is yes.
fn confirm(question: &str) -> Result<()> {
    write!(io::stderr(), "{question} Type 'yes' to go on: ")?;
    // A read of standard input would sit out a Ctrl-C that has been caught.
    let (sender, answers) = mpsc::channel();
    thread::spawn(move || sender.send(io::stdin().lines().next()));
    let answer = loop {
        interrupt::check()?;
        if let Ok(answer) = answers.recv_timeout(interrupt::CHECK_PERIOD) {
            break answer.transpose()?;
        }
    };
    match answer.as_deref().map(str::trim) {
        Some("yes") => Ok(()),
        Some(_) => bail!("Not confirmed, so nothing was changed"),
        None => bail!("\nNo answer came, so nothing was changed; --yes gives one"),
    }
}

/// A bar on standard error, drawn only if that is a terminal and erased when dropped.
fn progress_bar(total: Option<u64>, template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("the templates are constants");
    let bar = total.map_or_else(ProgressBar::no_length, ProgressBar::new);
    bar.with_style(style).with_finish(ProgressFinish::AndClear)
}
