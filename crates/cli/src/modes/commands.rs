//! Commands given as arguments or piped in as lines.

use std::io::{self, BufRead, Read};
use std::os::unix::ffi::OsStrExt;
use std::process::ExitCode;
use std::{fs, thread};

use anyhow::{Context, Result, bail};
use ruddle_resp::split_args;

use crate::options::Options;
use crate::session::{Answer, Session};

pub(crate) fn from_arguments(session: &mut Session, options: &Options) -> Result<ExitCode> {
    let command = assemble(options)?;
    let mut status = ExitCode::SUCCESS;
    for round in options.rounds(1) {
        if round > 0 {
            thread::sleep(options.interval.unwrap_or_default());
        }
        if session.run(&command)? == Answer::Error {
            status = ExitCode::FAILURE;
            if options.stop_on_error {
                break;
            }
        }
    }
    Ok(status)
}

pub(crate) fn from_lines(session: &mut Session, options: &Options) -> Result<ExitCode> {
    session.connection()?;
    let mut status = ExitCode::SUCCESS;
    for (number, line) in (1..).zip(io::stdin().lock().split(b'\n')) {
        let line = line.context("Could not read standard input")?;
        let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line);
        // Going on could run the rest of a transaction without this line.
        let Ok(command) = split_args(line.trim_ascii()) else {
            bail!("Line {number} has unbalanced quotes");
        };
        match command.first() {
            None => continue,
            Some(name) if crate::prompt::is_exit(name) => break,
            Some(_) => {}
        }
        if session.run(&command)? == Answer::Error {
            status = ExitCode::FAILURE;
            if options.stop_on_error {
                break;
            }
        }
    }
    Ok(status)
}

fn assemble(options: &Options) -> Result<Vec<Vec<u8>>> {
    let argv = options.command.iter().map(|argument| options.bytes_of(argument));
    let mut argv = argv.collect::<Result<Vec<_>>>()?;
    if let Some(path) = &options.mode.eval {
        let script =
            fs::read(path).with_context(|| format!("Could not read {}", path.display()))?;
        let key_count = argv.iter().position(|argument| argument == b",").unwrap_or(argv.len());
        if key_count < argv.len() {
            argv.remove(key_count);
        }
        argv.splice(..0, ["EVAL".into(), script, key_count.to_string().into()]);
    }
    if options.last_from_stdin {
        argv.push(read_stdin()?);
    }
    if let Some(tag) = &options.tag_from_stdin {
        let argument = argv.iter_mut().find(|argument| *argument == tag.as_bytes());
        let argument =
            argument.with_context(|| format!("No argument is {}, as -X says", tag.display()))?;
        *argument = read_stdin()?;
    }
    Ok(argv)
}

fn read_stdin() -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    io::stdin().read_to_end(&mut bytes).context("Could not read standard input")?;
    Ok(bytes)
}
