//! What a sentinel asks of the program around it.

use std::net::IpAddr;

use crate::ScriptId;

/// Names a connection that the sentinel has asked for. It is never used again for another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(pub(crate) u64);

/// Something for the program to do.
#[derive(Debug, PartialEq, Eq)]
pub enum Action {
    /// Connect, and report what becomes of the link.
    Dial {
        /// Its name from now on.
        link: LinkId,
        /// An address or a name.
        host: String,
        /// The TCP port.
        port: u16,
    },
    /// Send a command, once the link is connected.
    Send(LinkId, Vec<Vec<u8>>),
    /// Close a link without waiting for its output.
    Close(LinkId),
    /// Log an event and, unless its level is [`Level::Debug`], publish it.
    Event(Event),
    /// Log a warning.
    Warn(String),
    /// Start a program, given by the first word, and report its start and its end.
    RunScript(ScriptId, Vec<String>),
    /// Kill that program.
    KillScript(ScriptId),
    /// End the process at once, as `SENTINEL SIMULATE-FAILURE` has asked.
    Crash,
}

/// Something that has happened, in Redis's words.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    /// How much it matters.
    pub level: Level,
    /// Its name and channel, such as `+sdown`.
    pub kind: &'static str,
    /// Its message.
    pub text: String,
}

/// How much an event matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    /// Not published.
    Debug,
    /// Logged only on request.
    Verbose,
    /// Routine.
    Notice,
    /// Also handed to the notification script.
    Warning,
}

/// The two questions whose answers a sentinel needs on the spot.
pub trait Environment {
    /// The address of a host name. Asked only under `resolve-hostnames`, and only for a name that is
    /// not already that of the instance in question.
    fn resolve(&mut self, name: &str) -> Option<IpAddr>;

    /// Whether a script could be run.
    fn is_executable(&self, path: &str) -> bool;
}
