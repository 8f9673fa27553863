//! `ruddle-cli`: a client for Ruddle, Redis and Valkey with the flags and output of `redis-cli`.
//!
//! This crate is a program and has no API. It knows a server only through RESP. A [`Target`] says
//! how to reach one, a [`Connection`](connection::Connection) carries requests, and a [`Session`]
//! adds what a person expects: redirects, reconnection and printing. Each mode that does more than
//! run commands is a module of [`modes`].
#![forbid(unsafe_code)]

mod arguments;
mod connection;
mod format;
mod info;
mod interrupt;
mod listing;
mod modes;
mod options;
mod prompt;
mod servers;
mod session;
mod target;
mod tls;

use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser};

use crate::modes::keys::Measure;
use crate::modes::rdb::Content;
use crate::options::Options;
use crate::session::Session;
use crate::target::Target;

fn main() -> ExitCode {
    let options = Options::parse_from(arguments::given());
    arguments::mask_password(&options);
    match run(&options) {
        Ok(code) => code,
        // Whoever reads our output has had enough, as `head` does. Sockets' errors carry context.
        Err(error) if error.chain().count() == 1 && is_broken_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{error:#}");
            ExitCode::FAILURE
        }
    }
}

fn is_broken_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|it| it.kind() == io::ErrorKind::BrokenPipe)
}

fn run(options: &Options) -> Result<ExitCode> {
    if let Some(shell) = options.completions {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut Options::command(), "ruddle-cli", &mut script);
        io::stdout().write_all(&script)?;
        return Ok(ExitCode::SUCCESS);
    }
    let target = Target::from_options(options)?;
    let mode = &options.mode;
    if mode.pipe {
        return modes::pipe::run(target.connect()?, options);
    } else if !mode.cluster.is_empty() {
        modes::cluster::run(&target, options)?;
    } else if mode.scan {
        modes::scan::run(&target, options)?;
    } else if mode.prefixes {
        modes::prefixes::run(&target, options)?;
    } else if let Some(pattern) = &mode.delete_pattern {
        modes::delete::run(&target, pattern, options)?;
    } else if let Some(path) = &mode.rdb {
        modes::rdb::run(&target, path, Content::All, options)?;
    } else if let Some(path) = &mode.functions_rdb {
        modes::rdb::run(&target, path, Content::Functions, options)?;
    } else if mode.bigkeys {
        modes::keys::biggest(&target, Measure::Length, options)?;
    } else if mode.memkeys || options.memkeys_samples.is_some() {
        modes::keys::biggest(&target, Measure::Memory, options)?;
    } else if mode.hotkeys {
        modes::hot_keys::run(&target, options)?;
    } else if let Some(source) = &mode.take_over {
        modes::take_over::run(&target, source, options)?;
    } else if mode.top {
        modes::top::run(&target, options)?;
    } else if mode.stat {
        modes::stat::run(target.connect()?, options)?;
    } else if mode.latency || mode.latency_history {
        modes::latency::run(target.connect()?, options)?;
    } else {
        let mut session = Session::new(target, options);
        return if mode.eval.is_some() || !options.command.is_empty() {
            modes::commands::from_arguments(&mut session, options)
        } else if io::stdin().is_terminal() {
            prompt::run(&mut session)
        } else {
            modes::commands::from_lines(&mut session, options)
        };
    }
    Ok(ExitCode::SUCCESS)
}
