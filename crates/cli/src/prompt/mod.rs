//! The interactive prompt.

mod catalog;

use std::borrow::Cow;
use std::env;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, bail};
use ruddle_resp::split_args;
use rustyline::completion::Completer;
use rustyline::error::ReadlineError;
use rustyline::highlight::Highlighter;
use rustyline::hint::{Hint, Hinter};
use rustyline::history::FileHistory;
use rustyline::validate::Validator;
use rustyline::{CompletionType, Config, Context, Editor, Helper};

use self::catalog::Catalog;
use crate::session::{Session, lower};
use crate::target::Address;

const HISTORY_LINES: usize = 1000;
/// A command that takes longer has its time printed.
const SLOW: Duration = Duration::from_millis(500);

const HELP: &str = "\
Type a command, or:
  help COMMAND       describes a command
  help @GROUP        describes a group of commands, such as @hash
  N COMMAND          runs a command N times
  connect HOST PORT  moves to another server
  clear              clears the screen
  quit               leaves, as Ctrl-D does
Tab completes, Up and Down recall, and Ctrl-R searches the history.";

type LineEditor = Editor<Catalog, FileHistory>;

pub(crate) fn run(session: &mut Session) -> Result<ExitCode> {
    let config =
        Config::builder().completion_type(CompletionType::List).max_history_size(HISTORY_LINES)?;
    let mut editor = LineEditor::with_config(config.build())?;
    let history = history_file();
    // The prompt works without a history file, as on a read-only system.
    if let Some(path) = &history {
        let _ = editor.load_history(path);
    }
    match session.connection() {
        Ok(connection) => editor.set_helper(Catalog::fetch(connection)),
        Err(error) => eprintln!("{error:#}"),
    }

    loop {
        let line = match editor.readline(&session.prompt()) {
            Ok(line) => line,
            Err(ReadlineError::Interrupted) => continue,
            Err(ReadlineError::Eof) => return Ok(ExitCode::SUCCESS),
            Err(error) => return Err(error.into()),
        };
        // A paste may hold several lines.
        for line in line.lines() {
            let Ok(argv) = split_args(line.as_bytes()) else {
                eprintln!("Invalid argument(s): the quotes are unbalanced");
                break;
            };
            let (times, command) = match lower(&argv, 0).parse() {
                Ok(times) if argv.len() > 1 => (times, &argv[1..]),
                _ => (1, &argv[..]),
            };
            let Some(name) = command.first() else { continue };
            if is_exit(name) {
                return Ok(ExitCode::SUCCESS);
            }
            if !holds_secret(command)
                && editor.add_history_entry(line)?
                && let Some(path) = &history
            {
                let _ = editor.append_history(path);
            }
            if let Err(error) = run_command(session, &mut editor, command, times) {
                eprintln!("{error:#}");
                break;
            }
        }
    }
}

fn run_command(
    session: &mut Session,
    editor: &mut LineEditor,
    command: &[Vec<u8>],
    times: u64,
) -> Result<()> {
    let name = lower(command, 0);
    match (name.as_str(), &command[1..]) {
        ("clear", []) => editor.clear_screen()?,
        ("help" | "?", []) => println!("{HELP}"),
        ("help" | "?", topic) => {
            let catalog = editor.helper().context("The server has not described its commands")?;
            let topic = String::from_utf8_lossy(&topic.join(&b' ')).to_lowercase();
            match catalog.help(&topic) {
                text if text.is_empty() => bail!("No command or group is called {topic:?}"),
                text => println!("{text}"),
            }
        }
        ("connect", [host, _]) => {
            let port = lower(command, 2).parse().context("The port is not valid")?;
            session
                .connect_to(Address::Tcp { host: String::from_utf8_lossy(host).into(), port })?;
            editor.set_helper(Catalog::fetch(session.connection()?));
        }
        _ => {
            let start = Instant::now();
            (0..times).try_for_each(|_| session.run(command).map(drop))?;
            if start.elapsed() >= SLOW {
                println!("({:.2}s)", start.elapsed().as_secs_f64());
            }
            // A server describes its commands only to a client that has logged in.
            if editor.helper().is_none()
                && matches!(name.as_str(), "auth" | "hello")
                && !session.is_queuing()
            {
                editor.set_helper(Catalog::fetch(session.connection()?));
            }
        }
    }
    Ok(())
}

pub(crate) fn is_exit(name: &[u8]) -> bool {
    name.eq_ignore_ascii_case(b"quit") || name.eq_ignore_ascii_case(b"exit")
}

/// `REDISCLI_HISTFILE=/dev/null` turns the file off, as it does for `redis-cli`.
fn history_file() -> Option<PathBuf> {
    match env::var_os("REDISCLI_HISTFILE") {
        Some(path) if path == "/dev/null" => None,
        Some(path) if !path.is_empty() => Some(path.into()),
        _ => Some(env::home_dir()?.join(".ruddle_cli_history")),
    }
}

/// Whether a command may carry a password, and so must stay out of the history.
fn holds_secret(command: &[Vec<u8>]) -> bool {
    let mentions_one = || {
        (1..command.len()).map(|index| lower(command, index)).any(|argument| {
            ["auth", "auth2", "pass", "masteruser", "primaryuser"]
                .iter()
                .any(|it| argument.ends_with(it))
        })
    };
    match (lower(command, 0).as_str(), lower(command, 1).as_str()) {
        ("auth", _) | ("acl", "setuser" | "deluser" | "getuser") => true,
        ("hello" | "migrate" | "sentinel", _) | ("config", "set") => mentions_one(),
        _ => false,
    }
}

/// The arguments still to type. They are only shown: the right arrow does not insert them.
pub(crate) struct SyntaxHint(String);

impl Hint for SyntaxHint {
    fn display(&self) -> &str {
        &self.0
    }

    fn completion(&self) -> Option<&str> {
        None
    }
}

impl Hinter for Catalog {
    type Hint = SyntaxHint;

    fn hint(&self, line: &str, cursor: usize, _: &Context<'_>) -> Option<SyntaxHint> {
        self.remaining_syntax(line).filter(|_| cursor == line.len()).map(SyntaxHint)
    }
}

impl Completer for Catalog {
    type Candidate = String;

    fn complete(
        &self,
        line: &str,
        cursor: usize,
        _: &Context<'_>,
    ) -> rustyline::Result<(usize, Vec<String>)> {
        Ok(self.completions(&line[..cursor]))
    }
}

impl Highlighter for Catalog {
    fn highlight_hint<'h>(&self, hint: &'h str) -> Cow<'h, str> {
        format!("\x1b[90m{hint}\x1b[0m").into()
    }
}

impl Validator for Catalog {}

impl Helper for Catalog {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn passwords_stay_out_of_the_history() {
        let is_secret = |line: &str| holds_secret(&split_args(line.as_bytes()).unwrap());
        for line in [
            "AUTH pw",
            "hello 3 auth me pw",
            "acl setuser me >pw",
            "config set hz 1 requirepass pw",
            "config set masterauth pw",
            "migrate h 1 k 0 1 auth2 me pw",
            "sentinel set m auth-pass pw",
        ] {
            assert!(is_secret(line), "{line}");
        }
        for line in ["get auth", "hello 3", "config get requirepass"] {
            assert!(!is_secret(line), "{line}");
        }
    }
}
