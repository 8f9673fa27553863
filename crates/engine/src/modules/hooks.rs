//! What the engine needs of a module. The server crate implements it over its public API.

use bitflags::bitflags;
use ruddle_datatypes::extension::ExtensionType;
use ruddle_dispatch::{Command, Error};
use ruddle_resp::Value;

use super::Host;

/// A module's code.
pub trait Hooks: Send {
    /// Runs one of its commands.
    fn run(&mut self, host: Host<'_>, name: &str, args: &[&[u8]]) -> Result<Value, Error>;
    /// May rewrite or refuse a client's request.
    fn filter(&mut self, request: &mut Vec<Vec<u8>>) -> Result<(), Error>;
    /// Runs at the end of each turn of the event loop.
    fn before_sleep(&mut self, host: Host<'_>);
    /// Runs `hz` times a second.
    fn cron(&mut self, host: Host<'_>);
    /// Gets each keyspace event.
    fn key_event(&mut self, host: Host<'_>, db: usize, key: &[u8], name: &'static str);
}

bitflags! {
    /// The methods of [`Hooks`] that are called only on request.
    #[derive(Clone, Copy, Default)]
    pub struct HookSet: u8 {
        /// [`Hooks::filter`].
        const FILTER = 1 << 0;
        /// [`Hooks::before_sleep`].
        const BEFORE_SLEEP = 1 << 1;
        /// [`Hooks::cron`].
        const CRON = 1 << 2;
        /// [`Hooks::key_event`].
        const KEY_EVENT = 1 << 3;
    }
}

/// What a module declares.
pub struct Manifest {
    /// Its name in `MODULE LIST`.
    pub name: &'static str,
    /// Its version there.
    pub version: u32,
    /// Its commands.
    pub commands: Vec<&'static ModuleCommand>,
    /// Its value types.
    pub types: &'static [ExtensionType],
    /// The hooks that it wants called.
    pub hooks: HookSet,
}

impl Manifest {
    pub(crate) fn command(&self, name: &str) -> Option<&'static ModuleCommand> {
        self.commands.iter().copied().find(|declared| declared.command.name == name)
    }
}

/// A module's command.
pub struct ModuleCommand {
    /// Its entry in the command table.
    pub command: Command,
    /// How it writes.
    pub kind: CommandKind,
}

/// How a module's command writes. No command does so in both ways: a replica that ran it again would
/// repeat the calls that it was also sent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CommandKind {
    /// It does not.
    Reading,
    /// Through calls, which propagate themselves.
    Writing,
    /// By changing extension values, and then it is propagated itself.
    Updating,
}
