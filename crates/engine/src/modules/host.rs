//! The server as a module sees it. Its calls run as a script's do: as the caller, at one frozen time,
//! never blocking, and propagated as one transaction of their effects.

use std::mem;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use ruddle_dispatch::{Error, Flags, Listed};
use ruddle_resp::{Protocol, ReplyReader, Value, Writer};

use super::CommandError;
use crate::Engine;
use crate::engine::Nesting;
use crate::pipeline::Checks;

/// The server, as lent to a [`Module`](super::Module) for one command or hook.
pub struct Host<'a> {
    cx: &'a mut Engine,
    access: Access,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    ReadOnly,
    /// Each write must be admitted.
    Checked,
    /// Writing was admitted already, and stopping halfway could not be undone.
    Admitted,
}

impl Host<'_> {
    pub(super) fn lend<T>(cx: &mut Engine, access: Access, work: impl FnOnce(&mut Host) -> T) -> T {
        let (db, nesting) = (cx.db.selected(), mem::replace(&mut cx.nesting, Nesting::Script));
        let reply = mem::replace(&mut cx.reply, Writer::new(Protocol::Resp3));
        let outcome = work(&mut Host { cx, access });
        (cx.reply, cx.nesting) = (reply, nesting);
        cx.db.select(db);
        outcome
    }

    /// Runs a command and returns its RESP3 reply. In a command it has the client's permissions, and
    /// in a hook all. What a script may not call, a module may not either.
    pub fn call(&mut self, request: &[&[u8]]) -> Result<Value, CommandError> {
        let command = self.admit(request).map_err(|error| CommandError::new(error.text()))?;
        self.cx.call_nested(command, request);
        let mut reader = ReplyReader::new();
        reader.feed(self.cx.reply.contiguous());
        self.cx.reply.clear();
        match reader.read() {
            Ok(Some(Value::Error(text))) => Err(CommandError::new(text)),
            Ok(reply) => Ok(reply.unwrap_or(Value::Null)),
            Err(error) => Err(CommandError::new(format!("ERR {error}"))),
        }
    }

    /// The server's time, which stands still for the length of a command or hook.
    #[must_use]
    pub fn now(&self) -> SystemTime {
        UNIX_EPOCH + Duration::from_micros(self.cx.now_us.max(0).unsigned_abs())
    }

    fn admit(&mut self, request: &[&[u8]]) -> Result<Listed, Error> {
        let command =
            self.cx.table.lookup(request).ok_or_else(|| self.cx.table.unknown(request))?;
        let armed = self.cx.armed_checks();
        let checks = match self.access {
            Access::Admitted => armed & Checks::PERMISSIONS,
            Access::Checked if !armed.contains(Checks::PAUSE) => armed & Checks::INHERITED,
            Access::Checked | Access::ReadOnly => (armed & Checks::INHERITED) | Checks::READ_ONLY,
        };
        let admitted = self.cx.admit(checks | Checks::NESTED, command, request, Flags::empty());
        admitted.map_err(|error| match (error, self.access) {
            (Error::NotInScript, _) => Error::NotInModule(command.name),
            (Error::WriteInReadOnlyScript, Access::ReadOnly) => Error::WriteInReadOnlyModule,
            (Error::WriteInReadOnlyScript, _) => Error::ModuleWhilePaused,
            (other, _) => other,
        })?;
        if self.cx.cluster.is_some() {
            self.cx.route(command, request)?;
        }
        Ok(command)
    }
}
