//! The command line, read as `redis-server` reads it.
//!
//! An argument parser from a library would not do: a flag takes any number of values, and the first
//! of them may itself begin with `--`.

use std::ffi::OsString;
use std::io;
use std::ops::Range;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use crate::file::conf;
use crate::load::Loader;
use crate::values::path_from_bytes;
use crate::{
    Config, FileFormat, LoadError, Origin, REDIS_VERSION, Restore, Setting, TextFile, manual,
};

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
    /// Write a dump from an AOF, as a server with these settings would, and exit.
    Restore(Restore, Box<Config>),
}

struct Flag {
    name: Vec<u8>,
    words: Vec<Vec<u8>>,
    /// Which arguments spell it.
    positions: Range<usize>,
}

impl Flag {
    /// Takes `name`, `name=value` or `name value`.
    fn new(text: &[u8], position: usize) -> Result<Self, LoadError> {
        let end = text.iter().position(|c| b"= ".contains(c)).unwrap_or(text.len());
        let words = match &text[end..] {
            [b'=', value @ ..] => vec![value.to_vec()],
            rest => conf::split_words(rest).map_err(|cause| Origin::CommandLine.error(cause))?,
        };
        Ok(Self {
            name: text[..end].to_ascii_lowercase(),
            words,
            positions: position..position + 1,
        })
    }

    fn push(&mut self, word: Vec<u8>) {
        self.words.push(word);
        self.positions.end += 1;
    }

    fn awaits_value(&self) -> bool {
        self.words.is_empty() && self.name != b"save" && self.name != b"sentinel"
    }

    fn holds_secret(&self) -> bool {
        let is_password = |option: &Vec<u8>| option.to_ascii_lowercase().ends_with(b"-pass");
        match self.name.as_slice() {
            b"user" | b"rename-command" => true,
            b"sentinel" => self.words.first().is_some_and(is_password),
            name => Setting::find(name).is_some_and(Setting::is_secret),
        }
    }
}

/// The arguments, sorted by what they are. No file has been read yet.
#[derive(Default)]
struct CommandLine {
    program: Vec<u8>,
    file: Option<Vec<u8>>,
    reads_stdin: bool,
    flags: Vec<Flag>,
    /// What is asked for in place of a server.
    other_task: Option<Invocation>,
}

impl CommandLine {
    fn read(args: impl IntoIterator<Item = impl Into<OsString>>) -> Result<Self, LoadError> {
        let mut args = args.into_iter().map(|arg| arg.into().into_vec()).enumerate().peekable();
        let mut line = Self { program: args.next().unwrap_or_default().1, ..Self::default() };
        let here = Origin::CommandLine;
        while line.other_task.is_none()
            && let Some((position, arg)) = args.next()
        {
            match (arg.as_slice(), line.flags.last_mut()) {
                (_, Some(flag)) if flag.awaits_value() => flag.push(arg),
                (b"-h" | b"--help", _) => {
                    let topic = args.next().map(|(_, topic)| topic);
                    line.other_task = Some(Invocation::Print(manual::help(topic.as_deref())?));
                }
                (b"-v" | b"--version", _) => line.other_task = Some(Invocation::Print(version())),
                (b"--check", _) => {
                    let file = args.next().filter(|_| args.next().is_none());
                    let (_, file) =
                        file.ok_or_else(|| here.error("--check takes one RDB or AOF file"))?;
                    line.other_task = Some(Invocation::Check(path_from_bytes(&file)));
                }
                (b"-", open_flag) if open_flag.is_none() || args.peek().is_none() => {
                    line.reads_stdin = true
                }
                ([b'-', b'-', text @ ..], _) => line.flags.push(Flag::new(text, position)?),
                (_, Some(flag)) => flag.push(arg),
                // What a script passes for a variable that names no file.
                ([], None) => {}
                ([first, ..], None) if *first != b'-' && line.file.is_none() => {
                    line.file = Some(arg)
                }
                (_, None) => {
                    let arg = String::from_utf8_lossy(&arg);
                    return Err(here.error(format!("unexpected {arg:?} (see --help)")));
                }
            }
        }
        Ok(line)
    }
}

/// The command line as other users of the machine may see it, or `None` if it holds no secret. The
/// values of a secret flag become one `*`, so the result is never longer than `args`.
#[must_use]
pub fn redact_arguments(args: &[OsString]) -> Option<Vec<Vec<u8>>> {
    let mut flags = CommandLine::read(args).ok()?.flags;
    flags.retain(|flag| flag.holds_secret() && flag.words.iter().any(|word| !word.is_empty()));
    let mut shown: Vec<_> = args.iter().map(|arg| arg.as_bytes().to_vec()).collect();
    for flag in flags.iter().rev() {
        shown.splice(flag.positions.clone(), [[b"--", &flag.name[..]].concat(), b"*".into()]);
    }
    (!flags.is_empty()).then_some(shown)
}

impl Invocation {
    /// Reads `program [FILE] [-] [--NAME VALUE...]...` and the files that it names. Flags win over
    /// standard input (`-`), which wins over the file.
    pub fn parse(args: impl IntoIterator<Item = impl Into<OsString>>) -> Result<Self, LoadError> {
        let CommandLine { program, file, reads_stdin, mut flags, other_task } =
            CommandLine::read(args)?;
        if let Some(task) = other_task {
            return Ok(task);
        }

        let restore = Restore::from_flags(Restore::FLAGS.map(|name| {
            let named = flags.extract_if(.., |flag| flag.name == name.as_bytes());
            named.flat_map(|flag| flag.words).collect()
        }))?;

        let here = Origin::CommandLine;
        let mut config = Config::default();
        if program.ends_with(b"-sentinel") || flags.iter().any(|flag| flag.name == b"sentinel") {
            config.sentinel_mode = true;
            config.network.port = SENTINEL_PORT;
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
            _ => Ok(match restore {
                Some(restore) => Self::Restore(restore, Box::new(loader.config)),
                None => Self::Serve(Box::new(loader.config)),
            }),
        }
    }
}

/// Tools take the first number, the third word or what follows `v=` for the version of Redis.
fn version() -> String {
    format!("Ruddle server v={REDIS_VERSION} ruddle_version={}\n", env!("CARGO_PKG_VERSION"))
}
