//! Tests as conversations with a server; docs/development.md describes the format.
//!
//! Checking is recording and comparing: the requests are played in RESP3 and in RESP2, each time
//! to a new server, and the two answers to each are written as one text. So the notation needs no
//! parser, and what is recorded from Redis and what is checked on Ruddle cannot drift apart.

mod answer;
mod filter;
mod parse;
mod session;

use std::collections::BTreeMap;
use std::fmt::Write;
use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

pub use self::filter::Filter;
use self::session::Session;
use crate::request::Token;
use crate::{Peer, Process, Protocol, Reply, workspace_root};

/// A server that a transcript can be played to. Dropping it stops it.
pub trait Subject {
    /// Where it listens.
    fn address(&self) -> SocketAddr;

    /// Where it keeps its files.
    fn folder(&self) -> &Path;

    /// What it has printed, to explain a crash.
    fn log(&self) -> String {
        String::new()
    }
}

impl Subject for Process {
    fn address(&self) -> SocketAddr {
        self.address()
    }

    fn folder(&self) -> &Path {
        self.folder()
    }

    fn log(&self) -> String {
        self.log()
    }
}

/// One file of `tests/transcripts`.
pub struct Transcript {
    path: PathBuf,
    reference: Option<Peer>,
    protocols: Vec<Protocol>,
    flags: Vec<String>,
    /// Further sets of flags, under each of which the answers must be the same.
    variants: Vec<Vec<String>>,
    steps: Vec<Step>,
    /// Comments after the last step.
    tail: String,
}

struct Step {
    line: usize,
    /// The step as written, with the comments and blank lines before it.
    source: String,
    client: String,
    action: Action,
    filters: Vec<Filter>,
    /// The variable that takes the reply.
    save_as: Option<String>,
    expected: String,
}

enum Action {
    Call(Vec<Token>),
    CallUntil(Vec<Token>, String),
    Send(Vec<Token>),
    Block(Vec<Token>),
    Raw(Vec<u8>),
    Read,
    Close,
    Pass { duration_ms: u64 },
    Propagated,
}

impl Transcript {
    /// The path of every transcript, by its name: `lists/blocking` for `lists/blocking.txt`.
    pub fn list() -> Result<BTreeMap<String, PathBuf>> {
        let folder = workspace_root().join("tests/transcripts");
        let mut transcripts = BTreeMap::new();
        let mut folders = vec![folder.clone()];
        while let Some(next) = folders.pop() {
            for entry in fs::read_dir(&next).with_context(|| next.display().to_string())? {
                let path = entry?.path();
                if path.is_dir() {
                    folders.push(path);
                } else if path.extension().is_some_and(|extension| extension == "txt") {
                    let name = path.strip_prefix(&folder)?.with_extension("");
                    transcripts.insert(name.display().to_string(), path);
                }
            }
        }
        ensure!(!transcripts.is_empty(), "{} holds no transcript", folder.display());
        Ok(transcripts)
    }

    /// Reads a transcript.
    pub fn load(path: &Path) -> Result<Self> {
        let text = fs::read_to_string(path).with_context(|| path.display().to_string())?;
        parse::parse(path, &text)
    }

    /// The server that the answers are recorded from; `None` where they are written by hand.
    pub fn reference(&self) -> Option<Peer> {
        self.reference
    }

    /// Plays the transcript to servers made by `start`, and fails listing each wrong answer.
    pub fn check<S: Subject>(&self, start: impl Fn(&[&str]) -> Result<S>) -> Result<()> {
        for variant in [&Vec::new()].into_iter().chain(&self.variants) {
            let answers = self.answers(variant, &start)?;
            let mut report = String::new();
            for (step, answer) in self.steps.iter().zip(answers) {
                if answer != step.expected {
                    let indent = |text: &str| text.replace('\n', "\n            ");
                    let request = step.source.lines().last().unwrap_or_default();
                    writeln!(report, "{}: {request}", self.place(step))?;
                    writeln!(report, "  expected: {}", indent(&step.expected))?;
                    writeln!(report, "       got: {}", indent(&answer))?;
                }
            }
            if !report.is_empty() && !variant.is_empty() {
                writeln!(report, "(with {})", variant.join(" "))?;
            }
            ensure!(report.is_empty(), "{}", report.trim_end());
        }
        Ok(())
    }

    /// Rewrites the file with the answers of servers made by `start`, then checks it against
    /// them, which exposes a volatile answer at once.
    pub fn record<S: Subject>(&self, start: impl Fn(&[&str]) -> Result<S>) -> Result<()> {
        let mut text = String::new();
        for (step, answer) in self.steps.iter().zip(self.answers(&[], &start)?) {
            text += &step.source;
            if !answer.is_empty() {
                writeln!(text, "{answer}")?;
            }
        }
        text += &self.tail;
        if fs::read_to_string(&self.path)? != text {
            fs::write(&self.path, text)?;
        }
        Self::load(&self.path)?.check(start).context("the reference does not repeat its answers")
    }

    fn place(&self, step: &Step) -> String {
        let path = self.path.strip_prefix(workspace_root()).unwrap_or(&self.path);
        format!("{}:{}", path.display(), step.line)
    }

    fn answers<S: Subject>(
        &self,
        variant: &[String],
        start: &impl Fn(&[&str]) -> Result<S>,
    ) -> Result<Vec<String>> {
        let flags: Vec<&str> = self.flags.iter().chain(variant).map(String::as_str).collect();
        let mut runs = Vec::new();
        for &protocol in &self.protocols {
            runs.push(self.play(&start(&flags)?, protocol)?.into_iter());
        }
        let answer = |step| answer::write(step, runs.iter_mut().flat_map(Iterator::next).collect());
        Ok(self.steps.iter().map(answer).collect())
    }

    fn play(&self, server: &dyn Subject, protocol: Protocol) -> Result<Vec<Vec<Reply>>> {
        let mut session = Session::new(server, protocol);
        let play = |step| {
            let place = || format!("{} in {protocol:?}", self.place(step));
            session.play(step).with_context(|| match server.log() {
                log if log.contains("panicked") => format!("{log}\n{}", place()),
                _ => place(),
            })
        };
        self.steps.iter().map(play).collect()
    }
}
