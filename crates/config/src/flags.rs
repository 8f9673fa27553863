//! The command line, read as `redis-server` reads it.
//!
//! An argument parser from a library would not do: a flag takes any number of values, and the first
//! of them may itself begin with `--`.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use crate::file::conf;
use crate::load::Loader;
use crate::values::path_from_bytes;
use crate::{Config, FileFormat, LoadError, Origin, TextFile, manual};

const SENTINEL_PORT: u16 = 26379;

/// What the command line asks for.
#[derive(Debug)]
pub enum Invocation {
    /// Run a server with these settings.
    Serve(Box<Config>),
    /// Write this to standard output and exit: the answer to `--help` or `--version`.
    Print(String),
    /// Report on this RDB or AOF file and exit.
    Check(PathBuf),
}

struct Flag {
    name: Vec<u8>,
    words: Vec<Vec<u8>>,
}

impl Flag {
    /// Takes `name`, `name=value` or `name value`.
    fn new(text: &[u8]) -> Result<Self, LoadError> {
        let end = text.iter().position(|c| b"= ".contains(c)).unwrap_or(text.len());
        let words = match &text[end..] {
            [b'=', value @ ..] => vec![value.to_vec()],
            rest => conf::split(rest).map_err(|cause| Origin::CommandLine.error(cause))?,
        };
        Ok(Self { name: text[..end].to_ascii_lowercase(), words })
    }

    fn awaits_value(&self) -> bool {
        self.words.is_empty() && self.name != b"save" && self.name != b"sentinel"
    }
}

impl Invocation {
    /// Reads `program [FILE] [-] [--NAME VALUE...]...` and the files that it names. Flags win over
    /// standard input (`-`), which wins over the file.
    pub fn parse(args: impl IntoIterator<Item = impl Into<OsString>>) -> Result<Self, LoadError> {
        let mut args = args.into_iter().map(|arg| arg.into().into_vec()).peekable();
        let program = args.next().unwrap_or_default();
        let here = Origin::CommandLine;
        let (mut file, mut reads_stdin, mut flags) = (None, false, Vec::<Flag>::new());
        while let Some(arg) = args.next() {
            let open_flag = flags.last_mut();
            match (arg.as_slice(), open_flag) {
                (_, Some(flag)) if flag.awaits_value() => flag.words.push(arg),
                (b"-h" | b"--help", _) => {
                    return manual::help(args.next().as_deref()).map(Self::Print);
                }
                (b"-v" | b"--version", _) => return Ok(Self::Print(version())),
                (b"--check", _) => {
                    let file = args.next().filter(|_| args.next().is_none());
                    let file =
                        file.ok_or_else(|| here.error("--check takes one RDB or AOF file"))?;
                    return Ok(Self::Check(path_from_bytes(&file)));
                }
                (b"-", open_flag) if open_flag.is_none() || args.peek().is_none() => {
                    reads_stdin = true
                }
                ([b'-', b'-', text @ ..], _) => flags.push(Flag::new(text)?),
                (_, Some(flag)) => flag.words.push(arg),
                ([first, ..], None) if *first != b'-' && file.is_none() => file = Some(arg),
                (_, None) => {
                    let arg = String::from_utf8_lossy(&arg);
                    return Err(here.error(format!("unexpected {arg:?} (see --help)")));
                }
            }
        }

        let mut config = Config::default();
        if program.ends_with(b"-sentinel") || flags.iter().any(|flag| flag.name == b"sentinel") {
            config.sentinel_mode = true;
            config.network.port = SENTINEL_PORT;
            // Other sentinels must reach it.
            config.network.protected_mode = false;
        }
        let mut loader = Loader::new(config);
        if let Some(file) = file {
            loader.main_file(&path_from_bytes(&file), &here)?;
        }
        if reads_stdin {
            let text = TextFile::read(io::stdin())
                .map_err(|cause| here.error(format!("can't read standard input: {cause}")))?;
            loader.text(&text, Path::new("standard input"), FileFormat::Redis)?;
        }
        for flag in flags {
            loader.statement(&flag.name, &flag.words, &here)?;
        }
        match loader.config.sentinel.first() {
            Some(line) if !loader.config.sentinel_mode => {
                Err(line.origin.error("sentinel: this line needs the --sentinel flag"))
            }
            _ => Ok(Self::Serve(Box::new(loader.config))),
        }
    }
}

/// Tools find the level of compatibility by looking for `v=`.
fn version() -> String {
    format!("Ruddle server {} (Redis v=8.2.0)\n", env!("CARGO_PKG_VERSION"))
}
