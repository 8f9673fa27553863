//! Commands, value types, filters and hooks of your own. Add a [`Module`] with
//! [`Builder::module`](crate::Builder::module).

mod adapter;
mod command;
mod host;

use std::fmt;

pub use ruddle_datatypes::extension;
pub use ruddle_resp::Value;

pub(crate) use self::adapter::adapt;
pub use self::command::{Command, Keys};
use self::extension::ExtensionType;
pub use self::host::Host;

/// Code that runs inside a server, on the thread that runs every command.
///
/// A module can keep its data in ordinary keys, through [`Host::call`]. Those calls are what the AOF
/// and the replicas get, so such data loads and replicates on a server that lacks the module. Values
/// of its own [`types`](Self::types) need the module on every server that gets them.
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

    /// The value types that it adds.
    fn types(&self) -> &'static [ExtensionType] {
        &[]
    }

    /// Runs one of its commands, atomically. `name` is as declared, and the arity has been checked.
    fn run(
        &mut self,
        host: &mut Host<'_>,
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
    fn before_sleep(&mut self, host: &mut Host<'_>) {
        let _ = host;
    }

    /// Runs `hz` times a second.
    fn cron(&mut self, host: &mut Host<'_>) {
        let _ = host;
    }

    /// Hears of each keyspace event in order, at the end of the turn in which it happened, whatever
    /// `notify-keyspace-events` says. The key's database is selected. Loading a file makes no events.
    fn key_event(&mut self, host: &mut Host<'_>, event: &KeyEvent) {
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
