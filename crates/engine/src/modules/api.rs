//! What the author of a module sees. The server crate exports all of it, so it is stable.

use std::fmt;

use ruddle_dispatch::keys::{ACCESS, KeyFlags, KeySpec, RO, RW, UPDATE, at, counted, range};
use ruddle_dispatch::{
    Categories, Error, Flags, {self as dispatch},
};
use ruddle_resp::Value;

/// Code that runs inside a server, on the thread that runs every command.
///
/// A module keeps its data in ordinary keys, through [`Host::call`](super::Host::call). Those calls are
/// what the AOF and the replicas get, so its data loads and replicates on a server that lacks it.
pub trait Module: Send {
    /// Its name in `MODULE LIST`.
    fn name(&self) -> &'static str;

    /// Its version in `MODULE LIST`.
    fn version(&self) -> u32 {
        1
    }

    /// The commands that it adds.
    fn commands(&self) -> &'static [Command] {
        &[]
    }

    /// Runs one of its commands, atomically. `name` is as declared, and the arity has been checked.
    fn run(
        &mut self,
        host: &mut super::Host<'_>,
        name: &str,
        arguments: &[&[u8]],
    ) -> Result<Value, CommandError> {
        let _ = (host, arguments);
        Err(CommandError::new(format!("ERR module {} does not implement '{name}'", self.name())))
    }

    /// Which of the methods below are called. Those that no module lists cost nothing.
    fn hooks(&self) -> &'static [Hook] {
        &[]
    }

    /// Sees each request of a client before its command is looked up, and may rewrite or refuse it.
    /// Permissions are checked on the result. Calls from scripts and the stream of a primary pass by.
    fn filter(&mut self, request: &mut Vec<Vec<u8>>) -> Result<(), CommandError> {
        let _ = request;
        Ok(())
    }

    /// Runs at the end of each turn of the event loop, before replies are sent.
    fn before_sleep(&mut self, host: &mut super::Host<'_>) {
        let _ = host;
    }

    /// Runs `hz` times a second.
    fn cron(&mut self, host: &mut super::Host<'_>) {
        let _ = host;
    }

    /// Hears of each keyspace event in order, at the end of the turn in which it happened, whatever
    /// `notify-keyspace-events` says. The key's database is selected. Loading a file makes no events.
    fn key_event(&mut self, host: &mut super::Host<'_>, event: &KeyEvent) {
        let _ = (host, event);
    }
}

/// A method of [`Module`] that the server calls only if [`Module::hooks`] lists it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Hook {
    /// [`Module::filter`].
    Filter,
    /// [`Module::before_sleep`].
    BeforeSleep,
    /// [`Module::cron`].
    Cron,
    /// [`Module::key_event`].
    KeyEvent,
}

/// Something that has happened to a key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeyEvent {
    /// The number of the key's database.
    pub db: usize,
    /// The key.
    pub key: Vec<u8>,
    /// The event's name in keyspace notifications, such as `set`, `lpush` or `expired`.
    pub name: &'static str,
}

/// Which arguments of a command are keys. ACL patterns and cluster routing go by this.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Keys {
    /// None of them.
    None,
    /// The first.
    First,
    /// The first two.
    FirstTwo,
    /// All of them.
    All,
    /// The first is a count, and that many keys follow it.
    Counted,
}

impl Keys {
    const fn specs<const FLAGS: KeyFlags>(self) -> &'static [KeySpec] {
        match self {
            Self::None => &[],
            Self::First => const { &[at(1, FLAGS)] },
            Self::FirstTwo => const { &[range(1, 1, 1, FLAGS)] },
            Self::All => const { &[range(1, -1, 1, FLAGS)] },
            Self::Counted => const { &[counted(1, FLAGS)] },
        }
    }
}

/// The declaration of a module's command.
///
/// A `name` is in lower case. An `arity` counts the name too; a negative one is the least.
pub struct Command(pub(super) dispatch::Command);

impl Command {
    /// A command that changes nothing, and so also runs on a replica.
    #[must_use]
    pub const fn reading(name: &'static str, arity: i32, keys: Keys) -> Self {
        Self::new(name, arity, Flags::READONLY, keys.specs::<{ RO | ACCESS }>())
    }

    /// A command that may write. It is refused where `SET` is.
    #[must_use]
    pub const fn writing(name: &'static str, arity: i32, keys: Keys) -> Self {
        let flags = Flags::WRITE.union(Flags::DENYOOM);
        Self::new(name, arity, flags, keys.specs::<{ RW | ACCESS | UPDATE }>())
    }

    /// Adds what `COMMAND DOCS` says of it: its arguments as a manual shows them, and one sentence.
    #[must_use]
    pub const fn described(mut self, syntax: &'static str, summary: &'static str) -> Self {
        (self.0.syntax, self.0.summary) = (syntax, summary);
        self
    }

    const fn new(name: &'static str, arity: i32, flags: Flags, keys: &'static [KeySpec]) -> Self {
        let command = dispatch::Command {
            name,
            arity,
            flags: flags.union(Flags::MODULE).union(Flags::NESTING),
            categories: Categories::empty(),
            keys,
            find_keys: None,
            member: None,
            tips: &[],
            syntax: "",
            summary: "",
            group: "module",
            name_words: 0,
            first_key: 0,
            has_one_key: false,
            is_plain: false,
        };
        Self(command.completed())
    }
}

impl fmt::Debug for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Command").field(&self.0.name).finish()
    }
}

/// An error reply: one that a call got, or one to send.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CommandError(Vec<u8>);

impl CommandError {
    /// `text` starts with a code in capitals, such as `ERR`.
    pub fn new(text: impl Into<Vec<u8>>) -> Self {
        Self(text.into())
    }

    /// The text, code included.
    #[must_use]
    pub fn text(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for CommandError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        String::from_utf8_lossy(&self.0).fmt(f)
    }
}

impl std::error::Error for CommandError {}

impl From<CommandError> for Error {
    fn from(error: CommandError) -> Self {
        Self::OfModule(error.0)
    }
}
