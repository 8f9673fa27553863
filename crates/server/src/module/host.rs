//! The server as a module sees it.

use std::time::SystemTime;

use ruddle_dispatch::Error;
use ruddle_engine::modules as engine;

use super::extension::ExtensionValue;
use super::{CommandError, Value};

/// The server, as lent to a [`Module`](super::Module) for one command or hook.
///
/// The methods that change a value work in an [`updating`](super::Command::updating) command, on the
/// keys that it declares and the [`types`](super::Module::types) that its module lists. Each change
/// is a keyspace event of class `d`, with the command's name.
pub struct Host<'a>(pub(super) engine::Host<'a>);

fn command_error(error: Error) -> CommandError {
    CommandError::new(error.text())
}

impl Host<'_> {
    /// Runs a command and returns its RESP3 reply. In a command it has the client's permissions, and
    /// in a hook all. What a script may not call, a module may not either.
    pub fn call(&mut self, request: &[&[u8]]) -> Result<Value, CommandError> {
        self.0.call(request).map_err(command_error)
    }

    /// The server's time, which stands still for the length of a command or hook.
    #[must_use]
    pub fn now(&self) -> SystemTime {
        self.0.now()
    }

    /// The value under `key`, or `WRONGTYPE` if that is not a `T`. A command may read the keys that it
    /// declares, and a hook any.
    pub fn read<T: ExtensionValue>(&self, key: &[u8]) -> Result<Option<&T>, CommandError> {
        self.0.read(key).map_err(command_error)
    }

    /// Has `change` change the value under `key`. Returns `None` if there is no such key.
    ///
    /// If `change` fails, it must leave the value as it was. It must not depend on anything but the
    /// data and the command's arguments, unless the command calls [`propagate_as`](Self::propagate_as).
    pub fn update<T: ExtensionValue, R>(
        &mut self,
        key: &[u8],
        change: impl FnOnce(&mut T) -> Result<R, CommandError>,
    ) -> Result<Option<R>, CommandError> {
        self.0.update(key, change).map_err(command_error)?.transpose()
    }

    /// As [`update`](Self::update), starting from `create` if there is no such key. If `change`
    /// fails, the key is not made.
    pub fn update_or_create<T: ExtensionValue, R>(
        &mut self,
        key: &[u8],
        create: impl FnOnce() -> T,
        change: impl FnOnce(&mut T) -> Result<R, CommandError>,
    ) -> Result<R, CommandError> {
        self.0.update_or_create(key, create, change).map_err(command_error)?
    }

    /// Replaces whatever `key` holds, and its deadline, as `SET` does.
    pub fn store<T: ExtensionValue>(&mut self, key: &[u8], value: T) -> Result<(), CommandError> {
        self.0.store(key, value).map_err(command_error)
    }

    /// Has the AOF and the replicas get `request` in place of the running command, if that changes a
    /// value. It is for a command that depends on the time or on chance. Several make a transaction.
    pub fn propagate_as(&mut self, request: &[&[u8]]) -> Result<(), CommandError> {
        self.0.propagate_as(request).map_err(command_error)
    }
}
